"""The Galerkin basis for orbitals of one azimuthal number, and their eigenproblem."""

import numpy as np
import scipy.linalg

from torchqmc.meanfield.prolate.grid import ProlateGrid
from torchqmc.meanfield.prolate.polynomials import OrthonormalPolynomials


class Basis:
    """Orthonormal functions u = f(xi, eta) ((xi^2 - 1) (1 - eta^2))^(m/2), for orbitals u exp(i m angle).

    The factor f is a polynomial in s and eta that vanishes at the outer edge. The exact f is analytic,
    nuclear cusps included, so the error falls exponentially with the size of the basis.
    Coefficients have the shape `[..., size]`.
    """

    def __init__(self, grid: ProlateGrid, m: int) -> None:
        self.grid, self.m = grid, m
        xi, eta, s = grid.xi, grid.eta, grid.s
        radial_weights = grid.xi_weights * (xi**2 - 1) ** m
        angular_weights = grid.eta_weights * (1 - eta**2) ** m
        self._radial = OrthonormalPolynomials(s, radial_weights * (xi * (1 - s)) ** 2, grid.radial_size)
        self._angular = OrthonormalPolynomials(eta, angular_weights, grid.angular_size)

        # The overlap is 1 - <1/xi^2> (x) <eta^2>. Rotating each factor to its eigenvectors makes it diagonal.
        radial, radial_slope = self._radial(s)
        radial, radial_slope = radial * (1 - s), (radial_slope * (1 - s) - radial) / grid.xi_slope
        angular, angular_slope = self._angular(eta)
        inverse_xi2, self._radial_rotation = np.linalg.eigh(_gram(radial, radial_weights))
        eta2, self._angular_rotation = np.linalg.eigh(_gram(angular, angular_weights * eta**2))
        self._norms = (2 * np.pi * grid.focus**3 * (1 - np.outer(inverse_xi2, eta2))) ** -0.5
        self.size = self._norms.size

        along_xi = _gram(self._radial_rotation.T @ radial_slope, radial_weights * (xi**2 - 1))
        along_eta = _gram(self._angular_rotation.T @ angular_slope, angular_weights * (1 - eta**2))
        stiffness = np.kron(along_xi, np.eye(len(eta2))) + np.kron(np.diag(inverse_xi2), along_eta)
        self._norm_products = np.outer(self._norms, self._norms)
        self.kinetic = np.pi * grid.focus * stiffness * self._norm_products
        self._radial_values = self.radial_factors(xi) * (xi**2 - 1) ** (m / 2)
        self._angular_values = self.angular_factors(eta) * (1 - eta**2) ** (m / 2)

    def radial_factors(self, xi: np.ndarray) -> np.ndarray:
        s = np.minimum(self.grid.s_of(xi), 1)
        return self._radial_rotation.T @ (self._radial(s)[0] * (1 - s))

    def angular_factors(self, eta: np.ndarray) -> np.ndarray:
        return self._angular_rotation.T @ self._angular(eta)[0]

    def smooth_part(self, coefficients: np.ndarray, xi: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """f on the mesh `[..., xi, eta]`."""
        return self.radial_factors(xi).T @ self._unfold(coefficients) @ self.angular_factors(eta)

    def on_grid(self, coefficients: np.ndarray) -> np.ndarray:
        """u at the nodes, `[..., radial, angular]`."""
        return self._radial_values.T @ self._unfold(coefficients) @ self._angular_values

    def matrix(self, potential: np.ndarray) -> np.ndarray:
        """The matrix `[size, size]` of a potential given at the nodes."""
        radial = self._radial_values[:, None] * self._radial_values
        angular = self._angular_values[:, None] * self._angular_values
        elements = np.tensordot(radial @ (potential * self.grid.volume), angular, (2, 2))
        return elements.transpose(0, 2, 1, 3).reshape(self.size, self.size) * self._norm_products

    def solve(self, potential: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The lowest `count` levels in a potential, and their coefficients `[count, size]`."""
        hamiltonian = self.kinetic + self.matrix(potential)
        levels, vectors = scipy.linalg.eigh(hamiltonian, subset_by_index=(0, count - 1), check_finite=False)
        return levels, vectors.T

    def _unfold(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients.reshape(*coefficients.shape[:-1], *self._norms.shape) * self._norms


def _gram(functions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (functions * weights) @ functions.T
