"""Abnormal events in a control tick, and the solvers' deadline. A tick ends with a safe set-point all the same."""

import time
from enum import IntFlag, auto
from math import inf


class Event(IntFlag):
    """Flags for what went wrong in a tick."""

    OUT_OF_REACH = auto()
    MEASUREMENT_MISSING = auto()
    SOLVER_FAILED = auto()
    TIMED_OUT = auto()


NO_EVENT = Event(0)


class UnsolvedError(Exception):
    """A controller's solver gave no answer."""

    def __init__(self, event: Event) -> None:
        super().__init__(event)
        self.event = event


class Deadline:
    """A wall-clock time limit that starts when it is created. A limit of None never passes."""

    def __init__(self, limit_s: float | None = None) -> None:
        self._end = inf if limit_s is None else time.perf_counter() + limit_s

    def left_s(self) -> float:
        """Return the seconds that remain, or raise `UnsolvedError` if none do."""
        if (left_s := self._end - time.perf_counter()) <= 0:
            raise UnsolvedError(Event.TIMED_OUT)
        return left_s

    def raise_if_passed(self) -> None:
        """Raise `UnsolvedError` if the time is up."""
        self.left_s()
