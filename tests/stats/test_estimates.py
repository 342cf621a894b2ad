import numpy as np
import pyblock
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from torchqmc import Estimate, reblock
from torchqmc.stats.equilibration import transient_length
from torchqmc.stats.trace import Trace


def autoregressive(memory, length, seed=0):
    """Unit variance, and (1 + memory) / (1 - memory) steps per independent sample."""
    noise = np.random.default_rng(seed).normal(size=length + 1000)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[1000:]


def test_reblocking_equals_pyblock():
    series = autoregressive(0.9, 1 << 14)
    theirs, ours = pyblock.blocking.reblock(series), reblock(series)
    np.testing.assert_allclose(ours.errors, [level.std_err for level in theirs], rtol=1e-10)
    assert ours.level == pyblock.blocking.find_optimal_block(len(series), theirs)[0]


def test_weighted_reblocking_is_close_to_pyblock():
    """Pyblock takes Kish's effective number of samples where we propagate each block's weight."""
    series, weights = autoregressive(0.9, 1 << 14), np.random.default_rng(1).uniform(0.2, 2, 1 << 14)
    theirs, ours = pyblock.blocking.reblock(series, weights=weights), reblock(series, weights)
    assert ours.mean == pytest.approx(theirs[0].mean, abs=1e-12)
    np.testing.assert_allclose(ours.errors[:10], [level.std_err for level in theirs[:10]], rtol=0.02)


@pytest.mark.parametrize("memory", [0.0, 0.8, 0.97])
def test_known_correlation_time(memory):
    analysis = reblock(autoregressive(memory, 1 << 22))
    uncertainty = np.sqrt(2 / analysis.counts[analysis.level])
    assert analysis.plateau
    assert uncertainty < 0.07
    assert analysis.estimate.correlation_time == pytest.approx((1 + memory) / (1 - memory), rel=4 * uncertainty)


def test_weighted_error_bars_match_the_scatter():
    weights = np.exp(autoregressive(0.9, 4096, seed=999))
    estimates = [reblock(autoregressive(0.8, 4096, seed), weights).estimate for seed in range(400)]
    ratio = np.mean([e.mean**2 for e in estimates]) / np.mean([e.error**2 for e in estimates])
    assert ratio == pytest.approx(1, abs=4 * np.sqrt(2 / 400))


@pytest.mark.parametrize("series", [autoregressive(0.999, 500), [1.0], [1.0, 2.0, 4.0]])
def test_a_short_series_has_no_plateau(series):
    assert not reblock(series).estimate.reliable


def test_a_constant_has_no_error():
    assert reblock(np.full(100, -0.5)).estimate == Estimate(-0.5, 0.0, correlation_time=1.0)


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [(-14.991812, 0.000234, "-14.99181(23)"), (1.0, 0.000999, "1.0000(10)"), (402.66, 2.34, "402.7(2.3)")],
)
def test_estimates_print_the_digits_that_count(mean, error, text):
    assert str(Estimate(mean, error)) == text


def test_transient_is_found():
    noise, steps = autoregressive(0.5, 4000), np.arange(4000)
    assert 300 < transient_length(noise + 20 * np.exp(-steps / 150)) < 1500
    assert transient_length(noise + steps / 100) > 3000


@given(st.lists(st.integers(1, 70), min_size=1, max_size=8), st.integers(0, 100))
def test_a_trace_keeps_its_mean_in_bounded_memory(blocks, seed):
    random = np.random.default_rng(seed)
    values, weights = random.normal(size=(sum(blocks), 2)), random.uniform(0.1, 3, sum(blocks))
    trace = Trace(2, capacity=16)
    for part in np.split(np.arange(sum(blocks)), np.cumsum(blocks)[:-1]):
        trace.extend(values[part], weights[part])
    assert len(trace.weights) <= 16
    np.testing.assert_allclose(np.average(trace.values, 0, trace.weights), np.average(values, 0, weights), atol=1e-12)
