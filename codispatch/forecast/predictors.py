"""Predictors that the regressions share: the latest errors, and the weather's departure from the usual."""

import numpy as np

from codispatch.forecast.day_grid import DayGrid, exponential_mean
from codispatch.model.arrays import FloatArray, IntArray, ratio

_MOST_UNUSUAL = 6  # The bound on an error as a multiple of its usual size.


def weather_predictors(
    power_kw: FloatArray, column: FloatArray, days: DayGrid, origin: IntArray, target: IntArray
) -> FloatArray:
    """Return the weather's anomaly at the target, alone and times two estimates of the power's response to it.

    The estimates are the regression gradients at that time of day, with and without an intercept.
    """
    both = ~np.isnan(power_kw + column)
    power, weather = (days.table(np.where(both, values, np.nan)) for values in (power_kw, column))
    cell = days.latest(origin, target)
    x, y, xx, xy = (exponential_mean(table, 10).take(cell) for table in (weather, power, weather**2, weather * power))
    anomaly = column[target] - x
    # Each estimate shrinks where the weather at the target is far outside what it was estimated on.
    gradient = ratio(xy - x * y, xx - x**2 + 0.05 * anomaly**2 + 1e-9 * xx, otherwise=0)
    proportion = ratio(xy, xx + 0.05 * anomaly**2, otherwise=0)
    return or_zero(np.array([anomaly, gradient * anomaly, proportion * anomaly]))


def mean_before(values: FloatArray, window: int) -> FloatArray:
    """Return, for each interval, the mean of the `window` intervals before it. A gap counts as 0."""
    sums = np.append(np.zeros(window + 1), or_zero(values[:-1]).cumsum())
    return (sums[window:] - sums[:-window]) / window


def ratio_before(values: FloatArray, scales: FloatArray, window: int) -> FloatArray:
    """Return the ratio of the means of values and scales over the `window` intervals before each interval.

    It is bounded, since after a flat stretch the first change is any number of times the usual one.
    """
    means = (mean_before(np.where(np.isnan(values + scales), 0, part), window) for part in (values, scales))
    return np.clip(ratio(*means, otherwise=0), -_MOST_UNUSUAL, _MOST_UNUSUAL)


def or_zero(values: FloatArray) -> FloatArray:
    """Return the values with 0 in place of NaN."""
    return np.where(np.isnan(values), 0, values)
