"""The twin in action.h, which applies the local energy to the orbitals for the derivatives of that energy."""

from collections.abc import Sequence

from torchqmc.orbitals.base import Orbitals
from torchqmc.runtime.native import Native, native
from torchqmc.wavefunctions.base import WaveFunction, native_product
from torchqmc.wavefunctions.slater.determinant import Slater
from torchqmc.wavefunctions.slater.multideterminant import MultiSlater

HEADER = "wavefunctions/slater/action.h"


def sole_slater(psi: WaveFunction) -> tuple[Slater, list[WaveFunction]] | None:
    """Its real determinants without backflow and its other factors, if those hold no more determinants."""
    holders = [factor for factor in psi.factors() if factor.holds_determinants]
    if len(holders) != 1 or not isinstance(slater := holders[0], Slater) or slater.orbitals.complex:
        return None
    return slater, [factor for factor in psi.factors() if factor is not slater]


def native_action(
    slater: Slater, orbitals: Orbitals, others: Sequence[WaveFunction], nonlocal_term: Native | None
) -> tuple[Native | None, Native | None]:
    """The `Action` on the `orbitals`, and the cofactors of the `slater` on dual numbers."""
    system = slater.system
    rest = native_product([factor.native() for factor in others]) if others else native(HEADER, "NoFactor")
    members = system.native_electrons(), system.up, system.electrons, orbitals.native(), orbitals.count, rest
    action = slater.native() and native(HEADER, "Action", *members, nonlocal_term, system.mass)
    if isinstance(slater, MultiSlater):
        return action, native(HEADER, "DualExpansion", *slater.native_expansion())
    return action, native(HEADER, "DualInverse")
