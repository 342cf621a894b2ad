"""Second-order QMC (Kaiser, chapter 11): DMC on the orbitals of its own density, again and again."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchqmc.checkpoint.checkpointer import Checkpointer
from torchqmc.densities.density import Density
from torchqmc.inversion.run import InversionResult
from torchqmc.optimization.objective import trainable
from torchqmc.settings import OrbitalSettings
from torchqmc.stats.estimate import Estimate
from torchqmc.wavefunctions.base import Product, WaveFunction, copies
from torchqmc.wavefunctions.slater.determinant import Slater


class CycleRound(NamedTuple):
    """A DMC energy, and D1 between its density and the one before, beside the D1 that their noise alone would give."""

    energy: Estimate
    density_change: float | None
    density_noise: float | None


@dataclass(frozen=True, eq=False)
class CycleResult:
    """The last DMC `energy`, with its trial function and density, and the inversion that gave its orbitals.

    Attributes:
        rounds: The start, and each round.
    """

    energy: Estimate
    rounds: list[CycleRound]
    warnings: list[str]
    wavefunction: WaveFunction = field(repr=False)
    density: Density = field(repr=False)
    inversion: InversionResult = field(repr=False)


def run_cycle(
    psi: WaveFunction,
    rounds: int,
    sample: Callable[[WaveFunction], Density],
    invert: Callable[[Density], InversionResult],
    optimize: Callable[[WaveFunction], object],
    checkpointer: Checkpointer,
) -> CycleResult:
    """Each round swaps the determinant, and optimises a copy of the other factors for it."""
    densities, warnings = [], []
    for _ in range(rounds):
        with checkpointer.frozen():
            densities.append(sample(psi))
            inversion = invert(densities[-1])
        slater = Slater(psi.system, inversion.determinants(OrbitalSettings())[0])
        others = [factor for factor in psi.factors() if not isinstance(factor, Slater)]
        psi = Product([slater, *copies(others)])
        if trainable(psi):
            optimize(psi)
        warnings += inversion.warnings
    densities.append(sample(psi))
    table = [_round(*pair) for pair in zip([None, *densities], densities, strict=False)]
    warnings = list(dict.fromkeys(warnings + densities[-1].warnings))
    return CycleResult(table[-1].energy, table, warnings, psi, densities[-1], inversion)


def _round(before: Density | None, now: Density) -> CycleRound:
    assert now.energy is not None
    if before is None:
        return CycleRound(now.energy, None, None)
    change, noise = abs(now.mean - before.mean), np.sqrt(2 / np.pi) * np.hypot(now.error, before.error)
    return CycleRound(now.energy, *(float(now.grid.integrate(field).sum()) for field in (change, noise)))
