"""Sums of many determinants."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.func import jvp

from torchqmc.expansions.determinants import parity
from torchqmc.expansions.expansion import Expansion
from torchqmc.orbitals.base import Orbitals
from torchqmc.runtime.fusion import materialize
from torchqmc.systems.base import System
from torchqmc.wavefunctions.slater.determinant import Slater
from torchqmc.wavefunctions.slater.minors import Minor, Minors


class MultiSlater(Slater):
    """sum_n coefficients[n] Phi_n, where each Phi_n is a CSF or a single determinant.

    Over the determinant of the first orbitals, any other is a small minor of one table. The sum's derivative by that
    table then gives cofactors, with which all else costs as for one determinant (Filippi, Assaraf and Moroni,
    J. Chem. Phys. 144, 194105).

    Args:
        fixed: Whether optimisation leaves the coefficients alone.
    """

    single_electron_moves = False
    up_minors: Tensor
    down_minors: Tensor
    determinants: Tensor
    csfs: Tensor
    weights: Tensor

    def __init__(self, system: System, orbitals: Orbitals, expansion: Expansion, fixed: bool = False) -> None:
        super().__init__(system, orbitals)
        self._expansion = expansion
        self.coefficients = nn.Parameter(torch.tensor(expansion.coefficients), requires_grad=not fixed)
        strings = [(spin, row) for spin, rows in enumerate((expansion.up, expansion.down)) for row in rows.tolist()]
        minors, signs = zip(*(_excitation(spin, row) for spin, row in strings), strict=True)
        self.minors = Minors(minors, self.size, orbitals.count)
        up, down = torch.tensor(self.minors.places).view(2, -1)
        weights = torch.tensor(signs).view(2, -1).prod(0)[expansion.determinants] * torch.tensor(expansion.weights)
        tables = up, down, torch.tensor(expansion.determinants), torch.tensor(expansion.csfs), weights
        for name, table in zip(("up_minors", "down_minors", "determinants", "csfs", "weights"), tables, strict=True):
            self.register_buffer(name, table.clone(), persistent=False)

    @property
    def expansion(self) -> Expansion:
        return self._expansion.with_coefficients(self.coefficients.detach().cpu().numpy().copy())

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"expansion": self.expansion, "fixed": not self.coefficients.requires_grad}

    def cofactors(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        sign, log, reference = super().cofactors(values)
        tables = materialize(self._tables(values, reference))
        minors = materialize(self.minors(tables))
        amplitudes = self.weights.new_zeros(len(self.up_minors))
        amplitudes = amplitudes.index_add(0, self.determinants, self.weights * self.coefficients[self.csfs])[:, None]
        by_up = torch.zeros_like(minors).index_add(0, self.up_minors, amplitudes * minors[self.down_minors])
        total = materialize((by_up * minors).sum(0))
        by_both = by_up.index_add(0, self.down_minors, amplitudes * minors[self.up_minors])
        by_table = self.minors.backward(tables, minors, by_both)

        spins = self.system.spins
        excited = materialize(
            (reference[:, None] * by_table[spins].permute(1, 2, 0, 3)).sum(0) * materialize(1 / total)
        )
        occupied = reference - (tables[spins].permute(2, 1, 0, 3) * excited[:, None]).sum(0)
        cofactors = torch.cat([occupied + excited[: self.size], excited[self.size :]])
        return sign * total.sign(), log + total.abs().log(), materialize(cofactors)

    @property
    def memory_per_walker(self) -> int:
        tables = 8 * self.orbitals.count * self.system.electrons
        return self.orbitals.memory_per_walker + (len(self.up_minors) + tables) // (400 * self.system.electrons)

    def components(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the whole sum, and each Phi_n over it, `[coefficients, walkers]`: the log's derivatives."""
        return self._components(self.orbitals.values(positions, self.system.spins))

    def components_under(self, values: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """The latter, and the derivatives by the coefficients of (B psi) / psi for a one-electron operator B.

        Both arguments are `[orbitals, electrons, walkers]`: the orbitals, and B applied to them.
        """
        return jvp(lambda x: self._components(x)[1], (values.contiguous(),), (action.contiguous(),))  # type: ignore[return-value]

    def _components(self, values: Tensor) -> tuple[Tensor, Tensor]:
        _, log, reference = super().cofactors(values)
        minors = self.minors(self._tables(values, reference))
        terms = self.weights[:, None] * (minors[self.up_minors] * minors[self.down_minors])[self.determinants]
        sums = terms.new_zeros(len(self.coefficients), terms.shape[1]).index_add(0, self.csfs, terms)
        total = self.coefficients.detach() @ sums
        return log + total.abs().log(), sums / total

    def _tables(self, values: Tensor, cofactors: Tensor) -> Tensor:
        """`[2, occupied, orbitals, walkers]`: the ratio when one occupied orbital is replaced by any."""
        members = self.members.T
        own = (cofactors[:, members] * self.inside[:, :, 0].transpose(0, 1)).permute(1, 2, 0, 3)
        return (own[:, :, :, None] * values[:, members].permute(1, 2, 0, 3)[:, :, None]).sum(0)


def _excitation(spin: int, occupied: list[int]) -> tuple[Minor, int]:
    """The minor for these ascending orbitals, and the sign between it and their determinant."""
    holes = tuple(sorted(set(range(len(occupied))) - set(occupied)))
    particles = tuple(orbital for orbital in occupied if orbital >= len(occupied))
    replaced = dict(zip(holes, particles, strict=True))
    return (spin, holes, particles), parity([replaced.get(orbital, orbital) for orbital in range(len(occupied))])
