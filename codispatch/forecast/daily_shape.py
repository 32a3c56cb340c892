"""The seasonal part of the `arma` forecast: a source's usual level and spread at each time of day."""

from dataclasses import dataclass
from datetime import date, timedelta
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.daily import known_first, wall_clock_s
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline

_HALF_LIVES_DAYS = (2, 4, 10, 25)
_UNLIKE_WEIGHTS = (0.01, 0.2, 1.0)  # Of a working day in the mean for a day off, and the reverse.
_WEEKDAY_WEIGHTS = (1.0, 4.0)  # Of the same weekday.
_LEAST_SPREAD = 0.2  # As a share of the day's largest.
_LEAST_SUN = 0.07  # The least spread of PV as a share of its peak, so that twilight's deviations are not blown up.
_SUNLIT_DAYS = 14
_ABOVE_PEAK = 1.05  # PV is capped at this multiple of its peak,
_ABOVE_CLEAR_SKY = 2.0  # and at this multiple of its clear-sky output.


@dataclass(frozen=True, eq=False)
class DailyShape:
    """The decomposition level = usual + spread * x, and bounds on the level, for every past and future interval."""

    usual: FloatArray  # From earlier days alone, so that past deviations are like those to come. NaN on the first.
    spread: FloatArray
    lowest: float
    highest: FloatArray


def daily_shape(levels: FloatArray, intervals: Timeline, calendar: Calendar, *, follows_sun: bool) -> DailyShape:
    """Estimate a source's daily shape. `levels` has a value for each interval, and NaN in gaps and in the future."""
    clock_s = intervals.starts_s if follows_sun else wall_clock_s(intervals)  # The sun ignores clock changes.
    first_day = int(clock_s.min()) // DAY_S
    day = clock_s // DAY_S - first_day
    time_of_day = clock_s % DAY_S // intervals.step_s
    table = np.full((day.max() + 1, DAY_S // intervals.step_s), np.nan)
    cell = day, time_of_day
    table[cell] = levels
    if follows_sun:
        clear_sky = _clear_sky(table)
        peak = np.nanmax(table, initial=0)
        spread = np.maximum(clear_sky, _LEAST_SUN * peak or 1.0)
        highest = np.minimum(_ABOVE_PEAK * peak, _ABOVE_CLEAR_SKY * clear_sky)
        return DailyShape(usual=_usual(table, None)[cell], spread=spread[cell], lowest=0.0, highest=highest[cell])
    dates = [date(1970, 1, 1) + timedelta(days=first_day + n) for n in range(len(table))]
    usual = _usual(table, np.array([calendar.is_working_day(day) for day in dates]))
    spread = _spread(table - usual, reach=HOUR_S // intervals.step_s)
    lowest = 0.0 if np.nanmin(levels) >= 0 else -np.inf
    return DailyShape(usual[cell], spread[time_of_day], lowest=lowest, highest=np.full(len(levels), np.inf))


def _usual(table: FloatArray, working: BoolArray | None) -> FloatArray:
    """Return, for each day of a table (days, times of day), an exponentially weighted mean of the days before it.

    Of several weightings by age and by kind of day, it takes the one with the least squared error so far.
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
    """Return the root mean square at each time of day, over `reach` intervals to either side. It is positive."""
    squares = np.nansum(deviations**2, axis=0)
    count = (~np.isnan(deviations)).sum(axis=0)
    near = (np.arange(len(count))[:, None] + np.arange(-reach, reach + 1)) % len(count)
    spread = np.sqrt(squares[near].sum(axis=1) / np.maximum(count[near].sum(axis=1), 1))
    return np.maximum(spread, _LEAST_SPREAD * spread.max() or 1.0)


def _clear_sky(table: FloatArray) -> FloatArray:
    """Estimate the clear-sky output in each cell: the largest of the last `_SUNLIT_DAYS` values at that time of day.

    The first days, which have too few before them, use the first `_SUNLIT_DAYS` values.
    """
    known = ~np.isnan(table)
    output = np.fmax(known_first(table), 0)
    peaks = sliding_window_view(output, min(_SUNLIT_DAYS, len(table)), axis=0).max(axis=-1)
    earlier = np.cumsum(known, axis=0) - known
    return np.take_along_axis(peaks, np.maximum(earlier - _SUNLIT_DAYS, 0), axis=0)
