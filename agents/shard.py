"""The shard agent: a part of a feeder's batteries, cars and PV inverters.

It offers the aggregator its units' summed flexibility, takes one command for them all, and reports their totals. Each
unit's offer, schedule and set-point stays in the shard, so the messages of a tick do not grow with the fleet.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from codispatch.agents.device_set import DeviceSet
from codispatch.agents.records import UnitTotals
from codispatch.agents.state import ShardState
from codispatch.coordinator.aggregation.summed_battery import (
    KINDS,
    assumptions_hold,
    class_of,
    kind_of,
    summed_battery,
    summed_by,
)
from codispatch.coordinator.dispersion.dead_band import avoid_dead_bands
from codispatch.coordinator.dispersion.ev_booking import Supply, bids_kw, needed_kwh
from codispatch.coordinator.dispersion.ev_lookahead import Headroom, ev_demand, with_congestion_lookahead
from codispatch.coordinator.dispersion.ev_priority import with_ev_priorities
from codispatch.coordinator.dispersion.merit_order import MeritOrder
from codispatch.coordinator.dispersion.pilots import PilotAllocator, SentPilots
from codispatch.coordinator.dispersion.rules import PRIORITY_RULES, RULES, merit_order_of, within_groups
from codispatch.coordinator.dispersion.step_bounds import PlanTarget, StepBounds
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
    from codispatch.agents.control.battery_controllers import BatteryControllers, SolverOptions
    from codispatch.coordinator.aggregation.simulate import SolvedSchedule
    from codispatch.coordinator.planning.deterministic import PlanningShard
    from codispatch.coordinator.tracking.economic.limit_reserve import LimitReserve

_REFUSAL_TOLERANCE_KW = 1e-6


class ShardAgent:
    """One actor for a shard's `planning` and its `dispatch`, which share its devices."""

    def __init__(self, dispatch: "ShardDispatch") -> None:
        self.dispatch = dispatch
        self.planning = ShardPlanning(dispatch)

    def dump(self, *, with_schedule: bool) -> ShardState:
        """Return the shard's state. Valid only between two steps."""
        dispatch = self.dispatch
        return ShardState(
            devices=dispatch.devices.dump(),
            schedule=dispatch.schedule if with_schedule else None,
            estimates=dict(dispatch.controllers.estimates) if dispatch.controllers else {},
            sent_pilots=dispatch.sent_pilots,
        )

    def load(self, state: ShardState) -> None:
        """Put the shard and its devices into a state."""
        dispatch = self.dispatch
        dispatch.devices.load(state.devices)
        dispatch.schedule = state.schedule
        dispatch.sent_pilots = state.sent_pilots
        dispatch.step_targets = None
        if dispatch.controllers:
            dispatch.controllers.estimates = dict(state.estimates)

    def energies_kwh(self) -> tuple[IntArray, FloatArray]:
        """Return every unit, and its energy."""
        return self.dispatch.devices.energies_kwh()


