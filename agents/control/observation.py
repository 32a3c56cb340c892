"""What a tracker is given and what it returns: the `Observation` of a tick, and a `Decision`.

Both are frozen. Their methods ask the shards and the grid agent what would happen, and change nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add, or_
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from codispatch.agents.handles import FeederView
from codispatch.agents.runtime.link import Link, ask_each, wait_for
from codispatch.agents.shard import ShardDispatch, ShardPreview
from codispatch.coordinator.dispersion.ev_outlook import CarsChoice
from codispatch.coordinator.tracking.direct import Command, DirectControl, PortCommand, PowerRange
from codispatch.coordinator.tracking.limit_margin import aimed_excess_kw, within_reach_of_jumps
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.events import NO_EVENT, Event, UnsolvedError
from codispatch.model.generation import GeneratorOffer
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import LOADING_TOLERANCE, NEGLIGIBLE_PU, Connection
from codispatch.model.ports import Ports
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

if TYPE_CHECKING:
    from codispatch.agents.control.battery_controllers import SolverOptions
    from codispatch.coordinator.tracking.safety_filter import PortPowerRange

R = TypeVar("R")


def known_until_s(ticks: Timeline, steps: Timeline) -> int:
    """Return the time up to which a controller knows the load, in the first of some ticks.

    An ideal controller, which has one tick a step, sees what happens within that tick: the load, the arrivals, and a
    car that stops drawing. Any other knows only what was measured before the tick.
    """
    return ticks.start_s + (ticks.step_s - 1 if ticks.step_s == steps.step_s else 0)


@dataclass(frozen=True, eq=False)
class FleetState:
    """One tick state in each shard. Each `with_` method returns another, and leaves this one valid."""

    _shards: Sequence[Link[ShardDispatch]]
    previews: Sequence[ShardPreview]

    @cached_property
    def power_range(self) -> PowerRange:
        """What the whole fleet can draw in the tick."""
        return reduce(add, (preview.power_range for preview in self.previews))

    @cached_property
    def states(self) -> list[int]:
        """The number of the state in each shard."""
        return [preview.state for preview in self.previews]

    def point(self, command: Command | PortCommand) -> FloatArray:
        """Return the ports' powers that a command would lead to, shape (2M,)."""
        return reduce(add, self._ask(ShardDispatch.preview_point, command))

    def port_breakpoints_kw(self) -> FloatArray:
        """Return each port's power at each breakpoint of the merit order."""
        return reduce(add, self._ask(ShardDispatch.preview_breakpoints_kw))

    def free_range_kw(self) -> FloatArray:
        """Return each port's least, idle and most power if its units draw all that cannot wait. Shape (3, M)."""
        return reduce(add, self._ask(ShardDispatch.preview_free_range_kw))

    def breakpoints_by_kind(self, reserve: FloatArray) -> tuple[FloatArray, float]:
        """Return each kind's power at each breakpoint, and the batteries' energy. See `ShardDispatch.preview_kinds`."""
        breakpoints_kw, energies_kwh = zip(*self._ask(ShardDispatch.preview_kinds, reserve), strict=True)
        return reduce(add, breakpoints_kw), sum(energies_kwh)

    def through(self, levels: FloatArray, reserve: FloatArray) -> "FleetState":
        """Return the fleet whose merit order passes through a dispatch level for each kind, which is then scheduled."""
        return replace(self, previews=self._ask(ShardDispatch.preview_through, levels, reserve))

    def with_mpc_moves(
        self, command: Command | PortCommand, extra_share: float, ticks: int, options: "SolverOptions"
    ) -> tuple["FleetState", float, Event]:
        """Return the fleet with its MPC batteries at their first moves. See `ShardDispatch.preview_mpc`."""
        answers = self._ask(ShardDispatch.preview_mpc, command, extra_share, ticks, options)
        previews, ahead_kw, events = zip(*answers, strict=True)
        return replace(self, previews=previews), reduce(add, ahead_kw), reduce(or_, events)

    def with_pilots(self, command: Command | PortCommand) -> "FleetState":
        """Return the fleet with the cars that need a discrete pilot fixed at one."""
        return replace(self, previews=self._ask(ShardDispatch.preview_pilots, command))

    def with_free_pilots(self) -> "FleetState":
        """Return the fleet in which the cars that were fixed at a pilot may draw less, if a limit needs that."""
        return replace(self, previews=self._ask(ShardDispatch.preview_free_pilots))

    def with_lower_pilots(self, free: "FleetState", command: Command | PortCommand) -> "FleetState | None":
        """Return the fleet with its pilots lowered to a command for its `with_free_pilots`; None if all stay."""
        shards = zip(self._shards, self.states, free.states, strict=True)
        replies = [shard.send(ShardDispatch.preview_lower_pilots, old, new, command) for shard, old, new in shards]
        previews, lowered = zip(*wait_for(replies), strict=True)
        return replace(self, previews=previews) if any(lowered) else None

    def with_refusals(self, command: Command | PortCommand, *, fix_all: bool) -> "FleetState | None":
        """Return the fleet with the cars that would not follow a command fixed at what they draw; None if all do."""
        previews, refusals = zip(*self._ask(ShardDispatch.preview_refusals, command, fix_all), strict=True)
        return replace(self, previews=previews) if any(refusals) else None

    def _ask(self, preview: Callable[..., R], *args: Any) -> list[R]:
        return ask_each(self._shards, preview, self.states, *args)


