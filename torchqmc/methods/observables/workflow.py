"""Averages of observables, in every distribution."""

from collections.abc import Mapping
from typing import Any

from torchqmc.estimators.builtin import builtin_observables, pair_edges
from torchqmc.estimators.observables import Observable
from torchqmc.io.output import RunOutput, with_error
from torchqmc.methods.observables.plots import pair_distribution
from torchqmc.sampling.expectation import FORMS, ExpectationResult, run_expectation
from torchqmc.sampling.step_sizes import observables_timestep
from torchqmc.settings import Settings, with_defaults
from torchqmc.workflows.base import Workflow
from torchqmc.workflows.keys import STOP_KEYS
from torchqmc.workflows.plan import task
from torchqmc.workflows.reports import sampling_output
from torchqmc.workflows.request import Request


@task("observables")
class ObservablesWorkflow(Workflow[ExpectationResult]):
    keys, takes_added_terms = ("vmc", "dmc", *STOP_KEYS), True

    @classmethod
    def defaults(cls, request: Request) -> Settings:
        timestep = observables_timestep(request.system, request.settings.target_error)
        return with_defaults(request.settings, {"dmc.timestep": timestep})

    def history_bytes(self) -> float:
        return 8 * 12 * self.components()

    def components(self) -> int:
        """Roughly how many numbers the `builtin` observables have."""
        return 70

    def builtin(self) -> Mapping[str, Observable]:
        return builtin_observables(self.hamiltonian, self.runtime.backend)

    def run(self) -> ExpectationResult:
        psi, given, settings = self.psi, self.inputs.observables, self.settings
        self.hamiltonian.to(self.runtime.device)
        functions = given or self.builtin()
        return run_expectation(
            self.hamiltonian, psi, functions, settings.vmc, settings.dmc, self.stop, self.runtime, not given
        )

    def report(self, result: ExpectationResult) -> RunOutput:
        forms = {form: dict(getattr(result, form)) for form in FORMS}
        curves = self.take_curves(forms)
        output = RunOutput({"observables": forms, "window": result.window}, warnings=result.warnings)
        return sampling_output(result.dmc) | output | curves

    def take_curves(self, forms: dict[str, dict[str, Any]]) -> RunOutput:
        """Move the long arrays from `forms`, which go to `result.json`, into `data.h5` and figures."""
        edges, pure = pair_edges(self.system).numpy(), forms["pure"]["pair_distribution"]
        arrays = {"pairs/edges": (edges, "bohr")}
        for form, estimates in forms.items():
            arrays |= with_error(f"pairs/{form}", estimates.pop("pair_distribution"), "1/bohr")
            estimates |= zip(("inverse_r", "r", "r_squared"), estimates.pop("moments"), strict=True)
        return RunOutput({}, arrays, {"pairs": lambda: pair_distribution(edges, pure)})
