"""Averages of observables, in every distribution."""

from collections.abc import Mapping
from typing import Any

import torch

from torchqmc.estimators.builtin import builtin_observables, pair_edges
from torchqmc.estimators.observables import Observable
from torchqmc.io.output import RunOutput, with_error
from torchqmc.methods.observables.plots import pair_distribution
from torchqmc.sampling.expectation import FORMS, ExpectationResult, run_expectation
from torchqmc.sampling.step_sizes import observables_timestep
from torchqmc.sampling.symmetry import shared_symmetry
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
        """The dipole is averaged over the point group."""
        functions = builtin_observables(self.hamiltonian, self.runtime.backend)
        group, dipole = shared_symmetry(self.hamiltonian, self.psi, self.runtime).group, functions["dipole"]
        if len(group.rotations) == 1:
            return functions
        average = torch.tensor(group.tensor_average(1), device=self.runtime.device)
        return functions | {"dipole": lambda positions: dipole(positions) @ average.T}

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
