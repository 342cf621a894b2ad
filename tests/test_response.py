"""Static response by Hellmann-Feynman sampling at second order."""

from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import QUICK, assert_agrees, result, trial
from test_sampling import Exponential

import torchqmc
from torchqmc.models.electron_gas.lindhard import lindhard
from torchqmc.wavefunctions.base import Derivatives, WaveFunction

OPTIONS = {"seed": 1, "compile": False}


class Trap(torchqmc.Hooke):
    """Two electrons that do not interact, in a well with the frequency `omega`."""

    def __init__(self, omega):
        super().__init__()
        self.omega = omega

    def potential(self, positions):
        return self.omega**2 / 2 * positions.square().sum((0, 1))


class Gaussian(WaveFunction):
    """Too wide for the trap, so that the walkers branch."""

    def derivatives(self, positions):
        rate = 0.85 * self.system.omega
        log = -rate / 2 * positions.square().sum((0, 1))
        return Derivatives(torch.ones_like(log), log, -rate * positions, torch.full_like(log, -6 * rate))


@pytest.fixture(scope="module")
def trap():
    functions = {
        "shift": lambda r: torch.stack([r[:, 0, 0] + 5, r[:, 0, 0] + r[:, 1, 0], r[:, 0, 1]], 1),
        "size": lambda r: r[:, 0, 0] ** 2,
    }
    psi = Gaussian(Trap(1.0))
    return torchqmc.response(psi.system, psi, functions, walkers=700, steps=9000, timestep=0.05, **OPTIONS)


@pytest.mark.parametrize("form", ["chi", "direct_chi"])
def test_the_oscillator_responds_as_its_closed_form(trap, form):
    """A force f moves a particle by f, and adding s x^2 gives it the energy sqrt(1 + 2 s) / 2.

    The margins are the step times the rate of relaxation: the bias falls as 0.7 times that, from steps of 0.2 to 0.02.
    """
    chi, exact = getattr(trap, form), -np.array([[1, 1, 0], [1, 2, 0], [0, 0, 1]])
    for index in np.ndindex(3, 3):
        assert_agrees(chi["shift", "shift"][index], exact[index], 0.04, margin=-0.05 * exact[index])
    assert_agrees(chi["size", "size"], -0.5, 0.015, margin=0.05)
    assert_agrees(chi["shift", "size"][1], 0, 0.025)
    assert (trap.fixed_nodes, trap.polarizability) == (False, None)


def test_the_curve_converges_with_the_window(trap):
    assert abs(trap.convergence[0, 2].mean) < 0.5
    assert_agrees(trap.convergence[9, 2], -1, 0.04, margin=0.05)


@pytest.mark.parametrize("omega", [pytest.param(0.5, marks=pytest.mark.slow), 30.0])
def test_the_defaults_follow_the_stiffness(omega):
    psi = Gaussian(Trap(omega))
    found = torchqmc.response(psi.system, psi, walkers=300, steps=2, **OPTIONS)
    assert 7 < found.window * omega < 24
    assert 0.001 < found.dmc.timestep * omega < 0.005


@pytest.mark.slow
def test_hydrogen_from_a_poor_function():
    psi = Exponential(0.9)
    found = torchqmc.response(psi.system, psi, walkers=500, steps=8000, timestep=0.08, **OPTIONS)
    assert_agrees(found.polarizability, 4.5, 0.12, margin=4.5 * 0.08 * 0.375)
    assert_agrees(found.polarizability_tensor[0, 1], 0, 0.15)


def test_a_short_window_a_collapsed_line_and_fixed_nodes_are_flagged():
    psi, brief = Exponential(0.5), {"walkers": 20, "steps": 20, "timestep": 0.1, **OPTIONS}
    assert any("too short" in text for text in torchqmc.response(psi.system, psi, window=2, **brief).warnings)
    assert any("ancestors" in text for text in torchqmc.response(psi.system, psi, window=40, **brief).warnings)
    psi = trial("he_triplet")
    found = torchqmc.response(psi.system, psi, window=2, **brief)
    assert found.fixed_nodes
    assert any("nodes were held fixed" in text for text in found.warnings)


def test_too_many_components_are_refused():
    psi = Exponential(1.0)
    with pytest.raises(torchqmc.InputError, match="300 components"):
        torchqmc.response(psi.system, psi, {"many": lambda r: r.repeat(1, 100, 1)})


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


def test_the_task(command):
    brief = ["dmc.walkers=60", "dmc.steps=60", *QUICK]
    command("task=response", "system=h", "jastrow=none", "dmc.timestep=0.2", *brief, "output=atom")
    assert result("atom")["polarizability"]["error"] > 0
    assert np.shape(result("atom")["polarizability_tensor"]) == (3, 3)
    command("task=response", "system=electron_gas", "system.electrons=2", "dmc.timestep=1", *brief, "output=gas")
    assert {"q_over_kf", "chi", "local_field_factor"} < set(result("gas")["response"][0])
    assert 3.5 < result("gas")["response"][-1]["q_over_kf"] <= 4
    assert all(Path(f"gas/{name}.png").exists() for name in ("chi", "local_field_factor", "convergence"))
