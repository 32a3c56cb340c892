"""The tracker `economic`, which leaves the plan where following it would cost more, and keeps a reserve for limits."""

from dataclasses import replace

import numpy as np

from codispatch.agents.control.direct import Tracker, TrackerInputs
from codispatch.agents.control.observation import Decision, FleetState, Observation
from codispatch.coordinator.aggregation.summed_battery import BATTERY, CAR, CURTAILMENT, KINDS, kind_of
from codispatch.coordinator.dispersion.merit_order import BEFORE_RESERVES, REQUIRED, dispatch_level_for
from codispatch.coordinator.tracking.economic.cars import booked_power_kw, planned_power_kw
from codispatch.coordinator.tracking.economic.step_decision import (
    Step,
    best_power,
    clear_of_jumps,
    curtailment_kw,
    least_beside_peak_kw,
)
from codispatch.coordinator.tracking.economic.storage_problem import StorageProblem
from codispatch.coordinator.tracking.economic.value_function import ValueFunction
from codispatch.model.arrays import FloatArray, sum_by
from codispatch.model.events import Event
from codispatch.model.limits import Connection

_SAMPLES = 64  # See `best_power`.
_ROUNDING = 1e-9


class EconomicTracker(Tracker):
    """In each tick it picks a total for the cars, then for the batteries and the PV, and has the shards disperse them.

    The limits of groups, of the connection and of the network then correct that, as they do for any tracker.
    """

    def __init__(self, inputs: TrackerInputs) -> None:
        super().__init__(inputs)
        mean = inputs.mean
        margin = inputs.solved.reserve_margin
        tracking = mean.tracking
        self._timeline = mean.timeline
        self._jump_kw = tracking.jump_kw
        self._margin_kw = mean.margin_kw
        self._tolerance_kw = tracking.tolerance_kw
        self._cars_follow = tracking.binding or mean.prices.imbalance.is_priced
        self._scheduled_kw = sum_by(kind_of(margin.units, mean.ports), margin.power_kw, KINDS)
        self._plan_kw = inputs.grid.import_kva.real + inputs.missing_kw
        self._missing_kw = inputs.missing_kw
        self._reserve = inputs.reserve.wanted if inputs.reserve else np.zeros((2, len(mean.ports), mean.timeline.steps))
        problem = StorageProblem.of(mean, inputs.solved, inputs.grid, binding=tracking.binding)
        self._problem = problem if tracking.binding else problem.within_loss_budget()
        self._value = ValueFunction.of(self._problem, self._plan_kw)
        self._sees_future = inputs.config.forecaster.sees_future
        self._has_no_spread = bool(self._problem.error_size_kw.max() <= self._tolerance_kw)

    def on_plan_probability(self, inputs: TrackerInputs) -> FloatArray:
        """Simulate this tracker on the forecast's paths, unless the whole fleet follows the plan."""
        only_cars_follow = self._cars_follow and not inputs.solved.reserve_margin.units.stationary.any()
        if inputs.mean.tracking.binding or only_cars_follow or self._has_no_spread:
            return super().on_plan_probability(inputs)
        import_kw = self._value.roll_out(self._plan_kw, self._problem.errors_kw).import_kw
        return (np.abs(import_kw - self._plan_kw) <= self._tolerance_kw).mean(axis=0)

    def decide_directly(self, observation: Observation, target_kva: complex) -> Decision:
        """Choose each kind's total, and find the command that delivers them within all limits."""
        step = self._timeline.index(observation.ticks_left.start_s)
        scheduled = observation.grid_under(observation.fleet.power_range.scheduled_command)
        off_plan_kw = scheduled.import_kva[0].real - target_kva.real
        if observation.cars is None and self._is_as_planned(observation, step, off_plan_kw):
            return observation.dispatch(target_kva)
        load_kw = float(scheduled.load_and_losses_kw[0])
        reserve = self._reserve_after_tick(observation, step)
        breakpoints_kw, energy_kwh = observation.fleet.breakpoints_by_kind(reserve)
        totals_kw = self._totals_kw(observation, step, load_kw, target_kva.real, breakpoints_kw, energy_kwh)
        levels = [
            dispatch_level_for(sums_kw, total_kw, least_kw=-np.inf)
            for sums_kw, total_kw in zip(breakpoints_kw, totals_kw, strict=True)
        ]
        observation = replace(observation, fleet=observation.fleet.through(np.array(levels), reserve))
        off_plan_kw = abs(load_kw + totals_kw.sum() - target_kva.real)
        if off_plan_kw <= _ROUNDING * (abs(load_kw) + abs(target_kva.real)):
            return observation.dispatch(target_kva)
        chosen = observation.grid_under(observation.fleet.power_range.scheduled_command)
        # Batteries may have chosen to refill a reserve more slowly than its breakpoints allow.
        beyond_kw = totals_kw[BATTERY] - np.clip(totals_kw[BATTERY], *breakpoints_kw[BATTERY, [0, -1]])
        decision = observation.dispatch(complex(chosen.import_kva[0].real + beyond_kw, target_kva.imag))
        reach_kw = load_kw + breakpoints_kw[:, [REQUIRED, -1]].sum(axis=0)
        if not reach_kw[0] - self._tolerance_kw <= target_kva.real <= reach_kw[1] + self._tolerance_kw:
            return replace(decision, events=decision.events | Event.OUT_OF_REACH)
        return decision

    def revise(self, observation: Observation, decision: Decision, fleet: FleetState, target_kva: complex) -> Decision:
        """Decide anew, since power that some cars do not take is not always best given to the other units."""
        revised = self.decide_directly(replace(observation, fleet=fleet), target_kva)
        return replace(revised, events=decision.events | revised.events)

    def _is_as_planned(self, observation: Observation, step: int, off_plan_kw: float) -> bool:
        """Whether a forecast without a spread has come true. The schedules are then exact, and the grid's are not."""
        if self._sees_future:
            return True
        off_schedule_kw = observation.fleet.power_range.surplus_kwh / self._timeline.step_h
        deviations_kw = off_plan_kw, off_schedule_kw, self._missing_kw[step]
        return self._has_no_spread and max(map(abs, deviations_kw)) <= self._tolerance_kw

    def _limit(self, observation: Observation, step: int) -> Connection:
        """Return the connection's limits, less the margin for a load that is not yet measured."""
        limit = observation.limit
        return Connection(limit.import_kw - self._margin_kw[0, step], limit.export_kw - self._margin_kw[1, step])

    def _reserve_after_tick(self, observation: Observation, step: int) -> FloatArray:
        """Return the reserve at the end of the tick, which lies between those before and after the step."""
        ticks = observation.ticks_left
        left = (ticks.steps - 1) * ticks.step_s / self._timeline.step_s
        return left * self._reserve[:, :, max(step - 1, 0)] + (1 - left) * self._reserve[:, :, step]

    def _totals_kw(
        self,
        observation: Observation,
        step: int,
        load_kw: float,
        target_kw: float,
        breakpoints_kw: FloatArray,
        energy_kwh: float,
    ) -> FloatArray:
        """Return the power of each kind of unit. `load_kw` is the import without any of them.

        Costs are those of the step's mean import. So powers count by the share of the step that is left, on top of
        what the past ticks have drawn.
        """
        ticks = observation.ticks_left
        left = ticks.steps * ticks.step_s / self._timeline.step_s
        past_kw = observation.past_import_kw
        limit = self._limit(observation, step)
        totals_kw = breakpoints_kw[:, 0].copy()
        terms = self._problem.steps[step].copy()
        terms["paid_peak_kw"] = observation.month_peak_kw if terms["above_expected_peak_per_kwh"] else np.inf
        terms["expected_peak_kw"] = max(terms["expected_peak_kw"], observation.direct.paid_peak_kw)
        # A jump of the load in the step's last tick can no longer be made up for, so the peak leaves room for one.
        terms["expected_peak_kw"] -= self._jump_kw * ticks.step_s / self._timeline.step_s

        other_kw = load_kw + totals_kw[CURTAILMENT] + self._scheduled_kw[BATTERY, step]
        if cars := observation.cars:
            other_kw -= max(self._scheduled_kw[BATTERY, step], 0)  # Cars go before batteries.
            to_peak_kw = (cars.peak_kw - past_kw) / left - other_kw
            totals_kw[CAR] = booked_power_kw(breakpoints_kw[CAR], cars, to_peak_kw, limit.import_kw - other_kw)
        else:
            to_peak_kw = (terms["expected_peak_kw"] - past_kw) / left - other_kw
            to_plan_kw = target_kw - other_kw
            totals_kw[CAR] = planned_power_kw(breakpoints_kw[CAR], to_plan_kw, to_peak_kw, limit.import_kw - other_kw)

        load_kw += totals_kw[CAR] + totals_kw[CURTAILMENT]
        terms["import_limit_kw"] = past_kw + left * limit.import_kw
        terms["export_limit_kw"] = left * limit.export_kw - past_kw
        terms["curtailable_kw"] = left * (breakpoints_kw[CURTAILMENT, -1] - totals_kw[CURTAILMENT])
        step_load_kw = past_kw + left * load_kw
        plan_kw = past_kw + left * target_kw
        cost_to_go = self._value.at(step, load_kw - self._problem.load_kw[step])
        terms["jump_kw"] *= left
        low_kw, high_kw = _battery_range_kw(terms, energy_kwh, step_load_kw, left * breakpoints_kw[BATTERY])
        power_kw, _ = best_power(terms, cost_to_go, energy_kwh, step_load_kw, plan_kw, low_kw, high_kw, _SAMPLES)
        totals_kw[BATTERY] = power_kw / left
        if terms["export_per_kwh"] <= 0 and totals_kw[CAR] >= breakpoints_kw[CAR, BEFORE_RESERVES] - _ROUNDING:
            # A surplus that earns nothing, and that no commitment has sold, fills the cars beyond their need.
            kept_export_kw = max(-plan_kw, 0) * self._cars_follow
            surplus_kw = max(-(step_load_kw + power_kw) - kept_export_kw, 0) / left
            extra_kw = min(surplus_kw, breakpoints_kw[CAR, -1] - totals_kw[CAR])
            totals_kw[CAR] += extra_kw
            step_load_kw += left * extra_kw
        totals_kw[CURTAILMENT] += curtailment_kw(terms, step_load_kw + power_kw, plan_kw) / left
        return totals_kw


def _battery_range_kw(
    terms: Step, energy_kwh: float, load_kw: float, breakpoints_kw: FloatArray
) -> tuple[float, float]:
    """Return the batteries' least and most power. They keep energy for the month's peak, and room for a load's jump."""
    low_kw, high_kw = breakpoints_kw[[REQUIRED, -1]]
    if terms["above_expected_peak_per_kwh"]:
        to_kept_kw = terms["efficiency"] * (terms["kept_for_peak_kwh"] - energy_kwh) / terms["step_h"]
        low_kw = np.clip(least_beside_peak_kw(terms, load_kw, to_kept_kw), low_kw, high_kw)
    return clear_of_jumps(terms, load_kw, low_kw, high_kw)
