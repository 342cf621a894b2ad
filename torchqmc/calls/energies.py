"""The calls that end in a trial function or an energy."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Unpack

from torch import nn

from torchqmc.estimators.observables import Observable, Observables
from torchqmc.inversion.run import InversionResult
from torchqmc.meanfield.kohn_sham import AxialPotential
from torchqmc.meanfield.scf import MeanField, solve_scf
from torchqmc.optimization.gradient import EnergyGradient, sample_gradient
from torchqmc.optimization.objective import require_trainable, trainable
from torchqmc.optimization.rounds import OptimizationResult, run_optimization
from torchqmc.optimization.samples import STEPS_BETWEEN_SAMPLES, SampleSource
from torchqmc.runtime.context import Runtime, RuntimeOptions
from torchqmc.runtime.monitor import Monitor
from torchqmc.sampling.result import SamplingResult
from torchqmc.sampling.runs import run_dmc, run_vmc
from torchqmc.sampling.timestep import TimestepResult, run_timestep
from torchqmc.settings import (
    DMCSettings,
    ExtrapolationSettings,
    Goal,
    JastrowSettings,
    Occupations,
    OptimizeSettings,
    OrbitalSettings,
    VMCSettings,
)
from torchqmc.systems.base import System
from torchqmc.trial import slater_jastrow
from torchqmc.wavefunctions.base import WaveFunction, as_wavefunction


def scf(
    system: System,
    *,
    xc: str = "lda",
    occupations: Mapping[str, Sequence[int]] | None = None,
    potential: AxialPotential | None = None,
    extent: float | None = None,
    resolution: float = 1.0,
    max_iterations: int = OrbitalSettings.max_iterations,
    monitor: Monitor | None = None,
) -> MeanField:
    """The Kohn-Sham ground state of an atom or diatomic, at the basis-set limit.

    Args:
        occupations: Electrons with |m| = 0, 1, ... for each spin, as in {"up": [2, 2], "down": [2]}.
        potential: An extra potential of points `[..., 3]`, symmetric about the bond, or for an atom about z.
        extent: How far the orbitals may reach beyond the nuclei, in bohr.
        resolution: Scales the size of the basis.
    """
    counts = Occupations(**{spin: list(values) for spin, values in (occupations or {}).items()})
    settings = OrbitalSettings("prolate", xc, counts, extent, resolution, max_iterations)
    return solve_scf(system, settings, monitor or Monitor(), potential)


def trial_wavefunction(
    system: System,
    *,
    orbitals: MeanField | InversionResult | None = None,
    jastrow: str | None = None,
    b: float | None = None,
    optimize: bool = True,
    **runtime: Unpack[RuntimeOptions],
) -> WaveFunction:
    """A Slater-Jastrow function, optimised unless `optimize` is false.

    Args:
        orbitals: The result of `scf` or `invert`. By default, that of LDA.
        jastrow: "flexible" (the default), "neural", "pade" or "none".
        b: Takes the Pade factor, with this fixed parameter.
    """
    settings, context = JastrowSettings(jastrow or ("pade" if b else JastrowSettings.kind), b), Runtime(**runtime)
    orbitals = orbitals.orbitals if isinstance(orbitals, InversionResult) else orbitals
    mean_field = orbitals or solve_scf(system, OrbitalSettings(), context.monitor)
    psi, doubts = slater_jastrow(system, mean_field, settings), mean_field.warnings
    if optimize and trainable(psi):
        doubts = doubts + run_optimization(psi, OptimizeSettings(), context).warnings
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return psi.to(context.device)


def optimize(
    system: System,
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
    """Optimise, in place, every parameter of `psi` that requires a gradient."""
    settings = OptimizeSettings(objective, optimizer, rounds, samples, walkers, learning_rate)
    return run_optimization(as_wavefunction(system, psi), settings, Runtime(**runtime))


def energy_gradient(
    system: System,
    psi: nn.Module,
    *,
    samples: int = 20_000,
    walkers: int = VMCSettings.walkers,
    **runtime: Unpack[RuntimeOptions],
) -> EnergyGradient:
    """Derivatives of the variational energy by every parameter of `psi` that requires a gradient."""
    OptimizeSettings(samples=samples, walkers=walkers)
    wavefunction, parameters = as_wavefunction(system, psi), require_trainable(psi)
    source = SampleSource(wavefunction, walkers, Runtime(**runtime), STEPS_BETWEEN_SAMPLES * samples / walkers)
    return sample_gradient(source, parameters, samples)


def vmc(
    system: System,
    psi: nn.Module,
    *,
    walkers: int = VMCSettings.walkers,
    steps: int | None = None,
    timestep: float | None = None,
    green: str = VMCSettings.green,
    target_error: float | None = None,
    max_minutes: float | None = None,
    observables: Mapping[str, Observable] | None = None,
    **runtime: Unpack[RuntimeOptions],
) -> SamplingResult:
    """The variational energy of `psi`. The run ends at the first of `steps`, `target_error` and `max_minutes`."""
    settings, goal = VMCSettings(walkers, steps, timestep, green), Goal(target_error, max_minutes)
    context = Runtime(**runtime)
    estimators = [Observables(system, observables, context.device)] if observables else []
    return run_vmc(system, as_wavefunction(system, psi), settings, goal, context, estimators)


def dmc(
    system: System,
    psi: nn.Module,
    *,
    walkers: int = DMCSettings.walkers,
    steps: int | None = None,
    timestep: float | None = None,
    green: str = DMCSettings.green,
    target_error: float | None = None,
    max_minutes: float | None = None,
    observables: Mapping[str, Observable] | None = None,
    **runtime: Unpack[RuntimeOptions],
) -> SamplingResult:
    """The fixed-node energy of `psi` at one time step. It ends as `vmc` does."""
    settings, goal = DMCSettings(walkers, steps, timestep, green), Goal(target_error, max_minutes)
    context = Runtime(**runtime)
    estimators = [Observables(system, observables, context.device)] if observables else []
    return run_dmc(system, as_wavefunction(system, psi), settings, goal, context, estimators)


def timestep(
    system: System,
    psi: nn.Module,
    *,
    timesteps: Sequence[float] = (),
    order: int = ExtrapolationSettings.order,
    walkers: int = DMCSettings.walkers,
    steps: int | None = None,
    green: str = DMCSettings.green,
    target_error: float | None = None,
    max_minutes: float | None = None,
    **runtime: Unpack[RuntimeOptions],
) -> TimestepResult:
    """The fixed-node energy of `psi` at zero time step. `steps` and `target_error` are for all runs together."""
    settings = DMCSettings(walkers, steps, None, green), ExtrapolationSettings(list(timesteps), order)
    goal = Goal(target_error, max_minutes)
    return run_timestep(system, as_wavefunction(system, psi), *settings, goal, Runtime(**runtime))
