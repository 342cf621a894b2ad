"""Self-healing DMC, and the determinants among which it works."""

import itertools
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import QUICK, assert_agrees, gaussian_state, mean_field, random_positions, result, shaken
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchqmc
from torchqmc.expansions.determinants import configuration_of
from torchqmc.expansions.excitations import excitations
from torchqmc.expansions.symmetry import parity_labels
from torchqmc.healing.basis import healing_basis
from torchqmc.meanfield.prolate.virtuals import correlating_orbitals
from torchqmc.settings import HealSettings, OrbitalSettings
from torchqmc.wavefunctions.jastrow.three_body import ThreeBodyJastrow

BOX = torchqmc.Box("cosine")
SMALL = {"active": [2, 13], "walkers": 400, "timestep": 0.002, "seed": 1, "compile": False}


def basis(state, **settings):
    return healing_basis(state, HealSettings(**settings), OrbitalSettings())


@given(st.lists(st.integers(0, 3), min_size=4, max_size=6), st.integers(1, 3), st.integers(0, 2), st.integers(1, 4))
def test_excitations_are_those_that_brute_force_finds(labels, up, down, level):
    reference = tuple(range(up)), tuple(range(min(up, down)))

    def counts(determinant):
        return np.bincount(sum(determinant, ()), minlength=len(labels))

    strings = (itertools.combinations(range(len(labels)), len(own)) for own in reference)
    expected = {
        configuration_of(determinant)
        for determinant in itertools.product(*strings)
        if abs(counts(determinant) - counts(reference)).sum() <= 2 * level
        and np.bitwise_xor.reduce(np.array(labels)[list(sum((*determinant, *reference), ()))]) == 0
    }
    found = list(excitations(reference, labels, 0, level))
    assert (found[0], len(found), set(found)) == (configuration_of(reference), len(expected), expected)


@pytest.mark.parametrize("name", ["li", "c", "lih"])
def test_empty_prolate_orbitals_are_orthonormal_and_compact(name):
    state = mean_field(name)
    orbitals, determinant = correlating_orbitals(state, 12, frozen=1)
    assert tuple(map(len, determinant)) == (state.system.up, state.system.down)
    overlaps = [
        [(a.m == b.m) * (a.shell.coefficients @ b.shell.coefficients if a.m == b.m else 0) for a in orbitals]
        for b in orbitals
    ]
    np.testing.assert_allclose(overlaps, np.eye(12), atol=1e-9)
    grid = state.problem.grid
    assert max(grid.integrate(grid.distances[0] * orbital.shell.values**2) for orbital in orbitals) < 8


@pytest.mark.parametrize(
    ("atoms", "irreps"),
    [
        ("O 0 0 0; H 1.4 0.66 0.88; H -1.4 0.66 0.88", 4),
        ("N 0 0 0; N 0.7 1.4 1.4", 8),
        ("O", 8),
        ("N 0 0 0; H 0 0.3 1.9; H 1.8 0.1 -0.6; H -0.9 1.5 -0.7", 1),
    ],
)
def test_the_symmetry_is_found_in_any_orientation(atoms, irreps):
    """The orbitals of a double-zeta basis span all irreducible representations of D2h but, in an atom, Au."""
    system = torchqmc.Molecule(atoms, ecp="bfd")
    active = [system.electrons, 26]
    orbitals = basis(torchqmc.scf(system, basis="vdz"), active=active, coefficients=10_000, excitations=1).orbitals
    labels = parity_labels(system, orbitals)
    assert len({a ^ b for a in labels for b in labels}) == irreps


@pytest.mark.parametrize("name", ["water", "b_cas", "b_ecp"])
def test_the_basis_starts_as_the_state_that_was_given(name):
    state = gaussian_state(name)
    given = torchqmc.trial_wavefunction(state.system, orbitals=state, jastrow="none", cusp_correction=False)
    ours = healing_basis(state, HealSettings(coefficients=60), OrbitalSettings(cusp_correction=False))
    first, second = (psi(random_positions(state.system)) for psi in (given, ours))
    ratios = first.sign * second.sign * (first.log - second.log).exp()
    torch.testing.assert_close(ratios, ratios[:1].expand_as(ratios), rtol=1e-3, atol=0)


def test_unrestricted_orbitals_give_a_spin_adapted_basis():
    state = torchqmc.scf(torchqmc.Molecule("O 0 0 0; H 1 1 1", ecp="bfd"), basis="vdz", method="uhf")
    given = torchqmc.trial_wavefunction(state.system, orbitals=state, jastrow="none")
    positions = random_positions(state.system, 50)
    assert (given(positions).log - basis(state, coefficients=20)(positions).log).abs().median() < 0.2


