"""The one-parameter Jastrow factor."""

from typing import Any

import torch
from torch import Tensor, nn

from torchqmc.runtime.fusion import keep
from torchqmc.systems.base import System, length
from torchqmc.wavefunctions.base import Derivatives, WaveFunction


def electron_cusps(system: System) -> Tensor:
    """Kato's slope `[electrons - 1, electrons, 1]` of log psi where two electrons meet."""
    parallel = (system.spins[system.partners] == system.spins).double()
    return 1 / (system.dimension - 1 + 2 * parallel)[..., None]


class Pade(WaveFunction, stored_as="pade"):
    """exp sum_{i<j} cusp r / (1 + b r), with one b for all pairs (Kaiser, equations 5.18 to 5.26)."""

    cusps: Tensor

    def __init__(self, system: System, b: float, fixed: bool = False) -> None:
        super().__init__(system)
        self.log_b = nn.Parameter(torch.tensor(b, dtype=torch.float64).log(), requires_grad=not fixed)
        self.register_buffer("cusps", electron_cusps(system))

    @property
    def b(self) -> float:
        return float(self.log_b.detach().exp())

    def arguments(self) -> dict[str, Any]:
        return {"system": self.system, "b": self.b, "fixed": not self.log_b.requires_grad}

    def derivatives(self, positions: Tensor) -> Derivatives:
        b = keep(self.log_b.exp())
        offsets = self.system.from_partners(positions)
        distance = length(offsets)
        damping = 1 / (1 + b * distance)
        pull = keep(self.cusps * damping**2 / distance)
        laplacian = pull * (self.system.dimension - 3 + 2 * damping)
        log = 0.5 * (self.cusps * distance * damping).sum(0).sum(0)
        return Derivatives(torch.ones_like(log), log, (pull * offsets).sum(1), laplacian.sum(0).sum(0))
