"""Where a time series forgets how it started."""

import numpy as np


def transient_length(series: np.ndarray, batches: int = 50) -> int:
    """Samples to drop so that the mean of the rest has the least apparent error.

    This is the marginal standard error rule (White, Simulation 69, 323) on batch means. A series that
    still drifts gives a length near its own; the last fifth is always kept.
    """
    size = max(1, len(series) // batches)
    count = len(series) // size
    means = series[: count * size].reshape(count, size).mean(1)
    if np.ptp(means) <= 1e-12 * np.abs(means).max():
        return 0
    scores = [means[start:].var() / (count - start) for start in range(max(1, 4 * count // 5))]
    return size * int(np.argmin(scores))
