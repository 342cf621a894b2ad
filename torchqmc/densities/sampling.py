"""The runs that sample a density of any kind."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from torchqmc.estimators.base import Estimator
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.result import SamplingResult
from torchqmc.sampling.runs import run_dmc, run_vmc
from torchqmc.sampling.sampler import long_timestep
from torchqmc.settings import Settings
from torchqmc.stats.trace import Trace
from torchqmc.wavefunctions.base import WaveFunction

DEFAULT_STEPS = 20_000


Found = TypeVar("Found")


@dataclass(frozen=True, eq=False)
class DensitySampling:
    """The runs that the chosen distribution needs: VMC, DMC or both."""

    hamiltonian: Hamiltonian
    psi: WaveFunction
    settings: Settings
    runtime: Runtime

    @property
    def pure(self) -> bool:
        return self.settings.density.distribution == "pure"

    def run(
        self, estimator: Estimator, analyse: Callable[[Trace, int], Found]
    ) -> tuple[list[SamplingResult], list[Found]]:
        """The runs, and what `analyse` finds in each from the estimator's trace and the number of walkers."""
        dmc, stop = self.settings.dmc, self.settings.stop
        steps = dmc.steps or (None if stop.open_ended else DEFAULT_STEPS)
        dmc = replace(dmc, steps=steps, timestep=dmc.timestep or long_timestep(self.psi.system))
        shares = {"variational": (1, 0), "extrapolated": (0.2, 0.8)}.get(self.settings.density.distribution, (0, 1))
        methods = (
            partial(run_vmc, self.hamiltonian, self.psi, self.settings.vmc),
            partial(run_dmc, self.hamiltonian, self.psi, dmc),
        )
        runs, found = [], []
        for method, share in zip(methods, shares, strict=True):
            if share:
                runs.append(run := method(stop.share(share), self.runtime, estimator))
                found.append(analyse(run.traces[estimator], run.walkers))
        return runs, found


def origin_of(runs: list[SamplingResult]) -> dict[str, Any]:
    """The fields in which every kind of density tells how it was sampled."""
    last, warnings = runs[-1], list(dict.fromkeys(warning for run in runs for warning in run.warnings))
    timestep = last.timestep if last.growth_energy else None
    return {"energy": last.energy, "timestep": timestep, "walker_steps": last.walker_steps, "warnings": warnings}
