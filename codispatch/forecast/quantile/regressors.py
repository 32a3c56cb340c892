"""What was known at the start of one interval, the origin, that bears on a later one, the target.

Origins and targets are arrays of indices that broadcast together, so one call serves many forecasts.
"""

from dataclasses import dataclass

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.quantile.days import Days, fading_mean, running_quantiles
from codispatch.forecast.quantile.past import Past
from codispatch.model.arrays import BoolArray, FloatArray, IntArray, ratio
from codispatch.model.timeline import HOUR_S

_UNLIKE = 0.02  # The weight of a day of another kind.
_MOST_UNUSUAL = 6
_LEAST_SUN = 0.05  # of the peak, so that twilight says little about the clouds


@dataclass(frozen=True, eq=False)
class Part:
    """Of the load or of the PV. All is in kW, and NaN only in `usual_kw`, where nothing is known."""

    usual_kw: FloatArray
    shifts: FloatArray  # (F, ...) regressors of the mean's distance from the usual; first the latest error
    low_kw: FloatArray
    median_kw: FloatArray
    high_kw: FloatArray
    spread_kw: FloatArray  # the mean distance from the usual, of late
    unrest_kw: FloatArray  # the same, if the last day's is anything to go by


@dataclass(frozen=True, eq=False)
class Regressors:
    load: Part
    pv: Part
    lead_h: FloatArray
    informed: BoolArray  # whether any of the target's weather is known
    weather: FloatArray  # (2, F, ...) further shifts of the load and of the PV, where it is


def regressors(
    past: Past, calendar: Calendar, origin: IntArray, target: IntArray, weather_known: BoolArray
) -> Regressors:
    """`weather_known`, shape (W, ...), says which columns may be read at each target."""
    lead_h = (target - origin) * past.intervals.step_h
    clock, sun = Days.by_clock(past.intervals, calendar), Days.by_sun(past.intervals)
    lags = _weather_lags(past, sun, origin)
    load, pv = _load(past, clock, origin, target, lags), _pv(past, sun, origin, target, lags)
    known = weather_known & ~np.isnan(past.weather[:, target])
    weather = np.zeros((2, len(known), 3, *target.shape))
    for index, column in enumerate(past.weather):
        for part, (power_kw, days) in enumerate([(past.load_kw, clock), (past.pv_kw, sun)]):
            if known[index].any():
                weather[part, index] = known[index] * _weather_shifts(power_kw, column, days, origin, target)
    return Regressors(load, pv, lead_h, known.sum(axis=0) > 0, weather.reshape(2, 3 * len(known), *target.shape))


def _load(past: Past, days: Days, origin: IntArray, target: IntArray, weather_lags: list[FloatArray]) -> Part:
    table, hour = days.table(past.load_kw), HOUR_S // past.intervals.step_s
    row, cell = days.cell[target] // days.per_day, days.latest(origin, target)
    kinds = np.where(np.equal.outer(range(2), days.working), 1, _UNLIKE)
    weekdays = np.where(np.equal.outer(range(7), days.weekday), 1, _UNLIKE)
    by_kind = fading_mean(table, 14, kinds)
    expected = np.roll(by_kind, 1, axis=1)[days.working, np.arange(len(table))]
    expected[0] = np.nan
    surprise = table - expected

    def of_kind(means: FloatArray, at: IntArray = cell) -> FloatArray:
        return means.take(days.working[row] * table.size + at)

    usual, slow = of_kind(by_kind), of_kind(fading_mean(table, 50, kinds))
    beside = (days.latest(origin, np.clip(target + n, origin, len(days.cell) - 1)) for n in (-hour, hour))
    weekly = fading_mean(table, 50, weekdays).take(days.weekday[row] * table.size + cell)
    spread = fading_mean(np.abs(surprise), 14)
    spread_kw, errors, scales = spread.take(cell), surprise.take(days.cell), spread.take(days.cell - days.per_day)
    spans = (1, 2, 4 * hour, 24 * hour, 168 * hour)
    shifts = [
        *(_mean_before(errors, span)[origin] for span in spans),
        *(_ratio_before(errors, scales, span)[origin] * spread_kw for span in spans),
        slow - usual,
        weekly - slow,
        of_kind(fading_mean(table, 4, kinds)) - usual,
        fading_mean(table, 14).take(cell) - usual,
        sum(of_kind(by_kind, at) for at in beside) / 2 - usual,
        surprise.take(cell),
        fading_mean(surprise, 2).take(cell),
        fading_mean(surprise, 7).take(cell),
    ]
    shifts += [past.load_kw[origin - 1] - usual, *(lag * spread_kw for lag in weather_lags)]
    low, median, high = (part.take(cell) for part in running_quantiles(table, 28, (0.1, 0.5, 0.9)))
    unrest_kw = spread_kw * _ratio_before(np.abs(errors), scales, 24 * hour)[origin]
    return Part(usual, *map(_or_zero, (_stack([*shifts, median - usual]), low, median, high, spread_kw, unrest_kw)))


