"""Hartree-Fock theory of the electron gas, whose orbitals are plane waves."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from torchqmc.hamiltonian.ewald import Ewald
from torchqmc.meanfield.reference import Reference
from torchqmc.models.electron_gas.orbitals import PlaneWaves
from torchqmc.models.electron_gas.system import ElectronGas
from torchqmc.orbitals.base import Orbitals
from torchqmc.settings import OrbitalSettings
from torchqmc.stats.estimate import Estimate
from torchqmc.systems.waves import wave_numbers


@dataclass(frozen=True, eq=False)
class GasReference(Reference):
    """The determinant of the lowest plane waves. The `eigenvalues` are their kinetic energies, with a few empty."""

    system: ElectronGas
    energy: Estimate
    eigenvalues: dict[str, list[float]]
    warnings: list[str] = field(default_factory=list)

    def determinants(self, settings: OrbitalSettings) -> tuple[Orbitals, None]:
        return PlaneWaves(self.system.side, self.system.up), None


def madelung(side: float) -> float:
    """The energy of one electron with its own images and their background."""
    return float(Ewald(side, 1)(torch.zeros(3, 1, 1, dtype=torch.float64)))


def solve_gas(system: ElectronGas) -> GasReference:
    vectors = 2 * math.pi / system.side * wave_numbers((system.up ** (1 / 3) + 1) ** 2)[: system.up + 6]
    levels, occupied = np.square(vectors).sum(1) / 2, vectors[: system.up]
    squares = np.square(occupied[:, None] - occupied).sum(2)
    exchange = -2 * math.pi / system.side**3 * (1 / squares[squares > 0]).sum()
    interaction = system.kinds * exchange + system.electrons * madelung(system.side)
    energy = system.kinds * levels[: system.up].sum() + system.coupling * interaction
    eigenvalues = {"up": levels.tolist(), "down": levels.tolist() if system.down else []}
    return GasReference(system, Estimate(float(energy), 0.0), eigenvalues)
