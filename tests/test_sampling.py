import math
import time

import numpy as np
import pytest
import torch
from conftest import assert_agrees, trial
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2, kstest, norm

import torchqmc
from torchqmc.estimators.observables import Observables
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.branching import split_and_join
from torchqmc.sampling.green import GaussianGreenFunction, UNRGreenFunction
from torchqmc.sampling.loop import Walk
from torchqmc.sampling.measure import Budget
from torchqmc.sampling.sampler import Sampler
from torchqmc.systems.base import length
from torchqmc.wavefunctions.base import Derivatives, WaveFunction


class Exponential(WaveFunction):
    """exp(-rate r) for hydrogen, whose energy is rate^2 / 2 - rate."""

    def __init__(self, rate):
        super().__init__(torchqmc.Molecule("H"))
        self.rate = rate

    def derivatives(self, positions):
        r = length(positions)[0]
        return Derivatives(torch.ones_like(r), -self.rate * r, -self.rate * positions / r, -2 * self.rate / r)


class Gaussian(WaveFunction):
    """A poor guess for Hooke's atom: too wide, and without correlation."""

    def __init__(self):
        super().__init__(torchqmc.Hooke())

    def derivatives(self, positions):
        log = -0.1 * positions.square().sum((0, 1))
        return Derivatives(torch.ones_like(log), log, -0.2 * positions, torch.full_like(log, -1.2))


@pytest.mark.parametrize("green", [UNRGreenFunction, GaussianGreenFunction])
def test_proposals_follow_their_stated_density(green):
    """For draws from p, the mean of q / p is one for any normalised q; narrow ones probe each part of p."""
    generator, count = torch.Generator().manual_seed(0), 400_000
    start, gradient = (
        torch.tensor(v).double()[:, None, None].expand(3, 1, count) for v in ([0.1, 0, 0.2], [-1, 2, -2])
    )
    proposal = green(torchqmc.Molecule("Li"), start, gradient, torch.tensor(0.05).double())
    normal = torch.randn(4, 1, count, generator=generator).double()
    drawn, _ = proposal.draw(normal, torch.rand(1, count, generator=generator).double())
    for centre in ([0.0, 0, 0], [0.1, 0.1, 0.2], [-0.2, 0, -0.1]):
        probe = torch.distributions.Normal(torch.tensor(centre)[:, None, None], 0.08).log_prob(drawn).sum(0)
        ratios = (probe - proposal.log_density(drawn)).exp()
        assert_agrees(torchqmc.Estimate(ratios.mean().item(), ratios.std().item() / count**0.5), 1, 0.02)


@pytest.mark.parametrize("green", ["unr", "simple"])
def test_vmc_samples_the_exact_distribution(green):
    psi = Exponential(0.8)
    sampler = Sampler(psi.system, psi, 20_000, Runtime(seed=1), green)
    sampler.equilibrate(sampler.vmc_step(), "")
    radii = length(sampler.ensemble.walkers.positions)[0]
    assert kstest(radii, "gamma", (3, 0, 1 / 1.6)).pvalue > 2 * norm.cdf(-4)


def test_vmc_energy_and_variance_in_closed_form():
    psi = Exponential(0.8)
    result = torchqmc.vmc(psi.system, psi, steps=500, timestep=0.7, seed=1)
    assert_agrees(result.energy, 0.8**2 / 2 - 0.8, 4e-4)
    assert_agrees(result.variance, 0.2**2 * 0.8**2, 2e-3)
    assert (result.walker_steps, result.timestep) == (1_000_000, 0.7)


