"""Series as tables of days by times of day, and running statistics over the days."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.daily import known_first, wall_clock_s
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.timeline import DAY_S, Timeline

SUNDAY = 6


@dataclass(frozen=True, eq=False)
class DayGrid:
    """The cell of each of I intervals in a table of days. Its first row is empty, and stands for all earlier days."""

    cell: IntArray  # (I,) row * per_day + time of day
    per_day: int
    weekday: IntArray  # (rows,) a holiday counts as a Sunday
    working: IntArray  # (rows,) 0 or 1

    @classmethod
    def by_clock(cls, intervals: Timeline, calendar: Calendar) -> "DayGrid":
        """Return the grid of local days and clock times, which loads follow."""
        clock_s = wall_clock_s(intervals)
        first, last = int(clock_s.min()) // DAY_S - 1, int(clock_s.max()) // DAY_S
        dates = [date(1970, 1, 1) + timedelta(days=n) for n in range(first, last + 1)]
        working = np.array([calendar.is_working_day(day) for day in dates], dtype=np.int64)
        weekday = np.array([day.weekday() for day in dates])
        weekday[(working == 0) & (weekday < 5)] = SUNDAY
        return cls((clock_s - first * DAY_S) // intervals.step_s, DAY_S // intervals.step_s, weekday, working)

    @classmethod
    def by_sun(cls, intervals: Timeline) -> "DayGrid":
        """Return a grid of 24-hour days that are all of one kind, since the sun knows no clock changes or days off."""
        per_day = DAY_S // intervals.step_s
        alike = np.zeros(intervals.steps // per_day + 2, dtype=np.int64)
        return cls(per_day + np.arange(intervals.steps), per_day, alike, alike)

    def table(self, values: FloatArray) -> FloatArray:
        """Arrange values, shape (I,), as (rows, per_day). Of an hour that the clock repeats, the first is kept."""
        table = np.full(len(self.working) * self.per_day, np.nan)
        first = np.diff(np.maximum.accumulate(self.cell), prepend=0) > 0
        table[self.cell[first]] = values[first]
        return table.reshape(-1, self.per_day)

    def latest(self, origin: IntArray, target: IntArray) -> IntArray:
        """Return the last cell at each target's time of day that was over when the interval `origin` began."""
        ahead = self.cell[target] - self.cell[origin]
        cell = self.cell[target] - (np.maximum(ahead, 0) // self.per_day + 1) * self.per_day
        return np.maximum(cell, 0)


def exponential_mean(table: FloatArray, half_life_days: float, weights: FloatArray | None = None) -> FloatArray:
    """Return the exponentially weighted mean of each row and those before it, skipping NaN.

    Further weights of the rows, shape (K, rows), give K tables.
    """
    known = ~np.isnan(table)
    row_weights = 2 ** (np.arange(len(table)) / half_life_days) * (1 if weights is None else weights)
    total, weight = ((row_weights[..., None] * part).cumsum(axis=-2) for part in (np.where(known, table, 0), known))
    return np.divide(total, weight, out=np.full(total.shape, np.nan), where=weight > 0)


def running_quantiles(table: FloatArray, days: int, probabilities: tuple[float, ...]) -> FloatArray:
    """Return quantiles of the last `days` known values up to each row, by nearest rank. Shape (Q, rows, per_day)."""
    padded = np.vstack([np.full((days, table.shape[1]), np.nan), known_first(table)])
    ordered = np.sort(sliding_window_view(padded, days, axis=0), axis=-1)
    count = (~np.isnan(table)).cumsum(axis=0)
    rank = np.rint(np.multiply.outer(probabilities, np.clip(count, 1, days) - 1)).astype(int)
    return ordered[count, np.arange(table.shape[1]), rank]
