"""Uniform cubic B-splines."""

import torch
from torch import Tensor

# Row k holds the coefficients of t^k in the four pieces that overlap one interval.
_PIECES = ((1, 4, 1, 0), (-3, 0, 3, 0), (3, -6, 3, 0), (-1, 3, -3, 1))


def piece_table() -> Tensor:
    return torch.tensor(_PIECES, dtype=torch.float64) / 6


def locate(position: Tensor, intervals: int) -> tuple[Tensor, Tensor]:
    """The interval of each position in [0, intervals] and the fraction within it. Outliers stop at the ends."""
    position = torch.where(position > 0, position, 0).clamp(max=intervals)  # a NaN must not become an index
    interval = position.detach().floor().clamp(max=intervals - 1)
    return interval, position - interval


def weights(fraction: Tensor, pieces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The four B-splines `[4, ...]` at `fraction` of an interval, and their first and second derivatives."""
    constant, linear, square, cube = pieces.reshape(4, 4, *[1] * fraction.dim())
    return (
        constant + fraction * (linear + fraction * (square + fraction * cube)),
        linear + fraction * (2 * square + 3 * cube * fraction),
        2 * square + 6 * cube * fraction,
    )


def design_matrices(positions: Tensor, intervals: int) -> Tensor:
    """Matrices `[2, positions, intervals + 3]` from coefficients to values and to first derivatives."""
    interval, fraction = locate(positions, intervals)
    columns = (interval.long()[:, None] + torch.arange(4)).expand(2, -1, -1)
    entries = torch.stack(weights(fraction, piece_table())[:2]).transpose(1, 2)
    return entries.new_zeros(2, len(positions), intervals + 3).scatter(2, columns, entries)
