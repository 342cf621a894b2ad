"""The parts of a step, each compiled by itself, against what the processor can do."""

import ctypes
import math
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from validation.systems import system

import torchqmc
from benchmarks.steps import in_turns, microseconds, plain, warm_walk
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.hamiltonian.semilocal import QuadratureNoise
from torchqmc.runtime.chunks import leaves, map_tensors
from torchqmc.runtime.rng import WalkerRNG
from torchqmc.runtime.tiles import tile_size
from torchqmc.runtime.tracing import Bound, trace

PEAK_LOOP = """
#if defined(__AVX512F__)
typedef double Vector __attribute__((vector_size(64)));
#elif defined(__AVX__)
typedef double Vector __attribute__((vector_size(32)));
#else
typedef double Vector __attribute__((vector_size(16)));
#endif
extern "C" int lanes() { return sizeof(Vector) / sizeof(double); }
extern "C" double loop(long turns, double factor) {
    Vector sums[12], total = {};
    for (int k = 0; k < 12; ++k) sums[k] = total + double(k);
    for (long turn = 0; turn < turns; ++turn) {
#pragma GCC unroll 12
        for (int k = 0; k < 12; ++k) sums[k] = sums[k] * factor + factor;
    }
    for (int k = 0; k < 12; ++k) total += sums[k];
    return total[0];
}
"""
ARITHMETIC = {
    "add",
    "sub",
    "rsub",
    "mul",
    "div",
    "reciprocal",
    "pow",
    "sqrt",
    "rsqrt",
    "exp",
    "log",
    "erfc",
    "sin",
    "cos",
}


def peak_timer() -> Callable[[], float]:
    """What gives the operations per second of independent multiply-adds in registers."""
    with tempfile.TemporaryDirectory() as folder:
        flags = "-O2", "-march=native", "-mprefer-vector-width=512", "-shared", "-fPIC", "-xc++"
        subprocess.run(["g++", *flags, "-", "-o", library := Path(folder, "peak.so")], input=PEAK_LOOP, text=True)
        compiled = ctypes.CDLL(library)
    loop = partial(compiled.loop, ctypes.c_long(10**7), ctypes.c_double(0.5))
    return lambda: 10**7 * 12 * compiled.lanes() * 2 / min(_seconds(loop) for _ in range(5))


def operations(function: Callable[..., Any], *arguments: Any) -> float:
    """Floating-point operations in the traced graph. A root or an exponential counts as one."""
    graph, total = trace(Bound(function), arguments)[0].graph, 0.0
    graph.eliminate_dead_code()
    for node in graph.nodes:
        name, sources = str(node.target).split(".")[:2][-1], [own.meta.get("val") for own in node.all_input_nodes]
        if name in ARITHMETIC and node.meta["val"].is_floating_point():
            total += node.meta["val"].numel()
        elif name == "sum":
            total += sources[0].numel() - node.meta["val"].numel()
        elif name in ("mm", "bmm"):
            total += 2 * node.meta["val"].numel() * sources[0].shape[-1]
        elif name in ("linalg_lu_factor_ex", "linalg_lu_solve"):
            total += (2 if "solve" in name else 2 / 3) * sources[0].numel() * sources[0].shape[-1]
    return total


class Parts(nn.Module):
    """Each method gives a few numbers per walker, from which nothing can be left out."""

    def __init__(self, psi: nn.Module) -> None:
        super().__init__()
        self.psi, (self.slater, *others) = psi, psi.factors()
        self.hamiltonian = Hamiltonian(psi.system)
        self.jastrow = math.prod(others[1:], start=others[0])

    def determinants(self, positions: Tensor, keys: Tensor) -> Any:
        return self.slater.derivatives(positions)

    def jastrow_factor(self, positions: Tensor, keys: Tensor) -> Any:
        return self.jastrow.derivatives(positions)

    def potential(self, positions: Tensor, keys: Tensor) -> Any:
        return (self.hamiltonian.potential(positions),)

    def quadrature(self, positions: Tensor, keys: Tensor, cache: Any) -> Any:
        quadrature = QuadratureNoise.draw(self.psi.system, WalkerRNG(keys))
        return self.hamiltonian.nonlocal_term(self.psi, positions, cache, quadrature, 0.01)


def _seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def _timer(run: Callable[..., Any], arguments: tuple[Any, ...]) -> Callable[[], float]:
    run(arguments)
    return lambda: 1e6 * min(_seconds(partial(run, arguments)) for _ in range(5)) / leaves(arguments)[0].shape[-1]


@torch.no_grad()
def _profile(
    name: str, psi: nn.Module, walkers: int, timestep: float, peak: Callable[[], float]
) -> Iterator[list[str]]:
    walk, parts = warm_walk(psi, walkers, timestep), Parts(psi)
    step, positions = walk.step, walk.ensemble.walkers.positions
    compiler, size, keys = step.runtime.compiler, tile_size(step.move.memory_per_walker), torch.arange(walkers)
    cases = dict.fromkeys((parts.determinants, parts.jastrow_factor, parts.potential), (positions, keys))
    if psi.system.semilocal is not None:
        cases[parts.quadrature] = positions, keys, psi.evaluate(positions)[1]
    timers = {
        part: _timer(compiler.tiled(compiler.kernel(part, parts), parts, step.move.memory_per_walker), arguments)
        for part, arguments in cases.items()
    }
    times = in_turns(timers | {"step": partial(microseconds, walk), "peak": peak})
    whole, best = times.pop("step"), times.pop("peak")
    for part, time_taken in times.items():
        count = operations(part, *map_tensors(lambda x: x[..., :size].contiguous(), cases[part])) / size
        figures = (
            f"{time_taken:.3g}",
            f"{time_taken / whole:.0%}",
            f"{count:,.0f}",
            f"{1e-3 * count / time_taken:.1f}",
            f"{1e6 * count / time_taken / best:.0%}",
        )
        yield [name, part.__name__.replace("_", " ").capitalize(), *figures]
        name = ""
    rest = whole - sum(times.values())
    yield ["", "Moves, random numbers and weights", f"{rest:.3g}", f"{rest / whole:.0%}", "", "", ""]


def kernels() -> Iterator[list[str]]:
    """A DMC walker-step on one thread. The last row of each system is what the others leave. The peak is that of a
    loop of float64 multiply-adds; a root or an exponential counts as one operation, though it takes ten or more."""
    peak = peak_timer()
    yield ["System", "Part", "Microseconds", "Of the step", "Operations", "GFLOP/s", "Of the peak"]
    for name in ("Li2", "N2", "N2, bfd"):
        yield from _profile(name, plain(system(name)), 2000, 0.01, peak)
    yield from _profile("Gas of 66", plain(torchqmc.ElectronGas(5, 66)), 160, 0.25, peak)
