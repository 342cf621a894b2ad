"""The uniform electron gas."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqmc.errors import InputError
from torchqmc.hamiltonian.ewald import Ewald
from torchqmc.runtime.native import Native, native
from torchqmc.settings import MOST_ELECTRONS, require_count, require_positive
from torchqmc.systems.base import System
from torchqmc.systems.waves import StandingWaves, wave_numbers


class ElectronGas(System):
    """The uniform electron gas in a periodic cube, with closed shells at the Gamma point.

    The interaction is the Ewald sum with a neutralising background. Energies are those of the whole cell, without a
    finite-size correction. Positions are never folded back into the cell, so an observable must be periodic itself. It
    has the public members of `System`; the others may change.

    Args:
        rs: The Wigner-Seitz radius in bohr, that of a sphere which holds one electron on average.
        electrons: The number of electrons. It must close a shell: 2, 14, 38, 54, ..., or half that if `polarized`.
        polarized: Whether all spins are up. Otherwise half of them are.
        interacting: False leaves out the Coulomb interaction, which gives the free Fermi gas.

    Raises:
        InputError: If `rs` is not positive, or `electrons` does not close a shell or exceeds 1000.

    Example:
        >>> import torchqmc
        >>> gas = torchqmc.ElectronGas(rs=1, electrons=14)
        >>> round(torchqmc.scf(gas).energy.mean / gas.electrons, 4)  # Hartree-Fock, per electron
        0.6065
    """

    cutoff: Tensor

    def __init__(self, rs: float = 5.0, electrons: int = 54, *, polarized: bool = False, interacting: bool = True):
        require_positive("system.rs", rs)
        require_count("system.electrons", electrons, most=MOST_ELECTRONS)
        self.rs, self.polarized, self.kinds = float(rs), bool(polarized), 1 if polarized else 2
        _require_closed_shells(electrons, self.kinds)
        up = electrons // self.kinds
        super().__init__(up, electrons - up)
        self.density = 3 / (4 * math.pi * rs**3)
        self.side = (electrons / self.density) ** (1 / 3)
        self.fermi_wave_number = (6 * math.pi**2 * self.density / self.kinds) ** (1 / 3)
        self.coupling, self.length_scale, self.time_scale = float(interacting), 1.2 * rs**0.75, self.rs**2
        self.cutoff = torch.tensor(self.side / 2, dtype=torch.float64)
        self.ewald = Ewald(self.side, electrons) if interacting else None
        self.longest = StandingWaves(self.side, wave_numbers(1)[1:])

    def arguments(self) -> dict[str, Any]:
        interacting = self.ewald is not None
        return {"rs": self.rs, "electrons": self.electrons, "polarized": self.polarized, "interacting": interacting}

    @property
    def formula(self) -> str:
        return "electron_gas"

    def __repr__(self) -> str:
        return f"ElectronGas({self.rs:g}, {self.electrons}{', polarized=True' * self.polarized})"

    def waves_below(self, wave_number: float) -> StandingWaves:
        """The standing waves up to `wave_number`, without the constant one."""
        numbers = wave_numbers(max(1, (wave_number * self.side / (2 * math.pi)) ** 2))
        return StandingWaves(self.side, numbers[1:]).to(self.spins.device)

    def shortest(self, vectors: Tensor) -> Tensor:
        return vectors - 2 * self.cutoff * (vectors * (0.5 / self.cutoff)).round()

    def external_potential(self, points: Tensor) -> Tensor:
        return torch.zeros_like(points[0])

    def interaction(self, positions: Tensor) -> Tensor:
        """The Ewald energy `[walkers]`, which includes the periodic images and the background."""
        if self.ewald is None:
            return torch.zeros_like(positions[0, 0])
        # The first half of the partners holds every pair once, but those half-way round twice.
        rows = torch.arange(1, self.electrons // 2 + 1, device=positions.device)
        squares = self.shortest(positions[:, None] - positions[:, self.partners[: len(rows)]]).square().sum(0)
        shares = torch.where(2 * rows == self.electrons, 0.5, 1.0)[:, None]
        return (shares * self.ewald.screened(squares).sum(1)).sum(0) + self.ewald(positions)

    def native_cell(self) -> Native | None:
        return native("systems/cell.h", "PeriodicCube", self.side)

    def native_potential(self) -> Native | None:
        return self.ewald.native(self.electrons) if self.ewald else native("hamiltonian/ewald.h", "NoPotential")

    def slow_coordinate(self, positions: Tensor) -> Tensor:
        """The sum of the density's Fourier components with the longest wavelength."""
        return self.longest.sums(positions).sum(0)

    def initial_positions(self, walkers: int, generator: torch.Generator) -> Tensor:
        return self.side * torch.rand(3, self.electrons, walkers, dtype=torch.float64, generator=generator)


def closed_shells(most: int) -> list[int]:
    """The numbers of plane waves in closed shells (1, 7, 19, ...), up to at least the first beyond `most`."""
    squares = np.square(wave_numbers((most ** (1 / 3) * 0.63 + 2) ** 2)).sum(1)
    return np.unique(squares, return_counts=True)[1].cumsum().tolist()


def _require_closed_shells(electrons: int, kinds: int) -> None:
    counts = [kinds * count for count in closed_shells(electrons)]
    if electrons not in counts:
        nearest = [count for count in counts if count < electrons][-1:] + [c for c in counts if c > electrons][:1]
        raise InputError(
            f"{electrons} electrons do not close a shell of the {'un' * (kinds - 1)}polarised gas: "
            f"take {' or '.join(map(str, nearest))}."
        )
