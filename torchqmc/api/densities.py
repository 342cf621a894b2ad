"""The calls that sample more than the energy, and the inversion."""

from collections.abc import Mapping
from typing import Unpack

from torch import nn

from torchqmc.api.options import WalkOptions, WindowOptions, with_options
from torchqmc.api.translate import call, in_section, vmc_beside
from torchqmc.densities.base import SpinDensity
from torchqmc.densities.cartesian import CartesianDensity
from torchqmc.densities.density import Density
from torchqmc.estimators.observables import Observable
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.inversion.cycle import CycleResult
from torchqmc.inversion.run import InversionResult
from torchqmc.inversion.target import Field
from torchqmc.meanfield.reference import Reference
from torchqmc.models.box.density import BoxDensity
from torchqmc.models.box.inversion import BoxInversionResult
from torchqmc.sampling.expectation import ExpectationResult
from torchqmc.settings import CycleSettings, DensitySettings, InvertSettings
from torchqmc.systems.base import System


@with_options
def observables(
    system: System | Hamiltonian,
    psi: nn.Module,
    functions: Mapping[str, Observable] | None = None,
    **runtime: Unpack[WindowOptions],
) -> ExpectationResult:
    """Variational, mixed, extrapolated and pure averages of `functions` of the positions, or of the built-in ones.

    Args:
        system: The system.
        steps: Of DMC; VMC takes two fifths as many.
        window: The imaginary time over which a walker remembers. By default eight relaxation times.

    Returns:
        Its result.
    """
    return call("observables", system, {}, runtime, implied=vmc_beside(runtime), psi=psi, observables=functions)


@with_options
def density(
    system: System | Hamiltonian,
    psi: nn.Module,
    *,
    estimator: str = DensitySettings.estimator,
    distribution: str = DensitySettings.distribution,
    grid: str = DensitySettings.grid,
    spacing: float = DensitySettings.spacing,
    orbitals: Reference | None = None,
    **runtime: Unpack[WindowOptions],
) -> Density | CartesianDensity | BoxDensity:
    """The spin densities with their errors.

    Args:
        system: The system.
        estimator: "projection", "binning" or "propagation".
        distribution: "pure", "extrapolated", "mixed" or "variational".
        grid: "prolate", or "cartesian" for a histogram with this `spacing`. By default that of the orbitals.
        orbitals: The `scf` result behind `psi`, if its occupations or grid are not the default ones.

    Returns:
        Its result.
    """
    keys = in_section("density", estimator=estimator, distribution=distribution, grid=grid, spacing=spacing)
    implied = vmc_beside(runtime, alone=distribution == "variational")
    return call("density", system, keys, runtime, implied=implied, psi=psi, orbitals=orbitals).density


@with_options
def invert(
    system: System,
    density: SpinDensity | Reference | Field,
    *,
    error: Field | None = None,
    orbitals: Reference | None = None,
    method: str = InvertSettings.method,
    guide: str = InvertSettings.guide,
    ionization_energy: float | None = None,
    cation: bool = True,
    beta: float = InvertSettings.beta,
    iterations: int = InvertSettings.iterations,
    cosines: int = InvertSettings.cosines,
    **runtime: Unpack[WalkOptions],
) -> InversionResult | BoxInversionResult:
    """The Kohn-Sham potential, orbitals and levels that give `density`.

    Args:
        system: The system.
        density: A result of `density` or `scf`, a function of points `[..., 3]`, or an array of the values at
            `scf(system).points`. The last two give the total density, or both spins' on a leading axis.
        error: The independent errors of a function or array, in the same form.
        orbitals: An `scf` result that sets the points and the occupations for a function or array.
        method: "fit", or one of Kaiser's rules "har", "den", "doh", "lda" and "loh".
        guide: The starting potential: "xkli", "fermi_amaldi" or "lda".
        ionization_energy: Fixes the potential's constant.
        cation: Whether a sampled density may get its ionisation energy from DMC of the ion.
        cosines: For the box, along each axis of the potential's series. Its density is a result of `density` or `ci`.

    Returns:
        Its result.
    """
    keys = in_section("invert", method=method, guide=guide, ionization_energy=ionization_energy, cation=cation)
    keys |= in_section("invert", beta=beta, iterations=iterations, cosines=cosines)
    return call("invert", system, keys, runtime, orbitals=orbitals, density=density, density_error=error)


@with_options
def cycle(
    system: System,
    psi: nn.Module,
    *,
    rounds: int = CycleSettings.rounds,
    orbitals: Reference | None = None,
    **runtime: Unpack[WindowOptions],
) -> CycleResult:
    """DMC on the orbitals that its own density gives, `rounds` times. `steps` and `max_minutes` are for each run.

    Args:
        system: The system.

    Returns:
        Its result.
    """
    return call("cycle", system, {"cycle.rounds": rounds}, runtime, psi=psi, orbitals=orbitals)
