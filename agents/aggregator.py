"""The aggregator agent: it plans for one feeder, and has it follow the plan."""

from dataclasses import replace
from statistics import fmean

import numpy as np

from codispatch.agents.carried import Arrays, merged
from codispatch.agents.feeder import Control
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.link import answers, ask_all
from codispatch.agents.operation import Followed, follow, reference_of
from codispatch.agents.planning import plan_round
from codispatch.agents.records import FeederState, InForce, Metered, Slot, Ticked, Ticks
from codispatch.agents.shard_agent import ShardAgent
from codispatch.agents.team import Team
from codispatch.agents.tick import Tick
from codispatch.coordinator.realtime.disturbance import MEMORY
from codispatch.model.arrays import FloatArray, sum_by
from codispatch.model.devices.protocol import Electrics
from codispatch.model.events import Event
from codispatch.model.plan import Plan
from codispatch.model.rounds import Commitment, Round
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline, local_month


class AggregatorAgent:
    """It holds no data of its own: what it knows of loads and cars, it has from the device agents."""

    def __init__(self, control: Control, team: Team) -> None:
        self._control, self._team = control, team
        self._in_force: InForce | None = None
        self._stored_kwh: Series | None = None  # of the plan in force, which an update keeps to
        self._standing = Commitment.none()
        self._peaks_kw: dict[tuple[int, int], float] = {
            local_month(control.timeline.start_s, control.timeline.zone): control.tariff.peak_so_far_kw
        }
        self._recent_levels, self._alert = np.full((len(team.sources.members), MEMORY), np.nan), False

    def dump(self) -> FeederState:
        shards = tuple(ask_all(self._team.shards, ShardAgent.dump))
        generators, own = self._team.generators.devices.dump(), (self._recent_levels, self._alert)
        return FeederState(shards, self._in_force, self._standing, dict(self._peaks_kw), generators, *own)

    def load(self, state: FeederState) -> None:
        answers([shard.send(ShardAgent.load, own) for shard, own in zip(self._team.shards, state.shards, strict=True)])
        self._in_force, self._standing, self._peaks_kw = state.in_force, state.standing, dict(state.peaks_kw)
        self._team.generators.devices.load(state.generators)
        self._recent_levels, self._alert = state.recent_levels, state.alert
        self._stored_kwh = state.in_force.stored_kwh if state.in_force else None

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
            "alert": np.array(self._alert),
        }

    def restore(self, arrays: Arrays) -> None:
        ask_all(self._team.shards, ShardAgent.restore, arrays)
        self._team.generators.devices.restore(arrays)
        self._in_force, self._standing = None, Commitment(arrays["standing.start_s"], arrays["standing.power_kva"])
        peaks = zip(arrays["peak.month"].tolist(), arrays["peak.power_kw"].tolist(), strict=True)
        self._peaks_kw = {(year, month): peak_kw for (year, month), peak_kw in peaks}
        stored_kwh = Series(arrays["stored.edges_s"], arrays["stored.energy_kwh"])
        self._stored_kwh = stored_kwh if len(stored_kwh.values) else None
        self._recent_levels, self._alert = arrays["recent_levels"], bool(arrays["alert"])

    def plan(self, round_: Round) -> Plan:
        self._alert = False
        peak_kw = self._peaks_kw.get(local_month(round_.scheduled_from_s, round_.horizon.zone), 0.0)
        self._in_force = plan_round(self._team, self._control, round_, self._standing, peak_kw, self._stored_kwh)
        self._stored_kwh = self._in_force.stored_kwh
        self._standing = self._standing.revised(round_, self._in_force.plan.power_kva)
        return self._in_force.plan

    def operate(self, steps: Timeline) -> Slot:
        """Follow the plan through some steps, and plan anew after one that raises an alert."""
        by_step, alerts, peaks_kw = [], [], dict(self._peaks_kw)
        for step in range(steps.steps):
            ticks = steps.window(step, 1).refined(self._control.tick_s)
            if self._alert and (round_ := self._control.replanning.at(ticks.start_s, "alert")):
                alerts.append((round_, self.plan(round_)))
            month = local_month(ticks.start_s, ticks.zone)
            by_step.append(self._follow(ticks, peaks_kw.setdefault(month, 0)))
            peaks_kw[month] = max(peaks_kw[month], fmean(own.expected_kva.real for own in by_step[-1].ticks))
        slot = replace(self._record(by_step), alerts=tuple(alerts))
        import_kw = slot.flows.import_kva.real.reshape(steps.steps, -1).mean(axis=1)
        for start_s, power_kw, followed in zip(steps.starts_s.tolist(), import_kw, by_step, strict=True):
            if followed.ticks[-1].known_from_s <= steps.end_s:  # The next plan may be made at once.
                month = local_month(start_s, steps.zone)
                self._peaks_kw[month] = float(np.fmax(self._peaks_kw.get(month, 0), power_kw))
        return slot

    def _follow(self, ticks: Timeline, peak_kw: float) -> Followed:
        assert self._in_force is not None
        followed = follow(self._team, self._control, self._in_force, ticks, self._recent_levels, peak_kw)
        self._heed(followed.ticks[-1])
        self._recent_levels = followed.recent_levels
        return followed

    def reference_kva(self, ticks: Timeline) -> complex:
        """Of a step, for a live site, whose ticks come one at a time."""
        assert self._in_force is not None
        return reference_of(self._team, self._control, self._in_force, ticks)[0]

    def steer(self, rest: Timeline, target_kva: complex, peak_kw: float) -> None:
        """Run the first tick of the rest of a live site's step, whose mean is to be the target."""
        assert self._in_force is not None
        self._heed(Tick(self._team, self._control, self._in_force, rest, peak_kw).run(target_kva, self._recent_levels))

    def _heed(self, last: Ticked) -> None:
        most_drift = self._control.replanning.alert_drift
        struggles = last.strained or Event.OUT_OF_REACH in last.events
        self._alert = most_drift is not None and (struggles or last.drift >= most_drift)

    def energies_kwh(self) -> FloatArray:
        """Of each of the feeder's units."""
        unit, energy_kwh = map(np.concatenate, zip(*ask_all(self._team.shards, ShardAgent.energies_kwh), strict=True))
        return sum_by(unit, energy_kwh, len(self._team.generators.meter))

    def _record(self, by_step: list[Followed]) -> Slot:
        every = [ticked for step in by_step for ticked in step.ticks]
        ticks = Ticks(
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
        flows = self._team.grid.send(GridAgent.measure, ticks.levels.T, ticks.point.T)
        uncontrolled = self._team.grid.send(GridAgent.measure, ticks.levels.T, ticks.uncontrolled_point.T)
        metered = np.array([[ticked.totals.metered for ticked in step.ticks] for step in by_step])
        powers = metered[:, :, :2].mean(axis=1)
        return Slot(ticks, flows(), uncontrolled(), Metered(powers[:, 0], powers[:, 1], metered[:, -1, 2]))
