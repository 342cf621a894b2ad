"""A density with all that is known about its noise."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from torchqmc.densities.base import SpinDensity
from torchqmc.meanfield.prolate.grid import ProlateGrid
from torchqmc.meanfield.prolate.kohn_sham import KohnSham
from torchqmc.meanfield.prolate.occupation import Filling
from torchqmc.meanfield.prolate.reference import ProlateReference
from torchqmc.stats.estimate import ArrayEstimate, Estimate
from torchqmc.systems.base import System


class Moments(NamedTuple):
    """Measured integrals of one spin's density times `probes` `[moments, nodes]`, and their covariance."""

    probes: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    def whitened(self) -> "Moments":
        """Combinations that are independent, with unit variance."""
        scales = self.covariance.diagonal() ** -0.5
        variances, directions = np.linalg.eigh(self.covariance * np.outer(scales, scales))
        transform = (directions / np.sqrt(variances.clip(1e-12))).T * scales
        return Moments(transform @ self.probes, transform @ self.mean, np.eye(len(self.mean)))


@dataclass(frozen=True, eq=False)
class Density(SpinDensity):
    """Spin densities on rings about the axis.

    Attributes:
        mean, error: `[2, radial, angular]` at `points`, in electrons per cubic bohr. Errors are correlated.
        fillings: The electrons of each |m| in the Kohn-Sham system that it belongs to.
        moments: What was sampled, for each spin that has electrons. Equal spins share one set.
        energy, timestep: Of the calculation that gave the density.
        walker_steps: How many were measured; zero if it was not sampled.
        screening: The potential that gave it, where that is known.
    """

    system: System
    grid: ProlateGrid = field(repr=False)
    fillings: tuple[Filling, Filling]
    mean: np.ndarray = field(repr=False)
    error: np.ndarray = field(repr=False)
    moments: list[Moments | None] = field(default_factory=lambda: [None, None], repr=False)
    energy: Estimate | None = None
    timestep: float | None = None
    walker_steps: int = 0
    screening: np.ndarray | None = field(default=None, repr=False)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        """Files give back lists for tuples."""
        object.__setattr__(self, "fillings", tuple(map(tuple, self.fillings)))
        object.__setattr__(self, "moments", [entry and Moments(*entry) for entry in self.moments])

    @classmethod
    def of(cls, state: ProlateReference) -> "Density":
        problem, mean = state.problem, state.densities
        screening = state.screening + problem.external - KohnSham(problem.system, problem.grid).external
        exact = cls(problem.system, problem.grid, state.fillings, mean, np.zeros_like(mean))
        return replace(exact, energy=state.energy, screening=screening, warnings=state.warnings)

    @property
    def points(self) -> np.ndarray:
        return self.grid.points

    @property
    def volume(self) -> np.ndarray:
        """Of each point's ring, as a weight for integrals."""
        return self.grid.volume

    @property
    def channels(self) -> list[int]:
        """The spins that have electrons and differ."""
        return channels(self.mean, self.fillings)

    def at(self, points: np.ndarray) -> ArrayEstimate:
        """Both spin densities `[2, ...]` at `points` `[..., 3]`."""
        points = np.asarray(points, dtype=float)
        mean, error = (
            np.stack([self.grid.interpolate(np.cbrt(spin), points) ** 3 for spin in values]).clip(0)
            for values in (self.mean, self.error)
        )
        return ArrayEstimate(mean, error)


def channels(densities: np.ndarray, fillings: tuple[Filling, Filling]) -> list[int]:
    if fillings[0] == fillings[1] and np.allclose(densities[0], densities[1], rtol=1e-6, atol=1e-9):
        return [0]
    return [spin for spin in (0, 1) if sum(fillings[spin])]


def for_both_spins(by_channel: dict[int, Any], fillings: tuple[Filling, Filling], nothing: Any) -> list[Any]:
    """From entries for `channels` to one for each spin."""
    return [by_channel.get(spin, by_channel.get(0)) if sum(fillings[spin]) else nothing for spin in (0, 1)]