@pytest.mark.parametrize(
    ("name", "exact", "error"),
    [
        ("h", -0.5, 4e-4),
        pytest.param("h2plus", -0.6026342, 6e-4, marks=pytest.mark.slow),
        ("h2", -1.1744757, 1e-3),
        pytest.param("he", -2.9037244, 1.5e-3, marks=pytest.mark.slow),
        pytest.param("he_triplet", -2.1752294, 1.5e-3, marks=pytest.mark.slow),
        pytest.param("hooke", 2.0, 6e-4, marks=pytest.mark.slow),
    ],
)
def test_dmc_is_exact_where_the_nodes_are(name, exact, error):
    psi = trial(name, b=0.4)
    timestep = 0.03 if len(psi.system.charges) else 0.12  # the trap is soft
    result = torchqmc.dmc(psi.system, psi, walkers=1000, steps=1500, timestep=timestep, seed=1, compile=False)
    assert_agrees(result.energy, exact, error)
    assert_agrees(result.growth_energy, exact, error)


def test_dmc_with_the_simple_green_function():
    psi = Exponential(0.9)
    assert_agrees(torchqmc.dmc(psi.system, psi, steps=2000, timestep=0.02, green="simple", seed=1).energy, -0.5, 6e-4)


@pytest.mark.slow
def test_the_bias_of_population_control_is_removed():
    """Eight walkers on a poor function: without the steps' weights the energy is clearly too high."""
    psi = Gaussian()
    result = torchqmc.dmc(psi.system, psi, walkers=8, steps=20_000, timestep=0.1, seed=1)
    large = torchqmc.dmc(psi.system, psi, walkers=2000, steps=600, timestep=0.1, seed=1).energy
    assert_agrees(result.energy, large.mean, 0.01, margin=4 * large.error)
    unweighted = torchqmc.reblock(result.energies).estimate  # of the same steps, so it shares most of the noise
    assert unweighted.mean - result.energy.mean > 2 * unweighted.error


def test_kaisers_li2_on_the_compiled_path():
    psi = trial("li2", b=1.56)
    assert_agrees(torchqmc.vmc(psi.system, psi, steps=1500, seed=1, compile=True).energy, -14.91302, 1e-3)
    result = torchqmc.dmc(psi.system, psi, steps=5000, timestep=0.01, seed=1, compile=True)
    assert_agrees(result.energy, -14.9918, 1.6e-3, margin=1e-3)
    assert result.warnings == []
    compiled, plain = (torchqmc.vmc(psi.system, psi, steps=10, seed=2, compile=mode) for mode in (True, False))
    assert compiled.energy.mean == pytest.approx(plain.energy.mean, abs=1e-6)


@pytest.mark.slow
def test_error_bars_match_the_scatter_over_seeds():
    psi = Exponential(0.9)
    runs = [torchqmc.dmc(psi.system, psi, walkers=200, steps=400, timestep=0.3, seed=seed).energy for seed in range(20)]
    ratio = np.var([run.mean for run in runs], ddof=1) / np.mean([run.error**2 for run in runs])
    low, high = chi2.ppf(norm.cdf([-4, 4]), 19) / 19
    assert low < ratio < high


def test_walkers_never_cross_a_node():
    psi = trial("he_triplet")
    sampler = Sampler(psi.system, psi, 500, Runtime(seed=1))
    before = sampler.ensemble.walkers.sign
    walk = Walk(sampler.dmc_step(0.5), sampler.ensemble._replace(history={"sign": before}))
    walk.advance(30)
    assert torch.equal(walk.ensemble.walkers.sign, walk.ensemble.history["sign"])
    assert not torch.equal(walk.ensemble.history["sign"], before)  # so history follows the branching


def test_a_persistent_walker_is_pushed_and_keeps_its_weight():
    psi = trial("he")
    sampler = Sampler(psi.system, psi, 50, Runtime(seed=1))
    walkers = sampler.ensemble.walkers
    stuck = walkers._replace(log=walkers.log + 20, age=walkers.age + 1000)  # would never be accepted
    walk = Walk(sampler.dmc_step(0.01), sampler.ensemble._replace(walkers=stuck))
    assert walk.advance(1).persistent[0] == 1
    assert (walk.ensemble.walkers.age == 0).all()
    assert (walk.ensemble.weights == 1).all()


