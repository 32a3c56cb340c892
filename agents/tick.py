"""One tick of control: from the power that the slack should draw to every device's set-point."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from codispatch.agents.feeder import Control
from codispatch.agents.link import answers, ask_all
from codispatch.agents.outlook import Outlook
from codispatch.agents.records import InForce, Ticked
from codispatch.agents.shard_agent import ShardAgent
from codispatch.agents.team import Team
from codispatch.coordinator.tracking import Command, Direct, PortCommand, Span, expected_level
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.devices.protocol import SetPoints
from codispatch.model.events import NO_EVENT, Event, UnsolvedError
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import POWER_SLACK_KW, Connection
from codispatch.model.schema.methods import MpcOptions, ScheduleOptions, StochasticOptions
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

_LOOKS = 2  # At the cars that stop drawing. What the first frees goes to all units, and the rest to batteries.
_NO_SET_POINTS = SetPoints(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class _Decision:
    command: Command | PortCommand
    grid: GridModel  # that it leads to
    target_kva: complex

    @property
    def missing_kw(self) -> float:
        return float((self.target_kva - self.grid.import_kva[0]).real)


class Tick:
    """An ideal controller, which has one tick a step, sees what happens within it: the load, the arrivals, a car that
    stops drawing. With foresight, any controller knows of the arrivals, as the plan did.
    """

    def __init__(self, team: Team, control: Control, in_force: InForce, rest: Timeline, peak_kw: float) -> None:
        """`rest` holds this tick and the later ones of its step, and `peak_kw` is the month's so far."""
        self._direct = Direct(team.connection, max(peak_kw, in_force.headroom.haste.peak_kw))
        self._team, self._control, self._in_force, self._rest = team, control, in_force, rest
        plan, tick = in_force.plan, rest.window(0, 1)
        self._tick, self._step, self._ideal = (
            tick,
            plan.timeline.index(tick.start_s),
            rest.step_s == plan.timeline.step_s,
        )
        self._known_s = tick.end_s - 1 if self._ideal else tick.start_s
        sources = zip(team.sources.read(tick, self._known_s).latest, plan.levels, strict=True)
        self._levels = np.array([expected_level(last, Series.over(plan.timeline, own), tick) for last, own in sources])
        self._events, self._fallback, self._strained, self._unforeseen_kw = NO_EVENT, 0, False, 0.0
        self._generators = team.generators.offer(rest)
        self._set_kw = np.zeros(0) if plan.generation is None else plan.generation.output_kw[:, self._step]
        self._outlook = self._outlook_under(self._set_kw)
        self._first_span = self._span()

    def keep_to(self, share: Connection) -> None:
        self._direct = replace(self._direct, share=share)

    def reach(self, target_kva: complex) -> tuple[complex, FloatArray]:
        """The import that `direct` would lead to, and that at each rung of the ladder. It changes nothing."""
        span, own = self._first_span, self._team.connection
        if isinstance(self._control.track, ScheduleOptions):
            target_kva = complex(self._outlook.grid_under(span.scheduled).import_kva[0])
        grid = self._decide(span, target_kva).grid
        import_kva = complex(grid.import_kva[0])
        rungs_kw = span.rungs_kw + import_kva.real - grid.point[: grid.ports].sum()
        return import_kva, rungs_kw.clip(min(-own.export_kw, import_kva.real), max(own.import_kw, import_kva.real))

    def run(self, target_kva: complex, recent_levels: FloatArray) -> Ticked:
        """The target is the mean for the rest of the step."""
        shards, options, span = self._team.shards, self._control.track, self._first_span
        if isinstance(options, ScheduleOptions):
            target_kva = complex(self._outlook.grid_under(span.scheduled).import_kva[0])
        elif isinstance(options, StochasticOptions):
            target_kva = self._with_lower_layer(options, span, target_kva, recent_levels)
        decision = self._decide(span, target_kva)
        if isinstance(options, MpcOptions) and span.circuit_kw and self._rest.steps > 1:
            decision = self._with_first_moves(options, span, decision)
        if span.pilots:
            decision = self._decide(
                reduce(add, ask_all(shards, ShardAgent.set_pilots, decision.command)), decision.target_kva
            )
        for left in reversed(range(_LOOKS if self._ideal else 0)):
            if not any(ask_all(shards, ShardAgent.heed_refusals, decision.command, last=not left)):
                break
            decision = self._decide(reduce(add, ask_all(shards, ShardAgent.span_now)), target_kva)
        return self._served(decision, span)

    @property
    def _limit(self) -> Connection:
        return self._direct.connection & self._direct.share

    def _span(self) -> Span:
        team, tick, timeline = self._team, self._tick, self._in_force.plan.timeline
        known_s = tick.end_s - 1 if self._control.forecaster.sees_future else self._known_s
        demands = ask_all(team.shards, ShardAgent.begin_tick, tick, known_s, self._levels)
        parts = zip(team.shards, self._in_force.headroom.divided(timeline.index(tick.end_s), demands), strict=True)
        at_once = self._in_force.headroom.haste.at_once[:, self._step]
        return reduce(add, answers([shard.send(ShardAgent.span, own, at_once) for shard, own in parts]))

    def _outlook_under(self, set_kw: FloatArray, tick: int = 0) -> Outlook:
        offer, generated = self._generators, np.zeros(2 * len(self._team.ports))
        if offer is not None:
            generated = self._team.ports.point(offer.port, -offer.output_kw(set_kw)[:, tick])
        return Outlook(self._team, self._levels, generated)

    def _decide(self, span: Span, target_kva: complex) -> _Decision:
        planned_kw, outlook = self._in_force.plan.power_kva[self._step].real, self._outlook
        command, grid = self._direct.command(span, planned_kw, target_kva, outlook.grid_under)
        guarded = outlook.guarded(grid, span, self._in_force.excess_kw[:, :, [self._step]], self._limit)
        return _Decision(guarded[0], guarded[1], target_kva) if guarded else _Decision(command, grid, target_kva)

    def _no_further_out(self, grid: GridModel, than: GridModel) -> bool:
        """Of the network's limits and the connection's."""
        limit, (own_kw, other_kw) = self._limit, (one.import_kva[0].real for one in (grid, than))
        within = (
            min(other_kw, -limit.export_kw) - POWER_SLACK_KW
            <= own_kw
            <= max(other_kw, limit.import_kw) + POWER_SLACK_KW
        )
        return bool(within and (grid.excess_kw() <= np.maximum(than.excess_kw(), 0)).all())

    def _with_first_moves(self, options: MpcOptions, span: Span, flat: _Decision) -> _Decision:
        """Each circuit takes its share of the mean by its own best path, unless that would pass a limit of the grid."""
        shards, spare = self._team.shards, flat.missing_kw / span.circuit_kw
        found = ask_all(shards, ShardAgent.hold_first_moves, flat.command, spare, self._rest.steps, options)
        held, ahead_kw = (reduce(add, column) for column in zip(*found, strict=True))
        shaped = self._decide(held, flat.target_kva + ahead_kw)
        if self._no_further_out(shaped.grid, flat.grid):
            return shaped
        ask_all(shards, ShardAgent.release)
        return flat

    def _with_lower_layer(
        self, options: StochasticOptions, span: Span, target_kva: complex, recent_levels: FloatArray
    ) -> complex:
        """Moves the generators' set-points, and gives this tick's own target. Without an answer, it is as `direct`."""
        from codispatch.agents.lower_layer import LowerLayer
        from codispatch.coordinator.realtime.stochastic import NO_BOUND_ON_DISCREPANCY

        model, offer, planned_kw = self._in_force.disturbance, self._generators, self._set_kw
        assert model is not None
        tolerance_kwh = self._in_force.tolerance_kw * self._in_force.plan.timeline.step_h
        layer = LowerLayer(
            self._team, options, model, recent_levels, self._rest, self._known_s, self._control.seed, tolerance_kwh
        )
        unforeseen_kw, scheduled = layer.unforeseen_kw(self._levels), self._outlook.grid_under(span.scheduled)
        self._unforeseen_kw, point = unforeseen_kw[0], scheduled.point[:, 0]
        stores_kw = point[: scheduled.ports][self._team.ports.stores].sum()
        base_kw = scheduled.import_kva[0].real - stores_kw + span.stores_kw
        excess_kw, runs = base_kw + unforeseen_kw - target_kva.real, np.zeros(0, dtype=bool)
        if offer is not None:
            output_kw, runs = offer.output_kw(planned_kw).sum(axis=0), self._signals() & (offer.delay_s() == 0)
            excess_kw -= output_kw - output_kw[0]
        try:
            shares = layer.shares(span, excess_kw, offer and offer.take(runs), planned_kw[runs])
            self._set_kw = planned_kw.copy()
            self._set_kw[runs] += shares.generator_kw
            if runs.any() and not self._harmless(point, scheduled):
                self._set_kw, shares = planned_kw, layer.shares(span, excess_kw, None, planned_kw[:0])
        except UnsolvedError as error:
            self._events, self._set_kw = error.event, planned_kw
            return target_kva - self._unforeseen_kw
        before, self._outlook = self._outlook, self._outlook_under(self._set_kw)
        self._fallback, self._strained = shares.fallback, shares.strained
        if self._fallback == NO_BOUND_ON_DISCREPANCY:  # Curtailing, or a circuit's reserve of power, may still help.
            return target_kva - self._unforeseen_kw
        return complex(base_kw + shares.fleet_kw + (self._outlook.generated - before.generated).sum(), target_kva.imag)

    def _harmless(self, point: FloatArray, scheduled: GridModel) -> bool:
        """Whether the network can carry the generators' set-points once their output has followed."""
        if not np.isfinite(excess_kw := scheduled.excess_kw()).any():
            return True
        settled = self._outlook_under(self._set_kw, -1).grid_at(point)
        return bool((settled.excess_kw() <= np.maximum(excess_kw, 0)).all())

    def _signals(self) -> BoolArray:
        assert self._in_force.plan.generation is not None
        return self._in_force.plan.generation.on[:, self._step]

    def _served(self, decision: _Decision, span: Span) -> Ticked:
        team, tick, cost = self._team, self._tick, 0.0
        totals = reduce(add, ask_all(team.shards, ShardAgent.serve, decision.command))
        if self._generators is not None:
            generated, cost = team.generators.apply(tick, self._generators, self._signals(), self._set_kw)
            totals += generated
        drawn = team.sources.apply(tick, _NO_SET_POINTS)
        events = self._events | totals.events | (Event.MEASUREMENT_MISSING if drawn.missing else NO_EVENT)
        if abs(decision.missing_kw) > self._in_force.tolerance_kw:
            events |= Event.OUT_OF_REACH
        return Ticked(
            levels=drawn.levels,
            levels_known_s=drawn.levels_known_s,
            totals=totals,
            expected_levels=self._levels,
            expected_point=decision.grid.point[:, 0] + self._outlook.generated,
            expected_kva=complex(decision.grid.import_kva[0]) + self._unforeseen_kw,
            events=events,
            fallback=self._fallback,
            strained=self._strained,
            generation_cost=cost,
            drift=abs(span.surplus_kwh) / (span.capacity_kwh or np.inf),
        )
