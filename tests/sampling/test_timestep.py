import pytest
from support import assert_agrees, trial

import torchqmc
from torchqmc.sampling.timestep import default_timesteps


@pytest.mark.slow
def test_the_target_is_for_the_extrapolated_energy():
    psi = trial("hooke", b=0.3)
    outcome = torchqmc.timestep(
        psi.system, psi, timesteps=[0.1, 0.2, 0.4], walkers=300, target_error=6e-4, seed=1, compile=False
    )
    assert_agrees(outcome.energy, 2.0, 6e-4)


def test_default_steps_shrink_with_the_charge():
    assert default_timesteps(torchqmc.Molecule("He"), order=1) == [0.08, 0.04, 0.02]
    assert default_timesteps(torchqmc.Molecule("Ne"), order=1) == [0.005, 0.0025, 0.00125]
