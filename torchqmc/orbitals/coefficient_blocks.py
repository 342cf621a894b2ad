"""The coefficients of Gaussian orbitals in blocks, so that a kernel skips those that are zero."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

WIDEST = 8
"""As in gaussian.h. The sums of a block's functions stay in registers."""


def families(centres: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """A number that the functions share which are kept or dropped together: a centre's s and p, its d, and so on."""
    return centres * (degrees.max() + 2) + degrees.clip(1)


def function_blocks(of_functions: np.ndarray) -> list[slice]:
    """Divides each run of functions of one family into nearly equal parts, none of which is longer than `WIDEST`."""
    edges = [0]
    for _, run in itertools.groupby(of_functions):
        start, length = edges[-1], len(list(run))
        parts = math.ceil(length / WIDEST)
        edges += [start + length * (part + 1) // parts for part in range(parts)]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def sparse_blocks(spins: list[Tensor], blocks: list[slice]) -> tuple[Tensor, Tensor, Tensor]:
    """The members of `CoefficientBlocks`, for the coefficients `[orbitals, functions]` of each of the `spins`."""
    starts, widths = torch.tensor([(block.start, block.stop - block.start) for block in blocks]).T
    places = torch.arange(WIDEST)
    tables, orbitals, entries = list[Tensor](), list[Tensor](), list[Tensor]()
    for coefficients in spins[: 2 - torch.equal(*spins)]:
        columns = (starts[:, None] + places).clamp(max=coefficients.shape[1] - 1)
        padded = coefficients.T[columns].mT * (places < widths[:, None])[:, None]
        used = padded.any(2)
        ends = sum(map(len, orbitals)) + used.sum(1).cumsum(0)
        tables.append(torch.stack([starts, widths, ends - used.sum(1), ends], 1))
        orbitals.append(used.nonzero()[:, 1])
        entries.append(padded[used])
    return torch.stack([tables[0], tables[-1]]), torch.cat(orbitals), torch.cat(entries)
