"""The contract of a wave function."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchqmc.errors import InputError
from torchqmc.storable import Storable
from torchqmc.systems.base import System
from torchqmc.wavefunctions.autodiff import check_module, differentiate


class Amplitude(NamedTuple):
    """psi = sign exp(log), each `[walkers]`."""

    sign: Tensor
    log: Tensor


class Derivatives(NamedTuple):
    """An amplitude with the gradient `[dimension, electrons, walkers]` and Laplacian `[walkers]` of log|psi|."""

    sign: Tensor
    log: Tensor
    gradient: Tensor
    laplacian: Tensor

    @property
    def kinetic_energy(self) -> Tensor:
        """-lap psi / 2 psi (Kaiser, equation 5.24)."""
        return -0.5 * (self.laplacian + self.gradient.square().sum(0).sum(0))

    def times(self, other: "Derivatives") -> "Derivatives":
        """Those of the product of two functions."""
        return Derivatives(
            self.sign * other.sign,
            self.log + other.log,
            self.gradient + other.gradient,
            self.laplacian + other.laplacian,
        )


def to_kernel_layout(positions: Tensor) -> Tensor:
    """Swap between `[walkers, electrons, dimension]` and `[dimension, electrons, walkers]`."""
    return positions.permute(2, 1, 0).contiguous()


class WaveFunction(nn.Module, Storable):
    """A wave function of `system`, or a factor of one. Multiplying two gives their product."""

    compilable = True

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system

    def forward(self, positions: Tensor) -> Amplitude:
        """Sign and log|psi| at `positions` `[walkers, electrons, dimension]`, up electrons first."""
        return Amplitude(*self.derivatives(to_kernel_layout(positions))[:2])

    def derivatives(self, positions: Tensor) -> Derivatives:
        """Everything that sampling needs, at `positions` `[dimension, electrons, walkers]`."""
        raise NotImplementedError

    def __mul__(self, other: nn.Module) -> "Product":
        return Product([*self.factors(), *as_wavefunction(self.system, other).factors()])

    __rmul__ = __mul__

    def factors(self) -> list["WaveFunction"]:
        return [self]

    def state(self) -> dict[str, Tensor]:
        """The values of the parameters, for `restore`."""
        return dict(self.named_parameters())

    @torch.no_grad()
    def restore(self, state: dict[str, Tensor] | None) -> None:
        for name, parameter in self.named_parameters() if state is not None else ():
            parameter.copy_(state[name])  # type: ignore[index]


def as_wavefunction(system: System, module: nn.Module) -> WaveFunction:
    """`module` itself if it is one of ours and belongs to `system`, else a wrapper that differentiates it."""
    if not isinstance(system, System):
        raise InputError(f"The first argument must be a system, such as a Molecule, not a {type(system).__name__}.")
    if not isinstance(module, WaveFunction):
        return UserModule(system, module)
    if not module.system.equals(system):
        raise InputError(f"The wave function belongs to another system or geometry, {module.system}.")
    return module


class UserModule(WaveFunction):
    """A user's module from positions `[walkers, electrons, dimension]` to `(sign, log|psi|)`."""

    compilable = False

    def __init__(self, system: System, module: nn.Module) -> None:
        super().__init__(system)
        check_module(module, system)
        self.module = module

    def forward(self, positions: Tensor) -> Amplitude:
        sign, log = self.module(positions)
        return Amplitude(sign.to(log.dtype), log)

    def derivatives(self, positions: Tensor) -> Derivatives:
        sign, log, gradient, laplacian = differentiate(self, to_kernel_layout(positions))
        return Derivatives(sign, log, to_kernel_layout(gradient), laplacian)


class Product(WaveFunction, stored_as="product"):
    """The product of its factors."""

    def __init__(self, factors: list[WaveFunction]) -> None:
        super().__init__(factors[0].system)
        self.parts = nn.ModuleList(factors)
        self.compilable = all(factor.compilable for factor in factors)

    def arguments(self) -> dict[str, Any]:
        return {"factors": self.factors()}

    def factors(self) -> list[WaveFunction]:
        return [part for part in self.parts if isinstance(part, WaveFunction)]

    def forward(self, positions: Tensor) -> Amplitude:
        signs, logs = zip(*(factor(positions) for factor in self.factors()), strict=True)
        return Amplitude(torch.stack(signs).prod(0), torch.stack(logs).sum(0))

    def derivatives(self, positions: Tensor) -> Derivatives:
        first, *others = self.factors()
        product = first.derivatives(positions)
        for factor in others:
            product = product.times(factor.derivatives(positions))
        return product
