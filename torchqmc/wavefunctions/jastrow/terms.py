"""The one-, two- and three-body terms of the default Jastrow factor."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchqmc.systems.base import Chosen, System
from torchqmc.wavefunctions.jastrow.features import pair_rate, spin_kinds
from torchqmc.wavefunctions.jastrow.pade import electron_cusps
from torchqmc.wavefunctions.jastrow.radial import Field, Radial, ScaledDistance, cuspless_basis

FEW = 6


def zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64))


class OneBody(nn.Module):
    """chi_element,spin(r_iA), a polynomial in the scaled distance, with Kato's cusp if the orbitals lack it."""

    kinds: Tensor
    elements: Tensor
    basis: Tensor

    def __init__(self, system: System, elements: Tensor, count: int, nuclear_cusps: bool) -> None:
        super().__init__()
        self.system, self.nuclear_cusps = system, nuclear_cusps
        self.register_buffer("kinds", spin_kinds(system)[0][system.spins.cpu()], persistent=False)
        self.register_buffer("elements", elements[:, None], persistent=False)
        self.register_buffer("basis", cuspless_basis(count)[:, :, None, None], persistent=False)
        self.coefficients = zeros(count, int(elements.max()) + 1, int(self.kinds.max()) + 1)

    def forward(self, positions: Tensor, scaled: ScaledDistance, electrons: Chosen, cutoff: Tensor | None) -> Field:
        """`[electrons, walkers]`."""
        system, kinds = self.system, self.kinds[electrons]
        chi = scaled.field((self.basis * self.coefficients).sum(1)[:, self.elements, kinds, None])
        if not self.nuclear_cusps:
            return chi.sum(-3)
        core = ScaledDistance.of(system.from_nuclei(positions), system.cusps[:, None, None], cutoff)
        return chi.sum(-3).plus(core.field((0.0, 2 / (system.dimension - 1), 0.0)).sum(-3))


class TwoBody(nn.Module):
    """u_spins(r_ij), a polynomial in the scaled distance. It starts as the Pade function, which holds the cusp.

    The long tails of many such terms would blow the cloud apart, so beyond `FEW` bound electrons it starts as y^4.
    """

    kinds: Tensor
    pade: Tensor
    basis: Tensor

    def __init__(self, system: System, count: int) -> None:
        super().__init__()
        kinds = spin_kinds(system)[1][system.spins[system.partners].cpu(), system.spins.cpu()]
        pade = -torch.eye(count + 2)[1, :, None, None, None] * electron_cusps(system).cpu() / pair_rate(system)
        self.register_buffer("kinds", kinds, persistent=False)
        self.register_buffer("pade", pade, persistent=False)
        self.register_buffer("basis", cuspless_basis(count)[..., None], persistent=False)
        self.coefficients = zeros(count, int(kinds.max()) + 1)
        if system.electrons > FEW and len(system.centre_charges):
            powers = torch.eye(count + 2, dtype=torch.float64)
            short = min(4, count + 1)
            change = torch.linalg.lstsq(
                cuspless_basis(count), powers[:, 1:2] - powers[:, short : short + 1] / short
            ).solution
            self.coefficients.data[:, kinds] = (
                change[..., None] * electron_cusps(system).cpu()[..., 0] / pair_rate(system)
            )

    def forward(self, scaled: ScaledDistance, electrons: Chosen) -> Radial:
        """`[partners, electrons, walkers]`."""
        powers = (self.basis * self.coefficients).sum(1)[:, self.kinds[:, electrons], None]
        return scaled.polynomial(self.pade[:, :, electrons] + powers)


class ThreeBody(nn.Module):
    """sum_st h_s(r_i) h_t(r_j) p_st,spins(r_ij), where h_0 is one, the others are features, and p is cuspless.

    Unless the term is `local`, p includes a constant, which couples two electrons at any distance. If it is
    `additive`, s or t is zero, so that its cost for a pair does not grow with the number of features.
    """

    kinds: Tensor
    entries: Tensor
    basis: Tensor

    def __init__(self, system: System, features: int, count: int, local: bool, additive: bool) -> None:
        super().__init__()
        self.system = system
        rows, columns = torch.triu_indices(features + 1, features + 1)
        rows, columns = (rows[rows == 0], columns[rows == 0]) if additive else (rows, columns)
        entries = torch.full((features + 1, features + 1), len(rows))
        entries[rows, columns] = entries[columns, rows] = torch.arange(len(rows))
        basis = torch.cat([torch.eye(count + 2, 1, dtype=torch.float64), cuspless_basis(count)], 1)[:, int(local) :]
        self.register_buffer("kinds", spin_kinds(system)[1][:, system.spins.cpu()], persistent=False)
        self.register_buffer("entries", entries, persistent=False)
        self.register_buffer("basis", basis[:, :, None, None], persistent=False)
        self.coefficients = zeros(basis.shape[1], int(self.kinds.max()) + 1, len(rows))

    def couplings(self, coefficients: Tensor) -> Tensor:
        """From `[..., coefficients]` to the symmetric matrices `[..., s, t]`."""
        return nn.functional.pad(coefficients, (0, 1))[..., self.entries]

    def forward(self, features: Tensor, scaled: ScaledDistance, electrons: Chosen) -> list[Radial]:
        """For each s, what multiplies h_s(r_i): `[partners, electrons, walkers]`."""
        powers = (self.basis * self.coefficients).sum(1)
        couplings = self.couplings(powers[:, self.kinds]).permute(4, 3, 0, 1, 2)[..., None]
        # The partner's side is summed first: [s, power, spin of the electron, partner, walker].
        sources = couplings[0] + (couplings[1:] * features[:, None, None, None]).sum(0)
        spins, partners = self.system.spins[electrons], self.system.partners[:, electrons]
        return [scaled.polynomial(source[:, spins, partners]) for source in sources]


class Pairs(NamedTuple):
    """plain(ij) + sum h(i) g(ij) for each (h, g) in `weighted`, for each electron i and its partners j."""

    offsets: Tensor
    plain: Radial
    weighted: list[tuple[Field, Radial]]

    def value(self) -> Tensor:
        return sum((h.value * g.value for h, g in self.weighted), self.plain.value).sum(0)

    def field(self) -> Field:
        """Only scalars are stored for a pair, and all in one loop; that is what makes the three-body term cheap."""
        value, slope_over_r, laplacian = self.plain
        for h, g in self.weighted:
            slope_over_r = slope_over_r + h.value * g.slope_over_r
            laplacian = (
                laplacian + h.value * g.laplacian + 2 * g.slope_over_r * (h.gradient[:, None] * self.offsets).sum(0)
            )
        total = Radial(value, slope_over_r, laplacian).field(self.offsets).sum(-3)
        for h, g in self.weighted:
            total = total.plus(h.scaled(g.value.sum(0)))
        return total
