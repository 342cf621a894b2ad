"""Geometries in XYZ files, plain or extended."""

import re
from pathlib import Path

from torchqmc.errors import InputError
from torchqmc.systems.elements import SYMBOLS, element_of
from torchqmc.text import read_number, read_text


def read_xyz(path: Path) -> list[tuple[str, list[float]]]:
    """Symbols and positions, in the file's unit. Blank lines may stand anywhere, and the comment may be missing."""
    lines = [(number, line) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip(" \t,;")]
    if not lines:
        raise InputError(f"'{path}' is empty.")
    (start, heading), *lines = lines
    if (count := _count(heading)) is None:
        raise InputError(f"Line {start} of '{path}' must give the number of atoms, as an XYZ file begins.")
    columns = (0, 1)
    # A comment may look like an atom, and a damaged atom like a comment: its place and the count then decide.
    if lines and sum((_atom(lines[0][1], columns) is None, lines[0][0] == start + 1, len(lines) > count)) >= 2:
        columns = _columns(path, *lines.pop(0))

    atoms: list[tuple[str, list[float]]] = []
    for number, line in lines:
        atom = _atom(line, columns)
        if len(atoms) == count and _count(line) is not None:
            raise InputError(f"Line {number} of '{path}' begins a second frame: give a file with one geometry.")
        if len(atoms) == count and atom is None:
            continue
        if len(atoms) == count:
            raise InputError(f"Line {number} of '{path}' holds an atom beyond the {count} that line {start} counts.")
        if atom is None:
            raise InputError(f"Line {number} of '{path}' must hold an element from H to Xe and three coordinates.")
        atoms.append(atom)
    if len(atoms) < count:
        raise InputError(f"Line {start} of '{path}' counts {count} atoms, but {len(atoms)} follow.")
    return atoms


def _count(line: str) -> int | None:
    match = re.fullmatch(r"\s*\+?([0-9]{1,9})([\s,;]*|\s+[^\d\s.+-].*)", line)
    return int(match[1]) if match else None


def _columns(path: Path, number: int, comment: str) -> tuple[int, int]:
    """Of the element and of x, which the comment of an extended file may set."""
    if re.search(r"""\bpbc\s*=\s*["'\[]?[\sFf,]*T""", comment, re.IGNORECASE):
        raise InputError(f"Line {number} of '{path}' makes the cell periodic, and only molecules can be read.")
    match = re.search(r"""\bproperties\s*=\s*["']?([\w:]+)""", comment, re.IGNORECASE)
    starts, column = {}, 0
    for name, width in re.findall(r"(\w+):[a-z]:([0-9]{1,3})", match[1].lower() if match else ""):
        starts[name], column = column, column + int(width)
    return starts.get("species", starts.get("z", 0)), starts.get("pos", 1)


def _atom(line: str, columns: tuple[int, int]) -> tuple[str, list[float]] | None:
    if not re.search(r"\.|,\s", line) and len(re.split(r"[\s;]+", line.strip())) >= 4:
        line = line.replace(",", ".")  # decimal commas
    words, (element, x) = re.split(r"[\s,;]+", line.strip()), columns
    position = [value for value in map(read_number, words[x : x + 3]) if value is not None]
    number = element_of(words[element]) if len(position) == 3 and element < len(words) else None
    return (SYMBOLS[number - 1], position) if number else None
