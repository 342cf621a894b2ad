"""The optimisation itself: sample, descend on the sample, sample again."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from torchqmc.checkpoint.resumable import Resumable
from torchqmc.checkpoint.storable import storable
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.optimization.linear import NODAL_ENERGY_WEIGHT, NewtonStep, needs_subspace
from torchqmc.optimization.objective import (
    FEWEST_SAMPLES,
    LEAST_OVERLAP,
    Objective,
    energy_weight_of,
    require_trainable,
    trainable,
)
from torchqmc.optimization.optimizers import GaussNewton, StochasticReconfiguration
from torchqmc.optimization.parameters import FreeParameters
from torchqmc.optimization.penalty import Penalty
from torchqmc.optimization.samples import SETTLING_STEPS, STEPS_BETWEEN_SAMPLES, SampleSource, over_walkers
from torchqmc.optimization.tangents import most_samples
from torchqmc.runtime.chunks import join
from torchqmc.runtime.memory import require_room
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.placing import SINGLE_MOVES_FROM, move_for
from torchqmc.sampling.single_electron import SingleElectronMove
from torchqmc.sampling.walkers import Walkers
from torchqmc.settings import OptimizeSettings
from torchqmc.stats.estimate import Estimate
from torchqmc.wavefunctions.base import Product, WaveFunction

STEPS_PER_ROUND = {"newton": 2, "sr": 8, "adam": 25, "lbfgs": 1}
LARGEST_MATRIX = 2500
"""The number of parameters beyond which the default optimiser is Adam, which needs no matrix."""

MOST_EXTRA_ROUNDS = 15
FEW_WALKERS = 480
"""The most walkers if electrons move one at a time. More only take longer to equilibrate."""

FEWEST_SAMPLES_PER_PARAMETER = 24

SAMPLES_PER_NODAL_PARAMETER, MOST_AVERAGED_ROUNDS = 200, 20
"""One sample that fits the memory is too small for thousands of parameters, so the last rounds are averaged."""


@storable
class Round(NamedTuple):
    """The quality of one set of parameters, from a fresh VMC sample.

    Attributes:
        energy: The variational energy in Hartree.
        variance: The variance of the local energy in Hartree^2.
        cost: The objective in Hartree, a weighted mean of the energy and the standard deviation of the local energy.
    """

    energy: Estimate
    variance: Estimate
    cost: Estimate


@dataclass(frozen=True, eq=False)
class OptimizationResult:
    """The result of `optimize`.

    Attributes:
        wavefunction: The optimised function. It is the one passed in, wrapped if that was a plain module.
        energy: Its variational energy in Hartree, from a sample that had no part in choosing the parameters.
        variance: The variance of its local energy in Hartree^2.
        rounds: A `Round` for the start, and one for the function after each round.
        seed: The seed that reproduces the run.
        warnings: A sentence for each problem that was found.
    """

    wavefunction: WaveFunction = field(repr=False)
    energy: Estimate
    variance: Estimate
    rounds: list[Round] = field(repr=False)
    seed: int
    warnings: list[str]


def run_optimization(
    hamiltonian: Hamiltonian,
    psi: WaveFunction,
    settings: OptimizeSettings,
    runtime: Runtime,
    target_error: float | None = None,
    lower: Sequence[WaveFunction] = (),
) -> OptimizationResult:
    """Optimise `psi` in place. It ends with the best parameters seen, which may be those it started with.

    Args:
        target_error: That of the run which is to follow. A loose one takes smaller samples.
        lower: Functions to which it is to become orthogonal. That takes Newton's method.
    """
    with runtime.stopwatch.timing("optimize"):
        return Optimization(hamiltonian, psi, settings, runtime, target_error, lower).run()


class Optimization(Resumable):
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        psi: WaveFunction,
        settings: OptimizeSettings,
        runtime: Runtime,
        target_error: float | None = None,
        lower: Sequence[WaveFunction] = (),
    ) -> None:
        self.psi, self.runtime, self.settings = psi, runtime, settings
        self.energy_weight = energy_weight_of(settings.objective, psi)
        self.count = count = sum(parameter.numel() for parameter in require_trainable(psi).values())
        determinants = any(trainable(factor) for factor in psi.factors() if factor.slater_factors())
        self.parameters = FreeParameters(psi.factors())
        automatic = "newton" if count <= LARGEST_MATRIX or determinants else "adam"
        self.method = automatic if settings.optimizer == "auto" else settings.optimizer
        subspace = determinants and self.method == "newton" and needs_subspace(self.parameters, settings.objective)
        dense = max(1, count - subspace * self.parameters.nodal)
        if self.method in ("newton", "sr"):  # eight matrices
            require_room("parameters", dense, 64 * dense, runtime.device)
        self.rounds = settings.rounds or (20 if self.method != "newton" else 4 if count < 5 else 6)
        # Each electron samples the Jastrow factor's terms, so many need fewer samples, above all in a uniform system.
        crowd = max(1, psi.system.electrons / (6 if psi.system.periodic and not psi.system.numbers else 14))
        self.samples = settings.samples or int(min(16_000 + 100 * count, 64_000) / crowd)
        self.target_error = None if settings.samples or determinants or self.method != "newton" else target_error
        # The determinants' parameters join in the last rounds, once the other factors are roughly right.
        self.varied, self.joint_rounds, self.averaged_rounds = psi, 0, 0
        if determinants and self.method == "newton":
            others = [factor for factor in psi.factors() if not factor.slater_factors() and trainable(factor)]
            self.varied, self.rounds = Product(others) if others else psi, settings.rounds or 8
            self.joint_rounds = (self.rounds + 1) // 2 if others else self.rounds
            self.samples = settings.samples or 2 * self.samples
        if subspace:
            self.samples = settings.samples or min(self.samples, most_samples(count + 4 * dense, runtime))
            needed = min(SAMPLES_PER_NODAL_PARAMETER * count // self.samples, MOST_AVERAGED_ROUNDS)
            self.rounds = settings.rounds or 12 + needed
            self.joint_rounds = self.rounds - min(4, self.rounds // 3) * bool(others)
            self.averaged_rounds = max(self.joint_rounds // 4, self.joint_rounds - 6)
        self.penalty = Penalty(hamiltonian, lower, runtime)
        self.joint_rounds = self.rounds if lower else self.joint_rounds  # only those rounds feel the penalty
        walkers = settings.walkers
        if psi.system.electrons >= SINGLE_MOVES_FROM or move_for(psi, "auto") is SingleElectronMove:
            walkers = min(
                walkers, max(int(np.clip(self.samples // 256 * 16, 64, FEW_WALKERS)), 16 * runtime.ranks.size)
            )
        steps = self.rounds * (SETTLING_STEPS + STEPS_BETWEEN_SAMPLES * self.samples / walkers)
        self.source = SampleSource(hamiltonian, psi, walkers, runtime, steps)
        self.sampler, self.optimizer, self.best, self.remaining = self.source.sampler, self._optimizer(), 0, self.rounds
        self.history: list[Round] = []
        self.best_state: tuple[Any, ...] = ()
        self.final: Round | None = None

    def run(self) -> OptimizationResult:
        with self.runtime.monitor.stage("optimize"):
            self.runtime.checkpointer.repeat("optimize", self._round, self, slow=True)
        assert self.final is not None
        warnings, (first, *_), last = self.sampler.warnings + self.source.warnings, self.history, self.history[-1]
        if self.best == 0 and last.cost.mean > first.cost.mean + 4 * _combined_error(first, last):
            warnings.append("Optimisation only made the wave function worse, so it was left as it was.")
        if self.final.variance.mean > 100 * max(first.variance.mean, self.history[self.best].variance.mean) + 1e-6:
            warnings.append("The optimised function traps walkers, so results may be biased: raise optimize.samples.")
        warnings += self.runtime.compiler.warnings
        return OptimizationResult(self.psi, *self.final[:2], self.history, self.runtime.seed, warnings)

    def state(self) -> dict[str, Any]:
        return super().state() | {"optimizer": self.optimizer.state_dict()}

    def restore(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state.pop("optimizer"))
        super().restore(state)

    def _round(self) -> bool:
        """Evaluate the parameters on a fresh sample, and improve them unless this is the last round."""
        # The sample doubles towards the end, because far from the minimum a small one gives the direction.
        whole = self.averaged_rounds and self.remaining <= self.joint_rounds
        sample, quality = self._sample(self._repaid() // 2 ** (0 if whole else min(max(self.remaining - 2, 0), 3)))
        self.history.append(quality)
        self._report(quality, len(self.history) - 1, 1 - self.remaining / self.rounds)
        # A later round has seen more samples, so it wins unless it is clearly worse. The start must be beaten.
        best, start = self.history[self.best].cost, self.history[0].cost
        allowance = 3 * _combined_error(self.history[self.best], quality) if self.best else 0.0
        wild = _is_wild(quality, self.history[self.best])
        if len(self.history) == 1 or (quality.cost.mean < min(best.mean + allowance, start.mean) and not wild):
            self.best, self.best_state = len(self.history) - 1, (copy.deepcopy(self.psi.state()), self.sampler.ensemble)
        elif wild or not self.remaining or not quality.cost.mean < best.mean + 6 * best.error + allowance:
            self.psi.restore(self.best_state[0])
            self.sampler.ensemble = self.best_state[1]
            self.optimizer.param_groups[0]["lr"] /= 2
            sample = self._sample(self._repaid())[0] if self.remaining else sample

        if not self.remaining:  # the lowest of several noisy costs would be too low
            self.final, self.best_state = self._sample(2 * self._repaid())[1], ()
        elif self.remaining <= self.joint_rounds:
            rate = self.optimizer.param_groups[0]["lr"] / max(1, 2 + self.averaged_rounds - self.remaining)
            step = NewtonStep(self.sampler, self.parameters, sample, self.settings.objective, self.penalty)()
            self.parameters.assign(self.parameters.normalised(self.parameters.vector() + rate * step))
            self.source.refresh()
            self.remaining -= 1
        else:
            self._improve(self.optimizer, sample)
            self.remaining -= self.objective.overlap > 1.2 * LEAST_OVERLAP or len(self.history) > MOST_EXTRA_ROUNDS
        return self.final is not None

    def _repaid(self) -> int:
        """The largest sample that repays itself in the run that follows.

        A fit of P parameters to n samples raises the variance by a share of about 3 P / n. The run takes about
        20 variance / error^2 steps, and all rounds together 30 n. The sum of both costs is least at this n.
        """
        if not self.target_error:
            return self.samples
        variance = min((quality.variance.mean for quality in self.history), default=0)
        best = math.sqrt(2 * self.count * variance) / self.target_error
        return int(min(self.samples, max(best, FEWEST_SAMPLES_PER_PARAMETER * self.count, FEWEST_SAMPLES)))

    def _improve(self, optimizer: torch.optim.Optimizer, sample: Walkers) -> None:
        self.objective = Objective(self.varied, sample, self.energy_weight, self.runtime, self.source.in_cores(sample))

        def closure() -> float:
            if torch.is_grad_enabled():
                optimizer.zero_grad()
            return float(self.objective())

        if self.method == "lbfgs":
            optimizer.state.clear()  # its history belongs to the previous sample
        parameters = list(trainable(self.varied).values())
        before = [parameter.detach().clone() for parameter in parameters]
        with torch.enable_grad():
            for _ in range(STEPS_PER_ROUND[self.method]):
                optimizer.step(closure)
        optimizer.zero_grad()
        # After too large a step the walkers are far from equilibrium and give a wrong energy, so shorten it.
        with torch.no_grad():
            for share in (0.5, 0.5, 0.25, 0.25, 0.0):
                if math.isfinite(closure()) and self.objective.overlap > LEAST_OVERLAP / 2:
                    break
                for parameter, start in zip(parameters, before, strict=True):
                    parameter.copy_(start + share * (parameter - start).nan_to_num(0, 0, 0))
                optimizer.state.clear()
        self.source.refresh()

    def _optimizer(self) -> torch.optim.Optimizer:
        parameters, rate = list(trainable(self.varied).values()), self.settings.learning_rate
        if self.method == "newton":
            return GaussNewton(parameters, lambda: self.objective.curvature(), rate or 1.0)
        if self.method == "sr":
            return StochasticReconfiguration(
                parameters, lambda: self.objective.metric(), rate or 0.02, line_search=True
            )
        if self.method == "adam":
            return torch.optim.Adam(parameters, rate or 0.01)
        return torch.optim.LBFGS(parameters, rate or 1.0, max_iter=25, line_search_fn="strong_wolfe")

    def _sample(self, count: int) -> tuple[Walkers, Round]:
        """At least `count` configurations from psi^2, and their energy, variance and cost."""
        snapshots = self.source.snapshots(count)
        energies = torch.stack([walkers.local_energy for walkers in snapshots])
        ranks = self.runtime.ranks
        squares = (energies - ranks.mean(energies.mean())).square()
        deviation = ranks.mean(squares.mean()).sqrt() + 1e-300
        nodal = self.joint_rounds and self.settings.objective == "auto"
        share = max(self.energy_weight, NODAL_ENERGY_WEIGHT * bool(nodal))
        costs = share * energies + (1 - share) * (deviation + squares / deviation) / 2
        costs = costs + self.penalty.terms(sample := join(snapshots))[0].square().sum()
        return sample, Round(*(over_walkers(values, ranks) for values in (energies, squares, costs)))

    def _report(self, quality: Round, number: int, done: float) -> None:
        scalars = {name: estimate.mean for name, estimate in quality._asdict().items()}
        status = f"{quality.energy} Ha, variance {quality.variance}"
        self.runtime.monitor.report(scalars, step=number, done=done, status=status)


def _is_wild(later: Round, best: Round) -> bool:
    """Whether its variance has shot up. A few outliers may then make its cost look low."""
    return later.variance.mean > 4 * best.variance.mean and later.cost.mean + 5 * later.cost.error > best.cost.mean


def _combined_error(earlier: Round, later: Round) -> float:
    """The error of the difference in cost, capped so that a much worse function cannot pass through its own noise."""
    return min(math.hypot(earlier.cost.error, later.cost.error), 2 * earlier.cost.error)
