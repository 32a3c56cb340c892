"""One tick of control: observe, decide, apply. It leads from the import wanted to every device's set-point."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from codispatch.agents.config import RunConfig
from codispatch.agents.control.observation import Decision, FleetState, GeneratorDispatch, Observation, known_until_s
from codispatch.agents.handles import AgentHandles
from codispatch.agents.records import ActivePlan, TickRecord
from codispatch.agents.runtime.link import ask_all, ask_each
from codispatch.agents.shard import ShardDispatch
from codispatch.coordinator.city.messages import TickOffer, TickOrder
from codispatch.coordinator.dispersion.ev_outlook import CarsChoice, ChargingOutlook, choose
from codispatch.coordinator.tracking.curtailment import share_for_limits
from codispatch.coordinator.tracking.direct import DirectControl, expected_level
from codispatch.model.arrays import FloatArray
from codispatch.model.device_protocol import SetPoints
from codispatch.model.events import Event
from codispatch.model.limits import POWER_TOLERANCE_KW, VOLTAGE_TOLERANCE_PU
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

_NO_SET_POINTS = SetPoints(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class TickController:
    """The control of the first of `ticks_left`, which are the rest of a step."""

    agents: AgentHandles
    config: RunConfig
    active_plan: ActivePlan
    ticks_left: Timeline
    target_kva: complex  # the mean import wanted over those ticks
    peak_kw: float  # the month's so far
    recent_levels: FloatArray  # (S, HISTORY_TICKS)

    def run(self, order: TickOrder) -> TickRecord:
        """Run the tick. The order is the city coordinator's, and empty for a feeder that shares nothing."""
        observation = self._observe(order)
        target_kva = self.target_kva + order.shift_kw
        decision = self.active_plan.tracker.decide(observation, target_kva)
        decision = self._fit_to_chargers(observation, decision, target_kva)
        return self._apply(observation, decision)

    def offer(self, order: TickOrder) -> TickOffer:
        """Tell the city coordinator what the feeder would import under an order, and what it could. Nothing moves."""
        observation = self._observe(order)
        target_kva = self.target_kva + order.shift_kw
        decision = self.active_plan.tracker.decide_directly(observation, target_kva)
        grid = self._fit_to_chargers(observation, decision, target_kva).grid
        power_range = observation.fleet.power_range
        import_kw = grid.import_kva[0].real
        breakpoints_kw = power_range.breakpoints_kw + import_kw - grid.power_kw.sum()
        limit = self.agents.connection
        return TickOffer(
            import_kva=complex(grid.import_kva[0]),
            reference_kw=self.target_kva.real,
            breakpoints_kw=breakpoints_kw.clip(min(-limit.export_kw, import_kw), max(limit.import_kw, import_kw)),
            head_band_pu=grid.head_band_pu()[:, 0],
            has_discrete_pilots=bool(power_range.pending_pilots),
            voltages_hold=bool(grid.voltage_excess_pu().max() <= VOLTAGE_TOLERANCE_PU / 2),
        )

    def _observe(self, order: TickOrder) -> Observation:
        """Return the observation under an order. Until it is told its head's voltage, a feeder goes by its plan's."""
        if (planned_pu := self.active_plan.head_pu) is not None:
            head_pu = planned_pu[[self._step]] if order.head_pu is None else np.array([order.head_pu])
            self.agents.expect_head_voltage(head_pu)
        return replace(self._measured, direct=replace(self._measured.direct, share=order.share))

    @cached_property
    def _step(self) -> int:
        return self.active_plan.plan.timeline.index(self.ticks_left.start_s)

    @cached_property
    def _measured(self) -> Observation:
        """The readings of the devices, which are taken once, however many offers the city coordinator asks for."""
        plan = self.active_plan.plan
        tick = self.ticks_left.window(0, 1)
        known_s = known_until_s(tick, plan.timeline)
        latest = self.agents.latest_levels(tick, known_s)
        sources = zip(latest, plan.levels, strict=True)
        levels = np.array([expected_level(last, Series.over(plan.timeline, ahead), tick) for last, ahead in sources])
        offer = self.agents.generators.offer(self.ticks_left)
        generation = plan.generation
        generator_kw = np.zeros(0) if generation is None else generation.output_kw[:, self._step]
        # With foresight, any controller knows of the tick's arrivals, as the plan did.
        cars_known_s = tick.end_s - 1 if self.config.forecaster.sees_future else known_s
        paid_peak_kw = max(self.peak_kw, self.active_plan.headroom.charge_now.peak_kw)
        share_left = self.ticks_left.steps * tick.step_s / plan.timeline.step_s
        past_import_kw = self.active_plan.reference_kva[self._step].real - share_left * self.target_kva.real
        if outlook := self.active_plan.outlook:
            fleet, cars = self._observe_bookings(outlook, cars_known_s, levels, past_import_kw)
        else:
            fleet, cars = self._observe_fleet(tick, cars_known_s, levels), None
        return Observation(
            feeder=self.agents,
            ticks_left=self.ticks_left,
            known_s=known_s,
            levels=levels,
            latest=latest,
            recent_levels=self.recent_levels,
            fleet=fleet,
            scheduled_fleet=fleet,
            cars=cars,
            generator_offer=offer,
            generators_on=np.zeros(0, dtype=bool) if generation is None else generation.on[:, self._step],
            generators=GeneratorDispatch.of(offer, generator_kw, self.agents.ports),
            planned_kw=plan.power_kva[self._step].real,
            past_import_kw=past_import_kw,
            month_peak_kw=self.peak_kw,
            planned_excess_kw=self.active_plan.excess_kw[:, [self._step]],
            jump_kw=self.active_plan.jump_kw,
            direct=DirectControl(self.agents.connection, paid_peak_kw),
        )

    def _observe_fleet(self, tick: Timeline, known_s: int, levels: FloatArray) -> FleetState:
        """Have the shards read their devices. Several shards divide the plan's headroom by what their cars lack."""
        shards = self.agents.shard_dispatch
        headroom = self.active_plan.headroom
        at_once = headroom.charge_now.at_once[:, self._step]
        next_step = self.active_plan.plan.timeline.index(tick.end_s)
        if len(shards) == 1:
            previews = ask_all(shards, ShardDispatch.observe_alone, tick, known_s, levels, headroom, next_step, at_once)
        else:
            demands = ask_all(shards, ShardDispatch.observe, tick, known_s, levels)
            parts = headroom.split_among_shards(next_step, demands)
            previews = ask_each(shards, ShardDispatch.preview_lookahead, parts, at_once)
        return FleetState(shards, previews)

    def _observe_bookings(
        self, outlook: ChargingOutlook, known_s: int, levels: FloatArray, past_import_kw: float
    ) -> tuple[FleetState, CarsChoice | None]:
        """Have the shards read their devices, and their cars book the steps in which they would rather charge."""
        shards = self.agents.shard_dispatch
        tick = self.ticks_left.window(0, 1)
        lacking_kwh, rated_kw = np.swapaxes(ask_all(shards, ShardDispatch.observe, tick, known_s, levels), 0, 1)
        if not rated_kw.any():
            return FleetState(shards, ask_all(shards, ShardDispatch.preview_bids, None)), None
        peak_kw = max(self.peak_kw, outlook.peak_kw)
        if np.isfinite(peak_kw):
            needed_kwh = reduce(add, ask_all(shards, ShardDispatch.needed_kwh, outlook.ends_h(tick)))
            peak_kw = max(peak_kw, outlook.needed_peak_kw(tick, needed_kwh))
        supply = outlook.supply(self.ticks_left, levels, past_import_kw, peak_kw, rated_kw.sum(axis=0))
        bids_kw = reduce(add, ask_each(shards, ShardDispatch.book, supply.split_among_shards(lacking_kwh)))
        cars = choose(supply, bids_kw, peak_kw)
        return FleetState(shards, ask_all(shards, ShardDispatch.preview_bids, cars.block)), cars

    def _fit_to_chargers(self, observation: Observation, decision: Decision, target_kva: complex) -> Decision:
        """Revise a decision for the pilots that chargers can give, and for the cars that stop drawing.

        Less power on one phase, or at one bus of a ring, can break a limit elsewhere. If the other units cannot make up
        for that, the safety filter says which pilots to lower. They only ever fall, so this ends.
        """
        if not decision.fleet.power_range.pending_pilots:
            return self._fit_to_refusals(observation, decision, target_kva)
        accepted_kw = np.maximum(decision.grid.excess_kw(), 0) + POWER_TOLERANCE_KW
        fleet: FleetState | None = decision.fleet.with_pilots(decision.command)
        while fleet is not None:
            decision = self.active_plan.tracker.revise(observation, decision, fleet, target_kva)
            decision = self._fit_to_refusals(observation, decision, target_kva)
            if (decision.grid.excess_kw() <= accepted_kw).all():
                break
            safe = observation.redispatch(decision, decision.fleet.with_free_pilots())
            fleet = decision.fleet.with_lower_pilots(safe.fleet, safe.command)
        return decision

    def _fit_to_refusals(self, observation: Observation, decision: Decision, target_kva: complex) -> Decision:
        """Revise a decision for the cars that stop drawing, which only an ideal controller sees.

        The power that this frees first goes to all other units. What the other cars refuse of it then goes to the
        batteries.
        """
        if observation.is_ideal:
            for fix_all in (False, True):
                if (fleet := decision.fleet.with_refusals(decision.command, fix_all=fix_all)) is None:
                    break
                decision = self.active_plan.tracker.revise(observation, decision, fleet, target_kva)
        return decision

    def _apply(self, observation: Observation, decision: Decision) -> TickRecord:
        """Send the decision to the devices, let the tick pass, and record what happened."""
        agents = self.agents
        tick = self.ticks_left.window(0, 1)
        by_shard = ask_each(agents.shard_dispatch, ShardDispatch.apply, decision.fleet.states, decision.command)
        totals = reduce(add, by_shard)
        cost = 0.0
        if (offer := observation.generator_offer) is not None:
            set_kw = decision.generators.set_kw
            generated, cost = agents.generators.apply(tick, offer, observation.generators_on, set_kw)
            totals += generated
        sources = agents.sources.apply(tick, _NO_SET_POINTS)
        events = decision.events | totals.events
        if sources.missing:
            events |= Event.MEASUREMENT_MISSING
        if abs(decision.missing_kw) > self.active_plan.tolerance_kw:
            events |= Event.OUT_OF_REACH
        power_range = observation.fleet.power_range
        return TickRecord(
            levels=sources.levels,
            levels_known_s=sources.levels_known_s,
            totals=totals,
            taps=agents.move_taps(sources.levels, totals),
            expected_levels=observation.levels,
            expected_point=decision.grid.point[:, 0] + decision.generators.point,
            expected_kva=complex(decision.grid.import_kva[0]) + decision.unforeseen_kw,
            events=events,
            fallback=decision.fallback,
            strained=decision.strained,
            generation_cost=cost,
            drift=abs(power_range.surplus_kwh) / (power_range.capacity_kwh or np.inf),
            curtailed_for_limit_kw=self._curtailed_for_limit_kw(observation, decision, totals.point),
        )

    def _curtailed_for_limit_kw(self, observation: Observation, decision: Decision, point: FloatArray) -> float:
        """Return the part of the PV curtailed at `point` that limits needed, by the load flow that was expected."""
        ports = self.agents.ports
        power_kw = point[: len(ports)]
        if not power_kw[ports.curtails(np.arange(len(ports)))].any():
            return 0.0
        net_ports = ports.net_of_load(observation.levels[:, None])
        return float((share_for_limits(decision.grid, net_ports, observation.limit) * power_kw).sum())
