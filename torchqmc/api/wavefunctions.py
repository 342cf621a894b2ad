"""The calls that build and optimise a trial function."""

import warnings
from typing import Unpack

from torch import nn

from torchqmc.api.options import RuntimeOptions, with_options
from torchqmc.api.translate import call, in_section, perform, prepare
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.meanfield.reference import Reference
from torchqmc.optimization.gradient import EnergyGradient
from torchqmc.optimization.rounds import OptimizationResult
from torchqmc.settings import OptimizeSettings, OrbitalSettings
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import WaveFunction
from torchqmc.workflows.energies import GRADIENT_SAMPLES, GradientWorkflow, TrialWorkflow, UnoptimizedTrialWorkflow


@with_options
def trial_wavefunction(
    system: System | Hamiltonian,
    *,
    orbitals: Reference | object = None,
    jastrow: str | None = None,
    b: float | None = None,
    optimize: bool = True,
    cusp_correction: bool = True,
    cutoff: float = OrbitalSettings.cutoff,
    determinants: int = OrbitalSettings.determinants,
    spin_adapted: bool = True,
    fixed_coefficients: bool = False,
    **runtime: Unpack[RuntimeOptions],
) -> WaveFunction:
    """A Slater-Jastrow function, optimised unless `optimize` is false.

    Args:
        system: The system.
        orbitals: The result of `scf`, `invert` or `load_orbitals`, or a PySCF object. By default that of `scf`.
        jastrow: "flexible" (the default), "neural", "pade" or "none".
        b: Takes the Pade factor, with this fixed parameter.
        cusp_correction: Whether Gaussian orbitals get cusps at bare nuclei.
        cutoff, determinants: The least amplitude of a configuration that is kept, and the most determinants.
        spin_adapted: Whether determinants keep fixed ratios that conserve the spin.

    Returns:
        Its result.
    """
    keys = in_section("jastrow", kind=jastrow or ("pade" if b else None), b=b)
    keys |= in_section("orbitals", cusp_correction=cusp_correction, cutoff=cutoff, determinants=determinants)
    keys |= in_section("orbitals", spin_adapted=spin_adapted, fixed_coefficients=fixed_coefficients)
    workflow = prepare(
        TrialWorkflow if optimize else UnoptimizedTrialWorkflow, system, keys, runtime, orbitals=orbitals
    )
    psi = perform(workflow, runtime)
    for warning in workflow.context.output.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=3)
    return psi.to(workflow.runtime.device)


@with_options
def optimize(
    system: System | Hamiltonian,
    psi: nn.Module,
    *,
    objective: str = OptimizeSettings.objective,
    optimizer: str = OptimizeSettings.optimizer,
    rounds: int | None = None,
    samples: int | None = None,
    walkers: int = OptimizeSettings.walkers,
    learning_rate: float | None = None,
    **runtime: Unpack[RuntimeOptions],
) -> OptimizationResult:
    """Optimise, in place, every parameter of `psi` that requires a gradient.

    Args:
        system: The system.

    Returns:
        Its result.
    """
    keys = in_section("optimize", objective=objective, optimizer=optimizer, rounds=rounds, samples=samples)
    keys |= in_section("optimize", walkers=walkers, learning_rate=learning_rate)
    return call("optimize", system, keys, runtime, psi=psi)


@with_options
def energy_gradient(
    system: System | Hamiltonian,
    psi: nn.Module,
    *,
    samples: int = GRADIENT_SAMPLES,
    walkers: int = OptimizeSettings.walkers,
    **runtime: Unpack[RuntimeOptions],
) -> EnergyGradient:
    """Derivatives of the variational energy by every parameter of `psi` that requires a gradient.

    Args:
        system: The system.

    Returns:
        Its result.
    """
    return call(GradientWorkflow, system, in_section("optimize", samples=samples, walkers=walkers), runtime, psi=psi)
