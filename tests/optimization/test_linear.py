import numpy as np
import pytest
import torch
from support import assert_agrees, gaussian_state, generator, random_positions, shaken, trial

import torchqmc
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.hamiltonian.semilocal import QuadratureNoise
from torchqmc.optimization import energy_derivatives
from torchqmc.optimization.log_derivatives import by_coefficients
from torchqmc.optimization.parameters import FreeParameters
from torchqmc.runtime.rng import WalkerRNG
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.evaluator import Evaluator
from torchqmc.wavefunctions.base import to_kernel_layout

SMALL = {"walkers": 500, "seed": 1}


def test_derivatives_by_the_coefficients_equal_finite_differences():
    psi = shaken(trial("be_ecp_cas", "flexible"))
    determinants, jastrow = psi.factors()
    positions = to_kernel_layout(random_positions(psi.system))
    with torch.no_grad():
        by_log, by_energy = by_coefficients(determinants, [jastrow], positions, generator())
        ends = []
        for shift in (1e-3, -2e-3):
            determinants.coefficients[1] += shift
            noise = QuadratureNoise.draw(psi.system, WalkerRNG.fresh(8, generator()))
            ends.append(Hamiltonian(psi.system).local_energy(psi, positions, noise))
    logs = [end.derivatives.log for end in ends]
    np.testing.assert_allclose((logs[0] - logs[1]) / 2e-3, by_log[1], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose((ends[0].total - ends[1].total) / 2e-3, by_energy[1], rtol=1e-2, atol=1e-3)


@torch.no_grad()
@pytest.mark.parametrize(
    ("name", "rotates"),
    [
        ("be_ecp_cas", False),
        ("be_ecp_cas", True),
        *(pytest.param(n, True, marks=pytest.mark.slow) for n in ("ch_mixed", "oh")),
    ],
)
def test_one_native_pass_gives_the_finite_differences_of_every_parameter(name, rotates, monkeypatch):
    """Along a direction that changes them all."""
    psi, keys = shaken(trial(name, "flexible", optimize_orbitals=rotates)), 1_000_003 * torch.arange(37)
    monkeypatch.setattr(energy_derivatives, "random_keys", lambda *_: keys)
    hamiltonian, parameters = Hamiltonian(psi.system), FreeParameters(psi.factors()[:1])
    positions, start = to_kernel_layout(random_positions(psi.system, 37)), parameters.vector()
    rows = energy_derivatives.of_determinants(hamiltonian, psi, parameters.tensors, Runtime())(positions)
    direction, ends = torch.arange(len(start)).double().cos(), []
    for shift in (2e-4, -2e-4):
        parameters.assign(start + shift * direction)
        ends.append(Evaluator.of(hamiltonian, psi, Runtime(compile=False))(positions, keys))
    for ours, field in zip(direction @ rows.double(), ("log", "local_energy"), strict=True):
        theirs = (getattr(ends[0], field) - getattr(ends[1], field)) / 4e-4
        assert ((ours - theirs).abs() / (theirs.abs() + theirs.abs().median())).quantile(0.9) < 3e-3


def test_energy_minimisation_finds_the_ci_vector():
    state = gaussian_state("be_ecp_cas")
    psi = torchqmc.trial_wavefunction(state.system, orbitals=state, jastrow="none").requires_grad_()
    exact = psi.coefficients.detach().clone()
    psi.coefficients.data[1:] = 0
    outcome = torchqmc.optimize(psi.system, psi, objective="energy", rounds=4, samples=12_000, **SMALL)
    assert abs(float(psi.coefficients.detach() @ exact)) > 0.999 > abs(float(exact[0])) + 0.03
    assert_agrees(outcome.energy, state.energy.mean, 2e-3)


@pytest.mark.slow
def test_coefficients_and_jastrow_factor_together():
    """From coefficients of the wrong sign, which cost about 100 mHa, to CASSCF's energy, which Pade hardly lowers."""
    psi = trial("be_ecp_cas", "pade")
    coefficients = psi.factors()[0].coefficients.data
    right = coefficients.sign()
    coefficients[1:] *= -1
    outcome = torchqmc.optimize(psi.system, psi, rounds=14, samples=8000, **SMALL)
    assert (coefficients * right > 0.03).all()
    assert_agrees(outcome.energy, gaussian_state("be_ecp_cas").energy.mean, 2e-3)
