"""How much the walkers still remember."""

import torch
from torch import Tensor

from torchqmc.estimators.base import Estimator, Sample
from torchqmc.systems.base import System


class Relaxation(Estimator):
    """The mean of the system's slow coordinate, and its correlation with its value at the first call."""

    interval = 5
    key = "relaxation"

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system

    def forward(self, sample: Sample) -> Tensor:
        now = self.system.slow_coordinate(sample.positions)
        pair = torch.stack([now, sample.history.setdefault(self.key, now)])
        means = sample.mean(pair)
        deviations = pair - means[:, None]
        covariance = (deviations * sample.weights) @ deviations.T
        correlation = covariance[0, 1] / (covariance.diagonal().prod().sqrt() + 1e-12 * means.prod().abs() + 1e-300)
        return torch.stack([means[0], correlation])
