"""The distribution of the net load, for forecasters that give only scenarios."""

from collections.abc import Sequence

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.forecast import PATHS, Forecast, NetLoad, SourceHistory


def net_kw(sources: Sequence[SourceHistory], levels: FloatArray) -> FloatArray:
    """Return the sum of the sources in kW, from their levels of shape (S, ...)."""
    return np.einsum("s,s...->...", np.array([source.kw_per_level for source in sources], dtype=float), levels)


def net_load_of(
    forecast: Forecast, sources: Sequence[SourceHistory], step_h: float, *, certain: bool
) -> NetLoad | None:
    """Return the forecast's distribution of the net load, deriving it from the scenarios if need be.

    A single scenario says nothing of the spread and gives None, unless the forecast is `certain`.
    """
    if forecast.net_load is not None or (len(forecast.weights) == 1 and not certain):
        return forecast.net_load
    if not sources:
        return NetLoad.of_paths(np.zeros((1, forecast.levels.shape[2])), step_h)
    return NetLoad.of_paths(further_paths(net_kw(sources, forecast.levels), forecast.weights), step_h)


def further_paths(scenarios: FloatArray, weights: FloatArray) -> FloatArray:
    """Sample N paths, shape (N, T), from the predictive distribution of a new draw, given D scenarios, shape (D, T).

    For normal draws that is Student's t with D − 1 degrees of freedom and their covariance times 1 + 1 / D. So ten
    scenarios give a wider spread than their own, as they should. Antithetic pairs keep the mean.
    """
    count = len(weights)
    if count == 1:
        return scenarios
    mean = np.einsum("d,dt->t", weights, scenarios)
    rng = np.random.default_rng(0)
    size = np.sqrt((count + 1) / rng.chisquare(count - 1, (PATHS // 2, 1)))
    mixture = size * rng.standard_normal((PATHS // 2, count)) * np.sqrt(weights)
    deviations = np.einsum("nd,dt->nt", mixture, scenarios - mean)  # No BLAS, whose threads change the sums.
    return mean + np.concatenate([deviations, -deviations])
