"""Running compiled kernels for a few walkers at a time, on all threads.

What a step computes on its way fits a core's cache only for a few dozen walkers, and for so few Python would take as
long as the step. So the step is recorded once for each thread, and a loop in C++ replays it for each tile of walkers.
"""

import ctypes
from array import array
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchqmc.runtime.chunks import leaves, map_tensors, nesting_of, with_leaves
from torchqmc.runtime.recording import Recording

MOST_ARGUMENTS = 640
"""As in tiles.cpp."""

LANES = 16
"""Walkers in one pass of a vectorised loop."""

ELECTRONS_PER_TILE = 200


def tile_size(memory_per_walker: int) -> int:
    """Walkers in a tile, if each takes the memory of `memory_per_walker` electrons."""
    return LANES * max(1, ELECTRONS_PER_TILE // (LANES * memory_per_walker))


class Tiles:
    """`function(*split, *shared)` as `in_chunks` gives it. No result depends on the number of threads.

    The first arguments fix the shapes of all later ones, but for the number of walkers. Nothing else that the
    function reads may change.
    """

    def __init__(self, function: Callable[..., Any], size: int, split: tuple[Any, ...], *shared: Any) -> None:
        self.function, self.size = function, size
        self.shared = map_tensors(torch.clone, shared)
        self.example = map_tensors(lambda whole: whole[..., torch.arange(size) % whole.shape[-1]].contiguous(), split)
        self.nesting = nesting_of(function(*self.example, *self.shared))
        self.constants = leaves(self.shared)
        self.plans: list[_Plan] = []

    def faithful(self) -> bool:
        """Whether a replay gives what the function gives, here for the walkers in reverse."""
        turned = map_tensors(lambda tensor: tensor.flip(-1), self.example)
        pairs = zip(leaves(self(turned, *self.shared)), leaves(self.function(*turned, *self.shared)), strict=True)
        return all(torch.allclose(ours, theirs, equal_nan=True) for ours, theirs in pairs)

    def __call__(self, split: tuple[Any, ...], *shared: Any) -> Any:
        threads = torch.get_num_threads()
        while len(self.plans) < threads:
            self.plans.append(_Plan(self.function, map_tensors(torch.clone, self.example), self.shared))
            self.table = array("q", [number for plan in self.plans for number in plan.header])
        if self.constants:
            torch._foreach_copy_(self.constants, leaves(shared))
        inputs = [tensor.contiguous() for tensor in leaves(split)]
        walkers = inputs[0].shape[-1]
        outputs = [tile.new_empty((*tile.shape[:-1], walkers)) for tile in self.plans[0].outputs]
        arrays = array("q", [tensor.data_ptr() for tensor in inputs + outputs])
        _driver()(self.table.buffer_info()[0], threads, arrays.buffer_info()[0], walkers, self.size)
        for plan in self.plans:
            if plan.recording.failures:
                raise plan.recording.failures.pop()
        return with_leaves(self.nesting, outputs)


class _Plan:
    """One thread's recording, laid out as the structures of tiles.cpp."""

    def __init__(self, function: Callable[..., Any], split: tuple[Any, ...], shared: tuple[Any, ...]) -> None:
        self.recording, self.inputs = Recording(), leaves(split)
        with self.recording.listening():
            self.outputs = [tensor.contiguous() for tensor in leaves(function(*split, *shared))]
        self.calls = np.zeros((len(self.recording.calls), 1 + MOST_ARGUMENTS), np.int64)
        for row, call in zip(self.calls, self.recording.calls, strict=True):
            row[: len(call)] = call
        ports = [(x.data_ptr(), x.shape[:-1].numel(), x.element_size()) for x in self.inputs + self.outputs]
        self.ports = np.array(ports, np.int64)
        self.header = self.calls.ctypes.data, self.ports.ctypes.data, len(self.calls), len(self.inputs), len(ports)


@cache
def _driver() -> Callable[..., None]:
    from torch._inductor.codecache import CppCodeCache

    replay = CppCodeCache.load(Path(__file__).with_suffix(".cpp").read_text()).replay
    replay.argtypes, replay.restype = [ctypes.c_int64] * 5, None
    return replay
