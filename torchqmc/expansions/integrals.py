"""The Hamiltonian between determinants, by the rules of Slater and Condon.

A determinant is a row of two 64-bit strings, with a bit for each active orbital of each spin. All functions work on
many determinants at once.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from torchqmc.expansions.determinants import Determinant

MOST_ORBITALS = 64
BITS = np.uint64(1) << np.arange(MOST_ORBITALS, dtype=np.uint64)
PAIRS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Integrals:
    """The integrals of the active orbitals, which come after the `frozen` orbitals.

    Attributes:
        constant: The energy of the nuclei and of the frozen electrons.
        core: The one-body integrals, including the mean field of the frozen electrons.
        repulsion: The two-body integrals (pq|rs).
    """

    frozen: int
    constant: float
    core: np.ndarray
    repulsion: np.ndarray

    def rotated(self, rotation: np.ndarray) -> "Integrals":
        """The integrals after the active orbitals are mixed by `rotation` `[new, old]`."""
        repulsion = self.repulsion
        for _ in range(4):
            repulsion = np.tensordot(repulsion, rotation, (0, 1))
        return Integrals(self.frozen, self.constant, rotation @ self.core @ rotation.T, repulsion)

    def strings_of(self, determinants: Iterable[Determinant]) -> np.ndarray:
        rows = [[sum(1 << k for k in spin) >> self.frozen for spin in determinant] for determinant in determinants]
        return np.array(rows, dtype=np.uint64).reshape(-1, 2)

    def orbitals_of(self, string: int) -> tuple[int, ...]:
        return tuple(self.frozen + k for k in range(len(self.core)) if string >> k & 1)

    def occupations(self, strings: np.ndarray) -> np.ndarray:
        """The bits of the `strings`, as occupation numbers `[..., orbitals]`."""
        return (strings[..., None] & BITS[: len(self.core)] > 0).astype(float)

    @cached_property
    def coulomb(self) -> np.ndarray:
        """The integrals (pq|kk), as `[p, q, k]`."""
        return np.einsum("pqkk->pqk", self.repulsion).copy()

    @cached_property
    def exchange(self) -> np.ndarray:
        """The integrals (pk|kq), as `[p, q, k]`."""
        return np.einsum("pkkq->pqk", self.repulsion).copy()

    def diagonal(self, strings: np.ndarray) -> np.ndarray:
        """Many determinants share a string, whose own energy and field are found once."""
        distinct, places = np.unique(strings, return_inverse=True)
        spins, (up, down) = self.occupations(distinct), places.reshape(-1, 2).T
        coulomb, exchange = (np.einsum("ppk->pk", integrals) for integrals in (self.coulomb, self.exchange))
        own = (spins * (self.core.diagonal() + spins @ (coulomb - exchange) / 2)).sum(1)
        return self.constant + own[up] + own[down] + np.einsum("dp,dp->d", (spins @ coulomb)[up], spins[down])

    def singles(self, strings: np.ndarray, spin: int, hole: np.ndarray, particle: np.ndarray) -> np.ndarray:
        """The elements of H between the `strings` and their single excitations from `hole` to `particle`."""
        spins, ends = self.occupations(strings), (hole, particle)
        field = (spins.sum(1) * self.coulomb[ends] - spins[:, spin] * self.exchange[ends]).sum(1)
        return sign_of_move(strings[:, spin], hole, particle) * (self.core[ends] + field)

    def doubles(self, strings: np.ndarray, spins: tuple[int, int], *moves: np.ndarray) -> np.ndarray:
        """The elements of H for the double excitations i to a and j to b, where `moves` is (i, a, j, b)."""
        i, a, j, b = moves
        first, second = strings[:, spins[0]], strings[:, spins[1]]
        elements = self.repulsion[i, a, j, b]
        if spins[0] == spins[1]:
            second, elements = first ^ BITS[i] ^ BITS[a], elements - self.repulsion[i, b, j, a]
        return sign_of_move(first, i, a) * sign_of_move(second, j, b) * elements

    def matrix(self, strings: np.ndarray) -> scipy.sparse.csr_array:
        rows, columns = connected(strings, 2)
        sources, changes = strings[rows], strings[rows] ^ strings[columns]
        holes, particles, moved = changes & sources, changes & ~sources, np.bitwise_count(changes) // 2
        elements = np.zeros(len(rows))
        for spins in ((0,), (1,), (0, 0), (0, 1), (1, 1)):
            these = (moved == np.bincount(spins, minlength=2)).all(1)
            ends = [[lowest_bit(bits[these, spin]) for bits in (holes, particles)] for spin in spins]
            if len(spins) == 1:
                elements[these] = self.singles(sources[these], spins[0], *ends[0])
                continue
            if spins[0] == spins[1]:
                ends[1] = [
                    lowest_bit(bits[these, spins[0]] ^ BITS[k])
                    for bits, k in zip((holes, particles), ends[0], strict=True)
                ]
            elements[these] = self.doubles(sources[these], spins, *ends[0], *ends[1])
        triangle = scipy.sparse.csr_array((elements, (rows, columns)), shape=(len(strings),) * 2)
        return triangle + triangle.T + scipy.sparse.diags_array(self.diagonal(strings))

    def density_matrix(self, strings: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """The one-body density matrix, summed over the spins."""
        rows, columns = connected(strings, 1)
        sources, targets = strings[rows], strings[columns]
        changed = sources != targets
        source, target = sources[changed], targets[changed]
        hole, particle = lowest_bit(source & ~target), lowest_bit(target & ~source)
        density = np.diag(amplitudes**2 @ self.occupations(strings).sum(1)) / 2
        np.add.at(
            density, (hole, particle), sign_of_move(source, hole, particle) * amplitudes[rows] * amplitudes[columns]
        )
        return density + density.T


def connected(strings: np.ndarray, most: int) -> np.ndarray:
    """The indices `[2, pairs]` of all pairs of determinants that differ in at most `most` electrons.

    Two determinants that differ in some electrons become equal once those are taken out. So sorting what is left of
    each finds its partners, without a look at all other determinants.
    """
    found = [np.zeros((2, 0), int)]
    for counts in itertools.product(range(most + 1), repeat=2):
        if 0 < sum(counts) <= most:
            up, down = (_without(spin, count) for spin, count in zip(strings.T, counts, strict=True))
            keys = hashed(np.stack(np.broadcast_arrays(up[:, :, None], down[:, None]), -1)).reshape(len(strings), -1)
            for pairs in _pairs_of_equal(keys.ravel()):
                pairs //= keys.shape[1]
                moved = np.bitwise_count(strings[pairs[0]] ^ strings[pairs[1]])
                found.append(pairs[:, (moved == 2 * np.array(counts)).all(1)])
    return np.concatenate(found, 1)


def hashed(pairs: np.ndarray) -> np.ndarray:
    """One number for each two strings on the last axis, which sorts far faster than they do."""
    mixed = pairs[..., 0] * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9) + pairs[..., 1]


def _without(strings: np.ndarray, count: int) -> np.ndarray:
    """`[strings, ways]`: each with `count` of its electrons taken out, in every way."""
    bits = np.broadcast_to(BITS, (len(strings), len(BITS)))[strings[:, None] & BITS > 0].reshape(len(strings), -1)
    ways = list(itertools.combinations(range(bits.shape[1]), count))
    return strings[:, None] ^ bits[:, np.array(ways, int).reshape(len(ways), count)].sum(2, np.uint64)


def _pairs_of_equal(keys: np.ndarray) -> Iterator[np.ndarray]:
    """The indices `[2, pairs]`, some at a time."""
    order = np.argsort(keys)
    ascending, places = keys[order], np.arange(len(keys))
    starts = np.maximum.accumulate(np.where(np.append(True, ascending[1:] != ascending[:-1])[: len(keys)], places, 0))
    counts = places - starts
    for part in np.split(places, 1 + np.flatnonzero(np.diff(counts.cumsum() // PAIRS_AT_ONCE))):
        later = part.repeat(counts[part])
        earlier = later - (counts[part].cumsum().repeat(counts[part]) - np.arange(len(later)))
        yield order[np.stack([later, earlier])]


def lowest_bit(strings: np.ndarray) -> np.ndarray:
    return np.bitwise_count(~strings & (strings - BITS[0])).astype(int)


def sign_of_move(strings: np.ndarray, hole: np.ndarray, particle: np.ndarray) -> np.ndarray:
    """The sign (-1)^n of moving an electron from `hole` to `particle` past n occupied orbitals."""
    between = ((BITS[hole] - BITS[0]) ^ (BITS[particle] - BITS[0])) & ~BITS[hole]
    return 1 - 2.0 * (np.bitwise_count(strings & between) % 2)
