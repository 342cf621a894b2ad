"""One number with its error bar."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchqmc.checkpoint.storable import Storable


@dataclass(frozen=True)
class Estimate(Storable):
    """A mean and its standard error.

    Attributes:
        variance: Variance of one sample, where it is known.
        correlation_time: Steps per independent sample (1 for uncorrelated steps), where it is known.
        reliable: False if reblocking found no plateau; the error is then likely too small.
    """

    mean: float
    error: float
    variance: float | None = None
    correlation_time: float | None = None
    reliable: bool = True

    def agrees_with(self, reference: float, reference_error: float = 0.0, margin: float = 0.0) -> bool:
        """Whether `reference` lies within four combined error bars plus `margin`."""
        return abs(self.mean - reference) <= 4 * math.hypot(self.error, reference_error) + margin

    def __str__(self) -> str:
        """Only the digits that count, with two of the error in brackets: -14.99181(23)."""
        exact = self.error <= 1e-15 * abs(self.mean)
        if exact or not self.error < math.inf:
            return f"{self.mean:.8f}" if exact else f"{self.mean:.6g}(?)"
        decimals = max(0, 1 - math.floor(math.log10(float(f"{self.error:.1e}"))))
        if self.error >= 0.995:
            return f"{self.mean:.{decimals}f}({self.error:.{decimals}f})"
        return f"{self.mean:.{decimals}f}({self.error * 10**decimals:.0f})"


@dataclass(frozen=True, eq=False)
class ArrayEstimate:
    """Arrays of means and their standard errors. Indexing it down to one element gives an `Estimate`."""

    mean: np.ndarray
    error: np.ndarray
    reliable: bool = True

    def __getitem__(self, index: Any) -> Any:
        mean, error = self.mean[index], self.error[index]
        if np.ndim(mean):
            return ArrayEstimate(mean, error, self.reliable)
        return Estimate(float(mean), float(error), reliable=self.reliable)


Estimates = dict[str, Estimate | ArrayEstimate]


def combination(*terms: tuple[float, Estimate | ArrayEstimate]) -> Any:
    """The sum of independent estimates, each times its factor."""
    mean = np.asarray(sum(factor * estimate.mean for factor, estimate in terms))
    error = np.sqrt(sum((factor * estimate.error) ** 2 for factor, estimate in terms))
    return ArrayEstimate(mean, np.asarray(error), all(estimate.reliable for _, estimate in terms))[()]


def plateau_warnings(estimates: Mapping[str, Estimate | ArrayEstimate]) -> list[str]:
    names = [name for name, estimate in estimates.items() if not estimate.reliable]
    return [f"Reblocking found no plateau for {', '.join(names)}: run longer."] if names else []
