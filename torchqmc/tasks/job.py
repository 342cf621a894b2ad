"""One run: its checked configuration, and the steps that several tasks need."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from torchqmc.densities.density import Density
from torchqmc.errors import InputError
from torchqmc.inversion.target import EXACT_RESOLUTION, checked, users_density
from torchqmc.meanfield.grid import ProlateGrid
from torchqmc.meanfield.occupation import checked_fillings
from torchqmc.meanfield.scf import MeanField, solve_scf
from torchqmc.optimization.objective import trainable
from torchqmc.optimization.rounds import OptimizationResult, run_optimization
from torchqmc.report import plots
from torchqmc.report.density_files import read_density
from torchqmc.report.outcome import Outcome
from torchqmc.report.storage import load_density, load_wavefunction, save_wavefunction
from torchqmc.runtime.context import Runtime
from torchqmc.tasks.schema import Configuration
from torchqmc.tasks.system import build_system
from torchqmc.trial import slater_jastrow
from torchqmc.wavefunctions.base import WaveFunction


class Job:
    """Making a job checks all input, and does no work. Each step runs when it is first asked for.

    Attributes:
        outcome: Grows with every step.
        folder: Set once the job is allowed to start.
    """

    folder: Path

    def __init__(self, config: Configuration, system_chosen: bool) -> None:
        self.config = config
        self.runtime = Runtime(config.seed, config.device, config.compile)
        self.system, name = build_system(config.system), config.system.name
        self.stored = None if config.wavefunction is None else load_wavefunction(config.wavefunction)
        source = None if config.invert.density in ("dmc", "scf") else Path(config.invert.density).expanduser()
        earlier = source is not None and (source.is_dir() or source.suffix == ".h5")
        self._density = checked(load_density(source)) if source and earlier else None
        loaded = self._density or self.stored
        if loaded is None:
            ProlateGrid.around(self.system, extent=1.0)
            if config.orbitals.occupations:
                checked_fillings(config.orbitals.occupations, self.system.up, self.system.down)
        elif not self.system.equals(loaded.system):
            if system_chosen:
                raise InputError(
                    f"What '{source or config.wavefunction}' holds belongs to another system or geometry, "
                    f"{loaded.system}: leave out the system keys to use that one."
                )
            self.system, name = loaded.system, loaded.system.formula
        self._users_density = read_density(source, self.system) if source and not earlier else None
        name = self.system.formula if name == "molecule" else name
        self.outcome = Outcome({"task": config.task, "system": name, "seed": self.runtime.seed})

    @cached_property
    def mean_field(self) -> MeanField:
        settings = self.config.orbitals
        if self.config.invert.density == "scf" or callable(self._users_density):
            settings = replace(settings, resolution=EXACT_RESOLUTION * settings.resolution)
        result = solve_scf(self.system, settings, self.runtime.monitor)
        self.outcome.include(Outcome({"scf_energy": result.energy}, warnings=result.warnings))
        return result

    @cached_property
    def given_density(self) -> Density | None:
        """From an earlier run or a user's file."""
        return self._density if self._users_density is None else users_density(self.mean_field, self._users_density)

    @cached_property
    def start(self) -> WaveFunction:
        """The trial wave function before any optimisation in this run."""
        return self.stored or slater_jastrow(self.system, self.mean_field, self.config.jastrow)

    @cached_property
    def psi(self) -> WaveFunction:
        """The trial wave function to sample, which is also stored in the folder."""
        if self.stored is None and trainable(self.start):
            self.optimize(self.start)
        save_wavefunction(self.start, self.folder)
        return self.start

    def optimize(self, psi: WaveFunction) -> OptimizationResult:
        result = run_optimization(psi, self.config.optimize, self.runtime)
        history = [[(e.mean, e.error) for e in (quality.energy, quality.variance)] for quality in result.rounds]
        energies, variances = np.array(history).swapaxes(0, 1)
        arrays = {"optimize/energy": (energies, "hartree"), "optimize/variance": (variances, "hartree^2")}
        figures = {"optimization": lambda: plots.optimization(result)}
        self.outcome.include(Outcome({"vmc_energy": result.energy}, arrays, figures, result.warnings))
        return result
