"""The Hamiltonian in the orbitals of a trial function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchqmc.expansions.integrals import MOST_ORBITALS, Integrals
from torchqmc.meanfield.gaussian.integrals import gaussian_core, gaussian_integrals
from torchqmc.meanfield.prolate.integrals import prolate_core, prolate_integrals
from torchqmc.orbitals.base import Orbitals
from torchqmc.orbitals.gaussian import GaussianOrbitals
from torchqmc.orbitals.prolate import ProlateOrbitals
from torchqmc.orbitals.rotated import RotatedOrbitals
from torchqmc.systems.base import System

INTEGRATORS: dict[type, Callable[[Any, Any, int], Integrals]] = {
    GaussianOrbitals: gaussian_integrals,
    ProlateOrbitals: prolate_integrals,
}
CORES: dict[type, Callable[[Any, Any], np.ndarray]] = {GaussianOrbitals: gaussian_core, ProlateOrbitals: prolate_core}


def core_of(system: System, orbitals: Orbitals) -> np.ndarray:
    """The one-body Hamiltonian."""
    return CORES[type(orbitals)](system, orbitals)


def has_integrals(orbitals: Orbitals, frozen: int) -> bool:
    return type(orbitals.unrotated()) in INTEGRATORS and orbitals.count - frozen <= MOST_ORBITALS


def integrals_of(system: System, orbitals: Orbitals, frozen: int) -> Integrals:
    """Both spins must have the same orbitals. The first `frozen` are filled."""
    plain = orbitals.folded() if isinstance(orbitals, RotatedOrbitals) else orbitals
    return INTEGRATORS[type(plain)](system, plain, frozen)
