"""The terms that multiply the wave function by a function of the positions."""

import re

from torch import Tensor, nn

from torchqmc.systems.base import System


class Potential(nn.Module):
    """A local term of the Hamiltonian. A subclass defines `forward`.

    Attributes:
        name: Under which its energy is reported. By default that of its class, as in "electric_field".
    """

    def __init__(self) -> None:
        super().__init__()
        self.name: str = getattr(self, "name", re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower())

    def forward(self, positions: Tensor) -> Tensor:
        """The energy `[walkers]` in Hartree, at `positions` `[dimension, electrons, walkers]` in bohr."""
        raise NotImplementedError


class _OfSystem(Potential):
    """The mean-field solvers need these potentials too, so the system holds their formulas."""

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system


class External(_OfSystem):
    """The attraction of the nuclei with the local part of their pseudopotentials, or a model's trap."""

    def forward(self, positions: Tensor) -> Tensor:
        return self.system.external_potential(positions).sum(0)


class Interaction(_OfSystem):
    """Among the electrons: Coulomb's, or in a periodic cell Ewald's sum."""

    def forward(self, positions: Tensor) -> Tensor:
        return self.system.interaction(positions)


class NuclearRepulsion(_OfSystem):
    def forward(self, positions: Tensor) -> Tensor:
        return self.system.nuclear_repulsion.expand(positions.shape[-1])


class WholePotential(_OfSystem):
    """All three in one, for a system that overrides `potential`."""

    name = "potential"

    def forward(self, positions: Tensor) -> Tensor:
        return self.system.potential(positions)


def potentials_of(system: System) -> list[Potential]:
    if type(system).potential is not System.potential:
        return [WholePotential(system)]
    return [External(system), Interaction(system), NuclearRepulsion(system)]
