"""What the distances between atoms say about a geometry: its unit, and whether its cell holds one molecule."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchqmc.errors import InputError
from torchqmc.run_warnings import Periodicity, RunWarning, UncertainUnit
from torchqmc.systems.elements import SYMBOLS
from torchqmc.systems.geometry import BOHR_PER_UNIT, Structure

ANGSTROM = BOHR_PER_UNIT["angstrom"]

_PICOMETRES = """32 46 133 102 85 75 71 63 64 67 155 139 126 116 111 103 99 96 196 171 148 136 134 122 119 116 111 110
112 118 124 121 121 116 114 117 210 185 163 154 147 138 128 125 125 120 128 136 142 140 140 136 133 131"""
COVALENT_RADII = np.array(_PICOMETRES.split(), dtype=float) / 100 * ANGSTROM
"""Covalent radii for single bonds, in bohr (Pyykkö and Atsumi, Chem. Eur. J. 15, 186)."""

SHORTEST_BOND, LONGEST_BOND = 0.65, 1.4
"""The range of plausible bond lengths, over the sum of the covalent radii. V2 has 0.66, N2 0.77 and Be2 1.2."""

LONGEST_H_H = 1.75
"""`LONGEST_BOND` for H-H, which is long for the radius that hydrogen has in other bonds. H2 has 1.16, and H2+ 1.65."""

BONDED = 1.25
"""Atoms belong to one molecule if their distance over the sum of their covalent radii is below this ratio. A hydrogen
bond has 1.6 or more."""

NOBLE_GASES = 2, 10, 18, 36, 54

LEAST_VACUUM = 4 * ANGSTROM
"""The smallest distance between an isolated molecule and its periodic images. Large atoms need twice their bond
length."""


def single_bonds(numbers: list[int]) -> np.ndarray:
    """The length `[atoms, atoms]` that a bond between each pair would have, in bohr."""
    radii = COVALENT_RADII[np.array(numbers) - 1]
    return radii[:, None] + radii


def bonded_groups(numbers: Sequence[int], positions: np.ndarray) -> np.ndarray:
    """For each atom, the number of the molecule to which it belongs."""
    return connected_components(distances_between(positions, None) < BONDED * single_bonds(list(numbers)))[1]


def distances_between(positions: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """The distances `[atoms, atoms]`, to the nearest images if a reduced `cell` is given.

    On the diagonal is the distance to the atom's nearest image, or infinity without a cell.
    """
    plain = np.linalg.norm(positions[:, None] - positions, axis=-1) + np.diag(np.full(len(positions), np.inf))
    return plain if cell is None else np.minimum(plain, _gaps(positions, cell))


def unit_warnings(structure: Structure) -> list[RunWarning]:
    """A warning if the shortest bond is implausible in the structure's unit, and plausible in the other."""
    positions, unit = structure.in_bohr(), structure.unit or "bohr"
    periods = structure.periods
    distances = distances_between(positions, None if periods is None else BOHR_PER_UNIT[unit] * periods)
    ratios = distances / single_bonds(structure.numbers)
    other, factor = ("angstrom", ANGSTROM) if unit == "bohr" else ("bohr", 1 / ANGSTROM)
    first, second = np.unravel_index(ratios.argmin(), ratios.shape)
    unbound = structure.numbers[first] in NOBLE_GASES or structure.numbers[second] in NOBLE_GASES
    longest = LONGEST_H_H if structure.numbers[first] == structure.numbers[second] == 1 else LONGEST_BOND
    here, there = (SHORTEST_BOND <= ratios.min() * scale <= longest for scale in (1, factor))
    if here or not there or (unbound and unit == "angstrom"):
        return []
    bond = "-".join(SYMBOLS[structure.numbers[atom] - 1] for atom in (first, second))
    return [
        UncertainUnit(
            f"The shortest bond, {bond}, is {distances[first, second] / BOHR_PER_UNIT[unit]:.4g} {unit}, which is "
            f"unusually {'short' if unit == 'bohr' else 'long'}. If the lengths are in {other}, set "
            f"system.unit={other}."
        )
    ]


def without_cell(structure: Structure, source: str) -> Structure:
    """The molecule in a box of vacuum, made whole if the box's faces cut it. Any other cell is refused."""
    if (periods := structure.periods) is None:
        return replace(structure, cell=None)
    scale, positions = BOHR_PER_UNIT[structure.unit or "bohr"], structure.in_bohr()
    if not (abs(periods) < 1e9).all() or np.linalg.svd(periods, compute_uv=False).min() < 0.1:
        raise InputError(f"'{source}' is periodic, but its lattice vectors do not span a cell.")
    cell, needed = periods * scale, np.maximum(LEAST_VACUUM, 2 * single_bonds(structure.numbers))
    for candidate in (positions, _joined(positions, cell)):
        gaps = _gaps(candidate, cell)
        if (gaps >= needed - 1e-6).all():
            warning = Periodicity(
                f"The periodic cell of '{source}' is left out: its atoms are taken as one isolated molecule, "
                f"as they are {gaps.min() / ANGSTROM:.3g} angstrom from their images."
            )
            return replace(structure, positions=candidate / scale, cell=None, warnings=[*structure.warnings, warning])
    raise InputError(
        f"'{source}' is periodic, with atoms {gaps.min() / ANGSTROM:.3g} angstrom from those of the next cell: set "
        "system=crystal. If it is one molecule, remove the cell or enlarge it."
    )


def _gaps(positions: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """The distance `[atoms, atoms]` from each atom to the nearest image of each atom in another cell."""
    vectors = positions[:, None] - positions
    nearest, gaps = np.round(vectors @ np.linalg.pinv(cell)), np.full(vectors.shape[:2], np.inf)
    for step in itertools.product((-1, 0, 1), repeat=len(cell)):
        distances = np.linalg.norm(vectors - (nearest + step) @ cell, axis=-1)
        gaps = np.minimum(gaps, np.where((nearest + step).any(-1), distances, np.inf))
    return gaps


def _joined(positions: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Joins a molecule that the faces of the `cell` have cut, by taking each atom's image nearest to the rest."""
    inverse, placed = np.linalg.pinv(cell), np.zeros(len(positions), dtype=bool)
    joined, distances, last = positions.copy(), np.full(len(positions), np.inf), 0
    for _ in positions[1:]:
        placed[last] = True
        images = positions - np.round((positions - joined[last]) @ inverse) @ cell
        lengths = np.linalg.norm(images - joined[last], axis=-1)
        nearer = ~placed & (lengths < distances)
        joined[nearer], distances[nearer] = images[nearer], lengths[nearer]
        last = int(np.where(placed, np.inf, distances).argmin())
    return joined
