"""Structure formats that ASE reads.

ASE is given only a cleaned copy and the name of a format in `ASE_FORMATS`. It never chooses a reader itself, since
some of its readers unpickle files, open databases or start programs.
"""

import re
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torchqmc.errors import InputError
from torchqmc.extras import require
from torchqmc.settings import MOST_ATOMS, require_count
from torchqmc.systems.elements import SYMBOLS, element_of
from torchqmc.systems.geometry import Structure
from torchqmc.text import filled_lines, read_number

SEVERAL = "It holds several frames: give a file with one geometry."
REPEATED_SITE = "The file lists some site twice, or two that its symmetry relates. Only one atom is put there."
_REAL = r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[de][+-]?[0-9]+)?"


def _read(kind: str, lines: list[str], **options: bool) -> Structure:
    read = require("ase.io", "This structure format").read
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True, action="always") as doubts:
        path = Path(folder, "structure")  # some readers take only a path
        path.write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")
        try:
            frames = read(path, ":", kind, parallel=False, do_not_split_by_at_sign=True, **options)
        except Exception as error:  # ASE's readers have no error of their own
            cause = " ".join(f"{type(error).__name__} {error}".split())[:200]
            raise InputError(f"It is damaged, or not in the format '{kind}' (ASE reports: {cause}).") from None
    frames = [frame for frame in frames if len(frame)]
    if len(frames) != 1:
        raise InputError(SEVERAL if frames else "It holds no atoms.")
    (atoms,) = frames
    if unknown := [atom.symbol for atom in atoms if not 0 < atom.number <= len(SYMBOLS)]:
        raise InputError(f"It holds the element {unknown[0]}, and only those from H to {SYMBOLS[-1]} can be sampled.")
    cell = atoms.cell.array[atoms.pbc] if atoms.pbc.any() else None
    sites = [[*own.values()] for own in atoms.info.get("occupancy", {}).values()]
    disordered = any(others or (isinstance(share, int | float) and share < 0.999) for share, *others in sites)
    found = [REPEATED_SITE] * any("are equivalent" in str(own.message) for own in doubts)
    return Structure(atoms.numbers.tolist(), atoms.positions, cell=cell, warnings=found, disordered=disordered)


def _filled(text: str) -> list[str]:
    """The lines as ASE wants them: none blank, with single spaces and without Fortran's exponent D."""
    return filled_lines(re.sub(r"(?<=[0-9.])[dD](?=[+-]?[0-9]+\b)", "e", text))


def _whole_number(pattern: str, text: str) -> int | None:
    """That which follows a key and an equals sign."""
    if not (match := re.search(rf"{pattern} ?[=:] ?([^\s,/}}]+)", text)):
        return None
    if (value := read_number(match[1])) is None or value % 1:
        raise InputError(f"Its charge and spin must be whole numbers, and not '{match[1][:20]}'.")
    return int(value)


def _hydrogen_warnings(structure: Structure) -> list[str]:
    missing = 1 not in structure.numbers and len(structure.numbers) > 2 and 6 in structure.numbers
    return ["The structure has no hydrogen atoms, which this format often leaves out. None were added."] * missing


def _pdb(text: str) -> Structure:
    lines = [line.strip() for line in text.upper().split("\n")]
    guessed = any(
        line.startswith(("ATOM", "HETATM")) and _in_columns(line) and not line[76:78].strip().isalpha()
        for line in lines
    )
    lines = [_pdb_atom(line) if line.startswith(("ATOM", "HETATM")) else line for line in lines]
    atoms = [line for line in lines if line.startswith(("ATOM", "HETATM"))]
    if len({line[16] for line in atoms} - {" "}) > 1:
        raise InputError("It gives alternate locations for some atoms: keep one of them.")
    # A cube of 1 angstrom is the format's way to say that there is no cell. ORIGX is not needed.
    cells = [line.split()[1:7] for line in lines if line.startswith("CRYST1")]
    cells = [cell for cell in cells if len(cell) == 6 and not re.fullmatch(r"([01]\.?0* ){3}.*", " ".join(cell))]
    heading = ["CRYST1{:>9}{:>9}{:>9}{:>7}{:>7}{:>7}".format(*cell) for cell in cells[:1]]
    structure = _read("proteindatabank", heading + [line for line in lines if line.startswith(("ATOM", "HETA", "END"))])
    charges = [int(line[79] + line[78]) for line in atoms if re.fullmatch(r"[0-9][+-]", line[78:80])]
    found = _hydrogen_warnings(structure)
    if guessed:
        elements = ", ".join(SYMBOLS[number - 1] for number in sorted(set(structure.numbers)))
        found.append(f"The PDB file lacks elements in columns 77 and 78, so the atoms' names are read as {elements}.")
    return replace(structure, charge=sum(charges) if charges else None, warnings=found)


