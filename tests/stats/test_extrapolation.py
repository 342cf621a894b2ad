import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchqmc
from torchqmc.stats.extrapolation import best_shares, fit_polynomial


@pytest.mark.parametrize("order", [1, 2])
def test_the_fit_equals_numpys(order):
    x, y, errors = np.array([1, 2, 4, 8]) / 100, np.array([1.0, 1.3, 1.2, 2.1]), np.array([0.1, 0.2, 0.1, 0.3])
    fit = fit_polynomial(x, list(map(torchqmc.Estimate, y, errors)), order)
    coefficients, covariance = np.polyfit(x, y, order, w=1 / errors, cov="unscaled")
    assert (fit(0.0).mean, fit(0.0).error) == pytest.approx((coefficients[-1], covariance[-1, -1] ** 0.5))
    assert fit.chi_square == pytest.approx((((np.polyval(coefficients, x) - y) / errors) ** 2).sum())


@given(st.lists(st.floats(0.12, 1), min_size=3, max_size=3))
def test_no_other_shares_give_a_smaller_error(others):
    timesteps = np.array([0.04, 0.02, 0.01])

    def error(shares):
        points = [torchqmc.Estimate(0, (share * step) ** -0.5) for share, step in zip(shares, timesteps, strict=True)]
        return fit_polynomial(timesteps, points, 1)(0.0).error

    others = 0.12 + 0.64 * np.array(others) / sum(others)
    assert error(best_shares(timesteps, 1 / timesteps, 1, 0.12)) <= 1.001 * error(others)
