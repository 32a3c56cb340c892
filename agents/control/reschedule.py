"""The trackers that look ahead at every step, and may aim off the plan."""

import numpy as np

from codispatch.agents.config import RunConfig
from codispatch.agents.control.tick import known_in_s
from codispatch.agents.control.trackers import Briefing, Tracker
from codispatch.agents.runtime.link import ask_all
from codispatch.agents.shard import ShardAgent
from codispatch.agents.team import AgentHandles
from codispatch.coordinator.aggregation.summed_battery import summed_by
from codispatch.coordinator.tracking.direct import latest_error
from codispatch.coordinator.tracking.reschedule import ReschedulingModel
from codispatch.model.arrays import FloatArray
from codispatch.model.device_protocol import SetPoints
from codispatch.model.flexibility import Flexibility
from codispatch.model.plan import Plan
from codispatch.model.schema.methods import RescheduleOptions
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline


class Rescheduler(Tracker):
    """Appino (3.39), on the summed battery."""

    _options: RescheduleOptions

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        mean, fleet, leeway = briefing.mean, briefing.settled.fleet, briefing.settled.reserve_margin
        curtails, most_kw = mean.ports.curtails(leeway.units.port), self._options.max_imbalance_kw
        spare_kw = (leeway.units.power_max_kw - leeway.power_kw)[curtails]
        self._lookout = ReschedulingModel(
            scheduled_kw=fleet.power_kw,
            gain_kwh=np.diff(fleet.energy_kwh, prepend=leeway.units.energy_kwh[~curtails].sum()),
            missing_kw=briefing.missing_kw,
            curtailable_kw=np.maximum(spare_kw.sum(axis=0), 0),
            expected=summed_by(mean.units, mean.units.can_act.argmax(axis=1)),
            kw_per_level=np.array([source.kw_per_level for source in briefing.history.sources]),
            persistence=mean.tracking.persistence,
            max_imbalance_kw=np.inf if most_kw is None else most_kw,
        )

    def offset_kw(self, team: AgentHandles, control: RunConfig, plan: Plan, ticks: Timeline) -> float:
        lookout, step = self._lookout, plan.timeline.index(ticks.start_s)
        steps = plan.timeline.window(step, lookout.steps_from(step))
        latest = team.sources.read(ticks, known_in_s(ticks, plan.timeline)).latest
        sources = zip(latest, plan.levels, strict=True)
        errors = [latest_error(last, Series.over(plan.timeline, own)) for last, own in sources]
        seen = plan.timeline.index(max((int(last.edges_s[-1]) for last in latest), default=0) - 1)
        asked_kw = lookout.asked_kw(step, steps.steps, seen, float(np.sum(lookout.kw_per_level * errors)))
        # Cars that arrive within the step are among those that the plan expects. With foresight, those are real.
        cars_known_s = steps.end_s - 1 if control.forecaster.sees_future else ticks.start_s
        return self._offset_kw(team, step, steps, cars_known_s, asked_kw)

    def _offset_kw(self, team: AgentHandles, step: int, steps: Timeline, known_s: int, asked_kw: FloatArray) -> float:
        fleet = Flexibility.join(ask_all(team.shards, ShardAgent.outlook, steps, known_s))
        return self._lookout.offset_kw(step, fleet, asked_kw)


class Receding(Rescheduler):
    """Appino (6.2), on the single units, which are then steered to its first step."""

    def _offset_kw(self, team: AgentHandles, step: int, steps: Timeline, known_s: int, asked_kw: FloatArray) -> float:
        from codispatch.coordinator.tracking.receding import receding_powers, with_curtailment

        lookout, present = self._lookout, Flexibility.join(ask_all(team.shards, ShardAgent.present, steps, known_s))
        present, coming = present.take(np.argsort(present.unit)), lookout.arriving_cars(step, steps.steps)
        units = with_curtailment(Flexibility.join([present, coming]), lookout.curtailable_kw[step : step + steps.steps])
        if not len(units):
            return 0.0
        power_kw = receding_powers(units, asked_kw)[:, 0]
        aims = SetPoints(present.unit, power_kw[: len(present)], 0 * present.rated_kw)
        ask_all(team.shards, ShardAgent.aim_at, aims, steps.start_s + steps.step_s)
        return lookout.capped_kw(power_kw.sum() - asked_kw[0])
