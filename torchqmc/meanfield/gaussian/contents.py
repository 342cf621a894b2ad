"""What an orbital file holds, and the checks that keep a misread one from being sampled."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchqmc.errors import InputError
from torchqmc.expansions.determinants import Amplitudes
from torchqmc.meanfield.gaussian.reference import GaussianReference, electron_counts
from torchqmc.orbitals.gaussian_basis import GaussianBasis
from torchqmc.systems.elements import SYMBOLS
from torchqmc.systems.molecule import Molecule
from torchqmc.systems.pseudopotential import Ecp, Pseudopotential
from torchqmc.systems.pseudopotential_library import pseudopotentials_of

ORTHONORMALITY = 2e-3
LARGEST_CHARGE = 2

EMPTY_CORE = 0.1
"""A 1s electron puts Z^3 / pi at its nucleus, and even a minimal basis gives half of that."""


@dataclass(frozen=True, eq=False)
class Contents:
    """For each of the basis's centres, an atomic number and the charge that the file states: 0 for a ghost."""

    numbers: list[int]
    charges: list[int]
    basis: GaussianBasis
    orbitals: tuple[np.ndarray, np.ndarray]
    amplitudes: Amplitudes
    pseudopotentials: list[Pseudopotential | None] | None = None

    def state(self, path: Path, ecp: Ecp, charge: int | None) -> GaussianReference:
        """`ecp` supplies pseudopotentials that the file does not hold, and `charge` confirms a large one."""
        atoms = [index for index, stated in enumerate(self.charges) if stated]
        numbers, (up, down) = [self.numbers[index] for index in atoms], electron_counts(self.amplitudes)
        own = self.pseudopotentials and [self.pseudopotentials[index] for index in atoms]
        pseudopotentials = own or pseudopotentials_of(numbers, ecp)
        cores, warnings = [atom.core if atom else 0 for atom in pseudopotentials], []
        require_orthonormal(self.basis, self.orbitals, self.amplitudes, path)

        leading = max(self.amplitudes, key=lambda determinant: abs(self.amplitudes[determinant]))
        for index, number, core in zip(atoms, numbers, cores, strict=True):
            atom, functions = f"atom {index + 1} ({SYMBOLS[number - 1]})", self.basis.at(self.basis.centres[index])
            density = sum(
                np.sum((spin[list(used)] @ functions) ** 2) for spin, used in zip(self.orbitals, leading, strict=True)
            )
            filled, stated = density > EMPTY_CORE * number**3 / np.pi, number - self.charges[index]
            if not core and (stated or (number > 2 and not filled)):
                raise InputError(
                    f"The orbitals in '{path}' have no core at {atom}, so they were made with a pseudopotential that "
                    "the file does not hold: name it with system.ecp."
                )
            if core and (filled or stated not in (0, core)):
                raise InputError(
                    f"The pseudopotential takes {core} electrons from {atom}, but '{path}' lacks {stated}."
                )
            if not core and density < 1e-3:
                warnings.append(f"No electron is near {atom}: if it is a ghost, give it the charge 0 in the file.")

        net = sum(numbers) - sum(cores) - up - down
        if net != charge and (charge is not None or abs(net) > LARGEST_CHARGE):
            raise InputError(
                f"The orbitals in '{path}' hold {up + down} electrons, which leaves a charge of {net}. "
                f"If that is meant, and the file is not truncated, set system.charge={net}."
            )
        if net and charge is None:
            warnings.append(f"The file's occupations give the system a charge of {net}; system.charge confirms it.")
        geometry = [(SYMBOLS[self.numbers[index] - 1], self.basis.centres[index].tolist()) for index in atoms]
        system = Molecule(geometry, charge=net, spin=up - down, ecp=pseudopotentials)
        return GaussianReference(system, self.basis, self.orbitals, self.amplitudes, warnings=warnings)


def require_orthonormal(
    basis: GaussianBasis, orbitals: tuple[np.ndarray, np.ndarray], amplitudes: Amplitudes, path: Path
) -> None:
    """Empty orbitals count too, as they hold most of the functions whose conventions differ."""
    overlap = basis.overlap()
    for spin, rows in enumerate(orbitals):
        if max((max(determinant[spin], default=-1) for determinant in amplitudes), default=-1) >= len(rows):
            raise InputError(f"A determinant in '{path}' uses an orbital that the file does not hold.")
        sizes = np.maximum(1, np.linalg.norm(rows * overlap.diagonal() ** 0.5, axis=1) / 3)  # they amplify rounding
        error = (abs(rows @ overlap @ rows.T - np.eye(len(rows))) / np.outer(sizes, sizes)).max(initial=0)
        if not error < ORTHONORMALITY:
            raise InputError(
                f"The orbitals in '{path}' are not orthonormal (off by {error:.2g}): "
                "the file is damaged, or its program's conventions are unknown."
            )
