"""One Slater determinant per spin."""

from typing import Any

import torch
from torch import Tensor

from torchqmc.orbitals.base import Orbitals
from torchqmc.runtime.fusion import keep
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import Derivatives, WaveFunction
from torchqmc.wavefunctions.inverse import invert


class Slater(WaveFunction, stored_as="slater"):
    """det(up) det(down) of the first orbitals of each spin (Kaiser, appendix A).

    The smaller matrix is padded with the identity, so that both spins go through one batch.
    """

    members: Tensor
    inside: Tensor
    seats: Tensor

    def __init__(self, system: System, orbitals: Orbitals) -> None:
        super().__init__(system)
        self.orbitals = orbitals
        self.size = max(system.up, system.down)
        rank, counts = torch.arange(self.size), torch.tensor([[system.up], [system.down]])
        members = (rank + torch.tensor([[0], [system.up]])).clamp(max=system.electrons - 1)
        self.register_buffer("members", members)
        self.register_buffer("inside", ((rank < counts)[:, :, None] & (rank < counts)[:, None]).double()[..., None])
        self.register_buffer("seats", torch.cat([rank[: system.up], rank[: system.down]]))

    def arguments(self) -> dict[str, Any]:
        return {"system": self.system, "orbitals": self.orbitals}

    def derivatives(self, positions: Tensor) -> Derivatives:
        spins = self.system.spins
        orbitals = self.orbitals(positions, spins)
        matrices = orbitals.value.transpose(0, 1)[self.members]  # [spin, electron, orbital, walker]
        if self.system.up != self.system.down:
            identity = torch.eye(self.size, dtype=matrices.dtype, device=matrices.device)[..., None]
            matrices = self.inside * matrices + (1 - self.inside) * identity
        inverses, signs, logs = invert(matrices)

        # Moving one electron changes one row, and a determinant is linear in each row.
        cofactors = inverses.transpose(1, 2)[spins, self.seats].transpose(0, 1)  # [orbital, electron, walker]
        gradient = keep((orbitals.gradient * cofactors).sum(1))
        laplacian = keep((orbitals.laplacian * cofactors).sum(0) - gradient.square().sum(0))
        return Derivatives(signs[0] * signs[1], logs.sum(0), gradient, laplacian.sum(0))
