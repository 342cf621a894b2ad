"""The dipole and the quadrupole of a molecule."""

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from torchqmc.estimators.ancestry import Companion, ForwardWalking
from torchqmc.stats.estimate import ArrayEstimate
from torchqmc.stats.reblocking import reblock_slow_columns
from torchqmc.stats.trace import Trace
from torchqmc.systems.base import System
from torchqmc.systems.point_group import PointGroup


class Multipoles(Companion):
    """About the centre of the nuclear charge. The quadrupole is Buckingham's, sum q (3 r r - r^2) / 2."""

    def __init__(self, source: ForwardWalking, system: System) -> None:
        super().__init__(source)
        self.system = system

    def sums(self, positions: Tensor, weights: Tensor) -> Tensor:
        nuclei, charges = self.system.nuclei, self.system.charges
        points = torch.cat([nuclei.T, positions.flatten(1)], 1) - self.system.centre_of_charge[:, None]
        charges = torch.cat([charges * weights.sum(), -weights.repeat(positions.shape[1])])
        squares = (points * charges) @ points.T
        return torch.cat([points @ charges, (1.5 * squares - squares.trace().repeat(3).diag() / 2).flatten()])

    def moments(self, trace: Trace, group: PointGroup) -> tuple[ArrayEstimate, ArrayEstimate]:
        """Averaged over the `group`."""
        average = block_diag(group.tensor_average(1), group.tensor_average(2))
        found = reblock_slow_columns(trace.values @ average.T, trace.weights)
        return found[:3], found[np.arange(3, 12).reshape(3, 3)]
