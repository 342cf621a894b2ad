"""The Kohn-Sham solver."""

import time
from collections.abc import Iterator

import torchqmc
from validation.check import Row, agreement, at_most, check
from validation.systems import system

SEPARATE = "separate basis-limit calculation"
ENERGIES = [
    ("lda", "He", -2.8344552, SEPARATE),
    ("lda", "Be", -14.4464735, SEPARATE),
    ("lda", "C", -37.468540, "Kaiser"),
    ("lda", "Ne", -128.2299172, SEPARATE),
    ("lda", "H2", -1.1373188, SEPARATE),
    ("lda", "LiH", -7.9189357, SEPARATE),
    ("lda", "Li2", -14.724422, "Kaiser"),
    ("lda", "N2", -108.695827, "Kaiser"),
    ("xlda", "He", -2.72363979, "x2dhf"),
    ("xlda", "Be", -14.22329083, "x2dhf"),
    ("xlda", "Ne", -127.49074072, "x2dhf"),
    ("xlda", "LiH", -7.70427749, SEPARATE),
]


@check
def lda() -> Iterator[Row]:
    """Kohn-Sham energies with the default basis."""
    for xc, name, reference, source in ENERGIES:
        start = time.monotonic()
        yield agreement(f"{name}, {xc}", torchqmc.scf(system(name), xc=xc).energy, reference, source, margin=2e-5)
        if name == "N2":
            yield at_most("N2, seconds", time.monotonic() - start, 15)


@check
def basis_limit() -> Iterator[Row]:
    """LDA energies of further systems, against a basis that is 1.7 times as large."""
    molecules = {
        "O": torchqmc.Molecule("O"),
        "Na": torchqmc.Molecule("Na"),
        "Ar": torchqmc.Molecule("Ar"),
        "S2+": torchqmc.Molecule("S", charge=2),
        "CO, tilted": torchqmc.Molecule("C 1 2 3; O 2 3 4.6"),
        "O2, triplet": torchqmc.Molecule("O 0 0 0; O 0 0 2.28", spin=2),
        "HCl": torchqmc.Molecule("H 0 0 0; Cl 0 0 2.41"),
        "LiH at 9 bohr": torchqmc.Molecule("Li 0 0 0; H 0 0 9"),
        "Cl2": torchqmc.Molecule("Cl 0 0 0; Cl 0 0 3.76"),
    }
    for name, molecule in molecules.items():
        default = torchqmc.scf(molecule)
        occupations = dict(zip(("up", "down"), default.fillings, strict=True))
        limit = torchqmc.scf(molecule, occupations=occupations, resolution=1.3).energy
        yield agreement(name, default.energy, limit, "larger basis", margin=2e-5)
