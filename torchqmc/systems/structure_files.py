"""Structure files of any known format, and how their statements combine with the user's."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchqmc.errors import InputError
from torchqmc.systems.ase_formats import ASE_FORMATS, Format
from torchqmc.systems.bonds import without_cell
from torchqmc.systems.gaussian_input import parse_gaussian_input
from torchqmc.systems.geometry import Structure, unit_named
from torchqmc.systems.xyz import atom_count, parse_xyz, xyz_frames
from torchqmc.systems.xyz_comment import with_comment
from torchqmc.text import filled_lines, read_text

FORMATS = ASE_FORMATS | {
    "Gaussian input": Format(
        parse_gaussian_input, r".*\.(gjf|com|gau)", r"\A([%!].*\n)*#.*\n(.*\n){1,9}[+-]?[0-9]+[ ,]+[0-9]+\b"
    )
}
"""All but XYZ, in the order in which their signatures are tried."""


def frames_of(path: Path) -> list[str]:
    """The text of each frame of an XYZ file, or else of the whole file."""
    return [text] if _format_of(path, text := read_text(path)) else xyz_frames(text)


def read_structure(
    path: Path, unit: str | None, charge: int | None, spin: int | None, text: str | None = None
) -> Structure:
    """One molecule, with its unit, charge and spin settled. Those of the arguments that are None follow the file.

    The `text` of one of its frames takes the place of the whole.
    """
    return without_cell(_read(path, unit, charge, spin, text or read_text(path)), str(path))


def read_crystal(path: Path, unit: str | None) -> Structure:
    """With its cell. Its spin is that of the file's cell, if it states one."""
    structure = _read(path, unit, None, None, read_text(path))
    if structure.cell is None or len(structure.cell) < 3 or not structure.cell.any():
        raise InputError(
            f"'{path}' is not periodic in three directions: give a file with a cell, such as CIF or POSCAR."
        )
    if structure.disordered:
        raise InputError(f"'{path}' has a partly occupied site: give an ordered cell, with one whole atom on each.")
    require_neutral(structure.charge)
    return structure


def require_neutral(charge: int | None) -> None:
    if charge:
        raise InputError(f"The cell has a charge of {charge}, but a crystal must be neutral: its energy would diverge.")


def _read(path: Path, unit: str | None, charge: int | None, spin: int | None, text: str) -> Structure:
    if found := _format_of(path, text):
        try:
            structure, comment = found.parse(text), ""
        except InputError as error:
            raise InputError(f"Cannot use '{path}'. {error}") from None
    else:
        structure, comment = parse_xyz(text, path)

    given: dict[str, Any] = {"unit": unit and unit_named(unit), "charge": charge, "spin": spin}
    given = {key: value for key, value in given.items() if value is not None}
    for key, value in given.items():
        if (stated := getattr(structure, key)) not in (None, value):
            raise InputError(
                f"system.{key}={value} contradicts '{path}', which states the {key} {stated}: change one of them."
            )
    structure = with_comment(replace(structure, **given), comment, str(path))
    return replace(structure, unit=structure.unit or "angstrom")


def _format_of(path: Path, text: str) -> Format | None:
    """By the file's content, or else by its name. None stands for XYZ, which may come under any name."""
    name, lines = path.name.lower(), filled_lines(text.lower())
    content = "\n".join(lines)
    if found := next((own for own in FORMATS.values() if re.search(own.signature, content, re.MULTILINE)), None):
        return found
    if not lines or atom_count(lines[0]) is not None or name.endswith("xyz"):
        return None
    if found := next((own for own in FORMATS.values() if re.fullmatch(own.names, name)), None):
        return found
    raise InputError(
        f"Line 1 of '{path}' must give the number of atoms, as an XYZ file begins, or the file must be in one of the "
        f"formats {', '.join(FORMATS)}. The command 'ase convert' turns many others into XYZ."
    )
