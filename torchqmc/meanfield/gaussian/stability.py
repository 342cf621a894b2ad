"""Whether a converged mean field is a minimum of the energy, among real orbitals of its own kind."""

from typing import Any

import numpy as np
from scipy.linalg import expm

STEPS = {False: 1e-4, True: 1e-2}
"""The angle over which the gradient is differenced, if the integrals are in double or in single precision."""

FLAT = 1e-3
"""Curvatures below this, in Hartree, count as zero, as that of turning an open shell about a bond is."""

PRECISION = 0.35
"""The sign of a curvature is clear once the residual of its mode is below this share of it."""

FEWEST_STEPS, MOST_STEPS = 4, 40

SMALLEST_GAP = 0.05
ANGLES = (0.1, 0.3, 0.8, np.pi / 2)


class Rotations:
    """The rotations of a mean field's orbitals that change its determinant, in the order of PySCF's gradient."""

    def __init__(self, field: Any) -> None:
        self.field, self.orbitals = field, np.array(field.mo_coeff, ndmin=3)
        levels, occupations = (np.array(values, ndmin=2) for values in (field.mo_energy, field.mo_occ))
        moved = occupations[:, None] - occupations[:, :, None]
        self.free = moved > 0
        self.diagonal = (moved * (levels[:, :, None] - levels[:, None]).clip(SMALLEST_GAP))[self.free]

    def rotated(self, angles: np.ndarray) -> np.ndarray:
        generator = np.zeros(self.free.shape)
        generator[self.free] = angles
        return (self.orbitals @ expm(generator - generator.swapaxes(1, 2))).reshape(np.shape(self.field.mo_coeff))

    def gradient(self, angles: np.ndarray) -> np.ndarray:
        orbitals, occupations = self.rotated(angles), self.field.mo_occ
        fock = self.field.get_fock(dm=self.field.make_rdm1(orbitals, occupations))
        return self.field.get_grad(orbitals, occupations, fock)

    def energy(self, angles: np.ndarray) -> float:
        return self.field.energy_tot(self.field.make_rdm1(self.rotated(angles), self.field.mo_occ))


def downhill_orbitals(field: Any, rounded: bool = False) -> np.ndarray | None:
    """Orbitals of a lower energy along the softest mode of the orbital Hessian, or None if `field` is stable.

    Davidson's method runs only until the sign of the curvature is clear, and each of its steps costs one Fock matrix.
    PySCF's own analysis converges three roots, which takes many times as long as the SCF.
    """
    rotations, step = Rotations(field), STEPS[rounded]
    diagonal = rotations.diagonal
    if not diagonal.size:
        return None
    gradient = rotations.gradient(0 * diagonal)
    # Uneven weights give the start a share of every symmetry.
    trial = (1.5 + np.sin(np.arange(diagonal.size) ** 2)) / (diagonal - 0.8 * diagonal.min()) ** 3
    basis, products = np.empty((2, 0, diagonal.size))
    for _ in range(min(diagonal.size, MOST_STEPS)):
        trial = np.linalg.qr(np.vstack([basis, trial]).T).Q[:, -1]
        basis = np.vstack([basis, trial])
        products = np.vstack([products, (rotations.gradient(step * trial) - gradient) / step])
        curvatures, vectors = np.linalg.eigh((basis @ products.T + products @ basis.T) / 2)
        curvature, mode = curvatures[0], vectors[:, 0] @ basis
        residual = vectors[:, 0] @ products - curvature * mode
        clear = PRECISION * abs(curvature) if len(basis) >= FEWEST_STEPS else 0
        if np.linalg.norm(residual) < max(FLAT, clear):
            break
        trial = residual / (diagonal - min(curvature, 0.8 * diagonal.min()))
    if curvature > -FLAT:
        return None
    mode *= np.sign(mode @ basis[0])
    return rotations.rotated(min(ANGLES, key=lambda angle: rotations.energy(angle * mode)) * mode)