def _in_columns(line: str) -> bool:
    return line[34:51:8] == "..."


def _pdb_atom(line: str) -> str:
    """In the format's columns and with its element, for ASE would take the alpha carbon CA for calcium."""
    if not _in_columns(line):
        numbers, last = re.findall(r"-?[0-9]{1,4}\.[0-9]{1,3}\b", line), re.search(r"\s([A-Z]{1,2})([0-9][+-])?$", line)
        if not last or len(numbers) < 3 or len(numbers) != line.count("."):
            raise InputError(f"'{line[:80]}' must have its coordinates in columns 31 to 54, as PDB's are fixed.")
        line = "{:30}{:>8}{:>8}{:>8}{:>24}{}".format("HETATM", *numbers[:3], last[1], last[2] or "")
    line = line.ljust(80)
    by_name = "H" if line[12] == "H" and line[15] != " " else re.sub("[^A-Z]", "", line[12:14])
    label = line[76:78].strip() if line[76:78].strip().isalpha() else by_name
    if not (number := element_of(label)):
        raise InputError(f"'{line[:80].strip()}' must name an element from H to {SYMBOLS[-1]} in columns 77 and 78.")
    return f"{line[:22]}   1{line[26:76]}{SYMBOLS[number - 1]:>2}{line[78:]}"


def _molfile(text: str) -> Structure:
    """ASE reads the atoms. The formal charges, and the signs of a mere drawing, are read here."""
    lines = _filled(text.upper())
    if "M V30 BEGIN ATOM" in lines:
        lines = _as_v2000(lines)
    atom = re.compile(r"(-?[0-9]*\.[0-9]+(E[+-]?[0-9]+)? ){3}[A-Z*]")
    starts = [k for k in range(1, len(lines)) if atom.match(lines[k]) and not atom.match(lines[k - 1])]
    counts = re.match(r"[0-9]{1,6}\b", lines[starts[0] - 1]) if starts else None
    if not counts:
        raise InputError("It must have a line of counts, and then the atoms, as a molfile has.")
    if sum(line == "M END" for line in lines) > 1:
        raise InputError(SEVERAL)
    count = int(counts[0][:-3] or counts[0])  # a count of a hundred bonds touches that of the atoms
    rows = [line.split() for line in lines[starts[0] : starts[0] + count + 1] if atom.match(line)]
    if len(rows) != count:
        raise InputError(f"It counts {count} atoms, but {'more' if len(rows) > count else len(rows)} follow.")
    block = [" ".join([*row[:3], {"D": "H", "T": "H"}.get(row[3], row[3].capitalize())]) for row in rows]
    structure = _read("sdf", ["", "", "", f"{count:3}", *block])

    # Lines "M  CHG" and "M  RAD" take the place of the codes in the atoms' own lines.
    listed = [line.split() for line in lines if re.fullmatch(r"M (CHG|RAD)( [+-]?[0-9]{1,3})+", line)]
    charges = [int(word) for words in listed if words[1] == "CHG" for word in words[4::2]]
    codes = [] if listed else [row[5] for row in rows if row[5:]]
    charges += [4 - int(code) for code in codes if code in ("1", "2", "3", "5", "6", "7")]
    found = _hydrogen_warnings(structure)
    if any(line.endswith("2D") or re.search(r"[0-9]{10}2D", line) for line in lines[: starts[0] - 1]):
        found.append("The molfile is marked as 2D, so its coordinates may be those of a drawing and not a geometry.")
    if any(words[1] == "RAD" for words in listed) or "4" in codes:
        found.append("The molfile marks radicals, which do not set the spin: check system.spin.")
    return replace(structure, charge=sum(charges) if charges else None, warnings=found)


