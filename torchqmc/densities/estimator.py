"""What the density estimators share: the spins, the smooth modes, and walking forward to the pure density."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqmc.densities.chart import Chart
from torchqmc.densities.density import Moments, channels
from torchqmc.estimators.base import Estimator, Pace, Sample
from torchqmc.estimators.windows import effective_ancestors, window_doubts
from torchqmc.meanfield.response import transitions
from torchqmc.meanfield.scf import MeanField
from torchqmc.stats.reblocking import covariance_of_mean
from torchqmc.stats.trace import Trace

RELAXATION_TIMES = 5
MOST_SNAPSHOTS = 128
RAREST = 1e-8
"""A combination of the chart's functions whose variance is smaller lives where no walker goes."""


class Channel:
    """One spin, or both if they are equal, with the relaxation modes of its mean-field determinant.

    Attributes:
        electrons: Those that are measured, of which `count` have one spin.
        modes: `[modes, functions]`, combinations of the chart's functions. In the determinant they are
            uncorrelated, have unit variance, and relax at `rates`.
        jitter: `[modes, modes]`, the covariance of their rates of change.
    """

    def __init__(self, reference: MeanField, spin: int, both: bool) -> None:
        system, grid = reference.problem.system, reference.problem.grid
        self.spin, self.density, self.count = spin, reference.densities[spin], (system.up, system.down)[spin]
        self.electrons = slice(None) if both else slice(system.up, None) if spin else slice(system.up)
        self.share, self.chart = 0.5 if both else 1.0, Chart(grid, self.density)
        functions = self.chart.at(grid.points)
        sums = np.zeros((3, len(functions), len(functions)))
        for gaps, weights, products in transitions(
            reference.problem, reference.screening[spin], reference.fillings[spin]
        ):
            elements = (functions * grid.volume.ravel()) @ products.T
            sums += [(elements * weights * gaps**power) @ elements.T for power in range(3)]
        variances, directions = np.linalg.eigh(sums[0])
        whitening = directions[:, variances > RAREST] / np.sqrt(variances[variances > RAREST])
        self.rates, rotation = np.linalg.eigh(whitening.T @ sums[1] @ whitening)
        self.modes = (whitening @ rotation).T
        self.jitter, self.probes = self.modes @ sums[2] @ self.modes.T, self.modes @ functions

    def moments(self, series: np.ndarray, weights: np.ndarray, samples: float) -> Moments:
        """From the time series `[rows, modes]` of `samples` measured configurations."""
        floor = self.modes @ self.modes.T / samples**2  # a place that no walker has seen is uncertain by one visit
        return Moments(self.probes, np.average(series, 0, weights), covariance_of_mean(series, weights) + floor)


class Measured(NamedTuple):
    """One channel's moments, and its density `[radial, angular]` with errors if the estimator gives one itself."""

    moments: Moments
    mean: np.ndarray | None = None
    error: np.ndarray | None = None


class DensityEstimator(Estimator):
    """Measures each channel. If `pure`, it does so on the walkers' ancestors, weighted by their offspring.

    That is the growth form of Hellmann-Feynman sampling at one length of the window. It keeps positions, not
    integrals, because there are far fewer of them.
    """

    interval, capacity = 3, 1 << 11

    def __init__(self, reference: MeanField, pure: bool, window: float | None) -> None:
        super().__init__()
        spins, system = channels(reference.densities, reference.fillings), reference.problem.system
        both = len(spins) == 1 and system.up == system.down
        self.reference, self.pure, self.window = reference, pure, window
        self.channels = [Channel(reference, spin, both) for spin in spins]
        self.charts = torch.nn.ModuleList(channel.chart for channel in self.channels)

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
        rows = [channel.share * self.measure(channel, past, offspring) / len(offspring) for channel in self.channels]
        self.widths = [len(row) for row in rows]
        return torch.cat([*rows, effective_ancestors(ancestors, sample.weights)[None]])

    def doubts(self, trace: Trace) -> list[str]:
        return window_doubts(self.lag * self.interval, self.pace, trace.values[:, -1]) if self.pure else []

    def results(self, trace: Trace, walkers: int) -> list[Measured]:
        *columns, _ = np.split(trace.values, np.cumsum(self.widths), axis=1)
        pairs = zip(self.channels, columns, strict=True)
        return [self.analyse(channel, series, trace.weights, walkers * trace.steps) for channel, series in pairs]

    def measure(self, channel: Channel, sample: Sample, weights: Tensor) -> Tensor:
        """Sums `[width]` over the channel's electrons in `sample`, with `weights` in place of the sample's own."""
        raise NotImplementedError

    def analyse(self, channel: Channel, series: np.ndarray, weights: np.ndarray, samples: int) -> Measured:
        raise NotImplementedError
