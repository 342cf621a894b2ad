"""Hints to the compiler."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

NARROW = 9
_COMPILING = ContextVar("compiling", default=False)


@contextmanager
def compiling() -> Iterator[None]:
    token = _COMPILING.set(True)
    try:
        yield
    finally:
        _COMPILING.reset(token)


def materialize(tensor: Tensor) -> Tensor:
    """Have a compiled kernel store `tensor`, last axis contiguous, and not recompute it at each use.

    The compiler inlines small expressions into their consumers. Where a consumer broadcasts, that repeats
    the work once per element of the larger result. A strided view needs real storage, which stops it.
    """
    if not _COMPILING.get():
        return tensor
    tensor = tensor.contiguous()
    return tensor.as_strided(tensor.shape, tensor.stride())


def product(matrix: Tensor, columns: Tensor) -> Tensor:
    """`matrix @ columns`. For a narrow matrix, compiled loops take a fraction of the time of BLAS."""
    columns = materialize(columns)
    if not _COMPILING.get() or min(matrix.shape) > NARROW:
        return matrix @ columns
    if len(matrix) > NARROW:
        return (matrix[..., None] * columns[..., None, :, :]).sum(-2)
    return materialize(
        torch.stack([(row[:, None] * columns).sum(-2) for row in matrix], -2)
    )  # one pass serves all rows