def _as_v2000(lines: list[str]) -> list[str]:
    """The heading, atoms, charges and radicals of a V3000 molfile, which ASE cannot read."""
    lines = "\n".join(lines).replace("-\nM V30 ", "").split("\n")  # continued lines
    start = lines.index("M V30 BEGIN ATOM")
    if "M V30 END ATOM" not in lines[start:]:
        raise InputError("Its block of atoms has no end, so it may be truncated.")
    rows = [line.split()[3:] for line in lines[start + 1 : lines.index("M V30 END ATOM", start)]]
    positions = [[read_number(word) for word in row[1:4]] for row in rows]
    if any(len(position) != 3 or None in position for position in positions):
        raise InputError("Each of its atoms must have a number, an element and three coordinates.")
    atoms = [f"{x:.12E} {y:.12E} {z:.12E} {row[0]}" for (x, y, z), row in zip(positions, rows, strict=True)]
    marks = [f"M {word[:3]} 1 1 {word[4:]}" for row in rows for word in row[4:] if re.match("(CHG|RAD)=[^0]", word)]
    return [*lines[:start], str(len(rows)), *atoms, *marks, *(line for line in lines if line == "M END")]


def _poscar(text: str) -> Structure:
    title, _, rest = text.partition("\n")
    lines = _filled(rest)
    if lines and not re.match(r"[+-]?[0-9.]+( |$)", lines[0]):  # blank lines came first
        title, *lines = lines
    if len(lines) < 7 or not lines[4][0].isalpha():
        raise InputError("Its sixth line must name the elements, as in the POSCAR files of VASP 5.")
    counts = lines[5].partition("!")[0].split()
    if not all(re.fullmatch("[0-9]{1,9}", count) for count in counts):
        raise InputError("Its seventh line must count the atoms of each element.")
    require_count("The number of atoms", atoms := sum(map(int, counts)), most=MOST_ATOMS)
    end = 7 + lines[6].lower().startswith("s") + atoms  # velocities may follow
    return _read("vasp", [title, *lines[:4], lines[4].title(), *lines[5:end]])


def _turbomole(text: str) -> Structure:
    lines = _filled(text.lower())
    heading = next((line for line in lines if line.startswith("$coord")), "")
    if "frac" in heading or any(re.match(r"\$periodic [123]", line) for line in lines):
        raise InputError("It is periodic, and only molecules can be read in this format.")
    structure = _read("turbomole", [line for line in lines if not line.startswith("#")])
    state = next((line for line in lines if line.startswith("$eht")), "")
    return replace(
        structure,
        positions=structure.positions / require("ase.units", "This structure format").Bohr,
        unit="angstrom" if "ang" in heading else "bohr",
        charge=_whole_number("charge", state),
        spin=_whole_number("unpaired", state),
    )


def _aims(text: str) -> Structure:
    """Only the atoms and the cell are passed on, as ASE would evaluate the expressions of constraints."""
    rows = [line.split() for line in _filled(text.lower())]
    rows = [row for row in rows if row[0] in ("atom", "atom_frac", "lattice_vector")]
    return _read("aims", [" ".join([*row[:4], *map(str.capitalize, row[4:5])]) for row in rows])


def _gen(text: str) -> Structure:
    return _read("gen", [line.title() for line in _filled(text) if not line.startswith("#")])


def _xsf(text: str) -> Structure:
    return _read("xsf", _filled(text.upper()))


