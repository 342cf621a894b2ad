"""The contract of a wave function."""

from typing import Any, NamedTuple

from torch import Tensor, nn

from torchqmc.storable import Storable
from torchqmc.systems.base import System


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

    def __mul__(self, other: "WaveFunction") -> "Product":
        return Product([*self.factors(), *other.factors()])

    def factors(self) -> list["WaveFunction"]:
        return [self]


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

    def derivatives(self, positions: Tensor) -> Derivatives:
        first, *others = self.factors()
        product = first.derivatives(positions)
        for factor in others:
            product = product.times(factor.derivatives(positions))
        return product
