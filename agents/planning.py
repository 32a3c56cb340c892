"""One round of an aggregator's planning: forecast, offer, plan, and commit."""

from dataclasses import replace
from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from codispatch.agents.config import RunConfig
from codispatch.agents.control.trackers import Briefing, tracker_class
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.records import ActivePlan
from codispatch.agents.runtime.link import answers, ask_all
from codispatch.agents.shard import ShardAgent
from codispatch.agents.team import AgentHandles
from codispatch.coordinator.aggregation.summed_battery import summed_battery
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope, Share
from codispatch.coordinator.dispersion.ev_lookahead import Headroom
from codispatch.coordinator.planning.loss_correction import CorrectedPlan, idle_grid
from codispatch.coordinator.planning.registry import PlanMethod, for_updates, make_plan, method_of
from codispatch.coordinator.planning.reliability import estimate_reliability, tracking_assumptions_of
from codispatch.forecast.net_load import net_kw, net_load_of
from codispatch.model.arrays import FloatArray, sum_by
from codispatch.model.flexibility import PLACEHOLDER, Flexibility
from codispatch.model.forecast import DECILES, Forecast, History
from codispatch.model.limits import default_tolerance_kw
from codispatch.model.plan import Offer, Plan, PlanRequest
from codispatch.model.rounds import Commitment, Round
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions
from codispatch.model.tariff import ImbalancePrices

if TYPE_CHECKING:
    from codispatch.coordinator.city.bidder import Bidder


