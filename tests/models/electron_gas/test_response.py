import numpy as np
import pytest
from support import assert_agrees

import torchqmc
from torchqmc.models.electron_gas.lindhard import lindhard

OPTIONS = {"seed": 1}


@pytest.mark.slow
def test_two_free_electrons_have_no_kernel_and_a_known_response():
    """They have no nodes, and each responds with -4 / k^2 per volume. The margin is for the default window."""
    system = torchqmc.ElectronGas(1, 2, interacting=False)
    psi = torchqmc.trial_wavefunction(system, jastrow="none")
    found = torchqmc.response(system, psi, walkers=300, steps=1600, timestep=0.02, window=2.4, **OPTIONS)
    q = found.q_over_kf * system.fermi_wave_number
    for star in range(2):
        exact = -4 * system.density / q[star] ** 2
        assert_agrees(found.fixed_node_chi[star], exact, -0.02 * exact)
        assert_agrees(found.free_fixed_node_chi[star], exact, -0.02 * exact, margin=-0.005 * exact)
        assert_agrees(found.local_field_factor[star], 1, 0.03 * q[star] ** 4 / (16 * np.pi * system.density))
    assert 0.5 < found.off_diagonal_chi_square < 2


def test_lindhards_function_has_its_limits():
    system = torchqmc.ElectronGas(2, 14)
    kf = system.fermi_wave_number
    expected = [-kf / np.pi**2, -kf / (2 * np.pi**2), -4 * system.density / (100 * kf) ** 2]
    assert lindhard(system, kf * np.array([1e-3, 2, 100])) == pytest.approx(expected, rel=1e-3)
