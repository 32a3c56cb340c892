"""The aggregator agent: it plans for one feeder, and has it follow the plan."""

from dataclasses import replace
from statistics import fmean

import numpy as np

from codispatch.agents.feeder import Control
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.link import answers, ask_all
from codispatch.agents.operation import Followed, follow
from codispatch.agents.planning import plan_round
from codispatch.agents.records import Audit, FeederState, InForce, Metered, Slot, Ticks
from codispatch.agents.shard_agent import ShardAgent
from codispatch.agents.team import Team
from codispatch.coordinator.realtime.disturbance import MEMORY
from codispatch.model.arrays import sum_by
from codispatch.model.devices.protocol import Electrics
from codispatch.model.events import Event
from codispatch.model.plan import Plan
from codispatch.model.rounds import Commitment, Round
from codispatch.model.timeline import Timeline, local_month


class AggregatorAgent:
    """It holds no data of its own: what it knows of loads and cars, it has from the device agents."""

    def __init__(self, control: Control, team: Team) -> None:
        self._control, self._team = control, team
        self._in_force: InForce | None = None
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

    def plan(self, round_: Round) -> Plan:
        self._alert = False
        peak_kw = self._peaks_kw.get(local_month(round_.scheduled_from_s, round_.horizon.zone), 0.0)
        self._in_force = plan_round(self._team, self._control, round_, self._standing, peak_kw, self._in_force)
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
        last, most_drift = followed.ticks[-1], self._control.replanning.alert_drift
        struggles = last.strained or Event.OUT_OF_REACH in last.events
        self._alert = most_drift is not None and (struggles or last.drift >= most_drift)
        self._recent_levels = followed.recent_levels
        return followed

    def audit(self, run: Slot) -> Audit:
        checked = self._team.grid.send(GridAgent.audit, run.ticks.levels.T, run.ticks.point.T, run.flows)
        unit, energy_kwh = map(np.concatenate, zip(*ask_all(self._team.shards, ShardAgent.energies_kwh), strict=True))
        return Audit(*checked(), sum_by(unit, energy_kwh, len(self._team.generators.meter)))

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
