"""From a reference to a Slater-Jastrow function that is not optimised yet."""

from torchqmc.meanfield.reference import Reference
from torchqmc.settings import JastrowSettings, OrbitalSettings
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import WaveFunction
from torchqmc.wavefunctions.jastrow.neural import NeuralJastrow
from torchqmc.wavefunctions.jastrow.pade import PadeJastrow
from torchqmc.wavefunctions.jastrow.three_body import ThreeBodyJastrow
from torchqmc.wavefunctions.slater.determinant import Slater
from torchqmc.wavefunctions.slater.multideterminant import MultiSlater

CUTOFF = 20.0
"""Of a molecule's Jastrow factor, in bohr. It is long enough to cost the most diffuse atoms nothing."""


def determinants_from(system: System, reference: Reference, settings: OrbitalSettings, fixed: bool = False) -> Slater:
    """If `fixed`, optimisation leaves the coefficients of an expansion alone, whatever the `settings` say."""
    orbitals, expansion = reference.determinants(settings)
    if expansion is None:
        return Slater(system, orbitals)
    fixed = fixed or settings.fixed_coefficients or len(expansion.coefficients) == 1
    return MultiSlater(system, orbitals, expansion, fixed)


def with_jastrow(slater: Slater, jastrow: JastrowSettings, orbitals: OrbitalSettings) -> WaveFunction:
    system = slater.system
    if jastrow.kind == "none" or (jastrow.kind == "pade" and system.electrons == 1):
        return slater
    if jastrow.kind == "pade":
        b = jastrow.b or system.largest_charge / (2 * system.length_scale)
        return slater * PadeJastrow(system, b, fixed=jastrow.b is not None)
    cuspless = slater.orbitals.gaussian_core and system.has_cusps and not orbitals.cusp_correction
    psi = slater * ThreeBodyJastrow(system, nuclear_cusps=cuspless, cutoff=CUTOFF if len(system.nuclei) else None)
    return psi * NeuralJastrow(system) if jastrow.kind == "neural" and system.electrons > 1 else psi
