"""Past days of the same kind as a coming one, and the cars that they lead one to expect."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import islice

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import PLACEHOLDER
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline, midnight_s, same_clock_s

_FURTHEST_DAYS = 3660
_WEEKS, _FEWEST_WEEKS, _DISTINCT = 12, 4, 3.0


def like_days(calendar: Calendar, day: date, part: Timeline, *, since_s: int, issued_s: int) -> Iterator[int]:
    """How many days back each day of the same kind lies on which this part of it is over, the most recent first."""
    working, last_s = calendar.is_working_day(day), part.starts_s[-1:]
    for days_back in range(1, min((part.end_s - since_s) // DAY_S + 1, _FURTHEST_DAYS) + 1):
        alike = calendar.is_working_day(day - timedelta(days=days_back)) == working
        if alike and same_clock_s(last_s, -days_back, part.zone)[0] + part.step_s <= issued_s:
            yield days_back


def latest_like_days(calendar: Calendar, timeline: Timeline, *, issued_s: int, count: int) -> list[list[int]]:
    """The `count` most recent ones for each day of a timeline."""
    since_s = issued_s - _FURTHEST_DAYS * DAY_S
    searches = (like_days(calendar, day, part, since_s=since_s, issued_s=issued_s) for day, part in timeline.days())
    return [list(islice(search, count)) for search in searches]


def expected_arrivals(
    past: Sessions,
    calendar: Calendar,
    timeline: Timeline,
    days_back: Sequence[Sequence[int]],
    *,
    issued_s: int,
    count: int,
) -> tuple[Sessions, ...]:
    """`count` scenarios of the cars to come. Each day of the timeline uses its like days in turn."""
    by_part = [
        _arrivals(past, day, part, _heeding_weekdays(past, calendar, day, part, issued_s, count) or back)
        for (day, part), back in zip(timeline.days(), days_back, strict=True)
    ]
    scenarios = (Sessions.join([tables[n % len(tables)] for tables in by_part]) for n in range(count))
    return tuple(cars.arriving(timeline, after_s=issued_s) for cars in scenarios)


def _heeding_weekdays(
    past: Sessions, calendar: Calendar, day: date, part: Timeline, issued_s: int, count: int
) -> list[int]:
    """Other like days, if one weekday stands apart from its kind, such as a quiet Friday.

    It then goes by its own past, and the other days go without it. Apart means that its mean energy differs from theirs
    by three standard errors.
    """
    if not len(past):
        return []
    since_s = max(int(past.arrival_s.min()) + DAY_S, issued_s - 7 * _WEEKS * DAY_S)
    back = np.array(list(like_days(calendar, day, part, since_s=since_s, issued_s=issued_s)), dtype=np.int64)
    days_back = (midnight_s(day, part.zone) + DAY_S - 1 - past.arrival_s) // DAY_S
    known = (days_back > 0) & (days_back <= back.max(initial=0))
    energy_kwh = np.bincount(days_back[known].astype(np.int64), past.energy_kwh[known], back.max(initial=0) + 1)[back]
    scores = np.zeros(7)
    for weekday in range(7):
        own, others = energy_kwh[back % 7 == weekday], energy_kwh[back % 7 != weekday]
        if min(len(own), len(others)) >= _FEWEST_WEEKS:
            variance = (len(own) * own.var() + len(others) * others.var()) / (len(back) - 2)
            scores[weekday] = abs(own.mean() - others.mean()) / np.sqrt(
                variance * (1 / len(own) + 1 / len(others)) + 1e-12
            )
    if scores.max() < _DISTINCT:
        return []
    return back[(back % 7 == scores.argmax()) == (scores.argmax() == 0)][:count].tolist()


def _arrivals(past: Sessions, day: date, part: Timeline, days_back: Sequence[int]) -> list[Sessions]:
    """The arrivals of each like day that the log covers, moved to the day at hand."""
    tables = []
    for back in days_back:
        if (past.arrival_s < midnight_s(day - timedelta(days=back - 1), part.zone)).any():
            start_s, end_s = same_clock_s(np.array([part.start_s, part.end_s]), -back, part.zone)
            cars = past.take((past.arrival_s >= start_s) & (past.arrival_s < end_s))
            arrival_s = same_clock_s(cars.arrival_s.astype(np.int64), back, part.zone)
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
