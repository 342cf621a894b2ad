"""Exchange-correlation functionals by name."""

from collections.abc import Callable
from functools import partial

import numpy as np

from torchqmc.meanfield.prolate.kli import exchange_kli
from torchqmc.meanfield.prolate.kohn_sham import KohnSham, Shells
from torchqmc.meanfield.prolate.lda import lda

Functional = Callable[[KohnSham, Shells], tuple[float, np.ndarray]]
"""Gives the energy and the potentials `[2, radial, angular]`."""


def _local(problem: KohnSham, shells: Shells, correlation: bool) -> tuple[float, np.ndarray]:
    energy, potentials = lda(problem.densities(shells), correlation)
    return float(problem.grid.integrate(energy)), potentials


FUNCTIONALS: dict[str, Functional] = {
    "lda": partial(_local, correlation=True),
    "xlda": partial(_local, correlation=False),
    "xkli": exchange_kli,
}
