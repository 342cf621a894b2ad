"""Reading PySCF's objects."""

import itertools
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from torchqmc.errors import ConvergenceError, InputError
from torchqmc.expansions.determinants import Amplitudes, amplitudes_of
from torchqmc.extras import require
from torchqmc.meanfield.gaussian.reference import GaussianReference, electron_counts, occupied_determinant
from torchqmc.orbitals.gaussian_basis import GaussianBasis, GaussianShell, libcint_factor, monomials
from torchqmc.stats.estimate import Estimate
from torchqmc.systems.elements import SYMBOLS
from torchqmc.systems.molecule import Molecule
from torchqmc.systems.pseudopotential import Pseudopotential, Term

NEGLIGIBLE = 1e-7
MOST_READ = 200_000
EMPTY_LEVELS = 8


def from_pyscf(calculation: Any) -> GaussianReference:
    """From a finished mean-field, CASSCF, CASCI or CISD object."""
    mol, orbitals = getattr(calculation, "mol", None), getattr(calculation, "mo_coeff", None)
    if mol is None or orbitals is None:
        raise InputError(f"Expected orbitals or a PySCF calculation that has run, not a {type(calculation).__name__}.")
    if hasattr(mol, "lattice_vectors") or mol._pseudo or hasattr(getattr(calculation, "_scf", None), "with_x2c"):
        raise InputError("PySCF calculations with a cell, GTH pseudopotentials or X2C cannot be sampled.")
    if not np.all(calculation.converged):
        raise ConvergenceError(f"PySCF's {type(calculation).__name__} did not converge.")
    levels = {}
    if hasattr(calculation, "ncas"):
        amplitudes = active_space_amplitudes(calculation.ci, calculation.ncore, calculation.ncas, calculation.nelecas)
    elif hasattr(calculation, "cisdvec_to_amplitudes"):
        amplitudes = _cisd_amplitudes(calculation)
    elif hasattr(calculation, "_scf") and not hasattr(calculation, "get_fock"):
        raise InputError(
            f"PySCF's {type(calculation).__name__} gives no determinants: use a mean field, CASSCF or CISD."
        )
    else:
        amplitudes = occupied_determinant(by_spin(calculation.mo_occ, 1))
        energies = by_spin(calculation.mo_energy, 1)
        for name, spin, count in zip(("up", "down"), (energies[0], energies[-1]), mol.nelec, strict=True):
            levels[name] = np.sort(spin)[: count + EMPTY_LEVELS].tolist()
    tables = {key: getattr(mol, key) for key in ("_atm", "_bas", "_env", "_ecpbas", "_atom", "cart")}
    return from_tables(tables, orbitals, amplitudes, float(calculation.e_tot), levels)


def by_spin(values: Any, dimensions: int) -> list[np.ndarray]:
    """One array if the spins share it, else two."""
    return [np.asarray(spin) for spin in (values if np.ndim(values[0]) == dimensions else [values])]


