"""The present forecast and its replays, which are the same forecast as it would have been made whole days earlier."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from codispatch.forecast.past import Past
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.forecast import SourceHistory
from codispatch.model.timeline import DAY_S, Timeline
from codispatch.model.weather import Weather

HISTORY_DAYS = 126
_MOST_REPLAYS = 112
_FEWEST_REPLAYS = 10  # So many must have a known outcome at every step.
_WARM_UP_DAYS = 3  # The history that a replay needs before it.


@dataclass(frozen=True, eq=False)
class Replays:
    """R forecasts of T steps. Row 0 is the present one, and row r is issued r days earlier."""

    past: Past
    origin: IntArray  # (R, 1) the index in the history of the first step whose measurement is not known
    target: IntArray  # (R, T) the index in the history of each step that is forecast
    weather_known: BoolArray  # (W, R, T) where each weather series may be read

    @classmethod
    def of(
        cls, sources: Sequence[SourceHistory], weather: Sequence[Weather], timeline: Timeline, issued_s: int
    ) -> "Replays | None":
        """Line up the forecasts on the history that is known at the issue. Return None if that is too short."""
        known_s = min(issued_s, timeline.start_s)
        known = [replace(source, series=source.series.known_at(known_s)) for source in sources]
        first = timeline.index(known_s - HISTORY_DAYS * DAY_S)
        past = Past.of(known, weather, timeline.window(first, timeline.steps - first), issued_s)
        measured_s = past.intervals.starts_s[~np.isnan(past.net_kw)]
        if not len(measured_s):
            return None
        past = past.between(int(measured_s[0]), timeline.end_s).without_dropouts()
        is_measured = ~np.isnan(past.net_kw)
        now = int(np.flatnonzero(is_measured)[-1]) + 1
        days_back = np.arange(min(now // past.per_day - _WARM_UP_DAYS, _MOST_REPLAYS) + 1)[:, None]
        target = past.intervals.index(timeline.start_s) + np.arange(timeline.steps) - past.per_day * days_back
        if is_measured[target].sum(axis=0).min() < _FEWEST_REPLAYS:
            return None
        weather_known = (past.weather_known_s[:, target] <= issued_s - DAY_S * days_back) & ~np.isnan(
            past.weather[:, target]
        )
        # The replays go without the weather that is missing at present, so that their errors are those to expect.
        has_history = (weather_known & is_measured[target]).sum(axis=1, keepdims=True) >= _FEWEST_REPLAYS
        return cls(past, now - past.per_day * days_back, target, weather_known & weather_known[:, :1] & has_history)

    @property
    def lead_h(self) -> FloatArray:
        """The time from the last measurement to the middle of each step. Shape (T,)."""
        return (self.target[0] - self.origin[0] + 0.5) * self.past.intervals.step_h

    @property
    def steps_per_hour(self) -> int:
        """The number of steps in an hour."""
        return max(self.past.per_day // 24, 1)

    def weights(self, half_life_days: float) -> FloatArray:
        """Return a weight for each forecast that halves with its age. Shape (R,)."""
        return 0.5 ** (np.arange(len(self.target)) / half_life_days)
