"""Like days, which are past days of the same kind (working day or day off), and the EV arrivals that they predict."""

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
_WEEKS = 12  # The history that is searched for a weekday that differs from the others,
_FEWEST_WEEKS = 4  # the fewest samples on either side,
_DISTINCT = 3.0  # and the t statistic from which it differs.


def like_days(calendar: Calendar, day: date, part: Timeline, *, since_s: int, issued_s: int) -> Iterator[int]:
    """Yield how many days before `day` each like day lies, the most recent first.

    `part` is the part of `day` to be forecast. On a like day, that part must be over by `issued_s`.
    """
    working = calendar.is_working_day(day)
    last_s = part.starts_s[-1:]
    for days_back in range(1, min((part.end_s - since_s) // DAY_S + 1, _FURTHEST_DAYS) + 1):
        alike = calendar.is_working_day(day - timedelta(days=days_back)) == working
        if alike and same_clock_s(last_s, -days_back, part.zone)[0] + part.step_s <= issued_s:
            yield days_back


def latest_like_days(calendar: Calendar, timeline: Timeline, *, issued_s: int, count: int) -> list[list[int]]:
    """Return the `count` most recent like days of each day of a timeline, as numbers of days back."""
    since_s = issued_s - _FURTHEST_DAYS * DAY_S
    searches = (like_days(calendar, day, part, since_s=since_s, issued_s=issued_s) for day, part in timeline.days())
    return [list(islice(search, count)) for search in searches]


def forecast_arrivals(
    past: Sessions, calendar: Calendar, timeline: Timeline, *, issued_s: int, count: int
) -> tuple[Sessions, ...]:
    """Return `count` scenarios of the cars to come, from the most recent like days."""
    if not len(past):
        return (past,) * count
    days_back = latest_like_days(calendar, timeline, issued_s=issued_s, count=count)
    return expected_arrivals(past, calendar, timeline, days_back, issued_s=issued_s, count=count)


def expected_arrivals(
    past: Sessions,
    calendar: Calendar,
    timeline: Timeline,
    days_back: Sequence[Sequence[int]],
    *,
    issued_s: int,
    count: int,
) -> tuple[Sessions, ...]:
    """Return `count` scenarios of the cars to come. Each day of the timeline uses its given like days in turn."""
    by_part = [
        _arrivals(past, day, part, _weekday_like_days(past, calendar, day, part, issued_s, count) or back)
        for (day, part), back in zip(timeline.days(), days_back, strict=True)
    ]
    scenarios = (Sessions.join([tables[n % len(tables)] for tables in by_part]) for n in range(count))
    return tuple(cars.arriving(timeline, after_s=issued_s) for cars in scenarios)


def _weekday_like_days(
    past: Sessions, calendar: Calendar, day: date, part: Timeline, issued_s: int, count: int
) -> list[int]:
    """Return narrower like days if one weekday differs from its kind, such as a quiet Friday, or else an empty list.

    That weekday then uses only its own past, and the other days leave it out. It differs if a two-sample t test puts
    its mean energy three standard errors from theirs.
    """
    if not len(past):
        return []
    since_s = max(int(past.arrival_s.min()) + DAY_S, issued_s - 7 * _WEEKS * DAY_S)
    back = np.array(list(like_days(calendar, day, part, since_s=since_s, issued_s=issued_s)), dtype=np.int64)
    days_back = (midnight_s(day, part.zone) + DAY_S - 1 - past.arrival_s) // DAY_S
    known = (days_back > 0) & (days_back <= back.max(initial=0))
    energy_kwh = np.bincount(days_back[known].astype(np.int64), past.energy_kwh[known], back.max(initial=0) + 1)[back]
    t_statistic = np.zeros(7)
    for weekday in range(7):
        same, others = energy_kwh[back % 7 == weekday], energy_kwh[back % 7 != weekday]
        if min(len(same), len(others)) >= _FEWEST_WEEKS:
            variance = (len(same) * same.var() + len(others) * others.var()) / (len(back) - 2)
            standard_error = np.sqrt(variance * (1 / len(same) + 1 / len(others)) + 1e-12)
            t_statistic[weekday] = abs(same.mean() - others.mean()) / standard_error
    if t_statistic.max() < _DISTINCT:
        return []
    distinct = t_statistic.argmax()  # Counted back from `day`, so that 0 is its own weekday.
    return back[(back % 7 == distinct) == (distinct == 0)][:count].tolist()


def _arrivals(past: Sessions, day: date, part: Timeline, days_back: Sequence[int]) -> list[Sessions]:
    """Return the arrivals of each like day that the log covers, moved to the day that is forecast."""
    tables = []
    for back in days_back:
        if (past.arrival_s < midnight_s(day - timedelta(days=back - 1), part.zone)).any():
            start_s, end_s = same_clock_s(np.array([part.start_s, part.end_s]), -back, part.zone)
            cars = past.take((past.arrival_s >= start_s) & (past.arrival_s < end_s))
            arrival_s = same_clock_s(cars.arrival_s.astype(np.int64), back, part.zone)
            tables.append(_as_placeholders(cars, arrival_s.astype(float)))
    return tables or [Sessions.empty()]


def _as_placeholders(cars: Sessions, arrival_s: FloatArray) -> Sessions:
    """Return placeholders that need the energy that these cars took, with the laxity that the controller assumed."""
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
