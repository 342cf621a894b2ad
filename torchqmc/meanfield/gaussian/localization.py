"""Localised orbitals of a large molecule, each of which uses only the basis functions near it.

A determinant depends only on the space that its orbitals span. So each orbital may be replaced by any that lies in that
space, and it is chosen to need as few functions as possible. What it then loses of the space is bounded.
"""

import numpy as np
from scipy.linalg import cholesky, polar, qr, solve_triangular

from torchqmc.orbitals.coefficient_blocks import families
from torchqmc.orbitals.gaussian_basis import GaussianBasis

LOSS = 3e-7
"""The weight that an orbital may have outside the occupied space. Each electron pays a few times as many Hartree."""

STIFFNESS = 10 * LOSS
"""What mixing with the other occupied orbitals counts for, beside that loss. It keeps the orbitals well apart."""

RIDGE = LOSS / 100
"""The cost of the squared coefficients. In a nearly dependent basis they could otherwise grow large and cancel."""

FEWEST_ORBITALS, LARGEST_SHARE = 24, 0.9
"""Fewer orbitals are left as they are, and so are those that would keep more than this share of their coefficients."""


def localized_spins(
    basis: GaussianBasis, up: np.ndarray, down: np.ndarray, counts: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The orbitals of each spin, of which so many are filled. Spins that share their orbitals go on sharing them."""

    def with_filled(rows: np.ndarray, count: int) -> np.ndarray:
        return np.vstack([localized(basis, rows[:count]), rows[count:]])

    if np.array_equal(up, down):
        return (shared := with_filled(up, min(counts) or max(counts))), shared
    return with_filled(up, counts[0]), with_filled(down, counts[1])


def localized(basis: GaussianBasis, filled: np.ndarray) -> np.ndarray:
    """Orbitals `[orbitals, functions]` for the space of the `filled` ones, with all but the same determinant."""
    if len(filled) < FEWEST_ORBITALS:
        return filled
    overlap, shells = basis.overlap(), np.array([shell[:2] for shell in basis.shells])
    norms, groups = overlap.diagonal() ** 0.5, families(*shells.T).repeat(np.diff(basis.starts))
    overlap, rows = overlap / np.outer(norms, norms), filled * norms
    rows = solve_triangular(root := cholesky(rows @ overlap @ rows.T, lower=True), rows, lower=True)
    duals = rows @ overlap
    cost = (1 + STIFFNESS) * overlap - duals.T @ duals + RIDGE * np.eye(len(overlap))
    starts = _concentrated(rows, overlap) @ rows
    result = np.array([_shortest(start, overlap @ start, cost, groups) for start in starts])
    sign, log = np.linalg.slogdet(result @ duals.T)
    result *= np.exp((np.log(root.diagonal()).sum() - log) / len(result)) / norms
    result[0] *= sign
    return result if np.count_nonzero(result) < LARGEST_SHARE * np.count_nonzero(filled) else filled


def _concentrated(rows: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """A rotation to localised orbitals: the selected columns of the density matrix of Damle, Lin and Ying (J. Chem.
    Theory Comput. 11, 1463)."""
    sizes, vectors = np.linalg.eigh(overlap)
    orthogonal = rows @ (vectors * sizes.clip(0) ** 0.5) @ vectors.T
    return polar(orthogonal[:, qr(orthogonal, mode="r", pivoting=True)[1][: len(rows)]].T)[0]


def _shortest(start: np.ndarray, dual: np.ndarray, cost: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The orbital of least `cost` that has a unit overlap with the `start`, in the fewest `groups` of functions.

    The groups are taken by their weight, and one Cholesky factor gives the cost for every number of them.
    """
    weights = np.bincount(groups, start**2 + dual**2)
    order = np.lexsort((groups, -weights[groups]))
    root = cholesky(cost[np.ix_(order, order)], lower=True, check_finite=False)
    parts = solve_triangular(root, dual[order], lower=True, check_finite=False)
    ends = np.append(np.diff(groups[order]) != 0, True)
    enough = ends & ((STIFFNESS + LOSS) * np.cumsum(parts**2) > 1)
    if not enough.any():
        return start
    count, orbital = 1 + int(enough.argmax()), np.zeros_like(start)
    orbital[order[:count]] = solve_triangular(root[:count, :count].T, parts[:count]) / (parts[:count] @ parts[:count])
    return orbital
