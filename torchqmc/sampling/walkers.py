"""The state of a random walk."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchqmc.estimators.base import Sample
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import WaveFunction


class Walkers(NamedTuple):
    """Configurations with what is known about them. The last axis of every field counts walkers.

    Attributes:
        positions, gradient: `[dimension, electrons, walkers]`; the gradient is that of log|psi|.
        age: Steps since the walker last moved.
    """

    positions: Tensor
    sign: Tensor
    log: Tensor
    gradient: Tensor
    local_energy: Tensor
    age: Tensor

    @classmethod
    def at(cls, positions: Tensor, system: System, psi: WaveFunction) -> "Walkers":
        derivatives = psi.derivatives(positions)
        sign, log, gradient, _ = derivatives
        local_energy = derivatives.kinetic_energy + system.potential(positions)
        return cls(positions, sign, log, gradient, local_energy, torch.zeros_like(log))


class Ensemble(NamedTuple):
    """A fixed number of walkers with their weights.

    Attributes:
        weights: `[walkers]`, with a mean of one.
        history: What estimators remember about each walker's line of ancestors, `[..., walkers]`.
    """

    walkers: Walkers
    weights: Tensor
    history: dict[str, Tensor]

    @property
    def sample(self) -> Sample:
        walkers = self.walkers
        return Sample(walkers.positions, walkers.gradient, walkers.local_energy, self.weights, self.history)

    def descended(self, parents: Tensor, weights: Tensor) -> "Ensemble":
        """The ensemble in which walker i is a copy of walker `parents[i]`."""
        walkers = Walkers(*(_copies(field, parents) for field in self.walkers))
        return Ensemble(walkers, weights, {name: _copies(field, parents) for name, field in self.history.items()})


def _copies(field: Tensor, parents: Tensor) -> Tensor:
    return field.gather(-1, parents.expand_as(field))
