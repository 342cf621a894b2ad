"""Pure averages by walking forward."""

import math

import torch
from torch import Tensor

from torchqmc.estimators.base import Estimator, Pace, Sample
from torchqmc.estimators.windows import effective_ancestors, window_doubts
from torchqmc.stats.trace import Trace

RELAXATION_TIMES = 5
MOST_SNAPSHOTS = 128


class ForwardWalking(Estimator):
    """If `pure`, it measures the walkers' ancestors, weighted by their offspring; else the walkers themselves.

    That is the growth form of Hellmann-Feynman sampling at one length of the window. It keeps positions, not
    integrals, which suits estimators with many components. The trace's last column counts the ancestors.
    """

    def __init__(self, pure: bool, window: float | None) -> None:
        super().__init__()
        self.pure, self.window = pure, window

    def begin(self, pace: Pace) -> int:
        self.pace, self.calls, self.lag, self.interval = pace, 0, 0, type(self).interval
        self.snapshots: dict[int, Sample] = {}
        if self.pure:
            steps = self.window / pace.effective_timestep if self.window else RELAXATION_TIMES * pace.relaxation_steps
            self.interval = max(self.interval, math.ceil(steps / MOST_SNAPSHOTS))
            self.lag = math.ceil(steps / self.interval)
        return self.lag * self.interval

    def forward(self, sample: Sample) -> Tensor:
        everyone = torch.arange(len(sample.weights), device=sample.weights.device)
        past, ancestors = sample, everyone
        if self.lag:
            slot = self.calls % self.lag
            lines = sample.history.setdefault("lines", everyone.repeat(self.lag, 1) if self.calls == 0 else everyone)
            past, ancestors = self.snapshots.get(slot, sample), lines[slot].clone()
            self.snapshots[slot], lines[slot] = sample._replace(history={}), everyone
        self.calls += 1
        offspring = torch.zeros_like(sample.weights).scatter_add(0, ancestors, sample.weights)
        return torch.cat(
            [self.sums(past, offspring) / len(offspring), effective_ancestors(ancestors, sample.weights)[None]]
        )

    def doubts(self, trace: Trace) -> list[str]:
        return window_doubts(self.lag * self.interval, self.pace, trace.values[:, -1]) if self.pure else []

    def sums(self, sample: Sample, weights: Tensor) -> Tensor:
        """`[width]`, over the walkers of `sample` with `weights` in place of their own."""
        raise NotImplementedError
