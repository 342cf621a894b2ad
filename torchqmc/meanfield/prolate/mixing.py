"""Acceleration of fixed-point iterations."""

from collections import deque

import numpy as np


class PulayMixer:
    """Proposes the combination of recent inputs whose residual would be least (Pulay 1980)."""

    def __init__(self, step: float, memory: int = 10) -> None:
        self.step = step
        self._history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=memory)

    def __call__(self, trial: np.ndarray, residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The next input, given this one, its residual, and the weights of the residual's squared norm."""
        self._history.append((trial, residual))
        trials, residuals = (np.stack(column) for column in zip(*self._history, strict=True))
        trials, residuals, root = trials[:-1] - trial, residuals[:-1] - residual, np.sqrt(weights)
        design = (residuals * root).reshape(len(residuals), residual.size).T
        shares = np.linalg.lstsq(design, -(residual * root).ravel(), rcond=1e-8)[0]
        # An elementwise sum, unlike a BLAS product, leaves two equal spins equal to the last bit.
        corrections = (share * change for share, change in zip(shares, trials + self.step * residuals, strict=True))
        return sum(corrections, trial + self.step * residual)
