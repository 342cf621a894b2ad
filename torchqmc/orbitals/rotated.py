"""Orbitals that optimisation or healing mixes among themselves."""

from typing import Any

import torch
from torch import Tensor, nn

from torchqmc.orbitals.base import Orbitals, OrbitalValues
from torchqmc.runtime.native import Native


class RotatedOrbitals(Orbitals):
    """The first `count` of U `base`, where U = (1 + K / 2) / (1 - K / 2) is orthogonal, since K is antisymmetric.

    A cusp is a linear condition that every orbital of `base` meets, so their sums keep it.

    Args:
        pairs: `[4, entries]`: the angle, spin, row and column of each entry in one triangle of K.
    """

    pairs: Tensor

    def __init__(self, base: Orbitals, count: int, pairs: Tensor, angles: Tensor | None = None) -> None:
        super().__init__()
        self.base, self.count = base, count
        self.gaussian_core, self.memory_per_walker = base.gaussian_core, 2 * base.memory_per_walker
        self.sums_of_gaussians = base.sums_of_gaussians
        self.register_buffer("pairs", pairs)
        zeros = pairs.new_zeros(int(pairs[0].max()) + 1, dtype=torch.float64)
        self.angles = nn.Parameter(zeros if angles is None else angles.detach().clone())

    def arguments(self) -> dict[str, Any]:
        return {"base": self.base, "count": self.count, "pairs": self.pairs, "angles": self.angles}

    def unrotated(self) -> Orbitals:
        return self.base

    def first(self, count: int) -> "RotatedOrbitals":
        """It may also be more than before."""
        return RotatedOrbitals(self.base, count, self.pairs, self.angles)

    @torch.no_grad()
    def folded(self) -> Orbitals:
        """The same orbitals, with the rotation in their tables."""
        return self.base.mixed(self.rotations()[:, : self.count])

    def resolvents(self) -> Tensor:
        """R = 1 / (1 - K / 2) for each spin. U is 2 R - 1, and changes by R dK R."""
        identity = torch.eye(self.base.count, dtype=torch.float64, device=self.angles.device).expand(2, -1, -1)
        triangle = torch.zeros_like(identity).index_put(tuple(self.pairs[1:]), self.angles[self.pairs[0]])
        return torch.linalg.inv(identity - (triangle - triangle.mT) / 2)

    def rotations(self) -> Tensor:
        """U `[spins, orbitals, orbitals]`."""
        resolvents = self.resolvents()
        return 2 * resolvents - torch.eye(self.base.count, dtype=torch.float64, device=resolvents.device)

    def forward(self, points: Tensor, spins: Tensor) -> OrbitalValues:
        rows = self.rotations()[spins, : self.count]
        return OrbitalValues(*(_mixed(rows, part) for part in self.base(points, spins)))

    def values(self, points: Tensor, spins: Tensor) -> Tensor:
        return _mixed(self.rotations()[spins, : self.count], self.base.values(points, spins))

    def combination(self, weights: Tensor, points: Tensor, spins: Tensor) -> Tensor:
        return self.base.combination(_mixed(self.rotations()[spins, : self.count].mT, weights), points, spins)

    def log_derivatives(self, cofactors: Tensor, positions: Tensor, spins: Tensor) -> Tensor:
        """Those `[angles, walkers]` of a function with these `cofactors` `[orbitals, electrons, walkers]`."""
        resolvents, (angle, spin, row, column) = self.resolvents()[spins], self.pairs
        left = _mixed(resolvents[:, : self.count].mT, cofactors)
        right = _mixed(resolvents, self.base.values(positions, spins))
        entries = ((left[row] * right[column] - left[column] * right[row]) * (spin[:, None] == spins)[..., None]).sum(1)
        return entries.new_zeros(len(self.angles), entries.shape[1]).index_add(0, angle, entries)

    def native(self) -> Native | None:
        return self.folded().native()


def _mixed(matrices: Tensor, orbitals: Tensor) -> Tensor:
    """Each point's matrix `[points, new, old]` times `[..., old, points, walkers]`."""
    return (matrices @ orbitals.transpose(-3, -2)).transpose(-3, -2)
