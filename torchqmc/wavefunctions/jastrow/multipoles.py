"""The Jastrow factor that damps the fluctuations of the charge and the dipole on each atom.

The three-body term sums its features over the atoms of an element, so it cannot tell whether two electrons are on the
same atom. This factor can, and it needs no loop over pairs of electrons. It is related to the geminal factor of Casula,
Attaccalite and Sorella (J. Chem. Phys. 121, 7110).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchqmc.runtime.native import Native, native
from torchqmc.systems.base import ALL, Chosen, System
from torchqmc.systems.bonds import COVALENT_RADII, bonded_groups
from torchqmc.wavefunctions.base import Cache, Derivatives, ElectronRatio, Jastrow, Proposal
from torchqmc.wavefunctions.jastrow.radial import Field
from torchqmc.wavefunctions.jastrow.terms import zeros

POWERS = 4, 16
"""Of 1 - r^2 / reach^2, in the two radial functions. As in multipoles.h."""

REACH, LEAST_RADIUS = 3.7, 1.2
"""The reach in covalent radii, and the least radius in bohr, since the cloud of hydrogen is wider than its bonds."""

FEWEST_HEAVY_ATOMS, MOST_VALENCE = 3, 8


def gains_from_multipoles(system: System) -> bool:
    """Whether it holds a molecule of several atoms beyond helium. In a smaller one the three-body term does as well."""
    if system.periodic or len(system.numbers) < FEWEST_HEAVY_ATOMS or system.electrons < 2:
        return False
    groups = bonded_groups(system.numbers, system.nuclei.cpu().numpy())
    return bool(np.bincount(groups, np.array(system.numbers) > 2).max() >= FEWEST_HEAVY_ATOMS)


def has_only_valence(system: System) -> bool:
    """Whether no atom has an inner shell, whose pairs are correlated on a far shorter scale than this factor's."""
    return float(system.cusps.max()) <= 2 and float(system.charges.max()) <= MOST_VALENCE


class MultipoleJastrow(Jastrow):
    """exp sum_A [sum_i v . m_A(i) + sum_{i<j} m_A(i) . M m_A(j)], which starts as one.

    The moments m_A of an electron are each radial function about atom A times 1, x, y and z. The matrix M depends on
    the element and on whether the spins are alike, and is the same for the three axes. Only the charges enter v. The
    cache holds the moments of all electrons.
    """

    single_electron_moves = linear = True
    elements: Tensor
    reaches: Tensor
    entries: Tensor

    def __init__(self, system: System, state: dict[str, Tensor] | None = None) -> None:
        super().__init__(system)
        kinds, elements = system.centre_kinds.cpu().unique(return_inverse=True)
        reaches = REACH * COVALENT_RADII[np.array(system.numbers) - 1].clip(LEAST_RADIUS)
        self.register_buffer("elements", elements, persistent=False)
        self.register_buffer("reaches", torch.tensor(reaches), persistent=False)
        self.register_buffer("entries", torch.tensor([[0, 1], [1, 2]]), persistent=False)
        self.potentials = zeros(len(kinds), len(POWERS))
        self.couplings = zeros(len(kinds), 2, 2, 3)  # like and unlike spins; charges and dipoles; a symmetric matrix
        self.restore(state)
        self.to(system.spins.device)

    def arguments(self) -> dict[str, Any]:
        return {"system": self.system, "state": self.state()}

    def evaluate(self, positions: Tensor) -> tuple[Derivatives, Cache]:
        moments = self._moments(positions)
        total = self._terms(moments, moments.value, ALL)
        alone = torch.einsum("as,saew->ew", self.potentials[self.elements], moments.value[:, 0])
        return total._replace(value=(total.value + alone) / 2).as_factor(), (total.value, moments.value)

    def ratios(self, positions: Tensor, cache: Cache, points: Tensor) -> Tensor:
        felt = self._felt(cache[1], ALL)
        terms = [(felt * self._moments(point).value).sum((0, 1, 2)) for point in points.unbind(1)]
        return (torch.stack(terms) - cache[0]).exp()

    def electron_gradient(self, positions: Tensor, cache: Cache, electron: Tensor) -> ElectronRatio:
        return self.propose(positions, cache, electron, positions[:, electron])[0]

    def propose(
        self, positions: Tensor, cache: Cache, electron: Tensor, point: Tensor
    ) -> tuple[ElectronRatio, Proposal]:
        moments = self._moments(point)
        return self._terms(moments, cache[1], electron).as_ratio(), (moments.value,)

    def accept(self, cache: Cache, electron: Tensor, proposal: Proposal, accepted: Tensor) -> Cache:
        return cache[0], torch.where(self.system.mask_of(electron) & accepted, proposal[0], cache[1])

    @property
    def memory_per_walker(self) -> int:
        return 1 + 8 * len(self.elements) // self.system.electrons

    def roughness(self) -> dict[nn.Parameter, Tensor]:
        """No moment exceeds one, so the parameters bound each term."""
        return {parameter: torch.eye(parameter.numel()).to(parameter) for parameter in self.parameters()}

    def native(self) -> Native | None:
        system = self.system
        places = system.centre_positions, self.elements, self.reaches**-2
        tables = self.potentials, self.couplings[..., self.entries]
        members = system.native_cell(), system.up, system.electrons, *places, *tables
        return native("wavefunctions/jastrow/multipoles.h", "MultipoleJastrow", *members)

    def _moments(self, points: Tensor) -> Field:
        """`[radial functions, 4, atoms, points, walkers]`."""
        offsets, scale = self.system.from_centres(points), self.reaches[:, None, None] ** -2
        squares = offsets.square().sum(0)
        inside = (1 - scale * squares).clamp(min=0)
        value = torch.stack([inside**n for n in POWERS])[:, None]
        slope_over_r = torch.stack([-2 * n * scale * inside ** (n - 1) for n in POWERS])[:, None]
        bend = torch.stack([4 * n * (n - 1) * scale**2 * inside ** (n - 2) for n in POWERS])[:, None]
        angular = torch.cat([torch.ones_like(offsets[:1]), offsets])
        axes = torch.eye(4, dtype=points.dtype, device=points.device)[..., None, None, None]
        gradient = slope_over_r * angular * offsets[:, None, None] + value * axes[1:, None]
        return Field(value * angular, gradient, (bend * squares + (5 - 2 * axes[0]) * slope_over_r) * angular)

    def _felt(self, moments: Tensor, electrons: Chosen) -> Tensor:
        """What multiplies the moments of each of the `electrons`, given the `moments` of all."""
        spins, matrices = self.system.spins, self.couplings[self.elements][..., self.entries]
        like, unlike = torch.cat([matrices[:, :, :1], matrices[:, :, 1:].expand(-1, -1, 3, -1, -1)], 2).unbind(1)
        totals = torch.stack([part.sum(3) for part in moments.tensor_split([self.system.up], 3)], 3)
        same, opposite = totals[:, :, :, spins[electrons]], totals[:, :, :, 1 - spins[electrons]]
        felt = torch.einsum("amst,tmaew->smaew", like, same - moments[:, :, :, electrons])
        felt = felt + torch.einsum("amst,tmaew->smaew", unlike, opposite)
        return felt + nn.functional.pad(self.potentials[self.elements].T[:, None], (0, 0, 0, 3))[..., None, None]

    def _terms(self, own: Field, moments: Tensor, electrons: Chosen) -> Field:
        """Those that involve each of the `electrons`, if it had its `own` moments."""
        felt = self._felt(moments, electrons)
        return Field(*((felt * part).sum((-5, -4, -3)) for part in own))
