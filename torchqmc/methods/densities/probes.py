"""Even-tempered Gaussians on the nuclei. Their integrals with a density are all that its inversion needs."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqmc.estimators.ancestry import Companion, ForwardWalking
from torchqmc.estimators.kernels import native_function
from torchqmc.meanfield.gaussian.even_tempered import Ladder, even_tempered
from torchqmc.orbitals.gaussian import GaussianOrbitals
from torchqmc.orbitals.gaussian_basis import monomials
from torchqmc.runtime.backend import Backend
from torchqmc.runtime.chunks import chunked
from torchqmc.runtime.native import Native, native
from torchqmc.systems.base import System

PLATEAU = 0.002
"""The exponent of one more probe, which is nearly constant over a molecule."""


def _ladders(number: int, charge: float, cusp: float) -> list[Ladder]:
    s_and_p = (0.04, 2.0, 12 * cusp**2 or 4 * charge + 4), (0.08, 2.0, 1 + cusp**2 / 2 + 1.5 * charge)
    return [*s_and_p, (0.16, 4.0, 0.8 + 0.8 * charge + cusp**2 / 8), (0.32, 4.0, 1.5)][: 4 if number > 2 else 3]


def probe_table(system: System) -> np.ndarray:
    """Rows of a nucleus, a degree and an exponent."""
    central = int((system.nuclei - system.middle).norm(dim=1).argmin())
    return np.vstack([even_tempered(system, _ladders), (central, 0, PLATEAU)])


class ProbeSeries(NamedTuple):
    """The time series `[rows, spins, probes]` of one run, the weights of its rows, and its factor in the density."""

    factor: float
    values: np.ndarray
    weights: np.ndarray


class Probes(Companion):
    """Sums them over each spin's electrons."""

    capacity = 1 << 11
    places: Tensor

    def __init__(self, source: ForwardWalking, system: System, backend: Backend) -> None:
        super().__init__(source)
        self.system, self.table = system, probe_table(system)
        table = torch.tensor(self.table)
        count = sum(len(monomials(int(degree))) for degree in self.table[:, 1])
        primitives = torch.stack([table[:, 2], torch.ones_like(table[:, 2])], 1)[:, None]
        unused = torch.zeros(1, count, dtype=torch.float64), torch.zeros(2, 1, dtype=torch.int64)
        basis = GaussianOrbitals(system.nuclei.cpu(), table[:, :2].long(), primitives, *unused)
        self.basis = basis.to(system.nuclei.device)
        self.kernel = native_function(system, backend, self.native, (2, count))
        self.register_buffer("places", self.basis.by_centre()[1].argsort())

    def sums(self, positions: Tensor, weights: Tensor) -> Tensor:
        if not self.kernel:
            return (chunked(self._in_torch, 8 * self.system.electrons)((positions,)) @ weights).flatten()
        return (self.kernel(positions) @ weights)[:, self.places].flatten()

    def native(self) -> Native | None:
        members = self.system.native_electrons(), self.system.up, self.system.electrons, self.basis.native_basis()
        return native("methods/densities/probes.h", "BasisSums", *members)

    def _in_torch(self, positions: Tensor) -> Tensor:
        return torch.stack([spin.sum(1) for spin in self.basis.functions(positions).tensor_split([self.system.up], 1)])
