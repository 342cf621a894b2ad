"""One Python call for each task. None of them touches a file.

Every call that samples also takes `seed`, `device`, `compile` and `monitor`; see `Runtime`.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Unpack

from torchqmc.meanfield.kohn_sham import AxialPotential
from torchqmc.meanfield.scf import MeanField, solve_scf
from torchqmc.optimization.objective import trainable
from torchqmc.optimization.rounds import OptimizationResult, run_optimization
from torchqmc.runtime.context import Runtime, RuntimeOptions
from torchqmc.runtime.monitor import Monitor
from torchqmc.sampling.result import SamplingResult
from torchqmc.sampling.runs import run_dmc, run_vmc
from torchqmc.settings import (
    DMCSettings,
    Goal,
    JastrowSettings,
    Occupations,
    OptimizeSettings,
    OrbitalSettings,
    VMCSettings,
)
from torchqmc.systems.base import System
from torchqmc.trial import slater_jastrow
from torchqmc.wavefunctions.base import WaveFunction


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
    orbitals: MeanField | None = None,
    jastrow: str = JastrowSettings.kind,
    b: float | None = None,
    optimize: bool = True,
    **runtime: Unpack[RuntimeOptions],
) -> WaveFunction:
    """A Slater-Jastrow function, optimised unless `optimize` is false.

    Args:
        orbitals: The result of `scf`. By default, that of LDA.
        b: Fixes the parameter of the Pade factor.
    """
    settings, context = JastrowSettings(jastrow, b), Runtime(**runtime)
    mean_field = orbitals or solve_scf(system, OrbitalSettings(), context.monitor)
    psi, doubts = slater_jastrow(system, mean_field, settings), mean_field.warnings
    if optimize and trainable(psi):
        doubts = doubts + run_optimization(system, psi, OptimizeSettings(), context).warnings
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return psi.to(context.device)


def optimize(
    system: System,
    psi: WaveFunction,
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
    return run_optimization(system, psi, settings, Runtime(**runtime))


def vmc(
    system: System,
    psi: WaveFunction,
    *,
    walkers: int = VMCSettings.walkers,
    steps: int | None = None,
    timestep: float | None = None,
    green: str = VMCSettings.green,
    target_error: float | None = None,
    max_minutes: float | None = None,
    **runtime: Unpack[RuntimeOptions],
) -> SamplingResult:
    """The variational energy of `psi`. The run ends at the first of `steps`, `target_error` and `max_minutes`."""
    settings, goal = VMCSettings(walkers, steps, timestep, green), Goal(target_error, max_minutes)
    return run_vmc(system, psi, settings, goal, Runtime(**runtime))


def dmc(
    system: System,
    psi: WaveFunction,
    *,
    walkers: int = DMCSettings.walkers,
    steps: int | None = None,
    timestep: float | None = None,
    green: str = DMCSettings.green,
    target_error: float | None = None,
    max_minutes: float | None = None,
    **runtime: Unpack[RuntimeOptions],
) -> SamplingResult:
    """The fixed-node energy of `psi` at one time step. It ends as `vmc` does."""
    settings, goal = DMCSettings(walkers, steps, timestep, green), Goal(target_error, max_minutes)
    return run_dmc(system, psi, settings, goal, Runtime(**runtime))
