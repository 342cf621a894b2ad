"""XYZ files."""

from pathlib import Path

from torchqmc import Molecule

SEEDS = [
    b"3\nwater\nO 0 0 0\nH 0 0.757 0.586\nH 0 -0.757 0.586\n",
    b'2\nProperties=species:S:1:pos:R:3:forces:R:3 pbc="F F F"\nLi 0 0 0 0 0 1\nH 0 0 1.6D0 0 0 -1\n',
    "2\r\n\r\n8;0,0;0,0;0,0\r\n1;0,0;0,0;0,97\r\n".encode("utf-16"),
]


def read(path: Path) -> None:
    Molecule.from_xyz(path)
