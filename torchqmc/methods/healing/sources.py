"""The walkers of healing in the measure psi^2, whose population is fixed."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchqmc.optimization.loop import Source
from torchqmc.optimization.samples import Sample
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.dmc import DMCStep
from torchqmc.sampling.evaluator import Evaluator
from torchqmc.sampling.loop import Walk
from torchqmc.sampling.measure import Budget
from torchqmc.sampling.sampler import Sampler
from torchqmc.sampling.step import Step, StepAverages
from torchqmc.sampling.walkers import Ensemble

LARGEST_WEIGHT_VARIANCE = 0.3

ACCEPTANCE, ACCEPTANCE_WITH_CUSPS = 0.7, 0.85
"""The time step biases neither scheme, so it is long. Near bare nuclei it is shorter, or electrons would get stuck."""


class FixedPopulationStep(DMCStep):
    """Walkers that sample psi^2 and never branch. Their weights remember only the last `projection_steps`.

    So they project for a short imaginary time only, and are all one where psi is exact. T-moves would change the
    walkers' distribution, and are left out. Moves may cross a node: no walker dies, so one that a change of the
    coefficients has shut into a small pocket would stay there. The weights fade once in each `interval`.
    """

    branches = False

    def __init__(
        self,
        evaluator: Evaluator,
        runtime: Runtime,
        energy: float,
        timestep: float,
        projection_steps: float,
        interval: int = 1,
    ) -> None:
        super().__init__(evaluator, runtime, energy, timestep, t_moves=False)
        self.controls = self.controls._replace(fixed_node=0 * self.controls.fixed_node)
        self.projection_steps = self.most_projection_steps = max(2.0, projection_steps)
        self.interval = interval

    def stride(self, most: int) -> int:
        return Step.stride(self, min(most, self.interval))

    def forward(self, ensemble: Ensemble, stride: int = 1, path: Tensor | None = None) -> tuple[Ensemble, list[Tensor]]:
        faded = ensemble.weights ** (1 - 1 / self.projection_steps) ** stride
        return super().forward(ensemble._replace(weights=faded), stride, path)

    def control(self, ensemble: Ensemble) -> Ensemble:
        return ensemble

    def adapt(self, recent: StepAverages) -> None:
        super().adapt(recent)
        variance = max(1 / recent.effective_sample_size[-1] - 1, 1e-6)
        self.projection_steps = float(
            np.clip(self.projection_steps * LARGEST_WEIGHT_VARIANCE / variance, 2, self.most_projection_steps)
        )


class WalkSettings(NamedTuple):
    """How the walkers move.

    Attributes:
        memory, interval: The number of steps that the weights remember, and the number between two snapshots.
        first_rate: The steps per second that are expected before an iteration has been timed.
    """

    timestep: float
    memory: float
    interval: int
    first_rate: float

    @classmethod
    def tuned(cls, sampler: Sampler, budget: Budget) -> "WalkSettings":
        """Equilibrates the walkers, which tells the time step and the relaxation time."""
        step = sampler.vmc_step(acceptance=ACCEPTANCE_WITH_CUSPS if sampler.system.has_cusps else ACCEPTANCE)
        equilibration = sampler.equilibrate(step, "vmc equilibration", budget.share(0.2))
        relaxation = equilibration.relaxation_steps
        rate = sampler.runtime.ranks.first(equilibration.steps / max(equilibration.seconds, 1e-9)) / 2
        return cls(float(step.controls.timestep), relaxation / 2, int(np.clip(relaxation / 4, 2, 16)), rate)


class StageSource(Source[Sample]):
    """Walkers that sample psi^2, with or without weights. `lengths` holds the steps that each sample took."""

    def __init__(self, sampler: Sampler, walk: WalkSettings, weighted: bool, most_samples: int) -> None:
        self.sampler, self.psi, self.walk, self.weighted = sampler, sampler.psi, walk, weighted
        self.most_snapshots = most_samples // sampler.walkers
        self.step: Step = sampler.vmc_step(walk.timestep)
        if weighted:
            energy = float(self.step.branching.reference)
            self.step = FixedPopulationStep(sampler.evaluator, sampler.runtime, energy, *walk[:3])
        self.lengths: list[int] = []

    def draw(self, size: int) -> Sample:
        """Takes about `size` steps, or as many as give a sample that fits the memory."""
        walk, interval, snapshots, weights = Walk(self.step, self.sampler.ensemble), self.walk.interval, [], []
        settling = 1 if self.weighted and self.lengths else math.ceil(self.walk.memory)
        for _ in range(1 if self.lengths else 3):  # the first weights must build up
            self.step.adapt(walk.advance(max(settling, interval)))
        for _ in range(max(1, min(size // interval, self.most_snapshots))):
            walk.advance(interval)
            snapshots.append(walk.ensemble.walkers._replace(t_moves=(), cache=()))
            weights.append(walk.ensemble.weights)
        self.sampler.ensemble = walk.ensemble
        self.lengths.append(len(snapshots) * interval)
        return Sample.of(self.sampler, snapshots, weights)

    def follow(self) -> None:
        """The weights estimate the projected function over psi, and so follow the change of psi."""
        old = self.sampler.ensemble
        self.sampler.place(old.walkers.positions)
        if self.weighted:
            change = old.walkers.log - self.sampler.ensemble.walkers.log
            weights = old.weights * (change - change.median()).clamp(-1, 1).exp()
            self.sampler.ensemble = self.sampler.ensemble._replace(weights=weights / weights.mean())
