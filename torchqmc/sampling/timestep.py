"""The DMC energy at zero time step."""

import math
from dataclasses import dataclass, field, replace

from torchqmc.checkpoint.resumable import Resumable
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.measure import Budget
from torchqmc.sampling.result import SamplingResult, summarise
from torchqmc.sampling.sampler import Sampler
from torchqmc.settings import DMCSettings, ExtrapolationSettings, StopCriteria
from torchqmc.stats.estimate import Estimate
from torchqmc.stats.extrapolation import Fit, best_shares, fit_polynomial
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import WaveFunction

LEAST_SHARE = 0.12
FIRST_STEPS = 2000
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


def run_timestep(
    hamiltonian: Hamiltonian,
    psi: WaveFunction,
    dmc: DMCSettings,
    settings: ExtrapolationSettings,
    stop: StopCriteria,
    runtime: Runtime,
) -> TimestepResult:
    """Extend all runs together in rounds, so that their shares of the steps are right whenever sampling stops."""
    system = hamiltonian.system
    timesteps = sorted(settings.timesteps or default_timesteps(system, settings.order), reverse=True)
    budget = Budget.starting_now(dmc.steps, 3 * dmc.default_steps, stop, runtime)
    # What lowers an error is the imaginary time covered, and every step costs the same.
    shares = best_shares(timesteps, [1 / timestep for timestep in timesteps], settings.order, LEAST_SHARE)
    sampler = Sampler(hamiltonian, psi, dmc, runtime)
    sampler.expect(budget, 5 * system.time_scale / timesteps[0], int(8 * system.time_scale / timesteps[-1]))
    sampler.equilibrate(sampler.vmc_step(), "vmc equilibration", budget.share(0.1))
    starts = []
    for timestep in timesteps:
        step, stage = sampler.dmc_step(timestep, dmc.t_moves), f"dmc {timestep:.3g}"
        equilibration = sampler.equilibrate(step, f"{stage} equilibration", budget.share(0.2))
        starts.append((sampler.walk(step, equilibration, budget), stage, equilibration))

    progress, seconds = ExtrapolationProgress(), budget.seconds_left()

    def fitted() -> tuple[list[SamplingResult], Fit, Estimate]:
        runs = [summarise(walk, equilibration, budget, sampler.warnings) for walk, _, equilibration in starts]
        fit = fit_polynomial(timesteps, [run.energy for run in runs], settings.order)
        return runs, fit, replace(fit(0.0), reliable=all(run.energy.reliable for run in runs))

    def grow() -> bool:
        total = min(budget.steps, FIRST_STEPS)
        if progress.total:
            _, fit, energy = fitted()
            with runtime.monitor.stage("extrapolation"):
                scalars = {"energy": energy.mean, "error": energy.error, "chi_square": fit.chi_square}
                runtime.monitor.report(scalars, status=f"{energy} Ha")
            stretch = seconds / (seconds - budget.seconds_left()) if seconds < math.inf else math.inf
            total = _next_total(
                progress.total, min(budget.steps, stretch * progress.total), energy, budget.target_error
            )
        if total == progress.total:
            return True
        for start, share in zip(starts, shares, strict=True):
            sampler.measure(*start, budget._replace(steps=max(2, round(total * share)), target_error=0.0))
        progress.total = total
        return False

    runtime.checkpointer.repeat(
        "timestep", grow, progress, *(walk for walk, _, _ in starts), slow=True, extendable=True
    )
    runs, fit, energy = fitted()
    warnings = [f"At step {run.timestep:.3g}: {warning}" for run in runs for warning in run.warnings]
    if fit.probability < POOR_FIT:
        warnings.append(
            f"The fit is poor (chi-square {fit.chi_square:.1f} for {fit.degrees_of_freedom}), so the extrapolation "
            "may be biased: choose smaller extrapolation.timesteps or a higher extrapolation.order."
        )
    return TimestepResult(energy, fit, runs, runtime.seed, warnings + budget.shortfall(energy))


def _next_total(total: float, affordable: float, energy: Estimate, target_error: float) -> float:
    """The total steps of all runs after the next round, or `total` itself if sampling should stop."""
    if affordable < 1.02 * total or (energy.reliable and energy.error <= target_error):
        return total
    needed = total * (energy.error / target_error) ** 2 if target_error else math.inf
    total = min(affordable, 4 * total, max(1.1 * needed, (1.15 if energy.reliable else 1.5) * total))
    return affordable if affordable < 1.02 * total else total
