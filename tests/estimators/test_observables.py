import numpy as np
import pytest
from support import SYSTEMS, Exponential, assert_agrees, trial

import torchqmc
from torchqmc.estimators.builtin import builtin_observables, pair_edges
from torchqmc.runtime.backend import Backend


@pytest.fixture(scope="module")
def hydrogen():
    """exp(-0.8 r), for which <r> is 1.5 / 0.8 in VMC and 1.5 / 0.9 in DMC, against the exact 1.5."""
    psi = Exponential(0.8)
    return torchqmc.observables(psi.system, psi, walkers=1000, steps=4000, timestep=0.04, seed=1, compile=False)


@pytest.mark.parametrize(
    ("form", "radius"),
    [("variational", 1.875), ("mixed", 5 / 3), ("extrapolated", 35 / 24), ("pure", 1.5), ("growth", 1.5)],
)
def test_each_form_has_its_own_distribution(hydrogen, form, radius):
    """Without the cusp, the time step costs about half a percent."""
    assert_agrees(getattr(hydrogen, form)["moments"][1], radius, 0.015, margin=0.01)


def test_the_parts_of_the_energy_obey_the_virial_theorem(hydrogen):
    assert_agrees(hydrogen.pure["kinetic_energy"], 0.5, 0.01, margin=0.01)
    assert_agrees(hydrogen.pure["dipole"][0], 0.0, 0.03)


def test_a_short_window_and_a_collapsed_line_are_flagged():
    psi = Exponential(0.5)
    options = {"walkers": 20, "steps": 20, "timestep": 0.1, "seed": 1}
    assert any("too short" in text for text in torchqmc.observables(psi.system, psi, window=0.5, **options).warnings)
    assert any("ancestors" in text for text in torchqmc.observables(psi.system, psi, window=40, **options).warnings)


def test_the_pair_distribution_counts_the_pairs():
    system = SYSTEMS["c"]()
    pairs = {"pairs": builtin_observables(torchqmc.Hamiltonian(system), Backend(True))["pair_distribution"]}
    counted = torchqmc.vmc(system, trial("c"), walkers=50, steps=20, observables=pairs, seed=1).observables["pairs"]
    assert counted.mean @ np.diff(pair_edges(system)) == pytest.approx([7, 8], rel=0.02)
