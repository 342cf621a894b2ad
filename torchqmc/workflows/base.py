"""What a workflow is."""

from typing import ClassVar, Generic, TypeVar

from torchqmc.errors import InputError
from torchqmc.io.output import RunOutput
from torchqmc.settings import OrbitalSettings, StopCriteria, by_key
from torchqmc.wavefunctions.base import WaveFunction
from torchqmc.workflows.context import RunContext
from torchqmc.workflows.solvers import PROLATE_SETTINGS

Result = TypeVar("Result")

SOLVER_KEYS = tuple(
    f"orbitals.{name}"
    for name in [
        "kind",
        "xc",
        "occupations",
        "extent",
        "resolution",
        "max_iterations",
        "basis",
        "method",
        "active",
        "natural",
        "cartesian",
    ]
)
DETERMINANT_KEYS = tuple(
    f"orbitals.{name}" for name in ["cusp_correction", "cutoff", "determinants", "spin_adapted", "fixed_coefficients"]
)
STOP_KEYS = "target_error", "max_minutes"
DMC_KEYS = (
    *(f"dmc.{name}" for name in ["walkers", "steps", "timestep", "green", "moves", "energy_terms", "t_moves"]),
    *STOP_KEYS,
)


class Workflow(Generic[Result]):
    """One task: `check` refuses bad input without any real work, `run` computes, and `report` describes the result.

    Args:
        psi, stop: For a workflow within another, its own trial function and its share of the time.

    Attributes:
        keys: The settings that it reads, each a key or a whole section.
        takes_added_terms: Whether the Hamiltonian may have more terms than the system's own.
    """

    keys: ClassVar[tuple[str, ...]] = ()
    takes_added_terms = False

    def __init__(self, context: RunContext, psi: WaveFunction | None = None, stop: StopCriteria | None = None) -> None:
        self.context, self._psi, self.stop = context, psi, stop or context.settings.stop
        self.hamiltonian, self.system, self.runtime = context.hamiltonian, context.system, context.runtime
        self.settings, self.inputs = context.settings, context.inputs

    @property
    def psi(self) -> WaveFunction:
        return self._psi or self.context.psi

    def check(self) -> None:
        """This one checks what it takes to build a trial function."""
        if self.hamiltonian.has_added_terms and not self.takes_added_terms:
            raise InputError(
                "This call knows only a system's own Hamiltonian: give it the system, without added terms."
            )
        self.context.model.check_jastrow(self.settings.jastrow)
        solver = self.context.solver
        if self.needs_orbitals() and self.inputs.reference is None:
            solver.check()

    def needs_orbitals(self) -> bool:
        return self.inputs.psi is None

    def reads(self, key: str) -> bool:
        """Whether that setting has any effect."""
        keys = self.keys
        if self.needs_orbitals() and self.inputs.reference is None:
            keys += SOLVER_KEYS
        return any(key == own or key.startswith(f"{own}.") for own in keys)

    def needs_prolate_grid(self) -> bool:
        """Whether it may run the prolate solver for a grid, whatever orbitals the trial function has."""
        return False

    def ignored_settings(self) -> list[str]:
        """A warning for each setting of the orbital solvers that the user has changed to no effect."""
        solves = self.needs_orbitals() and self.inputs.reference is None
        read = {"kind", "method", *self.context.solver.reads} if solves else {"kind"}
        read.update(PROLATE_SETTINGS if self.needs_prolate_grid() else ())
        defaults, named = by_key(OrbitalSettings(), "orbitals."), self.inputs.keys
        defaults["orbitals.xc"] = None  # naming even the default one asks for Kohn-Sham orbitals
        cause = "this run's solver and method do not use it" if solves else "this run does not solve for orbitals"
        return [
            f"{key} has no effect: {cause}."
            for key, value in by_key(self.settings.orbitals, "orbitals.").items()
            if key.startswith(SOLVER_KEYS) and key.removeprefix("orbitals.") not in read
            if value != defaults[key] and (key in named or key.rpartition(".")[0] in set(named) - {"orbitals"})
        ]

    def history_bytes(self) -> float:
        """The memory of what its estimators remember of one DMC walker."""
        return 0

    def run(self) -> Result:
        raise NotImplementedError

    def report(self, result: Result) -> RunOutput:
        raise NotImplementedError

    def perform(self) -> Result:
        """Run, and report if there is a folder to report to."""
        result = self.run()
        if self.context.folder:
            self.context.record(self.report(result))
        self.context.record(RunOutput(warnings=getattr(result, "warnings", [])))
        return result
