"""How the workflows treat the electron gas."""

from typing import ClassVar

from torchqmc.errors import InputError
from torchqmc.io.output import RunOutput
from torchqmc.models.electron_gas.hartree_fock import GasReference, solve_gas
from torchqmc.models.electron_gas.jastrow import KSpaceJastrow
from torchqmc.models.electron_gas.system import ElectronGas
from torchqmc.models.electron_gas.workflows import GasDensityWorkflow, GasObservablesWorkflow, GasResponseWorkflow
from torchqmc.settings import JastrowSettings, OrbitalSettings, SystemSettings
from torchqmc.stats.estimate import Estimate, combination
from torchqmc.wavefunctions.base import WaveFunction
from torchqmc.wavefunctions.slater.determinant import Slater
from torchqmc.workflows.context import RunContext
from torchqmc.workflows.model import Model
from torchqmc.workflows.solvers import Solver


class PlaneWaveSolver(Solver):
    system: ElectronGas

    def solve(self, context: RunContext) -> GasReference:
        return solve_gas(self.system)


class ElectronGasModel(Model, system=ElectronGas):
    kinds = ("electron_gas",)
    keys = "rs", "electrons", "polarized", "interacting", "spin"
    workflows: ClassVar = {
        "observables": GasObservablesWorkflow,
        "density": GasDensityWorkflow,
        "response": GasResponseWorkflow,
    }

    @classmethod
    def build(cls, settings: SystemSettings) -> ElectronGas:
        if settings.spin and settings.spin != settings.electrons:
            raise InputError(
                "The electron gas is unpolarised or fully polarised: set system.polarized, not system.spin."
            )
        polarized = settings.polarized or bool(settings.spin)
        return ElectronGas(
            settings.rs or 0, settings.electrons or 0, polarized=polarized, interacting=settings.interacting
        )

    def solver(self, settings: OrbitalSettings, functional_named: bool) -> Solver:
        self.refuse_other_orbitals(settings)
        return PlaneWaveSolver(self.system, settings)

    def check_jastrow(self, jastrow: JastrowSettings) -> None:
        if jastrow.kind not in ("none", "flexible"):
            raise InputError(f"jastrow={jastrow.kind} lacks the long range that the electron gas needs: use flexible.")

    def with_jastrow(self, slater: Slater, jastrow: JastrowSettings, orbitals: OrbitalSettings) -> WaveFunction:
        psi = super().with_jastrow(slater, jastrow, orbitals)
        return psi if jastrow.kind == "none" else psi * KSpaceJastrow(self.system)

    def report(self, energy: Estimate) -> RunOutput:
        each = combination((1 / self.system.electrons, energy))
        return RunOutput({"energy_per_electron": each}, lines=[("energy per electron", f"{each} Ha")])
