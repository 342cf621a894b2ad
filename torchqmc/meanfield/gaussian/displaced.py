"""How a mean field changes with the nuclei: its orbitals to first order, and its energy to second."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import fractional_matrix_power, orth

from torchqmc.meanfield.gaussian.objects import from_pyscf
from torchqmc.meanfield.gaussian.projection import in_basis_of, to_cartesians
from torchqmc.meanfield.gaussian.scf import SCF, spins_of
from torchqmc.meanfield.gaussian.solve import UNRESTRICTED, GaussianProblem
from torchqmc.meanfield.gaussian.stability import FLAT, STEPS, Rotations
from torchqmc.meanfield.gaussian.states import chosen_state
from torchqmc.orbitals.cusp import gaussian_orbitals
from torchqmc.orbitals.gaussian import GaussianOrbitals
from torchqmc.orbitals.gaussian_basis import GaussianBasis
from torchqmc.runtime.monitor import Monitor
from torchqmc.settings import OrbitalSettings
from torchqmc.systems.molecule import Molecule

HESSIAN_STEP = 0.01
"""In bohr."""

SHARES = {False: 0.1, True: 1.0}
"""Of a displacement, over which the gradient is differenced if the integrals are in double or in single precision."""

RESIDUAL, MOST_ITERATIONS = 3e-3, 30
"""The response is solved to this share of the angles, since it changes a force only a little."""


def responding_orbitals(
    problem: GaussianProblem, orbitals: GaussianOrbitals, pairs: Sequence[Sequence[Molecule]]
) -> list[list[GaussianOrbitals]] | None:
    """What becomes of the `orbitals` of the `problem` in each pair of oppositely displaced molecules, to first order.

    One Fock matrix for each pair gives the change of the orbital gradient, and one linear solve then gives all
    rotations. The result is None if the SCF or that solve does not converge.
    """

    def solver(mol: Any) -> SCF:
        return SCF(mol, problem.functional, problem.method in UNRESTRICTED, problem.settings.max_iterations, Monitor())

    mol, scf = problem.mol, solver(problem.mol)
    overlap = mol.intor_symmetric("int1e_ovlp")
    starts = [columns[:, :count] for columns, count in zip(in_basis_of(mol, orbitals), mol.nelec, strict=True)]
    densities = [start @ np.linalg.solve(start.T @ overlap @ start, start.T) for start in starts]
    if (field := scf.from_densities(np.array(densities))) is None:
        return None
    here = Rotations(field)
    gradient, carried, changes = here.gradient(0 * here.diagonal), [], []
    share, nuclei = SHARES[bool(scf.compact)], problem.system.nuclei.cpu().numpy()
    for ahead, _ in pairs:
        nearer = ahead.at(nuclei + share * (ahead.nuclei.cpu().numpy() - nuclei))
        moved = solver(GaussianProblem(nearer, problem.settings).mol).template
        columns = [_orthonormal(spin, moved.get_ovlp()) for spin in here.orbitals]
        carried.append(np.reshape(columns, np.shape(field.mo_coeff)))
        moved.set(mo_coeff=carried[-1], mo_occ=field.mo_occ, mo_energy=field.mo_energy)
        changes.append(Rotations(moved).gradient(0 * here.diagonal) - gradient)
    if (angles := _newton_steps(here, gradient, np.array(changes), STEPS[bool(scf.compact)])) is None:
        return None
    basis, cusps = from_pyscf(field).basis, orbitals.cusps is not None

    def solution(system: Molecule, sign: int, columns: np.ndarray, step: np.ndarray) -> GaussianOrbitals:
        turned = field.copy().set(mo_coeff=Rotations(field.copy().set(mo_coeff=columns)).rotated(step))
        spins = []
        for start, (old, filled), (new, _) in zip(starts, spins_of(field), spins_of(turned), strict=True):
            change = (new - old)[:, filled] @ old[:, filled].T @ overlap @ start / share
            spins.append((to_cartesians(mol) @ (start + sign * change)).T)
        up, down = spins
        moved = GaussianBasis(system.nuclei.cpu().numpy(), basis.shells)
        return gaussian_orbitals(system, moved, up, np.vstack([down, up[len(down) :]]), cusps, orbitals)

    return [
        [solution(system, sign, columns, step) for system, sign in zip(pair, (1, -1), strict=True)]
        for pair, columns, step in zip(pairs, carried, angles, strict=True)
    ]


def _orthonormal(columns: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """The nearest to the `columns` that are."""
    return columns @ fractional_matrix_power(columns.T @ overlap @ columns, -0.5).real


def _newton_steps(rotations: Rotations, gradient: np.ndarray, changes: np.ndarray, step: float) -> np.ndarray | None:
    """The angles that undo each of the `changes` of the `gradient`.

    All are sought in one subspace, which grows by their preconditioned residuals. Flat directions, such as the turning
    of an open shell about a bond, are left alone.
    """
    basis, products = np.empty((2, 0, changes.shape[1]))
    angles, residuals = np.zeros_like(changes), changes
    allowed = RESIDUAL * np.linalg.norm(changes / rotations.diagonal, axis=1).max(initial=0) + 1e-9
    for _ in range(MOST_ITERATIONS):
        trials = residuals / rotations.diagonal
        trials = trials[np.linalg.norm(trials, axis=1) > allowed]
        trials = trials / np.linalg.norm(trials, axis=1, keepdims=True)
        trials -= trials @ basis.T @ basis
        if not trials.size or np.linalg.norm(trials) < 1e-6:
            return angles
        trials = orth(trials.T, 1e-6).T
        basis = np.vstack([basis, trials])
        products = np.vstack([products, *((rotations.gradient(step * trial) - gradient) / step for trial in trials)])
        curvatures, modes = np.linalg.eigh((basis @ products.T + products @ basis.T) / 2)
        curved = abs(curvatures) > FLAT
        weights = -changes @ basis.T @ (modes[:, curved] / curvatures[curved]) @ modes[:, curved].T
        angles, residuals = weights @ basis, changes + weights @ products
        residuals -= residuals @ basis.T @ basis
    return None


def model_hessian(system: Molecule) -> np.ndarray:
    """The second derivatives `[3 atoms, 3 atoms]` of the energy of PBE in a double-zeta basis."""
    if system.down:
        return _model(system).Hessian().kernel().swapaxes(1, 2).reshape(3 * len(system.nuclei), -1)
    # PySCF's own needs electrons of both spins.
    nuclei = system.nuclei.cpu().numpy()
    steps = HESSIAN_STEP * np.eye(nuclei.size).reshape(-1, *nuclei.shape)
    ahead, behind = (
        [_model(system.at(nuclei + step)).nuc_grad_method().kernel() for step in sign * steps] for sign in (1, -1)
    )
    hessian = np.subtract(ahead, behind).reshape(nuclei.size, -1) / (2 * HESSIAN_STEP)
    return (hessian + hessian.T) / 2


def _model(system: Molecule) -> Any:
    problem = GaussianProblem(system, OrbitalSettings(basis="vdz"))
    scf = SCF(problem.mol, "pbe", system.spin != 0, OrbitalSettings.max_iterations, Monitor())
    return chosen_state(system, scf, None, only_a_start=True)[0]
