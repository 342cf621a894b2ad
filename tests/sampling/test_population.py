"""The number of walkers follows the target error, unless it is given."""

import pytest
from support import SYSTEMS, assert_agrees, result, trial

import torchqmc


@pytest.mark.parametrize(("target", "fewest", "most"), [(5e-3, 64, 64), (8e-4, 128, 1000), (1.5e-4, 2000, 2000)])
def test_a_tighter_target_takes_more_walkers_and_is_just_reached(target, fewest, most):
    run = torchqmc.vmc(SYSTEMS["he"](), trial("he"), target_error=target, seed=1)
    assert fewest <= run.walkers <= most
    assert (0.8 if run.walkers > 64 else 0) * target < run.energy.error <= target


def test_dmc_with_few_walkers_is_right():
    run = torchqmc.dmc(SYSTEMS["he"](), trial("he"), target_error=1e-3, seed=1)
    assert run.walkers < 1000
    assert_agrees(run.energy, -2.9037244, 1e-3)


def test_a_given_number_stays_even_if_it_is_the_default():
    assert torchqmc.vmc(SYSTEMS["he"](), trial("he"), target_error=0.1, walkers=2000, seed=1).walkers == 2000


def test_a_resumed_run_keeps_its_walkers_and_times_its_stages(command):
    command("task=vmc", "system=he", "jastrow=pade", "jastrow.b=1", "target_error=5e-3", "seed=1", "output=out")
    before = result("out")
    assert {"orbitals", "compile", "optimize", "equilibrate", "sample"} < set(before["seconds"])
    assert before["seconds"]["sample"] >= 0.9 * before["sampling_seconds"] > 0 == before["seconds"]["optimize"]
    command("resume=out", "target_error=1e-3")
    assert result("out")["walkers"] == before["walkers"] == 64
    assert result("out")["energy"]["error"] <= 1e-3
