"""The jobs on which torchqmc is timed beside QMCPACK. Lengths are in bohr."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

ANGSTROM, GOLDEN = 1 / 0.529177210903, (1 + 5**0.5) / 2


class Case(NamedTuple):
    """A molecule with Hartree-Fock orbitals or, without `atoms`, the electron gas."""

    target_error: float
    atoms: str = ""
    basis: str = ""
    ecp: str = ""
    charge: int = 0
    electrons: int = 0
    rs: float = 0.0
    timestep: float = 0.01

    def overrides(self) -> list[str]:
        if self.atoms:
            keys = f"system.atoms='{self.atoms}'", f"system.ecp={self.ecp}", f"system.charge={self.charge}"
            keys = "system=molecule", *keys, f"orbitals.basis={self.basis}"
        else:
            keys = "system=electron_gas", f"system.rs={self.rs}", f"system.electrons={self.electrons}"
        return [*keys, f"dmc.timestep={self.timestep}"]


def _atoms(element: str, places: np.ndarray) -> str:
    return "; ".join(f"{element} {x:.6f} {y:.6f} {z:.6f}" for x, y, z in ANGSTROM * places)


def _hexagon(radius: float) -> np.ndarray:
    return radius * np.array([(math.cos(k * math.pi / 3), math.sin(k * math.pi / 3), 0) for k in range(6)])


def _polyhedron(edge: float, *seeds: tuple[float, float, float]) -> np.ndarray:
    """The `seeds` with all signs and cyclic shifts, scaled so that the closest corners are an `edge` apart."""
    signed = [np.multiply(seed, signs) for seed in seeds for signs in itertools.product((1, -1), repeat=3)]
    corners = np.unique([np.roll(corner, shift) + 0.0 for corner in signed for shift in range(3)], axis=0)
    return corners * edge / np.linalg.norm(corners[1:] - corners[0], axis=1).min()


BENZENE = f"{_atoms('C', _hexagon(1.3915))}; {_atoms('H', _hexagon(2.4715))}"
C20 = _atoms("C", _polyhedron(1.45, (1, 1, 1), (0, 1 / GOLDEN, GOLDEN)))
C60 = _atoms("C", _polyhedron(1.43, (0, 1, 3 * GOLDEN), (1, 2 + GOLDEN, 2 * GOLDEN), (GOLDEN, 2, GOLDEN**3)))


def waters(side: int) -> str:
    """Molecules on a cubic grid with the density of the liquid, each turned at random."""
    monomer = np.array([(0, 0, 0), (0, 0.757, 0.586), (0, -0.757, 0.586)])
    sites = list(itertools.product(range(side), repeat=3))
    turns = Rotation.random(len(sites), np.random.default_rng(0))
    atoms = [3.1 * np.array(site) + turn.apply(monomer) for site, turn in zip(sites, turns, strict=True)]
    return "; ".join(f"{_atoms('O', places[:1])}; {_atoms('H', places[1:])}" for places in atoms)


CASES = {
    "Water": Case(1e-3, "O 0 0 0; H 0 1.43043 1.10716; H 0 -1.43043 1.10716", "ccecp-cc-pvtz", "ccecp"),
    "Benzene": Case(2e-3, BENZENE, "ccecp-cc-pvdz", "ccecp"),
    "C20": Case(5e-3, C20, "bfd-vdz", "bfd", charge=2),
    "Gas of 54": Case(1e-3, electrons=54, rs=5, timestep=0.25),
}
_FORMALDEHYDE = np.array([(0, 0, -0.60298), (0, 0, 0.60539), (0, 0.93467, -1.18217), (0, -0.93467, -1.18217)])
FORMALDEHYDE = Case(1e-3, "; ".join(map(_atoms, "COHH", _FORMALDEHYDE[:, None])), "ccecp-cc-pvtz", "ccecp")
FULLERENE = Case(1e-2, C60, "ccecp-cc-pvdz", "ccecp")