@given(st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=40))
def test_branching_keeps_the_weight_and_evens_it_out(values):
    weights = torch.tensor(values, dtype=torch.float64)
    parents, shares = split_and_join(weights, torch.Generator().manual_seed(0))
    assert parents.shape == weights.shape
    assert shares.sum() == pytest.approx(weights.sum())
    assert shares.square().sum() <= weights.square().sum() * (1 + 1e-12)


def test_branching_is_unbiased():
    weights, generator = torch.tensor([0.1, 0.3, 4.0, 0.2, 0.6, 2.0, 1.0]).double(), torch.Generator().manual_seed(0)
    inherited = torch.stack([torch.bincount(*split_and_join(weights, generator), 7) for _ in range(3000)])
    errors = inherited.std(0) / math.sqrt(3000)
    assert 0 < errors.max() < 0.01
    assert ((inherited.mean(0) - weights).abs() <= 4 * errors + 1e-12).all()


def test_equilibration_adapts_to_the_time_step():
    psi = Gaussian()
    coarse, fine = (torchqmc.dmc(psi.system, psi, walkers=500, steps=2, timestep=step, seed=1) for step in (0.1, 0.005))
    assert fine.equilibration_steps > 3 * coarse.equilibration_steps


def test_target_error_and_time_limit():
    psi = Exponential(0.9)
    result = torchqmc.dmc(psi.system, psi, timestep=0.1, target_error=3e-4, seed=1)
    assert 1e-4 < result.energy.error <= 3e-4
    assert result.warnings == []
    start = time.monotonic()
    result = torchqmc.dmc(psi.system, psi, target_error=1e-9, max_minutes=0.02, seed=1)
    assert time.monotonic() - start >= 1.2
    assert any("above its target" in warning for warning in result.warnings)


def test_doubtful_runs_say_so():
    psi = trial("c", jastrow="none")
    warnings = " ".join(torchqmc.dmc(psi.system, psi, walkers=100, steps=20, timestep=2.0, seed=1).warnings)
    assert "no plateau" in warnings
    assert "stuck" in warnings


def test_exploding_weights_are_flagged():
    psi = Exponential(1.0)
    sampler = Sampler(psi.system, psi, 100, Runtime(seed=1))
    step = sampler.dmc_step(0.1)
    equilibration = sampler.equilibrate(step, "dmc")
    weights = torch.ones(100, dtype=torch.float64).index_fill(0, torch.tensor([0]), 1000)
    walk = Walk(step, sampler.ensemble._replace(weights=weights))
    assert any("exploded" in warning for warning in sampler.measure(walk, "dmc", equilibration, Budget(5)).warnings)


def test_seeds_repeat_and_leave_global_state_alone():
    psi, state = Exponential(0.9), torch.get_rng_state()
    first, again, other = (torchqmc.dmc(psi.system, psi, walkers=50, steps=20, timestep=0.1, seed=s) for s in (3, 3, 4))
    assert first.energy == again.energy != other.energy
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("interval", [1, 5, 16])
def test_strides_change_nothing(monkeypatch, interval):
    def run():
        psi = Exponential(0.8)
        sampler = Sampler(psi.system, psi, 30, Runtime(seed=1))
        step, radius = sampler.dmc_step(0.1), Observables(psi.system, {"r": lambda r: r.norm(dim=-1)}, "cpu")
        step.branching_interval, radius.interval = 13, interval
        walk = Walk(step, sampler.ensemble, [radius])
        walk.advance(40), walk.advance(19)
        return walk.trace.values, walk.trace.weights, walk.traces[radius].values, walk.ensemble.weights

    strided = run()
    monkeypatch.setattr("torchqmc.sampling.step.LONGEST_STRIDE", 1)
    torch.testing.assert_close(strided, run())
