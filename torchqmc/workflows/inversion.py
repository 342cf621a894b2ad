"""The Kohn-Sham potential of a density, and DMC on its orbitals."""

from typing import ClassVar

import numpy as np

from torchqmc.densities.base import SpinDensity
from torchqmc.densities.density import Density
from torchqmc.errors import InputError
from torchqmc.estimators.ancestry import snapshot_bytes
from torchqmc.inversion.cycle import CycleResult, run_cycle
from torchqmc.inversion.run import InversionResult, run_inversion
from torchqmc.inversion.target import checked, users_density
from torchqmc.io.output import RunOutput, attributes, density_arrays, with_error
from torchqmc.meanfield.prolate.grid import fits_prolate_grid
from torchqmc.meanfield.prolate.reference import ProlateReference
from torchqmc.meanfield.reference import Reference
from torchqmc.plots import densities as density_plots
from torchqmc.workflows.base import SOLVER_KEYS, STOP_KEYS, Result, Workflow
from torchqmc.workflows.context import RunContext
from torchqmc.workflows.densities import DENSITY_KEYS, ProlateDensityWorkflow, mean_fields_for
from torchqmc.workflows.ignored import Reasons, because
from torchqmc.workflows.reports import stored
from torchqmc.workflows.solvers import ProlateSolver

INVERT_KEYS = tuple(
    f"invert.{name}" for name in ["method", "guide", "ionization_energy", "cation", "beta", "iterations", "cosines"]
)


class Inverter(Workflow[Result]):
    """What the workflows for each kind of potential share."""

    keys: ClassVar[tuple[str, ...]] = *INVERT_KEYS, "dmc.walkers", "dmc.steps", "dmc.green", *STOP_KEYS, *SOLVER_KEYS

    def check(self) -> None:
        super().check()
        given = self.inputs.density
        if self.inputs.density_error is not None and (given is None or isinstance(given, SpinDensity | Reference)):
            raise InputError("An error belongs only to a density that is given as an array, a table or a function.")

    def needs_orbitals(self) -> bool:
        return self.inputs.density is None and super().needs_orbitals()

    def needs_prolate_grid(self) -> bool:
        """A density that is no mere table or function brings its own."""
        return fits_prolate_grid(self.system) and not isinstance(self.inputs.density, SpinDensity | Reference)

    def earlier_keys(self) -> tuple[str, ...]:
        return (*super().earlier_keys(), *DENSITY_KEYS) if self.samples_density() else ()

    def samples_density(self) -> bool:
        return self.inputs.density is None and self.settings.invert.density != "scf"

    def ignored(self) -> Reasons:
        invert, given = self.settings.invert, self.inputs.density
        reasons = ProlateDensityWorkflow(self.context).ignored() if self.samples_density() else super().ignored()
        unused = ["iterations"] if invert.method == "fit" else ["ionization_energy", "cation"]
        unused += [] if invert.method in ("doh", "loh") else ["beta"]
        reasons |= because(f"invert.method is {invert.method}", *(f"invert.{name}" for name in unused))
        reasons |= because("only the box has a cosine series", "invert.cosines")
        if self.samples_density():
            return reasons
        from_dmc = isinstance(given, SpinDensity) and given.timestep
        cation = from_dmc and invert.cation and invert.method == "fit" and self.system.electrons > 2
        reasons |= because("the density does not come from DMC", "invert.cation", given=not from_dmc)
        return reasons | because("nothing is sampled", "dmc", *STOP_KEYS, given=not cation)

    def history_bytes(self) -> float:
        return snapshot_bytes(self.system)


class InvertWorkflow(Inverter[InversionResult]):
    """Of the `density` if one is given here, else of that which the inputs or the settings name."""

    def __init__(self, context: RunContext, density: Density | None = None) -> None:
        super().__init__(context)
        self.density = density or self.inputs.density

    def check(self) -> None:
        super().check()
        ProlateSolver(self.system, self.settings.orbitals).check()
        if isinstance(self.density, SpinDensity) and self.settings.invert.density != "dmc":
            self.density = checked(self.density)  # a file's is refused before the run gets a folder

    def run(self) -> InversionResult:
        return run_inversion(self._target(), self.settings.invert, self.settings.dmc, self.stop, self.runtime)

    def _target(self) -> SpinDensity:
        given = self.context.mean_field if self.settings.invert.density == "scf" else self.density
        if given is None:
            return ProlateDensityWorkflow(self.context).perform().density
        if isinstance(given, ProlateReference):
            return Density.of(given)
        if isinstance(given, Reference):
            raise InputError("Of all orbitals only the prolate ones of `scf` have a density that can be inverted.")
        if isinstance(given, SpinDensity):
            return given
        return users_density(self.context.mean_field, given, self.inputs.density_error)

    def report(self, result: InversionResult) -> RunOutput:
        values = attributes(result, "energy eigenvalues eigenvalue_errors free_level ionization_energy quality")
        arrays = density_arrays(result.density) | {"invert/density": (result.orbitals.densities, "bohr^-3")}
        for name in ("ks_potential", "xc_potential"):
            arrays |= with_error(f"invert/{name}", getattr(result, name), "hartree")
        for name, shells in zip(("up", "down"), result.orbitals.shells, strict=True):
            arrays[f"invert/{name}/orbitals"] = np.stack([shell.values for shell in shells]), "bohr^-1.5"
            for key, units in (("level", "hartree"), ("m", "1"), ("occupation", "1")):
                arrays[f"invert/{name}/{key}"] = np.array([getattr(shell, key) for shell in shells]), units
        figures = {
            "xc_potential": lambda: density_plots.xc_potential(result, mean_fields_for(result.density)),
            "inversion": lambda: density_plots.convergence(result),
        }
        return RunOutput(values, arrays, figures, result.warnings)


class CycleWorkflow(Inverter[CycleResult]):
    keys = *DENSITY_KEYS, *INVERT_KEYS, *SOLVER_KEYS, "cycle", "optimize"

    def check(self) -> None:
        super().check()
        ProlateSolver(self.system, self.settings.orbitals).check()
        psi = self.inputs.psi
        if psi and self.system.has_nodes and not psi.slater_factors():
            raise InputError("A cycle replaces the trial function's determinant, and a module of your own has none.")

    def ignored(self) -> Reasons:
        """It optimises even a given function again."""
        return {key: reason for key, reason in super().ignored().items() if key != "optimize" or not self.inputs.psi}

    def run(self) -> CycleResult:
        return run_cycle(
            self.psi,
            self.settings.cycle.rounds,
            lambda psi: ProlateDensityWorkflow(self.context, psi).perform().density,
            lambda density: InvertWorkflow(self.context, density).perform(),
            self.context.optimize,
            self.runtime.checkpointer,
        )

    def report(self, result: CycleResult) -> RunOutput:
        rounds = [{"round": number, **entry._asdict()} for number, entry in enumerate(result.rounds)]
        own = RunOutput({"energy": result.energy, "rounds": rounds}, warnings=result.warnings)
        return own | stored(result.wavefunction)
