"""Functions of the positions that have a twin."""

from collections.abc import Callable

from torch import Tensor

from torchqmc.runtime.backend import Backend
from torchqmc.runtime.native import Native
from torchqmc.systems.base import System

OfPositions = Callable[[Tensor], Tensor]
"""From positions `[dimension, electrons, walkers]` to values `[..., walkers]`."""


def native_function(
    system: System, backend: Backend, twin: Callable[[], Native | None], shape: tuple[int, ...]
) -> OfPositions | None:
    """The kernel of a `twin` that takes the positions and fills this `shape` for each walker, if it can be built."""
    kernels = backend.kernels(lambda: [twin()], system.middle, system.native_precision)

    def run(positions: Tensor) -> Tensor:
        kernels[0]([positions], [result := positions.new_empty(*shape, positions.shape[-1])])
        return result

    return run if kernels else None
