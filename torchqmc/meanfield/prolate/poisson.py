"""Electrostatic potentials on the prolate grid."""

import numpy as np
from scipy.special import hyp2f1

from torchqmc.meanfield.prolate.grid import ProlateGrid
from torchqmc.meanfield.prolate.polynomials import OrthonormalPolynomials


class Poisson:
    """Solves lap (v exp(i m angle)) = -4 pi density exp(i m angle), with v -> 0 at infinity.

    The equation is diagonal in the associated Legendre functions of eta. Each radial equation is solved
    by Galerkin's method, and joined at the edge to the decaying solution Q_l^m(xi) of empty space.
    """

    def __init__(self, grid: ProlateGrid, m: int = 0) -> None:
        xi, eta, edge = grid.xi, grid.eta, grid.radius / grid.focus
        angular_weights = grid.eta_weights * (1 - eta**2) ** m
        legendre = OrthonormalPolynomials(eta, angular_weights, 3 * len(eta) // 4)(eta)[0]
        self._angular = legendre * (1 - eta**2) ** (m / 2)
        self._source_weights = 2 * grid.volume / grid.focus

        # Outside the charge, v / (xi^2 - 1)^(m/2) falls as a power: the basis carries that of the lowest l.
        decay, decay_slope = (xi - 1 + grid.core) ** -m, -m / (xi - 1 + grid.core)
        weights = grid.xi_weights * (xi**2 - 1) ** m * decay**2
        polynomials = OrthonormalPolynomials(grid.s, weights, 3 * len(xi) // 4)
        values, slopes = polynomials(grid.s)
        slopes = slopes / grid.xi_slope + values * decay_slope
        stiffness = (slopes * weights * (xi**2 - 1)) @ slopes.T
        at_edge = polynomials(np.array(1.0))[0] * (edge - 1 + grid.core) ** -m
        surface = (edge**2 - 1) ** (m + 1) * np.outer(at_edge, at_edge)
        radial = values * decay * (xi**2 - 1) ** (m / 2)

        def green_function(degree: int) -> np.ndarray:
            operator = stiffness + (degree - m) * (degree + m + 1) * np.eye(len(stiffness))
            operator -= _outer_log_slope(degree, m, edge) * surface
            return radial.T @ np.linalg.solve(operator, radial)

        self._green = np.stack([green_function(m + index) for index in range(len(legendre))])

    def __call__(self, density: np.ndarray) -> np.ndarray:
        """Potentials of densities, both `[..., radial, angular]`."""
        moments = (density * self._source_weights) @ self._angular.T
        return np.einsum("lpq,...ql->...pl", self._green, moments, optimize=True) @ self._angular


def _outer_log_slope(degree: int, m: int, xi: float) -> float:
    """d/dxi of log [Q_l^m(xi) / (xi^2 - 1)^(m/2)], from its hypergeometric series (DLMF 14.3.7)."""
    a, b, c, argument = (degree + m + 1) / 2, (degree + m + 2) / 2, degree + 1.5, xi**-2
    ratio = a * b / c * hyp2f1(a + 1, b + 1, c + 1, argument) / hyp2f1(a, b, c, argument)
    return -(degree + m + 1 + 2 * argument * ratio) / xi
