"""The diffusion Monte Carlo step."""

import math

import numpy as np
from torch import Tensor

from torchqmc.estimators.growth import WeightGrowth
from torchqmc.run_warnings import PopulationBias, RunWarning
from torchqmc.runtime.chunks import leaves
from torchqmc.runtime.devices import value_of
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.branching import split_and_join
from torchqmc.sampling.evaluator import Evaluator
from torchqmc.sampling.move import MoveParameters
from torchqmc.sampling.step import BranchingParameters, Step, StepAverages
from torchqmc.sampling.walkers import Ensemble
from torchqmc.stats.reblocking import reblock
from torchqmc.systems.base import System

PERSISTENCE_PROBABILITY = 1e-7
"""A walker is persistent once staying put for so long is less likely than this (Kaiser 6.14)."""

LEAST_MAX_AGE = 10
"""Acceptance near a nucleus is well below its mean, so a few idle steps there are no sign of trouble."""

LARGEST_CORRECTION_VARIANCE = 0.5

SAME_CUTOFF_UP_TO = 64
"""In electrons. A node gives the local energy a long tail, which must be cut alike in a molecule and in its parts. Only
in larger systems would the ordinary fluctuations come near that cutoff, so that it has to grow."""

SAME_WITHOUT_T_MOVES = 16
"""A localised potential has wells where psi is small. No T-move frees a walker there, so it must multiply slowly."""


def rejections_lie_in_cores(system: System, one_at_a_time: bool) -> bool:
    """Whether nearly all rejected moves are those of core electrons, which do not hold up the other electrons.

    The weights then grow with the whole time step. Shortening it by the accepted share, as UNR do, would take some of
    the projection from the valence electrons, and from those of a distant molecule too.
    """
    return one_at_a_time and system.has_cusps and float(system.cusps.max()) > 2


class DMCStep(Step):
    """Samples psi_T psi_0 within the nodes of psi_T.

    The weights are renormalised after every stride. That biases averages by an amount proportional to one over
    the number of walkers, which is undone by weighting each step with the product of the recent
    normalisations (UNR, section III).
    """

    branches = True

    def __init__(self, evaluator: Evaluator, runtime: Runtime, energy: float, timestep: float, t_moves: bool) -> None:
        super().__init__(evaluator, runtime, energy)
        system = self.move.system
        # The cutoff of Zen et al. (2016). Damping the weights with the drift, as UNR do, would also act on the cores.
        trappable = system.semilocal is not None and self.branches and not t_moves
        size = max(system.electrons, SAME_WITHOUT_T_MOVES if trappable else SAME_CUTOFF_UP_TO)
        cutoff = 0.2 * math.sqrt(size / (timestep * system.time_scale))
        self.counts_rejections = not (self.branches and rejections_lie_in_cores(system, self.move.carries_cache))
        self.controls = MoveParameters(*self.numbers(timestep, 1, 50, timestep * t_moves))
        self.branching = BranchingParameters(*self.numbers(energy, timestep, cutoff))
        self.log_growths, self.branching_interval, self.steps_taken = np.zeros(1), 1, 0

    def stride(self, most: int) -> int:
        return super().stride(min(most, self.branching_interval - self.steps_taken % self.branching_interval))

    def forward(self, ensemble: Ensemble, stride: int = 1, path: Tensor | None = None) -> tuple[Ensemble, list[Tensor]]:
        ensemble = self.control(ensemble)
        self.steps_taken += stride
        moved, moments = super().forward(ensemble, stride, path)
        if WeightGrowth.key in moved.history:
            moved.history[WeightGrowth.key][0].add_((moved.weights / ensemble.weights * moments[-1][-1]).log())
        return moved, moments

    def weigh(self, block: StepAverages) -> np.ndarray:
        window, logs = len(self.log_growths), np.append(self.log_growths, -np.log(block.inverse_growth))
        self.log_growths, sums = logs[-window:], logs.cumsum()
        return np.exp(sums[window:] - sums[:-window])

    def control(self, ensemble: Ensemble) -> Ensemble:
        """Population control: splitting and joining keep the weights even."""
        if self.steps_taken % self.branching_interval:
            return ensemble
        if self.bookkeeping and not leaves(ensemble.walkers.cache):
            return self.bookkeeping.branched(ensemble, self.runtime.generator)
        return ensemble.descended(*split_and_join(ensemble.weights, self.runtime.generator))

    def adapt(self, recent: StepAverages) -> None:
        super().adapt(recent)
        timestep = value_of(self.controls.timestep)
        rejection = float(np.clip(1 - recent.acceptance.mean(), 1e-6, 0.9))
        accepted = max(recent.accepted_diffusion.mean() / recent.diffusion.mean(), 1e-3)
        effective, max_age = self.numbers(
            timestep * (accepted if self.counts_rejections else 1),
            max(LEAST_MAX_AGE, math.log(PERSISTENCE_PROBABILITY) / math.log(rejection)),
        )
        self.branching = self.branching._replace(timestep=effective)
        self.controls = self.controls._replace(max_age=max_age)
        # Branch before the weights have had time to change by a fifth.
        spread = math.sqrt(max((recent.excess_squared - recent.excess**2).mean(), 1e-30))
        self.branching_interval = int(np.clip(0.2 / (spread * timestep), 1, 64))

    def finish_equilibration(self, equilibrated: StepAverages) -> list[RunWarning]:
        """Remember the normalisations for as long as equilibration took, unless their product gets too noisy."""
        self.adapt(equilibrated)
        steps = len(equilibrated.excess)
        variance = (steps * value_of(self.branching.timestep) * reblock(equilibrated.excess).estimate.error) ** 2
        share = LARGEST_CORRECTION_VARIANCE / max(2 * variance, LARGEST_CORRECTION_VARIANCE)
        self.log_growths = np.zeros(max(1, int(2 * steps * share)))
        if share < 0.1:
            return [
                PopulationBias("There are too few walkers to remove the bias of population control: raise dmc.walkers.")
            ]
        return []
