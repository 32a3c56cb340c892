"""The aggregator agent: it plans for one feeder, and has the feeder follow that plan.

It offers a dispatch plan, and bids for its share of any common limits. It takes the devices' offers and the city
coordinator's orders, and reports what happened in each step. All that it knows of loads and cars comes from the device
agents.
"""

from dataclasses import dataclass, field
from statistics import fmean

import numpy as np

from codispatch.agents.config import RunConfig
from codispatch.agents.control.step import StepController, start_step
from codispatch.agents.control.tick import TickController
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.handles import AgentHandles
from codispatch.agents.planning import PlanningRound
from codispatch.agents.records import ActivePlan, MeterReadings, StepBatch, StepRecord, TickRecord, TickRecords
from codispatch.agents.runtime.link import ask_all, ask_each, wait_for
from codispatch.agents.shard import ShardAgent
from codispatch.agents.state import FeederState, PeaksByMonth
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope, Share, TickOffer, TickOrder
from codispatch.coordinator.tracking.stochastic_mpc.disturbance import HISTORY_TICKS
from codispatch.grid.wiring import Cases
from codispatch.model.arrays import FloatArray, sum_by
from codispatch.model.events import Event
from codispatch.model.plan import Plan
from codispatch.model.rounds import Commitment, Round
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline, local_month


@dataclass(eq=False)
class _OpenBatch:
    """Steps that have been run, but whose true load flows are yet to be solved."""

    peaks_kw: PeaksByMonth  # as the controller expects them
    steps: list[StepRecord] = field(default_factory=list)
    alerts: list[tuple[Round, Plan]] = field(default_factory=list)


