"""An aggregator follows its plan through one step."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from codispatch.agents.config import RunConfig
from codispatch.agents.control.tick import Tick
from codispatch.agents.records import ActivePlan, TickRecord
from codispatch.agents.team import AgentHandles
from codispatch.coordinator.city.messages import TickOffer, TickOrder
from codispatch.model.arrays import FloatArray
from codispatch.model.events import NO_EVENT, Event, UnsolvedError
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Followed:
    reference_kw: float
    ticks: list[TickRecord]


class Step:
    """Each tick aims at the power that would bring the step's mean to the reference.

    Before it follows a tick, a feeder that shares limits tells its reach.
    """

    def __init__(
        self, team: AgentHandles, control: RunConfig, in_force: ActivePlan, ticks: Timeline, peak_kw: float
    ) -> None:
        """`peak_kw` is the month's so far."""
        self._team, self._in_force, self.ticks = team, in_force, ticks
        self._reference_kva, self._events = reference_of(team, control, in_force, ticks)
        self._tick_at = partial(Tick, team, control, in_force, peak_kw=peak_kw)
        self._done, self._so_far = list[TickRecord](), _Reckoning(team)
        self.followed: Followed | None = None  # after the last tick
        self._begin_tick()

    def reach(self, order: TickOrder) -> TickOffer:
        self._obey(order)
        return self._tick.reach(self._target_kva, order.shift_kw)

    def follow(self, order: TickOrder, recent_levels: FloatArray) -> FloatArray:
        """One tick. Gives the recent levels after it, shape (S, MEMORY)."""
        self._obey(order)
        done, rest = self._done, self._tick.rest
        done.append(ticked := self._tick.run(self._target_kva + order.shift_kw, recent_levels))
        if rest.steps > 1:
            self._begin_tick()
        else:
            done[0] = replace(done[0], events=done[0].events | self._events)
            self.followed = Followed(self._reference_kva.real + order.shift_kw / len(done), done)
        known = ticked.levels_known_s <= rest.start_s + rest.step_s
        return np.column_stack([recent_levels[:, 1:], np.where(known, ticked.levels, ticked.expected_levels)])

    def _begin_tick(self) -> None:
        ticks, done = self.ticks, self._done
        rest = ticks.window(len(done), ticks.steps - len(done))
        self._target_kva = (self._reference_kva * ticks.steps - self._so_far.sum_kva(done, rest.start_s)) / rest.steps
        self._tick = self._tick_at(rest)

    def _obey(self, order: TickOrder) -> None:
        """Until it is told the voltage of its head, a feeder goes by its plan's."""
        self._tick.keep_to(order.share)
        if (planned_pu := self._in_force.head_pu) is not None:
            step = self._in_force.plan.timeline.index(self.ticks.start_s)
            self._team.expect(planned_pu[[step]] if order.head_pu is None else np.array([order.head_pu]))


def reference_of(
    team: AgentHandles, control: RunConfig, in_force: ActivePlan, ticks: Timeline
) -> tuple[complex, Event]:
    """What a step's mean import is to be."""
    reference_kva = in_force.reference_kva[in_force.plan.timeline.index(ticks.start_s)]
    try:
        return reference_kva + in_force.tracker.offset_kw(team, control, in_force.plan, ticks), NO_EVENT
    except UnsolvedError as error:
        return reference_kva, error.event


class _Reckoning:
    """The import of a step's past ticks. What has not been measured yet counts as it was expected."""

    def __init__(self, team: AgentHandles) -> None:
        self._team, self._import_kva, self._next_news_s = team, list[complex](), list[float]()

    def sum_kva(self, done: list[TickRecord], now_s: int) -> complex:
        for past in done[len(self._import_kva) :]:
            self._import_kva.append(past.expected_kva)
            self._next_news_s.append(past.levels_known_s.min(initial=past.totals.known_from_s))
        for index in np.flatnonzero(np.less_equal(self._next_news_s, now_s)):
            past = done[index]
            levels = np.where(past.levels_known_s <= now_s, past.levels, past.expected_levels)
            point = past.totals.point if past.totals.known_from_s <= now_s else past.expected_point
            self._import_kva[index] = self._team.linearise(levels[:, None], point[:, None]).import_kva[0]
            times_s = [*past.levels_known_s.tolist(), past.totals.known_from_s]
            self._next_news_s[index] = min((time_s for time_s in times_s if time_s > now_s), default=np.inf)
        return sum(self._import_kva)
