"""Contracted Gaussians as piecewise polynomials, which a kernel looks up in its registers.

A contraction is its most diffuse Gaussian times a function of u = 1 + scale r^2 that tends to a constant. That function
has one polynomial in each half of an octave of u, so the leading bits of u choose the polynomial.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre, polynomial
from torch import Tensor

HALF_OCTAVES, POWERS = 32, 8
"""As in vector_lanes.h and gaussian_basis.h."""

FEWEST_PRIMITIVES = 3
"""A shorter contraction is summed as fast as it is looked up."""

TOLERANCE = 3e-8
"""The largest error of a table, relative to the sum of the sizes of its terms. It is the rounding of a float."""


class RadialTable(NamedTuple):
    """The `coefficients` `[powers, half octaves]` belong to the distance of u from the middle of its half octave."""

    least_exponent: float
    scale: float
    coefficients: np.ndarray


def radial_tables(primitives: np.ndarray, cusp_radii: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """The table of each shell or -1, and the `tables` and `scales` of the twin. Equal contractions share a table."""
    keys = [
        (*map(tuple, rows[rows[:, 0] > 0].T.tolist()), float(radius))
        for rows, radius in zip(primitives, cusp_radii, strict=True)
    ]
    tables = {key: table for key in keys if (table := radial_table(*key))}
    numbers = {key: number for number, key in enumerate(tables)}
    coefficients = np.reshape([table.coefficients for table in tables.values()], (-1, POWERS, HALF_OCTAVES))
    scales = np.reshape([table[:2] for table in tables.values()], (-1, 2))
    return torch.tensor([numbers.get(key, -1) for key in keys]), torch.tensor(coefficients), torch.tensor(scales)


@lru_cache(maxsize=1024)
def radial_table(exponents: tuple[float, ...], weights: tuple[float, ...], cusp_radius: float) -> RadialTable | None:
    """None if the contraction is short, or if its exponents span more than the table. No cusp region is tabulated."""
    if len(exponents) < FEWEST_PRIMITIVES:
        return None
    least, scale = min(exponents), 1 / max(1 / max(exponents), cusp_radius**2 / 2)
    octaves, halves = np.divmod(np.arange(HALF_OCTAVES), 2)
    radii, middles = 2.0**octaves / 4, 2.0**octaves * (1.25 + halves / 2)
    rates, sizes = (least - np.array(exponents)) / scale, np.array(weights)

    def exact(places: np.ndarray, order: int) -> np.ndarray:
        """A derivative by the place in each half octave, which runs from -1 to 1."""
        terms = np.exp((middles + np.outer(places, radii) - 1)[..., None] * rates) * sizes
        return (terms * np.outer(radii, rates) ** order).sum(-1)

    # With this fit of the curvature, the pieces join with equal slopes. A kink would bias the kinetic energy.
    nodes, shares = legendre.leggauss(3 * POWERS)
    fitted = polynomial.polyfit(nodes, exact(nodes, 2), POWERS - 3, w=shares**0.5)
    for order in (1, 0):
        fitted = polynomial.polyint(fitted, lbnd=-1)
        fitted[0] += exact(-np.ones(1), order)[0]
    errors = abs(polynomial.polyval(nodes, fitted).T - exact(nodes, 0))[
        :, middles + radii > 1.001 + scale * cusp_radius**2
    ]
    unsettled = abs(sizes * np.exp(rates * middles[-1]))[rates < 0].sum()
    if max(errors.max(initial=0), unsettled) > TOLERANCE * abs(sizes).sum():
        return None
    fitted[1:, -1] = 0  # all larger distances fall into the last piece
    return RadialTable(least, scale, fitted / radii ** np.arange(POWERS)[:, None])
