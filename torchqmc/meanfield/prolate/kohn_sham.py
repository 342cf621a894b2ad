"""Independent electrons in an axial potential."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqmc.meanfield.prolate.basis import Basis
from torchqmc.meanfield.prolate.grid import ProlateGrid
from torchqmc.meanfield.prolate.occupation import Filling, degeneracy, shell_occupations
from torchqmc.meanfield.prolate.poisson import Poisson
from torchqmc.systems.base import System

AxialPotential = Callable[[Tensor], Tensor]
"""From points `[..., 3]` to a potential `[...]` that is symmetric about the grid's axis."""


@dataclass(frozen=True, eq=False)
class Shell:
    """One level of one spin: a single orbital for m = 0, else the pair +m and -m.

    Attributes:
        coefficients: In the basis of its m.
        values: At the grid's nodes, without the factor exp(i m angle).
    """

    m: int
    level: float
    occupation: int
    coefficients: np.ndarray
    values: np.ndarray


class Orbital(NamedTuple):
    """One real orbital of a shell. `m` is the shell's for the cosine, and its negative for the sine."""

    shell: Shell
    m: int


Shells = tuple[list[Shell], list[Shell]]
"""The shells of each spin, by ascending level."""


class KohnSham:
    """The fixed parts of a Kohn-Sham problem: grid, bases, Poisson solvers and external potential.

    A "screening" `[2, radial, angular]` is what each spin feels beyond that: Hartree plus exchange-correlation.
    """

    def __init__(self, system: System, grid: ProlateGrid, extra: AxialPotential | None = None) -> None:
        self.system, self.grid = system, grid
        self.basis: Callable[[int], Basis] = cache(lambda m: Basis(grid, m))
        self.poisson: Callable[[int], Poisson] = cache(lambda m: Poisson(grid, m))
        points = torch.tensor(grid.points)
        on_device = points.movedim(-1, 0).to(system.nuclei.device)
        self.external = system.external_potential(on_device).cpu().numpy()
        if extra is not None:
            self.external = self.external + np.asarray(extra(points))

    def solve(self, screening: np.ndarray, fillings: Sequence[Filling], empty: Sequence[int] = ()) -> Shells:
        """The occupied shells, and `empty[m]` more for each m."""
        up = self.solve_spin(screening[0], fillings[0], empty)
        if fillings[0] == fillings[1] and np.array_equal(screening[0], screening[1]):
            return up, up
        return up, self.solve_spin(screening[1], fillings[1], empty)

    def densities(self, shells: Shells) -> np.ndarray:
        """Spin densities `[2, radial, angular]`. A partly filled shell is averaged over the angle."""
        nothing = np.zeros_like(self.external)
        return np.stack([sum((shell.occupation * shell.values**2 for shell in spin), nothing) for spin in shells])

    def hartree(self, densities: np.ndarray) -> np.ndarray:
        return self.poisson(0)(densities.sum(0))

    def solve_spin(self, screening: np.ndarray, filling: Filling, empty: Sequence[int] = ()) -> list[Shell]:
        shells = []
        for m in range(max(len(filling), len(empty))):
            occupations = shell_occupations(filling[m], m) if m < len(filling) else []
            occupations += [0] * (empty[m] if m < len(empty) else 0)
            if occupations:
                basis = self.basis(m)
                levels, vectors = basis.solve(self.external + screening, len(occupations))
                for level, occupation, vector in zip(levels, occupations, vectors, strict=True):
                    shells.append(Shell(m, float(level), occupation, vector, basis.on_grid(vector)))
        return sorted(shells, key=lambda shell: shell.level)


def eigenvalues(shells: Shells) -> dict[str, list[float]]:
    """Ascending levels of each spin, with degenerate ones repeated."""
    up, down = ([shell.level for shell in spin for _ in range(degeneracy(shell.m))] for spin in shells)
    return {"up": up, "down": down}
