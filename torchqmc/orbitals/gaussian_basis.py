"""A basis of contracted Gaussians, in one convention for all sources."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchqmc.extras import require


def monomials(degree: int) -> list[tuple[int, ...]]:
    """The powers of x, y and z, in alphabetical order."""
    return [(x, y, degree - x - y) for x in range(degree, -1, -1) for y in range(degree - x, -1, -1)]


def solid_harmonic(degree: int, m: int) -> np.ndarray:
    """Coefficients of the `monomials` in Racah's normalisation; negative m gives the sine."""
    harmonics = require("pyscf.gto", "A Gaussian basis").cart2sph(degree)
    return harmonics[:, (m - 1) % 3 if degree == 1 else degree + m] * math.sqrt(4 * math.pi / (2 * degree + 1))


def libcint_factor(degree: int) -> float:
    """By which PySCF's Cartesian functions exceed the bare ones."""
    return math.sqrt((2 * degree + 1) / (4 * math.pi)) if degree < 2 else 1.0


class GaussianShell(NamedTuple):
    """Each of the `monomials` of `degree`, times sum coefficients exp(-exponents r^2). Nothing is normalised."""

    centre: int
    degree: int
    exponents: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class GaussianBasis:
    """Shells about `centres` `[centres, 3]`, which need not hold a nucleus."""

    centres: np.ndarray
    shells: list[GaussianShell]

    @property
    def starts(self) -> np.ndarray:
        """Each shell's first function, and the number of all."""
        return np.cumsum([0, *(len(monomials(shell.degree)) for shell in self.shells)])

    def tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """libcint's atoms, shells and numbers for these Cartesian functions. The centres have no charge."""
        gto = require("pyscf.gto", "A Gaussian basis")
        numbers = [0.0] * gto.PTR_ENV_START + self.centres.ravel().tolist()
        atoms = [[0, gto.PTR_ENV_START + 3 * index, 1, 0, 0, 0] for index in range(len(self.centres))]
        shells = []
        for centre, degree, exponents, coefficients in self.shells:
            shells.append([centre, degree, len(exponents), 1, 0, len(numbers), len(numbers) + len(exponents), 0])
            numbers += [*exponents, *coefficients / libcint_factor(degree)]
        return np.array(atoms, np.int32), np.array(shells, np.int32), np.array(numbers)

    def overlap(self) -> np.ndarray:
        return require("pyscf.gto", "A Gaussian basis").getints("int1e_ovlp_cart", *self.tables(), hermi=1)

    def at(self, point: np.ndarray) -> np.ndarray:
        """All functions at one point."""
        return np.concatenate(
            [
                np.prod(offset ** np.array(monomials(degree)), 1)
                * (coefficients @ np.exp(-exponents * (offset @ offset)))
                for centre, degree, exponents, coefficients in self.shells
                for offset in [point - self.centres[centre]]
            ]
        )
