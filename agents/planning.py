"""One round of an aggregator's planning: prepare, solve, assess, commit."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from codispatch.agents.charging_outlook import charging_outlook, with_cost_of_waiting
from codispatch.agents.config import RunConfig
from codispatch.agents.control.direct import TrackerInputs
from codispatch.agents.control.trackers import tracker_class
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.handles import AgentHandles
from codispatch.agents.records import ActivePlan
from codispatch.agents.runtime.link import ask_all, ask_each, wait_for
from codispatch.agents.shard import ShardPlanning
from codispatch.coordinator.aggregation.summed_battery import summed_battery
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope, Share
from codispatch.coordinator.dispersion.ev_lookahead import Headroom
from codispatch.coordinator.planning.loss_correction import CorrectedPlan, idle_grid, idle_load_flow
from codispatch.coordinator.planning.registry import PlanMethod, for_updates, make_plan, method_of
from codispatch.coordinator.planning.reliability import tracking_assumptions_of
from codispatch.coordinator.tracking.limit_margin import largest_jump_kw
from codispatch.forecast.net_load import net_kw, net_load_of
from codispatch.model.arrays import FloatArray, sum_by
from codispatch.model.flexibility import PLACEHOLDER, Flexibility
from codispatch.model.forecast import DECILES, Forecast, History, NetLoad
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import default_tolerance_kw
from codispatch.model.plan import Offer, Plan, PlanRequest, Schedule
from codispatch.model.rounds import Commitment, Round
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions

if TYPE_CHECKING:
    from codispatch.coordinator.city.bidder import Bidder
    from codispatch.coordinator.tracking.economic.limit_reserve import LimitReserve


@dataclass(frozen=True, eq=False)
class RoundSolution:
    """The planner's result, and what it was given."""

    corrected: CorrectedPlan
    shard_schedules: list[Schedule | None]  # None where the schedule is in the shard's solver already
    method: PlanMethod
    share: Share
    request: PlanRequest
    mean: PlanRequest  # the request for the mean of the scenarios
    net_load: NetLoad | None
    reserve: "LimitReserve | None"
    uncontrolled_kw: FloatArray


