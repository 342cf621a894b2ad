"""XYZ files."""

from pathlib import Path

from torchqmc import Molecule

SEEDS = [
    b"3\nwater\nO 0 0 0\nH 0 0.757 0.586\nH 0 -0.757 0.586\n",
    b'2\nProperties=species:S:1:pos:R:3:forces:R:3 pbc="F F F"\nLi 0 0 0 0 0 1\nH 0 0 1.6D0 0 0 -1\n',
    b"2\ncharge=-1 mult 3 spin=2 anion\nO 0 0 0\nH 0 0 1*^0\n",
    b"2\n-1 1\nO 0 0 0\nH 0 0 1\n",
    b'2\nLattice="9 0 0 0 9 0 0 0 9" pbc="T T F"\nH 0.3 0 0\nH 8.6 0 0\n',
    "2\r\n\r\n8;0,0;0,0;0,0\r\n1;0,0;0,0;0,97\r\n".encode("utf-16"),
]


def read(path: Path) -> None:
    Molecule.from_xyz(path)
