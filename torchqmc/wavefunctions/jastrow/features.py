"""Smooth descriptions of where an electron is, from which Jastrow factors are built."""

import torch
from torch import Tensor, nn

from torchqmc.systems.base import System
from torchqmc.wavefunctions.jastrow.radial import Field, ScaledDistance, cuspless_basis

CENTRE_RATE = 0.5
"""Times the root of the charge, it is the rate of a centre's scaled distance, which so halves outside the core."""

SLOWER = 0.25
"""For a pseudopotential in a crystal, whose short cutoff makes the distance fall already. Otherwise the features would
peak in the empty core, and a fit to their tails would trap electrons there."""


def pair_rate(system: System) -> float:
    """The rate in the scaled distance between two electrons."""
    return 0.8 / system.length_scale


class Centres(nn.Module):
    """The scaled distance of each electron from each centre, and `count` cuspless radial features of each element.

    A feature is summed over its element's atoms, so that whatever uses it costs the same for any number of them.

    Attributes:
        elements: The index of each centre's element.
        size: The number of features.
    """

    elements: Tensor
    members: Tensor
    rates: Tensor
    basis: Tensor
    cutoff: Tensor | None

    def __init__(self, system: System, count: int, cutoff: Tensor | None) -> None:
        super().__init__()
        self.system = system
        kinds, elements = system.centre_kinds.cpu().unique(return_inverse=True)
        members = (torch.arange(len(kinds))[:, None] == elements).double()
        rates = CENTRE_RATE / system.length_scale * system.centre_charges.cpu().clamp(min=1).sqrt()
        rates = torch.where(system.cusps.cpu() > 0, rates, SLOWER * rates) if system.periodic else rates
        self.register_buffer("elements", elements, persistent=False)
        self.register_buffer("members", members[:, :, None, None], persistent=False)
        self.register_buffer("rates", rates[:, None, None], persistent=False)
        self.register_buffer("basis", cuspless_basis(count)[:, :, None, None, None], persistent=False)
        self.register_buffer("cutoff", cutoff, persistent=False)
        self.size = count * len(kinds)

    def forward(self, positions: Tensor) -> ScaledDistance:
        """`[centres, electrons, walkers]`."""
        return ScaledDistance.of(self.system.from_centres(positions), self.rates, self.cutoff)

    def by_element(self) -> tuple[Tensor, Tensor]:
        """An order of the centres in which each element's stand together, and where these start and end."""
        counts = self.members.sum(1).flatten()
        return self.elements.argsort(stable=True), nn.functional.pad(counts.cumsum(0), (1, 0))

    def features(self, scaled: ScaledDistance) -> Field:
        """`[size, electrons, walkers]`."""
        parts = ((part.unsqueeze(-4) * self.members).sum(-3).flatten(-4, -3) for part in scaled.field(self.basis))
        return Field(*parts)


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
