"""The lowest states of one spin."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torchqmc.errors import InputError
from torchqmc.io.output import RunOutput, attributes, whole_arrays
from torchqmc.io.storage import save_wavefunction
from torchqmc.meanfield.gaussian.excited import solve_spectrum
from torchqmc.methods.excited.plots import spectrum
from torchqmc.methods.excited.run import ExcitedResult, run_excited
from torchqmc.optimization.parameters import trainable
from torchqmc.optimization.rounds import run_optimization
from torchqmc.run_warnings import RunWarning, prefixed
from torchqmc.settings import Settings
from torchqmc.stats.estimate import combination
from torchqmc.systems.molecule import Molecule
from torchqmc.wavefunctions.base import WaveFunction
from torchqmc.wavefunctions.slater.determinant import Slater
from torchqmc.wavefunctions.trial import carried_over, determinants_from, with_backflow, with_jastrow
from torchqmc.workflows.base import Workflow
from torchqmc.workflows.keys import DETERMINANT_KEYS, DMC_KEYS, TRIAL_KEYS
from torchqmc.workflows.plan import task
from torchqmc.workflows.reports import UNITS, expansion_sizes
from torchqmc.workflows.request import Request

CUTOFF = 4.0
"""Of the Jastrow factor in bohr, if the states need diffuse functions. A longer one would distort their tails, which
the expansion has right."""

OPTIMIZING_SHARE = 0.5
"""Of the time, the most that the trial functions of all states take. Their nodes depend on it."""


@task("excited")
class ExcitedWorkflow(Workflow[ExcitedResult]):
    system: Molecule
    keys = "excited", *DMC_KEYS, *DETERMINANT_KEYS, *TRIAL_KEYS
    uses_reference, adapts_walkers = False, True

    @classmethod
    def defaults(cls, request: Request) -> Settings:
        settings, inputs, orbitals = request.settings, request.inputs, request.settings.orbitals
        if not request.model.is_molecule:
            raise InputError(f"Excited states are for atoms and molecules, not for {request.system.formula}.")
        if inputs.psi or inputs.reference or orbitals.kind == "prolate" or orbitals.active:
            raise InputError("task=excited chooses its own Gaussian orbitals and active space: leave those out.")
        if (orbitals.method or "sci").lower() != "sci":
            raise InputError(f"Excited states start from selected CI, not from orbitals.method={orbitals.method}.")
        if settings.optimize.optimizer not in ("auto", "newton"):
            raise InputError("Only optimize.optimizer=newton keeps excited states orthogonal.")
        return replace(settings, orbitals=replace(orbitals, kind="gaussian", method="hf"))

    @classmethod
    def uses(cls, request: Request) -> frozenset[str]:
        """It always takes selected CI, in orbitals that it orders itself."""
        return super().uses(request) - {"orbitals.method", "orbitals.natural"}

    def run(self) -> ExcitedResult:
        time_limit = self.runtime.time_limit
        with self.runtime.stopwatch.timing("orbitals"), time_limit.overrunning():
            slaters, symmetries, values, warnings = self.runtime.checkpointer.once(
                "spectrum", self._spectrum, self.system
            )
        self.context.record(RunOutput(values, warnings=warnings))
        functions, cutoff = list[WaveFunction](), values.get("jastrow_cutoff", CUTOFF)  # format 2 did not store it
        with time_limit.share(OPTIMIZING_SHARE):
            for slater, symmetry in zip(slaters, symmetries, strict=True):
                lower = [psi for psi, other in zip(functions, symmetries, strict=False) if other == symmetry]
                with time_limit.share(1 / (len(slaters) - len(functions))):
                    functions.append(self._optimized(slater, functions, lower, cutoff))
        dmc, fit = self.settings.dmc, self.fits_walkers(self.request, self.settings.dmc)
        return run_excited(self.hamiltonian, functions, symmetries, dmc, self.stop, self.runtime, fit)

    def _spectrum(self) -> tuple[list[Slater], list[int], dict[str, Any], list[RunWarning]]:
        orbitals, bare = self.settings.orbitals, self.settings.jastrow.kind == "none"
        states, symmetries, layers = solve_spectrum(self.system, orbitals, self.settings.excited, self.runtime.monitor)
        values: dict[str, Any] = {"ci_energies": [state.energy for state in states], "diffuse_layers": layers}
        values["jastrow_cutoff"] = CUTOFF if layers else None
        slaters = [determinants_from(self.system, state, orbitals, fixed=bare) for state in states]
        return slaters, symmetries, values, states[0].warnings

    def _optimized(
        self, slater: Slater, earlier: list[WaveFunction], lower: list[WaveFunction], cutoff: float | None
    ) -> WaveFunction:
        """It starts from the Jastrow factor of the lowest state, and is kept orthogonal to the `lower` ones."""
        settings, state = self.settings, len(earlier)
        psi = with_jastrow(slater, settings.jastrow, settings.orbitals, cutoff)
        psi = with_backflow(psi) if settings.backflow else psi
        psi, warnings = carried_over(earlier[0], psi) if earlier else psi, []
        if trainable(psi):
            with self.runtime.monitor.stage(f"state {state}"):
                warnings = run_optimization(
                    self.hamiltonian, psi, settings.optimize, self.runtime, lower=lower
                ).warnings
        of_state = prefixed(f"For state {state}", warnings)
        self.context.record(RunOutput(warnings=of_state, files=[partial(_save, psi, state)]))
        return psi

    def report(self, result: ExcitedResult) -> RunOutput:
        states = [
            {"energy": energy, "symmetry": symmetry, **expansion_sizes(psi), **attributes(runs[0], "variance timestep")}
            for energy, symmetry, psi, runs in zip(
                result.energies, result.symmetries, result.wavefunctions, result.runs, strict=True
            )
        ]
        values = attributes(result, "excitation_energies oscillator_strengths error_budget") | whole_arrays(
            result, "overlaps"
        )
        pairs = list(zip(result.excitation_energies, result.oscillator_strengths, strict=True))
        lines = [
            (f"state {state}", f"{energy} Ha, {combination((UNITS['eV'], energy))} eV, oscillator strength {strength}")
            for state, (energy, strength) in enumerate(pairs, 1)
        ]
        figures = {
            "spectrum": lambda: spectrum([(combination((UNITS["eV"], gap)), strength) for gap, strength in pairs])
        }
        return RunOutput(
            {"energy": result.energies[0], **values, "states": states}, {}, figures, result.warnings, lines=lines
        )


def _save(psi: WaveFunction, state: int, folder: Path) -> None:
    save_wavefunction(psi, folder / "states" / str(state))
