"""Building the multideterminant trial function that self-healing starts from."""

from collections.abc import Callable
from dataclasses import replace

from torchqmc.errors import InputError
from torchqmc.healing.basis import healing_basis
from torchqmc.meanfield.reference import Reference
from torchqmc.optimization.objective import trainable
from torchqmc.settings import HealSettings, JastrowSettings, OrbitalSettings
from torchqmc.wavefunctions.base import Product, WaveFunction, copies
from torchqmc.wavefunctions.slater.determinant import Slater
from torchqmc.wavefunctions.slater.multideterminant import MultiSlater
from torchqmc.wavefunctions.trial import with_jastrow


def healable(
    psi: WaveFunction | None,
    built: Callable[[Callable[[Reference], MultiSlater]], MultiSlater],
    settings: HealSettings,
    orbitals: OrbitalSettings,
    jastrow: JastrowSettings,
    optimize: Callable[[WaveFunction], object],
) -> WaveFunction:
    """A copy of `psi` if it has many determinants. Else excitations, `built` from a state, replace its one."""
    factors = [] if psi is None else copies(psi.factors())
    slaters = [factor for factor in factors if isinstance(factor, Slater)]
    if factors and len(slaters) != 1:
        raise InputError("Healing needs a function that holds our determinants, once: a module alone has none.")
    if slaters and isinstance(slaters[0], MultiSlater):
        slaters[0].coefficients.requires_grad_(False)
        return Product(factors)
    if factors:
        orbitals = replace(orbitals, cusp_correction=not any(getattr(f, "nuclear_cusps", False) for f in factors))
    determinants = built(lambda reference: healing_basis(reference, settings, orbitals))
    others = [factor for factor in factors if factor not in slaters]
    start = Product([determinants, *others]) if factors else with_jastrow(determinants, jastrow, orbitals)
    if not factors and trainable(start):
        optimize(start)
    return start