class Planning:
    """It begins with the forecast and the offers. A feeder that shares limits then bids, before it concludes."""

    def __init__(
        self,
        team: AgentHandles,
        control: RunConfig,
        round_: Round,
        standing: Commitment,
        peak_kw: float,
        before: Series | None,
    ) -> None:
        """`peak_kw` is the month's so far, and `before` the `stored_kwh` of the plan in force."""
        if round_.kind == "update":
            control = replace(control, plan=for_updates(control.plan))
        self._team, self._control, self.round = team, control, round_
        horizon, known_s = round_.horizon, round_.known_until_s(foresight=control.forecaster.sees_future)
        histories = [team.sources.history(known_s), *ask_all(team.shards, ShardAgent.history, known_s)]
        self._history = History.join(histories)
        self._forecast = control.forecaster.forecast(self._history, horizon, round_.issued_s)
        offers = ask_all(team.shards, ShardAgent.offer, horizon, known_s)
        request = _request(team, control, round_, self._forecast, standing, peak_kw)
        self._stored_kwh = before if round_.kind == "update" else None
        self._offer = _offer(request.mean().units, offers, len(team.ports))
        self._request = replace(
            request,
            size_kw=self._offer.battery.rated_kw[0],
            # PV offers no rating before its level is known, and so counts as large.
            port_kw=np.where(team.ports.stores, self._offer.port_kw, 1e12),
            stored_kwh=self._stored_kwh.on(horizon) if self._stored_kwh else None,
        )
        self._bidder: Bidder | None = None

    def scope(self) -> ImportEnvelope:
        from codispatch.coordinator.city.bidder import import_envelope

        self._team.expect(None)
        return import_envelope(_with_sums(self._team, self._request), self._team.linearise)

    def bid(self, terms: BidTerms) -> Bid:
        from codispatch.coordinator.city.bidder import Bidder

        team = self._team
        team.expect(terms.head_pu)
        if self._bidder is None:
            mean = self._request.mean()
            _start_solvers(team, self._control, mean)
            self._bidder = Bidder(mean, self._control.plan, idle_grid(mean, team.linearise), team)
        return self._bidder.bid(terms, team.linearise)

    def conclude(self, share: Share) -> ActivePlan:
        team, control, round_, sources = self._team, self._control, self.round, self._history.sources
        team.expect(share.head_pu)
        net_load = net_load_of(self._forecast, sources, round_.horizon.step_h, certain=control.forecaster.sees_future)
        uncontrolled_kw = _uncontrolled_kw(team, control, round_, self._history.sessions, self._forecast, self._offer)
        mean = self._request.mean()
        following = tracking_assumptions_of(
            self._request,
            net_load.paths_kw - net_kw(sources, mean.levels[:, 0]) if net_load else None,
            control.track,
            until=round_.committed_steps.stop,
            disperse=control.disperse,
            tolerance_kw=control.tolerance_kw or default_tolerance_kw(uncontrolled_kw),
        )
        request, mean = (replace(own, tracking=following, share=share.band) for own in (self._request, mean))
        method = method_of(control.plan, devices=team.devices, groups=bool(len(team.ports.limits)))
        corrected = _corrected(team, control, method, request, mean)
        settled = corrected.solved
        assert settled is not None
        planned = team.linearise(mean.case_levels, settled.ports.point + mean.generator_point(corrected.generation))
        missing_kw, unknown = (corrected.plan_kva - planned.import_kva).real, np.full((9, mean.cases), np.nan)
        tracker = tracker_class(control.track.method)
        tracked = net_load and tracker.follows_plan
        plan = Plan(
            issued_s=round_.issued_s,
            timeline=round_.horizon,
            power_kva=corrected.plan_kva,
            levels=mean.levels[:, 0],
            uncontrolled_kw=uncontrolled_kw,
            offer=self._offer,
            fleet=settled.fleet,
            status=replace(corrected.status, city_rounds=share.rounds, city_gap=share.gap),
            deciles_kw=net_load.power_kw[DECILES] if net_load else unknown,
            deciles_kwh=net_load.energy_kwh[DECILES] if net_load else unknown,
            on_plan=estimate_reliability(settled.reserve_margin, team.ports, missing_kw, following).on_plan
            if tracked
            else unknown[0],
            warnings=self._forecast.warnings,
            generation=corrected.generation if mean.generators is not None else None,
        )
        moved_kw = missing_kw * (round_.kind == "update" and method.plans_updates)
        binding = method.promises_security or control.tariff.imbalance != ImbalancePrices()
        stationary_kwh = settled.reserve_margin.energy_kwh[settled.reserve_margin.units.stationary].sum(axis=0)
        return ActivePlan(
            plan=plan,
            headroom=Headroom.of(request, planned, plan.power_kva.real, settled.ports.placeholders_kw, binding=binding),
            excess_kw=np.maximum(planned.excess_kw(), 0) * method.sees_network_limits,
            tracker=tracker(Briefing(control, round_.issued_s, self._history, mean, settled, missing_kw - moved_kw)),
            reference_kva=plan.power_kva - moved_kw,
            tolerance_kw=following.tolerance_kw,
            stored_kwh=self._stored_kwh or Series.over(round_.horizon, stationary_kwh),
            head_pu=share.head_pu,
        )


def _offer(placeholders: Flexibility, offers: list[Offer], ports: int) -> Offer:
    return Offer(
        battery=summed_battery(Flexibility.join([placeholders, *(offer.battery for offer in offers)])),
        port_kw=sum((offer.port_kw for offer in offers), sum_by(placeholders.port, placeholders.rated_kw, ports)),
        broken_assumptions=reduce(add, (offer.broken_assumptions for offer in offers)),
        demand_kw=reduce(add, (offer.demand_kw for offer in offers)),
    )


def _request(
    team: AgentHandles,
    control: RunConfig,
    round_: Round,
    forecast: Forecast,
    standing: Commitment,
    peak_so_far_kw: float,
) -> PlanRequest:
    """Its units are the placeholders. Real cars, also those that a perfect forecast sees coming, are the shards'."""
    horizon = round_.horizon
    expected = [cars.take(cars.unit == PLACEHOLDER).placeholders(horizon) for cars in forecast.arrivals]
    published_until_s = round_.priced_until_s(foresight=control.forecaster.sees_future)
    previous_kva = standing.on(horizon.window(-1, 1))
    return PlanRequest(
        timeline=horizon,
        weights=forecast.weights,
        levels=forecast.levels,
        units=Flexibility.join(expected),
        scenario=np.repeat(np.arange(len(expected)), [len(cars) for cars in expected]),
        ports=team.ports.net_of_load(np.einsum("d,sdt->st", forecast.weights, forecast.levels)),
        prices=control.tariff.prices(horizon, published_until_s=published_until_s, peak_so_far_kw=peak_so_far_kw),
        connection=team.connection,
        inherited_kva=standing.on(horizon.window(0, round_.inherited_steps)),
        size_kw=0,
        previous_kw=previous_kva[0].real if len(previous_kva) else None,
        target_kw=control.target.on(horizon) if control.target else None,
        generators=team.generators.offer(horizon),
    )


