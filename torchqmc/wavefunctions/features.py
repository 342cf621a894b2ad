"""Smooth descriptions of where an electron is, from which Jastrow factors are built."""

import torch
from torch import Tensor, nn

from torchqmc.runtime.fusion import keep
from torchqmc.systems.base import System
from torchqmc.wavefunctions.radial import Closeness, Field

SMOOTH_STEP = (0.0, 0.0, 3.0, -2.0)


class Bumps(nn.Module):
    """`count` cuspless bumps of trainable width for each element, each summed over that element's atoms.

    The sum makes the cost of whatever uses them independent of the number of atoms.

    Args:
        reach: The least and the greatest starting rate: the first in 1/bohr, the second times the charge.
    """

    elements: Tensor
    members: Tensor

    def __init__(self, system: System, count: int, reach: tuple[float, float]) -> None:
        super().__init__()
        self.system = system
        charges, elements = system.centre_charges.cpu().unique(return_inverse=True)
        widest, tightest = torch.full_like(charges, reach[0]), reach[1] * charges.clamp(min=1)
        ladder = torch.linspace(0, 1, count, dtype=torch.float64)[:, None]
        self.log_rates = nn.Parameter(torch.lerp(widest.log(), tightest.log(), ladder))
        self.register_buffer("elements", elements, persistent=False)
        self.register_buffer("members", (torch.arange(len(charges))[:, None] == elements).double(), persistent=False)
        self.size = self.log_rates.numel()

    def forward(self, positions: Tensor) -> Field:
        """`[size, electrons, walkers]`."""
        rates = keep(self.log_rates.exp()[:, self.elements, None, None])
        bumps = Closeness.of(self.system.from_centres(positions)[:, None], rates, self.system.cutoff)
        members = self.members[:, :, None, None]
        parts = ((part.unsqueeze(-4) * members).sum(-3).flatten(-4, -3) for part in bumps.polynomial(SMOOTH_STEP))
        return Field(*parts).kept()


def spin_kinds(system: System) -> tuple[Tensor, Tensor]:
    """Which set of parameters each spin `[2]` and each pair of spins `[2, 2]` takes.

    With equal counts, up and down share theirs. Pairs that do not occur take the set of one that does.
    """
    counts, polarised = (system.up, system.down), system.up != system.down
    singles = torch.tensor([0, int(polarised and min(counts) > 0)])
    parallel = [1 + (spin if polarised else 0) if counts[spin] > 1 else -1 for spin in (0, 1)]
    unlike = 0 if min(counts) else -1
    pairs = torch.tensor([[parallel[0], unlike], [unlike, parallel[1]]])
    return singles, torch.where(pairs < 0, pairs.max(), pairs).unique(return_inverse=True)[1]
