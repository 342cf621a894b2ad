"""From a reference to a Slater-Jastrow function that is not optimised yet."""

import math

from torch import nn

from torchqmc.errors import InputError
from torchqmc.expansions.expansion import Expansion
from torchqmc.expansions.rotations import rotatable
from torchqmc.meanfield.reference import Reference
from torchqmc.orbitals.base import Orbitals
from torchqmc.settings import JastrowSettings, OrbitalSettings
from torchqmc.systems.base import System
from torchqmc.systems.periodic import PeriodicSystem
from torchqmc.wavefunctions.backflow.backflow import Backflow
from torchqmc.wavefunctions.backflow.displacement import Displacement
from torchqmc.wavefunctions.base import Product, WaveFunction
from torchqmc.wavefunctions.jastrow.k_space import KSpaceJastrow
from torchqmc.wavefunctions.jastrow.multipoles import MultipoleJastrow, gains_from_multipoles, has_only_valence
from torchqmc.wavefunctions.jastrow.neural import NeuralJastrow
from torchqmc.wavefunctions.jastrow.pade import PadeJastrow
from torchqmc.wavefunctions.jastrow.three_body import ThreeBodyJastrow
from torchqmc.wavefunctions.slater.complex import slater_of
from torchqmc.wavefunctions.slater.determinant import Slater
from torchqmc.wavefunctions.slater.multideterminant import MultiSlater

CUTOFF = 20.0
"""Of a molecule's Jastrow factor, in bohr. It is long enough to cost the most diffuse atoms nothing."""


def determinants_from(system: System, reference: Reference, settings: OrbitalSettings, fixed: bool = False) -> Slater:
    """If `fixed`, optimisation leaves the coefficients of an expansion alone, whatever the `settings` say."""
    orbitals, expansion = reference.for_sampling(settings)
    if settings.optimize:
        orbitals = rotated(system, orbitals, expansion)
    if expansion is None:
        return slater_of(system, orbitals)
    fixed = fixed or settings.fixed_coefficients or len(expansion.coefficients) == 1
    return MultiSlater(system, orbitals, expansion, fixed)


def rotated(system: System, base: Orbitals, expansion: Expansion | None) -> Orbitals:
    count, filled = (
        (expansion.orbital_count, expansion.filled)
        if expansion
        else (max(system.up, system.down), (system.up, system.down))
    )
    if (orbitals := rotatable(system, base, count, filled)) is None:
        raise InputError("orbitals.optimize needs empty orbitals of the occupied ones' symmetry, and there are none.")
    return orbitals


def with_backflow(psi: WaveFunction) -> WaveFunction:
    """Its determinants get a displacement of zero, unless they have one."""
    factors = [
        Backflow(factor, Displacement(psi.system, CUTOFF)) if isinstance(factor, Slater) else factor
        for factor in psi.factors()
    ]
    return Product(factors)


def with_determinants(psi: WaveFunction, slater: Slater, backflow: bool = True) -> WaveFunction:
    """`slater` in place of the determinants of `psi`, with its `backflow` and its other factors."""
    flows: list[WaveFunction] = [
        Backflow(slater, factor.displacement) for factor in psi.factors() if backflow and isinstance(factor, Backflow)
    ]
    return Product([*(flows[:1] or [slater]), *(factor for factor in psi.factors() if not factor.holds_determinants)])


def carried_over(source: WaveFunction, psi: WaveFunction) -> WaveFunction:
    """`psi`, with the parameters that `source` has outside its determinants. Orbitals may flip between geometries."""

    def parts(function: WaveFunction) -> list[nn.Module]:
        flows = [factor.displacement for factor in function.factors() if isinstance(factor, Backflow)]
        return [*(factor for factor in function.factors() if not factor.holds_determinants), *flows]

    for old, new in zip(parts(source), parts(psi), strict=False):
        for before, now in zip(old.parameters(), new.parameters(), strict=False):
            if type(old) is type(new) and before.shape == now.shape:
                now.data.copy_(before)
    return psi


def supplies_cusps(psi: WaveFunction) -> bool:
    """Whether its Jastrow factor makes the cusps at the nuclei, which its orbitals must then lack."""
    return any(getattr(factor, "nuclear_cusps", False) for factor in psi.factors())


def with_jastrow(
    slater: Slater, jastrow: JastrowSettings, orbitals: OrbitalSettings, cutoff: float | None = None
) -> WaveFunction:
    """With a `cutoff`, no term of the Jastrow factor reaches further."""
    system = slater.system
    if jastrow.kind == "none" or (jastrow.kind == "pade" and system.electrons == 1):
        return slater
    if jastrow.kind == "pade":
        b = jastrow.b or system.largest_charge / (2 * system.length_scale)
        return slater * PadeJastrow(system, b, fixed=jastrow.b is not None)
    cuspless = slater.orbitals.gaussian_core and system.has_cusps and not orbitals.cusp_correction
    multipoles = cutoff is None and gains_from_multipoles(system)
    cutoff = min(cutoff or CUTOFF, math.inf if system.cutoff is None else float(system.cutoff))
    additive = multipoles and has_only_valence(system)
    psi = slater * ThreeBodyJastrow(system, cuspless, cutoff=cutoff if len(system.nuclei) else None, additive=additive)
    psi = psi * MultipoleJastrow(system) if multipoles else psi
    psi = psi * KSpaceJastrow(system) if isinstance(system, PeriodicSystem) and system.electrons > 1 else psi
    return psi * NeuralJastrow(system) if jastrow.kind == "neural" and system.electrons > 1 else psi
