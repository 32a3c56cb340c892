"""Recalibration of fitted quantiles on the errors of earlier forecasts, and the Schaake shuffle that forms paths.

An error's *score* is its probability integral transform on the normal scale: where the outcome fell among its own
forecast's quantiles. A perfect regression would give standard normal scores. The paths take the observed distribution.
"""

import numpy as np

from codispatch.forecast.copula import ranks
from codispatch.forecast.quantile.regression import SCORES
from codispatch.model.arrays import FloatArray, IntArray, ratio
from codispatch.model.forecast import PATHS

_EDGES = np.sinh(np.linspace(-3, 3, 121))  # of the bins of scores, up to 10
_LEAST_GAP = 0.03  # between fitted quantiles, as a share of their range
_SPREAD_HALF_LIFE_DAYS = 40  # of an earlier forecast's weight in the distribution at each step
_SHAPE_HALF_LIFE_DAYS = 60  # of the number of paths that follow its errors through time
_NEAR_H = 2.0  # A step shares the scores of its neighbours, by a bell with this standard deviation.
_HORIZON_WEIGHT = 0.5  # The weight of the whole horizon's scores, against 1 for those near the step.
_NOISE_SHARE = 0.3  # The noise's share of a path's standard deviation with 100 earlier forecasts. Fewer get more.
_LASTING = 0.5  # Over the number of earlier forecasts, the variance of an error that lasts the whole horizon.


def scores_of(quantiles_kw: FloatArray, actual_kw: FloatArray) -> FloatArray:
    """Return the outcomes' scores, from shapes (K, ...) and (...). An unknown outcome, or no spread, gives NaN."""
    knots_kw, knots = _knots(quantiles_kw)
    shares = ratio(actual_kw - knots_kw[:-1], np.diff(knots_kw, axis=0), otherwise=np.nan)
    return knots[0] + np.einsum("k,k...->...", np.diff(knots), np.clip(shares, 0, 1))


def _knots(quantiles_kw: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the power and the score at the knots of a quantile function that is piecewise linear in the score.

    The knots are the fitted quantiles, moved at least `_LEAST_GAP` apart, and an extrapolated one in each tail.
    """
    middle = len(SCORES) // 2
    range_kw = quantiles_kw[-1] - quantiles_kw[0]
    offsets_kw = np.maximum(np.diff(quantiles_kw, axis=0), _LEAST_GAP * range_kw).cumsum(axis=0)
    offsets_kw = np.concatenate([np.zeros_like(offsets_kw[:1]), offsets_kw])
    offsets_kw -= offsets_kw[middle]
    reach = (_EDGES[-1] - SCORES[-1]) / SCORES[-1]
    low_kw, high_kw = offsets_kw[:1], offsets_kw[-1:]
    low_tail_kw = low_kw + reach * (0.75 * low_kw - 0.25 * high_kw)
    high_tail_kw = high_kw + reach * (0.75 * high_kw - 0.25 * low_kw)
    knots_kw = quantiles_kw[middle] + np.concatenate([low_tail_kw, offsets_kw, high_tail_kw])
    return knots_kw, np.array([_EDGES[0], *SCORES, _EDGES[-1]])


def calibrated_kw(quantiles_kw: FloatArray, scores: FloatArray, step_h: float) -> FloatArray:
    """Return `PATHS` equally likely values for each step, ascending, from quantiles (K, T) and earlier scores (R, T).

    The scores' rows are newest first. Their smoothed histogram at each step is mapped through the quantile function.
    """
    from scipy.ndimage import gaussian_filter1d
    from scipy.special import ndtr

    replay, step = np.nonzero(~np.isnan(scores))
    steps = scores.shape[1]
    bins = len(_EDGES) - 1
    cell = step * bins + np.searchsorted(_EDGES[1:-1], scores[replay, step])
    weights = 0.5 ** (replay / _SPREAD_HALF_LIFE_DAYS)
    counts = np.bincount(cell, weights, steps * bins).reshape(steps, bins).astype(float)
    counts = gaussian_filter1d(counts, _NEAR_H / step_h, axis=0) + _HORIZON_WEIGHT * counts.mean(axis=0)
    counts += 0.1 * np.diff(ndtr(_EDGES))  # A standard normal prior, which remains if there are no scores.
    cdf = np.insert(counts.cumsum(axis=1), 0, 0, axis=1) / counts.sum(axis=1, keepdims=True)
    knots_kw, knots = _knots(quantiles_kw)
    probabilities = (np.arange(PATHS) + 0.5) / PATHS
    columns = [np.interp(np.interp(probabilities, cdf[t], _EDGES), knots, knots_kw[:, t]) for t in range(steps)]
    return np.array(columns).T


def shuffled_ranks(scores: FloatArray, per_day: int, rng: np.random.Generator) -> tuple[IntArray, IntArray]:
    """Return each path's rank at each step, shape (PATHS, T), and the earlier forecast whose errors it mostly follows.

    This is the Schaake shuffle, blurred with Gaussian noise of the same covariance so that no two paths are alike.
    """
    from scipy.special import ndtri

    scores = _fill_gaps(scores, per_day, rng)
    normal = ndtri((ranks(scores) + 0.5) / len(scores))
    weights = 0.5 ** (np.arange(len(scores)) / _SHAPE_HALF_LIFE_DAYS)
    followed = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(PATHS) + 0.5) / PATHS)
    others = followed[rng.integers(PATHS, size=(4, PATHS))]
    noise = np.einsum("mn,mnt->nt", rng.standard_normal(others.shape), normal[others]) / np.sqrt(len(others))
    blur = min(_NOISE_SHARE * (100 / len(scores)) ** 0.5, 1)
    # Ranks hide what few forecasts' errors have in common, so that share of the variance is added as a lasting error.
    lasting = np.sqrt(_LASTING / len(scores)) * rng.standard_normal((PATHS, 1))
    return ranks(np.sqrt(1 - blur**2) * normal[followed] + blur * noise + lasting), followed


def _fill_gaps(scores: FloatArray, per_day: int, rng: np.random.Generator) -> FloatArray:
    """Fill each gap from the next older forecast that has a score there.

    A step with under three scores takes those of the day before, or on the first day random ones.
    """
    missing = np.isnan(scores)
    count = len(scores)
    if not missing.any():
        return scores
    rows = np.where(np.tile(missing, (2, 1)), 2 * count - 1, np.arange(2 * count)[:, None])
    scores = np.take_along_axis(scores, np.minimum.accumulate(rows[::-1])[::-1][:count] % count, axis=0)
    for step in np.flatnonzero((~missing).sum(axis=0) < min(3, count)):
        scores[:, step] = np.roll(scores[:, step - per_day], 1) if step >= per_day else rng.standard_normal(count)
    return scores
