"""TREXIO files, with their determinants and pseudopotentials."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from torchqmc.errors import InputError
from torchqmc.expansions.determinants import Amplitudes, amplitudes_of
from torchqmc.extras import require
from torchqmc.meanfield.gaussian.ci_vectors import MOST_READ
from torchqmc.meanfield.gaussian.contents import ORTHONORMALITY, Contents, orthonormality_error
from torchqmc.meanfield.gaussian.formats.conventions import CERTAIN, Reading, joined, spherical_order
from torchqmc.meanfield.gaussian.reference import occupied_determinant
from torchqmc.orbitals.gaussian_basis import GaussianBasis, GaussianShell, monomials, solid_harmonic
from torchqmc.systems.elements import SYMBOLS, element_of
from torchqmc.systems.pseudopotential import LOCAL, Pseudopotential, Term
from torchqmc.text import filled_lines, read_text

GROUPS = "metadata nucleus electron pbc basis ecp ao mo determinant determinant_list determinant_coefficient"

REQUIRED = object()

SHELL_FACTORS = {0.0: "left out", 0.5: "taken for the square of the factor", -1.0: "taken for a divisor"}
"""The powers of `basis.shell_factor` that converters have meant instead of the first. CHAMP's files need 0."""


def read_trexio(path: Path) -> Contents:
    trexio = require("trexio", "A TREXIO file")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            source = (_tidied(path, Path(scratch)), trexio.TREXIO_TEXT) if path.is_dir() else (path, trexio.TREXIO_HDF5)
            with trexio.File(str(source[0]), "r", source[1]) as file:
                return _Reader(trexio, file, path).contents()
    except trexio.Error as error:
        raise InputError(f"'{path}' is damaged or not a TREXIO file ({error}).") from None


def _tidied(folder: Path, copy: Path) -> Path:
    """The library reads only its own line ends, letter case and columns, and must be able to lock the folder."""
    for name in [*(f"{group}.txt" for group in GROUPS.split()), "determinant_coefficient.txt.size"]:
        if (folder / name).exists():
            lines = filled_lines(read_text(folder / name).lower().replace("_isset", "_isSet"))
            if name == "determinant_list.txt":
                lines = ["".join(f"{word:>20} " for word in line.split()) for line in lines]
            elif name == "determinant_coefficient.txt":
                lines = [f"{line:>24}" for line in lines]
            (copy / name).write_bytes("".join(f"{line}\n" for line in lines).encode("ascii", "replace"))
    (copy / ".lock").touch()
    return copy


