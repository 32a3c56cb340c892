"""When plans are made, what each covers, and what stands committed."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from codispatch.model.arrays import ArrayTable, ComplexArray, IntArray, find
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, Timeline

Cause = Literal["gate", "period", "alert", "forecast"]


@dataclass(frozen=True)
class Round:
    """One plan. Its horizon holds the steps that it inherits, those that it commits, and a lookahead."""

    issued_s: int
    horizon: Timeline
    committed: Timeline
    kind: Literal["day", "replan", "update"] = "day"  # An update commits nothing: it inherits all that stands.
    cause: Cause = "gate"

    def known_until_s(self, *, foresight: bool) -> int:
        """Up to when measurements and cars are known."""
        return END_OF_TIME_S if foresight else self.issued_s

    def priced_until_s(self, *, foresight: bool) -> int:
        return END_OF_TIME_S if foresight else self.committed.end_s

    @property
    def inherited_steps(self) -> int:
        return self.horizon.index(self.committed.start_s)

    @property
    def committed_steps(self) -> slice:
        return slice(self.inherited_steps, self.inherited_steps + self.committed.steps)

    @property
    def scheduled_steps(self) -> slice:
        """Those that the plan answers for."""
        return slice(0, self.inherited_steps) if self.kind == "update" else self.committed_steps

    @property
    def scheduled_from_s(self) -> int:
        return self.horizon.window(self.scheduled_steps.start, 1).start_s


@dataclass(frozen=True, eq=False)
class Commitment(ArrayTable):
    """The last word on each step, in order of time."""

    start_s: IntArray
    power_kva: ComplexArray

    @classmethod
    def none(cls) -> "Commitment":
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=complex))

    def on(self, timeline: Timeline) -> ComplexArray:
        """The power of those steps that are committed."""
        return self.power_kva[find(self.start_s, timeline.starts_s)[1]]

    def revised(self, round_: Round, horizon_kva: ComplexArray) -> "Commitment":
        """With a round's plan in force. Of the past, only the last step is kept."""
        steps, start_s = round_.committed, self.start_s
        before = (start_s >= round_.horizon.start_s - steps.step_s) & (start_s < steps.start_s)
        new = Commitment(steps.starts_s, horizon_kva[round_.committed_steps])
        return Commitment.join([self.take(before), new, self.take(start_s >= steps.end_s)])


def daily_rounds(run: Timeline, *, gate_s: int, lookahead_s: int) -> list[Round]:
    """A plan for each local day. The first is issued before the run, and finds the devices in their initial state."""
    rounds = []
    for _, day in run.days():
        issued_s = day.start_s - gate_s
        first = max(run.index(issued_s), 0)
        rounds.append(Round(issued_s, run.window(first, run.index(day.end_s + lookahead_s) - first), day))
    return rounds


@dataclass(frozen=True, eq=False)
class Replanning:
    """Between the gates: the re-dispatch of Stai et al. (2020), section 4, or the update (16) of Cominesi et al."""

    daily: Sequence[Round]
    fixed: int = 1
    keeps_commitment: bool = False
    alert_drift: float | None = None  # the share of capacity that raises an alert; None if alerts start no plan

    def at(self, time_s: int, cause: Cause) -> Round | None:
        """At the start of a step. It covers the days that have had their gate, and a replan looks into the next."""
        issued = bisect_left(self.daily, time_s, key=lambda own: own.issued_s)
        last = self.daily[max(issued - 1, 0)]
        if not issued or not self.daily[0].horizon.start_s <= time_s < last.committed.end_s:
            return None
        midnight_s = last.committed.end_s if last.committed.start_s <= time_s else last.committed.start_s
        span_s = max(DAY_S, midnight_s - time_s)  # A day may have 25 hours.
        horizon = last.horizon.window(last.horizon.index(time_s), span_s // last.horizon.step_s)
        standing = horizon.index(last.committed.end_s)
        if self.keeps_commitment:
            if any(own.horizon.start_s == time_s for own in self.daily[max(issued - 1, 0) : issued + 1]):
                return None
            horizon = horizon.window(0, horizon.index(last.horizon.end_s))
            return Round(time_s, horizon, horizon.window(standing, 0), "update", cause)
        steps = min(standing, horizon.steps) - self.fixed
        return Round(time_s, horizon, horizon.window(self.fixed, steps), "replan", cause) if steps > 0 else None

    def rounds(self, *, every_s: int | None, forecasts_s: Iterable[int] = ()) -> list[Round]:
        """All but the alerts. Periods count from each midnight. At a gate, a replan comes before the day's plan."""
        steps, causes = self.daily[0].horizon, dict[int, Cause]()
        for issued_s in forecasts_s:
            causes[steps.window(steps.index(issued_s - 1) + 1, 1).start_s] = "forecast"
        for day in (own.committed for own in self.daily if every_s):
            causes |= dict.fromkeys(range(day.start_s, day.end_s, every_s or 1), "period")
        between = (self.at(time_s, cause) for time_s, cause in causes.items() if time_s > self.daily[0].issued_s)
        return sorted([*filter(None, between), *self.daily], key=lambda round_: round_.issued_s)
