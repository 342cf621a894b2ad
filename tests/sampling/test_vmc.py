import pytest
from scipy.stats import kstest, norm
from support import Exponential, assert_agrees, gaussian_state, sampler_of, trial
from support.peers import bare, calculation

import torchqmc
from torchqmc.systems.base import length

SMALL = {"walkers": 500, "seed": 1, "compile": False}


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("uhf", 0.02),
        pytest.param("casscf", 5e-3, marks=pytest.mark.slow),
        pytest.param("rohf with bfd", 5e-3, marks=pytest.mark.slow),
        ("uhf with two channels", 4e-3),
        pytest.param("casscf with bfd", 3e-3, marks=pytest.mark.slow),
    ],
)
def test_vmc_gives_pyscfs_energy(name, error):
    psi = bare(calculation(name))
    energy = torchqmc.vmc(psi.system, psi, walkers=600, steps=300, seed=1).energy
    assert_agrees(energy, calculation(name).e_tot, error)


@pytest.mark.parametrize("name", [pytest.param("b_ecp", marks=pytest.mark.slow), "ch_mixed"])
def test_one_electron_moves_sample_the_determinant(name):
    psi = trial(name, "none", cusp_correction=False)
    energy = torchqmc.vmc(psi.system, psi, steps=150, moves="one", **SMALL).energy
    assert_agrees(energy, gaussian_state(name).energy.mean, 8e-3)


@pytest.mark.parametrize("green", ["unr", "simple"])
def test_vmc_samples_the_exact_distribution(green):
    psi = Exponential(0.8)
    sampler = sampler_of(psi, 20_000, green=green)
    sampler.equilibrate(sampler.vmc_step(), "")
    radii = length(sampler.ensemble.walkers.positions)[0]
    assert kstest(radii, "gamma", (3, 0, 1 / 1.6)).pvalue > 2 * norm.cdf(-4)


def test_vmc_energy_and_variance_in_closed_form():
    psi = Exponential(0.8)
    result = torchqmc.vmc(psi.system, psi, steps=500, timestep=0.7, seed=1)
    assert_agrees(result.energy, 0.8**2 / 2 - 0.8, 4e-4)
    assert_agrees(result.variance, 0.2**2 * 0.8**2, 2e-3)
    assert (result.walker_steps, result.timestep) == (1_000_000, 0.7)
