"""The Hamiltonian in Gaussian orbitals of any source."""

from typing import Any

import numpy as np

from torchqmc.expansions.integrals import Integrals
from torchqmc.extras import require
from torchqmc.meanfield.gaussian.fitting import CoulombFit
from torchqmc.orbitals.gaussian import GaussianOrbitals
from torchqmc.orbitals.gaussian_basis import GaussianBasis
from torchqmc.private_names import with_tables
from torchqmc.systems.molecule import Molecule

MOST_FOR_REPULSION = 160
"""With more functions, two-electron integrals take too long for a check."""

MOST_UNFITTED = 200
"""With more, those of an active space are density-fitted."""


def pyscf_molecule(system: Molecule, basis: GaussianBasis) -> Any:
    mol = require("pyscf.gto", "A Gaussian basis").Mole(verbose=0)
    atoms, shells, numbers = basis.tables()
    numbers, terms = numbers.tolist(), []
    for charge, nucleus, atom in zip(system.charges, system.nuclei.tolist(), system.pseudopotentials, strict=True):
        atoms = np.vstack([atoms, [int(charge), len(numbers), 1, 0, 0, 0]])
        numbers += nucleus
        for channel, power, *values in atom.terms if atom else ():
            terms.append([len(atoms) - 1, channel, 1, power + 2, 0, len(numbers), len(numbers) + 1, 0])
            numbers += values
    cores = np.array(terms, np.int32).reshape(-1, 8)
    return with_tables(mol, atoms.astype(np.int32), shells, np.array(numbers), cores)


def fock_terms(system: Molecule, basis: GaussianBasis, densities: np.ndarray) -> tuple[np.ndarray, ...]:
    """The core Hamiltonian, and the Coulomb and exchange matrices of the `densities` `[..., functions, functions]`."""
    scf, mol = require("pyscf.scf", "A Gaussian basis"), pyscf_molecule(system, basis)
    return scf.hf.get_hcore(mol), *scf.hf.get_jk(mol, densities)


def core_matrix(system: Molecule, basis: GaussianBasis) -> np.ndarray:
    return require("pyscf.scf", "A Gaussian basis").hf.get_hcore(pyscf_molecule(system, basis))


def gaussian_core(system: Molecule, orbitals: GaussianOrbitals) -> np.ndarray:
    basis, rows = orbitals.in_basis()
    return rows @ core_matrix(system, basis) @ rows.T


def gaussian_integrals(system: Molecule, orbitals: GaussianOrbitals, frozen: int) -> Integrals:
    """Of the up electrons' orbitals, without their cusp corrections."""
    basis, rows = orbitals.in_basis()
    if rows.shape[1] > MOST_UNFITTED:
        return _fitted_integrals(system, basis, rows, frozen)
    ao2mo, density, active = require("pyscf.ao2mo", "Selected CI"), rows[:frozen].T @ rows[:frozen], rows[frozen:]
    core, integrals = core_matrix(system, basis), pyscf_molecule(system, basis).intor("int2e", aosym="s8")
    coulomb, exchange = require("pyscf.scf", "Selected CI").hf.dot_eri_dm(integrals, density, hermi=1)
    fock = core + 2 * coulomb - exchange
    repulsion = ao2mo.restore(1, ao2mo.kernel(integrals, active.T), len(active))
    constant = float(system.nuclear_repulsion) + np.sum(density * (core + fock))
    return Integrals(frozen, constant, active @ fock @ active.T, repulsion)


def _fitted_integrals(system: Molecule, basis: GaussianBasis, rows: np.ndarray, frozen: int) -> Integrals:
    core = rows @ core_matrix(system, basis) @ rows.T
    left = (fit := CoulombFit(system, basis, fine=False)).repulsions(rows, rows)
    right, inner, active = fit.fitted(left), slice(frozen), slice(frozen, None)
    coulomb = np.tensordot(right[:, inner, inner].trace(axis1=1, axis2=2), left, 1)
    fock = core + 2 * coulomb - np.tensordot(left[:, inner], right[:, inner], ((0, 1), (0, 1)))
    constant = float(system.nuclear_repulsion) + (core + fock)[inner, inner].trace()
    repulsion = np.tensordot(left[:, active, active], right[:, active, active], (0, 0))
    return Integrals(frozen, constant, fock[active, active], repulsion)


def hartree_fock_energy(system: Molecule, basis: GaussianBasis, occupied: list[np.ndarray]) -> float:
    """Of the determinant with each spin's `occupied` orbitals `[orbitals, functions]`."""
    densities = np.array([rows.T @ rows for rows in occupied])
    core, coulomb, exchange = fock_terms(system, basis, densities)
    return float(np.sum(densities * (core + (coulomb.sum(0) - exchange) / 2)) + system.nuclear_repulsion)
