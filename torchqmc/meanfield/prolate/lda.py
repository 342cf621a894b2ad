"""The spin-polarised local density approximation."""

import math

import numpy as np
import torch
from torch import Tensor

# A, alpha1, beta1..4 of Perdew and Wang, Phys. Rev. B 45, 13244 (1992), table I.
_UNPOLARISED = (0.031091, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
_POLARISED = (0.015545, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
_STIFFNESS = (0.016887, 0.11125, 10.357, 3.6231, 0.88026, 0.49671)
_SPIN_CURVATURE = 1.709921


def lda(densities: np.ndarray, correlation: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Energy per volume `[...]` and potentials `[2, ...]` of the spin densities `[2, ...]`."""
    with torch.enable_grad():
        spins = torch.tensor(np.maximum(densities, 1e-30), requires_grad=True)
        energy = -0.75 * (6 / math.pi) ** (1 / 3) * (spins ** (4 / 3)).sum(0)
        if correlation:
            energy = energy + spins.sum(0) * _correlation_per_electron(spins)
        (potentials,) = torch.autograd.grad(energy.sum(), spins)
    return energy.detach().numpy(), potentials.numpy()


def _correlation_per_electron(spins: Tensor) -> Tensor:
    total = spins.sum(0)
    rs = (3 / (4 * math.pi * total)) ** (1 / 3)
    polarisation4 = ((spins[0] - spins[1]) / total) ** 4
    scaling = (((2 * spins / total) ** (4 / 3)).sum(0) - 2) / (2 ** (4 / 3) - 2)

    def fit(a: float, alpha: float, *betas: float) -> Tensor:
        series = sum(beta * rs ** (power / 2) for power, beta in enumerate(betas, 1))
        return -2 * a * (1 + alpha * rs) * torch.log1p(torch.as_tensor(1 / (2 * a * series)))

    unpolarised = fit(*_UNPOLARISED)
    stiffness = -fit(*_STIFFNESS) / _SPIN_CURVATURE * (1 - polarisation4)
    return unpolarised + scaling * (stiffness + (fit(*_POLARISED) - unpolarised) * polarisation4)
