"""Hellmann-Feynman sampling at second order (Gaudoin and Pitarke)."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqmc.estimators.base import Sample, TimeScales
from torchqmc.estimators.windows import Windows
from torchqmc.stats.estimate import ArrayEstimate
from torchqmc.stats.reblocking import reblock_function
from torchqmc.stats.trace import Trace

CALLS_PER_RELAXATION = 32
DIRECT_SEGMENTS = 10

Moments = dict[str, np.ndarray]


class Responses(NamedTuple):
    """Second derivatives of the energy by the strengths of the components.

    Attributes:
        growth, direct: `[coupled, coupled]`, in both forms.
        diagonal: `[groups]`, in the growth form, each over as much of the window as its own relaxation needs.
        rates: `[groups]`, the inverses of those relaxation times.
        convergence: `[segments, groups]`, the slope of -Var(X) in each segment, which is at `times`.
    """

    growth: ArrayEstimate
    direct: ArrayEstimate
    diagonal: ArrayEstimate
    rates: np.ndarray
    convergence: ArrayEstimate
    times: np.ndarray


class SecondOrder(Windows):
    """The response of the components of `evaluate` to each other. It gives a row whenever a segment closes.

    The growth form is the slope of -Cov(X_A, X_B) with the window's length, over the window's older half. The direct
    form is <dE_L dX_A dX_B> - Cov(O_A, X_B) - Cov(O_B, X_A). Only plain moments are recorded: a covariance about the
    mean of the moment's population would be too small by one over the number of its ancestors.

    Args:
        coupled: How many of the first components get their whole matrices.
        pool: Averages `[components, ...]` into `[groups, ...]` of equivalent ones with equal means.
        relaxations: The window's default length, in relaxation times.
        fast: Whether some components relax within a few steps, so that none may be skipped.
        linear: Whether they are linear in the positions. A step then moves their mean by its drift alone, as Euler's
            rule does, and leaves their response short of the time step times their covariance. That is added, which
            removes two thirds of the time-step error in a harmonic well, and about half of it in an atom.
        along: For `fast` components, their values at the end of a path and their sums over it, stacked.
    """

    segments, least_relaxations, capacity = 16, 7, 1 << 10

    def __init__(
        self,
        evaluate: Callable[[Tensor], Tensor],
        coupled: int,
        window: float | None,
        pool: Callable[[Tensor], Tensor] = lambda values: values,
        relaxations: float = 12,
        fast: bool = False,
        linear: bool = False,
        along: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(window)
        self.evaluate, self.coupled, self.pool, self.relaxations, self.fast = evaluate, coupled, pool, relaxations, fast
        self.linear, self.along, self.follows_path = linear, along, along is not None
        self.shapes: dict[str, tuple[int, ...]] = {}

    def begin(self, time_scales: TimeScales) -> int:
        self.interval = 1 if self.fast else max(1, int(time_scales.relaxation_steps / CALLS_PER_RELAXATION))
        self.lag = self.linear * time_scales.effective_timestep
        return super().begin(time_scales)

    @property
    def period(self) -> int:
        return self.interval * self.segment_calls

    def steps_to_row(self) -> int:
        return self.segment_calls - self.calls % self.segment_calls

    def forward(self, sample: Sample) -> Tensor | None:
        if self.along and sample.path is not None:
            values, summed = self.along(sample.path)
            segments = self.integrate(sample, summed, sample.path.shape[2])
        else:
            segments = self.integrate(sample, values := self.evaluate(sample.positions))
        if self.calls % self.segment_calls:
            return None
        shares, integral, curve = (sample.weights / len(sample.weights)).to(values.dtype), torch.zeros_like(values), []
        for segment in segments:
            integral += segment
            curve.append(torch.stack([integral @ shares, integral.square() @ shares], 1))
        spread = torch.stack([values @ shares, values.square() @ shares], 1)

        components, energy = values[: self.coupled].double(), sample.local_energy
        running = segments[:, : self.coupled].double().cumsum(0)
        half, whole = running[self.segments // 2 - 1], running[-1]
        direct = running[DIRECT_SEGMENTS - 1] - self.tick / 2 * components  # the trapezoidal rule

        def products(*parts: Tensor, factor: Tensor | float = 1.0) -> Tensor:
            """Of the `parts` and of one, whose row holds their means."""
            rows = torch.cat([*parts, torch.ones_like(components[:1])])
            return (rows * sample.weights * factor) @ rows.T / len(energy)

        moments = {
            "curve": self.pool(torch.stack([spread, *curve], 1)).double(),
            "half": products(half),
            "whole": products(whole),
            "both": products(components, direct),
            "energy": products(direct, factor=energy),
        }
        self.shapes = {name: tuple(moment.shape) for name, moment in moments.items()}
        return torch.cat([*(moment.flatten() for moment in moments.values()), self.ancestors(sample)])

    def responses(self, trace: Trace) -> Responses:
        time, estimate = self.segment_time, partial(self._estimate, trace)

        def slopes(moments: Moments, spans: np.ndarray) -> np.ndarray:
            """Of each group, between its span of segments and twice that."""
            variances, groups = _variances(moments), np.arange(len(spans))
            slope = (variances[:, groups, spans] - variances[:, groups, 2 * spans]) / (spans * time)
            return slope - self.lag * variances[..., 0]

        def convergence(moments: Moments) -> np.ndarray:
            variances = _variances(moments)
            return (-np.diff(variances[..., 1:], prepend=0) / time - self.lag * variances[..., :1]).swapaxes(1, 2)

        mean = self._unpacked(np.average(trace.values, 0, trace.weights)[None])
        variances = _variances(mean)[0]
        # A component's relaxation time is Var(X) / (2 Var(O) t), once t is long enough.
        rates = 2 * variances[:, 0] * self.length / variances[:, -1].clip(1e-300)
        spans = np.ceil(6 / (rates * time).clip(1e-9)).clip(2, self.segments // 2).astype(int)
        return Responses(
            estimate(self._growth),
            estimate(self._direct),
            estimate(lambda moments: slopes(moments, spans)),
            rates,
            estimate(convergence),
            time * (np.arange(self.segments) + 0.5),
        )

    def of_tensor(self, trace: Trace, direct: bool, function: Callable[[np.ndarray], np.ndarray]) -> ArrayEstimate:
        """A `function` of minus the matrix `[rows, coupled, coupled]`, in the growth or in the `direct` form."""
        return self._estimate(trace, lambda moments: function(-(self._direct if direct else self._growth)(moments)))

    def added_back(self, trace: Trace) -> np.ndarray:
        """What the correction for the time step adds to minus the matrix."""
        return self._lost(self._unpacked(np.average(trace.values, 0, trace.weights)[None]))[0]

    def _growth(self, moments: Moments) -> np.ndarray:
        return (_covariance(moments["half"]) - _covariance(moments["whole"])) / (self.length / 2) - self._lost(moments)

    def _direct(self, moments: Moments) -> np.ndarray:
        return _direct(moments) - self._lost(moments)

    def _lost(self, moments: Moments) -> np.ndarray:
        return self.lag * _covariance(moments["both"])[:, : self.coupled, : self.coupled]

    def _estimate(self, trace: Trace, function: Callable[[Moments], np.ndarray]) -> ArrayEstimate:
        return reblock_function(lambda rows: function(self._unpacked(rows)), trace.values, trace.weights)

    def _unpacked(self, rows: np.ndarray) -> Moments:
        *parts, _ = np.split(rows, np.cumsum([math.prod(shape) for shape in self.shapes.values()]), axis=1)
        return {name: part.reshape(-1, *shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}


def _variances(moments: Moments) -> np.ndarray:
    """`[rows, groups, 1 + segments]`: of O, and of X over more and more segments."""
    return moments["curve"][..., 1] - moments["curve"][..., 0] ** 2


def _covariance(products: np.ndarray) -> np.ndarray:
    return products[:, :-1, :-1] - products[:, :-1, -1:] * products[:, -1:, :-1]


def _direct(moments: Moments) -> np.ndarray:
    both, weighted, size = moments["both"], moments["energy"], moments["energy"].shape[1] - 1
    covariance, means = _covariance(both), both[:, -1:, size:-1]
    energy, crossed = weighted[:, -1:, -1:], covariance[:, :size, size:] + weighted[:, :-1, -1:] * means
    triple = weighted[:, :-1, :-1] + energy * (means.swapaxes(1, 2) * means - covariance[:, size:, size:])
    return triple - crossed - crossed.swapaxes(1, 2)
