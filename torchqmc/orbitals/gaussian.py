"""Orbitals that are sums of contracted Gaussians."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqmc.orbitals.base import Orbitals, OrbitalValues
from torchqmc.orbitals.coefficient_blocks import families, function_blocks, sparse_blocks
from torchqmc.orbitals.gaussian_basis import GaussianBasis, GaussianShell, monomials
from torchqmc.orbitals.radial_tables import radial_tables
from torchqmc.runtime.native import Native, native

HEADER = "orbitals/gaussian.h"


class GaussianOrbitals(Orbitals):
    """Sums of x^a y^b z^c R(r) about the centres. Spherical functions are given as sums of these Cartesian ones.

    Args:
        centres: `[centres, 3]`.
        shells: `[shells, 2]`, the centre and the angular momentum of each. Its functions are in alphabetical order.
        primitives: `[shells, most, 2]`, exponents and coefficients, padded with zeros. Shells of similar length
            should stand together.
        coefficients: `[sums, functions]`.
        sums: `[2, orbitals]`, the row of `coefficients` for each orbital of each spin.
        cusps: `[shells, 1 + powers]`: within this radius, R is a polynomial in r with these coefficients.
    """

    memory_per_walker, gaussian_core, sums_of_gaussians = 3, True, True
    centres: Tensor
    shells: Tensor
    primitives: Tensor
    coefficients: Tensor
    sums: Tensor
    cusps: Tensor | None
    owners: Tensor
    powers: Tensor
    lowered: Tensor
    recipes: Tensor

    def __init__(
        self,
        centres: Tensor,
        shells: Tensor,
        primitives: Tensor,
        coefficients: Tensor,
        sums: Tensor,
        cusps: Tensor | None = None,
    ) -> None:
        super().__init__()
        given = centres, shells, primitives, coefficients, sums, cusps
        for name, tensor in zip(
            ("centres", "shells", "primitives", "coefficients", "sums", "cusps"), given, strict=True
        ):
            self.register_buffer(name, tensor)
        self.highest, self.count = int(shells[:, 1].max()), sums.shape[1]
        self.restricted = torch.equal(sums.cpu(), torch.arange(len(coefficients)).expand(2, -1))
        table = [powers for degree in range(self.highest + 1) for powers in monomials(degree)]

        def lowered(powers: tuple[int, ...], axis: int, by: int) -> int:
            return table.index(tuple(max(0, power - by * (k == axis)) for k, power in enumerate(powers)))

        functions = [
            (index, powers) for index, degree in enumerate(shells[:, 1].tolist()) for powers in monomials(degree)
        ]
        owners = torch.tensor([index for index, _ in functions])
        # Row [by, axis] names each function's monomial with that axis's power lowered, about the function's centre.
        rows = [[[lowered(powers, axis, by) for _, powers in functions] for axis in range(3)] for by in range(3)]
        axes = [powers.index(max(powers)) for powers in table]
        recipes = [(axis, lowered(powers, axis, 1)) for axis, powers in zip(axes, table, strict=True)]
        self.register_buffer("owners", owners, persistent=False)
        self.register_buffer(
            "powers", torch.tensor([p for _, p in functions]).T.double().contiguous(), persistent=False
        )
        self.register_buffer("lowered", torch.tensor(rows) * len(centres) + shells.cpu()[owners, 0], persistent=False)
        self.register_buffer("recipes", torch.tensor(recipes), persistent=False)

        lengths, self.groups, start = (primitives[..., 0] > 0).sum(1).tolist(), [], 0
        for _, members in itertools.groupby(lengths, lambda length: (length > 1) + (length > 4)):
            group = list(members)
            self.groups.append((start, start + len(group), max(group)))
            start += len(group)
        self.to(coefficients.device)

    def arguments(self) -> dict[str, Any]:
        return dict(self.state_dict())

    def forward(self, points: Tensor, spins: Tensor) -> OrbitalValues:
        offsets, squares = self._offsets(points)
        value, slope_over_r, curvature = (part[self.owners] for part in self._radial(squares, derivatives=True))
        table, powers = self._monomials(offsets), self.powers[..., None, None]
        monomial = table[self.lowered[0, 0]]
        gradient = (
            slope_over_r * monomial * offsets[:, self.shells[self.owners, 0]] + value * powers * table[self.lowered[1]]
        )
        laplacian = curvature * monomial + value * (powers * (powers - 1) * table[self.lowered[2]]).sum(0)
        return OrbitalValues(*(self._summed(part, spins) for part in (value * monomial, gradient, laplacian)))

    def values(self, points: Tensor, spins: Tensor) -> Tensor:
        return self._summed(self.functions(points), spins)

    def combination(self, weights: Tensor, points: Tensor, spins: Tensor) -> Tensor:
        """The weights are turned into those of the basis functions, once for all of an electron's points.

        Single precision is ample for a quadrature, and halves its memory.
        """
        if not self.restricted:
            rows = torch.arange(len(self.coefficients), device=spins.device)[:, None, None]
            weights = ((rows == self.sums[spins].T)[..., None] * weights).sum(1)
        weights = (self.coefficients.T @ weights.flatten(1)).unflatten(1, weights.shape[1:])
        functions = self.functions(points.flatten(1, 2), torch.float32).unflatten(1, points.shape[1:3])
        return (weights.float()[:, None] * functions).sum(0).double()

    def in_basis(self) -> tuple[GaussianBasis, np.ndarray]:
        """The Gaussians, and their coefficients `[orbitals, functions]` for the up electrons."""
        shells = [
            GaussianShell(centre, degree, *rows[rows[:, 0] > 0].T)
            for (centre, degree), rows in zip(self.shells.tolist(), self.primitives.cpu().numpy(), strict=True)
        ]
        return GaussianBasis(self.centres.cpu().numpy(), shells), self.coefficients[self.sums[0]].cpu().numpy()

    def spins_in_basis(self) -> tuple[GaussianBasis, np.ndarray]:
        """The Gaussians, and their coefficients `[2, orbitals, functions]`."""
        return self.in_basis()[0], self.coefficients[self.sums].cpu().numpy()

    def move(self, shift: Callable[[Tensor], Tensor]) -> None:
        self.centres = self.centres + shift(self.centres)

    def first(self, count: int) -> "GaussianOrbitals":
        return self.mixed(torch.eye(count, self.count).to(self.coefficients).expand(2, -1, -1))

    def mixed(self, matrices: Tensor) -> "GaussianOrbitals":
        rows = matrices @ self.coefficients[self.sums]
        coefficients = rows[0] if torch.equal(*rows) else rows.flatten(0, 1)
        sums = torch.arange(len(coefficients)).view(-1, rows.shape[1]).expand(2, -1).contiguous()
        return GaussianOrbitals(**self.arguments() | {"coefficients": coefficients, "sums": sums})

    def native(self) -> Native | None:
        """The twin has the shells of each centre together."""
        functions = self.by_centre()[1]
        blocks = function_blocks(families(*self.shells[self.owners[functions]].T.cpu().numpy()))
        spins = [self.coefficients[rows][:, functions].detach().cpu() for rows in self.sums]
        coefficients = native(HEADER, "CoefficientBlocks", *sparse_blocks(spins, blocks))
        return native(HEADER, "GaussianOrbitals", self.native_basis(), coefficients)

    def by_centre(self) -> tuple[Tensor, Tensor]:
        """The shells in the order of their centres and degrees, and their functions."""
        keys = self.shells[:, 0] * (self.highest + 1) + self.shells[:, 1]
        shells = keys.argsort(stable=True)
        return shells, shells.argsort()[self.owners].argsort(stable=True)

    def native_basis(self) -> Native | None:
        """The twin of its functions, in the order of `by_centre`."""
        order = self.by_centre()[0]
        shells, primitives = self.shells[order].cpu(), self.primitives[order].cpu()
        cusps = primitives.new_zeros(len(shells), 2) if self.cusps is None else self.cusps[order].cpu()
        sizes, lengths = (shells[:, 1] + 1) * (shells[:, 1] + 2) // 2, (primitives[..., 0] > 0).sum(1)
        places, *tables = radial_tables(primitives.numpy(), cusps[:, 0].numpy())
        shells = torch.column_stack([shells, lengths, sizes.cumsum(0) - sizes, places])
        members = [self.centres, shells, primitives, cusps, *tables]
        constants = [max(self.highest, 3), cusps.shape[1] - 1]
        return native("orbitals/gaussian_basis.h", "GaussianBasis", len(self.owners), *members, sizes=constants)

    def functions(self, points: Tensor, precision: torch.dtype = torch.float64) -> Tensor:
        """The values `[functions, points, walkers]` of the basis."""
        offsets, squares = self._offsets(points, precision)
        return self._radial(squares, derivatives=False)[0][self.owners] * self._monomials(offsets)[self.lowered[0, 0]]

    def _summed(self, functions: Tensor, spins: Tensor) -> Tensor:
        """From `[..., functions, points, walkers]` to `[..., orbitals, points, walkers]`."""
        sums = (self.coefficients @ functions.flatten(-2)).unflatten(-1, functions.shape[-2:])
        return (
            sums if self.restricted else sums[..., self.sums[spins].T, torch.arange(len(spins), device=spins.device), :]
        )

    def _offsets(self, points: Tensor, precision: torch.dtype = torch.float64) -> tuple[Tensor, Tensor]:
        offsets = (points[:, None] - self.centres.T[..., None, None]).to(precision)
        return offsets, offsets.square().sum(0)

    def _monomials(self, offsets: Tensor) -> Tensor:
        """`[monomials x centres, points, walkers]`. Each is one of the degree below, times a coordinate."""
        degrees, start = [torch.ones_like(offsets[:1]), offsets][: self.highest + 1], 4
        for degree in range(2, self.highest + 1):
            axes, parents = self.recipes[start : start + (degree + 1) * (degree + 2) // 2].T
            degrees.append(degrees[-1][parents - (start - len(degrees[-1]))] * offsets[axes])
            start += len(axes)
        return torch.cat(degrees).flatten(0, 1)

    def _radial(self, squares: Tensor, derivatives: bool) -> list[Tensor]:
        """R `[shells, points, walkers]`, and R' / r and the Laplacian of R times a harmonic polynomial, over it."""
        groups, primitives = [], self.primitives.to(squares.dtype)
        least = math.log(torch.finfo(squares.dtype).tiny) / 2  # smaller numbers are slow
        for start, end, most in self.groups:
            exponents, coefficients = primitives[start:end, :most].permute(2, 1, 0)[..., None, None]
            square, degree = squares[self.shells[start:end, 0]], self.shells[start:end, 1, None, None]
            terms = coefficients * (-exponents * square).clamp(min=least).exp()
            groups.append([terms.sum(0)])
            if derivatives:
                slope_over_r = (-2 * exponents * terms).sum(0)
                groups[-1] += [
                    slope_over_r,
                    (4 * exponents**2 * terms).sum(0) * square + (2 * degree + 3) * slope_over_r,
                ]
        parts = [torch.cat(part) for part in zip(*groups, strict=True)]
        if self.cusps is not None:
            distance = squares.sqrt()[self.shells[:, 0]]
            radius, *lower, value = self.cusps.to(squares.dtype).T[..., None, None]
            slope = half_curvature = torch.zeros_like(value)
            for coefficient in reversed(lower):
                half_curvature, slope = half_curvature * distance + slope, slope * distance + value
                value = value * distance + coefficient
            degrees = self.shells[:, 1, None, None]
            inside = value, slope / distance, 2 * (half_curvature + (degrees + 1) * slope / distance)
            parts = [torch.where(distance < radius, *pair) for pair in zip(inside, parts, strict=False)]
        return list(parts)
