"""The matrix of pseudopotentials, from a grid about each core.

PySCF integrates each pair of shells with each core apart, which takes over a quarter of an hour for C60. Here every
shell is evaluated once for each core. The two agree within 1e-6 Ha.
"""

from typing import Any

import numpy as np
from scipy.special import roots_legendre

from torchqmc.extras import require
from torchqmc.private_names import pseudopotentials_by_label

FEWEST_ATOMS, RADII, DIRECTIONS = 6, 48, 302
NEGLIGIBLE = 1e-8
"""In Hartree: the grid ends where all channels are weaker."""

FAR = 1e-8
"""A function that is smaller than this on the whole grid of a core does not feel that core."""

AT_NEIGHBOUR = 1e-4
"""In Hartree: the most that a potential may have at another nucleus, whose tight functions the grid cannot resolve."""

Channels = dict[int, list[list[list[float]]]]
"""For each l, or -1 for the local channel, and for each power of r from -2 on: exponents with their coefficients."""


def core_hamiltonian(mol: Any) -> np.ndarray:
    """The kinetic energy and the potential of all nuclei and cores. PySCF does it where the grid would not serve."""
    places, labels = mol.atom_coords(), map(mol.atom_symbol, range(mol.natm))
    known = pseudopotentials_by_label(mol)
    cores = {atom: dict(known[label][1]) for atom, label in enumerate(labels) if label in known}
    distances = (np.linalg.norm(np.delete(places, atom, 0) - places[atom], axis=1) for atom in cores)
    if mol.natm < FEWEST_ATOMS or any(
        strength.max() > AT_NEIGHBOUR for strength in map(_strength, cores.values(), distances)
    ):
        return require("pyscf.scf.hf", "orbitals=gaussian").get_hcore(mol)
    bare = mol.intor_symmetric("int1e_kin") + mol.intor_symmetric("int1e_nuc")
    return sum((_of_core(mol, places[atom], channels) for atom, channels in cores.items()), bare)


def _of_core(mol: Any, centre: np.ndarray, channels: Channels) -> np.ndarray:
    radii, shells = _radial_rule(channels)
    sphere = require("pyscf.dft.LebedevGrid", "orbitals=gaussian").MakeAngularGrid(DIRECTIONS)
    directions, shares = sphere[:, :3], 4 * np.pi * sphere[:, 3]
    harmonics = require("pyscf.symm.sph", "orbitals=gaussian").real_sph_vec(directions, max(0, *channels))
    values = mol.eval_gto("GTOval", (centre + radii[:, None, None] * directions).reshape(-1, 3))
    near = np.flatnonzero(abs(values).max(0) > FAR)
    values, matrix = values[:, near], np.zeros((mol.nao, mol.nao))
    for channel, terms in channels.items():
        weights = shells * _potential(terms, radii)
        if channel < 0:
            rows, weights = values, np.outer(weights, shares).ravel()
        else:
            rows = ((harmonics[channel] * shares) @ values.reshape(RADII, DIRECTIONS, -1)).reshape(-1, len(near))
            weights = weights.repeat(2 * channel + 1)
        matrix[np.ix_(near, near)] += (rows.T * weights) @ rows
    return matrix


def _radial_rule(channels: Channels) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's in the root of the radius, which crowds the points where the potentials are steep."""
    trial = np.geomspace(0.1, 30, 200)
    nodes, weights = roots_legendre(RADII)
    reach, roots = trial[_strength(channels, trial) > NEGLIGIBLE].max(initial=trial[0]), (nodes + 1) / 2
    return reach * roots**2, reach**3 * roots**5 * weights


def _strength(channels: Channels, radii: np.ndarray) -> np.ndarray:
    return sum((abs(_potential(terms, radii)) for terms in channels.values()), np.zeros_like(radii))


def _potential(terms: list[list[list[float]]], radii: np.ndarray) -> np.ndarray:
    parts = (c * radii ** (power - 2) * np.exp(-a * radii**2) for power, term in enumerate(terms) for a, c, *_ in term)
    return sum(parts, np.zeros_like(radii))
