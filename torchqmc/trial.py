"""From a system to its orbitals and its trial wave function."""

import numpy as np

from torchqmc.errors import InputError
from torchqmc.meanfield.expansion import Expansion
from torchqmc.meanfield.gaussian.solve import GaussianProblem
from torchqmc.meanfield.gaussian.state import GaussianState
from torchqmc.meanfield.grid import fits_prolate_grid
from torchqmc.meanfield.scf import MeanField, solve_scf
from torchqmc.orbitals.cusp import gaussian_orbitals
from torchqmc.orbitals.tabulation import tabulate
from torchqmc.runtime.monitor import Monitor
from torchqmc.settings import JastrowSettings, OrbitalSettings
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import WaveFunction
from torchqmc.wavefunctions.flexible import Flexible
from torchqmc.wavefunctions.multislater import MultiSlater
from torchqmc.wavefunctions.neural import Neural
from torchqmc.wavefunctions.pade import Pade
from torchqmc.wavefunctions.slater import Slater

State = MeanField | GaussianState


def takes_gaussians(system: System, settings: OrbitalSettings) -> bool:
    """Where prolate orbitals do not reach, or a Gaussian basis or method was asked for."""
    if settings.kind == "auto":
        return bool(settings.basis or settings.method) or not fits_prolate_grid(system)
    return settings.kind != "prolate"


def solve_orbitals(system: System, settings: OrbitalSettings, monitor: Monitor) -> State:
    if takes_gaussians(system, settings):
        return GaussianProblem(system, settings).solve(monitor)
    return solve_scf(system, settings, monitor)


def slater_jastrow(
    system: System, state: State, jastrow: JastrowSettings, orbitals: OrbitalSettings | None = None
) -> WaveFunction:
    """The determinants of `state` times a Jastrow factor that is not optimised yet."""
    orbitals = orbitals or OrbitalSettings()
    if not state.system.equals(system):
        raise InputError(f"The orbitals belong to another system or geometry, {state.system}.")
    if isinstance(state, GaussianState):
        slater = _determinants(system, state, orbitals, fixed=jastrow.kind == "none" or orbitals.fixed_coefficients)
    else:
        slater = Slater(system, tabulate(state.problem, state.shells))
    if jastrow.kind == "none" or (jastrow.kind == "pade" and system.electrons == 1):
        return slater
    if jastrow.kind == "pade":
        return slater * Pade(system, jastrow.b or system.largest_charge / 2, fixed=jastrow.b is not None)
    cuspless = isinstance(state, GaussianState) and system.has_cusps and not orbitals.cusp_correction
    psi = slater * Flexible(system, nuclear_cusps=cuspless)
    return psi * Neural(system) if jastrow.kind == "neural" and system.electrons > 1 else psi


def _determinants(system: System, state: GaussianState, settings: OrbitalSettings, fixed: bool) -> Slater:
    spin_adapted = settings.spin_adapted and state.restricted
    expansion = Expansion.truncated(state.amplitudes, settings.cutoff, settings.determinants, spin_adapted)
    expansion, *orders = expansion.renumbered()
    single = len(expansion.up) == 1
    # A spin that lacks an orbital never uses it, so any other can stand in.
    up, down = (
        rows[np.minimum(order[: max(system.up, system.down)] if single else order, len(rows) - 1)]
        for rows, order in zip(
            (spin if len(spin) else state.orbitals[0] for spin in state.orbitals), orders, strict=True
        )
    )
    orbitals = gaussian_orbitals(system, state.basis, up, down, settings.cusp_correction)
    if single:
        return Slater(system, orbitals)
    return MultiSlater(system, orbitals, expansion, fixed or len(expansion.coefficients) == 1)