class GeneratorDispatch(NamedTuple):
    """The generators' set-points, and the port powers that follow from them."""

    set_kw: FloatArray  # (G,)
    point: FloatArray  # (2M,)

    @classmethod
    def of(cls, offer: GeneratorOffer | None, set_kw: FloatArray, ports: Ports, tick: int = 0) -> "GeneratorDispatch":
        """Work out the port powers in one of the offer's ticks. They differ, since the output lags its set-point."""
        if offer is None:
            return cls(set_kw, np.zeros(2 * len(ports)))
        return cls(set_kw, ports.point(offer.port, -offer.output_kw(set_kw)[:, tick]))


@dataclass(frozen=True, eq=False)
class Decision:
    """All that a tracker chose for a tick, and what it expects of that."""

    command: Command | PortCommand
    fleet: FleetState  # in which the command is dispersed
    generators: GeneratorDispatch
    target_kva: complex  # the import that it aimed at
    grid: GridModel  # the load flow that it expects
    events: Event = NO_EVENT
    fallback: int = 0  # see `TickRecord`
    strained: bool = False
    unforeseen_kw: float = 0.0  # the net load that it expects on top of that in `grid`

    @property
    def missing_kw(self) -> float:
        """By how much the expected import falls short of the target."""
        return float((self.target_kva - self.grid.import_kva[0]).real)


