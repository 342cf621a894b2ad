"""What the sampler needs to know about any system."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchqmc.checkpoint.storable import Storable
from torchqmc.errors import InputError
from torchqmc.settings import MOST_ELECTRONS, require_count
from torchqmc.systems.elements import AtomicElectron
from torchqmc.systems.pseudopotential import Channels

Chosen = Tensor | slice
"""Indices of electrons, which may repeat."""

ALL = slice(None)


def length(vectors: Tensor) -> Tensor:
    """Euclidean norm over the first axis."""
    return vectors.square().sum(0).sqrt()


class System(nn.Module, Storable):
    """Electrons, up ones first, among fixed point nuclei, in Hartree atomic units.

    Kernels take positions as `[dimension, electrons, walkers]`, so that loops over walkers vectorise.

    Attributes:
        nuclei: Positions `[nuclei, dimension]`. There may be none.
        charges, numbers: `[nuclei]`, and their atomic numbers.
        cusps: `[nuclei]`, the charges whose potential is singular; zero where a pseudopotential smooths it.
        semilocal: The non-local channels of the pseudopotentials, if there are any.
        spins: `[electrons]`, 0 for up and 1 for down.
        partners: `[electrons - 1, electrons]`; column i lists every electron but i.
        cutoff: In a periodic cell, the distance within which the vectors between particles are smooth.
        mass, coupling: Of a particle, and the factor of 1 / r where two meet.
        length_scale, time_scale: Over those of an atom's valence. Default ranges and time steps follow them.
        axial: Whether the potential is symmetric about z, or about the bond, so that prolate orbitals can serve.
        green_function: A class of `sampling.green` that a boundary needs in place of the usual ones.
    """

    axial = False
    green_function: Any = None
    mass = coupling = length_scale = time_scale = 1.0
    numbers: Sequence[int] = ()

    cutoff: Tensor | None
    nuclei: Tensor
    charges: Tensor
    cusps: Tensor
    semilocal: Channels | None
    spins: Tensor
    partners: Tensor
    nuclear_repulsion: Tensor

    def __init__(
        self, up: int, down: int, nuclei: Tensor | None = None, charges: Tensor | None = None, *, dimension: int = 3
    ) -> None:
        super().__init__()
        require_count("up", up, least=0)
        require_count("down", down, least=0)
        require_count("dimension", dimension)
        nuclei = torch.zeros(0, dimension, dtype=torch.float64) if nuclei is None else nuclei.double()
        charges = torch.zeros(0, dtype=torch.float64) if charges is None else charges.double()
        if nuclei.dim() != 2 or charges.shape != nuclei.shape[:1]:
            raise InputError("A system needs nuclei of shape [nuclei, dimension], and one charge for each.")
        require_count("The number of electrons", up + down, most=MOST_ELECTRONS)
        self.up, self.down, self.electrons = up, down, up + down
        self.dimension = nuclei.shape[1]
        indices = torch.arange(self.electrons)
        first, second = torch.triu_indices(len(charges), len(charges), 1)
        repulsion = charges[first] * charges[second] / length((nuclei[first] - nuclei[second]).T)
        self.register_buffer("cutoff", None, persistent=False)
        self.register_buffer("nuclei", nuclei)
        self.register_buffer("charges", charges)
        self.register_buffer("cusps", charges.clone())
        self.has_cusps, self.semilocal = len(charges) > 0, None
        self.register_buffer("spins", (indices >= up).long())
        self.register_buffer("partners", (indices + indices[1:, None]) % self.electrons)
        self.register_buffer("nuclear_repulsion", repulsion.sum())

    @property
    def largest_charge(self) -> float:
        """The inverse of the shortest length in the system, which limits time steps."""
        return max(self.charges.tolist(), default=1.0)

    @property
    def has_nodes(self) -> bool:
        return max(self.up, self.down) > 1

    @property
    def formula(self) -> str:
        """A short name for folders and summaries."""
        return type(self).__name__.lower()

    @property
    def periodic(self) -> bool:
        return self.cutoff is not None

    def arguments(self) -> dict[str, Any]:
        """What tells it from others of its class. A system that can be stored gives its constructor's arguments."""
        plain = {name: value for name, value in vars(self).items() if isinstance(value, int | float | str)}
        return plain | {name: tensor.tolist() for name, tensor in self.state_dict().items()} | {"training": True}

    def equals(self, other: "System") -> bool:
        """Whether a wave function of `other` is also one of this system."""
        return type(self) is type(other) and self.arguments() == other.arguments()

    @property
    def middle(self) -> Tensor:
        """`[dimension]`, the point that every symmetry leaves in place."""
        return self.nuclei.sum(0) / max(1, len(self.nuclei))

    def shortest(self, vectors: Tensor) -> Tensor:
        """`vectors` `[dimension, ...]` between particles, or in a periodic cell those to the nearest images."""
        return vectors

    def from_nuclei(self, points: Tensor) -> Tensor:
        """Vectors `[dimension, nuclei, points, walkers]` from each nucleus to each point."""
        return self.shortest(points[:, None] - self.nuclei.T[:, :, None, None])

    @property
    def centre_charges(self) -> Tensor:
        """Of the centres of `from_centres`."""
        return self.charges

    @property
    def centre_kinds(self) -> Tensor:
        """Equal numbers mark equivalent centres."""
        return self.centre_charges

    def from_centres(self, points: Tensor) -> Tensor:
        """As `from_nuclei`, from the points about which the electrons gather."""
        return self.from_nuclei(points)

    def from_partners(self, positions: Tensor, electrons: Chosen = ALL, points: Tensor | None = None) -> Tensor:
        """Vectors `[dimension, electrons - 1, electrons, walkers]` from each partner to each of `electrons`, or to
        `points` that they might move to."""
        points = positions[:, electrons] if points is None else points
        return self.shortest(points[:, None] - positions[:, self.partners[:, electrons]])

    def mask_of(self, electron: Tensor) -> Tensor:
        """`[electrons, 1]`, true for the `electron` `[1]`."""
        return (torch.arange(self.electrons, device=electron.device) == electron)[:, None]

    def external_potential(self, points: Tensor) -> Tensor:
        """Potential `[points, walkers]` of one electron."""
        return -(self.charges[:, None, None] / length(self.from_nuclei(points))).sum(0)

    def interaction(self, positions: Tensor) -> Tensor:
        """Repulsion `[walkers]` among the electrons."""
        return 0.5 * (1 / length(self.from_partners(positions))).sum(0).sum(0)

    def potential(self, positions: Tensor) -> Tensor:
        """Total local potential energy `[walkers]`, nuclear repulsion included."""
        return self.external_potential(positions).sum(0) + self.interaction(positions) + self.nuclear_repulsion

    def slow_coordinate(self, positions: Tensor) -> Tensor:
        """A function `[walkers]` that relaxes about as slowly as any: the size of the electron cloud."""
        return (positions - self.middle[:, None, None]).square().sum((0, 1))

    def initial_positions(self, walkers: int, generator: torch.Generator) -> Tensor:
        """A plausible start `[dimension, electrons, walkers]`, on the CPU."""
        return torch.randn(self.dimension, self.electrons, walkers, dtype=torch.float64, generator=generator)

    def atomic_electrons(self) -> Sequence[AtomicElectron]:
        """Each electron's place in a picture of separate atoms, up ones first; none if there are no atoms."""
        return ()

    def ionized(self, spin: int) -> "System":
        """The same system without one electron of this `spin`, 0 for up and 1 for down."""
        raise InputError(f"{self.formula} has no ion: give invert.ionization_energy, or set invert.cation=false.")

    def default_active_space(self) -> tuple[int, int]:
        """The electrons and orbitals among which self-healing excites."""
        raise InputError("Healing is for atoms, molecules and the box.")
