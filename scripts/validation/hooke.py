"""Hooke's atom in closed form (Kais et al. 1993)."""

import numpy as np
from scipy.special import erf


def hooke_density(r: np.ndarray) -> np.ndarray:
    gaussian = np.exp(-(r**2) / 2)
    bracket = np.sqrt(np.pi / 2) * (7 / 4 + r**2 / 4 + (r + 1 / r) * erf(r / np.sqrt(2))) + gaussian
    return 2 * gaussian * bracket / (np.pi**1.5 * (8 + 5 * np.sqrt(np.pi)))


def hooke_ks_potential(r: np.ndarray, step: float = 1e-3) -> np.ndarray:
    """The level plus lap sqrt(n) / (2 sqrt(n)), by finite differences."""
    inner, middle, outer = (x * np.sqrt(hooke_density(x)) for x in (r - step, r, r + step))
    return 1.25 + (inner - 2 * middle + outer) / (2 * step**2 * middle)
