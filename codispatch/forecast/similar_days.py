"""Scenarios from the most recent days of the same kind.

References
----------
Sossan et al. (2016), section III-A: the sets A and B, with the distance counted in days between the dates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import islice
from typing import ClassVar

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.model.arrays import FloatArray
from codispatch.model.errors import InputError
from codispatch.model.flexibility import PLACEHOLDER
from codispatch.model.forecast import Forecast, History, Measured
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline, local_text, same_clock_s

FEWEST_DAYS = 2
_FURTHEST_DAYS = 3660
_LONGEST_PART_S = 23 * HOUR_S - 1  # Any longer part of a day counts as a whole one.


@dataclass(frozen=True, eq=False)
class _LikeDay:
    days_back: int
    levels: FloatArray  # (S, T), on the steps of the day that it stands in for


@dataclass(frozen=True)
class SimilarDays:
    """Each past day is one scenario for all sources and cars together, which keeps what they have in common."""

    sees_future: ClassVar[bool] = False

    scenarios: int
    calendar: Calendar

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        parts = timeline.days()
        found = [self._like_days(history.sources, day, part, issued_s) for day, part in parts]
        # The day that is planned is the first whole one. Around it, other days may have to be used twice.
        whole = [
            days for (_, part), days in zip(parts, found, strict=True) if part.end_s - part.start_s > _LONGEST_PART_S
        ]
        count = len((whole or found)[0])
        levels = [np.hstack([days[n % len(days)].levels for days in found]) for n in range(count)]
        by_part = [_arrivals(history.sessions, part, days) for (_, part), days in zip(parts, found, strict=True)]
        arrivals = [Sessions.join([tables[n % len(tables)] for tables in by_part]) for n in range(count)]
        return Forecast(
            weights=np.full(count, 1 / count),
            levels=np.stack(levels, axis=1),
            arrivals=tuple(cars.arriving(timeline, after_s=issued_s) for cars in arrivals),
        )

    def _like_days(self, sources: Sequence[Measured], day: date, part: Timeline, issued_s: int) -> list[_LikeDay]:
        found = list(islice(self._search(sources, day, part, issued_s), self.scenarios))
        needed = min(FEWEST_DAYS, self.scenarios)
        if len(found) >= needed:
            return found
        kind = "working days" if self.calendar.is_working_day(day) else "days off"
        short = [s for s in sources if len(list(islice(self._search([s], day, part, issued_s), needed))) < needed]
        raise InputError(
            f"too little history in {' and '.join(source.name for source in short or sources)}. "
            f"To forecast {day}, similar_days needs {needed} complete {kind} before {local_text(issued_s, part.zone)}, "
            f"and there {'is 1' if len(found) == 1 else f'are {len(found)}'}. "
            "Start later, add earlier data, or set forecast.method to perfect."
        )

    def _search(self, sources: Sequence[Measured], day: date, part: Timeline, issued_s: int) -> Iterator[_LikeDay]:
        """Past days of the same kind on which every source is known throughout, the most recent first."""
        first_s = max((int(source.series.edges_s[0]) for source in sources), default=0)
        working = self.calendar.is_working_day(day)
        for days_back in range(1, min((part.end_s - first_s) // DAY_S + 1, _FURTHEST_DAYS) + 1):
            if self.calendar.is_working_day(day - timedelta(days=days_back)) != working:
                continue
            # People keep to the clock when it changes; the sun does not.
            by_clock_s, by_sun_s = same_clock_s(part.starts_s, -days_back, part.zone), part.starts_s - days_back * DAY_S
            levels = [s.series.means(by_sun_s if s.follows_sun else by_clock_s, part.step_s) for s in sources]
            if by_clock_s[-1] + part.step_s <= issued_s and not np.isnan(levels).any():
                yield _LikeDay(days_back, np.reshape(levels, (len(sources), part.steps)))


def _arrivals(past: Sessions, part: Timeline, days: list[_LikeDay]) -> list[Sessions]:
    """The arrivals of each like day that the log covers, moved to the day at hand."""
    tables = []
    for day in days:
        start_s, end_s = same_clock_s(np.array([part.start_s, part.end_s]), -day.days_back, part.zone)
        if (past.arrival_s < start_s + DAY_S).any():
            cars = past.take((past.arrival_s >= start_s) & (past.arrival_s < end_s))
            arrival_s = same_clock_s(cars.arrival_s.astype(np.int64), day.days_back, part.zone)
            tables.append(_as_placeholders(cars, arrival_s.astype(float)))
    return tables or [Sessions.empty()]


def _as_placeholders(cars: Sessions, arrival_s: FloatArray) -> Sessions:
    """Cars that take what these took, and that can wait as long as a controller would have let these wait."""
    charging_s = HOUR_S * cars.energy_kwh / cars.max_power_kw
    expected_stay_s = cars.expected_departure_s - cars.arrival_s
    laxity_s = np.maximum(expected_stay_s - HOUR_S * cars.expected_kwh / cars.max_power_kw, 0)
    stay_s = cars.departure_s - cars.arrival_s
    deadline_s = np.minimum(laxity_s + charging_s, stay_s)
    return replace(
        cars,
        unit=np.full(len(cars), PLACEHOLDER),
        arrival_s=arrival_s,
        departure_s=arrival_s + stay_s,
        expected_departure_s=arrival_s + deadline_s,
        expected_kwh=np.minimum(cars.energy_kwh, cars.max_power_kw * deadline_s / HOUR_S),
    )