def _pv(past: Past, days: Days, origin: IntArray, target: IntArray, weather_lags: list[FloatArray]) -> Part:
    table, hour = days.table(past.pv_kw), HOUR_S // past.intervals.step_s
    cell, before = days.latest(origin, target), days.cell - days.per_day
    mean, quantiles = fading_mean(table, 10), running_quantiles(table, 20, (0.15, 0.5, 1))
    usual, (low, median, clear) = mean.take(cell), (part.take(cell) for part in quantiles)
    errors, scales = past.pv_kw - mean.take(before), quantiles[-1].take(before)
    twilight = _LEAST_SUN * np.fmax.accumulate(_or_zero(scales))
    scales = np.maximum(scales, twilight)
    shifts = [_ratio_before(errors, scales, span)[origin] * clear for span in (1, 2, 4 * hour, 24 * hour)]
    shifts += [usual, clear - usual, median - usual, *(fading_mean(table, n).take(cell) - usual for n in (3, 30))]
    # The share of the clear sky's power that last came through holds on, but only if the sun was up.
    clearness, up = (_ratio_before(part, scales, 1)[origin] for part in (past.pv_kw, quantiles[-1].take(before)))
    shifts += [clearness * clear - up * usual, _mean_before(errors, 1)[origin] * (clear > 0)]
    shifts += [lag * clear for lag in weather_lags]
    spread = fading_mean(days.table(np.abs(errors)), 14)
    spread_kw = spread.take(cell)
    unrest_kw = spread_kw * _ratio_before(np.abs(errors), spread.take(before), 24 * hour)[origin]
    return Part(usual, *map(_or_zero, (_stack(shifts), low, median, clear, spread_kw, unrest_kw)))


def _weather_lags(past: Past, days: Days, origin: IntArray) -> list[FloatArray]:
    """How unusual each column was over the last 3 h that were over and known."""
    lags = []
    for column, known_s in zip(past.weather, past.weather_known_s, strict=True):
        errors = column - fading_mean(days.table(column), 14).take(days.cell - days.per_day)
        end = np.minimum(origin, np.searchsorted(known_s, past.intervals.starts_s[origin], side="right"))
        lags.append(_mean_before(errors, 3 * HOUR_S // past.intervals.step_s)[end])
    return lags


def _weather_shifts(
    power_kw: FloatArray, column: FloatArray, days: Days, origin: IntArray, target: IntArray
) -> FloatArray:
    """The target's unusual weather: as it is, and times two slopes that power has had on it at that time of day."""
    both = ~np.isnan(power_kw + column)
    power, weather = (days.table(np.where(both, values, np.nan)) for values in (power_kw, column))
    cell = days.latest(origin, target)
    x, y, xx, xy = (fading_mean(table, 10).take(cell) for table in (weather, power, weather**2, weather * power))
    unusual = column[target] - x
    # Each slope gives way where the weather at the target is far outside what it was estimated on.
    slope = ratio(xy - x * y, xx - x**2 + 0.05 * unusual**2 + 1e-9 * xx, otherwise=0)
    proportion = ratio(xy, xx + 0.05 * unusual**2, otherwise=0)
    return _or_zero(np.array([unusual, slope * unusual, proportion * unusual]))


def _mean_before(values: FloatArray, span: int) -> FloatArray:
    """For each interval, the mean of the `span` before it, in which a gap counts as 0."""
    sums = np.append(np.zeros(span + 1), _or_zero(values[:-1]).cumsum())
    return (sums[span:] - sums[:-span]) / span


def _ratio_before(values: FloatArray, scales: FloatArray, span: int) -> FloatArray:
    """It is bounded, since after a flat stretch the first change is any number of times the usual one."""
    means = (_mean_before(np.where(np.isnan(values + scales), 0, part), span) for part in (values, scales))
    return np.clip(ratio(*means, otherwise=0), -_MOST_UNUSUAL, _MOST_UNUSUAL)


def _stack(parts: list[FloatArray]) -> FloatArray:
    return np.array(np.broadcast_arrays(*parts))


def _or_zero(values: FloatArray) -> FloatArray:
    return np.where(np.isnan(values), 0, values)
