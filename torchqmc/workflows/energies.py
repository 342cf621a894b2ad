"""The workflows that end in orbitals, a trial function or an energy."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from torchqmc.errors import InputError
from torchqmc.estimators.base import Estimator
from torchqmc.estimators.observables import Observables
from torchqmc.io.output import RunOutput, attributes
from torchqmc.meanfield.reference import Reference
from torchqmc.optimization.gradient import EnergyGradient, sample_gradient
from torchqmc.optimization.objective import require_trainable
from torchqmc.optimization.rounds import OptimizationResult
from torchqmc.optimization.samples import STEPS_BETWEEN_SAMPLES, SampleSource
from torchqmc.plots import energies as energy_plots
from torchqmc.sampling.result import SamplingResult
from torchqmc.sampling.runs import run_dmc, run_vmc
from torchqmc.sampling.sampler import walker_bytes
from torchqmc.sampling.timestep import TimestepResult, run_timestep
from torchqmc.settings import VMCSettings
from torchqmc.wavefunctions.base import UserModule, WaveFunction
from torchqmc.wavefunctions.trial import with_backflow
from torchqmc.workflows.base import DETERMINANT_KEYS, DMC_KEYS, STOP_KEYS, Workflow
from torchqmc.workflows.ignored import Reasons, because
from torchqmc.workflows.reports import energy_terms, sampling_output, stored

GRADIENT_SAMPLES = 20_000


class SCFWorkflow(Workflow[Reference]):
    def check(self) -> None:
        super().check()
        if self.inputs.reference and self.inputs.reference.energy is None:
            raise InputError("The orbital file states no energy: task=vmc jastrow=none samples it.")

    def needs_orbitals(self) -> bool:
        return True

    def earlier_keys(self) -> tuple[str, ...]:
        return ()

    def ignored(self) -> Reasons:
        return super().ignored() | because(
            "no trial function is built", *(own for own in DETERMINANT_KEYS if not self.reads(own))
        )

    def reads(self, key: str) -> bool:
        selects = (self.context.orbitals.method or "").lower() == "sci"
        return super().reads(key) or (selects and key == "orbitals.determinants")

    def run(self) -> Reference:
        return self.context.reference

    def report(self, result: Reference) -> RunOutput:
        return RunOutput(attributes(result, "energy eigenvalues")) | self.context.solver.report(result)


class CIWorkflow(SCFWorkflow):
    def check(self) -> None:
        self.context.orbitals = self.context.model.ci_settings(self.context.orbitals)
        super().check()


class TrialWorkflow(Workflow[WaveFunction]):
    """The stages that precede any sampling, by themselves."""

    keys = *DETERMINANT_KEYS, "jastrow", "optimize", "backflow"
    takes_added_terms = True

    def run(self) -> WaveFunction:
        return self.psi


class UnoptimizedTrialWorkflow(TrialWorkflow):
    keys = *DETERMINANT_KEYS, "jastrow", "backflow"

    def run(self) -> WaveFunction:
        return self.context.initial_psi


class OptimizeWorkflow(Workflow[OptimizationResult]):
    keys, takes_added_terms = ("optimize", "backflow"), True

    def run(self) -> OptimizationResult:
        psi = self.context.initial_psi
        return self.context.optimize(with_backflow(psi) if self.settings.backflow else psi)

    def report(self, result: OptimizationResult) -> RunOutput:
        return RunOutput(attributes(result, "energy variance")) | stored(result.wavefunction)


class GradientWorkflow(Workflow[EnergyGradient]):
    keys, takes_added_terms = ("optimize.samples", "optimize.walkers"), True

    def run(self) -> EnergyGradient:
        samples, walkers = self.settings.optimize.samples or GRADIENT_SAMPLES, self.settings.optimize.walkers
        parameters = require_trainable(self.psi.module if isinstance(self.psi, UserModule) else self.psi)
        source = SampleSource(
            self.hamiltonian, self.psi, walkers, self.runtime, STEPS_BETWEEN_SAMPLES * samples / walkers
        )
        return sample_gradient(source, parameters, samples)


class VMCWorkflow(Workflow[SamplingResult]):
    keys: ClassVar[tuple[str, ...]] = "vmc", *STOP_KEYS
    takes_added_terms = True

    def run(self) -> SamplingResult:
        return self.sample(run_vmc, self.settings.vmc)

    def sample(self, run: Callable[..., SamplingResult], settings: VMCSettings) -> SamplingResult:
        """The number of walkers follows the target, unless the user has named it or wants more than the energy."""
        psi, estimators = self.psi, self.estimators()
        chosen = f"{settings.section}.walkers" in self.inputs.keys or settings.walkers > VMCSettings.walkers
        fit = not (chosen or self.inputs.observables or settings.steps)
        return run(self.hamiltonian, psi, settings, self.stop, self.runtime, *estimators, fit_walkers=fit)

    def estimators(self) -> list[Estimator]:
        functions = self.inputs.observables
        return [Observables(self.system, functions, self.runtime.device)] if functions else []

    def report(self, result: SamplingResult) -> RunOutput:
        return sampling_output(result)


class DMCWorkflow(VMCWorkflow):
    keys = DMC_KEYS

    def run(self) -> SamplingResult:
        return self.sample(run_dmc, self.settings.dmc)


class TimestepWorkflow(Workflow[TimestepResult]):
    keys, takes_added_terms = (*DMC_KEYS, "extrapolation"), True

    def check(self) -> None:
        super().check()
        if self.settings.dmc.timestep is not None:
            raise InputError("task=timestep runs several steps: give extrapolation.timesteps, not dmc.timestep.")

    def history_bytes(self) -> float:
        """Each time step has a population of its own."""
        return 3 * walker_bytes(self.system)

    def run(self) -> TimestepResult:
        settings = self.settings
        return run_timestep(self.hamiltonian, self.psi, settings.dmc, settings.extrapolation, self.stop, self.runtime)

    def report(self, result: TimestepResult) -> RunOutput:
        points = [attributes(run, "timestep energy steps") | energy_terms(run) for run in result.runs]
        totals = {key: sum(getattr(run, key) for run in result.runs) for key in ("walker_steps", "sampling_seconds")}
        timesteps, energies = ([point[key] for point in points] for key in ("timestep", "energy"))
        quality = attributes(result.fit, "chi_square degrees_of_freedom")
        return RunOutput(
            {"energy": result.energy, "timesteps": points, **quality, **totals},
            {
                "timestep/timestep": (np.array([run.timestep for run in result.runs]), "1/hartree"),
                "timestep/energy": (np.array([(run.energy.mean, run.energy.error) for run in result.runs]), "hartree"),
                "timestep/coefficients": (result.fit.coefficients, "hartree^(1 + power)"),
            },
            {"timestep": lambda: energy_plots.extrapolation(timesteps, energies, result.fit)},
            result.warnings,
        )
