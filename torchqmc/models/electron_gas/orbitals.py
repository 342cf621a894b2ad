"""Orbitals of a periodic cube."""

from typing import Any

from torch import Tensor

from torchqmc.orbitals.base import Orbitals, OrbitalValues
from torchqmc.runtime.native import Native, native
from torchqmc.systems.waves import StandingWaves, wave_numbers


class PlaneWaves(Orbitals):
    """The `count` lowest of a cell with this `side`, as real standing waves."""

    def __init__(self, side: float, count: int) -> None:
        super().__init__()
        self.side, self.count = side, count
        self.waves = StandingWaves(side, wave_numbers((count ** (1 / 3) + 1) ** 2)[:count])

    def arguments(self) -> dict[str, Any]:
        return {"side": self.side, "count": self.count}

    def forward(self, points: Tensor, spins: Tensor) -> OrbitalValues:
        value, gradient = self.waves(points)
        return OrbitalValues(value, gradient, -self.waves.squares[:, None, None] * value)

    def native(self) -> Native | None:
        return native("models/electron_gas/orbitals.h", "PlaneWaves", self.waves.native())
