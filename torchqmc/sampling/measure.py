"""Measuring until the number of steps, the target error or the time limit is reached."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torchqmc.checkpoint.resumable import Resumable
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.loop import Walk
from torchqmc.settings import StopCriteria
from torchqmc.stats.estimate import Estimate
from torchqmc.stats.reblocking import Reblocking, reblock

BLOCKS_TO_STOP = 16
"""Stopping the first time a noisy error bar dips under its target would favour bars that are too small."""


class Budget(NamedTuple):
    """Limits on a run, each infinite or zero where there is none. `deadline` is a time of the `clock`."""

    steps: float
    target_error: float = 0.0
    deadline: float = math.inf
    clock: Callable[[], float] = time.monotonic

    @classmethod
    def starting_now(cls, steps: int | None, default_steps: int, stop: StopCriteria, runtime: Runtime) -> "Budget":
        clock = runtime.checkpointer.now
        deadline = clock() + 60 * (stop.max_minutes or math.inf)
        return cls(steps or (math.inf if stop.open_ended else default_steps), stop.target_error or 0.0, deadline, clock)

    def seconds_left(self) -> float:
        return self.deadline - self.clock() if self.deadline < math.inf else math.inf

    def share(self, fraction: float) -> float:
        """The moment at which `fraction` of the remaining time will be spent."""
        return self.deadline - (1 - fraction) * self.seconds_left() if self.deadline < math.inf else math.inf

    def shortfall(self, energy: Estimate) -> list[str]:
        """A warning if the run has missed its target."""
        missed = 0 < self.target_error < energy.error
        return [f"The run ended with an error of {energy.error:.2g} Ha, above its target."] if missed else []


@dataclass
class MeasurementProgress(Resumable):
    """The latest analysis of the time series, which is too slow to repeat after every block.

    Attributes:
        next_analysis: The step at which it is due again.
        precision: The share of the samples that the target error needs which have been taken.
    """

    next_analysis: float = 0.0
    energy: Estimate | None = None
    precision: float = 0.0


def advance(walk: Walk, budget: Budget, report: bool = False) -> None:
    """Until `walk` has taken the budget's steps or its time is spent, without a look at the results."""

    def go_on() -> bool:
        walk.advance(int(max(1, min(walk.block_length(), budget.steps - walk.clock))))
        if report:
            walk.step.runtime.monitor.report({}, done=walk.clock / budget.steps)
        return budget.seconds_left() < 0 or walk.clock >= budget.steps

    walk.step.runtime.checkpointer.repeat("advance", go_on, walk)


def measure(walk: Walk, budget: Budget) -> list[str]:
    """Advance `walk`, whose earlier steps count too, until `budget` ends it. Returns warnings."""
    runtime, seconds, progress = walk.step.runtime, budget.seconds_left(), MeasurementProgress()
    fewest = 2 * max((estimator.period for estimator in walk.estimators), default=1)  # for any error bar

    def reblocked() -> Reblocking:
        return reblock(walk.series.excess + walk.origin, walk.trace.weights)

    def go_on() -> bool:
        if walk.trace.steps >= max(budget.steps, fewest):
            return True
        block = walk.advance(int(min(walk.block_length(), max(budget.steps, fewest) - walk.trace.steps)))
        steps = walk.trace.steps
        spent = max(steps / budget.steps, 0 if seconds == math.inf else 1 - budget.seconds_left() / max(seconds, 1e-9))
        if steps >= progress.next_analysis or max(spent, progress.precision) >= 1:
            reblocking = reblocked()
            progress.next_analysis, progress.energy = 1.02 * steps, reblocking.estimate
            settled = reblocking.plateau and reblocking.counts[reblocking.level] >= BLOCKS_TO_STOP
            progress.precision = min(
                (budget.target_error / max(progress.energy.error, 1e-300)) ** 2, 1 if settled else 0.99
            )
        assert progress.energy is not None
        done, energy = min(1, max(spent, progress.precision)), progress.energy
        scalars = {**walk.scalars(block), "running_energy": energy.mean, "error": energy.error}
        runtime.monitor.report(scalars, step=steps, done=done, status=f"{energy} Ha")
        return done >= 1 and steps >= fewest

    runtime.checkpointer.repeat("measure", go_on, walk, progress, extendable=True)
    return budget.shortfall(reblocked().estimate)
