"""The axes of charts: where their ticks stand, and their labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.report import text

_VALUE_INTERVALS = 6
_TIME_INTERVALS = 8
_FLAT_BELOW = 1e-4
"""A range narrower than this is the solvers' noise, which an axis must not magnify."""


@dataclass(frozen=True)
class AxisTick:
    """A mark on an axis. `share` runs from 0 to 1 along it, and a narrow chart drops the labels of `minor` ticks."""

    share: float
    label: str
    minor: bool = False


@dataclass(frozen=True)
class ValueAxis:
    """A linear axis with a tick at every `interval`. Values are divided by `divisor` to be in its `unit`."""

    low: float
    high: float
    interval: float
    unit: str
    divisor: float

    @classmethod
    def of_series(cls, series: Sequence[FloatArray], unit: str, *, from_zero: bool) -> "ValueAxis":
        """Return an axis that covers all finite values of some series."""
        values = np.concatenate([np.zeros(1 if from_zero else 0), *series])
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        return cls.covering(low, high, unit)

    @classmethod
    def covering(cls, low: float, high: float, unit: str = "") -> "ValueAxis":
        """Return the finest axis with ticks at 1, 2 or 5 times a power of ten, and a tick at each end."""
        unit, divisor = text.unit_for(max(-low, high), unit)
        low, high = low / divisor, high / divisor
        if high - low < _FLAT_BELOW:
            margin = 1.0 if abs(low) < _FLAT_BELOW else abs(low) / 10
            low, high = low - margin, high + margin
        decade = 10.0 ** math.floor(math.log10((high - low) / _VALUE_INTERVALS))
        for interval in (decade * factor for factor in (1, 2, 5, 10, 20)):
            # An overshoot far thinner than a line earns no further interval.
            first, last = math.floor(low / interval + 1e-3), math.ceil(high / interval - 1e-3)
            if last - first <= _VALUE_INTERVALS:
                break
        return cls(first * interval, last * interval, interval, unit, divisor)

    def share(self, value: float) -> float:
        """Return how far along the axis a value lies, from 0 to 1."""
        return (value / self.divisor - self.low) / (self.high - self.low)

    @property
    def decimals(self) -> int:
        return max(0, -math.floor(math.log10(self.interval) + 1e-9))

    def ticks(self) -> list[AxisTick]:
        intervals = round((self.high - self.low) / self.interval)
        return [
            AxisTick(index / intervals, text.number(self.low + index * self.interval, self.decimals))
            for index in range(intervals + 1)
        ]


@dataclass(frozen=True)
class TimeAxis:
    """An axis of equal steps in elapsed time, labelled by the local clock."""

    start_s: float
    step_s: float
    steps: int
    timezone: str

    def ticks(self) -> list[AxisTick]:
        zone, span_s = ZoneInfo(self.timezone), self.steps * self.step_s
        first, last = (datetime.fromtimestamp(at_s, zone).date() for at_s in (self.start_s, self.start_s + span_s))
        marks = [((when.timestamp() - self.start_s) / span_s, label) for when, label in _clock_marks(first, last, zone)]
        shown = [(share, label) for share, label in marks if 0 <= share <= 1]
        crowded = len(shown) > _TIME_INTERVALS // 2 + 1
        return [AxisTick(share, label, crowded and index % 2 == 1) for index, (share, label) in enumerate(shown)]


def _clock_marks(first: date, last: date, zone: ZoneInfo) -> list[tuple[datetime, str]]:
    """Return labelled round hours, days or months from the first day to the last."""
    days = max(1, (last - first).days)
    dates = [first + timedelta(days=index) for index in range(days + 1)]
    for hours in (3, 6, 12, 24, 2 * 24, 7 * 24, 14 * 24):
        if 24 * days <= hours * _TIME_INTERVALS:
            chosen = dates[:: max(1, hours // 24)]
            return [_hour_mark(day, hour, zone) for day in chosen for hour in range(0, 24, hours)]
    firsts = [day for day in dates if day.day == 1]
    months = next((n for n in (1, 2, 3, 6, 12) if len(firsts) <= n * _TIME_INTERVALS + 1), 24)
    return [
        (datetime.combine(day, time(), zone), str(day.year) if day.month == 1 else text.MONTHS[day.month - 1])
        for day in firsts
        if (12 * day.year + day.month - 1) % months == 0
    ]


def _hour_mark(day: date, hour: int, zone: ZoneInfo) -> tuple[datetime, str]:
    # The round trip turns an hour that the clock skips into the one that it shows instead.
    when = datetime.fromtimestamp(datetime.combine(day, time(hour), zone).timestamp(), zone)
    return when, f"{when:%H:%M}" if hour else text.day(day, year=False)
