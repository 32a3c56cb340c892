"""The pinball loss of quantile forecasts, and the naive forecast that they should beat."""

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S, Timeline, same_clock_s

BASELINE_DAYS = 28


def pinball(quantiles: FloatArray, probabilities: FloatArray, actual: FloatArray) -> FloatArray:
    """Return the pinball loss at each step, averaged over quantiles of shape (Q, T)."""
    error = actual - quantiles
    probability = probabilities[:, None]
    return np.maximum(probability * error, (probability - 1) * error).mean(axis=0)


def recent_quantiles(series: Series, timeline: Timeline, issued_s: int, probabilities: FloatArray) -> FloatArray:
    """Return the baseline forecast, shape (Q, T): the quantiles of the last 28 days at each step's time of day.

    Only times that were over at `issued_s` count. A step with no value on any of those days is NaN.
    """
    known = series.known_at(issued_s)
    days = np.arange(1, BASELINE_DAYS + 2 + (timeline.end_s - issued_s) // DAY_S)
    starts_s = np.stack([same_clock_s(timeline.starts_s, -int(back), timeline.zone) for back in days])
    values = known.means(starts_s.ravel(), timeline.step_s).reshape(starts_s.shape)
    over = starts_s + timeline.step_s <= issued_s
    values[~over | (over.cumsum(axis=0) > BASELINE_DAYS)] = np.nan
    ordered = np.sort(values, axis=0)
    count = (~np.isnan(values)).sum(axis=0)
    position = probabilities[:, None] * np.maximum(count - 1, 0)
    below, above = (np.take_along_axis(ordered, row(position).astype(int), axis=0) for row in (np.floor, np.ceil))
    return below + (above - below) * (position % 1)
