"""Sampling a density."""

from dataclasses import replace

import numpy as np

from torchqmc.densities.binning import Binning, Propagation
from torchqmc.densities.density import Density, Moments, for_both_spins
from torchqmc.densities.estimator import DensityEstimator, Measured
from torchqmc.densities.projection import Projection, smooth_density
from torchqmc.meanfield.scf import MeanField, state_like
from torchqmc.runtime.context import Runtime
from torchqmc.sampling.result import SamplingResult
from torchqmc.sampling.runs import default_timestep, run_dmc, run_vmc
from torchqmc.settings import DensitySettings, DMCSettings, Goal, VMCSettings
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import WaveFunction

DEFAULT_STEPS = 20_000


def density_timestep(system: System) -> float:
    """Light atoms allow a longer step than the usual one, and relax slowly."""
    return max(default_timestep(system), float(f"{min(0.04, 0.2 / system.largest_charge**2):.1g}"))


def run_density(
    psi: WaveFunction,
    orbitals: MeanField,
    settings: DensitySettings,
    vmc: VMCSettings,
    dmc: DMCSettings,
    goal: Goal,
    runtime: Runtime,
) -> tuple[Density, SamplingResult]:
    """The density, with the grid, occupations and symmetry of `orbitals`, and the last run that it took."""
    system, distribution = psi.system, settings.distribution
    reference = state_like(system, orbitals.problem.grid, orbitals.fillings, "xkli")  # its tail is nearest the truth
    estimator = _estimator(settings, reference, dmc.window, runtime)
    open_ended = goal.target_error or goal.max_minutes
    steps = dmc.steps or (None if open_ended else DEFAULT_STEPS)
    dmc = replace(dmc, steps=steps, timestep=dmc.timestep or density_timestep(system))
    runs, measured = [], []

    def keep(run: SamplingResult) -> None:
        runs.append(run)
        measured.append(estimator.results(run.traces[estimator], run.walkers))

    shares = (0.2, 0.8) if distribution == "extrapolated" else (1, 1)
    if distribution in ("variational", "extrapolated"):
        keep(run_vmc(system, psi, vmc, goal.share(shares[0]), runtime, [estimator]))
    if distribution != "variational":
        keep(run_dmc(system, psi, dmc, goal.share(shares[1]), runtime, [estimator]))

    by_spin = {}
    for channel, (first, *second) in zip(estimator.channels, zip(*measured, strict=True), strict=True):
        result = _extrapolated(first, *second) if second else first
        by_spin[channel.spin] = (
            Measured(result.moments, *smooth_density(channel, result.moments)) if result.mean is None else result
        )
    nothing = np.zeros_like(reference.problem.external)
    moments, means, errors = zip(*for_both_spins(by_spin, reference.fillings, (None, nothing, nothing)), strict=True)
    run = runs[-1]
    return Density(
        system,
        reference.problem.grid,
        reference.fillings,
        np.stack(means),
        np.stack(errors),
        list(moments),
        energy=run.energy,
        timestep=None if distribution == "variational" else run.timestep,
        walker_steps=run.walker_steps,
        warnings=list(dict.fromkeys(warning for run in runs for warning in run.warnings)),
    ), run


def _estimator(
    settings: DensitySettings, reference: MeanField, window: float | None, runtime: Runtime
) -> DensityEstimator:
    arguments = reference, settings.distribution == "pure", window
    if settings.estimator == "propagation":
        return Propagation(*arguments, runtime.generator)
    return Binning(*arguments) if settings.estimator == "binning" else Projection(*arguments)


def _extrapolated(variational: Measured, mixed: Measured) -> Measured:
    """Kaiser 6.12."""
    first, second = variational.moments, mixed.moments
    moments = Moments(first.probes, 2 * second.mean - first.mean, 4 * second.covariance + first.covariance)
    if variational.mean is None or mixed.mean is None or variational.error is None or mixed.error is None:
        return Measured(moments)
    return Measured(moments, 2 * mixed.mean - variational.mean, np.hypot(2 * mixed.error, variational.error))
