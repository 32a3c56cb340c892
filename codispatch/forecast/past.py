"""A feeder's history on a regression's intervals: the sum of its loads, the sum of its PV, and the weather."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from codispatch.forecast.daily import by_day, without_dropouts
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.forecast import SourceHistory
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, Timeline
from codispatch.model.weather import Weather


@dataclass(frozen=True, eq=False)
class Past:
    """The history on I intervals, with W weather series. Values are NaN in gaps, and where they are not yet known."""

    intervals: Timeline
    load_kw: FloatArray  # (I,)
    pv_kw: FloatArray  # (I,) what is generated
    weather: FloatArray  # (W, I)
    weather_known_s: IntArray  # (W, I) from when each value may be used; it never falls

    @classmethod
    def of(
        cls, sources: Sequence[SourceHistory], weather: Sequence[Weather], intervals: Timeline, issued_s: int
    ) -> "Past":
        """Resample the sources, and the weather that is known at `issued_s`, to the intervals."""
        load_kw, sun_kw = (
            total_kw([source for source in sources if source.follows_sun == sun], intervals) for sun in (False, True)
        )
        values = np.empty((len(weather), intervals.steps))
        known_s = np.empty(values.shape, dtype=np.int64)
        for index, column in enumerate(weather):
            series = column.known_at(issued_s)
            ends_s = np.append(series.edges_s, END_OF_TIME_S)[np.searchsorted(series.edges_s, intervals.ends_s)]
            values[index] = series.on(intervals)
            known_s[index] = ends_s - column.known_ahead_s
        return cls(intervals, load_kw=load_kw, pv_kw=-sun_kw, weather=values, weather_known_s=known_s)

    @property
    def per_day(self) -> int:
        """The number of intervals in a day."""
        return DAY_S // self.intervals.step_s

    @property
    def net_kw(self) -> FloatArray:
        """The load less the PV."""
        return self.load_kw - self.pv_kw

    def between(self, start_s: int, end_s: int) -> "Past":
        """Return the part of the history between two times."""
        first, end = np.clip([self.intervals.index(start_s), self.intervals.index(end_s)], 0, self.intervals.steps)
        part = slice(first, end)
        return Past(
            intervals=self.intervals.window(int(first), int(end - first)),
            load_kw=self.load_kw[part],
            pv_kw=self.pv_kw[part],
            weather=self.weather[:, part],
            weather_known_s=self.weather_known_s[:, part],
        )

    def without_dropouts(self) -> "Past":
        """Return the history with the load meter's dropouts as gaps."""
        return replace(self, load_kw=without_dropouts(self.load_kw, self.per_day))


def load_bounds_kw(load_kw: FloatArray) -> tuple[float, float]:
    """Return bounds on the load: its past range, widened by half on each side. A constant sign is kept."""
    low_kw, high_kw = float(np.nanmin(load_kw)), float(np.nanmax(load_kw))
    margin_kw = (high_kw - low_kw) / 2
    lowest_kw = max(low_kw - margin_kw, 0 if low_kw >= 0 else -np.inf)
    return lowest_kw, min(high_kw + margin_kw, 0 if high_kw <= 0 else np.inf)


def total_kw(sources: Sequence[SourceHistory], intervals: Timeline) -> FloatArray:
    """Return the sum of the sources on the intervals.

    A source in a gap repeats its last measured day. Where over half of the mean power is missing, the sum is NaN.
    """
    parts = [series.on(intervals) for series in _merged(sources, intervals)]
    if len(parts) < 2:
        return parts[0] if parts else np.zeros(intervals.steps)
    total, missing_kw = np.zeros((2, intervals.steps))
    all_means_kw = 0.0
    for part in parts:
        table = by_day(part, DAY_S // intervals.step_s)
        last = np.maximum.accumulate(np.where(np.isnan(table), 0, np.arange(len(table))[:, None]))
        total += np.take_along_axis(table, last, axis=0).ravel()[: intervals.steps]
        mean_kw = np.nansum(np.abs(part)) / max(np.count_nonzero(~np.isnan(part)), 1)
        missing_kw += mean_kw * np.isnan(part)
        all_means_kw += mean_kw
    return np.where((missing_kw > all_means_kw / 2) | np.isnan(parts).all(axis=0), np.nan, total)


def _merged(sources: Sequence[SourceHistory], intervals: Timeline) -> list[Series]:
    """Return the sources in kW. Those with the same stamps and gaps are summed, since resampling each is slow."""
    merged: list[Series] = []
    for source in sources:
        first = max(int(np.searchsorted(source.series.edges_s, intervals.start_s, side="right")) - 1, 0)
        edges_s = source.series.edges_s[first:]
        power_kw = source.kw_per_level * source.series.values[first:]
        gaps = np.isnan(power_kw)
        for other in merged[:3]:
            if np.array_equal(other.edges_s, edges_s) and np.array_equal(np.isnan(other.values), gaps):
                np.add(other.values, power_kw, out=other.values)
                break
        else:
            merged.append(Series(edges_s, power_kw))
    return merged
