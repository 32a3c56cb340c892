"""Planning rounds: when each plan is issued, which steps it covers, and the commitment that results."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from codispatch.model.arrays import ArrayTable, ComplexArray, IntArray, find
from codispatch.model.tariff import Publication
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, Timeline

Cause = Literal["gate", "period", "alert", "forecast", "prices"]


@dataclass(frozen=True)
class Round:
    """The timing of one plan.

    Its horizon consists of the steps whose commitment it inherits, those that it commits, and a lookahead.
    """

    issued_s: int
    horizon: Timeline
    committed: Timeline
    kind: Literal["day", "replan", "update"] = "day"  # An update commits nothing: it only schedules the devices anew.
    cause: Cause = "gate"

    def known_until_s(self, *, foresight: bool) -> int:
        """Return the time up to which the planner knows measurements, cars and the publications of prices."""
        return END_OF_TIME_S if foresight else self.issued_s

    @property
    def inherited_steps(self) -> int:
        """The number of steps at the start of the horizon that earlier plans have committed."""
        return self.horizon.index(self.committed.start_s)

    @property
    def committed_steps(self) -> slice:
        """The steps of the horizon that this plan commits."""
        return slice(self.inherited_steps, self.inherited_steps + self.committed.steps)

    @property
    def scheduled_steps(self) -> slice:
        """The steps that this plan is responsible for: those that it commits, or for an update those it inherits."""
        return slice(0, self.inherited_steps) if self.kind == "update" else self.committed_steps

    @property
    def scheduled_from_s(self) -> int:
        """The start of the first of the `scheduled_steps`."""
        return self.horizon.window(self.scheduled_steps.start, 1).start_s


@dataclass(frozen=True, eq=False)
class Commitment(ArrayTable):
    """The committed import of each step, as last revised, in order of time."""

    start_s: IntArray
    power_kva: ComplexArray

    @classmethod
    def none(cls) -> "Commitment":
        """Return a commitment of no steps."""
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=complex))

    def on(self, timeline: Timeline) -> ComplexArray:
        """Return the power of those of the timeline's steps that are committed."""
        return self.power_kva[find(self.start_s, timeline.starts_s)[1]]

    def revised(self, round_: Round, horizon_kva: ComplexArray) -> "Commitment":
        """Return the commitment with a round's plan written in. Of the past, only the last step is kept."""
        steps = round_.committed
        before = (self.start_s >= round_.horizon.start_s - steps.step_s) & (self.start_s < steps.start_s)
        new = Commitment(steps.starts_s, horizon_kva[round_.committed_steps])
        return Commitment.join([self.take(before), new, self.take(self.start_s >= steps.end_s)])


def daily_rounds(run: Timeline, *, gate_s: int, lookahead_s: int) -> list[Round]:
    """Return the day-ahead round of each local day.

    The first is issued before the run, and finds the devices in their initial state.
    """
    rounds = []
    for _, day in run.days():
        issued_s = day.start_s - gate_s
        first = max(run.index(issued_s), 0)
        rounds.append(Round(issued_s, run.window(first, run.index(day.end_s + lookahead_s) - first), day))
    return rounds


@dataclass(frozen=True, eq=False)
class Replanning:
    """The rules for intraday rounds: the re-dispatch of Stai et al. (2020), section 4, or Cominesi's update (16)."""

    daily: Sequence[Round]
    fixed: int = 1  # the number of coming steps that a re-dispatch leaves as committed
    keeps_commitment: bool = False  # whether intraday rounds are updates, which only schedule the devices anew
    alert_drift: float | None = None  # the share of capacity that raises an alert; None if alerts start no plan
    publications: Sequence[Publication] = ()  # of the prices that schedules are to use at once

    def at(self, time_s: int, cause: Cause) -> Round | None:
        """Return the intraday round at the start of a step, or None if there is nothing to plan.

        It covers the days whose gate has passed. A re-dispatch also looks into the next day.
        """
        issued = bisect_left(self.daily, time_s, key=lambda round_: round_.issued_s)
        last = self.daily[max(issued - 1, 0)]
        if not issued or not self.daily[0].horizon.start_s <= time_s < last.committed.end_s:
            return None
        if cause == "prices":
            return self._update(last, time_s, cause)
        if self.keeps_commitment:
            if any(round_.horizon.start_s == time_s for round_ in self.daily[issued - 1 : issued + 1]):
                return None
            return self._update(last, time_s, cause)
        length_s = max(DAY_S, last.committed.end_s - time_s)  # The plan would jump where an older one took over.
        horizon = last.horizon.window(last.horizon.index(time_s), length_s // last.horizon.step_s)
        steps = horizon.index(last.committed.end_s) - self.fixed
        return Round(time_s, horizon, horizon.window(self.fixed, steps), "replan", cause) if steps > 0 else None

    def rounds(self, *, every_s: int | None, forecasts_s: Iterable[int] = ()) -> list[Round]:
        """Return all rounds that are known in advance, which excludes alerts, in order of issue.

        Periods count from each midnight. At a gate, a re-dispatch comes before the day-ahead plan. New prices get an
        update at the next start of a step, unless another round is issued by then.
        """
        causes: dict[int, Cause] = {self._next_step_s(issued_s): "forecast" for issued_s in forecasts_s}
        for day in (round_.committed for round_ in self.daily if every_s):
            causes |= dict.fromkeys(range(day.start_s, day.end_s, every_s or 1), "period")
        intraday = (self.at(time_s, cause) for time_s, cause in causes.items() if time_s > self.daily[0].issued_s)
        rounds = [*filter(None, intraday), *self.daily]
        updates_s = {
            max(self._next_step_s(publication.time_s), self.daily[0].horizon.start_s)
            for publication in self.publications
            if publication.time_s > self.daily[0].issued_s
        }
        updates = (self.at(time_s, "prices") for time_s in updates_s - {round_.issued_s for round_ in rounds})
        return sorted([*rounds, *filter(None, updates)], key=lambda round_: round_.issued_s)

    def _update(self, last: Round, time_s: int, cause: Cause) -> Round:
        """Return an update under the last day-ahead plan. It looks as far as that plan, and at all published prices."""
        priced_until_s = [publication.until_s for publication in self.publications if publication.time_s <= time_s]
        first = last.horizon.index(time_s)
        horizon = last.horizon.window(first, last.horizon.index(max([last.horizon.end_s, *priced_until_s])) - first)
        return Round(time_s, horizon, horizon.window(horizon.index(last.committed.end_s), 0), "update", cause)

    def _next_step_s(self, time_s: int) -> int:
        """Return the first start of a step at or after a time."""
        steps = self.daily[0].horizon
        return steps.window(steps.index(time_s - 1) + 1, 1).start_s