def _with_sums(team: AgentHandles, request: PlanRequest) -> PlanRequest:
    return request.with_units(Flexibility.join(ask_all(team.shards, ShardAgent.sums)))


def _corrected(
    team: AgentHandles, control: RunConfig, method: PlanMethod, request: PlanRequest, mean: PlanRequest
) -> CorrectedPlan:
    if method.runs_on != "shards":
        return _in_one_place(team, control, method, request)
    if method.first_stage is None:
        return _on_shards(team, control, method, mean)
    guide = team.grid.send(GridAgent.guide, _with_sums(team, request), control.plan, method)()
    corrected = _on_shards(team, control, method, replace(mean, reference=guide))
    return replace(corrected, status=replace(corrected.status, scenarios=len(request.weights)))


def _start_solvers(team: AgentHandles, control: RunConfig, mean: PlanRequest) -> None:
    shards = len(team.shards)
    placeholders = [mean.units.take(np.arange(index, len(mean.units), shards)) for index in range(shards)]
    seeds = np.random.SeedSequence(control.seed).generate_state(shards).tolist()
    parts = zip(team.shards, placeholders, seeds, strict=True)
    answers([shard.send(ShardAgent.start_solver, cars, mean.levels[:, 0], seed) for shard, cars, seed in parts])


def _on_shards(team: AgentHandles, control: RunConfig, method: PlanMethod, mean: PlanRequest) -> CorrectedPlan:
    _start_solvers(team, control, mean)
    corrected = make_plan(mean, control.plan, team.linearise, team, method)
    return replace(corrected, solved=reduce(add, ask_all(team.shards, ShardAgent.commit_own)))


def _in_one_place(team: AgentHandles, control: RunConfig, method: PlanMethod, request: PlanRequest) -> CorrectedPlan:
    parts = ask_all(team.shards, ShardAgent.units)
    units = Flexibility.join(parts)
    request = request.with_units(units.take(np.argsort(units.unit)))
    if method.runs_on == "grid":
        corrected = team.grid.send(GridAgent.plan, request, control.plan)()
    else:
        corrected = make_plan(request, control.plan, team.linearise)
    assert corrected.solved is not None
    schedule = corrected.solved.schedule
    own = [schedule.take(np.isin(schedule.unit, part.unit)) for part in parts]
    answers([shard.send(ShardAgent.commit, rows) for shard, rows in zip(team.shards, own, strict=True)])
    return corrected


def _uncontrolled_kw(
    team: AgentHandles, control: RunConfig, round_: Round, known: Sessions, forecast: Forecast, offer: Offer
) -> FloatArray:
    """The forecast of the import with idle batteries, and with cars at full power from their arrival."""
    horizon, arrival_s = round_.horizon, known.arrival_s
    present = (arrival_s >= control.timeline.start_s) & (arrival_s <= round_.issued_s)
    arrived = known.take(present & (known.departure_s > horizon.start_s))
    expected_kw = np.zeros(horizon.steps)
    for scenario, weight in enumerate(forecast.weights):
        cars = Sessions.join([arrived, forecast.arrivals[scenario]])
        point = team.ports.point(cars.port, cars.uncontrolled_kw(horizon))
        point[: len(team.ports)] += offer.demand_kw
        expected_kw += weight * team.linearise(forecast.levels[:, scenario], point).import_kva.real
    return expected_kw
