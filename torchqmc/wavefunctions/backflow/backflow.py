"""Determinants of displaced positions."""

from typing import Any

from torch import Tensor, nn

from torchqmc.runtime.native import Native, native
from torchqmc.wavefunctions.autodiff import differentiate
from torchqmc.wavefunctions.backflow.displacement import Displacement
from torchqmc.wavefunctions.base import Amplitude, Derivatives, WaveFunction, to_kernel_layout
from torchqmc.wavefunctions.jastrow.roughness import roughness_of_polynomials
from torchqmc.wavefunctions.slater.determinant import Slater


class Backflow(WaveFunction):
    """`slater` at r_i + xi_i. The twin has the chain rule written out, and in torch autograd applies it."""

    holds_determinants = uses_autograd = True

    def __init__(self, slater: Slater, displacement: Displacement) -> None:
        super().__init__(slater.system)
        self.slater, self.displacement = slater, displacement

    def arguments(self) -> dict[str, Any]:
        return {"slater": self.slater, "displacement": self.displacement}

    @property
    def memory_per_walker(self) -> int:
        return 4 * self.system.electrons * self.slater.memory_per_walker

    def roughness(self) -> dict[nn.Parameter, Tensor]:
        """Electrons of like spin seldom meet, so the sample leaves their displacement at short range open."""
        return {self.displacement.eta: roughness_of_polynomials(self.displacement.eta)}

    def displaced(self, positions: Tensor) -> Tensor:
        return positions + self.displacement(positions)

    def forward(self, positions: Tensor) -> Amplitude:
        return self.slater.amplitude(self.displaced(to_kernel_layout(positions)))

    def derivatives(self, positions: Tensor) -> Derivatives:
        sign, log, gradient, laplacian = differentiate(self, to_kernel_layout(positions))
        return Derivatives(sign, log, to_kernel_layout(gradient), laplacian)

    def native(self) -> Native | None:
        slater = self.slater.native() and self.slater.native_with_rows()
        return native("wavefunctions/backflow/backflow.h", "Backflow", slater, self.displacement.native())
