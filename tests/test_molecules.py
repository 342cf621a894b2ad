"""Sampling and optimising with pseudopotentials, many determinants and one-electron moves."""

import numpy as np
import pytest
import torch
from conftest import assert_agrees, gaussian_state, random_positions, shaken, trial

import torchqmc
from torchqmc.hamiltonian.semilocal import QuadratureNoise, quadrature_points
from torchqmc.optimization.linear import _by_coefficients
from torchqmc.runtime.rng import WalkerRNG
from torchqmc.sampling.start import starting_positions
from torchqmc.sampling.walkers import Walkers
from torchqmc.wavefunctions.base import to_kernel_layout

SMALL = {"walkers": 500, "seed": 1, "compile": False}


def generator():
    return torch.Generator().manual_seed(0)


def test_the_quadrature_projects_on_each_channel():
    """A function with parts of l = 0, 1 and 2 about the nucleus; only the first two have a potential."""
    system = torchqmc.Molecule("Si 1 0 2", ecp="ccecp")
    positions = to_kernel_layout(random_positions(system))
    points, weights = quadrature_points(
        system, positions, QuadratureNoise.draw(system, WalkerRNG.fresh(8, generator()))
    )
    (x, y, z), here = points - system.nuclei.T[..., None, None], positions - system.nuclei.T[..., None]
    s, p = system.semilocal(here.square().sum(0)[None])[:, 0]
    torch.testing.assert_close((weights * (2 + z + x * y)).sum(0), 2 * s + here[2] * p)


@torch.no_grad()
def test_t_moves_happen_at_the_rate_of_the_negative_elements():
    psi, count = trial("b_ecp"), 20_000
    positions = torch.tensor([[0.3, 0.2, 0.1], [0.1, 1, -0.5], [1, 0, 0]]).double().T[..., None].repeat(1, 1, count)
    cache, quadrature = (
        psi.evaluate(positions)[1],
        QuadratureNoise.draw(psi.system, WalkerRNG.fresh(count, generator())),
    )
    points, weights = quadrature_points(psi.system, positions, quadrature)
    odds = 0.1 * (-weights * psi.ratios(positions, cache, points)).clamp(min=0).sum(0)[0]
    t_moves = semilocal_energy(psi.system, psi, positions, cache, quadrature, 0.1)[1][:, 0]
    excess = (t_moves.abs().sum(0) > 0).double() - odds / (1 + odds)
    assert_agrees(
        torchqmc.Estimate(float(excess.mean()), float(excess.std()) / count**0.5), 0, 0.1 * float(odds.mean())
    )
    torch.testing.assert_close((positions[:, 0] + t_moves).norm(dim=0), positions[:, 0].norm(dim=0))


@pytest.mark.parametrize("name", [pytest.param("b_ecp", marks=pytest.mark.slow), "ch_mixed"])
def test_one_electron_moves_sample_the_determinant(name):
    psi = trial(name, "none", cusp_correction=False)
    energy = torchqmc.vmc(psi.system, psi, steps=150, moves="one", **SMALL).energy
    assert_agrees(energy, gaussian_state(name).energy.mean, 8e-3)


@pytest.mark.parametrize("moves", ["all", "one"])
def test_dmc_is_exact_for_one_valence_electron(moves):
    """Against a large basis, whose own error the margin allows for."""
    ion = torchqmc.Molecule("Li", ecp="bfd")
    psi = torchqmc.trial_wavefunction(ion, orbitals=torchqmc.scf(ion, basis="vdz"), jastrow="none")
    energy = torchqmc.dmc(ion, psi, steps=600, timestep=0.1, moves=moves, **SMALL).energy
    assert_agrees(energy, torchqmc.scf(ion, basis="v5z").energy.mean, 4e-4, margin=1e-4)


def test_derivatives_by_the_coefficients_equal_finite_differences():
    psi = shaken(trial("be_ecp_cas", "flexible"))
    determinants, jastrow = psi.factors()
    positions = to_kernel_layout(random_positions(psi.system))
    with torch.no_grad():
        by_log, by_energy = _by_coefficients(determinants, [jastrow], positions, generator())
        ends = []
        for shift in (1e-3, -2e-3):
            determinants.coefficients[1] += shift
            ends.append(
                Walkers.at(
                    positions, psi.system, psi, QuadratureNoise.draw(psi.system, WalkerRNG.fresh(8, generator()))
                )
            )
    np.testing.assert_allclose((ends[0].log - ends[1].log) / 2e-3, by_log[1], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose((ends[0].local_energy - ends[1].local_energy) / 2e-3, by_energy[1], rtol=1e-2, atol=1e-3)


def test_energy_minimisation_finds_the_ci_vector():
    state = gaussian_state("be_ecp_cas")
    psi = torchqmc.trial_wavefunction(state.system, orbitals=state, jastrow="none").requires_grad_()
    exact = psi.coefficients.detach().clone()
    psi.coefficients.data[1:] = 0
    outcome = torchqmc.optimize(psi.system, psi, objective="energy", rounds=4, samples=12_000, **SMALL)
    assert abs(float(psi.coefficients.detach() @ exact)) > 0.999 > abs(float(exact[0])) + 0.03
    assert_agrees(outcome.energy, state.energy.mean, 2e-3)


def test_coefficients_and_jastrow_factor_together():
    """From coefficients of the wrong sign, which cost about 100 mHa, to CASSCF's energy, which Pade hardly lowers."""
    psi = trial("be_ecp_cas", "pade")
    coefficients = psi.factors()[0].coefficients.data
    right = coefficients.sign()
    coefficients[1:] *= -1
    outcome = torchqmc.optimize(psi.system, psi, rounds=14, samples=8000, **SMALL)
    assert (coefficients * right > 0.03).all()
    assert_agrees(outcome.energy, gaussian_state("be_ecp_cas").energy.mean, 2e-3)


def test_distant_molecules_start_with_their_own_electrons():
    pair = torchqmc.Molecule("B 2.33 0 0; B 0 40 0; H 0 0 0; H 0 41.398 1.864", ecp="ccecp")
    psi = torchqmc.trial_wavefunction(pair, orbitals=torchqmc.scf(pair, basis="vdz"), optimize=False)
    near = starting_positions(psi, 200, generator())[1] < 20
    assert (near.view(2, 4, 200).sum(1) == 2).all()
    assert (pair.initial_positions(200, generator())[1, :4] < 20).sum(0).ne(2).all()  # what the atoms alone suggest
