"""Self-healing DMC."""

from dataclasses import replace
from typing import Any, ClassVar

from torchqmc.errors import InputError
from torchqmc.healing.basis import active_space
from torchqmc.healing.prepare import healable
from torchqmc.healing.run import HealingResult, run_healing
from torchqmc.healing.start import ExactOverlap
from torchqmc.io.output import RunOutput, attributes, with_error
from torchqmc.meanfield.gaussian.solve import CORRELATED
from torchqmc.plots import healing as healing_plots
from torchqmc.settings import JastrowSettings
from torchqmc.workflows.base import DMC_KEYS, Workflow
from torchqmc.workflows.ignored import Reasons, because
from torchqmc.workflows.reports import expansion_sizes, sampling_output, stored


class HealWorkflow(Workflow[HealingResult]):
    keys: ClassVar[tuple[str, ...]] = (
        "heal",
        "jastrow",
        "optimize",
        "orbitals.cusp_correction",
        "orbitals.cutoff",
        *DMC_KEYS,
    )

    def default_jastrow(self) -> JastrowSettings:
        return JastrowSettings()

    def exact_overlap(self) -> ExactOverlap | None:
        return None

    def check(self) -> None:
        context, heal = self.context, self.settings.heal
        active_space(self.system, heal)
        if heal.start == "orthogonal" and self.exact_overlap() is None:
            raise InputError("heal.start=orthogonal needs the exact state, which only the box has.")
        if heal.start == "ci":
            context.orbitals = context.model.ci_settings(context.orbitals)
        elif (context.orbitals.method or "").lower() not in CORRELATED:
            context.orbitals = replace(context.orbitals, natural=True)
        if not any(key.startswith("jastrow") for key in self.inputs.keys):
            self.settings.jastrow = self.default_jastrow()
        super().check()

    def needs_orbitals(self) -> bool:
        """Many determinants heal as they are."""
        return self.inputs.psi is None or not expansion_sizes(self.inputs.psi)

    def ignored(self) -> Reasons:
        basis = "heal.excitations", "heal.active", "heal.coefficients"
        reasons = because("the given determinants heal as they are", *basis, given=not self.needs_orbitals())
        chosen = "orbitals.determinants", "orbitals.spin_adapted", "orbitals.fixed_coefficients"
        return super().ignored() | reasons | because("healing chooses its own CSFs", *chosen)

    def run(self) -> HealingResult:
        context, settings = self.context, self.settings
        psi = healable(
            self.inputs.psi, context.built, settings.heal, context.orbitals, settings.jastrow, context.optimize
        )
        return run_healing(
            psi, settings.heal, settings.dmc, settings.optimize, self.stop, self.runtime, self.exact_overlap()
        )

    def report(self, result: HealingResult) -> RunOutput:
        values = {
            **expansion_sizes(result.wavefunction),
            "sampled_coefficients": len(result.coefficients.mean),
            **attributes(result, "ci_overlap healing_seconds"),
            "iterations": [iteration._asdict() for iteration in result.iterations],
        }
        figures = {
            "healing": lambda: healing_plots.history(result),
            "coefficients": lambda: healing_plots.coefficients(result),
        }
        own = RunOutput(values, with_error("heal/coefficients", result.coefficients, "1"), figures, result.warnings)
        return sampling_output(result.dmc) | own | stored(result.wavefunction)


class CompressWorkflow(Workflow[Any]):
    """A model that has a nodal potential brings its own."""

    def check(self) -> None:
        raise InputError("The nodal potential is a cosine series in the box: choose box_coulomb or box_cosine.")
