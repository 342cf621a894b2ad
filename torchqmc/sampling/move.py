"""One Metropolis move of all electrons. VMC and DMC share it, and so share its compiled kernel."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchqmc.runtime.fusion import keep
from torchqmc.sampling.green import CuspGreen, Noise, SimpleGreen
from torchqmc.sampling.walkers import Walkers
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import WaveFunction

PERSISTENCE_BOOST = 1.1


class Controls(NamedTuple):
    """The numbers that steer a move. They are tensors, so that changing one compiles nothing.

    Attributes:
        fixed_node: One if a move that changes the sign is rejected, else zero.
        patience: The age beyond which a walker is persistent and its acceptance is boosted (Kaiser 6.14).
    """

    timestep: Tensor
    fixed_node: Tensor
    patience: Tensor


class Attempt(NamedTuple):
    """What became of each walker's move, all `[walkers]`.

    Attributes:
        probability: Of acceptance.
        local_energy: At the proposed point.
        old_limit, new_limit: |limited drift| / |drift| before and at the proposed point; small near a node.
        diffusion: Squared length of the proposed diffusion.
    """

    probability: Tensor
    local_energy: Tensor
    old_limit: Tensor
    new_limit: Tensor
    diffusion: Tensor


class Move(nn.Module):
    """Drift and diffusion with the Metropolis test (Kaiser, equation 6.32), which keeps psi^2 stationary."""

    def __init__(self, system: System, psi: WaveFunction, green: str = "unr") -> None:
        super().__init__()
        self.system, self.psi = system, psi
        self.green = CuspGreen if green == "unr" and len(system.charges) else SimpleGreen

    def noise(self, walkers: int, generator: torch.Generator) -> Noise:
        dimension, electrons, device = self.system.dimension, self.system.electrons, self.system.spins.device
        return Noise(
            torch.randn(dimension + 1, electrons, walkers, generator=generator, dtype=torch.float32, device=device),
            torch.rand(electrons + 1, walkers, generator=generator, dtype=torch.float32, device=device),
        )

    def forward(self, old: Walkers, noise: Noise, controls: Controls) -> tuple[Walkers, Attempt]:
        normal, uniform = keep(noise.normal.double()), keep(noise.uniform.double() + 2**-25)
        forth = self.green(self.system, old.positions, old.gradient, controls.timestep)
        positions, diffusion = forth.draw(normal, uniform[:-1])
        new = Walkers.at(keep(positions), self.system, self.psi)
        new = new._replace(gradient=keep(new.gradient))
        back = self.green(self.system, new.positions, new.gradient, controls.timestep)

        asymmetry = keep(back.log_density(old.positions) - forth.log_density(new.positions)).sum(0)
        boost = PERSISTENCE_BOOST ** (old.age - controls.patience).clamp(min=0)
        odds = (2 * (new.log - old.log) + asymmetry).exp() * boost
        allowed = (odds > 0) & (new.local_energy.abs() < torch.inf) & (new.sign * old.sign * controls.fixed_node >= 0)
        probability = keep(torch.where(allowed, odds.clamp(max=1), 0))

        stayed = old._replace(age=old.age + 1)
        walkers = Walkers(*(torch.where(uniform[-1] < probability, *pair) for pair in zip(new, stayed, strict=True)))
        return walkers, Attempt(
            probability,
            torch.where(allowed, new.local_energy, old.local_energy),
            _drift_ratio(forth.limit, old.gradient),
            torch.where(allowed, _drift_ratio(back.limit, new.gradient), 0),
            diffusion.sum(0),
        )


def _drift_ratio(limit: Tensor, gradient: Tensor) -> Tensor:
    squares = gradient.square().sum(0) + 1e-300
    return ((limit.square() * squares).sum(0) / squares.sum(0)).sqrt()
