"""Appino's (5.3), against scipy's least squares and distributions that are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import curve_fit
from scipy.special import expit

from codispatch.forecast.logistic import TwoLogistics
from codispatch.model.forecast import PROBABILITIES

RNG = np.random.default_rng(0)
QUANTILES = {
    "normal": stats.norm(3, 2).ppf(PROBABILITIES),
    "skewed": stats.gamma(2).ppf(PROBABILITIES),
    "skewed left": -stats.gamma(2).ppf(1 - PROBABILITIES),
    "heavy": stats.t(3).ppf(PROBABILITIES),
    "two modes": np.quantile(RNG.logistic(10 * (RNG.random(200_000) < 0.3)), PROBABILITIES),
}


def fitted(quantiles):
    return TwoLogistics.fit(quantiles[:, None], PROBABILITIES, least_spread=1e-9)


@pytest.mark.parametrize("size", [1e-3, 1e4])
@pytest.mark.parametrize("shape", QUANTILES)
def test_it_fits_as_well_as_scipy(shape, size):
    def curve(x, weight, first, second, narrow, wide):
        return weight * expit((x - first) / narrow) + (1 - weight) * expit((x - second) / wide)

    x, bounds = QUANTILES[shape], ([0, -50, -50, 1e-3, 1e-3], [1, 50, 50, 50, 50])
    best = curve(x, *curve_fit(curve, x, PROBABILITIES, [0.5, x[25], x[75], 1, 1], bounds=bounds)[0])
    ours = fitted(size * x).cdf(size * x[:, None])[:, 0]
    # A point of probability is less than quantiles from 400 paths are sure of.
    assert np.abs(ours - PROBABILITIES).max() < np.abs(best - PROBABILITIES).max() + 0.01


def test_a_step_without_spread_gets_a_sharp_edge():
    assert_allclose(fitted(np.full(99, 2.0)).cdf(np.array([[2 - 1e-6], [2 + 1e-6]])), [[0], [1]], atol=1e-9)


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=12))
def test_the_fit_is_always_a_distribution(values):
    cdf = fitted(np.quantile(values, PROBABILITIES)).cdf(np.linspace(-1e9, 1e9, 2001)[:, None])[:, 0]
    assert_allclose(cdf[[0, -1]], [0, 1], atol=1e-9)
    assert (np.diff(cdf) >= 0).all()
