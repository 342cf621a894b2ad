"""The derivatives of a trial function by its parameters at each walker, for every optimiser and for healing.

Determinants and backflow have formulas in `log_derivatives.py`, and linear Jastrow factors have kernels in `native.py`.
Autograd differentiates all other factors.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, jacrev, vmap

from torchqmc.errors import InputError
from torchqmc.optimization.log_derivatives import Block, determinant_block, in_torch, split_rows
from torchqmc.optimization.native import LinearFactors
from torchqmc.optimization.parameters import trainable
from torchqmc.runtime.chunks import chunk_size, chunks, in_chunks, map_tensors
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.walkers import Walkers
from torchqmc.wavefunctions.base import Derivatives, Product, WaveFunction, to_kernel_layout


class ParameterDerivatives(nn.Module):
    """The derivatives by the free parameters of some `factors`. Fixed factors cancel, and are left out."""

    def __init__(self, factors: list[WaveFunction], runtime: Runtime) -> None:
        super().__init__()
        self.varied, self.runtime = Product([factor for factor in factors if trainable(factor)]), runtime

    @torch.no_grad()
    def of_log(self, positions: Tensor, tensors: list[nn.Parameter]) -> Tensor:
        """The derivatives `[parameters, walkers]` of log |psi| by the `tensors`, in single precision.

        The cost is linear in their number. The parameters must keep the values that they have at the first call.
        """
        count = sum(tensor.numel() for tensor in tensors)
        places = split_rows(result := positions.new_empty(count, positions.shape[-1], dtype=torch.float32), tensors)
        for block in self._blocks:
            for parameter, rows in block(positions).items():
                if parameter in places:
                    places[parameter].copy_(rows)
        return result

    @torch.no_grad()
    def start(self, sample: Walkers) -> Derivatives:
        """The values of the factors with their present parameters, from which `forward` measures changes."""
        return in_chunks(self._evaluate, self.chunk_size(sample), (sample.positions,))

    def forward(self, sample: Walkers, start: Derivatives) -> tuple[Tensor, Tensor, Tensor]:
        """How log psi, its gradient and the local energy differ from those of the `sample`."""
        now, mass = self._evaluate(sample.positions), self.varied.system.mass
        gradient = now.gradient - start.gradient
        kinetic = now.laplacian - start.laplacian + (gradient * (2 * sample.gradient + gradient)).sum((0, 1))
        return now.log - start.log, gradient * mass**-0.5, -kinetic / (2 * mass)

    @torch.no_grad()
    def jacobians(self, sample: Walkers, start: Derivatives, most: int | None = None) -> Tensor:
        """The derivatives `[3, walkers, parameters]` of the results of `forward`, for at most so many walkers.

        The gradient is projected on a random direction for each walker, which leaves the mean of its products
        unchanged (Hutchinson).
        """
        size = self.chunk_size(sample) // 2 + 1
        directions = torch.empty_like(sample.gradient).normal_(generator=self.runtime.generator).sign()
        sample, start, directions = map_tensors(lambda field: field[..., :most], (sample, start, directions))
        if not self.linear:
            return torch.cat([self._by_autograd(*part) for part in chunks((sample, start, directions), size)], 1)
        drift = sample.gradient + self._evaluate(sample.positions).gradient - start.gradient
        zero, mass = torch.zeros_like(sample.log), self.varied.system.mass
        weights = (
            (zero + 1, 0 * drift, zero),
            (zero, directions * mass**-0.5, zero),
            (zero, -drift / mass, zero - 0.5 / mass),
        )
        return torch.stack([self.linear.pull_back(sample.positions, *weight) for weight in weights]).mT

    @torch.no_grad()
    def of_log_and_energy(self, sample: Walkers) -> Tensor:
        """The derivatives `[2, parameters, walkers]` of log psi and of the kinetic energy of the `sample`."""
        if not self.linear:
            return self.jacobians(sample, self.start(sample))[::2].mT
        zero, mass = torch.zeros_like(sample.log), self.varied.system.mass
        of_energy = self.linear.pull_back(sample.positions, zero, -sample.gradient / mass, zero - 0.5 / mass)
        return torch.stack([self.linear.of_log(sample.positions), of_energy])

    def chunk_size(self, sample: Walkers) -> int:
        """The walkers in one call of `forward`. With few electrons, a built-in factor has a small autograd graph."""
        electrons, light = self.varied.system.electrons, not (self.varied.uses_autograd or self.varied.neural)
        memory = min(2 * electrons, electrons**2 // 12 + 1) if light else 2 * electrons
        return chunk_size(len(sample.log), 1 if self.linear else memory, sample.log.device)

    @cached_property
    def linear(self) -> LinearFactors | None:
        return LinearFactors.of(self.varied, self.runtime.backend)

    def _evaluate(self, positions: Tensor) -> Derivatives:
        return (self.linear or self.varied).derivatives(positions)

    def _by_autograd(self, sample: Walkers, start: Derivatives, directions: Tensor) -> Tensor:
        def changes(values: dict[str, Tensor], sample: Walkers, start: Derivatives, direction: Tensor) -> Tensor:
            log, gradient, local_energy = functional_call(self, values, (sample, start))
            return torch.cat([log, (gradient * direction).sum((0, 1)), local_energy])

        singles = map_tensors(lambda field: field.movedim(-1, 0).contiguous()[..., None], (sample, start, directions))
        blocks = self._at_each_walker(jacrev(changes), self, *singles)
        return torch.cat([block.reshape(len(block), 3, -1) for block in blocks], 2).transpose(0, 1).double()

    @cached_property
    def _blocks(self) -> list[Block]:
        factors = self.varied.factors()
        return [determinant_block(factor, self.runtime.backend) or self._other_block(factor) for factor in factors]

    def _other_block(self, factor: WaveFunction) -> Block:
        linear = LinearFactors.of(Product([factor]), self.runtime.backend)
        rows = linear.of_log if linear else in_torch(factor, partial(self._log_by_autograd, factor))
        return lambda positions: split_rows(rows(positions), trainable(factor).values())

    def _log_by_autograd(self, factor: WaveFunction, positions: Tensor) -> Tensor:
        def log(values: dict[str, Tensor], walker: Tensor) -> Tensor:
            return functional_call(factor, values, (walker[None],))[1][0]

        blocks = self._at_each_walker(grad(log), factor, to_kernel_layout(positions))
        return torch.cat([block.reshape(len(block), -1) for block in blocks], 1).T

    def _at_each_walker(self, derivative: Callable[..., Any], module: nn.Module, *walkers: Any) -> list[Tensor]:
        """Maps a `derivative` by the free parameters of the `module` over the first axis of the `walkers`."""
        values = {name: parameter.detach() for name, parameter in trainable(module).items()}
        try:
            return list(vmap(partial(derivative, values))(*walkers).values())
        except RuntimeError as error:
            if not self.varied.uses_autograd:
                raise
            raise InputError(
                "Healing and this optimiser differentiate each walker apart with torch.func.vmap, which the module "
                "does not allow. To optimise it, choose the optimiser adam or lbfgs."
            ) from error
