"""The contract of an estimator."""

from torch import Tensor, nn

from torchqmc.stats.estimate import Estimates
from torchqmc.stats.trace import Trace


class Estimator(nn.Module):
    """Measures an ensemble. The run loop calls it every `interval` steps and keeps the time series.

    Attributes:
        capacity: Rows of the series that are kept before neighbours are merged. Wide estimators keep few.
    """

    interval = 1
    capacity = 1 << 12

    def forward(self, positions: Tensor, local_energy: Tensor, weights: Tensor, history: dict[str, Tensor]) -> Tensor:
        """Averages `[width]` over the walkers.

        Args:
            positions: `[dimension, electrons, walkers]`.
            weights: `[walkers]`, with a mean of one.
            history: Tensors `[..., walkers]` that are copied when a walker branches. May be changed.
        """
        raise NotImplementedError

    def estimates(self, trace: Trace) -> Estimates:
        """What the time series adds to a result's `observables`."""
        return {}
