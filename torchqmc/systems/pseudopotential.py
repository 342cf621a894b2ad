"""Semi-local pseudopotentials."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchqmc.checkpoint.storable import Storable
from torchqmc.errors import InputError
from torchqmc.extras import require
from torchqmc.systems.elements import SYMBOLS, atomic_number

LOCAL = -1
HIGHEST_CHANNEL = 4


class Term(NamedTuple):
    """coefficient r^power exp(-exponent r^2), for one angular momentum or, if `channel` is `LOCAL`, for all."""

    channel: int
    power: int
    exponent: float
    coefficient: float


@dataclass(frozen=True)
class Pseudopotential(Storable):
    """What stands in for `core` electrons, beside the Coulomb potential of the charge that is left."""

    core: int
    terms: Sequence[Term]
    name: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        terms = [Term(int(channel), int(power), float(a), float(c)) for channel, power, a, c in self.terms if c]
        if any(not LOCAL <= term.channel <= HIGHEST_CHANNEL or not term.exponent > 0 for term in terms):
            raise InputError("A pseudopotential needs positive exponents, and channels no higher than g.")
        object.__setattr__(self, "terms", tuple(sorted(terms)))

    @classmethod
    def named(cls, name: str, symbol: str) -> "Pseudopotential":
        """From PySCF's library."""
        library = require("pyscf.gto.basis", "A pseudopotential")
        if not re.fullmatch(r"bfd|ccecp[\w-]*", name.lower()) or Path(name).is_file():
            raise InputError(f"Unknown pseudopotential '{name}': use bfd or ccecp.")
        try:
            with warnings.catch_warnings(action="ignore"):
                core, channels = library.load_ecp(name, symbol)
        except (RuntimeError, ValueError, LookupError):
            raise InputError(f"The pseudopotential '{name}' does not cover the element {symbol}.") from None
        terms = [
            Term(channel, index - 2, exponent, coefficient)
            for channel, by_power in channels
            for index, pairs in enumerate(by_power)
            for exponent, coefficient, *_ in pairs
        ]
        return cls(core, terms, name.lower())

    @property
    def softening(self) -> float:
        """The charge whose singularity the local part cancels."""
        return sum(term.coefficient for term in self.terms if (term.channel, term.power) == (LOCAL, -1))


Ecp = str | Mapping[str, str | None] | Sequence[Pseudopotential | None] | None
"""One name for all elements, a name by element, or each atom's own."""


def pseudopotentials_of(numbers: Sequence[int], ecp: Ecp) -> list[Pseudopotential | None]:
    if ecp is None or isinstance(ecp, str):
        ecp = {SYMBOLS[number - 1]: ecp for number in numbers}
    if isinstance(ecp, Mapping) and all(name is None or isinstance(name, str) for name in ecp.values()):
        names = {atomic_number(str(symbol)): name for symbol, name in ecp.items() if name and name.lower() != "none"}
        found = {key: Pseudopotential.named(name, SYMBOLS[key - 1]) for key, name in names.items() if key in numbers}
        return [found.get(number) for number in numbers]
    if isinstance(ecp, list | tuple) and [isinstance(x, Pseudopotential | None) for x in ecp] == [True] * len(numbers):
        return list(ecp)
    raise InputError(f"system.ecp must be a name, or a name for each element as in {{O:bfd}}, not {ecp}.")


class Channels(nn.Module):
    """The radial functions of some channels of every nucleus. Missing terms are zero."""

    table: Tensor

    def __init__(self, pseudopotentials: Sequence[Pseudopotential | None], channels: Sequence[int]) -> None:
        super().__init__()
        terms = [
            [
                [term[1:] for term in (atom.terms if atom else ()) if term.channel == channel]
                for atom in pseudopotentials
            ]
            for channel in channels
        ]
        most = max(1, *(len(entry) for channel in terms for entry in channel))
        padded = [[entry + [(0, 1.0, 0.0)] * (most - len(entry)) for entry in channel] for channel in terms]
        table = torch.tensor(padded, dtype=torch.float64).permute(3, 2, 0, 1)
        self.register_buffer("table", table[..., None, None].contiguous(), persistent=False)
        self.count = len(channels)

    def forward(self, squares: Tensor) -> Tensor:
        """`[channels, nuclei, points, walkers]`, from squared distances `[nuclei, points, walkers]`."""
        powers, exponents, coefficients = self.table
        return (coefficients * (powers / 2 * squares.log() - exponents * squares).clamp(min=-200).exp()).sum(0)
