"""The low-noise estimator: smooth moments, with their slow fluctuations cancelled."""

import numpy as np
import torch
from torch import Tensor

from torchqmc.densities.chart import Chart
from torchqmc.densities.density import Moments
from torchqmc.densities.estimator import Channel, DensityEstimator, Measured
from torchqmc.densities.smooth import fit_smooth
from torchqmc.estimators.base import Sample


class Projection(DensityEstimator):
    """Measures F = sum_i f(r_i) for smooth f, plus a control variate whose mean is zero.

    In a steady walk no average changes, so the rate Z = lap F / 2 + drift.grad F - (E_L - E) F has zero mean; VMC
    lacks the last term. For a mode that relaxes at a known rate, Z is -rate F, and F + Z / rate has no noise at
    all. The mean field supplies the modes and rates. Where it is wrong, noise remains but no bias, as in the
    zero-variance principle of Assaraf and Caffarel, Phys. Rev. Lett. 83, 4682.
    """

    def measure(self, channel: Channel, sample: Sample, weights: Tensor) -> Tensor:
        points, drift = (field[:, channel.electrons] for field in (sample.positions, sample.gradient))
        decay = (sample.local_energy - sample.mean(sample.local_energy)) * (self.pace.effective_timestep > 0)
        factors = torch.stack([weights, sample.weights * decay, sample.weights]).repeat(1, points.shape[1])
        moments, decayed, moved = channel.chart.sums(points.flatten(1), drift.flatten(1), factors[:2], factors[2])
        return torch.cat([moments, moved - decayed])

    def analyse(self, channel: Channel, series: np.ndarray, weights: np.ndarray, samples: int) -> Measured:
        moments, changes = (half @ channel.modes.T for half in np.split(series, 2, axis=1))
        # These gains minimise the slow noise plus the white noise of measuring only now and then.
        pause, rates = self.interval * self.pace.timestep, np.diag(channel.rates)
        gains = np.linalg.solve(2 * rates + pause * channel.jitter, 2 * np.eye(len(rates)) + pause * rates)
        return Measured(channel.moments(moments + changes @ gains, weights, samples))


class _Ratio:
    """The moments of a reference density times exp(g), normalised. g may grow outwards: decay rates differ."""

    def __init__(self, channel: Channel, moments: Moments) -> None:
        grid = channel.chart.grid
        self.chart = Chart(grid, channel.density, richness=(1.3, 1.3))
        self.functions = self.chart.at(grid.points) * (1 + np.minimum(self.chart.heights / self.chart.cloud, 3)).ravel()
        self.channel, self.moments, self.volume = channel, moments.whitened(), grid.volume.ravel()

    def density(self, coefficients: np.ndarray) -> np.ndarray:
        density = self.channel.density.ravel() * np.exp((coefficients @ self.functions).clip(-30, 30))
        return density * self.channel.count / (density @ self.volume)

    def changes(self, coefficients: np.ndarray) -> np.ndarray:
        density = self.density(coefficients)
        return density * (self.functions - (self.functions @ (density * self.volume))[:, None] / self.channel.count)

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        return self.moments.probes @ (self.density(coefficients) * self.volume) - self.moments.mean

    def jacobian(self, coefficients: np.ndarray) -> np.ndarray:
        return self.moments.probes @ (self.changes(coefficients) * self.volume).T


def smooth_density(channel: Channel, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """The positive density `[radial, angular]` that has these moments within their noise, and its error."""
    model = _Ratio(channel, moments)
    fit = fit_smooth(model, model.chart.degrees, noise_known=True)
    error = np.linalg.norm(fit.spread @ model.changes(fit.coefficients), axis=0)
    return model.density(fit.coefficients).reshape(channel.density.shape), error.reshape(channel.density.shape)
