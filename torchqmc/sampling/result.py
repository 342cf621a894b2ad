"""What a VMC or DMC run found, and whether to trust it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from torchqmc.estimators.base import Estimator
from torchqmc.estimators.energy_terms import EnergyTerms
from torchqmc.sampling.equilibrate import Equilibration
from torchqmc.sampling.loop import Walk
from torchqmc.stats.estimate import Estimate, Estimates, plateau_warnings
from torchqmc.stats.reblocking import Reblocking, reblock
from torchqmc.stats.trace import Trace


@dataclass(frozen=True, eq=False)
class SamplingResult:
    """The outcome of VMC or DMC, in Hartree atomic units.

    Attributes:
        energy: The variational or the mixed estimate.
        variance: Of the local energy.
        growth_energy: From the growth of the total weight; DMC only. Its time-step error differs.
        observables: The variational or mixed estimates of those that were asked for.
        energy_terms: The same for each term of the Hamiltonian, by its name, if they were asked for.
        sampling_seconds: Spent on the measured steps alone.
        warnings: Every reason found to doubt the result.
        energies, weights: The time series of the population's energy, at `stride` steps per entry.
    """

    energy: Estimate
    variance: Estimate
    growth_energy: Estimate | None
    observables: Estimates
    energy_terms: dict[str, Estimate]
    acceptance: float
    timestep: float
    effective_timestep: float
    walkers: int
    steps: int
    equilibration_steps: int
    sampling_seconds: float
    seed: int
    warnings: list[str]
    stride: int = field(repr=False)
    energies: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    equilibration_energies: np.ndarray = field(repr=False)
    reblocking: Reblocking = field(repr=False)
    traces: dict[Estimator, Trace] = field(repr=False)

    @property
    def walker_steps(self) -> int:
        return self.walkers * self.steps


def summarise(walk: Walk, equilibration: Equilibration, warnings: list[str]) -> SamplingResult:
    series, weights, step = walk.series, walk.trace.weights, walk.step
    walkers, steps = walk.walkers, walk.trace.steps
    reblocking = reblock(series.excess + walk.origin, weights)
    energy, excess = reblocking.estimate, reblocking.mean - walk.origin
    variance = reblock(series.shifted(-excess).excess_squared, weights).estimate
    correlation_time = energy.error**2 * walkers * steps / variance.mean if variance.mean > 0 else 1.0
    timestep, effective = float(step.controls.timestep), float(step.branching.timestep)
    observables: Estimates = {}
    energy_terms: dict[str, Estimate] = {}
    for estimator, trace in walk.traces.items():
        observables |= estimator.estimates(trace)
        energy_terms |= estimator.by_name(trace) if isinstance(estimator, EnergyTerms) else {}
        warnings = warnings + estimator.warnings(trace)
    warnings = warnings + plateau_warnings(observables)
    return SamplingResult(
        energy=replace(energy, variance=variance.mean, correlation_time=correlation_time),
        variance=variance,
        growth_energy=_growth_energy(walk, effective) if effective else None,
        observables=observables,
        energy_terms=energy_terms,
        acceptance=float(np.average(series.acceptance, weights=weights)),
        timestep=timestep,
        effective_timestep=effective or timestep * series.accepted_diffusion.sum() / series.diffusion.sum(),
        walkers=walkers,
        steps=steps,
        equilibration_steps=equilibration.steps,
        sampling_seconds=walk.seconds,
        seed=step.runtime.seed,
        warnings=[*step.runtime.compiler.warnings, *equilibration.warnings, *warnings, *_warnings(walk, energy)],
        stride=walk.trace.stride,
        energies=series.excess + walk.origin,
        weights=weights / walk.trace.stride,
        equilibration_energies=equilibration.energies,
        reblocking=reblocking,
        traces=walk.traces,
    )


def _growth_energy(walk: Walk, timestep: float) -> Estimate:
    """A step's weight holds its own growth, so the mean shrinkage is the ratio of successive totals."""
    inverse_growth = reblock(walk.series.inverse_growth, walk.trace.weights).estimate
    mean = walk.origin + math.log(inverse_growth.mean) / timestep
    return Estimate(mean, inverse_growth.error / (inverse_growth.mean * timestep), reliable=inverse_growth.reliable)


def _warnings(walk: Walk, energy: Estimate) -> list[str]:
    series, warnings = walk.series, []
    acceptance, persistent = series.acceptance.mean(), series.persistent.mean()
    if not energy.reliable:
        warnings.append("Reblocking found no plateau, so the energy's error bar is likely too small: run longer.")
    if acceptance < (0.5 if float(walk.step.branching.timestep) else 0.05):
        warnings.append(f"Only {acceptance:.0%} of the moves were accepted, so walkers get stuck: lower the time step.")
    if persistent > 1e-4:
        warnings.append(f"{persistent:.2%} of the walkers were stuck and had to be pushed: lower the time step.")
    if series.effective_sample_size.min() < 0.3:
        warnings.append(
            f"The weights exploded: at worst {series.effective_sample_size.min():.0%} of the walkers carried them. "
            "Lower the time step or improve the trial wave function."
        )
    return warnings
