"""The density response of the electron gas, corrected for its fixed nodes as Gaudoin and Pitarke do."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchqmc.errors import InputError
from torchqmc.estimators.second_order import Responses, SecondOrder
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.methods.responses.sample import sample_response
from torchqmc.methods.responses.uniform import GasResponseResult
from torchqmc.methods.solids.response import LARGEST_DECAY, RELAXATIONS
from torchqmc.methods.solids.structure import DensityComponents, star_lengths
from torchqmc.models.electron_gas.lindhard import coulomb, lindhard
from torchqmc.models.electron_gas.system import ElectronGas
from torchqmc.run_warnings import FixedNodes, TimestepBias, not_of_the_energy, prefixed
from torchqmc.runtime.backend import Backend
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.result import SamplingResult
from torchqmc.settings import DMCSettings, StopCriteria
from torchqmc.stats.estimate import ArrayEstimate, plateau_warnings
from torchqmc.wavefunctions.base import WaveFunction
from torchqmc.wavefunctions.slater.complex import slater_of
from torchqmc.wavefunctions.slater.determinant import slaters_of

COUPLED = 18
"""The number of waves in the first two stars, whose response to each other is sampled too."""

FREE_SHARE = 0.4
"""The free gas's share of the time. It relaxes more slowly but never branches, so it runs fewer walkers for longer."""

FEWER = 3


FIXED_NODES = FixedNodes(
    "The nodes were held fixed. The kernel is taken against the free gas with the same nodes, and chi from the kernel, "
    "which assumes that the nodes hinder both gases alike."
)


def density_response(system: ElectronGas, window: float | None, backend: Backend) -> SecondOrder:
    components = DensityComponents(system, backend)
    waves = components.waves
    coupled = min(COUPLED, len(waves.stars))
    return SecondOrder(components, coupled, window, waves.star_means, RELAXATIONS, fast=True, along=components.along)


def run_gas_response(psi: WaveFunction, dmc: DMCSettings, stop: StopCriteria, runtime: Runtime) -> GasResponseResult:
    system, slaters = psi.system.to(runtime.device), slaters_of(psi)
    assert isinstance(system, ElectronGas)
    if len(slaters) != 1:
        raise InputError("The free gas needs the same nodes, so the wave function must hold our determinant, once.")

    def sample(psi: WaveFunction, settings: DMCSettings, stop: StopCriteria) -> tuple[SamplingResult, Responses, float]:
        assert isinstance(psi.system, ElectronGas)
        estimator = density_response(psi.system, settings.window, runtime.backend)
        run = sample_response(Hamiltonian(psi.system), psi, estimator, settings, stop, runtime)
        return run, estimator.responses(run.traces[estimator]), estimator.length

    run, found, window = sample(psi, dmc, stop.share(1 - FREE_SHARE))
    form: dict[str, Any] = system.arguments() | {"interacting": False}
    free_gas = ElectronGas(**form).to(runtime.device)
    free_settings = replace(
        dmc, walkers=max(runtime.ranks.size, dmc.walkers // FEWER), steps=FEWER * run.steps, window=None
    )
    free_stop = StopCriteria(None, stop.max_minutes).share(FREE_SHARE)
    with runtime.monitor.stage("free gas"):
        free_run, free, _ = sample(slater_of(free_gas, slaters[0].orbitals), free_settings, free_stop)

    q = star_lengths(system)
    ours, theirs = found.diagonal, free.diagonal
    reliable = ours.reliable and theirs.reliable
    kernel = 1 / theirs.mean - 1 / ours.mean - coulomb(q)
    error = np.hypot(theirs.error / theirs.mean**2, ours.error / ours.mean**2)
    chi = 1 / (1 / lindhard(system, q) - coulomb(q) - kernel)

    warnings = [*run.warnings, *prefixed("In the free gas", not_of_the_energy(free_run.warnings))]
    warnings += [*plateau_warnings({"the response": ours, "that of the free gas": theirs}), FIXED_NODES]
    if (blurred := found.rates * run.effective_timestep > LARGEST_DECAY).any():
        start = q[blurred.argmax()] / system.fermi_wave_number
        warnings.append(
            TimestepBias(f"From {start:.1f} kF on, waves relax within a few steps, which biases G: lower dmc.timestep.")
        )
    return GasResponseResult(
        system,
        run.energy,
        q / system.fermi_wave_number,
        ArrayEstimate(chi, chi**2 * error, reliable),
        ArrayEstimate(-kernel / coulomb(q), error / coulomb(q), reliable),
        ArrayEstimate(kernel, error, reliable),
        ours,
        theirs,
        found.growth,
        window,
        found.times,
        found.convergence,
        warnings,
        run,
    )