class _Reader:
    def __init__(self, trexio: Any, file: Any, path: Path) -> None:
        self.trexio, self.file, self.path = trexio, file, path

    def has(self, name: str) -> bool:
        return hasattr(self.trexio, f"has_{name}") and getattr(self.trexio, f"has_{name}")(self.file)

    def read(self, name: str, default: Any = REQUIRED) -> Any:
        if not self.has(name) and default is REQUIRED:
            raise InputError(f"'{self.path}' lacks {name.replace('_', '.', 1)}, which sampling needs.")
        return getattr(self.trexio, f"read_{name}")(self.file) if self.has(name) else default

    def contents(self) -> Contents:
        plain = self.read("basis_type").lower().startswith("gauss") and not np.any(self.read("basis_r_power", 0))
        if not plain or self.read("pbc_periodic", 0) or np.any(self.read("mo_coefficient_im", 0)):
            raise InputError(f"'{self.path}' is periodic, complex or not in plain Gaussians, which cannot be sampled.")
        stated = np.round(self.read("nucleus_charge")).astype(int)
        cores = self.read("ecp_z_core", 0 * stated)
        labels = self.read("nucleus_label", [""] * len(stated))
        numbers = [element_of(label) or int(z + core) for label, z, core in zip(labels, stated, cores, strict=True)]
        if max(numbers) > len(SYMBOLS):
            raise InputError(f"'{self.path}' holds an element that is heavier than {SYMBOLS[-1]}.")
        rows, spins = self.read("mo_coefficient"), self.read("mo_spin", np.zeros(1))
        sets = [spins == 0, spins == 1] if spins.any() else [np.ones(len(rows), dtype=bool)]
        (_, basis, transform, _), warnings = self.reading([rows[members] for members in sets])
        orbitals = rows[sets[0]] @ transform.T, rows[sets[-1]] @ transform.T
        amplitudes = self.amplitudes(sets)
        return Contents(numbers, stated.tolist(), basis, orbitals, amplitudes, self.pseudopotentials(), None, warnings)

    def reading(self, spins: list[np.ndarray]) -> tuple[Reading, list[str]]:
        """That of the specification, unless it fails and exactly one other makes the orbitals orthonormal."""
        specified = self.basis(spins, 1.0)
        if specified.error < CERTAIN:
            return specified, []
        others = {power: self.basis(spins, power) for power in SHELL_FACTORS}
        powers = [power for power, own in others.items() if own.error < min(ORTHONORMALITY, specified.error / 10)]
        if len(powers) != 1:
            return specified, []
        return others[powers[0]], [
            f"basis.shell_factor in '{self.path}' does not follow TREXIO's specification. It was "
            f"{SHELL_FACTORS[powers[0]]}, which is the only reading that makes the orbitals orthonormal."
        ]

    def basis(self, spins: list[np.ndarray], power: float) -> Reading:
        """With that `power` of the shells' factors."""
        owners, degrees = self.read("basis_shell_index"), self.read("basis_shell_ang_mom")
        exponents, factors = self.read("basis_exponent"), self.read("basis_shell_factor", np.ones(len(degrees)))
        coefficients = self.read("basis_coefficient") * self.read("basis_prim_factor", 1) * factors[owners] ** power
        cartesian = np.broadcast_to(
            self.read("ao_cartesian_shell" if self.has("ao_cartesian_shell") else "ao_cartesian"), len(degrees)
        )
        shells, blocks = [], []
        for index, (centre, degree) in enumerate(
            zip(self.read("basis_nucleus_index").tolist(), degrees.tolist(), strict=True)
        ):
            shells.append(GaussianShell(centre, degree, exponents[owners == index], coefficients[owners == index]))
            spherical = np.column_stack([solid_harmonic(degree, m) for m in spherical_order(degree)])
            blocks.append(np.eye(len(monomials(degree))) if cartesian[index] else spherical)
        expected = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        places = np.argsort(self.read("ao_shell", expected), kind="stable").argsort()
        transform = (joined(blocks)[:, places] * self.read("ao_normalization", 1)).tocsr()
        basis = GaussianBasis(self.read("nucleus_coord"), shells)
        overlap = basis.overlap()
        return Reading(max(orthonormality_error(overlap, rows @ transform.T) for rows in spins), basis, transform)

    def amplitudes(self, sets: list[np.ndarray]) -> Amplitudes:
        if self.has("determinant_list"):
            count = self.read("determinant_num")
            coefficients = self.trexio.read_determinant_coefficient(self.file, 0, count)[0]
            words = self.trexio.read_determinant_list(self.file, 0, count)[0]
            largest = np.argsort(-abs(coefficients))[:MOST_READ]
            bits = np.unpackbits(words[largest].astype("<i8").view(np.uint8), axis=1, bitorder="little")
            up, down = np.split(bits, 2, axis=1)
            if len(sets) == 2 and not down[:, : len(sets[1])][:, sets[0]].any():  # counted among all orbitals
                up, down = up[:, : len(sets[0])][:, sets[0]], down[:, : len(sets[1])][:, sets[1]]
            strings = ([np.flatnonzero(row).tolist() for row in spin] for spin in (up, down))
            return amplitudes_of(zip(*strings, coefficients[largest].tolist(), strict=True))
        if self.has("mo_occupation"):
            return occupied_determinant([self.read("mo_occupation")[members] for members in sets])
        return amplitudes_of([(range(self.read("electron_up_num")), range(self.read("electron_dn_num")), 1.0)])

    def pseudopotentials(self) -> list[Pseudopotential | None] | None:
        if not self.read("ecp_num", 0):
            return None
        names = "nucleus_index", "ang_mom", "power", "exponent", "coefficient"
        rows, local = (
            list(zip(*(self.read(f"ecp_{name}") for name in names), strict=True)),
            self.read("ecp_max_ang_mom_plus_1"),
        )
        atoms = [
            Pseudopotential(
                core, [Term(LOCAL if m == local[atom] else m, *rest) for owner, m, *rest in rows if owner == atom]
            )
            for atom, core in enumerate(self.read("ecp_z_core").tolist())
        ]
        return [atom if atom.terms else None for atom in atoms]
