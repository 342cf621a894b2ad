"""DMC of the lowest states of one spin."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.methods.excited.transitions import (
    StateSample,
    log_density_ratios,
    oscillator_strength,
    sample_states,
    transition_moments,
)
from torchqmc.optimization.samples import FEW_WALKERS
from torchqmc.run_warnings import NotVariational, RunWarning, StatesOverlap, prefixed
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.result import SamplingResult
from torchqmc.sampling.timestep import run_energy
from torchqmc.settings import DMCSettings, StopCriteria
from torchqmc.stats.error_budget import ErrorBudget
from torchqmc.stats.estimate import ArrayEstimate, Estimate, combination
from torchqmc.wavefunctions.base import WaveFunction

LARGEST_OVERLAP = 0.05
FEWEST_ON_A_SIDE = 10

NEGLIGIBLE_DENSITY = 2.5e-3
"""Where the lowest state has less than this share of an excited one's density, its sign is the noise of its basis."""

OVERLAPS_SHARE, HURRIED_WALKERS = 0.2, 256
"""Under a time limit, the overlaps and dipoles get this share of the time, and few enough walkers to equilibrate.
If symmetry keeps all states apart, only the dipoles are left to sample, and `FEW_WALKERS` do."""


@dataclass(frozen=True, eq=False)
class ExcitedResult:
    """The result of `excited`, in Hartree atomic units. States are numbered as selected CI orders them, from 0.

    Attributes:
        excitation_energies: For each excited state, its DMC energy minus that of the lowest.
        oscillator_strengths: Those of the same transitions, with the dipoles of the trial functions.
        energies: The DMC energy of each state.
        overlaps: `[states, states]`, between the normalised trial functions.
        symmetries: A number for each state, which is equal for those that no mirror, half turn or inversion separates.
        wavefunctions: The trial functions.
        runs: For each state, its `SamplingResult`, or one for each side of its node if a lower one has its symmetry.
        warnings: A sentence for each problem that was found, and for each state without a variational bound.
        error_budget: The `ErrorBudget` of the first excitation energy.
    """

    excitation_energies: list[Estimate]
    oscillator_strengths: list[Estimate]
    energies: list[Estimate] = field(repr=False)
    overlaps: ArrayEstimate = field(repr=False)
    symmetries: list[int] = field(repr=False)
    wavefunctions: list[WaveFunction] = field(repr=False)
    runs: list[list[SamplingResult]] = field(repr=False)
    warnings: list[RunWarning]
    error_budget: ErrorBudget = field(repr=False)


def run_excited(
    hamiltonian: Hamiltonian,
    functions: list[WaveFunction],
    symmetries: list[int],
    dmc: DMCSettings,
    stop: StopCriteria,
    runtime: Runtime,
    fit_walkers: bool = False,
) -> ExcitedResult:
    """The target error is that of each excitation energy."""
    most = HURRIED_WALKERS if stop.max_minutes else FEW_WALKERS if len(set(symmetries)) == len(symmetries) else math.inf
    walkers = int(min(dmc.walkers, most * runtime.ranks.size)) if fit_walkers else dmc.walkers
    with runtime.monitor.stage("overlaps"), runtime.time_limit.share(OVERLAPS_SHARE):
        samples = sample_states(hamiltonian, functions, walkers, runtime)
    moments = transition_moments(samples, hamiltonian.system.centre_of_charge, runtime.ranks)
    energies, runs, warnings = list[Estimate](), list[list[SamplingResult]](), list[RunWarning]()
    stop, budgets = runtime.time_limit.left_of(stop), list[ErrorBudget]()
    for state, psi in enumerate(functions):
        lowest = symmetries.index(symmetries[state])
        sides, state_runs = _sides(samples, state, lowest, runtime), []
        for share, start in sides:
            target = stop.target_error and stop.target_error / math.sqrt(2 * share)
            limits = StopCriteria(target, stop.max_minutes).share(
                (share + 0.25) / (1 + len(sides) / 4) / len(functions)
            )
            with runtime.monitor.stage(f"state {state}"):
                state_runs.append(
                    run_energy(
                        hamiltonian, psi, dmc, limits, runtime, fit_walkers=fit_walkers, start=start, cancels=True
                    )
                )
        energies.append(combination(*((share, run.energy) for (share, _), run in zip(sides, state_runs, strict=True))))
        budgets.append(
            ErrorBudget.of_sum([(share, run.error_budget) for (share, _), run in zip(sides, state_runs, strict=True)])
        )
        found = [warning for run in state_runs for warning in run.warnings] + _unbounded(state_runs) * (lowest < state)
        runs, warnings = [*runs, state_runs], warnings + prefixed(f"For state {state}", dict.fromkeys(found))

    overlaps, excitations = moments[..., 0], [combination((1, energy), (-1, energies[0])) for energy in energies[1:]]
    for i, j in np.argwhere(np.triu(abs(overlaps.mean) > LARGEST_OVERLAP + 4 * overlaps.error, 1)):
        warnings.append(
            StatesOverlap(f"States {i} and {j} still overlap by {overlaps[i, j]}: raise optimize.rounds or .samples.")
        )
    strengths = [
        oscillator_strength(excitation, moments[0, state, 1:]) for state, excitation in enumerate(excitations, 1)
    ]
    budget = ErrorBudget.of_sum([(1, budgets[1]), (-1, budgets[0])])
    return ExcitedResult(excitations, strengths, energies, overlaps, symmetries, functions, runs, warnings, budget)


def _sides(
    samples: Sequence[StateSample], state: int, lowest: int, runtime: Runtime
) -> list[tuple[float, Tensor | None]]:
    """The shares of psi^2 in which it has the sign of the `lowest` state and the other one, and walkers in each.

    A node that no symmetry fixes can part regions of different energies. One population would end in the lowest of
    them, which is wrong to first order in the node's error. Their mean is right to that order. The tail in which
    the lowest state has no clear sign belongs to the larger side. A single walker on the wrong side could take over
    its population, so each side starts from the half of its walkers at which that sign is clearest.
    """
    sample, ranks = samples[state], runtime.ranks
    alike = (sample.signs[state] == sample.signs[lowest]).flatten()
    ratios = log_density_ratios(samples, lowest, state, ranks)[1].flatten()
    clear = ratios < -math.log(NEGLIGIBLE_DENSITY)
    excess = ranks.mean(float((clear & alike).sum() - (clear & ~alike).sum()))
    alike = alike.where(clear, excess > 0)
    if -ranks.largest(-float(min(alike.sum(), (~alike).sum()))) < FEWEST_ON_A_SIDE:
        return [(1.0, None)]
    sides, walkers = list[tuple[float, Tensor | None]](), sample.signs.shape[-1]
    for side in (alike, ~alike):
        places = (side & (ratios <= ratios[side].median())).nonzero()[:, 0]
        chosen = places[torch.linspace(0, len(places) - 1, walkers, device=places.device).long()]
        sides.append((ranks.mean(float(side.double().mean())), sample.positions.flatten(2)[..., chosen]))
    return sides


def _unbounded(runs: Sequence[SamplingResult]) -> list[RunWarning]:
    gap = f" The two sides of its node differ by {combination((1, runs[0].energy), (-1, runs[-1].energy))} Ha."
    return [
        NotVariational(
            f"A lower state has its symmetry, so its DMC energy is no variational bound.{gap * (len(runs) > 1)}"
        )
    ]
