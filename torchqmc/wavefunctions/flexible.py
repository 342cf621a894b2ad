"""The default Jastrow factor, with one-, two- and three-body terms."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from torchqmc.runtime.fusion import keep
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import Derivatives, WaveFunction
from torchqmc.wavefunctions.features import Bumps, spin_kinds
from torchqmc.wavefunctions.pade import electron_cusps
from torchqmc.wavefunctions.radial import Closeness, Field, cuspless_basis


def zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64))


class OneBody(nn.Module):
    """chi_spin(r_i), a sum of bumps about the nuclei, with Kato's cusp if the orbitals lack it."""

    kinds: Tensor

    def __init__(self, system: System, count: int, nuclear_cusps: bool) -> None:
        super().__init__()
        self.system, self.nuclear_cusps = system, nuclear_cusps
        self.bumps = Bumps(system, count, reach=(0.15, 1.5))
        self.register_buffer("kinds", spin_kinds(system)[0].to(system.spins.device)[system.spins], persistent=False)
        self.coefficients = zeros(self.bumps.size, int(self.kinds.max()) + 1)

    def forward(self, positions: Tensor) -> Field:
        """`[electrons, walkers]`."""
        chi = self.bumps(positions).scaled(self.coefficients[:, self.kinds, None]).sum(-3)
        if not self.nuclear_cusps:
            return chi
        closeness = Closeness.of(
            self.system.from_nuclei(positions), self.system.charges[:, None, None], self.system.cutoff
        )
        cusp = closeness.polynomial((0.0, 0.0, 0.0, 0.0, 0.5 / (self.system.dimension - 1))).sum(-3)
        return chi.plus(cusp)


class TwoBody(nn.Module):
    """u_spins(r_ij), a polynomial in the closeness. It starts as the Pade function, which holds the cusp."""

    kinds: Tensor
    cusps: Tensor
    basis: Tensor

    def __init__(self, system: System, count: int) -> None:
        super().__init__()
        kinds = spin_kinds(system)[1].to(system.spins.device)[system.spins[system.partners], system.spins]
        self.register_buffer("kinds", kinds, persistent=False)
        self.register_buffer("cusps", electron_cusps(system), persistent=False)
        self.register_buffer("basis", cuspless_basis(count), persistent=False)
        self.coefficients = zeros(count, int(kinds.max()) + 1)

    def forward(self, closeness: Closeness, rate: Tensor) -> Field:
        """`[electrons, walkers]`, each electron's sum over its partners."""
        _, linear, *higher = keep((self.basis[..., None] * self.coefficients).sum(1))[:, self.kinds, None]
        return closeness.polynomial((0.0, keep(linear - self.cusps / rate), *higher)).sum(-3)


class ThreeBody(nn.Module):
    """sum_st h_s(r_i) h_t(r_j) p_st,spins(r_ij), where h is one or a bump, and p a cuspless polynomial."""

    kinds: Tensor
    entries: Tensor
    basis: Tensor

    def __init__(self, system: System, bumps: int, count: int) -> None:
        super().__init__()
        self.system = system
        self.bumps = Bumps(system, bumps, reach=(0.3, 0.7))
        size = self.bumps.size + 1
        rows, columns = torch.triu_indices(size, size)
        entries = torch.zeros(size, size, dtype=torch.long)
        entries[rows, columns] = entries[columns, rows] = torch.arange(len(rows))
        constant = torch.eye(count + 2, 1, dtype=torch.float64)
        self.register_buffer("kinds", spin_kinds(system)[1], persistent=False)
        self.register_buffer("entries", entries, persistent=False)
        self.register_buffer("basis", torch.cat([constant, cuspless_basis(count)], 1), persistent=False)
        self.coefficients = zeros(count + 1, int(self.kinds.max()) + 1, len(rows))

    def forward(self, positions: Tensor, closeness: Closeness) -> Field:
        """`[electrons, walkers]`, each electron's sum over its partners."""
        spins, bumps = self.system.spins, self.bumps(positions)
        h = Field(
            *(
                keep(nn.functional.pad(part, (0, 0, 0, 0, 1, 0), value=one))
                for part, one in zip(bumps, (1, 0, 0), strict=True)
            )
        )
        powers = (self.basis[:, :, None, None] * self.coefficients).sum(1)
        couplings = keep(powers[:, self.kinds[:, spins]][..., self.entries].permute(0, 3, 1, 4, 2))
        # Each partner's side is summed first: [power, s, spin of the electron, partner, walker].
        sources = keep((couplings[..., None] * h.value).sum(3))
        felt = closeness.polynomial(sources[:, :, spins, self.system.partners]).sum(-3).kept()
        return h.times(felt).sum(-3)


class Flexible(WaveFunction, stored_as="flexible"):
    """exp [sum_i chi(i) + sum_{i<j} u(i, j) + f(i, j)], for any dimension, boundary and number of nuclei.

    The cusps are exact for all values of the parameters.

    Args:
        nuclear_cusps: Whether this factor supplies the electron-nucleus cusps, because the orbitals do not.
        sizes: Bumps per element in chi, polynomials in u, and bumps per element and polynomials in f.
        state: Values of the parameters.
    """

    def __init__(
        self,
        system: System,
        nuclear_cusps: bool = False,
        sizes: tuple[int, int, int, int] = (6, 6, 3, 3),
        state: dict[str, Tensor] | None = None,
    ) -> None:
        super().__init__(system)
        self.nuclear_cusps, self.sizes = nuclear_cusps, sizes
        centres, pairs = len(system.centre_charges) > 0, system.electrons > 1
        self.one_body = OneBody(system, sizes[0], nuclear_cusps) if centres else None
        self.two_body = TwoBody(system, sizes[1]) if pairs else None
        self.three_body = ThreeBody(system, *sizes[2:]) if centres and pairs else None
        self.log_rate = nn.Parameter(torch.tensor(0.0, dtype=torch.float64), requires_grad=pairs)
        self.restore(state)

    def arguments(self) -> dict[str, Any]:
        return {"system": self.system, "nuclear_cusps": self.nuclear_cusps, "sizes": self.sizes, "state": self.state()}

    def derivatives(self, positions: Tensor) -> Derivatives:
        terms = [] if self.one_body is None else [self.one_body(positions)]
        if self.two_body is not None:
            rate = keep(self.log_rate.exp())
            closeness = Closeness.of(self.system.from_partners(positions), rate, self.system.cutoff)
            terms.append(self.two_body(closeness, rate).halved())
            if self.three_body is not None:
                terms.append(self.three_body(positions, closeness).halved())
        return reduce(Field.plus, terms).as_factor()
