"""What all forces add to a step."""

import time
from collections.abc import Iterator
from functools import partial

import torch

from benchmarks.cases import CASES
from benchmarks.kernels import function_of
from benchmarks.steps import SECONDS, in_turns, microseconds, warm_walk
from torchqmc.methods.forces.estimator import DMC_REACH
from torchqmc.methods.forces.modes import internal_modes
from torchqmc.methods.forces.slopes import ReversePass


def _measuring(slopes: ReversePass, positions: torch.Tensor) -> float:
    start, keys, walkers = time.perf_counter(), torch.randint(2**62, positions.shape[-1:]), 0
    while time.perf_counter() - start < SECONDS:
        walkers += slopes(positions, keys, 0).shape[-1]
    return 1e6 * (time.perf_counter() - start) / walkers


def forces() -> Iterator[list[str]]:
    """Microseconds for one walker on one thread, with 480 walkers at the step 0.01. The measurement covers all modes
    with the response of the orbitals, and makes no use of symmetry."""
    yield ["Molecule", "Modes", "A step", "A measurement of all forces", "Ratio"]
    for name in ("Water", "Benzene", "C20"):
        system = (psi := function_of(CASES[name])).system
        walk, modes = warm_walk(psi, 480), internal_modes(system.nuclei.numpy())
        responses = [[psi.factors()[0].orbitals] * 2] * len(modes)  # their values do not change the cost
        slopes = ReversePass.of(psi, system, modes, responses, DMC_REACH, walk.step.runtime)
        timers = {
            "step": partial(microseconds, walk),
            "forces": partial(_measuring, slopes, walk.ensemble.walkers.positions),
        }
        step, measurement = in_turns(timers, 5).values()
        yield [name, str(len(modes)), f"{step:.3g}", f"{measurement:.3g}", f"{measurement / step:.1f}"]
