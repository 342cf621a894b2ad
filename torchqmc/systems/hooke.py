"""Two electrons in a harmonic trap."""

from typing import Any

import torch
from torch import Tensor

from torchqmc.systems.base import System


class Hooke(System, stored_as="hooke"):
    """Hooke's atom: a singlet in v = r^2 / 8, whose exact energy is 2 (Kais et al. 1993)."""

    def __init__(self) -> None:
        super().__init__(1, 1, torch.zeros(0, 3, dtype=torch.float64), torch.zeros(0, dtype=torch.float64))

    def arguments(self) -> dict[str, Any]:
        return {}

    @property
    def centre_charges(self) -> Tensor:
        return self.charges.new_zeros(1)

    def from_centres(self, points: Tensor) -> Tensor:
        return points[:, None]

    def external_potential(self, points: Tensor) -> Tensor:
        return points.square().sum(0) / 8

    def initial_positions(self, walkers: int, generator: torch.Generator) -> Tensor:
        return torch.randn(3, 2, walkers, dtype=torch.float64, generator=generator)
