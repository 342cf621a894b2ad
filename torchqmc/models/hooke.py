"""Two electrons in a harmonic trap."""

from typing import Any

from torch import Tensor

from torchqmc.settings import SystemSettings
from torchqmc.systems.base import System
from torchqmc.workflows.model import Model


class Hooke(System):
    """Hooke's atom: a singlet in v = r^2 / 8, whose exact energy is 2 (Kais et al. 1993)."""

    axial = True

    def __init__(self) -> None:
        super().__init__(1, 1)

    def arguments(self) -> dict[str, Any]:
        return {}

    @property
    def centre_charges(self) -> Tensor:
        return self.charges.new_zeros(1)

    def from_centres(self, points: Tensor) -> Tensor:
        return points[:, None]

    def external_potential(self, points: Tensor) -> Tensor:
        return points.square().sum(0) / 8


class HookeModel(Model, system=Hooke):
    kinds = ("hooke",)

    @classmethod
    def build(cls, settings: SystemSettings) -> Hooke:
        return Hooke()
