"""The systems that the checks share."""

from torchqmc import Hooke, Molecule
from torchqmc.systems.base import System
from validation.presets import read_preset

DIATOMICS = {
    "H2": "H 0 0 0; H 0 0 1.4",
    "LiH": "Li 0 0 0; H 0 0 3.015",
    "Li2": "Li 0 0 0; Li 0 0 5.051",
    "N2": "N 0 0 0; N 0 0 2.0743",
}


def cage(atoms: int, charge: int = 0) -> Molecule:
    """The `atoms` of the C20 preset that lie closest to its first."""
    preset = read_preset("c20")
    nuclei = Molecule(preset["atoms"], unit=preset["unit"]).nuclei
    nearest = (nuclei - nuclei[0]).norm(dim=1).argsort(stable=True)[:atoms]
    return Molecule([("C", position) for position in nuclei[nearest].tolist()], charge=charge, ecp=preset["ecp"])


def system(name: str) -> System:
    """As in "Li2", or "N2, bfd" with a pseudopotential."""
    name, _, ecp = name.partition(", ")
    if name == "H2O":
        return Molecule(read_preset("h2o")["atoms"])
    if name == "Hooke":
        return Hooke()
    if name == "H2+":
        return Molecule("H 0 0 0; H 0 0 2", charge=1)
    if name == "He 2 3S":
        return Molecule("He", spin=2)
    return Molecule(DIATOMICS.get(name, name), ecp=ecp or None)