class ShardPlanning:
    """A shard's part in a plan: it offers, solves and commits.

    The exact solver works on the shard itself, through `solver`. Other planners fetch the `units`, and send schedules.
    """

    # These last from `offer` to `commit`.
    _horizon: Timeline
    _units: Flexibility
    solver: "PlanningShard | None" = None
    _solved: Schedule

    def __init__(self, dispatch: "ShardDispatch") -> None:
        self._dispatch = dispatch
        self._devices = dispatch.devices
        self._ports = dispatch.ports

    def offer(self, horizon: Timeline, known_s: int) -> tuple[History, Offer]:
        """Read the devices. Return their history, and their flexibility summed into one time-varying battery."""
        history = self._devices.history(known_s)
        reading = self._devices.read(horizon, known_s)
        self._horizon = horizon
        self._units = reading.flexibility
        demand_kw = np.zeros((len(self._ports), horizon.steps))
        for port, power_kw in reading.demands:
            np.add.at(demand_kw, port, power_kw)
        stores = self._units.take(~self._ports.curtails(self._units.port))
        return history, Offer(
            battery=summed_battery(stores),
            port_kw=sum_by(stores.port, stores.rated_kw, len(self._ports)),
            broken_assumptions=(~assumptions_hold(stores)).sum(axis=1),
            demand_kw=demand_kw,
        )

    def units(self) -> Flexibility:
        """Return the offer of every unit, for a planner that runs elsewhere."""
        return self._units

    def aggregates(self) -> Flexibility:
        """Return the offer as one time-varying battery for each class of unit at each port."""
        return summed_by(self._units, self._units.port, class_of(self._units, self._ports))

    def hold_reserve(self, reserve: "LimitReserve") -> None:
        """Narrow the batteries' offer by their reserve for limits."""
        self._units = reserve.applied_to(self._units)

    def start_solver(self, placeholders: Flexibility, levels: FloatArray, seed: int) -> None:
        """Set up the shard's part of the exact solver, for its units and its share of the cars to come."""
        from codispatch.coordinator.planning.deterministic import PlanningShard

        units = Flexibility.join([self._ports.size_curtailment(self._units, levels), placeholders])
        self.solver = PlanningShard(units, self._ports.net_of_load(levels), seed)

    def solution(self) -> "SolvedSchedule":
        """Return the sums of the solver's schedules. The units' rows stay here, for `commit`."""
        assert self.solver is not None
        solved = self.solver.solved_schedule()
        self._solved = solved.schedule
        return replace(solved, schedule=solved.schedule.take(np.zeros(0, dtype=np.int64)))

    def commit(self, schedule: Schedule | None) -> None:
        """Make a schedule the one that dispatch follows. None stands for that of the shard's solver."""
        self._dispatch.schedule = self._horizon, self._solved if schedule is None else schedule
        self.solver = None
        del self._units


class ShardPreview(NamedTuple):
    """What the aggregator learns of a tick state: its number in the shard, and the units' summed power range."""

    state: int
    power_range: PowerRange


@dataclass(frozen=True, eq=False)
class _TickState:
    """What a shard's units can do in one tick, after the adjustments made so far."""

    tick: Timeline
    rule: str  # of dispersion
    ports: Ports
    net_ports: Ports  # with the groups' limits net of the tick's load
    bounds: StepBounds
    mpc_rated_kw: FloatArray  # of each unit; zero for those without an equivalent-circuit model
    stay_outcomes: StayOutcomes
    pilot_allocator: PilotAllocator | None  # until the discrete pilots are chosen
    sent_pilots: SentPilots
    events: Event
    refused_kw: FloatArray | None = None  # the set-points that units do not follow in full; NaN for the others
    chosen_kw: FloatArray | None = None  # a tracker's choice for each unit, which takes the place of the schedule
    urgent_kw: FloatArray | None = None  # what cannot wait, if cars have booked; otherwise that is `bounds.low_kw`

    @cached_property
    def port_merit_order(self) -> MeritOrder:
        """The merit order without the groups' limits, which a command for each port keeps by itself."""
        order = merit_order_of(RULES[self.rule], self.bounds, self.ports)
        return order if self.chosen_kw is None else order.through(self.chosen_kw)

    @cached_property
    def merit_order(self) -> MeritOrder:
        return within_groups(self.port_merit_order, self.bounds.units.port, self.net_ports)

    @cached_property
    def power_range(self) -> PowerRange:
        stores = self.ports.stores[self.bounds.units.port]
        has_pilots = self.pilot_allocator is not None
        power_range = PowerRange.of(self.bounds, self.merit_order, stores, self.mpc_rated_kw.sum(), has_pilots)
        return power_range if self.chosen_kw is None else replace(power_range, planned_kw=self.chosen_kw.sum())

    def order_with_reserve(self, reserve: FloatArray) -> MeritOrder:
        """Return the rule's merit order, in which the batteries keep a reserve. See `ShardDispatch.preview_kinds`."""
        order = (self if self.chosen_kw is None else replace(self, chosen_kw=None)).merit_order
        if not reserve.any():
            return order
        units = self.bounds.units
        below, above = reserve[:, units.port] * units.stationary
        low_kwh, high_kwh = units.energy_due_kwh[:, 0], units.energy_max_kwh[:, 0]
        low_kw = units.power_between_kw(units.energy_kwh, low_kwh + below * (high_kwh - low_kwh))
        high_kw = units.power_between_kw(units.energy_kwh, high_kwh - above * (high_kwh - low_kwh))
        return order.clipped(np.where(below > 0, low_kw, -np.inf), np.where(above > 0, high_kw, np.inf))

    def disperse(self, command: Command | PortCommand) -> SetPoints:
        """Return the power that each unit draws under a command."""
        port = self.bounds.units.port
        if isinstance(command, Command):
            set_points = command.set_points(self.bounds, self.merit_order)
            group = self.net_ports.group[port]
        else:
            set_points = command.set_points(self.bounds, self.port_merit_order)
            group = port
        return replace(set_points, power_kw=avoid_dead_bands(set_points.power_kw, self.bounds, group))

    def set_points(self, command: Command | PortCommand) -> SetPoints:
        """Return the set-points to send. A unit that refused one is sent the same again, and so draws as previewed."""
        set_points = self.disperse(command)
        if self.refused_kw is None:
            return set_points
        return replace(set_points, power_kw=np.where(np.isnan(self.refused_kw), set_points.power_kw, self.refused_kw))


