"""The shard agent: a part of a feeder's batteries and cars. Their offers, schedules and set-points stay here."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from codispatch.agents.device_set import DeviceSet
from codispatch.agents.records import ShardState, Totals
from codispatch.agents.state import Arrays, by_unit, of_units
from codispatch.coordinator.aggregation.summed_battery import assumptions_hold, class_of, summed_battery, summed_by
from codispatch.coordinator.dispersion.dead_band import avoid_dead_bands
from codispatch.coordinator.dispersion.ev_lookahead import Headroom, ev_demand, with_congestion_lookahead
from codispatch.coordinator.dispersion.ev_priority import with_ev_priorities
from codispatch.coordinator.dispersion.merit_order import MeritOrder
from codispatch.coordinator.dispersion.pilots import PilotAllocator, SentPilots
from codispatch.coordinator.dispersion.rules import PRIORITY_RULES, RULES, merit_order_of, within_groups
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.tracking.direct import Command, PortCommand, PowerRange
from codispatch.model.arrays import BoolArray, FloatArray, IntArray, find, look_up, sum_by
from codispatch.model.device_protocol import SetPoints
from codispatch.model.drivers import Hedging, StayOutcomes
from codispatch.model.events import NO_EVENT, Event
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History
from codispatch.model.plan import Offer, Schedule
from codispatch.model.ports import NONE, Ports
from codispatch.model.timeline import HOUR_S, Timeline

if TYPE_CHECKING:
    from codispatch.agents.control.battery_controllers import CircuitDesk, Effort
    from codispatch.coordinator.aggregation.simulate import SolvedSchedule
    from codispatch.coordinator.planning.deterministic import PlanningShard

_REFUSED_KW = 1e-6
_NO_LADDER = MeritOrder(())


@dataclass(eq=False)
class _Round:
    """Lasts from `offer` to `commit`."""

    horizon: Timeline
    units: Flexibility
    solver: "PlanningShard | None" = None


@dataclass(eq=False)
class _Tick:
    """Lasts from `begin_tick` to `serve`."""

    timeline: Timeline
    ports: Ports  # with the limits that the tick's load leaves
    room: StepBounds
    stay_outcomes: StayOutcomes
    pilots: PilotAllocator | None  # until they are set
    events: Event
    ladder: MeritOrder = _NO_LADDER
    free_ladder: MeritOrder = _NO_LADDER  # without the groups' limits, which a command for each port keeps by itself
    asked_kw: FloatArray | None = None  # what the units that draw less were told; NaN for the others
    free_room: StepBounds | None = None  # while batteries are held at their first moves

    def set_points(self, command: Command | PortCommand) -> SetPoints:
        port, ports = self.room.units.port, self.ports
        ladder, pool = (self.ladder, ports.group[port]) if isinstance(command, Command) else (self.free_ladder, port)
        set_points = command.set_points(self.room, ladder)
        return replace(set_points, power_kw=avoid_dead_bands(set_points.power_kw, self.room, pool))


class ShardAgent:
    _round: _Round
    _tick: _Tick
    _marked: tuple[_Tick, SentPilots]

    def __init__(
        self,
        devices: DeviceSet,
        ports: Ports,
        meter: IntArray,
        disperse: str,
        hedging: Hedging,
        desk: "CircuitDesk | None",
    ) -> None:
        self._devices, self._ports, self._meter, self._disperse = devices, ports, meter, disperse
        self._hedging, self._desk, self._sent = hedging, desk, SentPilots.none()
        self._aims: tuple[int, SetPoints] | None = None  # until an instant, in place of the schedules
        self._schedule: tuple[Timeline, Schedule] | None = None

    def dump(self) -> ShardState:
        return ShardState(
            self._devices.dump(), self._schedule, dict(self._desk.estimates) if self._desk else {}, self._sent
        )

    def load(self, state: ShardState) -> None:
        self._devices.load(state.devices)
        self._schedule, self._sent, self._aims = state.schedule, state.sent_pilots, None
        if self._desk:
            self._desk.estimates = dict(state.estimates)

    def carried(self) -> Arrays:
        """All but the schedules, which the next plan replaces."""
        pilots = {"power_kw": self._sent.power_kw, "held_until_s": self._sent.held_until_s}
        filters = self._desk.carried() if self._desk else {}
        return self._devices.carried() | by_unit("pilot", self._sent.unit, pilots) | filters

    def restore(self, arrays: Arrays) -> None:
        """Takes its own part of the feeder's."""
        self._devices.restore(arrays)
        units, self._schedule, self._aims = self._devices.units, None, None
        self._sent = SentPilots(
            *of_units(arrays, "pilot.power_kw", units), of_units(arrays, "pilot.held_until_s", units)[1]
        )
        if self._desk:
            self._desk.restore(arrays)

    def history(self, known_s: int) -> History:
        return self._devices.history(known_s)

    def energies_kwh(self) -> tuple[IntArray, FloatArray]:
        return self._devices.energies_kwh()

    # Planning.

    def offer(self, horizon: Timeline, known_s: int) -> Offer:
        reading, demand_kw = self._devices.read(horizon, known_s), np.zeros((len(self._ports), horizon.steps))
        for port, power_kw in reading.demands:
            np.add.at(demand_kw, port, power_kw)
        self._round = _Round(horizon, reading.flexibility)
        stores = self._round.units.take(~self._ports.curtails(self._round.units.port))
        return Offer(
            summed_battery(stores),
            sum_by(stores.port, stores.rated_kw, len(self._ports)),
            (~assumptions_hold(stores)).sum(axis=1),
            demand_kw,
        )

    def units(self) -> Flexibility:
        """For a planner that works elsewhere."""
        return self._round.units

    def sums(self) -> Flexibility:
        """A time-varying battery for each class of unit at each port."""
        units = self._round.units
        return summed_by(units, units.port, class_of(units, self._ports))

    def start_solver(self, placeholders: Flexibility, levels: FloatArray, seed: int) -> None:
        from codispatch.coordinator.planning.deterministic import PlanningShard

        units = Flexibility.join([self._ports.size_curtailment(self._round.units, levels), placeholders])
        self._round.solver = PlanningShard(units, self._ports.net_of_load(levels), seed)

    def call_solver(self, method: str, *args: Any) -> Any:
        return getattr(self._round.solver, method)(*args)

    def commit_own(self) -> "SolvedSchedule":
        """Gives the sums alone."""
        assert self._round.solver is not None
        settled = self._round.solver.solved_schedule()
        self.commit(settled.schedule)
        return replace(settled, schedule=settled.schedule.take(np.zeros(0, dtype=np.int64)))

    def commit(self, schedule: Schedule) -> None:
        self._schedule = self._round.horizon, schedule
        del self._round

    # Operation.

    def present(self, steps: Timeline, known_s: int) -> Flexibility:
        """The batteries and cars that are here, over some steps from now."""
        units = self._devices.read(steps, known_s).flexibility
        return units.take(~self._ports.curtails(units.port))

    def outlook(self, steps: Timeline, known_s: int) -> Flexibility:
        return summed_battery(self.present(steps, known_s))

    def aim_at(self, aims: SetPoints, until_s: int) -> None:
        self._aims = until_s, aims

    def begin_tick(self, tick: Timeline, known_s: int, levels: FloatArray) -> FloatArray:
        """Read the devices. Gives the cars' `ev_demand`."""
        assert self._schedule is not None
        horizon, schedule = self._schedule
        # Two ticks, since dispersion may look at the following one.
        reading = self._devices.read(tick.window(0, 2), known_s)
        units = self._ports.size_curtailment(reading.flexibility, np.stack([levels, levels], axis=1))
        step = horizon.index(tick.start_s)
        progress = (tick.end_s - horizon.window(step, 1).start_s) / horizon.step_s
        room = StepBounds.of(units, 0, units.energy_kwh).with_schedule(schedule, step, progress)
        if self._aims and tick.start_s < self._aims[0]:
            room = room.with_targets(find(self._aims[1].unit, units.unit)[0], self._aims[1].powers(units.unit)[0])
        events = self._desk.observe(reading.telemetry) if self._desk else NO_EVENT
        room = self._desk.made_safe(room) if self._desk else room
        pilots = PilotAllocator(room, reading.pilots, self._sent, tick) if len(reading.pilots) else None
        self._tick = _Tick(tick, self._ports.net_of_load(levels[:, None]), room, reading.stay_outcomes, pilots, events)
        return ev_demand(room, len(self._ports))

    def span(self, headroom: Headroom, at_once: BoolArray) -> PowerRange:
        """The headroom is this shard's part, in the steps that end after the tick. See `ChargeNow` for the rest."""
        assert self._schedule is not None
        (horizon, schedule), tick, room = self._schedule, self._tick.timeline, self._tick.room
        if len(headroom):
            later, (known, rows) = horizon.ends_s > tick.end_s, find(schedule.unit, room.units.unit)
            aimed_kwh = room.units.energy_after_kwh(room.energy_kwh, room.target.catch_up_kw)
            planned_kwh = np.zeros((len(known), later.sum()))
            planned_kwh[known] = schedule.energy_kwh[rows, 1:][:, later] - aimed_kwh[known, None]
            room = with_congestion_lookahead(
                room, headroom, (horizon.ends_s[later] - tick.start_s) / HOUR_S, planned_kwh
            )
        if self._disperse in PRIORITY_RULES:
            bonus = self._sent.priority_bonus(room) if self._tick.pilots else 0.0
            room = with_ev_priorities(room, self._tick.stay_outcomes, tick.start_s, self._hedging, at_once, bonus)
        return self._take(self._tick.pilots.discretise_bounds(room) if self._tick.pilots else room)

    def breakpoints_kw(self) -> FloatArray:
        """The sums of the ladder's rungs at each port."""
        return self._tick.free_ladder.port_sums_kw(self._tick.room.units.port, len(self._ports))

    def point(self, command: Command | PortCommand) -> FloatArray:
        """The ports' powers that a command would lead to."""
        set_points = self._tick.set_points(command)
        return self._ports.point(self._tick.room.units.port, set_points.power_kw, set_points.reactive_kvar)

    def hold_first_moves(
        self, command: Command | PortCommand, spare: float, ticks: int, effort: "Effort"
    ) -> tuple[PowerRange, float]:
        """Have each circuit aim for a mean over some ticks: its share of a command, and `spare` of its rating.

        Also gives by how much their first moves exceed those means. Batteries in a group keep to their share.
        """
        tick = self._tick
        room = tick.free_room = tick.room
        if self._desk is None:
            return self._take(room), 0.0
        mean_kw = tick.set_points(command).power_kw + spare * self._desk.rated_kw(room)
        moves = self._desk.first_moves(room, mean_kw, self._ports.group[room.units.port] == NONE, ticks, effort)
        tick.events |= moves.events
        return self._take(moves.room), moves.ahead_kw

    def release(self) -> None:
        assert self._tick.free_room is not None
        self._take(self._tick.free_room)

    def set_pilots(self, command: Command | PortCommand) -> PowerRange:
        """Hold the cars that need a discrete pilot at one. Commands are then for the other units."""
        tick, room = self._tick, self._tick.room
        if tick.pilots:
            room, self._sent = tick.pilots.assign_pilots(room, tick.set_points(command).power_kw, tick.ports)
            tick.pilots = None
        return self._take(room)

    def heed_refusals(self, command: Command | PortCommand, *, last: bool) -> bool:
        """Hold the units that would draw less than a command asks at what they draw, and say whether there are any.

        The `last` time, hold all that may refuse, so that the next command is sure to be followed.
        """
        if not len(self._tick.room.units) or not any(member.may_refuse for member in self._devices.members):
            return False
        tick, unit = self._tick, self._tick.room.units.unit
        told = self._told(command)
        drawn = self._devices.rehearse(tick.timeline, told)
        asked, drawn_kw = find(drawn.unit, unit)[0], look_up(drawn.unit, drawn.power_kw, unit)
        earlier = np.zeros(len(unit), dtype=bool) if tick.asked_kw is None else ~np.isnan(tick.asked_kw)
        refuses = asked & ~earlier & (np.abs(drawn_kw - told.power_kw) > _REFUSED_KW)
        if refuses.any() or last:
            tick.asked_kw = np.where(earlier | refuses, told.power_kw, np.nan)
            tick.room = tick.room.fixed_at(asked if last else refuses, drawn_kw)
        return bool(refuses.any())

    def mark(self) -> None:
        """Note how the tick stands, so that a decision can be tried and then taken back."""
        self._marked = replace(self._tick), self._sent

    def rewind(self) -> None:
        self._tick, self._sent = self._marked

    def span_now(self) -> PowerRange:
        return self._take(self._tick.room)

    def serve(self, command: Command | PortCommand) -> Totals:
        tick, set_points = self._tick, self._told(command)
        if self._desk:
            self._desk.commanded(set_points)
        return Totals.of(self._devices.apply(tick.timeline, set_points), self._ports, self._meter, tick.events)

    def _told(self, command: Command | PortCommand) -> SetPoints:
        set_points, asked_kw = self._tick.set_points(command), self._tick.asked_kw
        if asked_kw is None:
            return set_points
        return replace(set_points, power_kw=np.where(np.isnan(asked_kw), set_points.power_kw, asked_kw))

    def _take(self, room: StepBounds) -> PowerRange:
        tick = self._tick
        tick.room, tick.free_ladder = room, merit_order_of(RULES[self._disperse], room, self._ports)
        tick.ladder = within_groups(tick.free_ladder, room.units.port, tick.ports)
        mpc_rated_kw = self._desk.rated_kw(room).sum() if self._desk else 0.0
        return PowerRange.of(
            room, tick.ladder, self._ports.stores[room.units.port], mpc_rated_kw, tick.pilots is not None
        )
