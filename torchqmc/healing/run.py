"""Self-healing DMC from start to end."""

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np

from torchqmc.healing.loop import SMALLEST_SHARE, Healing, HealingProgress, Iteration
from torchqmc.healing.projection import determinants_of
from torchqmc.healing.start import ExactOverlap
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.result import SamplingResult
from torchqmc.sampling.runs import run_dmc
from torchqmc.settings import DMCSettings, HealSettings, OptimizeSettings, StopCriteria
from torchqmc.stats.estimate import ArrayEstimate, Estimate
from torchqmc.wavefunctions.base import Product, WaveFunction, copies
from torchqmc.wavefunctions.slater.multideterminant import MultiSlater

FINAL_STEPS = 10_000
HEALING_SHARE = 0.6
"""The share of `max_minutes` that healing gets. The final DMC run gets the rest."""

WORTH_PRUNING = 2000
"""The number of dropped determinants above which removing them repays compiling again for the final run."""


@dataclass(frozen=True, eq=False)
class HealingResult:
    """The result of `heal`.

    Attributes:
        energy: The fixed-node energy of the healed function in Hartree, from a run that had no part in healing it.
        ci_overlap: The absolute overlap with the exact state of the box, or for a molecule that of the coefficients
            with the CI vector that was given. It is None if there was only one determinant to start from.
        healing_seconds: The wall time of healing, without the final DMC run.
        warnings: A sentence for each problem that was found, such as coefficients that had not converged.
        wavefunction: The healed function, without the CSFs that were dropped.
        coefficients: The coefficients of all sampled CSFs with their errors. Those that were dropped are zero.
        iterations: An `Iteration` for each projection.
        start: The function from which healing began.
        dmc: The `SamplingResult` behind `energy`.
    """

    energy: Estimate
    ci_overlap: float | None
    healing_seconds: float
    warnings: list[str]
    wavefunction: WaveFunction = field(repr=False)
    coefficients: ArrayEstimate = field(repr=False)
    iterations: list[Iteration] = field(repr=False)
    start: WaveFunction = field(repr=False)
    dmc: SamplingResult = field(repr=False)


def run_healing(
    psi: WaveFunction,
    settings: HealSettings,
    dmc: DMCSettings,
    optimize: OptimizeSettings,
    stop: StopCriteria,
    runtime: Runtime,
    exact: ExactOverlap | None = None,
) -> HealingResult:
    """Heal `psi` in place, and then run DMC with it."""
    healing = Healing(psi, settings, dmc, optimize, runtime, exact)
    started = runtime.checkpointer.now()
    progress = healing.run(stop.share(HEALING_SHARE))
    seconds = runtime.checkpointer.now() - started
    iterations, warnings = progress.iterations, _warnings(progress, healing.tolerance)
    final = copy.deepcopy(psi.state())
    psi.restore(progress.functions[0])
    start = pruned(psi)
    psi.restore(final)
    dmc = replace(dmc, steps=dmc.steps or (None if stop.open_ended else FINAL_STEPS))

    def final_dmc() -> SamplingResult:
        lean = pruned(psi)
        removed = len(determinants_of(psi).expansion.up) - len(determinants_of(lean).expansion.up)
        return run_dmc(
            healing.hamiltonian, lean if removed > WORTH_PRUNING else psi, dmc, stop.share(1 - HEALING_SHARE), runtime
        )

    def go_back(energy: Estimate, scheme: str) -> bool:
        best = _clearly_better(iterations, scheme, energy)
        if best is not None:
            psi.restore(progress.functions[best])
            warnings.append(
                f"Healing made the energy worse, {energy} against {iterations[best].energy}, so the function that "
                f"iteration {best + 1} began with is kept."
            )
        return best is not None

    go_back(iterations[-1].energy, iterations[-1].scheme)
    run = final_dmc()
    run = final_dmc() if go_back(run.energy, "branching") else run
    mean = determinants_of(psi).expansion.coefficients
    coefficients = ArrayEstimate(mean, np.zeros_like(mean) if progress.errors is None else progress.errors)
    warnings = list(dict.fromkeys(warnings + run.warnings))
    return HealingResult(
        run.energy, healing.ci_overlap(), seconds, warnings, pruned(psi), coefficients, iterations, start, run
    )


def pruned(psi: WaveFunction) -> WaveFunction:
    """A copy without the determinants that have been dropped."""
    determinants = determinants_of(psi)
    lean = MultiSlater(psi.system, determinants.orbitals, determinants.expansion.without_zeros())
    others = copies([factor for factor in psi.factors() if factor is not determinants])
    return Product([lean, *others]).to(psi.system.spins.device)


def _clearly_better(iterations: list[Iteration], scheme: str, energy: Estimate) -> int | None:
    """The iteration of `scheme` whose energy is lowest, if it lies more than four errors below `energy`."""
    bounds = {k: own.energy.mean + 2 * own.energy.error for k, own in enumerate(iterations) if own.scheme == scheme}
    if not bounds:
        return None
    best = min(bounds, key=bounds.__getitem__)
    other = iterations[best].energy
    return best if other.mean < energy.mean - 4 * math.hypot(other.error, energy.error) else None


def _warnings(progress: HealingProgress, tolerance: float) -> list[str]:
    warnings, last = list(progress.warnings), progress.iterations[-1]
    if not last.effective_share >= SMALLEST_SHARE or progress.errors is None:
        warnings.append(
            f"The effective sample size collapsed ({last.effective_share:.2%} of the samples count), so the "
            "coefficients are noisy or were left as they were: use more walkers or a weaker Jastrow factor."
        )
    elif not progress.converged:
        warnings.append(
            f"Healing ended before the coefficients had settled to {tolerance:g} (their noise is {last.noise:.2g}), "
            "so the nodes could be better: raise heal.steps or max_minutes."
        )
    return warnings
