"""Sampling a density on the prolate grid."""

import numpy as np

from torchqmc.densities.binning import Binning, Propagation
from torchqmc.densities.density import Density, Moments, for_both_spins
from torchqmc.densities.estimator import DensityEstimator, Measured
from torchqmc.densities.projection import Projection, smooth_density
from torchqmc.densities.sampling import DensitySampling, origin_of
from torchqmc.meanfield.prolate.grid import fits_prolate_grid
from torchqmc.meanfield.prolate.reference import ProlateReference
from torchqmc.meanfield.prolate.scf import solve_on_grid
from torchqmc.orbitals.prolate import ProlateOrbitals
from torchqmc.sampling.result import SamplingResult
from torchqmc.settings import DensitySettings
from torchqmc.wavefunctions.base import WaveFunction


def run_density(sampling: DensitySampling, orbitals: ProlateReference) -> tuple[Density, SamplingResult]:
    """The density, with the grid, occupations and symmetry of `orbitals`, and the last run that it took."""
    system = sampling.psi.system
    reference = solve_on_grid(system, orbitals.problem.grid, orbitals.fillings, "xkli")  # its tail is nearest the truth
    estimator = _estimator(sampling, reference)
    runs, measured = sampling.run(estimator, estimator.results)
    by_spin, origin = {}, origin_of(runs)
    for channel, (first, *second) in zip(estimator.channels, zip(*measured, strict=True), strict=True):
        result = _extrapolated(first, *second) if second else first
        by_spin[channel.spin], warnings = (
            smooth_density(channel, result.moments) if result.mean is None else (result, [])
        )
        origin["warnings"] += warnings
    nothing = np.zeros_like(reference.problem.external)
    moments, means, errors = zip(*for_both_spins(by_spin, reference.fillings, (None, nothing, nothing)), strict=True)
    grid, fields = reference.problem.grid, (np.stack(means), np.stack(errors), list(moments))
    return Density(system, grid, reference.fillings, *fields, **origin), runs[-1]


def on_prolate_grid(psi: WaveFunction, settings: DensitySettings) -> bool:
    """Other orbitals than prolate ones need not share the grid's axis or its mean field's occupations."""
    if settings.grid != "auto":
        return settings.grid == "prolate"
    orbitals = [slater.orbitals.unrotated() for slater in psi.slater_factors()]
    return fits_prolate_grid(psi.system) and all(isinstance(kind, ProlateOrbitals) for kind in orbitals)


def _estimator(sampling: DensitySampling, reference: ProlateReference) -> DensityEstimator:
    kind, arguments = sampling.settings.density.estimator, (reference, sampling.pure, sampling.settings.dmc.window)
    if kind == "propagation":
        return Propagation(*arguments, sampling.runtime.generator)
    return Binning(*arguments) if kind == "binning" else Projection(*arguments)


def _extrapolated(variational: Measured, mixed: Measured) -> Measured:
    """Kaiser 6.12."""
    first, second = variational.moments, mixed.moments
    moments = Moments(first.probes, 2 * second.mean - first.mean, 4 * second.covariance + first.covariance)
    if variational.mean is None or mixed.mean is None or variational.error is None or mixed.error is None:
        return Measured(moments)
    return Measured(moments, 2 * mixed.mean - variational.mean, np.hypot(2 * mixed.error, variational.error))
