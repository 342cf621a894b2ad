"""From a system to its trial wave function."""

from torchqmc.meanfield.scf import MeanField
from torchqmc.orbitals.tabulation import tabulate
from torchqmc.settings import JastrowSettings
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import WaveFunction
from torchqmc.wavefunctions.pade import Pade
from torchqmc.wavefunctions.slater import Slater


def slater_jastrow(system: System, mean_field: MeanField, settings: JastrowSettings) -> WaveFunction:
    """The determinant of `mean_field` times a Jastrow factor that is not optimised yet."""
    slater = Slater(system, tabulate(mean_field.problem, mean_field.shells))
    if settings.kind == "none" or system.electrons == 1:
        return slater
    return slater * Pade(system, settings.b or system.largest_charge / 2, fixed=settings.b is not None)
