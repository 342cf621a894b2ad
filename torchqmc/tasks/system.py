"""From the `system` keys to a system."""

import numpy as np

from torchqmc.errors import InputError
from torchqmc.systems.base import System
from torchqmc.systems.geometry import BOHR_PER_UNIT
from torchqmc.systems.hooke import Hooke
from torchqmc.systems.molecule import Molecule
from torchqmc.tasks.schema import SystemSettings


def build_system(settings: SystemSettings) -> System:
    if settings.kind == "hooke":
        if settings.atoms or settings.charge or settings.spin or settings.bond_length:
            raise InputError("Hooke's atom is a two-electron singlet: it takes no atoms, charge, spin or bond length.")
        return Hooke()
    if settings.atoms is None:
        raise InputError('system=molecule needs its nuclei, as in system.atoms="Li 0 0 0; H 0 0 3.015".')
    molecule = Molecule(settings.atoms, charge=settings.charge, spin=settings.spin, unit=settings.unit)
    if settings.bond_length is None:
        return molecule
    if len(molecule.symbols) != 2:
        raise InputError(f"system.bond_length needs two atoms, and {settings.name} has {len(molecule.symbols)}.")
    first, second = molecule.nuclei.numpy()
    bond = (
        (second - first) / np.linalg.norm(second - first) * settings.bond_length * BOHR_PER_UNIT[settings.unit.lower()]
    )
    atoms = list(zip(molecule.symbols, (first.tolist(), (first + bond).tolist()), strict=True))
    return Molecule(atoms, charge=molecule.charge, spin=molecule.spin)
