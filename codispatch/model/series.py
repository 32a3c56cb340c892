"""A time series at the resolution of its measurement. A value becomes known when its interval ends."""

from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, Timeline


@dataclass(frozen=True, eq=False)
class Series:
    """A piecewise constant series: `values[i]` is the mean from `edges_s[i]` to `edges_s[i + 1]`, or NaN if missing."""

    edges_s: IntArray
    values: FloatArray
    held: BoolArray | None = None  # where a file has a gap, which the value before it fills

    @classmethod
    def constant(cls, value: float) -> "Series":
        """Return a series that has one value for all time."""
        return cls(np.array([-END_OF_TIME_S, END_OF_TIME_S]), np.array([value]))

    @classmethod
    def over(cls, timeline: Timeline, values: FloatArray) -> "Series":
        """Return a series with one value for each of the timeline's steps."""
        return cls(np.append(timeline.starts_s, timeline.end_s), values)

    def scaled(self, factor: float) -> "Series":
        """Return the series multiplied by a factor."""
        return Series(self.edges_s, self.values * factor, self.held)

    def known_at(self, time_s: int) -> "Series":
        """Return the intervals that have ended by `time_s`."""
        ended = int(np.searchsorted(self.edges_s[1:], time_s, side="right"))
        return Series(self.edges_s[: ended + 1], self.values[:ended])

    def known_from_s(self, time_s: int) -> int:
        """Return when everything before `time_s` is known: the end of the interval that reaches it."""
        return int(self.edges_s[np.searchsorted(self.edges_s, time_s)])

    def is_held(self, start_s: int, end_s: int) -> bool:
        """Return whether any value between the two times only fills a gap."""
        first, last = self.edges_s.searchsorted([start_s + 1, end_s])
        return self.held is not None and bool(self.held[first - 1 : last].any())

    def on(self, timeline: Timeline) -> FloatArray:
        """Return the mean over each of the timeline's steps."""
        if timeline.steps == 1:  # A tick mostly lies within one interval, and there are thousands a day.
            after = int(self.edges_s.searchsorted(timeline.start_s, side="right"))
            if 0 < after < len(self.edges_s) and timeline.end_s <= self.edges_s[after]:
                return self.values[after - 1 : after].astype(float)
        return self.means(timeline.starts_s, timeline.step_s)

    def means(self, starts_s: IntArray, length_s: int) -> FloatArray:
        """Return the mean over windows of equal length, which conserves energy. A window with any gap gives NaN."""
        means = np.full(len(starts_s), np.nan)
        inside = (starts_s >= self.edges_s[0]) & (starts_s + length_s <= self.edges_s[-1])
        starts_s = starts_s[inside]
        first = np.searchsorted(self.edges_s, starts_s, side="right") - 1
        count = np.searchsorted(self.edges_s, starts_s + length_s) - first
        # List every pair of a window and an interval that overlap.
        window = np.repeat(np.arange(len(starts_s)), count)
        interval = first[window] + np.arange(len(window)) - (np.cumsum(count) - count)[window]
        from_s = np.maximum(self.edges_s[interval], starts_s[window])
        until_s = np.minimum(self.edges_s[interval + 1], starts_s[window] + length_s)
        means[inside] = np.bincount(window, self.values[interval] * ((until_s - from_s) / length_s), len(starts_s))
        return means


def repeat_last_day(values: FloatArray, timeline: Timeline) -> FloatArray:
    """Fill each missing step with the value of 24 hours before, or failing that with the value of the step before."""
    values = values.copy()
    day = DAY_S // timeline.step_s
    for step in np.flatnonzero(np.isnan(values[1:])) + 1:
        values[step] = values[step - day if step >= day and not np.isnan(values[step - day]) else step - 1]
    return values
