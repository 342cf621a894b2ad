"""Selected CI: the configurations that second-order perturbation theory ranks highest.

The ranking is that of CIPSI (Huron, Malrieu and Rancurel, J. Chem. Phys. 58, 5745). Its sums leave out the smallest
terms, as in heat-bath CI (Holmes, Tubman and Umrigar, J. Chem. Theory Comput. 12, 3674).
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.special import comb

from torchqmc.expansions.csfs import MOST_OPEN_SHELLS, csfs_of
from torchqmc.expansions.determinants import Amplitudes, Configuration, Determinant, configuration_of
from torchqmc.expansions.expansion import Expansion
from torchqmc.expansions.integrals import BITS, Integrals, hashed

SCREENING, SCREENING_POWER = 0.02, 0.6
"""Terms |H c| below `SCREENING` / n^`SCREENING_POWER` Hartree are neglected, where n is the number of determinants
wanted. The terms that remain are then about proportional to n."""

SMALLEST_GAP = 0.2
"""The smallest energy denominator in Hartree. It keeps the estimates of nearly degenerate determinants finite."""

GROWTH = 4


class Candidates(NamedTuple):
    """The configurations outside a state, sorted by their energy gain per determinant, with the largest first.

    Attributes:
        weight: The sum of the squares of their first-order amplitudes.
    """

    configurations: Iterator[Configuration]
    weight: float


def candidates(integrals: Integrals, state: Amplitudes, size: int) -> Candidates:
    """Ranks the configurations that a normalised `state` could gain on its way to about `size` determinants."""
    strings, amplitudes = integrals.strings_of(state), np.array(list(state.values()))
    energy = integrals.diagonal(strings[[abs(amplitudes).argmax()]])[0]
    usual = min(SCREENING / size**SCREENING_POWER, 1e-3)
    for least in (
        usual,
        usual / 100,
    ):  # if few are reached, the space is small and even its weakest terms may be wanted
        parts = zip(*_actions(integrals, strings, amplitudes, least), strict=True)
        reached, couplings = _summed(*map(np.concatenate, parts))
        if len(reached) > size:
            break
    outside = ~np.isin(hashed(_shells(reached)), hashed(_shells(strings)))
    reached, couplings = reached[outside], couplings[outside]
    diagonal = np.concatenate(
        [integrals.diagonal(chunk) for chunk in np.array_split(reached, len(reached) // 20_000 + 1)]
    )
    first_order = couplings / np.maximum(diagonal - energy, SMALLEST_GAP)
    shells, gains = _summed(_shells(reached), first_order * couplings)

    spin = abs(len((first := next(iter(state)))[0]) - len(first[1]))
    opened = np.bitwise_count(shells[:, 1]).astype(int)
    gains = np.where(opened <= max(spin, MOST_OPEN_SHELLS), gains / comb(opened, (opened + spin) // 2), 0)
    order = np.argsort(-gains.astype(np.float32), stable=True)[: np.count_nonzero(gains)]
    frozen = tuple(range(integrals.frozen))
    configurations = (
        (frozen + integrals.orbitals_of(double), integrals.orbitals_of(single))
        for double, single in (shells[k].tolist() for k in order)
    )
    return Candidates(configurations, float(first_order @ first_order))


def selected_ci(
    integrals: Integrals, start: Determinant, size: int, report: Callable[[int, float], None] = lambda *_: None
) -> tuple[float, Amplitudes]:
    """The lowest state in at most `size` determinants that has the spin and the symmetry of `start`, and its energy."""
    return selected_states(integrals, [configuration_of(start)], len(start[0]) - len(start[1]), 1, size, report)[0]


def selected_states(
    integrals: Integrals,
    start: Sequence[Configuration],
    spin: int,
    roots: int,
    size: int,
    report: Callable[[int, float], None] = lambda *_: None,
) -> list[tuple[float, Amplitudes]]:
    """As `selected_ci`, but for several `roots` that share one space of determinants.

    The space holds all of `start`, and the roots take turns in selecting further configurations.
    """
    functions = [csf for configuration in start for csf in csfs_of(configuration, spin)]
    count = wanted = len({determinant for function in functions for determinant in function})
    states: list[tuple[float, Amplitudes]] = []
    while True:
        states = lowest_states(integrals, functions, roots, states[0][1] if states and roots == 1 else None)
        report(count, states[0][0])
        if wanted >= size:
            return states
        wanted = next(
            size // GROWTH**k
            for k in range(size.bit_length(), -1, -1)
            if size // GROWTH**k > min(size - 1, max(wanted, 10))
        )
        rankings, seen = [candidates(integrals, state, wanted).configurations for _, state in states], set()
        for configuration in filter(None, itertools.chain.from_iterable(itertools.zip_longest(*rankings))):
            new = [] if configuration in seen else csfs_of(configuration, spin)
            if count + (members := len({determinant for csf in new for determinant in csf})) > wanted:
                break
            functions, count = functions + new, count + members
            seen.add(configuration)


def lowest_states(
    integrals: Integrals, functions: list[Amplitudes], roots: int, guess: Amplitudes | None = None
) -> list[tuple[float, Amplitudes]]:
    """The energies and the amplitudes of the lowest `roots` states in the space of the `functions`."""
    expansion = Expansion.of_csfs(functions, np.zeros(len(functions)).tolist())
    determinants = list(expansion.state)
    members = scipy.sparse.csr_array((expansion.weights, (expansion.determinants, expansion.csfs)))
    matrix = members.T @ integrals.matrix(integrals.strings_of(determinants)) @ members
    if len(functions) < (100 if guess else 500):
        levels, vectors = np.linalg.eigh(matrix.toarray())
    else:
        generic = 1 / (1 + np.arange(len(functions)))
        start = np.array([guess.get(determinant, 0.0) for determinant in determinants]) @ members if guess else generic
        levels, vectors = scipy.sparse.linalg.eigsh(matrix, roots, which="SA", v0=start, tol=1e-12)
    return [
        (float(level), expansion.with_coefficients(vector * (np.sign(vector[0]) or 1)).state)
        for level, vector in zip(levels[:roots], vectors.T, strict=False)
    ]


def _actions(
    integrals: Integrals, strings: np.ndarray, amplitudes: np.ndarray, least: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the determinants that H connects to the `strings`, with the terms of H c that exceed `least`."""
    occupied, orbitals = integrals.occupations(strings) > 0, np.arange(len(integrals.core))
    for spin, i in np.argwhere(occupied.any(0)).tolist():
        sources, a = np.nonzero(
            occupied[:, spin, i, None] & ~occupied[:, spin] & (abs(integrals.coulomb[i]).max(1) > 1e-7)
        )
        reached = strings[sources]
        terms = amplitudes[sources] * integrals.singles(reached, spin, np.full_like(a, i), a)
        reached[:, spin] ^= BITS[i] ^ BITS[a]
        yield reached[abs(terms) > least], terms[abs(terms) > least]
    for (s, i), (t, j) in itertools.combinations(np.argwhere(occupied.any(0)).tolist(), 2):
        if not len(sources := np.flatnonzero(occupied[:, s, i] & occupied[:, t, j])):
            continue
        table = integrals.repulsion[i, :, j]
        sizes = abs((table - table.T) * (orbitals[:, None] < orbitals) if s == t else table).ravel()
        order = np.argsort(-sizes)
        counts = np.searchsorted(-sizes[order], -least / (abs(amplitudes[sources]) + 1e-300))
        a, b = np.divmod(order[np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)], len(orbitals))
        sources = np.repeat(sources, counts)
        free = ~(occupied[sources, s, a] | occupied[sources, t, b])
        sources, a, b = sources[free], a[free], b[free]
        reached = strings[sources]
        terms = amplitudes[sources] * integrals.doubles(reached, (s, t), np.full_like(a, i), a, np.full_like(b, j), b)
        reached[:, s] ^= BITS[i] ^ BITS[a]
        reached[:, t] ^= BITS[j] ^ BITS[b]
        yield reached, terms


def _shells(strings: np.ndarray) -> np.ndarray:
    """The doubly and the singly occupied orbitals."""
    return np.stack([strings[:, 0] & strings[:, 1], strings[:, 0] ^ strings[:, 1]], 1)


def _summed(pairs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and the sum of the `values` of each."""
    _, first, places = np.unique(hashed(pairs), return_index=True, return_inverse=True)
    return pairs[first], np.bincount(places, values, len(first))
