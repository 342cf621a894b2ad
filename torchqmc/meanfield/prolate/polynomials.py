"""Polynomials that are orthonormal under a given quadrature."""

import numpy as np


class OrthonormalPolynomials:
    """The first `count` polynomials for the discrete measure (`nodes`, `weights`).

    The three-term recurrence (Stieltjes) stays accurate where the weights span many orders of magnitude,
    as they do on a grid that reaches from a nucleus to the vacuum.
    """

    def __init__(self, nodes: np.ndarray, weights: np.ndarray, count: int) -> None:
        self.centres, self.norms = np.zeros(count), np.zeros(count)
        previous, current = np.zeros_like(nodes), np.ones_like(nodes)
        for degree in range(count):
            self.norms[degree] = np.sqrt(weights @ current**2)
            current = current / self.norms[degree]
            self.centres[degree] = weights @ (nodes * current**2)
            previous, current = (current, (nodes - self.centres[degree]) * current - self.norms[degree] * previous)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and derivatives, each `[count, *points.shape]`."""
        table = np.zeros((len(self.norms), 2, *points.shape))
        previous, current = np.zeros_like(table[0]), np.stack([np.ones_like(points), np.zeros_like(points)])
        for degree, (centre, norm) in enumerate(zip(self.centres, self.norms, strict=True)):
            table[degree] = current / norm
            current = (points - centre) * table[degree] - norm * previous
            current[1] += table[degree, 0]
            previous = table[degree]
        return table[:, 0], table[:, 1]
