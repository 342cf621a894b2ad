"""What every kind of density offers."""

from typing import TYPE_CHECKING

import numpy as np

from torchqmc.checkpoint.storable import Storable
from torchqmc.stats.estimate import ArrayEstimate
from torchqmc.systems.base import System


class SpinDensity(Storable):
    """The densities of both spins, `mean` and `error` `[2, ...]`, at `points` that each stand for a `volume`."""

    if TYPE_CHECKING:  # a subclass may make each a field or a property

        @property
        def system(self) -> System: ...
        @property
        def mean(self) -> np.ndarray: ...
        @property
        def error(self) -> np.ndarray: ...
        @property
        def points(self) -> np.ndarray: ...
        @property
        def volume(self) -> np.ndarray: ...
        @property
        def timestep(self) -> float | None: ...
        @property
        def warnings(self) -> list[str]: ...

    def at(self, points: np.ndarray) -> ArrayEstimate:
        """Both spin densities `[2, ...]` at `points` `[..., dimension]`."""
        raise NotImplementedError