def from_tables(
    mol: dict[str, Any], orbitals: Any, amplitudes: Amplitudes, energy: float, levels: dict[str, list[float]]
) -> GaussianReference:
    """`mol` holds the tables in which libcint describes atoms, shells and pseudopotentials."""
    gto, numbers = require("pyscf.gto", "A Gaussian basis"), np.asarray(mol["_env"], dtype=float)
    centres = np.array([numbers[atom[1] : atom[1] + 3] for atom in mol["_atm"]])
    shells, blocks = [], []
    for centre, degree, primitives, contractions, _, exponents, coefficients, _ in np.asarray(mol["_bas"]).tolist():
        for row in numbers[coefficients : coefficients + primitives * contractions].reshape(contractions, primitives):
            used = numbers[exponents : exponents + primitives][row != 0]
            shells.append(GaussianShell(centre, degree, used, row[row != 0]))
            cartesian = libcint_factor(degree) * np.eye(len(monomials(degree)))
            blocks.append(cartesian if mol.get("cart") else gto.cart2sph(degree))
    transform, spins = block_diag(*blocks), by_spin(orbitals, 2)
    if any(np.iscomplexobj(spin) or len(spin) != transform.shape[1] for spin in spins):
        raise InputError("The orbitals are complex, mix the spins or belong to another basis: only real ones will do.")

    atoms, pseudopotentials = [], []
    for index, (row, (label, _)) in enumerate(zip(mol["_atm"], mol["_atom"], strict=True)):
        if charge := int(row[0]):
            terms = [
                Term(channel, power - 2, numbers[exponents + k], numbers[coefficients + k])
                for atom, channel, count, power, spin_orbit, exponents, coefficients, _ in mol["_ecpbas"]
                for k in range(count if atom == index and not spin_orbit else 0)
            ]
            if gto.charge(label) > len(SYMBOLS):
                raise InputError(f"The element '{label}' is heavier than {SYMBOLS[-1]}.")
            atoms.append((SYMBOLS[gto.charge(label) - 1], centres[index].tolist()))
            pseudopotentials.append(Pseudopotential(gto.charge(label) - charge, terms) if terms else None)
    up, down = electron_counts(amplitudes)
    charge = sum(int(row[0]) for row in mol["_atm"]) - up - down
    system = Molecule(atoms, charge=charge, spin=up - down, ecp=pseudopotentials)
    cartesians = (transform @ spins[0]).T, (transform @ spins[-1]).T
    return GaussianReference(
        system, GaussianBasis(centres, shells), cartesians, amplitudes, Estimate(energy, 0.0), levels
    )


def active_space_amplitudes(vector: Any, core: Any, active: int, electrons: Any) -> Amplitudes:
    strings = require("pyscf.fci.cistring", "A CI vector")
    up, down = (
        [[*range(frozen), *(frozen + string).tolist()] for string in strings.gen_occslst(range(active), int(count))]
        for frozen, count in zip(np.broadcast_to(core, 2), electrons, strict=True)
    )
    if isinstance(vector, list | tuple) or np.size(vector) != len(up) * len(down):
        raise InputError("The CI vector must be that of one state in the whole active space.")
    vector = np.reshape(vector, (len(up), len(down)))
    return amplitudes_of((up[i], down[j], float(vector[i, j])) for i, j in _large(vector))


def _large(amplitudes: np.ndarray) -> list[list[int]]:
    """The indices of those that could matter."""
    least = np.sort(abs(amplitudes), axis=None)[-MOST_READ:][:1].max(initial=NEGLIGIBLE)
    return np.argwhere(abs(amplitudes) >= least).tolist()


def _cisd_amplitudes(cisd: Any) -> Amplitudes:
    if isinstance(cisd.ci, list | tuple):
        raise InputError("The CI vector must be that of one state.")
    reference, singles, doubles = cisd.cisdvec_to_amplitudes(cisd.ci)
    masks, occupations = by_spin(cisd.get_frozen_mask(), 1), by_spin(cisd.mo_occ, 1)
    if len(masks) == 1:
        like = doubles - doubles.transpose(1, 0, 2, 3)
        singles, doubles, masks, occupations = (singles, singles), (like, doubles, like), 2 * masks, 2 * occupations
    holes = [np.flatnonzero(mask & (filled > 0)) for mask, filled in zip(masks, occupations, strict=True)]
    empty = [np.flatnonzero(mask & (filled == 0)) for mask, filled in zip(masks, occupations, strict=True)]

    def excited(coefficient: float, *moves: tuple[int, int, int]) -> tuple[list[int], list[int], float]:
        strings = [np.flatnonzero(filled).tolist() for filled in occupations]
        for spin, hole, particle in moves:
            strings[spin][strings[spin].index(holes[spin][hole])] = empty[spin][particle]
        return strings[0], strings[1], float(coefficient)

    terms = [excited(reference)]
    terms += [excited(singles[spin][i, a], (spin, i, a)) for spin in (0, 1) for i, a in _large(singles[spin])]
    for (s, t), block in zip(itertools.combinations_with_replacement((0, 1), 2), doubles, strict=True):
        indices = [(i, j, a, b) for i, j, a, b in _large(block) if s != t or (i < j and a < b)]
        terms += [excited(block[i, j, a, b], (s, i, a), (t, j, b)) for i, j, a, b in indices]
    return amplitudes_of(terms)
