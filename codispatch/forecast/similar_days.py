"""The similar-day forecast: each scenario is a recent day of the same kind, working day or day off.

References
----------
Sossan et al. (2016), section III-A: the sets A, B and C, with the distance counted in days between the dates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import chain, islice, pairwise
from typing import ClassVar

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.like_days import expected_arrivals, like_days
from codispatch.model.arrays import FloatArray
from codispatch.model.errors import InputError
from codispatch.model.forecast import Forecast, History, SourceHistory, source_names
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline, local_text, same_clock_s
from codispatch.model.weather import Weather

FEWEST_DAYS = 2
_MOST_GAP_DAYS = 56  # Days that lie behind more missing data than this are of another season.
_WHOLE_DAY_S = 23 * HOUR_S  # The shortest day, when the clocks go forward.
_DAY_UNKNOWN = (
    "The irradiance of the day to plan was not known yet, so the like days are the most recent ones. "
    "Give a forecast of it, with a known_ahead that reaches the day's end."
)
_PAST_UNKNOWN = (
    "The irradiance of too few past days is known, so the like days are the most recent ones. Add its history."
)


@dataclass(frozen=True, eq=False)
class _LikeDay:
    """A past day on which every source is known."""

    days_back: int
    levels: FloatArray  # (S, T), on the steps of the day that it stands in for


@dataclass(frozen=True)
class SimilarDays:
    """The `similar_days` forecaster.

    Each past day is one scenario for all sources and cars together, which keeps their correlation.
    """

    sees_future: ClassVar[bool] = False

    scenarios: int
    calendar: Calendar
    irradiance: Weather | None = None

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        """Return up to `scenarios` equally likely scenarios. Each local day of the timeline has its own like days."""
        parts = timeline.days()
        chosen, warnings = zip(
            *(self._choose(history.sources, day, part, issued_s) for day, part in parts), strict=True
        )
        # The day that is planned is the first whole one, or else the longest part. Others may use a like day twice.
        planned = np.argmax([min(part.end_s - part.start_s, _WHOLE_DAY_S) for _, part in parts])
        count = len(chosen[planned])
        levels = [np.hstack([days[n % len(days)].levels for days in chosen]) for n in range(count)]
        days_back = [[day.days_back for day in days] for days in chosen]
        return Forecast(
            weights=np.full(count, 1 / count),
            levels=np.stack(levels, axis=1),
            arrivals=expected_arrivals(
                history.sessions, self.calendar, timeline, days_back, issued_s=issued_s, count=count
            ),
            warnings=warnings[planned],
        )

    def _choose(
        self, sources: Sequence[SourceHistory], day: date, part: Timeline, issued_s: int
    ) -> tuple[list[_LikeDay], tuple[str, ...]]:
        """Return the like days, and a warning if the irradiance could not be used.

        With irradiance, these are the nearest in irradiance among twice as many. Otherwise they are the most recent.
        """
        candidates = self._like_days(sources, day, part, issued_s)
        recent = candidates[: self.scenarios]
        if self.irradiance is None:
            return recent, ()
        distance = _irradiance_distances(
            self.irradiance.known_at(issued_s), part, [like.days_back for like in candidates]
        )
        if distance is None or np.isfinite(distance).sum() < len(recent):
            return recent, (_DAY_UNKNOWN if distance is None else _PAST_UNKNOWN,)
        return [candidates[n] for n in np.sort(np.argsort(distance, kind="stable")[: self.scenarios])], ()

    def _like_days(self, sources: Sequence[SourceHistory], day: date, part: Timeline, issued_s: int) -> list[_LikeDay]:
        """Return the candidate days, the most recent first, or raise `InputError` if there are too few."""
        days = list(islice(self._search(sources, day, part, issued_s), self.scenarios * (2 if self.irradiance else 1)))
        needed = min(FEWEST_DAYS, self.scenarios)
        if len(days) >= needed:
            return days
        kind = "working days" if self.calendar.is_working_day(day) else "days off"
        short = [s for s in sources if len(list(islice(self._search([s], day, part, issued_s), needed))) < needed]
        first_s = max((int(source.series.edges_s[0]) for source in sources), default=issued_s)
        too_old = f"Days that lie behind over {_MOST_GAP_DAYS} days of gaps are too old. "
        raise InputError(
            f"too little history in {source_names(short or sources)}. "
            f"The forecast of {day} needs {needed} complete {kind} before {local_text(issued_s, part.zone)}, "
            f"and there {'is 1' if len(days) == 1 else f'are {len(days)}'}. "
            f"{too_old if issued_s - first_s > _MOST_GAP_DAYS * DAY_S else ''}"
            "Start later, add earlier data, or set forecast.method to perfect."
        )

    def _search(self, sources: Sequence[SourceHistory], day: date, part: Timeline, issued_s: int) -> Iterator[_LikeDay]:
        """Yield the past days of the same kind on which every source is known throughout, the most recent first.

        The search ends once incomplete days have pushed it back by more than `_MOST_GAP_DAYS` in all.
        """
        first_s = max((int(source.series.edges_s[0]) for source in sources), default=0)
        gap_days = 0
        candidates = like_days(self.calendar, day, part, since_s=first_s, issued_s=issued_s)
        for previous, days_back in pairwise(chain([0], candidates)):
            # People keep to the clock when it changes; the sun does not.
            by_clock_s = same_clock_s(part.starts_s, -days_back, part.zone)
            by_sun_s = part.starts_s - days_back * DAY_S
            levels = [s.series.means(by_sun_s if s.follows_sun else by_clock_s, part.step_s) for s in sources]
            if not np.isnan(levels).any():
                yield _LikeDay(days_back, np.reshape(levels, (len(sources), part.steps)))
            elif (gap_days := gap_days + days_back - previous) > _MOST_GAP_DAYS:
                return


def _irradiance_distances(irradiance: Series, part: Timeline, days_back: Sequence[int]) -> FloatArray | None:
    """Return how far each past day's mean over the same hours lies from that of `part`, or None if that is unknown."""
    coming, *past = irradiance.means(part.start_s - DAY_S * np.array([0, *days_back]), part.end_s - part.start_s)
    return None if np.isnan(coming) else np.abs(np.array(past) - coming)