def _cif(text: str) -> Structure:
    """The format ignores the case of its tags, and ASE needs the capitals of the elements and of the space group."""

    def cased(line: str) -> str:
        if re.match(r"_\S*(name_h-m|name_hall)", line.lower()):
            return re.sub(r"(\S+ ['\"]?)(.*)", lambda match: match[1] + match[2].capitalize(), line)
        return re.sub(r"\b[A-Za-z]{1,2}(?=[0-9]*[+-]?( |$))", lambda match: match[0].title(), line)

    return _read("cif", list(map(cased, _filled(text))))


def _espresso(text: str) -> Structure:
    lines = _filled(re.sub("[!#].*", "", text.lower()))
    cards = r"atomic_species|atomic_positions|cell_parameters|k_points"
    structure = _read("espresso-in", [re.sub(cards, lambda card: card[0].upper(), line) for line in lines])
    charge, spin = (_whole_number(key, "\n".join(lines)) for key in ("tot_charge", "tot_magnetization"))
    return replace(structure, unit="angstrom", charge=charge, spin=None if spin == -1 else spin)


def _cube(text: str) -> Structure:
    """Two lines of comments come first, and may be blank. The grid is no periodic cell."""
    lines = filled_lines(text)
    start = next((k for k, line in enumerate(lines) if re.fullmatch(rf"-?[0-9]+( {_REAL}){{3}}( [0-9]+)?", line)), 0)
    if any(line.startswith("-") for line in lines[start + 1 : start + 4]):
        raise InputError("A negative count of points marks its lengths as angstrom, which ASE does not read.")
    structure = _read("cube", ["", "", *_filled("\n".join(lines[start : start + MOST_ATOMS + 6]))], read_data=False)
    return replace(structure, unit="angstrom", cell=None)


def _chemical_json(text: str) -> Structure:
    lines = filled_lines(text.lower())
    charge, multiplicity = (_whole_number(f'"total{key}"', " ".join(lines)) for key in ("charge", "spinmultiplicity"))
    return replace(_read("cjson", lines), charge=charge, spin=multiplicity - 1 if multiplicity else None)


class Format(NamedTuple):
    """A reader, and how its files are known.

    Attributes:
        names: A pattern for the file's name in lower case.
        signature: A pattern for lines that no other format has, in lower case, with single spaces and none blank.
    """

    parse: Callable[[str], Structure]
    names: str
    signature: str


_VECTOR = rf"{_REAL} {_REAL} {_REAL}"
ASE_FORMATS = {
    "CIF": Format(_cif, r".*\.cif", r"^loop_\n_atom_site"),
    "PDB": Format(_pdb, r".*\.(pdb|ent)", r"^(atom|hetatm) ?[0-9]+ [0-9]?[a-z].{0,60}[0-9]\.[0-9]{3}\b"),
    "SDF": Format(_molfile, r".*\.(sdf?|mol)", r"^m end$|^[0-9 ]{3,40}v[23]000$"),
    "Turbomole": Format(_turbomole, r"coord|.*\.(coord|tmol)", rf"^\$coord.*\n{_VECTOR} [a-z]"),
    "XSF": Format(_xsf, r".*\.xsf", r"^primcoord.*\n[0-9]+ 1$|\A(#.*\n)*atoms$"),
    "FHI-aims": Format(_aims, r"geometry\.in.*", rf"^atom(_frac)? {_VECTOR} [a-z]"),
    "DFTB+": Format(_gen, r".*\.gen", r"\A(#.*\n)*[0-9]+ [csf]\n[a-z ]+\n1 [0-9]+ "),
    "Quantum ESPRESSO": Format(_espresso, r".*\.pwi", r"^&system\b"),
    "POSCAR": Format(
        _poscar, r".*(poscar|contcar).*|.*\.vasp", rf"^({_VECTOR}\n){{3}}([a-z].*\n)?[0-9 ]+\n(s.*\n)?[dck][a-z ]*$"
    ),
    "cube": Format(
        _cube, r".*\.cube?", rf"\A(?![0-9]+\n)(.*\n){{0,2}}(-?[0-9]+ {_VECTOR}( 1)?\n){{4}}[0-9]+ {_REAL} {_VECTOR}$"
    ),
    "Chemical JSON": Format(_chemical_json, r".*\.cjson", r'"chemical ?json" ?:'),
}
