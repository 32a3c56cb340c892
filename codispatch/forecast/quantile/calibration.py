"""From fitted quantiles and the errors of earlier forecasts to paths that cover what they claim.

An error's *score* is where the outcome fell among its own forecast's quantiles, on the scale of a standard normal.
Were the regression right, scores would be standard normal. Paths take the distribution that they really had.
"""

import numpy as np

from codispatch.forecast.quantile.regression import SCORES
from codispatch.model.arrays import FloatArray, IntArray, ratio
from codispatch.model.forecast import PATHS

_EDGES = np.sinh(np.linspace(-3, 3, 121))  # of the bins of scores, up to 10
_LEAST_GAP = 0.03  # between fitted quantiles, as a share of their range
_SPREAD_HALF_LIFE_DAYS = 40  # of an earlier forecast's weight in the distribution at each step
_SHAPE_HALF_LIFE_DAYS = 60  # of the number of paths that follow its errors through time
_NEAR_H = 2.0  # A step shares the scores of its neighbours, by a bell with this standard deviation.
_POOLED = 0.5  # The weight of the whole horizon's scores, against 1 for those near the step.
_BLUR = 0.3  # The noise's share of a path's standard deviation with 100 earlier forecasts. Fewer get more.
_LASTING = 0.5  # Over the number of earlier forecasts, the variance of an error that lasts the whole horizon.


def scores_of(quantiles_kw: FloatArray, actual_kw: FloatArray) -> FloatArray:
    """From shapes (K, ...) and (...). NaN where the outcome is unknown, or the forecast had no spread."""
    knots_kw, knots = _knots(quantiles_kw)
    shares = ratio(actual_kw - knots_kw[:-1], np.diff(knots_kw, axis=0), otherwise=np.nan)
    return knots[0] + np.einsum("k,k...->...", np.diff(knots), np.clip(shares, 0, 1))


def _knots(quantiles_kw: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The quantile function is linear in the score between these, which are drawn apart and given tails."""
    middle, range_kw = len(SCORES) // 2, quantiles_kw[-1] - quantiles_kw[0]
    apart_kw = np.maximum(np.diff(quantiles_kw, axis=0), _LEAST_GAP * range_kw).cumsum(axis=0)
    apart_kw = np.concatenate([np.zeros_like(apart_kw[:1]), apart_kw])
    apart_kw -= apart_kw[middle]
    reach = (_EDGES[-1] - SCORES[-1]) / SCORES[-1]
    low_kw, high_kw = apart_kw[:1], apart_kw[-1:]
    tails_kw = [end + reach * (0.75 * end + 0.25 * -other) for end, other in ((low_kw, high_kw), (high_kw, low_kw))]
    knots_kw = quantiles_kw[middle] + np.concatenate([tails_kw[0], apart_kw, tails_kw[1]])
    return knots_kw, np.array([_EDGES[0], *SCORES, _EDGES[-1]])


def calibrated_kw(quantiles_kw: FloatArray, scores: FloatArray, step_h: float) -> FloatArray:
    """`PATHS` equally likely values for each step, in order, from quantiles (K, T) and scores (R, T), newest first."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.special import ndtr

    (replay, step), steps, bins = np.nonzero(~np.isnan(scores)), scores.shape[1], len(_EDGES) - 1
    cell = step * bins + np.searchsorted(_EDGES[1:-1], scores[replay, step])
    weights = 0.5 ** (replay / _SPREAD_HALF_LIFE_DAYS)
    counts = np.bincount(cell, weights, steps * bins).reshape(steps, bins).astype(float)
    counts = gaussian_filter1d(counts, _NEAR_H / step_h, axis=0) + _POOLED * counts.mean(axis=0)
    counts += 0.1 * np.diff(ndtr(_EDGES))  # What is left if there are no scores.
    below = np.insert(counts.cumsum(axis=1), 0, 0, axis=1) / counts.sum(axis=1, keepdims=True)
    (knots_kw, knots), levels = _knots(quantiles_kw), (np.arange(PATHS) + 0.5) / PATHS
    columns = [np.interp(np.interp(levels, below[t], _EDGES), knots, knots_kw[:, t]) for t in range(steps)]
    return np.array(columns).T


def ranks(scores: FloatArray, per_day: int, rng: np.random.Generator) -> tuple[IntArray, IntArray]:
    """Each path's rank at each step, shape (PATHS, T), and the earlier forecast whose errors it mostly follows.

    This is the Schaake shuffle, blurred with Gaussian noise of the same covariance so that no two paths are alike.
    """
    from scipy.special import ndtri

    scores = completed(scores, per_day, rng)
    normal = ndtri((_rank(scores) + 0.5) / len(scores))
    weights = 0.5 ** (np.arange(len(scores)) / _SHAPE_HALF_LIFE_DAYS)
    followed = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(PATHS) + 0.5) / PATHS)
    others = followed[rng.integers(PATHS, size=(4, PATHS))]
    noise = np.einsum("mn,mnt->nt", rng.standard_normal(others.shape), normal[others]) / np.sqrt(len(others))
    blur = min(_BLUR * (100 / len(scores)) ** 0.5, 1)
    # Ranks hide what few forecasts' errors have in common, so that share of the variance is added as a lasting error.
    lasting = np.sqrt(_LASTING / len(scores)) * rng.standard_normal((PATHS, 1))
    return _rank(np.sqrt(1 - blur**2) * normal[followed] + blur * noise + lasting), followed


def completed(scores: FloatArray, per_day: int, rng: np.random.Generator) -> FloatArray:
    """Fill gaps from the next older forecast that has none there. Where all have, go by the day before, or by lot."""
    missing, count = np.isnan(scores), len(scores)
    if not missing.any():
        return scores
    rows = np.where(np.tile(missing, (2, 1)), 2 * count - 1, np.arange(2 * count)[:, None])
    scores = np.take_along_axis(scores, np.minimum.accumulate(rows[::-1])[::-1][:count] % count, axis=0)
    for step in np.flatnonzero((~missing).sum(axis=0) < min(3, count)):
        scores[:, step] = np.roll(scores[:, step - per_day], 1) if step >= per_day else rng.standard_normal(count)
    return scores


def _rank(values: FloatArray) -> IntArray:
    rank = np.empty(values.shape, dtype=np.int64)
    np.put_along_axis(rank, np.argsort(values, axis=0, kind="stable"), np.arange(len(values))[:, None], axis=0)
    return rank
