"""The DMC energy at zero time step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchqmc.estimators.base import Estimator
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.run_warnings import RunWarning
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.ladder import Ladder, moves_singly
from torchqmc.sampling.result import SamplingResult
from torchqmc.sampling.runs import run_dmc
from torchqmc.sampling.series import Term
from torchqmc.sampling.step_sizes import STEP_RATIO, default_timestep, pseudopotential_timestep, short_timestep
from torchqmc.sampling.sums import SumResult, sample_sum
from torchqmc.settings import DMCSettings, ExtrapolationSettings, StopCriteria
from torchqmc.stats.error_budget import ErrorBudget
from torchqmc.stats.estimate import Estimate
from torchqmc.stats.extrapolation import Fit
from torchqmc.wavefunctions.base import WaveFunction


@dataclass(frozen=True, eq=False)
class TimestepResult:
    """The result of `timestep`.

    Attributes:
        energy: The fixed-node energy extrapolated to zero time step, in Hartree.
        fit: The `Fit` of the energy against the time step.
        runs: The `SamplingResult` at each fitted time step, from the longest to the shortest.
        seed: The seed that reproduces the runs.
        warnings: A sentence for each problem that was found in a run or in the fit.
        error_budget: The `ErrorBudget` of `energy`.
    """

    energy: Estimate
    fit: Fit
    runs: list[SamplingResult] = field(repr=False)
    seed: int
    warnings: list[RunWarning]
    error_budget: ErrorBudget = field(repr=False)


def run_energy(
    hamiltonian: Hamiltonian,
    psi: WaveFunction,
    dmc: DMCSettings,
    stop: StopCriteria,
    runtime: Runtime,
    estimators: Callable[[], list[Estimator]] = list,
    fit_walkers: bool = False,
    start: Tensor | None = None,
    cancels: bool = False,
) -> SamplingResult:
    """DMC at the time step that `dmc` names, or else extrapolated to zero. `estimators` makes those of one run.

    If most of its error `cancels` in a difference, the extrapolation may begin with longer steps.
    """
    ladder = energy_ladder(psi, dmc, runtime, cancels)
    if not ladder.order:
        dmc = replace(dmc, timestep=ladder.timesteps[0])
        return run_dmc(hamiltonian, psi, dmc, stop, runtime, *estimators(), fit_walkers=fit_walkers, start=start)
    found = sample_sum([Term(1, hamiltonian, psi, "", estimators, start)], ladder, dmc, stop, runtime, fit_walkers)
    return at_zero_step(found, found.runs[0])


def energy_ladder(psi: WaveFunction, dmc: DMCSettings, runtime: Runtime, cancels: bool = False) -> Ladder:
    """The step that `dmc` names, or else the two with which an extrapolation begins."""
    system = psi.system
    if dmc.timestep:
        return Ladder([dmc.timestep])
    if runtime.checkpointer.predates("time step"):  # such a run has begun with one step
        return Ladder([(dmc.t_moves and pseudopotential_timestep(system)) or default_timestep(system)])
    arguments = system, moves_singly(psi, dmc), dmc.t_moves, cancels
    short = runtime.checkpointer.once("time step", lambda: short_timestep(*arguments))
    return Ladder.adaptive([STEP_RATIO * short, short], [psi], dmc)


def extrapolation_ladder(
    functions: Sequence[WaveFunction], dmc: DMCSettings, settings: ExtrapolationSettings, defaults: list[float]
) -> Ladder:
    """The user's own steps or order give a plain polynomial. Otherwise the ladder adapts from the `defaults`."""
    if dmc.timestep:
        return Ladder([dmc.timestep])
    if settings.timesteps or settings.order > 1:
        return Ladder(sorted(settings.timesteps or defaults, reverse=True), settings.order)
    return Ladder.adaptive(defaults, functions, dmc)


def at_zero_step(found: SumResult, runs: Sequence[SamplingResult]) -> SamplingResult:
    """One result for a whole sum, whose `runs` at each time step are given."""
    return replace(term_at_zero_step(found, runs), warnings=found.warnings, error_budget=found.error_budget)


def term_at_zero_step(found: SumResult, runs: Sequence[SamplingResult]) -> SamplingResult:
    """One result for the `runs` of one term of a sum. Its time series are those of the shortest step."""
    shortest = runs[-1]
    if len(runs) == 1:
        return shortest
    energy = found.at_zero([run.energy for run in runs])
    return replace(
        shortest,
        energy=replace(shortest.energy, mean=energy.mean, error=energy.error, reliable=energy.reliable),
        growth_energy=found.at_zero([run.growth_energy for run in runs]),
        observables={name: found.at_zero([run.observables[name] for run in runs]) for name in shortest.observables},
        energy_terms={name: found.at_zero([run.energy_terms[name] for run in runs]) for name in shortest.energy_terms},
        steps=sum(run.steps for run in runs),
        sampling_seconds=sum(run.sampling_seconds for run in runs),
        error_budget=replace(shortest.error_budget, statistical=energy.error, timestep=None),
        runs=list(runs),
        fit=found.fit,
    )
