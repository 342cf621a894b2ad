"""The overlap of a trial function with the exact state of the box."""

from functools import cached_property

import torch
from torch import Tensor

from torchqmc.models.box.ci import MODES, solve_box
from torchqmc.models.box.orbitals import SineOrbitals
from torchqmc.models.box.system import Box
from torchqmc.runtime.chunks import in_chunks
from torchqmc.wavefunctions.base import WaveFunction


class PairGrid:
    """Evenly spaced configurations of the box, which integrate its sines exactly up to the `size`-th.

    The first particle keeps to one quarter, which the mirrors take everywhere. The second has a finer grid, so the two
    never share a coordinate, where the first determinant has its node.

    Attributes:
        points, pairs: The places `[2, places]`, and those of the particles `[2, configurations]`.
    """

    def __init__(self, system: Box, size: int = 20) -> None:
        lines = ((torch.arange(count, dtype=torch.float64) + 0.5) / count for count in (size, size + 2))
        first, second = (torch.cartesian_prod(line, line).to(system.spins.device) for line in lines)
        first = first[(first < 0.5).all(1)]
        self.system, self.points = system, torch.cat([first, second]).T
        self.pairs = torch.cartesian_prod(*torch.arange(len(first) + len(second)).tensor_split([len(first)])).T
        self.positions = self.points[:, self.pairs]

    @torch.no_grad()
    def values(self, psi: WaveFunction) -> Tensor:
        """Of `psi`, normalised."""
        sign, log = in_chunks(lambda part: psi.derivatives(part)[:2], 4000, (self.positions,))
        values = sign * (log - log.max()).exp()
        return values / values.norm()

    @cached_property
    def exact(self) -> Tensor:
        modes = torch.tensor(MODES, device=self.points.device)
        orbitals = SineOrbitals(modes).to(modes.device).values(self.points[:, None], self.system.spins)[:, 0]
        matrix = torch.tensor(solve_box(self.system, interacting=True).matrix, device=modes.device)
        values = (orbitals.T @ matrix @ orbitals)[self.pairs[0], self.pairs[1]]
        return values / values.norm()

    def overlap(self, psi: WaveFunction) -> float:
        """With the exact state, the Jastrow factor included. It has a sign."""
        return float(self.values(psi) @ self.exact)
