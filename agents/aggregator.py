"""The aggregator agent: it plans for one feeder, and has it follow the plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np

from codispatch.agents.config import RunConfig
from codispatch.agents.control.step import Followed, Step, reference_of
from codispatch.agents.control.tick import Tick
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.planning import Planning
from codispatch.agents.records import ActivePlan, FeederState, MeterReadings, StepBatch, TickRecord, TickRecords
from codispatch.agents.runtime.link import answers, ask_all
from codispatch.agents.shard import ShardAgent
from codispatch.agents.state import Arrays, merged
from codispatch.agents.team import AgentHandles
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope, Share, TickOffer, TickOrder
from codispatch.coordinator.tracking.stochastic_mpc.disturbance import HISTORY_TICKS
from codispatch.model.arrays import FloatArray, sum_by
from codispatch.model.device_protocol import Electrics
from codispatch.model.events import Event
from codispatch.model.plan import Plan
from codispatch.model.rounds import Commitment, Round
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline, local_month


@dataclass(eq=False)
class _Stretch:
    """Steps that have been followed, but not yet measured."""

    peaks_kw: dict[tuple[int, int], float]  # as the controller expects them
    by_step: list[Followed] = field(default_factory=list)
    alerts: list[tuple[Round, Plan]] = field(default_factory=list)


class AggregatorAgent:
    """It holds no data of its own: what it knows of loads and cars, it has from the device agents.

    Between `open` and `conclude`, and between `begin` and `follow`, it answers the city coordinator.
    """

    _planning: Planning
    _step: Step

    def __init__(self, control: RunConfig, team: AgentHandles) -> None:
        self._control, self._team = control, team
        self._in_force: ActivePlan | None = None
        self._stored_kwh: Series | None = None  # of the plan in force, which an update keeps to
        self._standing = Commitment.none()
        self._stretch: _Stretch | None = None
        self._peaks_kw: dict[tuple[int, int], float] = {
            local_month(control.timeline.start_s, control.timeline.zone): control.tariff.peak_so_far_kw
        }
        self._recent_levels, self._alert = np.full((len(team.sources.members), HISTORY_TICKS), np.nan), False

    def dump(self) -> FeederState:
        shards = tuple(ask_all(self._team.shards, ShardAgent.dump))
        generators, own = self._team.generators.devices.dump(), (self._recent_levels, self._alert)
        return FeederState(shards, self._in_force, self._standing, dict(self._peaks_kw), generators, *own)

    def load(self, state: FeederState) -> None:
        answers([shard.send(ShardAgent.load, own) for shard, own in zip(self._team.shards, state.shards, strict=True)])
        self._in_force, self._standing, self._peaks_kw = state.active_plan, state.commitment, dict(state.peaks_kw)
        self._team.generators.devices.load(state.generators)
        self._recent_levels, self._alert = state.recent_levels, state.alert
        self._stored_kwh = state.active_plan.stored_kwh if state.active_plan else None

    def carried(self) -> Arrays:
        """Enough to go on from, if the next call is `plan`."""
        units = merged([*ask_all(self._team.shards, ShardAgent.carried), self._team.generators.devices.carried()])
        stored_kwh = self._stored_kwh or Series(np.zeros(0, dtype=np.int64), np.zeros(0))
        return units | {
            "standing.start_s": self._standing.start_s,
            "standing.power_kva": self._standing.power_kva,
            "peak.month": np.array(list(self._peaks_kw)),
            "peak.power_kw": np.array(list(self._peaks_kw.values()), dtype=float),
            "stored.edges_s": stored_kwh.edges_s,
            "stored.energy_kwh": stored_kwh.values,
            "recent_levels": self._recent_levels,
        }

    def restore(self, arrays: Arrays) -> None:
        ask_all(self._team.shards, ShardAgent.restore, arrays)
        self._team.generators.devices.restore(arrays)
        self._in_force, self._standing = None, Commitment(arrays["standing.start_s"], arrays["standing.power_kva"])
        peaks = zip(arrays["peak.month"].tolist(), arrays["peak.power_kw"].tolist(), strict=True)
        self._peaks_kw = {(year, month): peak_kw for (year, month), peak_kw in peaks}
        stored_kwh = Series(arrays["stored.edges_s"], arrays["stored.energy_kwh"])
        self._stored_kwh = stored_kwh if len(stored_kwh.values) else None
        self._recent_levels, self._alert = arrays["recent_levels"], False
        self._stretch = None

    def plan(self, round_: Round) -> Plan:
        """As a feeder that shares nothing."""
        self.open(round_)
        return self.conclude(Share())

    def open(self, round_: Round) -> None:
        self._alert = False
        peaks_kw = self._stretch.peaks_kw if self._stretch else self._peaks_kw
        # Across a month's end, the old month's peak must not pass for one that is paid in the new month too.
        starts_s = round_.horizon.starts_s[round_.scheduled_steps].tolist()
        peak_kw = min(peaks_kw.get(local_month(own, round_.horizon.zone), 0.0) for own in (starts_s[0], starts_s[-1]))
        self._planning = Planning(self._team, self._control, round_, self._standing, peak_kw, self._stored_kwh)

    def scope(self) -> ImportEnvelope:
        return self._planning.scope()

    def bid(self, terms: BidTerms) -> Bid:
        return self._planning.bid(terms)

    def conclude(self, share: Share) -> Plan:
        self._in_force = self._planning.conclude(share)
        self._stored_kwh = self._in_force.stored_kwh
        self._standing = self._standing.revised(self._planning.round, self._in_force.plan.power_kva)
        del self._planning
        return self._in_force.plan

    def run_through(self, steps: Timeline) -> None:
        for step in range(steps.steps):
            self.begin(steps.window(step, 1))
            while self.follow(TickOrder()):
                pass

    def begin(self, step: Timeline) -> None:
        """After a step that raised an alert, it plans anew."""
        self._stretch = stretch = self._stretch or _Stretch(dict(self._peaks_kw))
        if self._alert and (round_ := self._control.replanning.at(step.start_s, "alert")):
            stretch.alerts.append((round_, self.plan(round_)))
        assert self._in_force is not None
        peak_kw = stretch.peaks_kw.setdefault(local_month(step.start_s, step.zone), 0)
        self._step = Step(self._team, self._control, self._in_force, step.refined(self._control.tick_s), peak_kw)

    def reach(self, order: TickOrder) -> TickOffer:
        return self._step.reach(order)

    def follow(self, order: TickOrder) -> bool:
        """One tick. Says whether the step has another."""
        self._recent_levels = self._step.follow(order, self._recent_levels)
        if (followed := self._step.followed) is None:
            return True
        assert self._stretch is not None
        self._heed(followed.ticks[-1])
        peaks_kw, month = self._stretch.peaks_kw, local_month(self._step.ticks.start_s, self._step.ticks.zone)
        peaks_kw[month] = max(peaks_kw[month], _expected_kw(followed))
        self._stretch.by_step.append(followed)
        return False

    def ticks(self) -> TickRecords:
        """Those since the last `record`."""
        assert self._stretch is not None
        return _ticks(self._stretch.by_step)

    def record(self, steps: Timeline, heads_pu: Sequence[FloatArray | None] = (None, None)) -> StepBatch:
        """Measure the steps since the last call. `heads_pu` is the voltage of each tick, with and without control."""
        assert self._stretch is not None
        stretch, ticks, self._stretch = self._stretch, self.ticks(), None
        points = zip((ticks.point, ticks.uncontrolled_point), heads_pu, strict=True)
        flows, uncontrolled = answers(
            [self._team.grid.send(GridAgent.measure, ticks.levels.T, point.T, head_pu) for point, head_pu in points]
        )
        import_kw = flows.import_kva.real.reshape(steps.steps, -1).mean(axis=1)
        for start_s, power_kw, followed in zip(steps.starts_s.tolist(), import_kw, stretch.by_step, strict=True):
            known = followed.ticks[-1].known_from_s <= steps.end_s  # The next plan may be made at once.
            month, seen_kw = local_month(start_s, steps.zone), power_kw if known else _expected_kw(followed)
            self._peaks_kw[month] = float(np.fmax(self._peaks_kw.get(month, 0), seen_kw))
        metered = np.array([[ticked.totals.metered for ticked in step.ticks] for step in stretch.by_step])
        powers = metered[:, :, :2].mean(axis=1)
        by_step = MeterReadings(powers[:, 0], powers[:, 1], metered[:, -1, 2])
        return StepBatch(ticks, flows, uncontrolled, by_step, tuple(stretch.alerts))

    def reference_kva(self, ticks: Timeline) -> complex:
        """Of a step, for a live site, whose ticks come one at a time."""
        assert self._in_force is not None
        return reference_of(self._team, self._control, self._in_force, ticks)[0]

    def steer(self, rest: Timeline, target_kva: complex, peak_kw: float) -> None:
        """Run the first tick of the rest of a live site's step, whose mean is to be the target."""
        assert self._in_force is not None
        self._heed(Tick(self._team, self._control, self._in_force, rest, peak_kw).run(target_kva, self._recent_levels))

    def _heed(self, last: TickRecord) -> None:
        most_drift = self._control.replanning.alert_drift
        struggles = last.strained or Event.OUT_OF_REACH in last.events
        self._alert = most_drift is not None and (struggles or last.drift >= most_drift)

    def energies_kwh(self) -> FloatArray:
        """Of each of the feeder's units."""
        unit, energy_kwh = map(np.concatenate, zip(*ask_all(self._team.shards, ShardAgent.energies_kwh), strict=True))
        return sum_by(unit, energy_kwh, len(self._team.generators.meter))


def _expected_kw(step: Followed) -> float:
    return fmean(own.expected_kva.real for own in step.ticks)


def _ticks(by_step: Sequence[Followed]) -> TickRecords:
    every = [ticked for step in by_step for ticked in step.ticks]
    return TickRecords(
        levels=np.array([ticked.levels for ticked in every]),
        point=np.array([ticked.totals.point for ticked in every]),
        uncontrolled_point=np.array([ticked.totals.uncontrolled_point for ticked in every]),
        reference_kw=np.array([step.reference_kw for step in by_step for _ in step.ticks]),
        events=np.array([ticked.events for ticked in every], dtype=np.int64),
        fallback=np.array([ticked.fallback for ticked in every]),
        generation_cost=np.array([ticked.generation_cost for ticked in every]),
        electrics=np.reshape(
            [sorted(ticked.totals.electrics) for ticked in every],
            (len(every), len(every[0].totals.electrics), len(Electrics._fields)),
        ),
    )
