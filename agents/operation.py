"""An aggregator follows its plan through one step."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from codispatch.agents.link import answers, ask_all
from codispatch.agents.records import InForce, Totals
from codispatch.agents.shard_agent import ShardAgent
from codispatch.agents.team import Team
from codispatch.coordinator.tracking import Command, Direct, PortCommand, Span, expected_level, latest_error
from codispatch.model.arrays import FloatArray
from codispatch.model.devices.protocol import SetPoints
from codispatch.model.flexibility import Flexibility
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import LOADING_SLACK, NEGLIGIBLE_PU, Connection
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

_NO_SET_POINTS = SetPoints(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Ticked:
    levels: FloatArray
    totals: Totals
    expected_kva: complex  # the import, as the tracker reckoned it


def follow(team: Team, tracker: Direct, in_force: InForce, ticks: Timeline, *, foresight: bool) -> list[Ticked]:
    """Each of a step's ticks aims at the power that would bring the step's mean to the plan."""
    planned_kva = in_force.plan.power_kva[in_force.plan.timeline.index(ticks.start_s)]
    planned_kva += _offset_kw(team, in_force, ticks, foresight=foresight)
    done: list[Ticked] = []
    measured_kva: list[complex] = []  # Later ticks count as expected, since their measurements are not yet in.
    for index in range(ticks.steps):
        tick = ticks.window(index, 1)
        while len(measured_kva) < index and (past := done[len(measured_kva)]).totals.known_from_s <= tick.start_s:
            measured_kva.append(team.linearise(past.levels[:, None], past.totals.point[:, None]).import_kva[0])
        so_far_kva = sum(measured_kva) + sum(past.expected_kva for past in done[len(measured_kva) :])
        target_kva = (planned_kva * ticks.steps - so_far_kva) / (ticks.steps - index)
        done.append(_tick(team, tracker, in_force, tick, target_kva, ideal=ticks.steps == 1, foresight=foresight))
    return done


def _offset_kw(team: Team, in_force: InForce, ticks: Timeline, *, foresight: bool) -> float:
    """How far rescheduling moves the step's reference off the plan."""
    plan, lookout = in_force.plan, in_force.lookout
    if lookout is None:
        return 0.0
    step, known_s = plan.timeline.index(ticks.start_s), ticks.end_s - 1 if ticks.steps == 1 else ticks.start_s
    steps, latest = plan.timeline.window(step, lookout.steps_from(step)), team.sources.read(ticks, known_s).latest
    errors = [
        latest_error(last, Series.over(plan.timeline, own)) for last, own in zip(latest, plan.levels, strict=True)
    ]
    seen = plan.timeline.index(max((int(last.edges_s[-1]) for last in latest), default=0) - 1)
    # Cars that arrive within the step are among those that the plan expects. With foresight, it expects the real ones.
    cars_known_s = steps.end_s - 1 if foresight else ticks.start_s
    present = Flexibility.join(ask_all(team.shards, ShardAgent.outlook, steps, cars_known_s))
    return lookout.offset_kw(step, present, seen, float(np.sum(lookout.kw_per_level * errors)))


def _tick(
    team: Team, tracker: Direct, in_force: InForce, tick: Timeline, target_kva: complex, *, ideal: bool, foresight: bool
) -> Ticked:
    """An `ideal` controller sees what happens within the tick: its load, its arrivals, a car that stops drawing.

    With `foresight`, any controller knows of the arrivals, as the plan did.
    """
    plan, known_s = in_force.plan, tick.end_s - 1 if ideal else tick.start_s
    sources = zip(team.sources.read(tick, known_s).latest, plan.levels, strict=True)
    levels = np.array([expected_level(latest, Series.over(plan.timeline, own), tick) for latest, own in sources])
    step, outlook = plan.timeline.index(tick.start_s), _Outlook(team, levels)

    def decide(span: Span) -> tuple[Command | PortCommand, GridModel]:
        command, grid = tracker.command(span, plan.power_kva[step].real, target_kva, outlook.grid_under)
        return outlook.guarded(grid, span, in_force.excess_kw[:, :, [step]]) or (command, grid)

    demands = ask_all(team.shards, ShardAgent.begin_tick, tick, tick.end_s - 1 if foresight else known_s, levels)
    parts = zip(team.shards, in_force.headroom.divided(plan.timeline.index(tick.end_s), demands), strict=True)
    command, grid = decide(reduce(add, answers([shard.send(ShardAgent.span, own) for shard, own in parts])))
    if any(ask_all(team.shards, ShardAgent.serve_first, command)) and ideal:
        command, grid = decide(reduce(add, ask_all(team.shards, ShardAgent.span_of_rest)))
    totals = reduce(add, ask_all(team.shards, ShardAgent.serve_rest, command))
    drawn = team.sources.apply(tick, _NO_SET_POINTS, may_refuse=False)
    totals = replace(totals, known_from_s=max(totals.known_from_s, drawn.known_from_s))
    return Ticked(drawn.levels, totals, complex(grid.import_kva[0]))


@dataclass(frozen=True, eq=False)
class _Outlook:
    """What commands would lead to in one tick, at the levels that are expected."""

    team: Team
    levels: FloatArray

    def grid_at(self, point: FloatArray) -> GridModel:
        return self.team.linearise(self.levels[:, None], point[:, None])

    def grid_under(self, command: Command) -> GridModel:
        return self.grid_at(self._point(command))

    def guarded(
        self, asked: GridModel, span: Span, planned_excess_kw: FloatArray
    ) -> tuple[PortCommand, GridModel] | None:
        """Another command, if the one that was asked for breaks a limit of the network."""
        if (asked.excess_kw() <= 0).all():
            return None
        from codispatch.coordinator.guard import Guard, PortSpan

        allowed_kw = self._allowed_kw(span, planned_excess_kw) if planned_excess_kw.any() else planned_excess_kw
        if (asked.excess_kw() <= allowed_kw).all():
            return None
        ports = PortSpan(self._rungs_kw(), self.team.ports, self._reactive_room_kvar)
        return Guard(asked, ports, self.team.connection, allowed_kw).command(self.grid_at)

    def _allowed_kw(self, span: Span, planned_kw: FloatArray) -> FloatArray:
        """A plan passes a limit only to save the fleet for a worse moment. That stands, as far as the load requires.

        It never stands where the units cause it, or where reactive power, which uses nothing up, can remove it.
        """
        from codispatch.coordinator.guard import Guard, PortSpan

        scheduled = self.grid_under(span.scheduled)
        ports, none_kw = PortSpan(self._rungs_kw(), self.team.ports, self._reactive_room_kvar), 0 * planned_kw
        helped = Guard(scheduled, ports.held_at(scheduled), Connection(), none_kw).command(self.grid_at)
        idle = self.grid_at(np.zeros(len(scheduled.point)))
        idle_kw = replace(idle, tree=idle.tree.drawn_in(NEGLIGIBLE_PU, 0)).excess_kw()
        least_kw = np.min([planned_kw, (helped[1] if helped else scheduled).excess_kw(), idle_kw], axis=0)
        return (1 + LOADING_SLACK) * np.maximum(least_kw, 0)

    def _rungs_kw(self) -> FloatArray:
        return reduce(add, ask_all(self.team.shards, ShardAgent.rungs_kw))

    def _reactive_room_kvar(self, position: FloatArray) -> FloatArray:
        return self._point(PortCommand(position, np.ones(len(position))))[len(position) :]

    def _point(self, command: Command | PortCommand) -> FloatArray:
        return reduce(add, ask_all(self.team.shards, ShardAgent.point, command))