@dataclass(eq=False)
class PlanningRound:
    """A round's forecast and offers. A feeder that shares limits bids on them before it solves."""

    agents: AgentHandles
    config: RunConfig
    round: Round
    history: History
    forecast: Forecast
    offer: Offer  # the fleet's, with the cars that are expected
    request: PlanRequest  # its units are the placeholders of those cars; all real units are the shards'
    kept_energy_kwh: Series | None  # in an update: the batteries' planned energy, to which it keeps
    study_method: PlanMethod  # which an update does not run, but whose plan it keeps
    _bidder: "Bidder | None" = None

    @classmethod
    def prepare(
        cls,
        agents: AgentHandles,
        config: RunConfig,
        round_: Round,
        commitment: Commitment,
        peak_kw: float,
        planned_energy_kwh: Series | None,
    ) -> "PlanningRound":
        """Collect the devices' history and offers, forecast, and state the request. `peak_kw` is the month's so far."""
        study_method = method_of(config.plan)
        if round_.kind == "update":
            config = replace(config, plan=for_updates(config.plan))
        kept_energy_kwh = planned_energy_kwh if round_.kind == "update" else None
        horizon = round_.horizon
        foresight = config.forecaster.sees_future
        known_s = round_.known_until_s(foresight=foresight)
        histories, offers = zip(*ask_all(agents.shard_planning, ShardPlanning.offer, horizon, known_s), strict=True)
        history = History.join([agents.sources.history(known_s), *histories])
        forecast = config.forecaster.forecast(history, horizon, round_.issued_s)
        expected_cars = [cars.take(cars.unit == PLACEHOLDER).placeholders(horizon) for cars in forecast.arrivals]
        mean_levels = np.einsum("d,sdt->st", forecast.weights, forecast.levels)
        previous_kva = commitment.on(horizon.window(-1, 1))
        request = PlanRequest(
            timeline=horizon,
            weights=forecast.weights,
            levels=forecast.levels,
            units=Flexibility.join(expected_cars),
            scenario=np.repeat(np.arange(len(expected_cars)), [len(cars) for cars in expected_cars]),
            ports=agents.ports.net_of_load(mean_levels),
            prices=config.tariff.prices(horizon, known_s=known_s, peak_so_far_kw=peak_kw),
            connection=agents.connection,
            inherited_kva=commitment.on(horizon.window(0, round_.inherited_steps)),
            size_kw=0,
            previous_kw=previous_kva[0].real if len(previous_kva) else None,
            target_kw=config.target.on(horizon) if config.target else None,
            generators=agents.generators.offer(horizon),
            net_load_kw=net_kw(history.sources, mean_levels),
            max_ramp_kw=(config.plan.max_ramp_kw_per_h or np.inf) * horizon.step_h,
        )
        offer = _fleet_offer(request.mean().units, offers, len(agents.ports))
        request = replace(
            request,
            size_kw=offer.battery.rated_kw[0],
            wear_per_kwh=offer.battery.wear_per_kwh[0],
            # PV offers no rating before its level is known, and so counts as large.
            port_kw=np.where(agents.ports.stores, offer.port_kw, 1e12),
            stored_kwh=kept_energy_kwh.on(horizon) if kept_energy_kwh else None,
        )
        request = with_cost_of_waiting(request, config, study_method, offer)
        return cls(agents, config, round_, history, forecast, offer, request, kept_energy_kwh, study_method)

    def import_envelope(self) -> ImportEnvelope:
        """Return what the feeder's import could be over the horizon."""
        from codispatch.coordinator.city.bidder import import_envelope

        self.agents.expect_head_voltage(None)
        return import_envelope(self._with_aggregates(self.request), self.agents.linearise)

    def bid(self, terms: BidTerms) -> Bid:
        """Return the feeder's best import under the city coordinator's prices."""
        from codispatch.coordinator.city.bidder import Bidder

        agents = self.agents
        agents.expect_head_voltage(terms.head_pu)
        if self._bidder is None:
            mean = self._with_directions(self.request).mean()
            self._start_solvers(mean)
            self._bidder = Bidder(mean, self.config.plan, idle_grid(mean, agents.linearise), agents)
        return self._bidder.bid(terms, agents.linearise)

    def solve(self, share: Share) -> RoundSolution:
        """Run the study's planner, within the feeder's share of any common limits."""
        config = self.config
        sources = self.history.sources
        self.agents.expect_head_voltage(share.head_pu)
        net_load = net_load_of(self.forecast, sources, self.round.horizon.step_h, certain=config.forecaster.sees_future)
        uncontrolled_kw = self._uncontrolled_kw()
        mean = self.request.mean()
        errors_kw = net_load.paths_kw - net_kw(sources, mean.levels[:, 0]) if net_load else None
        tracking = tracking_assumptions_of(
            self.request,
            errors_kw,
            config.track,
            until=self.round.committed_steps.stop,
            disperse=config.disperse,
            tolerance_kw=config.tolerance_kw or default_tolerance_kw(uncontrolled_kw),
        )
        request = replace(self.request, tracking=tracking, share=share.band)
        reserve = None
        if self._is_economic:
            request, reserve = self._for_economic_tracker(request, errors_kw)
        request = self._with_directions(request)
        mean = replace(mean, tracking=request.tracking, share=share.band, prices=request.prices)
        method = method_of(config.plan, devices=self.agents.device_count, groups=bool(len(self.agents.ports.limits)))
        if method.runs_on == "shards":
            corrected, schedules = self._solve_on_shards(method, request, mean)
        else:
            corrected, schedules = self._solve_centrally(method, request)
        return RoundSolution(
            corrected=corrected,
            shard_schedules=schedules,
            method=method,
            share=share,
            request=request,
            mean=mean,
            net_load=net_load,
            reserve=reserve,
            uncontrolled_kw=uncontrolled_kw,
        )

    def assess(self, solution: RoundSolution) -> ActivePlan:
        """Solve the load flow of the schedules, estimate how reliably they can be followed, and set up the tracker."""
        corrected = solution.corrected
        mean = solution.mean
        method = solution.method
        solved = corrected.solved
        assert solved is not None
        grid = self.agents.linearise(mean.case_levels, solved.ports.point + mean.generator_point(corrected.generation))
        missing_kw = (corrected.plan_kva - grid.import_kva).real
        # An update may choose to leave the committed plan. Tracking then aims at the schedules' import.
        moved_kw = missing_kw * (self.round.kind == "update" and method.plans_updates)
        inputs = TrackerInputs(
            config=self.config,
            issued_s=self.round.issued_s,
            history=self.history,
            mean=mean,
            solved=solved,
            grid=grid,
            missing_kw=missing_kw - moved_kw,
            reserve=solution.reserve,
        )
        tracker = tracker_class(self.config.track.method)(inputs)
        net_load = solution.net_load
        unknown = np.full((9, mean.cases), np.nan)
        on_plan = unknown[0]
        if net_load and tracker.follows_plan:
            on_plan = tracker.on_plan_probability(replace(inputs, missing_kw=missing_kw))
        fleet = solved.fleet
        if self._is_economic and not self.config.holds_final_soc:
            # Nobody asked for the reserve, nor for an energy at the horizon's end, which this tracker only values.
            fleet = replace(fleet, unmet_kwh=max(fleet.unmet_kwh - fleet.batteries_short_kwh, 0))
        plan = Plan(
            issued_s=self.round.issued_s,
            timeline=self.round.horizon,
            power_kva=corrected.plan_kva,
            levels=mean.levels[:, 0],
            uncontrolled_kw=solution.uncontrolled_kw,
            offer=self.offer,
            fleet=fleet,
            status=replace(corrected.status, city_rounds=solution.share.rounds, city_gap=solution.share.gap),
            deciles_kw=net_load.power_kw[DECILES] if net_load else unknown,
            deciles_kwh=net_load.energy_kwh[DECILES] if net_load else unknown,
            on_plan=on_plan,
            warnings=self.forecast.warnings,
            generation=corrected.generation if mean.generators is not None else None,
        )
        plan_is_binding = method.promises_security or self.config.tariff.imbalance.is_priced
        # The mean of the scenarios' schedules can violate a limit that each of them keeps, as at another tap position.
        accepts_excess = corrected.status.over_limit & (corrected.status.converged and method.sees_network_limits)
        return ActivePlan(
            plan=plan,
            headroom=Headroom.of(
                solution.request, grid, plan.power_kva.real, solved.ports.placeholders_kw, binding=plan_is_binding
            ),
            outlook=charging_outlook(solution.request, inputs, net_load),
            excess_kw=np.maximum(grid.excess_kw(), 0) * accepts_excess,
            jump_kw=self._jump_kw(grid),
            tracker=tracker,
            reference_kva=plan.power_kva - moved_kw,
            tolerance_kw=mean.tracking.tolerance_kw,
            head_pu=solution.share.head_pu,
        )

    def commit(self, solution: RoundSolution) -> Series:
        """Have the shards follow the new schedules. Return the batteries' energy to which later updates keep."""
        ask_each(self.agents.shard_planning, ShardPlanning.commit, solution.shard_schedules)
        assert solution.corrected.solved is not None
        margin = solution.corrected.solved.reserve_margin
        stationary_kwh = margin.energy_kwh[margin.units.stationary].sum(axis=0)
        return self.kept_energy_kwh or Series.over(self.round.horizon, stationary_kwh)

    def _jump_kw(self, planned: GridModel) -> FloatArray:
        """Return by how much the load may move each of the network's limits before tracking has measured that."""
        sources, step_s = self.history.sources, self.round.horizon.step_s
        excess_kw = planned.excess_kw()
        # Even a perfect forecast gives only each step's mean.
        is_foreseen = self.config.forecaster.sees_future and all(
            (np.diff(source.series.edges_s) >= step_s).all() for source in sources
        )
        if self.config.tick_s == step_s or is_foreseen or not np.isfinite(excess_kw).any():
            return np.zeros((len(excess_kw), 1))

        def idle_at(levels: FloatArray) -> GridModel:
            return self.agents.linearise(levels, np.zeros((len(planned.point), levels.shape[1])))

        return largest_jump_kw(sources, self.round.issued_s, self.config.tick_s, idle_at)

    def _solve_on_shards(
        self, method: PlanMethod, request: PlanRequest, mean: PlanRequest
    ) -> tuple[CorrectedPlan, list[Schedule | None]]:
        """Schedule the units in their shards, with the exact solver. A first stage on aggregates may set its aim."""
        agents = self.agents
        options = self.config.plan
        if method.first_stage is not None:
            reference = agents.grid.send(GridAgent.first_stage, self._with_aggregates(request), options, method)()
            mean = replace(mean, reference=reference)
        self._start_solvers(mean)
        corrected = self._schedule_in_shards(method, mean)
        if method.hedges and self.config.track.method != "schedule":
            from codispatch.coordinator.planning.hedged import hedged_reference

            assert corrected.solved is not None
            grid = agents.linearise(mean.case_levels, corrected.solved.ports.point)
            mean = replace(mean, reference=hedged_reference(mean, options, corrected.solved, grid))
            if mean.reference is not None:
                corrected = self._schedule_in_shards(PlanMethod(method.name), mean)
        if mean.reference is not None or method.first_stage is not None:
            corrected = replace(corrected, status=replace(corrected.status, scenarios=len(request.weights)))
        return corrected, [None] * len(agents.shards)

    def _schedule_in_shards(self, method: PlanMethod, mean: PlanRequest) -> CorrectedPlan:
        agents = self.agents
        corrected = make_plan(mean, self.config.plan, agents.linearise, agents, method)
        return replace(corrected, solved=reduce(add, ask_all(agents.shard_planning, ShardPlanning.solution)))

    @property
    def _is_economic(self) -> bool:
        """Whether the tracker weighs the plan against limits and money. With foresight, it has no reason to."""
        return self.config.track.method == "economic" and not self.config.forecaster.sees_future

    def _for_economic_tracker(
        self, request: PlanRequest, errors_kw: FloatArray | None
    ) -> tuple[PlanRequest, "LimitReserve | None"]:
        """Tell the planner what that tracker will do, and have the batteries keep their reserve out of their offer."""
        from codispatch.coordinator.tracking.economic.limit_reserve import LimitReserve, likely_jump_kw
        from codispatch.coordinator.tracking.economic.month_peak import peak_to_defend

        agents = self.agents
        errors_kw = np.zeros((1, request.timeline.steps)) if errors_kw is None else errors_kw
        tick_s = self.config.tick_s
        sees_load_late = tick_s < request.timeline.step_s
        tracking = replace(
            request.tracking,
            binding=self.study_method.aims_at_reliability or self.config.target is not None,
            curtails=False,
            counts_steps=self.study_method.promises_security,
            jump_kw=likely_jump_kw(self.history.sources, request.timeline, tick_s) if sees_load_late else 0.0,
        )
        request = replace(request, tracking=tracking)
        if request.generators is not None or not self.offer.battery.stationary[0]:
            return request, None
        units = Flexibility.join(ask_all(agents.shard_planning, ShardPlanning.aggregates))
        if request.prices.demand_per_kw and not tracking.binding:
            batteries, prices = units.take(units.stationary), request.prices
            peak_kw, kept_kwh = peak_to_defend(self.history.sources, request.timeline, batteries, prices.peak_so_far_kw)
            tracking = replace(tracking, kept_for_peak_kwh=kept_kwh)
            request = replace(request, prices=replace(prices, peak_so_far_kw=peak_kw), tracking=tracking)
        idle = idle_load_flow(request, agents.linearise)
        reserve = LimitReserve.of(
            request, agents.ports, units, idle, errors_kw, holds_final_soc=self.config.holds_final_soc
        )
        if not reserve.wanted.any():
            return request, None
        ask_all(agents.shard_planning, ShardPlanning.hold_reserve, reserve)
        return request, reserve

    def _solve_centrally(self, method: PlanMethod, request: PlanRequest) -> tuple[CorrectedPlan, list[Schedule | None]]:
        """Fetch every unit's offer, and schedule them all here or in the grid agent."""
        by_shard = ask_all(self.agents.shard_planning, ShardPlanning.units)
        units = Flexibility.join(by_shard)
        request = request.with_units(units.take(np.argsort(units.unit)))
        if method.runs_on == "grid":
            corrected = self.agents.grid.send(GridAgent.plan, request, self.config.plan)()
        else:
            corrected = make_plan(request, self.config.plan, self.agents.linearise)
        assert corrected.solved is not None
        schedule = corrected.solved.schedule
        return corrected, [schedule.take(np.isin(schedule.unit, shard.unit)) for shard in by_shard]

    def _start_solvers(self, mean: PlanRequest) -> None:
        """Set up the exact solver in each shard. The placeholders of expected cars are dealt out in turn."""
        shards = self.agents.shard_planning
        seeds = np.random.SeedSequence(self.config.seed).generate_state(len(shards)).tolist()
        pending = []
        for index, shard in enumerate(shards):
            placeholders = mean.units.take(np.arange(index, len(mean.units), len(shards)))
            pending.append(shard.send(ShardPlanning.start_solver, placeholders, mean.levels[:, 0], seeds[index]))
        wait_for(pending)

    def _with_directions(self, request: PlanRequest) -> PlanRequest:
        """Choose between import and export for the steps in which export pays more than import costs."""
        if not request.prices.export_pays_more.any():
            return request
        from codispatch.coordinator.planning.direction import with_directions

        mean = self._with_aggregates(request).mean()
        load_kw = idle_load_flow(mean, self.agents.linearise).import_kva.real
        return replace(request, prices=with_directions(mean, load_kw, self.config.plan))

    def _with_aggregates(self, request: PlanRequest) -> PlanRequest:
        return request.with_units(Flexibility.join(ask_all(self.agents.shard_planning, ShardPlanning.aggregates)))

    def _uncontrolled_kw(self) -> FloatArray:
        """Forecast the import with idle batteries, and with cars at full power from their arrival."""
        horizon = self.round.horizon
        ports = self.agents.ports
        known = self.history.sessions
        has_arrived = (known.arrival_s >= self.config.timeline.start_s) & (known.arrival_s <= self.round.issued_s)
        present = known.take(has_arrived & (known.departure_s > horizon.start_s))
        expected_kw = np.zeros(horizon.steps)
        for scenario, weight in enumerate(self.forecast.weights):
            cars = Sessions.join([present, self.forecast.arrivals[scenario]])
            point = ports.point(cars.port, cars.uncontrolled_kw(horizon))
            point[: len(ports)] += self.offer.demand_kw
            expected_kw += weight * self.agents.linearise(self.forecast.levels[:, scenario], point).import_kva.real
        return expected_kw


def _fleet_offer(placeholders: Flexibility, offers: tuple[Offer, ...], ports: int) -> Offer:
    """Sum the shards' offers and the expected cars into one time-varying battery."""
    return Offer(
        battery=summed_battery(Flexibility.join([placeholders, *(offer.battery for offer in offers)])),
        port_kw=sum((offer.port_kw for offer in offers), sum_by(placeholders.port, placeholders.rated_kw, ports)),
        broken_assumptions=reduce(add, (offer.broken_assumptions for offer in offers)),
        demand_kw=reduce(add, (offer.demand_kw for offer in offers)),
    )
