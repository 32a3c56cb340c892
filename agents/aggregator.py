"""The aggregator agent: forecast, plan, track and disperse for one feeder."""

from dataclasses import replace
from functools import partial

import numpy as np

from codispatch.agents.feeder import Control
from codispatch.agents.fleet import Fleet, merged
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.link import Link
from codispatch.agents.records import FeederState, Metered, Slot, Ticks
from codispatch.coordinator.dispersion import RULES
from codispatch.coordinator.planners import METHODS, make_plan
from codispatch.coordinator.tracking import TRACKERS, room_under
from codispatch.grid.wiring import Gap
from codispatch.model.arrays import FloatArray, IntArray, find, sum_by
from codispatch.model.devices.protocol import Delivery, Outcome
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import Forecast, History
from codispatch.model.grid_model import GridModel
from codispatch.model.limits import Connection
from codispatch.model.plan import EVERY_SCENARIO, Plan, PlanRequest
from codispatch.model.rounds import Round
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import END_OF_TIME_S, Timeline

_REFUSED_KW = 1e-6


class AggregatorAgent:
    """It holds no data of its own: what it knows of loads and cars, it has from the device agents.

    `plan` and `operate` lead from a state to the next and depend on nothing else, so either can be repeated.
    """

    def __init__(
        self, control: Control, connection: Connection, ports: int, meter: IntArray, fleet: Fleet, grid: Link[GridAgent]
    ) -> None:
        self._control, self._connection, self._ports, self._meter = control, connection, ports, meter
        self._fleet, self._grid = fleet, grid
        self._tracker = TRACKERS[control.track](RULES[control.disperse], connection)

    def initial_state(self) -> FeederState:
        return FeederState(self._fleet.dump())

    def plan(self, state: FeederState, round_: Round) -> FeederState:
        control, horizon = self._control, round_.horizon
        self._fleet.load(state.devices)
        history = self._fleet.history(END_OF_TIME_S if control.forecaster.sees_future else round_.issued_s)
        forecast = control.forecaster.forecast(history, horizon, round_.issued_s)
        request = self._request(state.plan, round_, forecast)
        if METHODS[control.plan.method].on_grid_agent:
            corrected = self._grid.send(GridAgent.plan, request, control.plan)()
        else:
            corrected = make_plan(request, control.plan, self._linearise)
        uncontrolled_kw = self._uncontrolled_forecast_kw(history, forecast, round_)
        plan = Plan(round_.issued_s, horizon, corrected.plan_kva, uncontrolled_kw, corrected.schedule, corrected.status)
        return replace(state, plan=plan)

    def operate(self, state: FeederState, steps: Timeline) -> tuple[FeederState, Slot]:
        """Follow the plan through some steps."""
        assert state.plan is not None
        self._fleet.load(state.devices)
        by_step = [self._step(state.plan, steps.window(step, 1)) for step in range(steps.steps)]
        outcomes = [outcome for step in by_step for outcome in step]
        ticks = Ticks(
            levels=np.array([outcome.levels for outcome in outcomes]),
            point=np.array([self._point_of(outcome.delivery) for outcome in outcomes]),
            uncontrolled_point=np.array([self._point(o.delivery.port, o.delivery.uncontrolled_kw) for o in outcomes]),
        )
        metered = Metered.join([self._metered([outcome.delivery for outcome in step]) for step in by_step])
        flows = self._grid.send(GridAgent.measure, ticks.levels.T, ticks.point.T)
        uncontrolled = self._grid.send(GridAgent.measure, ticks.levels.T, ticks.uncontrolled_point.T)
        slot = Slot(ticks, flows(), uncontrolled(), metered, Delivery.latest([o.delivery for o in outcomes]))
        return replace(state, devices=self._fleet.dump()), slot

    def audit(self, run: Slot) -> tuple[Gap, list[str]]:
        return self._grid.send(GridAgent.audit, run.ticks.levels.T, run.ticks.point.T, run.flows)()

    def _request(self, last: Plan | None, round_: Round, forecast: Forecast) -> PlanRequest:
        control, horizon = self._control, round_.horizon
        present = self._fleet.read(horizon, round_.issued_s).flexibility
        expected = [cars.flexibility(horizon, np.zeros(len(cars))) for cars in forecast.arrivals]
        published_until_s = END_OF_TIME_S if control.forecaster.sees_future else round_.committed.end_s
        standing_kva = last.power_kva[last.timeline.index(horizon.start_s) :] if last else np.zeros(0, dtype=complex)
        return PlanRequest(
            timeline=horizon,
            weights=forecast.weights,
            levels=forecast.levels,
            units=Flexibility.join([present, *expected]),
            scenario=np.repeat([EVERY_SCENARIO, *range(len(expected))], [len(present), *map(len, expected)]),
            ports=self._ports,
            prices=control.tariff.prices(horizon, published_until_s=published_until_s),
            connection=self._connection,
            inherited_kva=standing_kva[: round_.inherited_steps],
        )

    def _uncontrolled_forecast_kw(self, history: History, forecast: Forecast, round_: Round) -> FloatArray:
        arrival_s = history.sessions.arrival_s
        arrived = history.sessions.take((arrival_s >= self._control.timeline.start_s) & (arrival_s <= round_.issued_s))
        arrived = arrived.take(arrived.departure_s > round_.horizon.start_s)
        expected_kw = np.zeros(round_.horizon.steps)
        for scenario, weight in enumerate(forecast.weights):
            cars = Sessions.join([arrived, forecast.arrivals[scenario]])
            point = self._point(cars.port, cars.uncontrolled_kw(round_.horizon))
            expected_kw += weight * self._linearise(forecast.levels[:, scenario], point).import_kva.real
        return expected_kw

    def _step(self, plan: Plan, step: Timeline) -> list[Outcome]:
        """Each tick aims at the power that would bring the step's mean to the plan."""
        planned_kva, ticks = plan.power_kva[plan.timeline.index(step.start_s)], step.refined(self._control.tick_s)
        outcomes: list[Outcome] = []
        imports_kva: list[complex] = []
        unmeasured = 0  # The ticks from this one on count as expected, since their measurements are not yet in.
        for index in range(ticks.steps):
            tick = ticks.window(index, 1)
            while unmeasured < index and outcomes[unmeasured].known_from_s <= tick.start_s:
                past = outcomes[unmeasured]
                grid = self._linearise(past.levels[:, None], self._point_of(past.delivery)[:, None])
                imports_kva[unmeasured] = grid.import_kva[0]
                unmeasured += 1
            target_kva = (planned_kva * ticks.steps - sum(imports_kva)) / (ticks.steps - index)
            outcome, expected_kva = self._tick(plan, tick, target_kva, ideal=ticks.steps == 1)
            outcomes.append(outcome)
            imports_kva.append(expected_kva)
        return outcomes

    def _tick(self, plan: Plan, tick: Timeline, target_kva: complex, *, ideal: bool) -> tuple[Outcome, complex]:
        """An `ideal` controller sees what happens within the tick: its load, its arrivals, a car that stops drawing."""
        # Two ticks, since dispersion may look at the following one.
        reading = self._fleet.read(tick.window(0, 2), tick.end_s - 1 if ideal else tick.start_s)
        room = room_under(plan, reading.flexibility, tick)
        grid_at = partial(self._grid_at, reading.levels, reading.flexibility.port)
        set_points, expected_kva = self._tracker.set_points(room, target_kva, grid_at)
        first = self._fleet.apply(tick, set_points, may_refuse=True)
        served, row = find(first.delivery.unit, set_points.unit)
        drawn_kw = set_points.power_kw.copy()
        drawn_kw[served] = first.delivery.power_kw[row]
        if ideal and (np.abs(drawn_kw - set_points.power_kw) > _REFUSED_KW).any():
            set_points, expected_kva = self._tracker.set_points(room.pinned(served, drawn_kw), target_kva, grid_at)
        return merged([first, self._fleet.apply(tick, set_points, may_refuse=False)]), expected_kva

    def _metered(self, deliveries: list[Delivery]) -> Metered:
        meters, every = self._meter.max(initial=-1) + 1, Delivery.join(deliveries)
        return Metered(
            power_kw=sum_by(self._meter[every.unit], every.power_kw, meters)[None] / len(deliveries),
            reactive_kvar=sum_by(self._meter[every.unit], every.reactive_kvar, meters)[None] / len(deliveries),
            energy_kwh=sum_by(self._meter[deliveries[-1].unit], deliveries[-1].energy_kwh, meters)[None],
        )

    def _point(self, port: IntArray, power_kw: FloatArray, reactive_kvar: FloatArray | None = None) -> FloatArray:
        powers = (power_kw, np.zeros_like(power_kw) if reactive_kvar is None else reactive_kvar)
        return np.concatenate([sum_by(port, power, self._ports) for power in powers])

    def _point_of(self, delivery: Delivery) -> FloatArray:
        return self._point(delivery.port, delivery.power_kw, delivery.reactive_kvar)

    def _grid_at(
        self, levels: FloatArray, port: IntArray, power_kw: FloatArray, reactive_kvar: FloatArray
    ) -> GridModel:
        return self._linearise(levels[:, None], self._point(port, power_kw, reactive_kvar)[:, None])

    def _linearise(self, levels: FloatArray, point: FloatArray) -> GridModel:
        return self._grid.send(GridAgent.linearise, levels, point)()
