"""One step of control: each tick aims at the power that brings the step's mean import to its reference."""

from dataclasses import replace

import numpy as np

from codispatch.agents.control.tick import TickController
from codispatch.agents.handles import AgentHandles
from codispatch.agents.records import ActivePlan, StepRecord, TickRecord
from codispatch.agents.runtime.link import ask_all
from codispatch.agents.shard import ShardDispatch
from codispatch.coordinator.city.messages import TickOrder
from codispatch.model.events import NO_EVENT, Event, UnsolvedError
from codispatch.model.timeline import Timeline


def start_step(agents: AgentHandles, active_plan: ActivePlan, ticks: Timeline) -> tuple[complex, Event]:
    """Have the tracker look ahead, and send the shards any targets that it sets for single units.

    Return the step's reference, which is the mean import wanted, and the event of a look-ahead that failed.
    """
    reference_kva = active_plan.reference_kva[active_plan.plan.timeline.index(ticks.start_s)]
    try:
        offset_kw, targets = active_plan.tracker.look_ahead(agents, active_plan.plan, ticks)
    except UnsolvedError as error:
        return reference_kva, error.event
    if targets is not None:
        ask_all(agents.shard_dispatch, ShardDispatch.set_step_targets, targets, ticks.end_s)
    return reference_kva + offset_kw, NO_EVENT


class StepController:
    """Takes a feeder through the ticks of one step. `tick` is the controller of the next one."""

    def __init__(self, first: TickController, events: Event) -> None:
        """The first tick's target is the step's reference, and `events` are those of `start_step`."""
        self.ticks = first.ticks_left
        self._reference_kva = first.target_kva
        self._events = events
        self._records: list[TickRecord] = []
        self._import_kva: list[complex] = []  # of the past ticks, as well as it is known
        self._next_measurement_s: list[float] = []  # when more becomes known of each
        self.recent_levels = first.recent_levels
        self.tick = replace(first, target_kva=self._target_kva())

    def run_tick(self, order: TickOrder) -> StepRecord | None:
        """Run the next tick. Return the step's record if it was the last."""
        record = self.tick.run(order)
        self._records.append(record)
        ticks_left = self.ticks.window(len(self._records), self.ticks.steps - len(self._records))
        levels = np.where(record.levels_known_s <= ticks_left.start_s, record.levels, record.expected_levels)
        self.recent_levels = np.column_stack([self.recent_levels[:, 1:], levels])
        if not ticks_left.steps:
            first, *others = self._records
            reference_kw = self._reference_kva.real + order.shift_kw / self.ticks.steps
            return StepRecord(reference_kw, [replace(first, events=first.events | self._events), *others])
        self._update_imports(record, ticks_left.start_s)
        target_kva = self._target_kva()
        self.tick = replace(self.tick, ticks_left=ticks_left, target_kva=target_kva, recent_levels=self.recent_levels)
        return None

    def _target_kva(self) -> complex:
        """Return the mean import over the ticks that are left which makes up for the past ones."""
        ticks = self.ticks.steps
        return (self._reference_kva * ticks - sum(self._import_kva)) / (ticks - len(self._records))

    def _update_imports(self, latest: TickRecord, now_s: int) -> None:
        """Revise the past ticks' import by the measurements that have arrived. The rest counts as it was expected."""
        self._import_kva.append(latest.expected_kva)
        self._next_measurement_s.append(latest.levels_known_s.min(initial=latest.totals.known_from_s))
        for index in np.flatnonzero(np.less_equal(self._next_measurement_s, now_s)):
            past = self._records[index]
            levels = np.where(past.levels_known_s <= now_s, past.levels, past.expected_levels)
            point = past.totals.point if past.totals.known_from_s <= now_s else past.expected_point
            self._import_kva[index] = self.tick.agents.linearise(levels[:, None], point[:, None]).import_kva[0]
            times_s = [*past.levels_known_s.tolist(), past.totals.known_from_s]
            self._next_measurement_s[index] = min((time_s for time_s in times_s if time_s > now_s), default=np.inf)
