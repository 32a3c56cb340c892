"""The trackers `reschedule` and `receding`, which look ahead at every step and may aim off the plan."""

import numpy as np

from codispatch.agents.control.direct import Tracker, TrackerInputs
from codispatch.agents.control.observation import known_until_s
from codispatch.agents.handles import FeederView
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


class ReschedulingTracker(Tracker):
    """The rescheduling of Appino (3.39), on the fleet summed into one time-varying battery."""

    _options: RescheduleOptions

    def __init__(self, inputs: TrackerInputs) -> None:
        super().__init__(inputs)
        mean = inputs.mean
        fleet = inputs.solved.fleet
        margin = inputs.solved.reserve_margin
        curtails = mean.ports.curtails(margin.units.port)
        uncurtailed_kw = (margin.units.power_max_kw - margin.power_kw)[curtails]
        max_imbalance_kw = self._options.max_imbalance_kw
        self._sees_future = inputs.config.forecaster.sees_future
        self._model = ReschedulingModel(
            scheduled_kw=fleet.power_kw,
            gain_kwh=np.diff(fleet.energy_kwh, prepend=margin.units.energy_kwh[~curtails].sum()),
            missing_kw=inputs.missing_kw,
            curtailable_kw=np.maximum(uncurtailed_kw.sum(axis=0), 0),
            expected=summed_by(mean.units, mean.units.can_act.argmax(axis=1)),
            kw_per_level=np.array([source.kw_per_level for source in inputs.history.sources]),
            persistence=mean.tracking.persistence,
            max_imbalance_kw=np.inf if max_imbalance_kw is None else max_imbalance_kw,
        )

    def look_ahead(self, feeder: FeederView, plan: Plan, ticks: Timeline) -> tuple[float, SetPoints | None]:
        """Project the latest forecast error onto the coming steps, and reschedule the fleet for them."""
        step = plan.timeline.index(ticks.start_s)
        steps = plan.timeline.window(step, self._model.steps_from(step))
        latest = feeder.latest_levels(ticks, known_until_s(ticks, plan.timeline))
        sources = zip(latest, plan.levels, strict=True)
        errors = [latest_error(measured, Series.over(plan.timeline, forecast)) for measured, forecast in sources]
        error_kw = float(np.sum(self._model.kw_per_level * errors))
        measured_step = plan.timeline.index(max((int(measured.edges_s[-1]) for measured in latest), default=0) - 1)
        asked_kw = self._model.asked_kw(step, steps.steps, measured_step, error_kw)
        # Cars that arrive within the step are among those that the plan expects. With foresight, those are real.
        cars_known_s = steps.end_s - 1 if self._sees_future else ticks.start_s
        return self._reschedule(feeder, step, steps, cars_known_s, asked_kw)

    def _reschedule(
        self, feeder: FeederView, step: int, steps: Timeline, known_s: int, asked_kw: FloatArray
    ) -> tuple[float, SetPoints | None]:
        """Return the look-ahead's result, given the power that the plan asks of the fleet in each of the steps."""
        return self._model.offset_kw(step, feeder.present_batteries(steps, known_s), asked_kw), None


class RecedingHorizonTracker(ReschedulingTracker):
    """The receding-horizon problem of Appino (6.2), on the single units, which then aim at its first step."""

    def _reschedule(
        self, feeder: FeederView, step: int, steps: Timeline, known_s: int, asked_kw: FloatArray
    ) -> tuple[float, SetPoints | None]:
        from codispatch.coordinator.tracking.receding import receding_powers, with_curtailment

        present = feeder.present_units(steps, known_s)
        present = present.take(np.argsort(present.unit))
        units = Flexibility.join([present, self._model.arriving_cars(step, steps.steps)])
        units = with_curtailment(units, self._model.curtailable_kw[step : step + steps.steps])
        if not len(units):
            return 0.0, None
        power_kw = receding_powers(units, asked_kw)[:, 0]
        targets = SetPoints(present.unit, power_kw[: len(present)], 0 * present.rated_kw)
        return self._model.capped_kw(power_kw.sum() - asked_kw[0]), targets
