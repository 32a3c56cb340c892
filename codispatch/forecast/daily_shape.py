"""What is usual for a source at each time of day. The rest is left to its ARMA process."""

from dataclasses import dataclass
from datetime import date, timedelta
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.daily import wall_clock_s
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline

_HALF_LIVES_DAYS = (2, 4, 10, 25)
_UNLIKE_WEIGHTS = (0.01, 0.2, 1.0)  # Of a day of the other kind.
_WEEKDAY_WEIGHTS = (1.0, 4.0)
_LEAST_SPREAD = 0.2  # of the day's largest
_LEAST_SUN = 0.07  # of the peak, so that twilight's deviations are not blown up
_SUNLIT_DAYS = 14
_ABOVE_PEAK, _ABOVE_CLEAR_SKY = 1.05, 2.0


@dataclass(frozen=True, eq=False)
class DailyShape:
    """level = usual + spread * x, within the bounds. Each is given for every interval, past and future."""

    usual: FloatArray  # From earlier days alone, so that past deviations are like those to come. NaN on the first.
    spread: FloatArray
    lowest: float
    highest: FloatArray


def daily_shape(levels: FloatArray, intervals: Timeline, calendar: Calendar, *, follows_sun: bool) -> DailyShape:
    """`levels` has a value for each interval, which is NaN in gaps and in the future."""
    clock_s = _clock_s(intervals, follows_sun=follows_sun)
    first_day = int(clock_s.min()) // DAY_S
    day, slot = clock_s // DAY_S - first_day, clock_s % DAY_S // intervals.step_s
    table = np.full((day.max() + 1, DAY_S // intervals.step_s), np.nan)
    table[day, slot] = levels
    if follows_sun:
        usual, clear, peak = _usual(table, None), _clear_sky(table), np.nanmax(table, initial=0)
        spread = np.maximum(clear, _LEAST_SUN * peak or 1.0)
        highest = np.minimum(_ABOVE_PEAK * peak, _ABOVE_CLEAR_SKY * clear)
        return DailyShape(usual[day, slot], spread[day, slot], 0.0, highest[day, slot])
    dates = [date(1970, 1, 1) + timedelta(days=first_day + n) for n in range(len(table))]
    usual = _usual(table, np.array([calendar.is_working_day(day) for day in dates]))
    spread = _spread(table - usual, reach=HOUR_S // intervals.step_s)
    lowest = 0.0 if np.nanmin(levels) >= 0 else -np.inf
    return DailyShape(usual[day, slot], spread[slot], lowest, np.full(len(levels), np.inf))


def _clock_s(intervals: Timeline, *, follows_sun: bool) -> IntArray:
    """People keep to the clock when it changes; the sun does not."""
    return intervals.starts_s if follows_sun else wall_clock_s(intervals)


def _usual(table: FloatArray, working: BoolArray | None) -> FloatArray:
    """For each day of a table (days, slots), a weighted mean of the days before it.

    Of a few ways to weigh their age and their kind, it takes the one that has come nearest so far.
    """
    age = np.subtract.outer(np.arange(len(table)), np.arange(len(table)))
    likeness = [np.ones(age.shape)]
    if working is not None:
        alike = np.equal.outer(working, working)
        likeness = [
            np.where(alike, np.where(age % 7, 1, weekday), unlike)
            for unlike, weekday in product(_UNLIKE_WEIGHTS, _WEEKDAY_WEIGHTS)
        ]
    weights = np.array([(age > 0) * 0.5 ** (age / days) * like for days, like in product(_HALF_LIVES_DAYS, likeness)])
    # Unlike a matrix product, einsum adds in an order that no number of threads changes.
    total, weight = (np.einsum("wde,es->wds", weights, part) for part in (np.nan_to_num(table), 1.0 - np.isnan(table)))
    means = np.divide(total, weight, out=np.full(total.shape, np.nan), where=weight > 0)
    return means[np.argmin(np.nansum((means - table) ** 2, axis=(1, 2)))]


def _spread(deviations: FloatArray, *, reach: int) -> FloatArray:
    """The root mean square at each slot and `reach` slots to either side. It is positive."""
    squares, count = np.nansum(deviations**2, axis=0), (~np.isnan(deviations)).sum(axis=0)
    near = (np.arange(len(count))[:, None] + np.arange(-reach, reach + 1)) % len(count)
    spread = np.sqrt(squares[near].sum(axis=1) / np.maximum(count[near].sum(axis=1), 1))
    return np.maximum(spread, _LEAST_SPREAD * spread.max() or 1.0)


def _clear_sky(table: FloatArray) -> FloatArray:
    """For each day and slot, the largest of the last `_SUNLIT_DAYS` values, or early on of the first so many."""
    known = ~np.isnan(table)
    known_first = np.take_along_axis(np.fmax(table, 0), np.argsort(~known, axis=0, kind="stable"), axis=0)
    peaks = sliding_window_view(known_first, min(_SUNLIT_DAYS, len(table)), axis=0).max(axis=-1)
    earlier = np.cumsum(known, axis=0) - known
    return np.take_along_axis(peaks, np.maximum(earlier - _SUNLIT_DAYS, 0), axis=0)
