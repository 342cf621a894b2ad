"""The Coulomb energy of electrons in a periodic cube with a neutralising background."""

import math

import torch
from torch import Tensor, nn

from torchqmc.runtime.native import Native, native
from torchqmc.systems.ewald import SPLITTING, KaiserWindow
from torchqmc.systems.waves import StandingWaves, wave_numbers


class CubicEwald(nn.Module):
    """Ewald's sum over standing waves, which take a quarter of the work that those of any other cell do."""

    weights: Tensor

    def __init__(self, side: float, electrons: int, splitting: float = SPLITTING) -> None:
        super().__init__()
        self.window = KaiserWindow(side / 2, side**3, splitting)
        self.waves = waves = StandingWaves(side, wave_numbers((splitting / math.pi) ** 2)[1:])
        self.register_buffer("weights", torch.zeros(waves.line.shape[1] ** 3).double(), persistent=False)
        self.weights[waves.cube_places] = self.window.weights(waves.squares)
        self.electrons, self.constant = electrons, self.window.constant(electrons, electrons)

    def forward(self, positions: Tensor) -> Tensor:
        """All `[walkers]` but the window's `screened` part."""
        return (self.waves.cube(positions).square() * self.weights).sum(1) + self.constant

    def native(self, cell: Native | None) -> Native | None:
        """The twin of the whole sum."""
        weights = self.weights.view([2 * self.waves.reach + 1] * 3)
        tables = cell, self.window.native(), weights, self.constant, self.electrons
        return native("models/electron_gas/ewald.h", "CubicEwald", *tables, sizes=[self.waves.reach])
