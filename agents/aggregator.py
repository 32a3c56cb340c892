"""The aggregator agent: it plans for one feeder, and has it follow the plan."""

import numpy as np

from codispatch.agents.feeder import Control
from codispatch.agents.grid_agent import GridAgent
from codispatch.agents.link import answers, ask_all
from codispatch.agents.operation import Ticked, follow
from codispatch.agents.planning import plan_round
from codispatch.agents.records import Audit, FeederState, InForce, Metered, Slot, Ticks
from codispatch.agents.shard_agent import ShardAgent
from codispatch.agents.team import Team
from codispatch.coordinator.tracking import Direct
from codispatch.model.plan import Plan
from codispatch.model.rounds import Commitment, Round
from codispatch.model.timeline import Timeline, local_month


class AggregatorAgent:
    """It holds no data of its own: what it knows of loads and cars, it has from the device agents."""

    def __init__(self, control: Control, team: Team) -> None:
        self._control, self._team = control, team
        self._tracker = Direct(team.connection)
        self._in_force: InForce | None = None
        self._standing = Commitment.none()
        self._peaks_kw: dict[tuple[int, int], float] = {}

    def dump(self) -> FeederState:
        shards = tuple(ask_all(self._team.shards, ShardAgent.dump))
        return FeederState(shards, self._in_force, self._standing, dict(self._peaks_kw))

    def load(self, state: FeederState) -> None:
        answers([shard.send(ShardAgent.load, own) for shard, own in zip(self._team.shards, state.shards, strict=True)])
        self._in_force, self._standing, self._peaks_kw = state.in_force, state.standing, dict(state.peaks_kw)

    def plan(self, round_: Round) -> Plan:
        peak_kw = self._peaks_kw.get(local_month(round_.committed.start_s, round_.committed.zone), 0.0)
        self._in_force = plan_round(self._team, self._control, round_, self._standing, peak_kw)
        self._standing = self._standing.revised(round_, self._in_force.plan.power_kva)
        return self._in_force.plan

    def operate(self, steps: Timeline) -> Slot:
        """Follow the plan through some steps."""
        assert self._in_force is not None
        ticks_of_steps = [steps.window(step, 1).refined(self._control.tick_s) for step in range(steps.steps)]
        foresight = self._control.forecaster.sees_future
        by_step = [
            follow(self._team, self._tracker, self._in_force, ticks, foresight=foresight) for ticks in ticks_of_steps
        ]
        slot = self._record(by_step)
        import_kw = slot.flows.import_kva.real.reshape(steps.steps, -1).mean(axis=1)
        for start_s, power_kw, ticks in zip(steps.starts_s.tolist(), import_kw, by_step, strict=True):
            if ticks[-1].totals.known_from_s <= steps.end_s:  # The next plan may be made at once.
                month = local_month(start_s, steps.zone)
                self._peaks_kw[month] = float(np.fmax(self._peaks_kw.get(month, 0), power_kw))
        return slot

    def audit(self, run: Slot) -> Audit:
        checked = self._team.grid.send(GridAgent.audit, run.ticks.levels.T, run.ticks.point.T, run.flows)
        unit, energy_kwh = map(np.concatenate, zip(*ask_all(self._team.shards, ShardAgent.energies_kwh), strict=True))
        return Audit(*checked(), energy_kwh[np.argsort(unit)])

    def _record(self, by_step: list[list[Ticked]]) -> Slot:
        every = [ticked for step in by_step for ticked in step]
        ticks = Ticks(
            levels=np.array([ticked.levels for ticked in every]),
            point=np.array([ticked.totals.point for ticked in every]),
            uncontrolled_point=np.array([ticked.totals.uncontrolled_point for ticked in every]),
        )
        flows = self._team.grid.send(GridAgent.measure, ticks.levels.T, ticks.point.T)
        uncontrolled = self._team.grid.send(GridAgent.measure, ticks.levels.T, ticks.uncontrolled_point.T)
        metered = np.array([[ticked.totals.metered for ticked in step] for step in by_step])
        powers = metered[:, :, :2].mean(axis=1)
        return Slot(ticks, flows(), uncontrolled(), Metered(powers[:, 0], powers[:, 1], metered[:, -1, 2]))