@cache
def healed(start, scheme):
    steps = 1100 if start == "orthogonal" else 700  # it has the longest way
    return torchqmc.heal(BOX, jastrow="none", start=start, scheme=scheme, healing_steps=steps, steps=600, **SMALL)


@pytest.mark.parametrize(
    ("start", "scheme"),
    [
        ("auto", "auto"),
        pytest.param("random", "auto", marks=pytest.mark.slow),
        pytest.param("orthogonal", "auto", marks=pytest.mark.slow),
        ("determinant", "fixed"),
    ],
)
def test_the_box_heals_to_the_exact_state(start, scheme):
    found = healed(start, scheme)
    assert_agrees(found.energy, 342.2051, 0.05)
    assert found.ci_overlap > 0.9995
    assert {iteration.scheme for iteration in found.iterations} == (
        {"branching", "fixed"} if scheme == "auto" else {scheme}
    )
    assert found.iterations[-1].steps > found.iterations[1].steps
    assert not any("worse" in warning for warning in found.warnings)


def test_branching_alone_improves_a_determinant():
    found = healed("auto", "branching")
    assert {iteration.scheme for iteration in found.iterations} == {"branching"}
    assert found.ci_overlap > 0.98  # from 0.94


def test_noisy_coefficients_are_dropped_and_return():
    found = healed("auto", "auto")
    assert found.iterations[0].kept < found.iterations[-1].kept
    kept = found.coefficients.mean != 0
    assert (found.coefficients.error[kept] < 0.26 * abs(found.coefficients.mean[kept])).all()


def test_healing_that_harms_says_so_and_keeps_the_best():
    """So strict a bound drops nearly every coefficient of the exact start."""
    found = torchqmc.heal(
        BOX,
        jastrow="none",
        start="ci",
        scheme="fixed",
        relative_error=1e-9,
        iterations=3,
        steps=100,
        **SMALL | {"walkers": 2000},
    )
    assert any("made the energy worse" in warning for warning in found.warnings)
    assert found.ci_overlap > 0.999


def test_a_collapsed_sample_changes_nothing_and_says_so():
    psi = basis(torchqmc.scf(BOX), active=[2, 6]) * shaken(ThreeBodyJastrow(BOX), 1.0)
    found = torchqmc.heal(BOX, psi, iterations=2, healing_steps=12, steps=20, **SMALL | {"walkers": 64})
    assert any("collapsed" in warning for warning in found.warnings)
    assert np.count_nonzero(found.coefficients.mean) == 1


def test_beryllium_finds_its_near_degeneracy():
    """PySCF's CASCI in these orbitals gives each of the three 2p^2 an amplitude of -0.157."""
    beryllium = torchqmc.Molecule("Be", ecp="bfd")
    orbitals = torchqmc.scf(beryllium, basis="vdz", natural=True)
    options = {"walkers": 300, "healing_steps": 500, "steps": 20, "timestep": 0.2, "seed": 1, "compile": False}
    found = torchqmc.heal(beryllium, orbitals=orbitals, jastrow="none", active=[2, 4], **options)
    assert found.coefficients.mean[1:] == pytest.approx([-0.157] * 3, abs=0.04)


@pytest.mark.slow
def test_compression_keeps_the_overlap():
    found = torchqmc.compress(
        BOX,
        healed("auto", "auto").wavefunction,
        cosines=2,
        walkers=300,
        steps=500,
        timestep=0.002,
        seed=1,
        compile=False,
    )
    assert found.costs[-1] < found.costs[0] / 10
    assert found.ci_overlap > 0.995
    assert_agrees(found.energy, 342.2051, 0.1, margin=0.1)


def test_the_command_stores_and_shows_it(command, monkeypatch):
    monkeypatch.setattr("torchqmc.healing.compression.ITERATIONS", 30)
    sizes = ["dmc.walkers=200", "dmc.steps=50", "dmc.timestep=0.002", "heal.steps=100", "heal.active=[2,8]", *QUICK]
    command("task=heal", "system=box_cosine", "jastrow=none", *sizes, "output=out")
    record = result("out")
    assert record["ci_overlap"] == record["iterations"][-1]["ci_overlap"] > 0.97
    assert all(Path(f"out/{name}.png").exists() for name in ("healing", "coefficients", "nodes"))
    curves = EventAccumulator("out").Reload().Tags()["scalars"]
    assert {"heal/energy", "heal/kept", "heal/change", "heal/ci_overlap"} <= set(curves)
    command(
        "task=compress", "wavefunction=out", "compress.determinants=3", "compress.cosines=2", *sizes, "output=compact"
    )
    assert result("compact")["ci_energy"]["mean"] == pytest.approx(342.2051, abs=1e-3)
    command("task=vmc", "wavefunction=compact", "vmc.walkers=100", "vmc.steps=50", *QUICK, "output=vmc")
    assert result("vmc")["energy"]["mean"] == pytest.approx(342.2, abs=3)
