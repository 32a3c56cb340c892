"""Time: equal UTC steps, with a local zone for the calendar. Instants are whole seconds since 1970."""

from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from codispatch.model.arrays import IntArray

HOUR_S = 3600
DAY_S = 24 * HOUR_S
END_OF_TIME_S = 2**40


@dataclass(frozen=True)
class Timeline:
    """A number of equal steps from a start, with the time zone that decides their local days."""

    start_s: int
    step_s: int
    steps: int
    zone: str

    @property
    def step_h(self) -> float:
        """The length of a step in hours."""
        return self.step_s / HOUR_S

    @property
    def end_s(self) -> int:
        """The end of the last step."""
        return self.start_s + self.steps * self.step_s

    @property
    def starts_s(self) -> IntArray:
        """The start of each step."""
        return self.start_s + self.step_s * np.arange(self.steps)

    @property
    def ends_s(self) -> IntArray:
        """The end of each step."""
        return self.starts_s + self.step_s

    def index(self, time_s: int) -> int:
        """Return the index of the step that holds an instant. It may lie outside the timeline."""
        return (time_s - self.start_s) // self.step_s

    def window(self, first: int, steps: int) -> Self:
        """Return `steps` steps from the index `first` on. They may reach past either end."""
        return replace(self, start_s=self.start_s + first * self.step_s, steps=steps)

    def refined(self, step_s: int) -> Self:
        """Return the same period in shorter steps."""
        return replace(self, step_s=step_s, steps=self.steps * self.step_s // step_s)

    def days(self) -> list[tuple[date, Self]]:
        """Split the timeline at local midnights, and return each date with its part. A day has 23, 24 or 25 hours."""
        first, last = local_time(self.start_s, self.zone).date(), local_time(self.end_s - 1, self.zone).date()
        dates = [first + timedelta(days=n) for n in range((last - first).days + 1)]
        cuts = [0, *(self.index(midnight_s(day, self.zone)) for day in dates[1:]), self.steps]
        return [(day, self.window(cuts[n], cuts[n + 1] - cuts[n])) for n, day in enumerate(dates)]


def midnight_s(day: date, zone: str) -> int:
    """Return the instant at which a local day starts."""
    return int(datetime.combine(day, time(), ZoneInfo(zone)).timestamp())


def clock_s(day: date, minute: int, zone: str) -> int:
    """Return the instant at which the wall clock of a local day reads so many minutes past midnight."""
    return int((datetime.combine(day, time(), ZoneInfo(zone)) + timedelta(minutes=minute)).timestamp())


def local_time(time_s: int, zone: str) -> datetime:
    """Return an instant as a local date and time."""
    return datetime.fromtimestamp(time_s, ZoneInfo(zone))


def local_month(time_s: int, zone: str) -> tuple[int, int]:
    """Return the local year and month of an instant."""
    return local_time(time_s, zone).timetuple()[:2]


def local_text(time_s: int, zone: str) -> str:
    """Format an instant as local time, to the minute."""
    return f"{local_time(time_s, zone):%Y-%m-%d %H:%M}"


def same_clock_s(times_s: IntArray, days: int, zone: str) -> IntArray:
    """Return the instants at which the wall clock reads the same, `days` days later."""
    distinct_s, position = np.unique(times_s, return_inverse=True)

    def shifted(instants_s: IntArray) -> IntArray:
        moved = [(local_time(time_s, zone) + timedelta(days=days)).timestamp() for time_s in instants_s.tolist()]
        return np.array(moved, dtype=np.int64)

    # If both ends move by whole days, so does all between. Only a shift of months could meet two changes that cancel.
    if len(distinct_s) > 2 and distinct_s[-1] - distinct_s[0] <= DAY_S and abs(days) < 90:
        first_s, last_s = shifted(distinct_s[[0, -1]]) - distinct_s[[0, -1]]
        if first_s == last_s == days * DAY_S:
            return times_s + first_s
    return shifted(distinct_s)[position]