class AggregatorAgent:
    """A feeder that shares nothing needs only `plan`, `run_steps` and `record`.

    The city coordinator calls their parts, and asks for bids and offers in between.
    """

    _planning: PlanningRound  # from `prepare_plan` to `finish_plan`
    _step: StepController  # from `begin_step` to the step's last `run_tick`

    def __init__(self, config: RunConfig, agents: AgentHandles) -> None:
        self._config = config
        self._agents = agents
        self._batch: _OpenBatch | None = None
        # The rest are the fields of `FeederState`.
        self._active_plan: ActivePlan | None = None
        self._commitment = Commitment.none()
        self._planned_energy_kwh: Series | None = None
        self._peaks_kw = {local_month(config.timeline.start_s, config.timeline.zone): config.tariff.peak_so_far_kw}
        self._recent_levels = np.full((len(agents.sources.members), HISTORY_TICKS), np.nan)
        self._taps = np.zeros((agents.tap_count, 2), dtype=np.int64)
        self._alert = False

    # Planning.

    def plan(self, round_: Round) -> Plan:
        """Plan one round for a feeder without shared limits."""
        self.prepare_plan(round_)
        return self.finish_plan(Share())

    def prepare_plan(self, round_: Round) -> None:
        """Forecast the round's horizon, and collect the devices' offers."""
        self._alert = False
        peaks_kw = self._batch.peaks_kw if self._batch else self._peaks_kw
        # Across a month's end, the old month's peak must not pass for one that is paid in the new month too.
        first_and_last_s = round_.horizon.starts_s[round_.scheduled_steps][[0, -1]].tolist()
        peak_kw = min(peaks_kw.get(local_month(start_s, round_.horizon.zone), 0.0) for start_s in first_and_last_s)
        self._planning = PlanningRound.prepare(
            self._agents, self._config, round_, self._commitment, peak_kw, self._planned_energy_kwh
        )

    def import_envelope(self) -> ImportEnvelope:
        """Tell the city coordinator what the feeder's import could be over the horizon."""
        return self._planning.import_envelope()

    def bid(self, terms: BidTerms) -> Bid:
        """Tell the city coordinator the feeder's best import under some prices."""
        return self._planning.bid(terms)

    def finish_plan(self, share: Share) -> Plan:
        """Solve the prepared round within a share of the common limits, assess the result, and commit to it."""
        planning = self._planning
        solution = planning.solve(share)
        self._active_plan = planning.assess(solution)
        self._planned_energy_kwh = planning.commit(solution)
        self._commitment = self._commitment.revised(planning.round, self._active_plan.plan.power_kva)
        del self._planning
        return self._active_plan.plan

    # Operation.

    def run_steps(self, steps: Timeline) -> None:
        """Follow the plan through some steps, for a feeder without shared limits."""
        for step in range(steps.steps):
            self.begin_step(steps.window(step, 1))
            while self.run_tick(TickOrder()):
                pass

    def begin_step(self, step: Timeline) -> None:
        """Plan anew if the last step raised an alert, and set this step's reference."""
        self._batch = self._batch or _OpenBatch(dict(self._peaks_kw))
        if self._alert and (round_ := self._config.replanning.at(step.start_s, "alert")):
            self._batch.alerts.append((round_, self.plan(round_)))
        assert self._active_plan is not None
        peak_kw = self._batch.peaks_kw.setdefault(local_month(step.start_s, step.zone), 0)
        ticks = step.refined(self._config.tick_s)
        reference_kva, events = start_step(self._agents, self._active_plan, ticks)
        self._step = StepController(self._tick_controller(ticks, reference_kva, peak_kw), events)

    def offer_tick(self, order: TickOrder) -> TickOffer:
        """Tell the city coordinator what the feeder would import in the next tick, and what it could."""
        return self._step.tick.offer(order)

    def run_tick(self, order: TickOrder) -> bool:
        """Run the step's next tick, and return whether another follows."""
        step = self._step.run_tick(order)
        if step is None:
            return True
        assert self._batch is not None
        self._recent_levels = self._step.recent_levels
        self._taps = step.ticks[-1].taps
        self._check_for_alert(step.ticks[-1])
        month = local_month(self._step.ticks.start_s, self._step.ticks.zone)
        self._batch.peaks_kw[month] = max(self._batch.peaks_kw[month], _expected_import_kw(step))
        self._batch.steps.append(step)
        return False

    def tick_records(self) -> TickRecords:
        """Return the ticks since the last `record`."""
        assert self._batch is not None
        return TickRecords.of(self._batch.steps)

    def record(self, steps: Timeline, heads_pu: FloatArray | None = None) -> StepBatch:
        """Solve the true load flows of the steps since the last call, and update the month's peak.

        `heads_pu`, shape (2, K), is the voltage at the feeder's head in each tick, with and without control.
        """
        assert self._batch is not None
        ticks = self.tick_records()
        batch, self._batch = self._batch, None
        points = ticks.point, ticks.uncontrolled_point
        inputs = zip(points, (None, None) if heads_pu is None else heads_pu, ticks.taps.T, strict=True)
        both = [Cases(ticks.levels.T, point.T, head_pu, taps) for point, head_pu, taps in inputs]
        period = steps.refined(self._config.tick_s), steps.steps if self._config.keeps_element_steps else None
        (flows, elements), (uncontrolled_flows, uncontrolled_elements) = wait_for(
            [self._agents.grid.send(GridAgent.record, cases, *period) for cases in both]
        )
        import_kw = flows.import_kva.real.reshape(steps.steps, -1).mean(axis=1)
        for start_s, measured_kw, step in zip(steps.starts_s.tolist(), import_kw, batch.steps, strict=True):
            # The next plan may be made at once, and must not use a measurement that has yet to arrive.
            known_kw = measured_kw if step.ticks[-1].known_from_s <= steps.end_s else _expected_import_kw(step)
            month = local_month(start_s, steps.zone)
            self._peaks_kw[month] = float(np.fmax(self._peaks_kw.get(month, 0), known_kw))
        metered = np.array([[tick.totals.metered for tick in step.ticks] for step in batch.steps])
        powers = metered[:, :, :2].mean(axis=1)
        return StepBatch(
            ticks=ticks,
            flows=flows,
            uncontrolled_flows=uncontrolled_flows,
            metered=MeterReadings(power_kw=powers[:, 0], reactive_kvar=powers[:, 1], energy_kwh=metered[:, -1, 2]),
            alerts=tuple(batch.alerts),
            elements=(elements, uncontrolled_elements),
        )

    def _tick_controller(self, ticks_left: Timeline, target_kva: complex, peak_kw: float) -> TickController:
        assert self._active_plan is not None
        return TickController(
            agents=self._agents,
            config=self._config,
            active_plan=self._active_plan,
            ticks_left=ticks_left,
            target_kva=target_kva,
            peak_kw=peak_kw,
            recent_levels=self._recent_levels,
        )

    def _check_for_alert(self, last: TickRecord) -> None:
        """Ask for a new plan if the devices could not follow this one, or have drifted far from it."""
        max_drift = self._config.replanning.alert_drift
        cannot_follow = last.strained or Event.OUT_OF_REACH in last.events
        self._alert = max_drift is not None and (cannot_follow or last.drift >= max_drift)

    # A live site, whose ticks come one at a time, and whose meter tells how the step has gone so far.

    def reference_kva(self, ticks: Timeline) -> complex:
        """Begin a live site's step, and return the mean import wanted in it."""
        assert self._active_plan is not None
        return start_step(self._agents, self._active_plan, ticks)[0]

    def steer(self, ticks_left: Timeline, target_kva: complex, peak_kw: float) -> None:
        """Run the first of the ticks that are left of a live site's step. Their mean import is to be the target."""
        self._check_for_alert(self._tick_controller(ticks_left, target_kva, peak_kw).run(TickOrder()))

    # State.

    def dump(self, *, with_plan: bool = True) -> FeederState:
        """Return the state of the feeder's agents. Valid before any step and after `record`.

        Without the plan, the units' schedules need not leave the shards, but the next call after `load` must plan.
        """
        return FeederState(
            shards=tuple(ask_all(self._agents.shards, ShardAgent.dump, with_schedule=with_plan)),
            generators=self._agents.generators.devices.dump(),
            active_plan=self._active_plan if with_plan else None,
            commitment=self._commitment,
            planned_energy_kwh=self._planned_energy_kwh,
            peaks_kw=dict(self._peaks_kw),
            recent_levels=self._recent_levels,
            taps=self._taps,
            alert=self._alert,
        )

    def load(self, state: FeederState) -> None:
        """Put the feeder's agents into a state, and drop any steps that have not been recorded."""
        ask_each(self._agents.shards, ShardAgent.load, state.shards)
        self._agents.generators.devices.load(state.generators)
        self._active_plan = state.active_plan
        self._commitment = state.commitment
        self._planned_energy_kwh = state.planned_energy_kwh
        self._peaks_kw = dict(state.peaks_kw)
        self._recent_levels = state.recent_levels
        self._taps = state.taps
        self._agents.grid.send(GridAgent.set_taps, state.taps)()
        self._alert = state.alert
        self._batch = None

    def energies_kwh(self) -> FloatArray:
        """Return the energy of each of the feeder's units."""
        unit, energy_kwh = map(np.concatenate, zip(*ask_all(self._agents.shards, ShardAgent.energies_kwh), strict=True))
        return sum_by(unit, energy_kwh, len(self._agents.generators.meter))


def _expected_import_kw(step: StepRecord) -> float:
    return fmean(tick.expected_kva.real for tick in step.ticks)
