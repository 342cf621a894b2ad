"""What a determinant needs from its orbitals."""

from typing import NamedTuple

from torch import Tensor, nn

from torchqmc.storable import Storable


class OrbitalValues(NamedTuple):
    """Values and Laplacians `[orbitals, points, walkers]`, and gradients with a leading dimension axis."""

    value: Tensor
    gradient: Tensor
    laplacian: Tensor


class Orbitals(nn.Module, Storable):
    """A set of real orbitals for each spin, occupied ones first. The shorter set is padded."""

    def forward(self, points: Tensor, spins: Tensor) -> OrbitalValues:
        """Evaluate at `points` `[dimension, points, walkers]` the set of each point's spin `[points]`."""
        raise NotImplementedError
