"""From a graph of scalars to instructions for program.cpp, which is built once and serves every module."""

import ctypes
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqmc.runtime.building import built_library
from torchqmc.runtime.cache import cache_folder
from torchqmc.runtime.recording import DIRECT_CALLS
from torchqmc.wavefunctions.traced.scalars import ONE, Node, Scalar, in_order

OPERATIONS = (
    "sum coordinate output where lt le eq pow abs atan cos erf erfc exp expm1 floor log log1p "
    "reciprocal round sigmoid sign sin sqrt tanh"
).split()
"""As in program.cpp."""

_Product = tuple[float, tuple[Node, ...], tuple[Node, ...]]
"""A known factor, the constants among the others, and the rest."""


class Program:
    """Computes the `outputs` from the coordinates. The constants are data, which may change."""

    def __init__(self, outputs: list[Scalar]) -> None:
        self._sums = _fused_sums(outputs)
        order = in_order(outputs[::-1], self._sources)
        last_use = {source: scalar for scalar in order for source in self._sources(scalar)}
        rows: dict[Scalar, list[int]] = {}
        for row, output in enumerate(outputs):
            rows.setdefault(output, []).append(row)

        code: list[int] = []
        products: list[_Product] = []
        places: dict[Scalar, int] = {}
        free: list[int] = []
        self._registers = 1  # the first holds ones
        for scalar in order:
            free += [places[source] for source in dict.fromkeys(self._sources(scalar)) if last_use[source] is scalar]
            if not free:
                free, self._registers = [self._registers], self._registers + 1
            places[scalar] = free.pop()
            code += self._instruction(scalar, places)
            products += self._sums.get(scalar, ())
            for row in rows.get(scalar, ()):
                code += OPERATIONS.index("output"), places[scalar], row, 0, 0
            if scalar not in last_use:
                free.append(places[scalar])
        self._code = np.array(code, np.int32)
        self._known = np.array([product[0] for product in products])
        slots = [[*(own.operands[0] for own in product[1]), -1, -1][:2] for product in products]
        self._slots = np.array(slots, np.int64).reshape(-1, 2)
        del self._sums

    def _sources(self, scalar: Scalar) -> list[Scalar]:
        if scalar in self._sums:
            return [source for _, _, varying in self._sums[scalar] for source in varying]
        return _arguments(scalar)

    def _instruction(self, scalar: Scalar, places: dict[Scalar, int]) -> list[int]:
        if scalar in self._sums:
            terms = [[places[own] for own in varying] or [0] for _, _, varying in self._sums[scalar]]
            pairs = sum(len(term) == 2 for term in terms)
            return [0, places[scalar], len(terms) - pairs, pairs, 0, *(place for term in terms for place in term)]
        assert isinstance(scalar, Node)
        operands = scalar.operands if scalar.operation == "coordinate" else [places[own] for own in scalar.operands]
        return [OPERATIONS.index(scalar.operation), places[scalar], *operands, 0, 0][:5]

    def bind(self, constants: list[float]) -> tuple[Tensor, Any]:
        """The structure `Program` of program.cpp, for `run`, and what must live as long as it is used."""
        factors = self._known * np.array([*constants, 1.0])[self._slots].prod(1)
        start = self._code.ctypes.data
        header = [start, start + self._code.nbytes, factors.ctypes.data, self._registers]
        return torch.tensor(header, device="cpu"), (self, factors)


def _products(scalar: Scalar) -> list[_Product] | None:
    """Its terms, if the program computes it as a sum."""
    if not isinstance(scalar, Node):
        return [(scalar, (), ())]
    if scalar.operation == "constant":
        return [(1.0, (scalar,), ())]
    if scalar.operation == "logdet":
        return [(1.0, (), scalar.operands[:1])]
    if scalar.operation not in ("sum", "scaled"):
        return None
    return [
        (
            factor,
            tuple([own for own in pair if own.operation == "constant"]),
            tuple([own for own in pair if own.operation != "constant" and own is not ONE]),
        )
        for factor, *pair in scalar.operands
    ]


def _arguments(scalar: Any) -> list[Scalar]:
    return [] if scalar.operation == "coordinate" else list(scalar.operands)


def _fused_sums(outputs: list[Scalar]) -> dict[Scalar, list[_Product]]:
    """The terms of each sum that is needed, single ones first. A sum that only one other uses becomes part of that."""
    sums: dict[Scalar, list[_Product]] = {}
    uses = Counter(outputs)

    def sources(scalar: Scalar) -> list[Scalar]:
        if (products := _products(scalar)) is not None:
            sums[scalar] = products
        found = _arguments(scalar) if products is None else [own for _, _, varying in products for own in varying]
        uses.update(found)
        return found

    fused, absorbed = {}, set()
    for scalar in reversed(in_order(outputs, sources)):
        if scalar in sums and scalar not in absorbed:
            pending, products = sums[scalar], []
            while pending:
                factor, constants, varying = product = pending.pop()
                inner = sums.get(varying[0]) if len(varying) == 1 and uses[varying[0]] == 1 else None
                if inner and (not constants or (len(inner) == 1 and len(constants + inner[0][1]) <= 2)):
                    pending += [(factor * own, constants + more, rest) for own, more, rest in inner]
                    absorbed.add(varying[0])
                else:
                    products.append(product)
            fused[scalar] = sorted(products, key=lambda product: len(product[2]))
    return fused


@cache
def interpreter() -> Callable[..., None]:
    """Raises OSError if it cannot be built."""
    library = built_library(Path(__file__).with_suffix(".cpp").read_text(), cache_folder([]) / "torchqmc")
    entry = ctypes.CDLL(str(library)).run
    entry.argtypes, entry.restype = [ctypes.c_int64] * 4, None
    return entry


def run(header: Tensor, positions: Tensor, outputs: int) -> Tensor:
    """`[outputs, walkers]` of the program that is bound to `header`, at `[dimension, electrons, walkers]`."""
    return torch.ops.torchqmc.run_program(header, positions.contiguous(), outputs)


torch.library.define("torchqmc::run_program", "(Tensor header, Tensor positions, int outputs) -> Tensor")


@torch.library.register_fake("torchqmc::run_program")
def _blank(header: Tensor, positions: Tensor, outputs: int) -> Tensor:
    return positions.new_empty(outputs, positions.shape[-1])


@torch.library.impl("torchqmc::run_program", "cpu")
def _run(header: Tensor, positions: Tensor, outputs: int) -> Tensor:
    result = _blank(header, positions, outputs)
    function, *arguments = _call(result, header, positions, outputs)
    function(*arguments)
    return result


def _call(result: Tensor, header: Tensor, positions: Tensor, outputs: int) -> list[Any]:
    assert positions.is_contiguous() and positions.dtype == torch.float64
    return [interpreter(), header.data_ptr(), positions.data_ptr(), result.data_ptr(), positions.shape[-1]]


DIRECT_CALLS[torch.ops.torchqmc.run_program.default] = _call
