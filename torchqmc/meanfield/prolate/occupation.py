"""Which orbitals hold electrons."""

import itertools
from collections.abc import Sequence

import numpy as np

from torchqmc.errors import InputError
from torchqmc.settings import Occupations

Filling = tuple[int, ...]
"""Electrons of one spin with |m| = 0, 1, 2, ..."""

HIGHEST_M = 3


def degeneracy(m: int) -> int:
    return 2 if m else 1


def shell_occupations(electrons: int, m: int) -> list[int]:
    """Electrons in each occupied level of one |m| and spin, from the lowest up."""
    full, rest = divmod(electrons, degeneracy(m))
    return [degeneracy(m)] * full + [1] * rest


def likely_fillings(levels: Sequence[np.ndarray], electrons: int, window: float) -> list[Filling]:
    """The fillings whose sum of levels is within `window` of the least, best first.

    An occupied level lies higher than it would if it were empty, so among nearly degenerate levels only
    the self-consistent energy can decide.
    """
    ladders = [np.cumsum([0, *np.repeat(values, degeneracy(m))]) for m, values in enumerate(levels)]
    sums = {
        filling: sum(ladder[count] for ladder, count in zip(ladders, filling, strict=True))
        for filling in itertools.product(*(range(len(ladder)) for ladder in ladders))
        if sum(filling) == electrons
    }
    ranked = sorted(sums, key=sums.__getitem__)
    return [filling for filling in ranked if sums[filling] <= sums[ranked[0]] + window]


def checked_fillings(occupations: Occupations, up: int, down: int) -> tuple[Filling, Filling]:
    """A user's occupations as one filling per spin."""
    fillings = tuple(occupations.up), tuple(occupations.down)
    for name, filling, electrons in zip(("up", "down"), fillings, (up, down), strict=True):
        counts = all(isinstance(count, int) and count >= 0 for count in filling)
        if not counts or sum(filling) != electrons or len(filling) > HIGHEST_M + 1:
            raise InputError(
                f"The occupations {list(filling)} do not place the {electrons} {name} electrons "
                f"in |m| = 0 to {HIGHEST_M}."
            )
    return fillings
