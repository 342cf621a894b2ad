import h5py
import numpy as np
import pytest
import torch
from conftest import QUICK, mean_field, result, trial
from validation.hooke import hooke_density, hooke_ks_potential

import torchqmc
from torchqmc.densities.estimator import Channel
from torchqmc.densities.smooth_basis import SmoothBasis

SMALL = {"walkers": 500, "seed": 1, "compile": False}


@pytest.mark.parametrize(
    ("name", "symmetry"), [("li", (True, True)), ("hooke", (True, True)), ("c", (False, True)), ("lih", (False, False))]
)
def test_a_chart_finds_the_symmetry_and_differentiates_its_functions(name, symmetry):
    state = mean_field(name)
    chart = SmoothBasis(state.problem.grid, state.densities[0])
    assert (chart.shape[0] == 1, chart.mirror) == symmetry
    rng, step = np.random.default_rng(0), 1e-4
    points, drift = state.problem.grid.centre + rng.normal(size=(5, 3)), rng.normal(size=(5, 3))
    ahead, behind = (np.stack([chart.at(points + sign * step * e) for e in np.eye(3)]) for sign in (1, -1))
    moved = (ahead + behind - 2 * chart.at(points)) / (2 * step**2) + drift.T[:, None] * (ahead - behind) / (2 * step)
    decay, weights = rng.normal(size=5), rng.uniform(size=5)
    values, rates = chart.at(points), chart.rates(*map(torch.tensor, (points.T, drift.T, decay, weights)))
    np.testing.assert_allclose(chart.sums(torch.tensor(points.T), torch.tensor(weights)), values @ weights, atol=1e-12)
    np.testing.assert_allclose(rates, (moved.sum(0) - decay * values) @ weights, rtol=1e-3, atol=1e-3)


@pytest.fixture(scope="module")
def hooke():
    """With the default trial function: a poor one would show its time-step error at this step."""
    psi = trial("hooke", "flexible")
    torchqmc.optimize(psi.system, psi, samples=4000, rounds=4, **SMALL)
    return torchqmc.density(psi.system, psi, steps=2000, timestep=0.1, **SMALL)


def test_hookes_density(hooke):
    radii = np.array([0.3, 1, 2, 3])
    density = hooke.at(np.outer(radii, [0.6, 0, 0.8]))[0]
    assert (abs(density.mean - hooke_density(radii) / 2) < 4 * density.error).all()
    assert (density.error < 0.02 * density.mean).all()


def test_hookes_potential_from_its_stored_density(hooke, tmp_path):
    torchqmc.save_density(hooke, tmp_path)
    inversion = torchqmc.invert(hooke.system, torchqmc.load_density(tmp_path))
    radii, potential = np.linalg.norm(hooke.points, axis=-1), inversion.ks_potential[0]
    near = radii < 3
    assert (abs(potential.mean - hooke_ks_potential(radii)) < 4 * potential.error)[near].all()
    assert potential.error[near].max() < 0.03
    assert inversion.eigenvalues["up"][0] == pytest.approx(1.25, abs=3e-3)


@pytest.mark.parametrize("estimator", ["projection", "binning", "propagation"])
def test_a_bare_determinant_has_its_mean_fields_density(estimator):
    psi, state = trial("li", "none"), mean_field("li")
    density = torchqmc.density(psi.system, psi, estimator=estimator, distribution="variational", steps=600, **SMALL)
    assert density.grid.integrate(density.mean) == pytest.approx([2, 1], abs=1e-9)
    for spin in (0, 1):
        probes, mean, covariance = density.moments[spin]
        expected, errors = probes @ (state.densities[spin] * density.volume).ravel(), covariance.diagonal() ** 0.5
        allowance = 0.05 if estimator == "propagation" else 0  # its stated bias
        assert (abs(mean - expected) < 4.5 * errors + allowance).all()
        assert errors.min() < 0.03


def test_the_pure_density_forgets_a_poor_trial_function():
    """Its walkers branch often, so that the ancestors differ much from the population that they came from."""
    psi = trial("he", b=0.3)
    density = torchqmc.density(psi.system, psi, steps=3000, timestep=0.02, **SMALL)
    probes, mean, _ = density.moments[0].whitened()
    radii, shares = np.linalg.norm(density.points, axis=-1).ravel(), (density.mean[0] * density.volume).ravel()
    assert np.mean((probes @ shares - mean) ** 2) < 3
    error = radii @ (density.error[0] * density.volume).ravel()
    assert abs(radii @ shares - 0.9294723) < 4 * error < 0.06
    assert not any("No smooth density" in warning for warning in density.warnings)


def test_moments_that_no_density_has_are_warned_of(monkeypatch):
    psi, honest = trial("he", b=0.8), Channel.moments
    monkeypatch.setattr(Channel, "moments", lambda self, series, *rest: honest(self, series + 10, *rest))
    density = torchqmc.density(psi.system, psi, distribution="variational", steps=200, **SMALL)
    assert any("No smooth density" in warning for warning in density.warnings)


def test_too_few_samples_are_refused_with_how_many_more():
    psi = trial("he", b=0.8)
    density = torchqmc.density(psi.system, psi, walkers=30, steps=30, timestep=0.1, seed=1)
    with pytest.raises(torchqmc.InputError, match=r"too noisy.* \d+ times as many samples"):
        torchqmc.invert(psi.system, density)


def test_the_task_leaves_arrays_pictures_and_a_cube(command, tmp_path):
    sizes = ["dmc.walkers=100", "dmc.steps=200", "vmc.walkers=100", "vmc.steps=100"]
    command("task=density", "system=h", "density.distribution=extrapolated", "output=out", *sizes, *QUICK)
    assert result("out")["electrons"] == pytest.approx({"up": 1, "down": 0})
    with h5py.File("out/data.h5") as data:
        assert np.sum(data["density/mean"][()] * data["grid/volume"][()]) == pytest.approx(1)
    assert {"density_axis.png", "density_plane.png"} <= {path.name for path in (tmp_path / "out").iterdir()}
    lines = (tmp_path / "out/density.cube").read_text().splitlines()
    axes = np.loadtxt(lines[3:6])
    values = np.array(" ".join(lines[7:]).split(), dtype=float).reshape(axes[:, 0].astype(int))
    assert values.sum() * np.linalg.det(axes[:, 1:]) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_cycle(command):
    sizes = ["dmc.walkers=400", "dmc.steps=1500", "dmc.timestep=0.05"]
    command("task=cycle", "system=he", "output=out", *sizes, *QUICK)
    first, second = result("out")["rounds"]
    assert second["energy"] == result("out")["energy"]
    assert abs(second["energy"]["mean"] + 2.9037244) < 4 * second["energy"]["error"] < 4e-3
    assert first["density_change"] is None
    assert second["density_change"] < 4 * second["density_noise"] < 0.2
