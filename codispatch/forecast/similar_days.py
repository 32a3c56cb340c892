"""Scenarios from the most recent days of the same kind.

References
----------
Sossan et al. (2016), section III-A: the sets A and B, with the distance counted in days between the dates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import islice
from typing import ClassVar

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.like_days import expected_arrivals, like_days
from codispatch.model.arrays import FloatArray
from codispatch.model.errors import InputError
from codispatch.model.forecast import Forecast, History, Measured
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline, local_text, same_clock_s

FEWEST_DAYS = 2
_WHOLE_DAY_S = 23 * HOUR_S  # The shortest.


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
        # The day that is planned is the first whole one, or else the longest part. Others may use a like day twice.
        count = len(found[np.argmax([min(part.end_s - part.start_s, _WHOLE_DAY_S) for _, part in parts])])
        levels = [np.hstack([days[n % len(days)].levels for days in found]) for n in range(count)]
        days_back = [[day.days_back for day in days] for days in found]
        return Forecast(
            weights=np.full(count, 1 / count),
            levels=np.stack(levels, axis=1),
            arrivals=expected_arrivals(history.sessions, timeline, days_back, issued_s=issued_s, count=count),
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
        for days_back in like_days(self.calendar, day, part, since_s=first_s, issued_s=issued_s):
            # People keep to the clock when it changes; the sun does not.
            by_clock_s, by_sun_s = same_clock_s(part.starts_s, -days_back, part.zone), part.starts_s - days_back * DAY_S
            levels = [s.series.means(by_sun_s if s.follows_sun else by_clock_s, part.step_s) for s in sources]
            if not np.isnan(levels).any():
                yield _LikeDay(days_back, np.reshape(levels, (len(sources), part.steps)))
