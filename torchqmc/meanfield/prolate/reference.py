"""A converged Kohn-Sham calculation on the prolate grid."""

from dataclasses import dataclass, field

import numpy as np

from torchqmc.meanfield.prolate.kohn_sham import KohnSham, Shells, eigenvalues
from torchqmc.meanfield.prolate.occupation import Filling
from torchqmc.meanfield.prolate.tabulation import spline_orbitals, tabulate
from torchqmc.meanfield.prolate.virtuals import correlating_orbitals
from torchqmc.meanfield.reference import HealingSpace, Reference
from torchqmc.orbitals.base import Orbitals
from torchqmc.settings import OrbitalSettings
from torchqmc.stats.estimate import Estimate
from torchqmc.systems.base import System


@dataclass(frozen=True, eq=False)
class ProlateReference(Reference):
    """A converged Kohn-Sham calculation.

    Attributes:
        energy: The total energy, with an error of zero.
        shells: Occupied and empty, per spin.
        screening: Hartree plus exchange-correlation potential `[2, radial, angular]` on `problem.grid`.
        residuals: The potential's change in each iteration.
    """

    problem: KohnSham
    energy: Estimate
    fillings: tuple[Filling, Filling]
    shells: Shells
    screening: np.ndarray
    residuals: list[float]
    warnings: list[str] = field(default_factory=list)

    @property
    def system(self) -> System:
        return self.problem.system

    @property
    def eigenvalues(self) -> dict[str, list[float]]:
        return eigenvalues(self.shells)

    @property
    def densities(self) -> np.ndarray:
        return self.problem.densities(self.shells)

    @property
    def points(self) -> np.ndarray:
        """`[radial, angular, 3]`, where `densities` and the potentials are given."""
        return self.problem.grid.points

    @property
    def xc_potentials(self) -> np.ndarray:
        return self.screening - self.problem.hartree(self.densities)

    @property
    def highest_level(self) -> float:
        return max(shell.level for spin in self.shells for shell in spin if shell.occupation)

    def determinants(self, settings: OrbitalSettings) -> tuple[Orbitals, None]:
        return tabulate(self.problem, self.shells), None

    def healing_space(self, count: int, frozen: int, settings: OrbitalSettings) -> HealingSpace:
        orbitals, determinant = correlating_orbitals(self.problem, self.screening, self.fillings, count, frozen)
        return HealingSpace(
            lambda size: spline_orbitals(self.problem, orbitals[:size], orbitals[:size]), {determinant: 1.0}
        )
