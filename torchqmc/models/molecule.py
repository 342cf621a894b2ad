"""Atoms and molecules: how their keys make a system, and which solver gives their orbitals."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from importlib.util import find_spec
from typing import cast

import numpy as np

from torchqmc.densities.gaussian import GaussianDensity
from torchqmc.errors import ConvergenceError, InputError
from torchqmc.io.output import RunOutput
from torchqmc.io.storage import save_density
from torchqmc.meanfield.gaussian.displaced import responding_orbitals
from torchqmc.meanfield.gaussian.frontier import Frontier
from torchqmc.meanfield.gaussian.reference import GaussianReference
from torchqmc.meanfield.gaussian.solve import CORRELATED, HARTREE_FOCK, GaussianProblem
from torchqmc.meanfield.prolate.grid import fits_prolate_grid
from torchqmc.meanfield.spin import SpinChoice, ground_spin
from torchqmc.orbitals.gaussian import GaussianOrbitals
from torchqmc.reading import user_path
from torchqmc.runtime.monitor import Monitor
from torchqmc.settings import OrbitalSettings, SystemSettings
from torchqmc.stats.estimate import Estimate
from torchqmc.systems.formats.xyz import Excerpt
from torchqmc.systems.geometry import BOHR_PER_UNIT, parse_atoms, unit_named
from torchqmc.systems.molecule import Molecule
from torchqmc.systems.moments import are_opposed
from torchqmc.systems.structure_files import read_structure
from torchqmc.workflows.model import Model
from torchqmc.workflows.solvers import ProlateSolver, Solver, Stages

MOST_ELECTRONS_TO_ROTATE, LARGEST_HEALING_BASIS = 17, 160
"""For the defaults of healing. Larger molecules have thousands of angles, which would take most of the samples."""


class GaussianSolver(Solver):
    system: Molecule
    defaults, unused_by_determinants = {"kind": "gaussian", "method": "hf"}, ()

    @cached_property
    def problem(self) -> GaussianProblem:
        return GaussianProblem(self.system, self.settings)

    @property
    def reads(self) -> list[str]:
        problem = self.problem
        names = ["kind", "method", *problem.reads, *["determinants"] * bool(problem.selected)]
        return [name for name in names if name != "active" or problem.active or problem.selected]

    @property
    def bounds_energy(self) -> bool:
        return (self.settings.method or "hf").lower() in HARTREE_FOCK

    @property
    def description(self) -> str:
        return (
            f"{self.problem.method} in the Gaussian basis {self.settings.basis or 'vtz'}, with {self.problem.mol.nao} "
            "functions"
        )

    def check(self) -> None:
        _ = self.problem

    def solve(self, context: Stages) -> GaussianReference:
        return self.problem.solve(context.runtime.monitor)

    def responding(
        self, orbitals: GaussianOrbitals, pairs: Sequence[Sequence[Molecule]]
    ) -> list[list[GaussianOrbitals]] | None:
        return None if self.problem.method in CORRELATED else responding_orbitals(self.problem, orbitals, pairs)

    def report(self, reference: GaussianReference) -> RunOutput:
        return RunOutput(files=[partial(save_density, GaussianDensity.of(reference))])


class MoleculeModel(Model, system=Molecule):
    kinds = ("molecule",)
    keys = "atoms", "structure", "unit", "charge", "spin", "bond_length", "ecp", "moments"
    has_expansions, is_molecule = True, True

    @classmethod
    def build(cls, settings: SystemSettings, frame: Excerpt | None = None) -> Molecule:
        """A `frame` that has been read takes the place of the structure file."""
        unit = unit_named(settings.unit or "bohr")
        if (file := settings.structure) is not None:
            structure = read_structure(user_path(file), settings.unit, settings.charge, settings.spin, frame)
        elif settings.atoms is not None:
            structure = replace(parse_atoms(settings.atoms, unit), charge=settings.charge, spin=settings.spin)
        else:
            raise InputError(
                'system=molecule needs its nuclei, as in system.atoms="Li 0 0 0; H 0 0 3.015" or system.structure=FILE.'
            )
        if settings.bond_length is not None:
            if (count := len(structure.numbers)) != 2:
                raise InputError(f"system.bond_length needs two atoms, and {settings.name} has {count}.")
            first, second = structure.in_bohr() / BOHR_PER_UNIT[unit]
            bond = (second - first) / np.linalg.norm(second - first) * settings.bond_length
            structure = replace(structure, positions=np.array([first, first + bond]), unit=unit)
        return Molecule.from_structure(structure, settings.ecp, settings.moments)

    def solver(self, settings: OrbitalSettings) -> Solver:
        """Gaussian orbitals where prolate ones do not reach, or a basis, a method or irreps are named."""
        by_default = settings.kind == "auto" and not (settings.basis or settings.method or settings.occupations.irreps)
        by_default &= not are_opposed(self.system.moments)
        if settings.kind == "prolate" or (by_default and fits_prolate_grid(self.system)):
            return ProlateSolver(self.system, settings)
        implies_dft = settings.xc != "auto" and not (settings.method or settings.path)
        return GaussianSolver(self.system, replace(settings, method="dft") if implies_dft else settings)

    def ground_spin(self, context: Stages | None, monitor: Monitor) -> SpinChoice:
        return ground_spin(self.system, partial(self.frontier, context), monitor)

    def frontier(self, context: Stages | None) -> Frontier | None:
        """That of the run's own Gaussian orbitals, or else of Hartree-Fock in a small basis."""
        if not (self.system.has_nodes and find_spec("pyscf")):
            return None
        with suppress(ConvergenceError):
            if context and isinstance(context.solver, GaussianSolver):
                return cast(GaussianReference, context.reference).frontier
        return self._small_basis_frontier

    @cached_property
    def _small_basis_frontier(self) -> Frontier | None:
        with suppress(ConvergenceError, InputError):
            return GaussianProblem(self.system, OrbitalSettings(basis="vdz")).solve(Monitor()).frontier
        return None

    def healing_settings(self, settings: OrbitalSettings) -> OrbitalSettings:
        """The orbitals of a small molecule are healed too, and then make use of a larger basis."""
        if settings.optimize is None:
            settings = replace(settings, optimize=self.system.electrons <= MOST_ELECTRONS_TO_ROTATE)
        chosen = settings.basis or settings.path or (settings.method or "").lower() in CORRELATED
        if chosen or not settings.optimize or not isinstance(self.solver(settings), GaussianSolver):
            return settings
        with suppress(InputError):
            problem = GaussianSolver(self.system, larger := replace(settings, basis="vqz")).problem
            return larger if problem.mol.nao <= LARGEST_HEALING_BASIS and not problem.warnings else settings
        return settings

    def property_settings(self, settings: OrbitalSettings) -> OrbitalSettings:
        """The bias grows with the error of the trial function, and that of Hartree-Fock grows quickly with a bond."""
        system, functional = self.system, settings.xc != "auto"
        if settings.method or settings.kind == "prolate" or functional or not find_spec("pyscf"):
            return settings
        if (system.up, system.down) == (1, 1) and len(system.numbers) > 1 and not are_opposed(system.moments):
            return replace(settings, method="cisd", natural=True)
        return replace(settings, method="dft") if isinstance(self.solver(settings), GaussianSolver) else settings

    def report(self, energy: Estimate) -> RunOutput:
        nuclei, numbers = self.system.nuclei, self.system.numbers
        diatomic = {"bond_length": float((nuclei[-1] - nuclei[0]).norm()), "atomic_numbers": list(numbers)}
        return RunOutput(diatomic if len(numbers) == 2 else {})

    def ci_settings(self, settings: OrbitalSettings) -> OrbitalSettings:
        if (settings.method or "").lower() in CORRELATED or settings.path:
            return settings
        if settings.method or settings.kind == "prolate":
            return super().ci_settings(settings)
        return replace(settings, method="cisd")
