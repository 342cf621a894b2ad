"""What VMC and DMC steps have in common: move, reweight, average."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchqmc.checkpoint.resumable import Resumable
from torchqmc.checkpoint.storable import storable
from torchqmc.estimators.base import TimeScales
from torchqmc.run_warnings import RunWarning
from torchqmc.runtime.chunks import chunked, map_tensors
from torchqmc.runtime.devices import constant, value_of
from torchqmc.runtime.rng import random_keys
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.evaluator import Evaluator
from torchqmc.sampling.move import MoveParameters, MoveResult
from torchqmc.sampling.walkers import Ensemble, Walkers

LONGEST_STRIDE, WORK_PER_STRIDE = 16, 160
STRIDE_BYTES = 4096
"""Of a walker's energies and weights in all steps of a stride."""

NATIVE_GAIN = 8
"""Roughly how much faster a native move is."""


class StepAverages(NamedTuple):
    """Time series `[steps]` of weighted averages over the walkers.

    Attributes:
        excess, excess_squared: The local energy minus the reference energy, and the square of that.
        diffusion, accepted_diffusion: Squared lengths, whose ratio gives the effective time step.
        persistent: The share of walkers that are stuck.
        effective_sample_size: (sum w)^2 / sum w^2, over the number of walkers.
        inverse_growth: The total weight before the step over that after it.
    """

    excess: np.ndarray
    excess_squared: np.ndarray
    acceptance: np.ndarray
    diffusion: np.ndarray
    accepted_diffusion: np.ndarray
    persistent: np.ndarray
    effective_sample_size: np.ndarray
    inverse_growth: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, moments: np.ndarray, starts: list[int]) -> "StepAverages":
        """From the rows `[steps, fields]` that a `Step` returns in strides, which begin at the rows `starts`."""
        *weighted, squares, total = moments.T
        before = np.roll(total, 1)
        before[starts] = 1
        return cls._make([*weighted / total, total**2 / squares, before / total])

    def shifted(self, shift: float) -> "StepAverages":
        """The same, for a reference energy that is lower by `shift`."""
        squares = self.excess_squared + shift * (2 * self.excess + shift)
        return self._replace(excess=self.excess + shift, excess_squared=squares)


@storable
class BranchingParameters(NamedTuple):
    """The parameters of the branching factor, exp(-timestep (local energy - reference)).

    Attributes:
        reference: The reference energy: the best estimate so far.
        timestep: The effective time step. Zero leaves the weights alone.
        cutoff: The largest size of reference - local energy that counts.
    """

    reference: Tensor
    timestep: Tensor
    cutoff: Tensor


