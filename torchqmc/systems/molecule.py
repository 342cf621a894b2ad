"""Atoms, ions and molecules."""

from collections import Counter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqmc.errors import InputError
from torchqmc.systems.base import System, length
from torchqmc.systems.elements import SYMBOLS, ShellElectron, hund_spin, shell_electrons
from torchqmc.systems.geometry import Atoms, parse_atoms


class Home(NamedTuple):
    """Where an electron belongs in a picture of separate atoms."""

    atom: int
    electron: ShellElectron


class Molecule(System, stored_as="molecule"):
    """An atom, ion or molecule with clamped nuclei.

    Args:
        atoms: As in "Li 0 0 0; H 0 0 3.015", or (symbol, position) pairs.
        charge: Nuclear charges minus electrons.
        spin: Up minus down electrons. By default Hund's rule for one atom, else the lowest possible.
        unit: Of the positions, "bohr" or "angstrom".
    """

    def __init__(self, atoms: Atoms, *, charge: int = 0, spin: int | None = None, unit: str = "bohr") -> None:
        numbers, positions = parse_atoms(atoms, unit)
        electrons = sum(numbers) - charge
        if charge != int(charge) or electrons < 1:
            raise InputError(f"A charge of {charge} is impossible: it must be whole and leave an electron.")
        if charge < -2 * len(numbers):
            raise InputError(f"A charge of {charge} is impossible: these nuclei cannot bind so many electrons.")
        if spin is None:
            spin = hund_spin(int(electrons)) if len(numbers) == 1 else electrons % 2
        if abs(spin) > electrons or (electrons - spin) % 2:
            parity = "odd" if electrons % 2 else "even"
            raise InputError(
                f"A spin of {spin} is impossible with {electrons} electrons: "
                f"up minus down must be {parity} and at most {electrons} in size."
            )
        up, down = int(electrons + spin) // 2, int(electrons - spin) // 2
        super().__init__(up, down, torch.tensor(positions), torch.tensor(numbers, dtype=torch.float64))
        self.numbers, self.charge, self.spin = numbers, int(charge), int(spin)

    @property
    def symbols(self) -> list[str]:
        return [SYMBOLS[number - 1] for number in self.numbers]

    @property
    def formula(self) -> str:
        return "".join(f"{symbol}{count if count > 1 else ''}" for symbol, count in Counter(self.symbols).items())

    def arguments(self) -> dict[str, Any]:
        atoms = list(zip(self.symbols, self.nuclei.tolist(), strict=True))
        return {"atoms": atoms, "charge": self.charge, "spin": self.spin}

    def extra_repr(self) -> str:
        return f"{self.formula}, charge={self.charge}, spin={self.spin}"

    def homes(self, mirrored: bool = False) -> list[Home]:
        """One home per electron, up ones first, such that a stretched bond ends in two sensible atoms.

        Each atom keeps Hund's rule, and atoms point their spins so that the total comes out right.
        `mirrored` goes through the atoms in reverse, which gives the opposite pattern where there are two.
        """
        order = list(range(len(self.numbers)))[:: -1 if mirrored else 1]
        counts = list(self.numbers)
        for _ in range(abs(self.charge)):
            loosest = max(order, key=lambda atom: _looseness(self.numbers[atom], counts[atom], self.charge))
            counts[loosest] -= 1 if self.charge > 0 else -1

        channels: tuple[list[Home], list[Home]] = ([], [])
        for atom in sorted(order, key=lambda atom: -hund_spin(counts[atom])):
            points_up = len(channels[0]) - len(channels[1]) <= self.spin - (self.spin < 0)
            for electron in shell_electrons(self.numbers[atom], counts[atom]):
                channels[electron.majority != points_up].append(Home(atom, electron))
        up, down = (sorted(homes, key=lambda home: -home.electron.exponent) for homes in channels)
        return up + down[::-1]  # if the split is not at `self.up`, the loosest electrons change spin

    def initial_positions(self, walkers: int, generator: torch.Generator) -> Tensor:
        halves = []
        for mirrored, count in ((False, walkers - walkers // 2), (True, walkers // 2)):
            homes = self.homes(mirrored)
            centres = self.nuclei.cpu()[[home.atom for home in homes]].T[:, :, None]
            radii = torch.tensor([(electron.shell + 0.5) / electron.exponent for _, electron in homes])
            noise = torch.randn(4, self.electrons, count, dtype=torch.float64, generator=generator)
            halves.append(centres + noise[:3] / length(noise[:3]) * radii[:, None] * (0.3 * noise[3]).exp())
        return torch.cat(halves, -1)


def _looseness(number: int, electrons: int, charge: int) -> float:
    """How readily an atom gives up an electron (positive `charge`) or takes one (negative)."""
    if charge < 0:
        return shell_electrons(number, electrons + 1)[-1].exponent
    return -shell_electrons(number, electrons)[-1].exponent if electrons else -float("inf")
