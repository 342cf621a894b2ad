"""A time series that never outgrows a fixed amount of memory."""

from typing import Any

import numpy as np

from torchqmc.checkpoint.storable import Storable
from torchqmc.stats.reblocking import merge_blocks


class Trace(Storable):
    """Weighted rows of measurements. When it is full, neighbouring rows are merged in pairs.

    Merging keeps every weighted mean, and loses only the first levels of a later reblocking.

    Attributes:
        stride: Steps per row.
        steps: Steps recorded so far.
    """

    def __init__(
        self,
        width: int,
        capacity: int = 1 << 15,
        stride: int = 1,
        steps: int = 0,
        rows: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self._sums = np.zeros((capacity, width))
        self._weights = np.zeros(capacity)
        self.stride, self.steps = stride, steps
        if rows:
            self._sums[: len(rows[1])], self._weights[: len(rows[1])] = rows

    def arguments(self) -> dict[str, Any]:
        (capacity, width), rows = self._sums.shape, (self._sums[: len(self.weights)], self.weights)
        return {"width": width, "capacity": capacity, "stride": self.stride, "steps": self.steps, "rows": rows}

    def extend(self, values: np.ndarray, weights: np.ndarray) -> None:
        """Record `values` `[steps, width]` with `weights` `[steps]`."""
        while self.steps + len(weights) > self.stride * len(self._weights):
            for array in (self._sums, self._weights):
                half = len(array) // 2
                array[:half] = array[0::2] + array[1::2]
                array[half:] = 0
            self.stride *= 2
        rows = (self.steps + np.arange(len(weights))) // self.stride
        for row, measured, weight in zip(rows, values, weights, strict=True):  # `add.at` is slow for wide rows
            self._sums[row] += weight * measured
        np.add.at(self._weights, rows, weights)
        self.steps += len(weights)

    @property
    def weights(self) -> np.ndarray:
        return self._weights[: -(-self.steps // self.stride)]

    @property
    def values(self) -> np.ndarray:
        return self._sums[: len(self.weights)] / self.weights[:, None]

    def blocks(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Means and weights of at least `count` equally long blocks, or of all rows if there are fewer."""
        return merge_blocks(self.values, self.weights, max(1, len(self.weights) // count))
