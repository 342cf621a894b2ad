"""The polarizability, and the response of any observables to each other."""

from torchqmc.io.output import RunOutput, attributes, with_error
from torchqmc.plots.response import window_convergence
from torchqmc.responses.run import ResponseResult, run_response
from torchqmc.workflows.base import STOP_KEYS, Workflow
from torchqmc.workflows.reports import sampling_output

RESPONSE_BYTES = 4 * 18
"""For each component, in a walker's history."""


class ResponseWorkflow(Workflow[ResponseResult]):
    keys, takes_added_terms = ("dmc", *STOP_KEYS), True

    def history_bytes(self) -> float:
        return 8 * RESPONSE_BYTES

    def run(self) -> ResponseResult:
        functions = self.inputs.observables
        return run_response(self.hamiltonian, self.psi, functions, self.settings.dmc, self.stop, self.runtime)

    def report(self, result: ResponseResult) -> RunOutput:
        values = attributes(result, "polarizability direct_polarizability polarizability_tensor fixed_nodes window")
        curves = {axis: result.convergence[:, index] for index, axis in enumerate("xyz"[: self.system.dimension])}
        arrays = with_error("response/convergence", result.convergence, "bohr^3")
        arrays["response/times"] = result.times, "1/hartree"
        figures = {"convergence": lambda: window_convergence(result.times, curves)}
        return sampling_output(result.dmc) | RunOutput(values, arrays, figures, result.warnings)
