"""The default Jastrow factor, `jastrow=flexible`, with one-, two- and three-body terms."""

from typing import Any

import torch
from torch import Tensor, nn

from torchqmc.runtime.native import Native
from torchqmc.systems.base import ALL, Chosen, System
from torchqmc.wavefunctions.base import Cache, Derivatives, ElectronRatio, Jastrow, Proposal
from torchqmc.wavefunctions.jastrow.features import Centres, pair_rate, spin_kinds
from torchqmc.wavefunctions.jastrow.pade import spin_cusps
from torchqmc.wavefunctions.jastrow.radial import Field, Radial, ScaledDistance
from torchqmc.wavefunctions.jastrow.roughness import roughness_of
from torchqmc.wavefunctions.jastrow.terms import OneBody, Pairs, ThreeBody, TwoBody
from torchqmc.wavefunctions.jastrow.twin import polynomial_jastrow


class ThreeBodyJastrow(Jastrow):
    """exp [sum_i chi(i) + sum_{i<j} u(i, j) + f(i, j)], for any dimension, boundary and number of nuclei.

    The exponent is linear in the parameters, so that Newton's method needs few steps, and the cusps are exact
    for all their values. Its cache holds the terms that involve each electron, and the electrons' features.

    Args:
        nuclear_cusps: Whether this factor supplies the electron-nucleus cusps, because the orbitals do not.
        sizes: The numbers of polynomials in chi and in u, and of features per element and polynomials in f.
        state: Values of the parameters.
        cutoff: The distance beyond which every term vanishes, so that the factor of distant molecules is the product
            of their own. A periodic cell has one in any case.
        additive: Whether f leaves out the products of two electrons' features. It needs a `cutoff`.
    """

    single_electron_moves = True
    rate: Tensor
    reach: Tensor | None

    def __init__(
        self,
        system: System,
        nuclear_cusps: bool = False,
        sizes: tuple[int, int, int, int] = (8, 6, 3, 3),
        state: dict[str, Tensor] | None = None,
        cutoff: float | None = None,
        additive: bool = False,
    ) -> None:
        super().__init__(system)
        self.nuclear_cusps, self.sizes, self.linear = nuclear_cusps, sizes, system.electrons > 1
        self.cutoff, self.additive, local = cutoff, additive, cutoff is not None
        reach = torch.tensor(cutoff, dtype=torch.float64) if local else system.cutoff
        self.register_buffer("reach", reach, persistent=False)
        self.centres = centres = Centres(system, sizes[2], reach) if len(system.centre_charges) else None
        self.one_body = OneBody(system, centres.elements, sizes[0], nuclear_cusps) if centres else None
        self.two_body = TwoBody(system, sizes[1]) if system.electrons > 1 else None
        self.three_body = (
            ThreeBody(system, centres.size, sizes[3], local, additive) if centres and self.two_body else None
        )
        self.register_buffer("rate", torch.tensor(pair_rate(system), dtype=torch.float64), persistent=False)
        self.restore(state)
        self.to(system.spins.device)

    def arguments(self) -> dict[str, Any]:
        form = {
            "nuclear_cusps": self.nuclear_cusps,
            "sizes": self.sizes,
            "cutoff": self.cutoff,
            "additive": self.additive,
        }
        return {"system": self.system, "state": self.state(), **form}

    def evaluate(self, positions: Tensor) -> tuple[Derivatives, Cache]:
        one_body, pairs, features = self._terms(positions, ALL, positions, None)
        total = one_body.plus(pairs.field()) if pairs else one_body
        # Each pair is met from both ends.
        return total._replace(value=(total.value + one_body.value) / 2).as_factor(), (total.value, features)

    def ratios(self, positions: Tensor, cache: Cache, points: Tensor) -> Tensor:
        electrons = torch.arange(self.system.electrons, device=points.device).repeat(points.shape[1])
        one_body, pairs, _ = self._terms(positions, electrons, points.flatten(1, 2), cache[1])
        return ((one_body.value + pairs.value() if pairs else one_body.value).view(points.shape[1:]) - cache[0]).exp()

    def electron_gradient(self, positions: Tensor, cache: Cache, electron: Tensor) -> ElectronRatio:
        return self.propose(positions, cache, electron, positions[:, electron])[0]

    def propose(
        self, positions: Tensor, cache: Cache, electron: Tensor, point: Tensor
    ) -> tuple[ElectronRatio, Proposal]:
        one_body, pairs, features = self._terms(positions, electron, point, cache[1])
        return (one_body.plus(pairs.field()) if pairs else one_body).as_ratio(), (features,)

    def accept(self, cache: Cache, electron: Tensor, proposal: Proposal, accepted: Tensor) -> Cache:
        return cache[0], torch.where(self.system.mask_of(electron) & accepted, proposal[0], cache[1])

    def native(self) -> Native | None:
        if self.nuclear_cusps or not self.system.native_cell():
            return None
        (singles, pairs), one_body, two_body, couplings = spin_kinds(self.system), None, None, None
        if term := self.one_body:
            one_body = (term.basis * term.coefficients).sum(1)[..., singles].mT
        if pair := self.two_body:
            two_body = (pair.basis * pair.coefficients).sum(1)[:, pairs]
            two_body[1] -= spin_cusps(self.system) / self.rate
        if triple := self.three_body:
            couplings = triple.couplings((triple.basis * triple.coefficients).sum(1)[:, pairs])
        terms = self.centres, one_body, couplings, self.additive
        return polynomial_jastrow(self.system, self.rate, two_body, self.reach, *terms)

    @property
    def unfitted(self) -> bool:
        first = self.one_body or self.two_body
        return first is not None and not first.coefficients.any()

    def roughness(self) -> dict[nn.Parameter, Tensor]:
        return roughness_of(self)

    def _terms(
        self, positions: Tensor, electrons: Chosen, points: Tensor, partner_features: Tensor | None
    ) -> tuple[Field, Pairs | None, Tensor]:
        """The terms that involve each of `electrons` if it were at its point, and its features there."""
        zero = torch.zeros_like(points)
        one_body, pairs, values = Field(zero[0], zero, zero[0]), None, zero[:1]
        if self.centres and self.one_body:
            to_centres = self.centres(points)
            one_body = self.one_body(points, to_centres, electrons, self.reach)
        if self.two_body:
            offsets = self.system.from_partners(positions, electrons, points)
            to_partners = ScaledDistance.of(offsets, self.rate, self.reach)
            pairs = Pairs(offsets, self.two_body(to_partners, electrons), [])
            if self.centres and self.three_body:
                features = self.centres.features(to_centres)
                values = features.value
                first, *others = self.three_body(
                    values if partner_features is None else partner_features, to_partners, electrons
                )
                weighted = list(zip(map(Field, *(part.unbind(-3) for part in features)), others, strict=True))
                pairs = Pairs(offsets, Radial(*map(torch.add, pairs.plain, first)), weighted)
        return one_body, pairs, values
