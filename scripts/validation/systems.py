"""The systems that the checks share."""

from torchqmc import Hooke, Molecule
from torchqmc.systems.base import System

DIATOMICS = {
    "H2": "H 0 0 0; H 0 0 1.4",
    "LiH": "Li 0 0 0; H 0 0 3.015",
    "Li2": "Li 0 0 0; Li 0 0 5.051",
    "N2": "N 0 0 0; N 0 0 2.0743",
}


def system(name: str) -> System:
    if name == "Hooke":
        return Hooke()
    if name == "H2+":
        return Molecule("H 0 0 0; H 0 0 2", charge=1)
    if name == "He 2 3S":
        return Molecule("He", spin=2)
    return Molecule(DIATOMICS.get(name, name))