@dataclass(frozen=True, eq=False)
class Observation:
    """What the aggregator knows at the start of a tick. Points in its load flows are the fleet's alone."""

    feeder: FeederView
    ticks_left: Timeline  # this tick, and the later ones of its step
    known_s: int  # see `known_until_s`
    levels: FloatArray  # (S,) expected in this tick
    latest: Sequence[Series]  # each source's last measurement, if it has any
    recent_levels: FloatArray  # (S, HISTORY_TICKS)
    fleet: FleetState
    scheduled_fleet: FleetState  # the same, before a tracker has chosen powers in place of the schedules
    cars: CarsChoice | None  # None if no car has booked
    generator_offer: GeneratorOffer | None
    generators_on: BoolArray  # as planned
    generators: GeneratorDispatch  # as planned
    planned_kw: float  # the step's import
    past_import_kw: float  # what the step's earlier ticks add to its mean import
    month_peak_kw: float
    planned_excess_kw: FloatArray  # (L, 1) by which the plan violates the network's limits in this step
    jump_kw: FloatArray  # (L, 1) by which the load may move those limits before that is measured
    direct: DirectControl

    @property
    def is_ideal(self) -> bool:
        """Whether the controller sees what happens within the tick."""
        return self.known_s > self.ticks_left.start_s

    @property
    def limit(self) -> Connection:
        """The connection's limits, within the feeder's share of those that it has in common with others."""
        return self.direct.connection & self.direct.share

    def grid_at(self, point: FloatArray) -> GridModel:
        """Return the load flow with the fleet at a point, and the expected load and generation."""
        generated = self.generators.point
        grid = self.feeder.linearise(self.levels[:, None], (point + generated)[:, None])
        return replace(grid, point=point[:, None]) if generated.any() else grid

    def grid_under(self, command: Command) -> GridModel:
        """Return the load flow that a command would lead to."""
        return self.grid_at(self.fleet.point(command))

    def dispatch(self, target_kva: complex) -> Decision:
        """Find the command that brings the import closest to a target, and pass it through the safety filter."""
        command: Command | PortCommand
        command, grid = self.direct.command(self.fleet.power_range, self.planned_kw, target_kva, self.grid_under)
        events = NO_EVENT
        try:
            command, grid = self._safe_command(grid) or (command, grid)
        except UnsolvedError as error:
            events = error.event
        return Decision(command, self.fleet, self.generators, target_kva, grid=grid, events=events)

    def redispatch(self, decision: Decision, fleet: FleetState) -> Decision:
        """Find a decision's command anew, for a fleet in which some units have been fixed."""
        revised = replace(self, fleet=fleet, generators=decision.generators).dispatch(decision.target_kva)
        events = decision.events | revised.events
        return replace(decision, command=revised.command, fleet=fleet, grid=revised.grid, events=events)

    def _safe_command(self, grid: GridModel) -> tuple[PortCommand, GridModel] | None:
        """Return the nearest command that keeps the network's limits and their margins, or None if `grid` does."""
        if not within_reach_of_jumps(grid, self.jump_kw):
            return None
        from codispatch.coordinator.tracking.safety_filter import SafetyFilter

        allowed_kw = self._allowed_excess_kw() if self.planned_excess_kw.any() else self.planned_excess_kw
        aimed_kw = np.minimum(allowed_kw, self._excess_with_margin_kw(grid)) if self.jump_kw.any() else allowed_kw
        if (grid.excess_kw() <= aimed_kw).all():
            return None
        return SafetyFilter(grid, self._port_range(), self.limit, allowed_kw, aimed_kw).command(self.grid_at)

    def _excess_with_margin_kw(self, asked: GridModel) -> FloatArray:
        """Return the excess to aim at, since the load is not yet measured. It costs up to two load flows."""
        stores = self.feeder.ports.stores
        powers_kw = np.where(stores, self.fleet.free_range_kw(), asked.power_kw[:, 0])
        points = np.hstack([powers_kw, 0 * powers_kw])
        measured = asked
        if not self.planned_excess_kw.any():  # Otherwise the plan is saving the fleet for a worse moment.
            levels = np.array([last.values[0] if len(last.values) else np.nan for last in self.latest])
            measured = replace(self, levels=np.where(np.isnan(levels), self.levels, levels)).grid_at(asked.point[:, 0])
        return aimed_excess_kw(asked, measured, self.grid_at(points[1]), points[::2], self.jump_kw)

    def _allowed_excess_kw(self) -> FloatArray:
        """Return the violation that tracking may keep, where the plan accepts one to save the fleet for a worse moment.

        It is the least of the planned violation, that with idle units, and that after reactive support. So none stays
        that the units cause, or that reactive power, which uses no stored energy, can remove.
        """
        from codispatch.coordinator.tracking.safety_filter import SafetyFilter

        as_scheduled = replace(self, fleet=self.scheduled_fleet)
        scheduled = as_scheduled.grid_under(as_scheduled.fleet.power_range.scheduled_command)
        reactive_only = as_scheduled._port_range().with_fixed_active_power(scheduled)
        no_excess_kw = 0 * self.planned_excess_kw
        try:
            safe = SafetyFilter(scheduled, reactive_only, Connection(), no_excess_kw, no_excess_kw).command(
                self.grid_at
            )
        except UnsolvedError:
            safe = None  # The other two bounds still hold.
        supported_kw = (safe[1] if safe else scheduled).excess_kw()
        idle = self.grid_at(np.zeros(len(scheduled.point)))
        idle_kw = idle.tightened(NEGLIGIBLE_PU, 0).excess_kw()
        least_kw = np.min([self.planned_excess_kw, supported_kw, idle_kw], axis=0)
        return (1 + LOADING_TOLERANCE) * np.maximum(least_kw, 0)

    def _port_range(self) -> "PortPowerRange":
        from codispatch.coordinator.tracking.safety_filter import PortPowerRange

        def reactive_headroom_kvar(position: FloatArray) -> FloatArray:
            return self.fleet.point(PortCommand(position, np.ones(len(position))))[len(position) :]

        ports = self.feeder.ports.net_of_load(self.levels[:, None])
        return PortPowerRange(self.fleet.port_breakpoints_kw(), ports, reactive_headroom_kvar)
