"""The non-local part of pseudopotentials, by quadrature, and the T-moves that it causes."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchqmc.runtime.native import Native, native
from torchqmc.runtime.rng import WalkerRNG
from torchqmc.systems.base import System, length
from torchqmc.wavefunctions.base import Cache, WaveFunction

GOLDEN = (1 + 5**0.5) / 2
WEAK = 0.002


class QuadratureNoise(NamedTuple):
    """Random numbers for one quadrature.

    Attributes:
        rotation: Quaternions `[4, electrons, walkers]` of normal numbers. With one for all, T-moves would line up
            electrons, which can put them on a node.
        uniform: `[3, electrons, walkers]`, which choose each electron's nucleus and its T-move, and accept that.
    """

    rotation: Tensor
    uniform: Tensor

    @classmethod
    def draw(cls, system: System, rng: WalkerRNG) -> "QuadratureNoise | tuple[()]":
        """None are needed without a non-local potential."""
        return (
            () if system.semilocal is None else cls(rng.normal(4, system.electrons), rng.uniform(3, system.electrons))
        )


class Spheres(NamedTuple):
    """A quadrature on the sphere through each electron about its nucleus.

    Attributes:
        points: `[3, points, electrons, walkers]`.
        directions: Theirs from the nucleus, of the same shape.
        electron_direction: From the nucleus to the electron, `[3, electrons, walkers]`.
        potentials: `[channels, electrons, walkers]`.
    """

    points: Tensor
    directions: Tensor
    electron_direction: Tensor
    potentials: Tensor

    def weights(self, direction: Tensor | None = None) -> Tensor:
        """Of psi's ratios at the points in the non-local energy, for the electron or for another `direction`."""
        cosine = (self.directions * (self.electron_direction if direction is None else direction)[:, None]).sum(0)
        previous, legendre, weights = torch.zeros_like(cosine), torch.ones_like(cosine), torch.zeros_like(cosine)
        for channel, potential in enumerate(self.potentials):
            weights = weights + (2 * channel + 1) * potential * legendre
            previous, legendre = legendre, ((2 * channel + 1) * cosine * legendre - channel * previous) / (channel + 1)
        return weights / len(cosine)


def draw_spheres(system: System, positions: Tensor, noise: QuadratureNoise) -> Spheres:
    """The quadratures of all electrons.

    Each electron is turned about one nucleus only, which is drawn in proportion to the potential's strength. That
    is unbiased, costs the same for any number of nuclei, and adds little noise, as the cores hardly overlap. Where
    all potentials together are weak, most electrons draw none, and a native kernel skips those.
    """
    assert system.semilocal is not None
    offsets = system.from_cores(positions)
    potentials = system.semilocal(offsets.square().sum(0))
    strengths = potentials.abs().sum(0) + 1e-200
    running = _running_sum(strengths)
    whole = running[-1].clamp(min=_weak(system))
    any_drawn = (level := noise.uniform[0] * whole) < running[-1]
    chosen = _drawn(running, any_drawn * level)
    potentials = (chosen / strengths * potentials).sum(1) * (any_drawn * whole)
    offset = (chosen * offsets).sum(1)
    radius = length(offset)
    directions = _directions(noise.rotation, system.semilocal.count)
    points = (positions - offset)[:, None] + radius * directions
    return Spheres(points, directions, offset / radius, potentials)


class NonLocal(nn.Module):
    """The non-local channels of the pseudopotentials, localised with the trial function.

    Attributes:
        bare: For the negative and the positive elements, one if only the determinants localise them, and else zero.
    """

    name = "nonlocal"
    bare: Tensor

    def __init__(self, system: System, localization: str | None = None) -> None:
        super().__init__()
        self.system, bare = system, {"dla": [1, 1], "dtm": [0, 1]}.get(localization or "", [0, 0])
        self.register_buffer("bare", system.charges.new_tensor(bare), persistent=False)

    def forward(
        self, psi: WaveFunction, positions: Tensor, cache: Cache, noise: QuadratureNoise, timestep: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The energy `[walkers]`, and each electron's T-move `[3, electrons, walkers]`, which is mostly zero.

        Every electron draws its own move over `timestep`, which keeps the scheme size-consistent (Casula, Moroni,
        Sorella and Filippi, J. Chem. Phys. 132, 154113). The chances are normalised where the move starts, which
        would crowd electrons at the nodes. A Metropolis test undoes that (Anderson and Umrigar, J. Chem. Phys. 154,
        214110), and the same points give the normalisation where the move ends.
        """
        spheres = draw_spheres(self.system, positions, noise)
        determinants, rest = psi.ratios_apart(positions, cache, spheres.points)
        ratios, plain = determinants * rest, spheres.weights() * determinants
        elements = plain * torch.where(torch.where(plain < 0, self.bare[0], self.bare[1]) > 0, 1, rest)
        running = _running_sum(timestep * (-elements).clamp(min=0))
        chosen = _drawn(running, noise.uniform[1] * (1 + running[-1]))

        direction, ratio = (chosen * spheres.directions).sum(1), (chosen * ratios).sum(0)
        rate_back = (-spheres.weights(direction) * ratios / torch.where(ratio == 0, 1, ratio)).clamp(min=0).sum(0)
        accepted = noise.uniform[2] * (1 + timestep * rate_back) < 1 + running[-1]
        return elements.sum(0).sum(0), accepted * (chosen * (spheres.points - positions[:, None])).sum(1)

    def native(self) -> Native | None:
        system, channels = self.system, self.system.semilocal
        assert channels is not None
        tables = (
            *system.native_cores(),
            channels.by_nucleus(),
            _corners(channels.count, system.nuclei).T,
            _weak(system),
            *self.bare,
        )
        members = system.up, system.electrons, *tables
        return native("hamiltonian/semilocal.h", "NonLocal", *members, sizes=[channels.count])


def _weak(system: System) -> Tensor:
    """In Hartree. Drawing so weak a potential only at times adds about a percent to the local energy's variance."""
    return WEAK * system.charges.max().square()


def _running_sum(terms: Tensor) -> Tensor:
    """Over the first axis of `[choices, electrons, walkers]`."""
    order = torch.arange(len(terms), device=terms.device)
    return ((order[:, None] <= order)[..., None, None] * terms[:, None]).sum(0)


def _drawn(running: Tensor, level: Tensor) -> Tensor:
    """One where the running sum `[choices, ...]` first exceeds `level`, and zero elsewhere."""
    passed = (running <= level).to(running.dtype).sum(0)
    return (torch.arange(len(running), dtype=running.dtype, device=running.device)[:, None, None] == passed).double()


def _corners(channels: int, like: Tensor) -> Tensor:
    """`[3, corners]` of an octahedron or, beyond the s channel, an icosahedron."""
    corners = torch.eye(3, dtype=like.dtype, device=like.device)
    if channels > 1:
        longer = GOLDEN * corners.roll(1, 0)
        corners = torch.cat([corners + longer, corners - longer], 1) / (1 + GOLDEN**2) ** 0.5
    return torch.cat([corners, -corners], 1)


def _directions(quaternion: Tensor, channels: int) -> Tensor:
    """The turned corners, `[3, corners, electrons, walkers]`."""
    corners, quaternion = _corners(channels, quaternion)[..., None, None], quaternion / length(quaternion)
    scalar, axis = quaternion[0], quaternion[1:, None]
    across = axis.roll(-1, 0) * corners.roll(1, 0) - axis.roll(1, 0) * corners.roll(-1, 0)
    return (2 * scalar**2 - 1) * corners + 2 * (axis * corners).sum(0) * axis + 2 * scalar * across
