"""Molden files. IOData knows how each program normalises its functions, but reads only a strict layout."""

import math
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from torchqmc.errors import InputError
from torchqmc.extras import require
from torchqmc.meanfield.gaussian.contents import Contents
from torchqmc.meanfield.gaussian.reference import occupied_determinant
from torchqmc.orbitals.gaussian_basis import GaussianBasis, GaussianShell, monomials, solid_harmonic
from torchqmc.systems.elements import SYMBOLS, element_of
from torchqmc.systems.geometry import BOHR_PER_UNIT
from torchqmc.text import read_number, read_text

DEGREES = "spdfgh"
SPHERICAL = {"5d": (2, 3), "5d7f": (2, 3), "7f": (3,), "5d10f": (2,), "9g": (4, 5)}

Line = tuple[int, list[str]]
"""A line's number and words."""


def read_molden(path: Path) -> Contents:
    iodata, text = require("iodata", "A Molden file"), _Text(path)
    numbers, charges, positions = text.atoms()
    strict = ["[Molden Format]", "[Atoms] AU"]
    strict += [f"H {index} 1 {x!r} {y!r} {z!r}" for index, (x, y, z) in enumerate(positions.tolist(), 1)]
    shells, size = text.shells(len(numbers))
    strict += [*shells, *(f"[{flag}]" for flag in SPHERICAL if flag in text.sections), *text.orbitals(size)]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        Path(folder, "strict.molden").write_text("\n".join(strict) + "\n")
        for threshold in (1e-4, 2e-3):  # some programs write few digits
            try:
                data = iodata.load_one(str(Path(folder, "strict.molden")), norm_threshold=threshold)
                break
            except iodata.utils.LoadError:
                continue
        else:
            raise InputError(f"The orbitals in '{path}' are not normalised in the convention of any known program.")

    converted = [_shell(shell, data.obasis.conventions) for shell in data.obasis.shells]
    transform, mo = block_diag(*(block for _, block in converted)), data.mo
    occupations = [mo.occs] if mo.kind == "restricted" else [mo.occsa, mo.occsb]
    return Contents(
        numbers,
        charges,
        GaussianBasis(positions, [shell for shell, _ in converted]),
        ((transform @ mo.coeffsa).T, (transform @ mo.coeffsb).T),
        occupied_determinant(occupations),
    )


def _shell(shell: Any, conventions: dict[tuple[int, str], list[str]]) -> tuple[GaussianShell, np.ndarray]:
    """Ours, and the matrix from IOData's normalised functions to ours."""

    def odd_factorial(power: int) -> int:
        return math.prod(range(1, 2 * power, 2))

    degree, exponents, columns = int(shell.angmoms[0]), shell.exponents, []
    for label in conventions[degree, shell.kinds[0]]:
        if shell.kinds[0] == "c":
            powers = tuple(map(label.count, "xyz"))
            column = np.array([p == powers for p in monomials(degree)]) / math.prod(map(odd_factorial, powers)) ** 0.5
        else:
            column = solid_harmonic(degree, int(label[-1]) * (-1 if "s" in label else 1)) / odd_factorial(degree) ** 0.5
        columns.append(-column if label.startswith("-") else column)
    coefficients = shell.coeffs[:, 0] * (2 * exponents / np.pi) ** 0.75 * (4 * exponents) ** (degree / 2)
    return GaussianShell(int(shell.icenter), degree, exponents, coefficients), np.column_stack(columns)


