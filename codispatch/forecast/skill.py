"""How good quantiles are, and the plain forecast that they should beat."""

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S, Timeline, same_clock_s

BASELINE_DAYS = 28


def pinball(quantiles: FloatArray, probabilities: FloatArray, actual: FloatArray) -> FloatArray:
    """The mean loss over quantiles of shape (Q, T), at each step."""
    error, probability = actual - quantiles, probabilities[:, None]
    return np.maximum(probability * error, (probability - 1) * error).mean(axis=0)


def recent_quantiles(series: Series, timeline: Timeline, issued_s: int, probabilities: FloatArray) -> FloatArray:
    """Of the last 28 days on which each step's time of day was over when issued. Shape (Q, T); NaN if none."""
    known = series.known_at(issued_s)
    days = np.arange(1, BASELINE_DAYS + 2 + (timeline.end_s - issued_s) // DAY_S)
    starts_s = np.stack([same_clock_s(timeline.starts_s, -int(back), timeline.zone) for back in days])
    values = known.means(starts_s.ravel(), timeline.step_s).reshape(starts_s.shape)
    over = starts_s + timeline.step_s <= issued_s
    values[~over | (over.cumsum(axis=0) > BASELINE_DAYS)] = np.nan
    ordered, count = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    position = probabilities[:, None] * np.maximum(count - 1, 0)
    below, above = (np.take_along_axis(ordered, row(position).astype(int), axis=0) for row in (np.floor, np.ceil))
    return below + (above - below) * (position % 1)
