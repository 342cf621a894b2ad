"""The solvers, as a workflow sees them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np

from torchqmc.densities.density import Density
from torchqmc.io.output import RunOutput
from torchqmc.io.storage import save_density
from torchqmc.meanfield.prolate.functionals import FUNCTIONALS
from torchqmc.meanfield.prolate.grid import require_prolate
from torchqmc.meanfield.prolate.occupation import checked_fillings
from torchqmc.meanfield.prolate.reference import ProlateReference
from torchqmc.meanfield.prolate.scf import solve_scf
from torchqmc.meanfield.reference import Reference
from torchqmc.orbitals.base import Orbitals
from torchqmc.plots import energies as energy_plots
from torchqmc.runtime.monitor import Monitor
from torchqmc.runtime.runtime import Runtime
from torchqmc.settings import OrbitalSettings, require_choice, with_defaults
from torchqmc.systems.base import System
from torchqmc.workflows.keys import EXPANSION_KEYS


class Stages(Protocol):
    """What a solver or a model may ask of the run that it serves."""

    runtime: Runtime

    @property
    def solver(self) -> Solver: ...

    @property
    def reference(self) -> Reference: ...

    @property
    def mean_field(self) -> ProlateReference: ...


class Solver:
    """Gives the `Reference` of a `system`.

    Attributes:
        settings: With its `defaults`.
        unused_by_determinants: The keys for building determinants that mean nothing with its orbitals.
        tabulates: Whether its orbitals are turned into B-splines.
    """

    defaults: ClassVar[Mapping[str, str]] = {}
    unused_by_determinants: ClassVar[Collection[str]] = "orbitals.cusp_correction", "orbitals.spin_adapted"
    tabulates = False

    def __init__(self, system: System, settings: OrbitalSettings) -> None:
        defaults = {"xc": OrbitalSettings.xc, **({} if settings.path else self.defaults)}
        self.system, self.settings = system, with_defaults(settings, defaults)

    @property
    def reads(self) -> Collection[str]:
        """The names of the settings that have an effect on it."""
        return ("method",)

    @property
    def bounds_energy(self) -> bool:
        """Whether a good trial function must lie below the energy of its mean field. A functional's is no bound."""
        return False

    @property
    def description(self) -> str:
        """For the plan of a run."""
        return "those of the model"

    def check(self) -> None:
        """Refuse bad settings, without any real work."""

    def solve(self, context: Stages) -> Reference:
        raise NotImplementedError

    def responding(self, orbitals: Any, pairs: Sequence[Sequence[Any]]) -> Sequence[Sequence[Orbitals]] | None:
        """What becomes of the `orbitals` of its determinant in oppositely displaced systems, if it can tell."""
        return None

    def report(self, reference: Any) -> RunOutput:
        """What `task=scf` writes of a result of `solve`, beside its energy and levels."""
        return RunOutput()


class ProlateSolver(Solver):
    grid_settings = "xc", "occupations.up", "occupations.down", "extent", "resolution", "max_iterations"
    defaults, reads = {"kind": "prolate"}, ("kind", *grid_settings)
    unused_by_determinants = *Solver.unused_by_determinants, *EXPANSION_KEYS

    @property
    def description(self) -> str:
        return f"{self.settings.xc} on the prolate grid"

    def check(self) -> None:
        require_prolate(self.system)
        require_choice("With prolate orbitals, orbitals.xc", self.settings.xc, FUNCTIONALS)
        if self.settings.occupations.by_m:
            checked_fillings(self.settings.occupations, self.system.up, self.system.down)

    def solve(self, context: Stages) -> ProlateReference:
        return context.mean_field

    def responding(self, orbitals: Orbitals, pairs: Sequence[Sequence[System]]) -> list[list[Orbitals]]:
        return [
            [solve_scf(system, self.settings, Monitor()).determinants(self.settings)[0] for system in pair]
            for pair in pairs
        ]

    def report(self, reference: ProlateReference) -> RunOutput:
        grid = reference.problem.grid
        return RunOutput(
            {"occupations": dict(zip(("up", "down"), map(list, reference.fillings), strict=True))},
            {
                "grid/points": (grid.points, "bohr"),
                "grid/volume": (grid.volume, "bohr^3"),
                "scf/density": (reference.densities, "bohr^-3"),
                "scf/xc_potential": (reference.xc_potentials, "hartree"),
                "scf/residual": (np.array(reference.residuals), "hartree"),
            },
            {"scf": lambda: energy_plots.scf_convergence(reference.residuals)},
            files=[partial(save_density, Density.of(reference))],
        )
