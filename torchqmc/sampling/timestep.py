"""The DMC energy at zero time step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torchqmc.checkpoint.resumable import Resumable
from torchqmc.estimators.base import Estimator
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.equilibrate import Equilibration
from torchqmc.sampling.loop import Walk
from torchqmc.sampling.measure import Budget
from torchqmc.sampling.result import SamplingResult, summarise
from torchqmc.sampling.sampler import Sampler, energy_timestep
from torchqmc.sampling.step import Step
from torchqmc.settings import DMCSettings, ExtrapolationSettings, StopCriteria, VMCSettings
from torchqmc.stats.estimate import Estimate, combination
from torchqmc.stats.extrapolation import Fit, best_shares, fit_polynomial
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import WaveFunction

LEAST_SHARE = 0.12
FIRST_STEPS, MANY_TERMS = 2000, 4
"""The first round of a sum of many terms takes a quarter as many steps."""

POOR_FIT = 0.002


@dataclass(frozen=True, eq=False)
class TimestepResult:
    """The result of `timestep`.

    Attributes:
        energy: The fixed-node energy extrapolated to zero time step, in Hartree.
        fit: The `Fit` of the energy as a polynomial in the time step.
        runs: The `SamplingResult` at each time step, from the longest to the shortest.
        seed: The seed that reproduces the runs.
        warnings: A sentence for each problem that was found in a run or in the fit.
    """

    energy: Estimate
    fit: Fit
    runs: list[SamplingResult] = field(repr=False)
    seed: int
    warnings: list[str]


@dataclass
class ExtrapolationProgress(Resumable):
    """The `total` number of steps that the runs at all time steps have taken."""

    total: float = 0.0


def default_timesteps(system: System, order: int) -> list[float]:
    """Successive halves of the time step in which a core electron diffuses about its own radius (Z^2 step = 0.5)."""
    longest = float(f"{system.time_scale * min(0.08, 0.5 / system.largest_charge**2):.2g}")
    return [longest / 2**halvings for halvings in range(order + 2)]


class Term(NamedTuple):
    """An energy that enters a sum `factor` times. The `label` begins the names of its stages.

    Attributes:
        estimators: Makes those of one of its runs.
    """

    factor: float
    hamiltonian: Hamiltonian
    psi: WaveFunction
    label: str = ""
    estimators: Callable[[], list[Estimator]] = list


def run_timestep(
    hamiltonian: Hamiltonian,
    psi: WaveFunction,
    dmc: DMCSettings,
    settings: ExtrapolationSettings,
    stop: StopCriteria,
    runtime: Runtime,
) -> TimestepResult:
    timesteps = sorted(settings.timesteps or default_timesteps(hamiltonian.system, settings.order), reverse=True)
    (runs,), energies, warnings = sample_sum([Term(1, hamiltonian, psi)], timesteps, settings.order, dmc, stop, runtime)
    fit, energy = fit_of(timesteps, energies, settings.order)
    return TimestepResult(energy, fit, runs, runtime.seed, warnings)


def fit_of(timesteps: list[float], energies: list[Estimate], order: int) -> tuple[Fit, Estimate]:
    """With its value at zero."""
    fit = fit_polynomial(timesteps, energies, order)
    return fit, replace(fit(0.0), reliable=all(energy.reliable for energy in energies))


class _Series:
    """The equilibrated walks of one term, at each time step. `share` is its part of the time for equilibrating."""

    def __init__(
        self,
        term: Term,
        timesteps: list[float] | None,
        settings: VMCSettings,
        budget: Budget,
        share: float,
        runtime: Runtime,
    ) -> None:
        dmc, scale = settings if isinstance(settings, DMCSettings) else None, term.hamiltonian.system.time_scale
        self.term, self.budget, self.starts = term, budget, list[tuple[Walk, str, Equilibration]]()
        hamiltonian = term.hamiltonian.localized(dmc.localization, term.psi) if dmc else term.hamiltonian
        self.sampler = sampler = Sampler(hamiltonian, term.psi, settings, runtime)
        timesteps = timesteps or [settings.timestep or energy_timestep(sampler.move, bool(dmc and dmc.t_moves))]
        sampler.expect(budget, 5 * scale / timesteps[0], int(8 * scale / timesteps[-1]))
        step: Step = sampler.vmc_step()
        equilibration = sampler.equilibrate(step, f"{term.label}vmc equilibration", budget.share(0.1 * share))
        for timestep in timesteps:
            if dmc:
                step, stage = sampler.dmc_step(timestep, dmc.t_moves), f"{term.label}dmc {timestep:.3g}"
                equilibration = sampler.equilibrate(step, f"{stage} equilibration", budget.share(0.2 * share))
            else:
                step, stage = sampler.vmc_step(timestep) if settings.timestep else step, f"{term.label}vmc"
            self.starts.append((sampler.walk(step, equilibration, budget, *term.estimators()), stage, equilibration))

    @property
    def seconds_per_step(self) -> float:
        return max(begun.seconds / begun.steps for _, _, begun in self.starts) + 1e-9

    def runs(self) -> list[SamplingResult]:
        return [summarise(walk, begun, self.budget, self.sampler.warnings) for walk, _, begun in self.starts]

    def need(self, runs: list[SamplingResult]) -> float:
        """Its steps are best in proportion to this: its noise over the root of its cost."""
        noise = sum(run.energy.error**2 * run.steps * run.timestep for run in runs)
        return abs(self.term.factor) * math.sqrt(min(noise, 1e30) / self.starts[0][0].step.work) + 1e-30


def sample_sum(
    terms: list[Term],
    given: list[float] | None,
    order: int,
    settings: VMCSettings,
    stop: StopCriteria,
    runtime: Runtime,
) -> tuple[list[list[SamplingResult]], list[Estimate], list[str]]:
    """Each term's runs, the sum at each time step, and warnings. The limits refer to the sum at zero step.

    All runs are extended together in rounds, so that their shares of the steps are right whenever sampling stops.
    Without `given` time steps, each term has one run with that of the `settings`, which may also be those of VMC.
    """
    timesteps = given or [1.0]
    budget = Budget.starting_now(settings.steps, min(3, 2 * len(timesteps) - 1) * settings.default_steps, stop, runtime)
    # What lowers an error is the imaginary time covered, and every step costs the same.
    shares = best_shares(timesteps, [1 / timestep for timestep in timesteps], order, LEAST_SHARE)
    everything = [_Series(term, given, settings, budget, 1 / len(terms), runtime) for term in terms]
    progress, seconds = ExtrapolationProgress(), budget.seconds_left()
    first_total = min(budget.steps, FIRST_STEPS / (4 if len(terms) >= MANY_TERMS else 1))
    if seconds < math.inf:  # every term must have its turn before the time is spent
        affordable = seconds / sum(series.seconds_per_step for series in everything)
        first_total = min(first_total, max(2, runtime.ranks.first(affordable / 2)))

    def found() -> tuple[list[list[SamplingResult]], list[Estimate]]:
        runs = [series.runs() for series in everything]
        factors = [term.factor for term in terms]
        return runs, [
            combination(*zip(factors, (run.energy for run in own), strict=True)) for own in zip(*runs, strict=True)
        ]

    def grow() -> bool:
        total, runs = first_total, [list[SamplingResult]() for _ in terms]
        if progress.total:
            runs, sums = found()
            fit, energy = fit_of(timesteps, sums, order)
            with runtime.monitor.stage("extrapolation" if given else "sum"):
                scalars = {"energy": energy.mean, "error": energy.error, "chi_square": fit.chi_square}
                runtime.monitor.report(scalars, status=f"{energy} Ha")
            stretch = seconds / (seconds - budget.seconds_left()) if seconds < math.inf else math.inf
            total = _next_total(
                progress.total, min(budget.steps, stretch * progress.total), energy, budget.target_error
            )
        if total == progress.total:
            return True
        needs = np.array([series.need(own) for series, own in zip(everything, runs, strict=True)])
        for series, need, own in zip(everything, (needs / needs.max()).clip(LEAST_SHARE), runs, strict=True):
            for place, (start, share) in enumerate(zip(series.starts, shares, strict=True)):
                settled = own and own[place].energy.reliable  # or else the run is too short for its error bar
                steps = max(2, round(total * share * (need if settled else 1)))
                series.sampler.measure(*start, budget._replace(steps=steps, target_error=0.0))
        progress.total = total
        return False

    walks = (walk for series in everything for walk, _, _ in series.starts)
    runtime.checkpointer.repeat("timestep", grow, progress, *walks, slow=True, extendable=True)
    runs, sums = found()
    warnings = _run_warnings(terms, runs, name_steps=bool(given))
    fit, energy = fit_of(timesteps, sums, order)
    if fit.probability < POOR_FIT:
        warnings.append(
            f"The fit is poor (chi-square {fit.chi_square:.1f} for {fit.degrees_of_freedom}), so the extrapolation "
            "may be biased: choose smaller extrapolation.timesteps or a higher extrapolation.order."
        )
    return runs, sums, warnings + budget.shortfall(energy)


def _run_warnings(terms: list[Term], runs: list[list[SamplingResult]], name_steps: bool) -> list[str]:
    """Each is given once, with all the terms that it concerns."""
    concerned: dict[tuple[str, str], list[str]] = {}
    for term, own in zip(terms, runs, strict=True):
        for run in own:
            step = f" at step {run.timestep:.3g}" * name_steps
            for warning in run.warnings:
                concerned.setdefault((step, warning), []).append(term.label.strip())
    return [
        f"For {', '.join(labels)}{step}: {warning}" if any(labels) else f"{step.strip().capitalize()}: {warning}"
        for (step, warning), labels in concerned.items()
    ]


def _next_total(total: float, affordable: float, energy: Estimate, target_error: float) -> float:
    """The total steps of all runs after the next round, or `total` itself if sampling should stop."""
    if affordable < 1.02 * total or (energy.reliable and energy.error <= target_error):
        return total
    needed = total * (energy.error / target_error) ** 2 if target_error else math.inf
    total = min(affordable, 2 * total, max(1.1 * needed, (1.15 if energy.reliable else 1.5) * total))
    return affordable if affordable < 1.02 * total else total