class _Text:
    """The sections of a file, checked and written again in the strict layout."""

    def __init__(self, path: Path) -> None:
        self.path, self.options, name = path, {}, ""
        self.sections: dict[str, list[Line]] = {"": []}
        for number, line in enumerate(read_text(path).lower().split("\n"), 1):
            if heading := re.match(r"\s*\[([^]]+)\](.*)", line):
                name = "".join(heading[1].split())
                if name in ("atoms", "gto", "mo") and name in self.sections:
                    raise self.fault(number, f"begins a second section [{name}]")
                self.sections[name], self.options[name] = [], heading[2]
            elif words := line.replace("=", " = ").split():
                self.sections[name].append((number, words))
        if "sto" in self.sections:
            raise InputError(f"'{path}' holds Slater-type orbitals, and only Gaussian ones can be read.")
        if missing := [name for name in ("atoms", "gto", "mo") if not self.sections.get(name)]:
            raise InputError(f"'{path}' is truncated or not a Molden file: it has no section [{missing[0].upper()}].")

    def fault(self, number: int, what: str) -> InputError:
        return InputError(f"Line {number} of '{self.path}' {what}.")

    def numbers(self, line: Line, count: int, what: str, skip: int = 0) -> list[float]:
        values = [value for value in map(read_number, line[1][skip : skip + count]) if value is not None]
        if len(values) != count:
            raise self.fault(line[0], f"must hold {what}: the file is damaged or truncated")
        return values

    def atoms(self) -> tuple[list[int], list[int], np.ndarray]:
        """Atomic numbers, the charges that the file gives them, and positions. A ghost has the charge 0."""
        unit = re.search(r"ang|a\.?u|bohr", self.options["atoms"])
        if unit is None:
            raise InputError(f"The section [Atoms] of '{self.path}' names no unit: add AU or Angs.")
        numbers: list[int] = []
        charges, positions = {}, []
        for line in self.sections["atoms"]:
            _, charge, *position = self.numbers(line, 5, "a name, a number, a charge and a position", skip=1)
            ghost = charge == 0 or re.match(r"x(?!e)|gh|bq|@", line[1][0])
            number = element_of(line[1][0]) or element_of(f"{charge:g}")
            if not ghost and (number is None or not 0 < charge <= number or charge % 1):
                raise self.fault(line[0], f"must name an element from H to {SYMBOLS[-1]} and its charge")
            charges[len(numbers)] = 0 if ghost else int(charge)
            numbers.append(number or 0)
            positions.append(position)
        for line in self.sections.get("core", []) + self.sections.get("pseudo", []):
            words = " ".join(line[1]).replace(":", " ").split()[-2:]
            atom, count = map(int, self.numbers((line[0], words), 2, "an atom's number and a count of electrons"))
            if atom - 1 not in charges:
                raise self.fault(line[0], "names an atom that is not there")
            charges[atom - 1] = numbers[atom - 1] - count if line in self.sections.get("core", []) else count
        return (
            numbers,
            list(charges.values()),
            np.array(positions) * BOHR_PER_UNIT["angstrom" if unit[0] == "ang" else "bohr"],
        )

    def shells(self, atoms: int) -> tuple[list[str], int]:
        """The lines, and the number of functions."""
        spherical = {degree for flag, degrees in SPHERICAL.items() if flag in self.sections for degree in degrees}
        lines, strict, size = iter(self.sections["gto"]), ["[GTO]"], 0
        for line in lines:
            number, (label, *rest) = line
            if label.isdecimal() and 0 < int(label) <= atoms:
                strict += [""] * (len(strict) > 1) + [f"{label} 0"]
                continue
            if label not in (*DEGREES, "sp") or len(strict) == 1:
                raise self.fault(number, "must begin an atom's basis or a shell from s to h")
            count = self.numbers(line, 1, "the number of primitives", skip=1)[0]
            scale = (read_number(rest[1]) if len(rest) > 1 else None) or 1.0
            rows = [self.numbers(next(lines, (number, [])), 1 + len(label), "a primitive") for _ in range(int(count))]
            if not rows or min(row[0] for row in rows) <= 0:
                raise self.fault(number, "begins a shell without positive exponents")
            for column, degree in enumerate(map(DEGREES.index, label), 1):
                strict += [
                    f"{DEGREES[degree]} {len(rows)} 1.0",
                    *(f"{row[0] * scale**2!r} {row[column]!r}" for row in rows),
                ]
                size += 2 * degree + 1 if degree in spherical else len(monomials(degree))
        return [*strict, ""], size

    def orbitals(self, size: int) -> list[str]:
        """A file may leave out coefficients that are zero."""
        orbitals: list[tuple[int, dict[str, Line], dict[float, float]]] = []
        for line in self.sections["mo"]:
            if "=" in line[1]:
                if not orbitals or orbitals[-1][2]:
                    orbitals.append((line[0], {}, {}))
                orbitals[-1][1][line[1][0][:3]] = line
                continue
            index, value = self.numbers(line, 2, "a function's number and its coefficient")
            if not orbitals or not 1 <= index <= size:
                raise self.fault(line[0], f"names function {index:g} of {size}: is a flag such as [5D] wrong?")
            orbitals[-1][2][index] = value
        *others, (start, _, last) = orbitals
        if not last or (others and len(last) < size == min(len(values) for _, _, values in others)):
            raise self.fault(start, "begins an orbital that has no end: the file is truncated")

        strict = ["[MO]"]
        for start, keys, values in orbitals:
            (occupation,) = self.numbers(keys.get("occ", (start, [])), 1, "an orbital with its occupation", skip=2)
            spin = "Beta" if "beta" in keys.get("spi", (start, []))[1] else "Alpha"
            strict += ["Ene= 0", f"Spin= {spin}", f"Occup= {occupation}"]
            strict += [f"{index} {values.get(index, 0.0)!r}" for index in range(1, size + 1)]
        return strict
