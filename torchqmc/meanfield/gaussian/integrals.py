"""The Hartree-Fock operators of a file's orbitals, against which its energies can be checked."""

import numpy as np

from torchqmc.extras import require
from torchqmc.orbitals.gaussian_basis import GaussianBasis
from torchqmc.systems.molecule import Molecule

MOST_FOR_REPULSION = 160
"""With more functions, two-electron integrals take too long for a check."""


def fock_terms(system: Molecule, basis: GaussianBasis, densities: np.ndarray) -> tuple[np.ndarray, ...]:
    """The core Hamiltonian, and the Coulomb and exchange matrices of the `densities` `[..., functions, functions]`."""
    gto, scf = (require(f"pyscf.{name}", "A Gaussian basis") for name in ("gto", "scf"))
    mol = gto.Mole()
    atoms, mol._bas, numbers = basis.tables()
    numbers, terms = numbers.tolist(), []
    for charge, nucleus, atom in zip(system.charges, system.nuclei.tolist(), system.pseudopotentials, strict=True):
        atoms = np.vstack([atoms, [int(charge), len(numbers), 1, 0, 0, 0]])
        numbers += nucleus
        for channel, power, *values in atom.terms if atom else ():
            terms.append([len(atoms) - 1, channel, 1, power + 2, 0, len(numbers), len(numbers) + 1, 0])
            numbers += values
    mol._atm, mol._ecpbas = atoms.astype(np.int32), np.array(terms, np.int32).reshape(-1, 8)
    mol._env, mol.cart, mol._built = np.array(numbers), True, True
    return scf.hf.get_hcore(mol), *scf.hf.get_jk(mol, densities)


def hartree_fock_energy(system: Molecule, basis: GaussianBasis, occupied: list[np.ndarray]) -> float:
    """Of the determinant with each spin's `occupied` orbitals `[orbitals, functions]`."""
    densities = np.array([rows.T @ rows for rows in occupied])
    core, coulomb, exchange = fock_terms(system, basis, densities)
    return float(np.sum(densities * (core + (coulomb.sum(0) - exchange) / 2)) + system.nuclear_repulsion)
