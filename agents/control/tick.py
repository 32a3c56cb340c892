"""One tick of control: from the power that the slack should draw to every device's set-point."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from codispatch.agents.config import RunConfig
from codispatch.agents.control.prediction import Outlook
from codispatch.agents.records import ActivePlan, TickRecord
from codispatch.agents.runtime.link import answers, ask_all
from codispatch.agents.shard import ShardAgent
from codispatch.agents.team import AgentHandles
from codispatch.coordinator.city.messages import TickOffer
from codispatch.coordinator.tracking.direct import Command, DirectControl, PortCommand, PowerRange, expected_level
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.device_protocol import SetPoints
from codispatch.model.events import NO_EVENT, Event, UnsolvedError
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import VOLTAGE_TOLERANCE_PU, Connection
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

_LOOKS = 2  # At the cars that stop drawing. What the first frees goes to all units, and the rest to batteries.
_NO_SET_POINTS = SetPoints(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


def known_in_s(ticks: Timeline, steps: Timeline) -> int:
    """Up to when a controller knows the load, in the first of some ticks. See `Tick` for the ideal one."""
    return ticks.start_s + (ticks.step_s - 1 if ticks.step_s == steps.step_s else 0)


@dataclass(frozen=True, eq=False)
class Decision:
    command: Command | PortCommand
    grid: GridModel  # that it leads to
    target_kva: complex

    @property
    def missing_kw(self) -> float:
        return float((self.target_kva - self.grid.import_kva[0]).real)


@dataclass(eq=False)
class Notes:
    """What a tracker has to say of its tick."""

    events: Event = NO_EVENT
    fallback: int = 0
    strained: bool = False
    unforeseen_kw: float = 0.0  # the net load that it expects on top of the outlook's


class Tick:
    """An ideal controller, which has one tick a step, sees what happens within it: the load, the arrivals, a car that
    stops drawing. With foresight, any controller knows of the arrivals, as the plan did.
    """

    def __init__(
        self, team: AgentHandles, control: RunConfig, in_force: ActivePlan, rest: Timeline, peak_kw: float
    ) -> None:
        """`rest` holds this tick and the later ones of its step, and `peak_kw` is the month's so far."""
        plan, tick = in_force.plan, rest.window(0, 1)
        self.team, self.rest, self.notes, self._in_force, self._tick = team, rest, Notes(), in_force, tick
        self._direct = DirectControl(team.connection, max(peak_kw, in_force.headroom.charge_now.peak_kw))
        self._step, self._ideal = plan.timeline.index(tick.start_s), rest.step_s == plan.timeline.step_s
        self.known_s = known_in_s(tick, plan.timeline)
        sources = zip(team.sources.read(tick, self.known_s).latest, plan.levels, strict=True)
        self._levels = np.array([expected_level(last, Series.over(plan.timeline, own), tick) for last, own in sources])
        self.generators = team.generators.offer(rest)
        self.set_generators(np.zeros(0) if plan.generation is None else plan.generation.output_kw[:, self._step])
        self.span = self._span(tick.end_s - 1 if control.forecaster.sees_future else self.known_s)

    def keep_to(self, share: Connection) -> None:
        self._direct = replace(self._direct, share=share)

    def reach(self, target_kva: complex, shift_kw: float) -> TickOffer:
        """What `direct` would do. It changes nothing."""
        span, own = self.span, self.team.connection
        first = self.decide(span, self._in_force.tracker.aim_kva(self, target_kva + shift_kw))
        ask_all(self.team.shards, ShardAgent.mark)
        grid = self._adjusted(first).grid
        ask_all(self.team.shards, ShardAgent.rewind)
        import_kw, band_pu = grid.import_kva[0].real, grid.head_band_pu()[:, 0]
        breakpoints_kw = span.breakpoints_kw + import_kw - grid.point[: grid.ports].sum()
        return TickOffer(
            import_kva=complex(grid.import_kva[0]),
            reference_kw=target_kva.real,
            breakpoints_kw=breakpoints_kw.clip(min(-own.export_kw, import_kw), max(own.import_kw, import_kw)),
            head_band_pu=band_pu,
            has_discrete_pilots=bool(span.pending_pilots),
            voltages_hold=bool(grid.voltage_excess_pu().max() <= VOLTAGE_TOLERANCE_PU / 2),
        )

    def run(self, target_kva: complex, recent_levels: FloatArray) -> TickRecord:
        """The target is the mean for the rest of the step."""
        tracker = self._in_force.tracker
        return self._served(self._adjusted(tracker.decide(self, tracker.aim_kva(self, target_kva), recent_levels)))

    # For trackers.

    @property
    def limit(self) -> Connection:
        return self._direct.connection & self._direct.share

    @property
    def signals(self) -> BoolArray:
        """Of the generators."""
        assert self._in_force.plan.generation is not None
        return self._in_force.plan.generation.on[:, self._step]

    def set_generators(self, set_kw: FloatArray) -> None:
        self.set_kw, self.outlook = set_kw, self.outlook_under(set_kw)

    def outlook_under(self, set_kw: FloatArray, tick: int = 0) -> Outlook:
        """With the generators' output in one of the step's ticks that are left."""
        offer, generated = self.generators, np.zeros(2 * len(self.team.ports))
        if offer is not None:
            generated = self.team.ports.point(offer.port, -offer.output_kw(set_kw)[:, tick])
        return Outlook(self.team, self._levels, generated)

    def decide(self, span: PowerRange, target_kva: complex) -> Decision:
        planned_kw, outlook = self._in_force.plan.power_kva[self._step].real, self.outlook
        command, grid = self._direct.command(span, planned_kw, target_kva, outlook.grid_under)
        try:
            guarded = outlook.guarded(grid, span, self._in_force.excess_kw[:, :, [self._step]], self.limit)
        except UnsolvedError as error:
            guarded, self.notes.events = None, self.notes.events | error.event
        return Decision(guarded[0], guarded[1], target_kva) if guarded else Decision(command, grid, target_kva)

    def _adjusted(self, decision: Decision) -> Decision:
        """For the pilots that chargers can give, and the cars that stop drawing."""
        shards = self.team.shards
        if self.span.pending_pilots:
            held = ask_all(shards, ShardAgent.set_pilots, decision.command)
            decision = self.decide(reduce(add, held), decision.target_kva)
        for left in reversed(range(_LOOKS if self._ideal else 0)):
            if not any(ask_all(shards, ShardAgent.heed_refusals, decision.command, last=not left)):
                break
            decision = self.decide(reduce(add, ask_all(shards, ShardAgent.span_now)), decision.target_kva)
        return decision

    def _span(self, known_s: int) -> PowerRange:
        team, tick, timeline = self.team, self._tick, self._in_force.plan.timeline
        demands = ask_all(team.shards, ShardAgent.begin_tick, tick, known_s, self._levels)
        parts = zip(
            team.shards, self._in_force.headroom.split_among_shards(timeline.index(tick.end_s), demands), strict=True
        )
        at_once = self._in_force.headroom.charge_now.at_once[:, self._step]
        return reduce(add, answers([shard.send(ShardAgent.span, own, at_once) for shard, own in parts]))

    def _served(self, decision: Decision) -> TickRecord:
        team, tick, notes, cost = self.team, self._tick, self.notes, 0.0
        totals = reduce(add, ask_all(team.shards, ShardAgent.serve, decision.command))
        if self.generators is not None:
            generated, cost = team.generators.apply(tick, self.generators, self.signals, self.set_kw)
            totals += generated
        drawn = team.sources.apply(tick, _NO_SET_POINTS)
        events = notes.events | totals.events | (Event.MEASUREMENT_MISSING if drawn.missing else NO_EVENT)
        if abs(decision.missing_kw) > self._in_force.tolerance_kw:
            events |= Event.OUT_OF_REACH
        return TickRecord(
            levels=drawn.levels,
            levels_known_s=drawn.levels_known_s,
            totals=totals,
            expected_levels=self._levels,
            expected_point=decision.grid.point[:, 0] + self.outlook.generated,
            expected_kva=complex(decision.grid.import_kva[0]) + notes.unforeseen_kw,
            events=events,
            fallback=notes.fallback,
            strained=notes.strained,
            generation_cost=cost,
            drift=abs(self.span.surplus_kwh) / (self.span.capacity_kwh or np.inf),
        )
