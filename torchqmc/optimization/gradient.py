"""The gradient of the variational energy."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchqmc.optimization.samples import SampleSource, over_walkers
from torchqmc.stats.estimate import Estimate
from torchqmc.wavefunctions.base import to_kernel_layout

GROUPS = 32


class EnergyGradient(NamedTuple):
    """The gradient of the variational energy, as `energy_gradient` returns it.

    Attributes:
        energy: The variational energy in Hartree.
        mean: The derivative with respect to each parameter, by name and in the parameter's shape.
        error: The standard errors of the derivatives, in the same form.
    """

    energy: Estimate
    mean: dict[str, Tensor]
    error: dict[str, Tensor]


def sample_gradient(source: SampleSource, parameters: dict[str, nn.Parameter], samples: int) -> EnergyGradient:
    """The energy and 2 Cov(E_L, d log psi), unclipped. Errors are the scatter of independent groups of walkers."""
    psi, snapshots = source.sampler.psi, source.snapshots(samples)
    positions = torch.stack([walkers.positions for walkers in snapshots], -2)
    energies = torch.stack([walkers.local_energy for walkers in snapshots])
    groups = min(GROUPS, energies.shape[-1])
    rows = []
    with torch.enable_grad():
        for points, energy in zip(positions.tensor_split(groups, -1), energies.tensor_split(groups, -1), strict=True):
            loss = 2 * ((energy - energies.mean()).flatten() * psi(to_kernel_layout(points.flatten(-2))).log).mean()
            rows.append(torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True))
    columns = dict(zip(parameters, map(torch.stack, zip(*rows, strict=True)), strict=True))
    means = {name: column.mean(0) for name, column in columns.items()}
    errors = {name: column.std(0) / math.sqrt(groups) for name, column in columns.items()}
    return EnergyGradient(over_walkers(energies, source.sampler.runtime.ranks), means, errors)
