"""The CSFs whose coefficients self-healing adjusts."""

import itertools

import numpy as np

from torchqmc.errors import InputError
from torchqmc.expansions.csfs import csfs_of
from torchqmc.expansions.determinants import Amplitudes, configuration_of
from torchqmc.expansions.excitations import excitations
from torchqmc.expansions.expansion import Expansion
from torchqmc.expansions.symmetry import parity_labels
from torchqmc.meanfield.reference import Reference
from torchqmc.settings import HealSettings, OrbitalSettings
from torchqmc.systems.base import System
from torchqmc.wavefunctions.slater.multideterminant import MultiSlater


def active_space(system: System, settings: HealSettings) -> tuple[int, int]:
    """The number of frozen orbitals, and of all."""
    default = system.default_active_space()  # refuses a system that cannot heal
    electrons, orbitals = settings.active or default
    frozen, odd = divmod(system.electrons - electrons, 2)
    if odd or not 0 <= frozen <= min(system.up, system.down) or frozen + orbitals < max(system.up, system.down, 1):
        raise InputError(f"heal.active=[{electrons},{orbitals}] does not fit this system's electrons.")
    return frozen, frozen + orbitals


def healing_basis(reference: Reference, settings: HealSettings, orbitals: OrbitalSettings) -> MultiSlater:
    """The excitations of the largest determinant of `reference`, and its other large ones, with its coefficients."""
    system = reference.system
    frozen, count = active_space(system, settings)
    make, amplitudes = reference.healing_space(count, frozen, orbitals)
    order = sorted(amplitudes, key=lambda determinant: -abs(amplitudes[determinant]))
    given = [configuration_of(d) for d in order if abs(amplitudes[d]) >= orbitals.cutoff]
    seen = set()
    csfs: list[Amplitudes] = []
    excited = excitations(order[0], parity_labels(system, make(count)), frozen, settings.excitations)
    for configuration in itertools.chain(given, excited):
        if configuration not in seen and len(csfs) < settings.coefficients:
            seen.add(configuration)
            csfs += csfs_of(configuration, system.up - system.down)
        elif len(csfs) >= settings.coefficients:
            break
    csfs = csfs[: settings.coefficients]
    coefficients = np.array([sum(share * amplitudes.get(d, 0) for d, share in members.items()) for members in csfs])
    expansion = Expansion.of_csfs(csfs, (coefficients / np.linalg.norm(coefficients)).tolist())
    return MultiSlater(system, make(1 + np.append(expansion.up, expansion.down).max()), expansion, fixed=True)
