"""The Coulomb energy of electrons in a periodic cube with a neutralising background."""

import math

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import i0
from torch import Tensor, nn

from torchqmc.runtime.native import Native, native
from torchqmc.systems.waves import StandingWaves, wave_numbers

SPLITTING = 21.9
"""The largest wave number times half the side. The sum's relative error is about exp(-SPLITTING)."""


class Ewald(nn.Module):
    """Ewald's sum, with Kaiser's window I0(splitting sqrt(1 - x^2)) in the place of his Gaussian.

    That ends at x = 1, which is half the side, so that only nearest images count. Its transform nearly ends too, and
    needs a third of the Gaussian's waves.
    """

    reach: Tensor
    powers: Tensor
    weights: Tensor
    constant: Tensor

    def __init__(self, side: float, electrons: int, splitting: float = SPLITTING) -> None:
        super().__init__()
        reach, volume, area = side / 2, side**3, math.sinh(splitting) / splitting
        self.waves = waves = StandingWaves(side, wave_numbers((splitting / math.pi) ** 2)[1:])
        roots = (splitting**2 - waves.squares * reach**2).sqrt()
        weights = torch.zeros(waves.line.shape[1] ** 3).double()
        weights[waves.cube_places] = 2 * math.pi / (volume * waves.squares) * roots.sinh() / (roots * area)

        share = Chebyshev.interpolate(lambda x: i0(splitting * np.sqrt(1 - x**2)) / area, 100).integ(lbnd=0)
        smooth = Chebyshev.interpolate(lambda s: share(x := np.sqrt((1 + s) / 2)) / x, int(0.85 * splitting))
        own = electrons * i0(splitting) / (2 * area * reach)
        background = math.pi * electrons**2 / volume * reach**2 * (splitting - 1) / splitting**2
        powers = smooth.convert(kind=Polynomial).coef.astype(float)[::-1] / reach
        for name, value in {
            "reach": reach,
            "powers": powers,
            "weights": weights,
            "constant": -own - background,
        }.items():
            self.register_buffer(name, torch.as_tensor(value, dtype=torch.float64), persistent=False)

    def screened(self, squares: Tensor) -> Tensor:
        """The part of a pair's energy that is summed in space, from its squared distance."""
        s, smooth = squares * (2 / self.reach**2) - 1, self.powers[0]
        for power in self.powers[1:]:
            smooth = smooth * s + power
        return torch.where(s < 1, squares.rsqrt() - smooth, 0)

    def forward(self, positions: Tensor) -> Tensor:
        """All the rest `[walkers]`."""
        return (self.waves.cube(positions).square() * self.weights).sum(1) + self.constant

    def native(self, electrons: int) -> Native | None:
        """The twin of the whole sum."""
        weights, sizes = self.weights.view([2 * self.waves.reach + 1] * 3), [self.waves.reach, len(self.powers)]
        tables = self.waves.side, self.powers.flip(0), weights, self.constant, electrons
        return native("hamiltonian/ewald.h", "Ewald", *tables, sizes=sizes)
