"""Where self-consistency starts."""

import math

import numpy as np

from torchqmc.meanfield.prolate.kohn_sham import KohnSham
from torchqmc.meanfield.prolate.lda import lda


def starting_screening(problem: KohnSham, separate_spins: bool = False) -> np.ndarray:
    """The LDA screening of overlapping atoms.

    With `separate_spins` each atom keeps its own spin, as at the end of a stretched bond. Otherwise both
    spins start from the same density.
    """
    system, distances = problem.system, problem.grid.distances
    densities = np.zeros_like(distances)
    for spin, (atom, (shell, exponent, _)) in zip(system.spins.tolist(), system.atomic_electrons(), strict=False):
        norm = (2 * exponent) ** (2 * shell + 1) / (4 * math.pi * math.factorial(2 * shell))
        densities[spin] += norm * distances[atom] ** (2 * shell - 2) * np.exp(-2 * exponent * distances[atom])
    if not separate_spins:
        densities[:] = densities.mean(0)
    return problem.hartree(densities) + lda(densities)[1]


def is_stretched(problem: KohnSham) -> bool:
    """Whether a bond is long enough for the two spins to prefer different atoms."""
    system = problem.system
    if len(system.numbers) != 2 or min(system.up, system.down) == 0:
        return False
    places = system.atomic_electrons()
    radii = [max((e.shell / e.exponent for owner, e in places if owner == atom), default=math.inf) for atom in (0, 1)]
    return 2 * problem.grid.focus > 1.3 * sum(radii)