class Step(nn.Module, Resumable):
    """Advances an ensemble by one move. Subclasses set its numbers, and tune them during equilibration.

    Between two branchings the walkers are independent, so each takes a stride of several steps without Python between.
    """

    branches = False

    def __init__(self, evaluator: Evaluator, runtime: Runtime, energy: float) -> None:
        super().__init__()
        (self.move, self.native, self.bookkeeping), self.runtime = evaluator, runtime
        self.work = self.move.work / (NATIVE_GAIN if self.native else 1)
        self.controls = MoveParameters(*self.numbers(0.01, 0, torch.inf, 0))
        self.branching = BranchingParameters(*self.numbers(energy, 0, torch.inf))

    def numbers(self, *values: float) -> list[Tensor]:
        return [constant(value, self.runtime.device) for value in values]

    def stride(self, most: int) -> int:
        """How many steps to take at once. In torch it is a power of two, and small for a large system."""
        if self.native:
            return max(1, min(most, LONGEST_STRIDE))
        return 1 << int(math.log2(max(1, min(most, LONGEST_STRIDE, WORK_PER_STRIDE / self.work))))

    def forward(self, ensemble: Ensemble, stride: int = 1, path: Tensor | None = None) -> tuple[Ensemble, list[Tensor]]:
        """The ensemble after a `stride`, and for each of its steps the moments that make the `StepAverages`.

        A native move that `records_path` fills the `path` with the positions after each step.
        """
        keys = random_keys(stride * len(ensemble.weights), self.runtime.generator, self.runtime.device)
        split = ensemble.walkers, ensemble.weights, keys.view(stride, -1)
        walkers, terms = self._advance_natively(*split, path) or self._advance_in_torch(split)
        moments = list(terms.mean(2)) if isinstance(terms, Tensor) else [term.mean(1) for term in terms]
        return Ensemble(walkers, terms[-1][-1] / moments[-1][-1], ensemble.history), moments

    def _advance_natively(
        self, old: Walkers, weights: Tensor, keys: Tensor, path: Tensor | None
    ) -> tuple[Walkers, Tensor] | None:
        """The weights of all steps are found at once."""
        if not (self.native and (stride := self.native(old, keys, self.controls, path))):
            return None
        if self.bookkeeping:
            return stride.walkers, self.bookkeeping.terms(stride, weights, self.controls.max_age, self.branching)
        moves = stride.local_energy, stride.age > self.controls.max_age, stride.results, self.branching
        return stride.walkers, _terms(weights * _log_growth(*moves).cumsum(0).exp(), *moves).transpose(0, 1)

    def _advance_in_torch(self, split: tuple[Walkers, Tensor, Tensor]) -> tuple[Walkers, list[Tensor]]:
        mover = self.runtime.backend.graphed(self.move, self.runtime.device)

        def advance(old: Walkers, weights: Tensor, keys: Tensor) -> tuple[Walkers, list[Tensor]]:
            terms = []
            for key in keys:
                new, result = mover(old, key, self.controls)
                move = old.local_energy, old.age > self.controls.max_age, result, self.branching
                old, weights = new, weights * _log_growth(*move).exp()
                terms.append(_terms(weights, *move))
            return old, terms

        with torch.inference_mode(not self.move.psi.uses_autograd), torch.no_grad():  # it saves a fifth of a small step
            advanced = chunked(advance, self.move.memory_per_walker)(split)
        return map_tensors(torch.clone, advanced)  # the copies are ordinary tensors again

    def weigh(self, block: StepAverages) -> np.ndarray:
        """The weight of each of the latest steps among all steps."""
        return np.ones(len(block.inverse_growth))

    def time_scales(self, relaxation_steps: float) -> TimeScales:
        return TimeScales(value_of(self.controls.timestep), value_of(self.branching.timestep), relaxation_steps)

    def adapt(self, recent: StepAverages) -> None:
        """Tune the step to the latest block. This breaks detailed balance, so only equilibration calls it."""
        (reference,) = self.numbers(value_of(self.branching.reference) + recent.excess.mean())
        self.branching = self.branching._replace(reference=reference)

    def finish_equilibration(self, equilibrated: StepAverages) -> list[RunWarning]:
        """Fix the step for measuring, given the end of the equilibration. Returns warnings."""
        Step.adapt(self, equilibrated)
        return []


def _log_growth(
    local_energy: Tensor, persistent: Tensor, attempt: MoveResult, branching: BranchingParameters
) -> Tensor:
    """Of the weights. Both ends of a move count, each by its probability (Kaiser, equation 6.35)."""
    old, new = (
        (branching.reference - energy).clamp(-branching.cutoff, branching.cutoff)
        for energy in (local_energy, attempt.local_energy)
    )
    return torch.where(persistent, 0, branching.timestep * torch.lerp(old, new, attempt.probability / 2))


def _terms(
    weights: Tensor, local_energy: Tensor, persistent: Tensor, attempt: MoveResult, branching: BranchingParameters
) -> Tensor:
    """Those `[fields, ..., walkers]` of the moments, of which the last are the `weights`."""
    old, new = local_energy - branching.reference, attempt.local_energy - branching.reference
    per_walker = (
        torch.lerp(old, new, attempt.probability),
        torch.lerp(old.square(), new.square(), attempt.probability),
        *attempt.move_statistics,
        persistent,
        weights,
    )
    return torch.stack([*(weights * values for values in per_walker), weights])
