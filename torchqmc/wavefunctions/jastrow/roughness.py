"""How uneven its coefficients make the three-body Jastrow factor, at any distance and without a sample."""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor, nn

from torchqmc.systems.base import System
from torchqmc.wavefunctions.jastrow.features import Centres
from torchqmc.wavefunctions.jastrow.radial import ScaledDistance
from torchqmc.wavefunctions.jastrow.terms import OneBody, ThreeBody, TwoBody

VALENCE_DISTANCES = 0.7, 1.2, 2.0, 3.0
"""From a nucleus, in units of the inverse rate of its scaled distance."""

Measures = Iterator[tuple[nn.Parameter, Tensor]]
"""A term's coefficients, and the linear map `[coefficients, ...]` from them to quantities that should be small."""


class PolynomialJastrow(Protocol):
    """What is read of a `ThreeBodyJastrow`."""

    system: System
    centres: Centres | None
    one_body: OneBody | None
    two_body: TwoBody | None
    three_body: ThreeBody | None
    rate: Tensor
    reach: Tensor | None


def roughness_of(jastrow: PolynomialJastrow) -> dict[nn.Parameter, Tensor]:
    """For the coefficients c of each term, the matrix R in which c R c is the sum of the squared measures."""
    matrices: dict[nn.Parameter, Tensor] = {}
    for coefficients, measures in (*_slopes(jastrow), *_core_laplacians(jastrow)):
        matrices[coefficients] = matrices.get(coefficients, 0) + measures.flatten(1) @ measures.flatten(1).T
    return matrices


def roughness_of_polynomials(coefficients: Tensor) -> Tensor:
    """The matrix R for the Bernstein `coefficients` `[functions, polynomials]` of some radial functions."""
    measures = _differences(_units(coefficients), -1).flatten(1)
    return measures @ measures.T


def _slopes(jastrow: PolynomialJastrow) -> Measures:
    """The differences of neighbouring Bernstein coefficients, which bound a polynomial and its slope everywhere."""
    for term in (jastrow.one_body, jastrow.two_body):
        if term:
            yield term.coefficients, _differences(_units(term.coefficients), 1)
    if (three_body := jastrow.three_body) and jastrow.centres:
        couplings = three_body.couplings(_units(three_body.coefficients))
        by_feature = couplings[..., 1:].unflatten(-1, (-1, len(jastrow.centres.members)))
        yield three_body.coefficients, _differences(couplings, 1)
        yield three_body.coefficients, _differences(by_feature, -2)


def _core_laplacians(jastrow: PolynomialJastrow) -> Measures:
    """The Laplacian of each term for an electron at the centre of a pseudopotential, with a partner in the valence.

    The polynomials are curved most there, so that slopes alone would leave spikes of tens of Hartree.
    """
    system, centres, one_body, three_body = jastrow.system, jastrow.centres, jastrow.one_body, jastrow.three_body
    if not (centres and one_body and system.semilocal is not None):
        return
    for element in centres.elements[system.cusps == 0].unique():
        atom = int((centres.elements == element).nonzero()[0])
        offsets = system.nuclei.new_zeros(3, 1 + len(VALENCE_DISTANCES))
        offsets[0] = offsets.new_tensor([1e-4, *VALENCE_DISTANCES]) / centres.rates[atom, 0]
        scaled = centres((system.nuclei[atom, :, None] + offsets)[:, None])
        laplacians = scaled.polynomial(one_body.basis[..., None]).laplacian[:, atom, 0, 0]
        yield one_body.coefficients, torch.einsum("npk,p->nk", _units(one_body.coefficients)[:, :, element], laplacians)
        if three_body:
            features = centres.features(scaled)
            partners = torch.cat([torch.ones_like(offsets[:1, 1:]), features.value[:, 0, 1:]])
            pairs = ScaledDistance.of(offsets[:, 1:], jastrow.rate, jastrow.reach).polynomial(three_body.basis[..., 0])
            couplings = three_body.couplings(_units(three_body.coefficients))[..., 1:, :]
            factors = couplings, features.laplacian[:, 0, 0], partners, pairs.value
            yield three_body.coefficients, torch.einsum("npkst,s,tr,pr->nkr", *factors)


def _units(coefficients: Tensor) -> Tensor:
    """`[coefficients, ...]`: each coefficient in turn is one, and the others are zero."""
    return torch.eye(coefficients.numel()).to(coefficients).unflatten(1, coefficients.shape)


def _differences(coefficients: Tensor, axis: int) -> Tensor:
    """The first is taken from zero, since every polynomial vanishes far away."""
    return coefficients.diff(dim=axis, prepend=torch.zeros_like(coefficients.narrow(axis, 0, 1)))
