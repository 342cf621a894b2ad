"""From a system to its trial wave function."""

from torchqmc.meanfield.scf import MeanField
from torchqmc.orbitals.tabulation import tabulate
from torchqmc.settings import JastrowSettings
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import WaveFunction
from torchqmc.wavefunctions.flexible import Flexible
from torchqmc.wavefunctions.neural import Neural
from torchqmc.wavefunctions.pade import Pade
from torchqmc.wavefunctions.slater import Slater


def slater_jastrow(system: System, mean_field: MeanField, settings: JastrowSettings) -> WaveFunction:
    """The determinant of `mean_field` times a Jastrow factor that is not optimised yet."""
    slater = Slater(system, tabulate(mean_field.problem, mean_field.shells))
    if settings.kind == "none" or (settings.kind == "pade" and system.electrons == 1):
        return slater
    if settings.kind == "pade":
        return slater * Pade(system, settings.b or system.largest_charge / 2, fixed=settings.b is not None)
    psi = slater * Flexible(system)
    return psi * Neural(system) if settings.kind == "neural" and system.electrons > 1 else psi
