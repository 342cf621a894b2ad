"""The autocorrelation of the walkers with their start."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchqmc.estimators.base import Estimator, Sample
from torchqmc.systems.base import System

Components = Callable[[Tensor], Tensor]
"""From positions `[dimension, electrons, walkers]` to values `[components, walkers]`."""


class Relaxation(Estimator):
    """The mean of the system's slow coordinate, and the largest correlation that it or any `watched` component has
    with its value at the first call."""

    interval = 5
    key = "relaxation"

    def __init__(self, system: System, watched: Components | None = None) -> None:
        super().__init__()
        self.system, self.watched = system, watched

    def forward(self, sample: Sample) -> Tensor:
        now = self.system.slow_coordinate(sample.positions)[None]
        now = torch.cat([now, self.watched(sample.positions)]) if self.watched else now
        pair = torch.stack([now, sample.history.setdefault(self.key, now)])
        means = sample.mean(pair)
        deviations = pair - means[..., None]
        scale = sample.mean(deviations.square()).prod(0).sqrt() + 1e-12 * means.prod(0).abs() + 1e-300
        return torch.stack([means[0, 0], (sample.mean(deviations.prod(0)) / scale).max()])
