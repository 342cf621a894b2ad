"""The change of the parameters that projects the walkers' weights onto the tangent space of psi."""

import torch
from torch import Tensor

from torchqmc.optimization.linear import LONGEST_STEP
from torchqmc.optimization.tangents import Tangents

RIDGE = 0.003
OUTLIER = 7.0
"""In median deviations of log W. A stuck electron gives its walker a huge weight, which one step would else fit."""

MOST_ITERATIONS, TOLERANCE = 15, 0.03


def overlap_step(tangents: Tangents, weights: Tensor, timestep: float) -> Tensor:
    """Solves S dp = Cov(O, W) by conjugate gradients, which need S only as a product with the sampled O.

    S is stiffened in two ways. The ridge grows with the parameters per sample, since a sampled S has spurious small
    eigenvalues. And W overshoots for a change of psi that relaxes within one `timestep`, by half their ratio.
    """
    ridge = (RIDGE + len(tangents.prior) / tangents.samples) * tangents.overlap.scales + tangents.prior
    added = tangents.stiffness.scaled(timestep / 2).shifted(ridge)
    guide = added.plus(tangents.overlap).inverse()

    logs = weights.log() - weights.log().median()
    weights = logs.clamp(-(limit := OUTLIER * logs.abs().median()), limit).exp()
    residual = tangents.covariance(weights / tangents.mean(weights))
    step, direction = torch.zeros_like(residual), guide.times(residual)
    size = first_size = residual @ direction
    for _ in range(MOST_ITERATIONS):
        if not size > TOLERANCE**2 * first_size:
            break
        product = tangents.covariance(tangents.along(direction)) + added.times(direction)
        length = size / (direction @ product)
        step, residual = step + length * direction, residual - length * product
        guided = guide.times(residual)
        size, before = residual @ guided, size
        direction = guided + size / before * direction
    return step * (LONGEST_STEP / tangents.mean(tangents.along(step).square()).sqrt()).clamp(max=1)
