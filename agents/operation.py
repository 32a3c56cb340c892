"""An aggregator follows its plan through one step."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from codispatch.agents.link import answers, ask_all
from codispatch.agents.records import Totals
from codispatch.agents.shard_agent import ShardAgent
from codispatch.agents.team import Team
from codispatch.coordinator.tracking import Command, Direct, Span, expected_level
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.devices.protocol import SetPoints
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import Plan
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

_NO_SET_POINTS = SetPoints(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Ticked:
    levels: FloatArray
    totals: Totals
    expected_kva: complex  # the import, as the tracker reckoned it


def follow(team: Team, tracker: Direct, plan: Plan, ticks: Timeline, *, foresight: bool) -> list[Ticked]:
    """Each of a step's ticks aims at the power that would bring the step's mean to the plan."""
    planned_kva = plan.power_kva[plan.timeline.index(ticks.start_s)]
    done: list[Ticked] = []
    measured_kva: list[complex] = []  # Later ticks count as expected, since their measurements are not yet in.
    for index in range(ticks.steps):
        tick = ticks.window(index, 1)
        while len(measured_kva) < index and (past := done[len(measured_kva)]).totals.known_from_s <= tick.start_s:
            measured_kva.append(team.linearise(past.levels[:, None], past.totals.point[:, None]).import_kva[0])
        so_far_kva = sum(measured_kva) + sum(past.expected_kva for past in done[len(measured_kva) :])
        target_kva = (planned_kva * ticks.steps - so_far_kva) / (ticks.steps - index)
        done.append(_tick(team, tracker, plan, tick, target_kva, ideal=ticks.steps == 1, foresight=foresight))
    return done


def _tick(
    team: Team, tracker: Direct, plan: Plan, tick: Timeline, target_kva: complex, *, ideal: bool, foresight: bool
) -> Ticked:
    """An `ideal` controller sees what happens within the tick: its load, its arrivals, a car that stops drawing.

    With `foresight`, any controller knows of the arrivals, as the plan did.
    """
    known_s = tick.end_s - 1 if ideal else tick.start_s
    sources = zip(team.sources.read(tick, known_s).latest, plan.levels, strict=True)
    levels = np.array([expected_level(latest, Series.over(plan.timeline, own), tick) for latest, own in sources])
    planned_kw = plan.power_kva[plan.timeline.index(tick.start_s)].real

    def grid_under(command: Command) -> GridModel:
        return team.linearise(levels[:, None], reduce(add, ask_all(team.shards, ShardAgent.point, command))[:, None])

    span = _span(team, plan, tick, tick.end_s - 1 if foresight else known_s, levels)
    command, expected_kva = tracker.command(span, planned_kw, target_kva, grid_under)
    if any(ask_all(team.shards, ShardAgent.serve_first, command)) and ideal:
        span = reduce(add, ask_all(team.shards, ShardAgent.span_of_rest))
        command, expected_kva = tracker.command(span, planned_kw, target_kva, grid_under)
    totals = reduce(add, ask_all(team.shards, ShardAgent.serve_rest, command))
    drawn = team.sources.apply(tick, _NO_SET_POINTS, may_refuse=False)
    return Ticked(
        drawn.levels, replace(totals, known_from_s=max(totals.known_from_s, drawn.known_from_s)), expected_kva
    )


def _span(team: Team, plan: Plan, tick: Timeline, known_s: int, levels: FloatArray) -> Span:
    """The shards share the headroom under the import limit by what their unscheduled cars lack."""
    lacking_kwh = np.array(ask_all(team.shards, ShardAgent.begin_tick, tick, known_s, levels))
    headroom_kw = team.connection.import_kw - plan.power_kva.real + plan.fleet.placeholders_kw
    shares = np.where(lacking_kwh > 0, ratio(lacking_kwh, lacking_kwh.sum(), otherwise=1), 1)
    pending = [
        shard.send(ShardAgent.span, share * headroom_kw) for shard, share in zip(team.shards, shares, strict=True)
    ]
    return reduce(add, answers(pending))
