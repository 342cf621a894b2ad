"""Prolate spheroidal coordinates and their quadrature (Kaiser, appendix E)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.special import roots_legendre

from torchqmc.checkpoint.storable import Storable
from torchqmc.errors import InputError
from torchqmc.systems.base import System

HEAVIEST = 18


def fits_prolate_grid(system: System) -> bool:
    bare = system.cusps.tolist() == system.charges.tolist() == list(system.numbers) and system.semilocal is None
    return system.axial and bare and system.largest_charge <= HEAVIEST


def require_prolate(system: System) -> None:
    if not fits_prolate_grid(system):
        raise InputError("The prolate grid covers one or two nuclei from hydrogen to argon, with all electrons.")


@dataclass(frozen=True, eq=False)
class ProlateGrid(Storable):
    """A Gauss grid in xi = (rA + rB) / 2a and eta = (rA - rB) / 2a, with foci A and B at z = -a and +a.

    The radial nodes are Gauss points of s in [-1, 1], with xi = 1 + core (exp(stretch (s + 1) / 2) - 1), so
    they crowd where a core orbital varies. Fields on the grid have the shape `[radial, angular]`.

    Attributes:
        centre, axes: Origin `[3]` and unit vectors `[3, 3]` (rows x, y, z) of the frame, in space.
        focus: The half distance a.
        charges: Nuclear charges at A and B; 0 for an empty focus.
        radius: Where orbitals end, a xi_max.
        radial_size, angular_size: Basis functions in s and eta.
    """

    centre: np.ndarray
    axes: np.ndarray
    focus: float
    charges: tuple[float, float]
    radius: float
    radial_size: int
    angular_size: int

    @classmethod
    def around(cls, system: System, extent: float, resolution: float = 1.0) -> "ProlateGrid":
        """The grid for up to two nuclei, reaching `extent` beyond them. An atom sits on focus A."""
        nuclei, charges = system.nuclei.cpu().numpy(), system.charges.tolist()
        require_prolate(system)
        largest = system.largest_charge
        if len(charges) == 2:
            focus = float(np.linalg.norm(nuclei[1] - nuclei[0])) / 2
            centre, axes = nuclei.mean(0), _axes_along((nuclei[1] - nuclei[0]) / (2 * focus))
        else:
            focus, axes = 0.5 / largest, np.eye(3)
            centre = nuclei[0] + focus * axes[2] if charges else np.zeros(3)
        first, second = (*charges, 0.0, 0.0)[:2]
        radial = 22 + 0.8 * largest
        angular = 9 + 4.8 * math.sqrt(focus * largest)
        sizes = math.ceil(resolution * radial), math.ceil(resolution * angular)
        return cls(centre, axes, focus, (first, second), focus + extent, *sizes)

    @property
    def foci(self) -> np.ndarray:
        """`[2, 3]`, A and B in space."""
        return self.centre + self.focus * np.outer([-1, 1], self.axes[2])

    @property
    def core(self) -> float:
        """The size of the tightest orbital, in units of the focal distance."""
        return 1 / (self.focus * max(*self.charges, 1.0))

    @property
    def stretch(self) -> float:
        return math.log1p((self.radius / self.focus - 1) / self.core)

    def xi_of(self, s: np.ndarray) -> np.ndarray:
        return 1 + self.core * np.expm1(self.stretch * (s + 1) / 2)

    def s_of(self, xi: np.ndarray) -> np.ndarray:
        return 2 * np.log1p((xi - 1) / self.core) / self.stretch - 1

    @cached_property
    def s(self) -> np.ndarray:
        return roots_legendre(2 * self.radial_size + 8)[0]

    @cached_property
    def xi(self) -> np.ndarray:
        return self.xi_of(self.s)

    @cached_property
    def xi_slope(self) -> np.ndarray:
        """d xi / d s."""
        return (self.xi - 1 + self.core) * self.stretch / 2

    @cached_property
    def xi_weights(self) -> np.ndarray:
        return roots_legendre(len(self.s))[1] * self.xi_slope

    @cached_property
    def eta(self) -> np.ndarray:
        return roots_legendre(2 * self.angular_size + 4)[0]

    @cached_property
    def eta_weights(self) -> np.ndarray:
        return roots_legendre(len(self.eta))[1]

    @cached_property
    def volume(self) -> np.ndarray:
        """The volume of the ring that each node stands for."""
        jacobian = 2 * np.pi * self.focus**3 * (self.xi[:, None] ** 2 - self.eta**2)
        return jacobian * np.outer(self.xi_weights, self.eta_weights)

    @cached_property
    def distances(self) -> np.ndarray:
        """Distances `[2, radial, angular]` of the nodes from A and B."""
        return self.focus * np.stack([self.xi[:, None] + self.eta, self.xi[:, None] - self.eta])

    @cached_property
    def points(self) -> np.ndarray:
        """The nodes `[radial, angular, 3]` in space, in the frame's half plane y = 0, x > 0."""
        return self.to_space(self.xi[:, None], self.eta)

    def to_space(self, xi: np.ndarray, eta: np.ndarray) -> np.ndarray:
        across = self.focus * np.sqrt((xi**2 - 1) * (1 - eta**2))
        return self.centre + across[..., None] * self.axes[0] + (self.focus * xi * eta)[..., None] * self.axes[2]

    def from_space(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates xi and eta of points `[..., 3]`."""
        to_a, to_b = (np.linalg.norm(points - focus, axis=-1) for focus in self.foci)
        return np.maximum((to_a + to_b) / (2 * self.focus), 1), np.clip((to_a - to_b) / (2 * self.focus), -1, 1)

    def interpolate(self, field: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A smooth field `[radial, angular]` at `points` `[..., 3]`. Beyond the edge it keeps its value there."""
        xi, eta = self.from_space(points)
        spline = RectBivariateSpline(self.s, self.eta, field, bbox=[-1, 1, -1, 1])
        return spline.ev(np.minimum(self.s_of(xi), self.s[-1]), eta)

    def integrate(self, field: np.ndarray) -> np.ndarray:
        """Integral over space of fields `[..., radial, angular]`."""
        return np.tensordot(field, self.volume, 2)


def _axes_along(direction: np.ndarray) -> np.ndarray:
    """A right-handed frame whose z axis is `direction`."""
    helper = np.eye(3)[np.argmin(np.abs(direction))]
    x_axis = helper - (helper @ direction) * direction
    x_axis /= np.linalg.norm(x_axis)
    return np.stack([x_axis, np.cross(direction, x_axis), direction])