@dataclass(eq=False)
class ShardDispatch:
    """A shard's part in a tick: it observes, previews and applies.

    A tick state is immutable and stays in the shard, and callers name it by its number. A preview derives a new state
    from an earlier one, and changes nothing. So a tracker can try several, and have any of them applied.
    """

    devices: DeviceSet
    ports: Ports
    meter: IntArray  # of each of the feeder's units
    rule: str  # of dispersion
    hedging: Hedging
    controllers: "BatteryControllers | None"
    on_network: bool  # whether the feeder has more than one bus
    by_phase: bool  # whether the network's load flow tells the phases apart
    schedule: tuple[Timeline, Schedule] | None = None  # the active plan's horizon, and the units' schedules on it
    step_targets: tuple[SetPoints, int] | None = None  # see `set_step_targets`
    sent_pilots: SentPilots = field(default_factory=SentPilots.none)
    _states: list[_TickState] = field(default_factory=list)  # of the current tick
    _planned_target: PlanTarget = field(init=False)  # of the current tick, whatever the `step_targets` say
    _bids_kw: FloatArray = field(init=False)  # from `book` to `preview_bids`

    def present_units(self, steps: Timeline, known_s: int) -> Flexibility:
        """Return the flexibility of the batteries and cars that are here, over some steps from now."""
        units = self.devices.read(steps, known_s).flexibility
        return units.take(~self.ports.curtails(units.port))

    def present_battery(self, steps: Timeline, known_s: int) -> Flexibility:
        """Return the `present_units` summed into one time-varying battery."""
        return summed_battery(self.present_units(steps, known_s))

    def set_step_targets(self, targets: SetPoints, until_s: int) -> None:
        """Have some units aim at given powers in place of their schedules, up to a time."""
        self.step_targets = targets, until_s

    # Observe.

    def observe(self, tick: Timeline, known_s: int, levels: FloatArray) -> FloatArray:
        """Read the devices into state 0, and update the Kalman filters.

        Return the cars' `ev_demand`, by which the shards divide the plan's headroom for `preview_lookahead`.
        """
        assert self.schedule is not None
        horizon, schedule = self.schedule
        reading = self.devices.read(tick.window(0, 2), known_s)  # Dispersion may look at the following tick.
        units = self.ports.size_curtailment(reading.flexibility, np.stack([levels, levels], axis=1))
        step = horizon.index(tick.start_s)
        progress = (tick.end_s - horizon.window(step, 1).start_s) / horizon.step_s
        bounds = StepBounds.of(units, 0, units.energy_kwh).with_schedule(schedule, step, progress)
        self._planned_target = bounds.target
        if self.step_targets and tick.start_s < self.step_targets[1]:
            targets = self.step_targets[0]
            bounds = bounds.with_targets(find(targets.unit, units.unit)[0], targets.powers(units.unit)[0])
        events = NO_EVENT
        if self.controllers:
            events = self.controllers.observe(reading.telemetry)
            bounds = self.controllers.safe_bounds(bounds)
        allocator = None
        if len(reading.pilots):
            allocator = PilotAllocator(bounds, reading.pilots, self.sent_pilots, tick, by_phase=self.by_phase)
        observed = _TickState(
            tick=tick,
            rule=self.rule,
            ports=self.ports,
            net_ports=self.ports.net_of_load(levels[:, None]),
            bounds=bounds,
            mpc_rated_kw=self.controllers.rated_kw(bounds) if self.controllers else np.zeros(len(units)),
            stay_outcomes=reading.stay_outcomes,
            pilot_allocator=allocator,
            sent_pilots=self.sent_pilots,
            events=events,
        )
        self._states = [observed]
        return ev_demand(bounds, len(self.ports))

    def observe_alone(
        self, tick: Timeline, known_s: int, levels: FloatArray, headroom: Headroom, next_step: int, at_once: BoolArray
    ) -> ShardPreview:
        """Do `observe` and `preview_lookahead` in one call, for a feeder's only shard, which has all the headroom."""
        (headroom,) = headroom.split_among_shards(next_step, [self.observe(tick, known_s, levels)])
        return self.preview_lookahead(headroom, at_once)

    def needed_kwh(self, ends_h: FloatArray) -> FloatArray:
        """Return the energy that the observed cars must gain by some instants, counted from the tick's start."""
        observed = self._states[0]
        return needed_kwh(observed.bounds, observed.stay_outcomes, observed.tick.start_s, ends_h)

    def book(self, supply: Supply) -> FloatArray:
        """Have the observed cars book their part of the supply, and return the sum of their `bids_kw`."""
        observed = self._states[0]
        self._bids_kw = bids_kw(observed.bounds, observed.stay_outcomes, observed.tick.start_s, supply)
        return self._bids_kw.sum(axis=1)

    # Preview.

    def preview_bids(self, block: int | None) -> ShardPreview:
        """Return the observed state, in which each car prefers what it has bid at the price of a block, if any."""
        bounds = self._states[0].bounds
        urgent_kw = None if block is None else np.where(self._bids_kw[-1] > 0, self._bids_kw[-1], bounds.low_kw)
        if block is not None and self.rule in PRIORITY_RULES:
            wanted_kw = np.where(self._bids_kw[block] > 0, bounds.clip(self._bids_kw[block]), bounds.low_kw)
            bounds = replace(bounds, low_kw=wanted_kw)
        return self._preview_cars(bounds, at_once=np.zeros(len(self.ports), dtype=bool), urgent_kw=urgent_kw)

    def preview_lookahead(self, headroom: Headroom, at_once: BoolArray) -> ShardPreview:
        """Return the observed state, with the cars' minimum power raised where later capacity is short.

        `headroom` is this shard's part, in the steps that end after the tick. `at_once` marks the ports at which
        uncertain cars gain nothing by waiting.
        """
        assert self.schedule is not None
        horizon, schedule = self.schedule
        observed = self._states[0]
        bounds = observed.bounds
        tick = observed.tick
        if len(headroom):
            if self.on_network:  # The step's targets know nothing of the network, so they must not hold a car back.
                bounds = replace(bounds, target=self._planned_target)
            later = horizon.ends_s > tick.end_s
            scheduled, rows = find(schedule.unit, bounds.units.unit)
            after_tick_kwh = bounds.units.energy_after_kwh(bounds.energy_kwh, bounds.target.catch_up_kw)
            planned_gain_kwh = np.zeros((len(scheduled), later.sum()))
            planned_gain_kwh[scheduled] = schedule.energy_kwh[rows, 1:][:, later] - after_tick_kwh[scheduled, None]
            ends_h = (horizon.ends_s[later] - tick.start_s) / HOUR_S
            bounds = with_congestion_lookahead(bounds, headroom, ends_h, planned_gain_kwh)
            bounds = replace(bounds, target=observed.bounds.target)
        return self._preview_cars(bounds, at_once)

    def _preview_cars(
        self, bounds: StepBounds, at_once: BoolArray, urgent_kw: FloatArray | None = None
    ) -> ShardPreview:
        """Give the uncertain cars their priorities, and round the bounds to what discrete pilots can give."""
        observed = self._states[0]
        tick = observed.tick
        if self.rule in PRIORITY_RULES:
            bonus = observed.sent_pilots.priority_bonus(bounds) if observed.pilot_allocator else 0.0
            bounds = with_ev_priorities(bounds, observed.stay_outcomes, tick.start_s, self.hedging, at_once, bonus)
        if observed.pilot_allocator:
            bounds = observed.pilot_allocator.discretise_bounds(bounds)
        return self._add(replace(observed, bounds=bounds, urgent_kw=urgent_kw))

    def preview_point(self, state: int, command: Command | PortCommand) -> FloatArray:
        """Return the ports' powers that a command would lead to, shape (2M,)."""
        start = self._states[state]
        set_points = start.disperse(command)
        return self.ports.point(start.bounds.units.port, set_points.power_kw, set_points.reactive_kvar)

    def preview_breakpoints_kw(self, state: int) -> FloatArray:
        """Return each port's power at each breakpoint of the merit order."""
        start = self._states[state]
        return start.port_merit_order.port_sums_kw(start.bounds.units.port, len(self.ports))

    def preview_free_range_kw(self, state: int) -> FloatArray:
        """Return each port's least, idle and most power if its units draw all that cannot wait. Shape (3, M)."""
        start = self._states[state]
        bounds = start.bounds
        urgent_kw = bounds.low_kw if start.urgent_kw is None else start.urgent_kw
        least_kw = np.clip(urgent_kw, bounds.required_kw, bounds.high_kw)
        powers_kw = np.stack([least_kw, np.clip(0, least_kw, bounds.high_kw), bounds.high_kw], axis=1)
        return sum_by(bounds.units.port, powers_kw, len(self.ports)).T

    def preview_kinds(self, state: int, reserve: FloatArray) -> tuple[FloatArray, float]:
        """Return each kind's power at each breakpoint, shape (KINDS, breakpoints), and the batteries' energy.

        `reserve`, shape (2, M), is the share of their energy range that each port's batteries keep full, and empty.
        """
        start = self._states[state]
        units = start.bounds.units
        breakpoints_kw = np.transpose(start.order_with_reserve(reserve).breakpoints_kw)
        return sum_by(kind_of(units, self.ports), breakpoints_kw, KINDS), units.energy_kwh[units.stationary].sum()

    def preview_through(self, state: int, levels: FloatArray, reserve: FloatArray) -> ShardPreview:
        """Choose each unit's power by a dispatch level for its kind, on the breakpoints of `preview_kinds`."""
        start = self._states[state]
        chosen_kw = start.order_with_reserve(reserve).at_port_levels(kind_of(start.bounds.units, self.ports), levels)
        return self._add(replace(start, chosen_kw=chosen_kw))

    def preview_mpc(
        self, state: int, command: Command | PortCommand, extra_share: float, ticks: int, options: "SolverOptions"
    ) -> tuple[ShardPreview, float, Event]:
        """Fix each equivalent-circuit battery at the first move of its MPC. Batteries in a group are left as they are.

        The MPC aims at a mean power over some ticks: the battery's part of the command, plus `extra_share` of its
        rating. Return the new state, the sum by which the first moves exceed those means, and the solvers' events.
        """
        start = self._states[state]
        if self.controllers is None:
            return self._add(start), 0.0, NO_EVENT
        mean_kw = start.disperse(command).power_kw + extra_share * start.mpc_rated_kw
        ungrouped = self.ports.group[start.bounds.units.port] == NONE
        bounds, ahead_kw, events = self.controllers.first_moves(start.bounds, mean_kw, ungrouped, ticks, options)
        return self._add(replace(start, bounds=bounds)), ahead_kw, events

    def preview_pilots(self, state: int, command: Command | PortCommand) -> ShardPreview:
        """Fix each car that needs a discrete pilot at one near its part of the command."""
        start = self._states[state]
        if start.pilot_allocator is None:
            return self._add(start)
        power_kw = start.disperse(command).power_kw
        bounds, sent_pilots = start.pilot_allocator.assign_pilots(start.bounds, power_kw, start.net_ports)
        return self._add(replace(start, bounds=bounds, sent_pilots=sent_pilots, pilot_allocator=None))

    def preview_free_pilots(self, state: int) -> ShardPreview:
        """Let the cars that were fixed at a pilot draw less, if a limit needs that."""
        start, allocator = self._states[state], self._states[0].pilot_allocator
        return self._add(start if allocator is None else replace(start, bounds=allocator.free_to_lower(start.bounds)))

    def preview_lower_pilots(self, state: int, free: int, command: Command | PortCommand) -> tuple[ShardPreview, bool]:
        """Lower a state's pilots to a command for its `preview_free_pilots`. Also return whether any is lower."""
        start, allocator = self._states[state], self._states[0].pilot_allocator
        if allocator is None:
            return self._add(start), False
        power_kw = self._states[free].disperse(command).power_kw
        bounds, sent_pilots = allocator.lower_pilots(start.bounds, start.sent_pilots, power_kw, start.net_ports)
        lowered = bounds.high_kw < start.bounds.high_kw
        refused_kw = None if start.refused_kw is None else np.where(lowered, np.nan, start.refused_kw)
        state_after = replace(start, bounds=bounds, sent_pilots=sent_pilots, refused_kw=refused_kw)
        return self._add(state_after), bool((sent_pilots.power_kw < start.sent_pilots.power_kw).any())

    def preview_refusals(self, state: int, command: Command | PortCommand, fix_all: bool) -> tuple[ShardPreview, bool]:
        """Fix the units that would not follow a command at what they draw. Also return whether there are any.

        With `fix_all`, every unit that may refuse is fixed, so that the next command is sure to be followed.
        """
        start = self._states[state]
        unit = start.bounds.units.unit
        if not len(unit) or not any(member.may_refuse for member in self.devices.members):
            return self._add(start), False
        set_points = start.set_points(command)
        delivery = self.devices.preview(start.tick, set_points)
        may_refuse = find(delivery.unit, unit)[0]
        drawn_kw = look_up(delivery.unit, delivery.power_kw, unit)
        refused_before = np.zeros(len(unit), dtype=bool) if start.refused_kw is None else ~np.isnan(start.refused_kw)
        refuses = may_refuse & ~refused_before & (np.abs(drawn_kw - set_points.power_kw) > _REFUSAL_TOLERANCE_KW)
        if not refuses.any() and not fix_all:
            return self._add(start), False
        bounds = start.bounds.fixed_at(may_refuse if fix_all else refuses, drawn_kw)
        refused_kw = np.where(refused_before | refuses, set_points.power_kw, np.nan)
        return self._add(replace(start, bounds=bounds, refused_kw=refused_kw)), bool(refuses.any())

    def _add(self, state: _TickState) -> ShardPreview:
        self._states.append(state)
        return ShardPreview(len(self._states) - 1, state.power_range)

    # Apply.

    def apply(self, state: int, command: Command | PortCommand) -> UnitTotals:
        """Disperse a command in the given state, send the set-points, and return what the units did."""
        chosen = self._states[state]
        set_points = chosen.set_points(command)
        self._states = []
        self.sent_pilots = chosen.sent_pilots
        if self.controllers:
            self.controllers.note_set_points(set_points)
        return UnitTotals.of(self.devices.apply(chosen.tick, set_points), self.ports, self.meter, chosen.events)
