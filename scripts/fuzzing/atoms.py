"""The text of system.atoms."""

from pathlib import Path

from torchqmc import Molecule
from torchqmc.text import read_text

SEEDS = [
    b"O1 0 0 0; 1 0 1.43 1.1D0; h 0,-1.43,11*^-1 # water",
    b"Li 3.0 0 0 0\nH 1.0 0 0 3.015",
    b"O; O 1 2.7; H 1 r 2 100; H 2 r 1 100 3 -d 0; Variables:; r=1.8; d=120",
    b"C; X C 1; O1 C r X 90; O2 C r X 90 O1 180; r=2.2",
]


def read(path: Path) -> None:
    Molecule(read_text(path))
