"""The kinetic energy."""

from torch import Tensor, nn

from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import Derivatives


class Kinetic(nn.Module):
    """-lap psi / (2 mass psi), from the derivatives of log|psi|."""

    name = "kinetic"

    def __init__(self, system: System) -> None:
        super().__init__()
        self.mass = system.mass

    def forward(self, derivatives: Derivatives) -> Tensor:
        return derivatives.kinetic_energy / self.mass
