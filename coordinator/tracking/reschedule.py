"""Rescheduling: spread an imbalance that is foreseen over the hours before it, rather than let it strike at once.

At each step, the time-varying battery gets the deliverable powers that are nearest to the plan's in the sum of squares.
The commitment stays as it is: only the tracker's reference moves.

References
----------
Appino's thesis, problem (3.39).
"""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.coordinator.aggregation.exact.problem import FleetProblem
from codispatch.coordinator.aggregation.exact.shard import LocalShards, Shard
from codispatch.coordinator.aggregation.exact.solver import solve
from codispatch.coordinator.aggregation.summed_battery import summed_battery
from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import Flexibility

_ROUNDING = 1e-6  # Of the fleet's rating.


@dataclass(frozen=True, eq=False)
class ReschedulingModel:
    """The parts of a plan that rescheduling needs. Shapes are (T,), over the plan's horizon."""

    scheduled_kw: FloatArray  # of batteries and cars
    gain_kwh: FloatArray  # what their schedules add to their energy in each step
    missing_kw: FloatArray  # what the plan asks of them beyond that, if the forecast comes true
    curtailable_kw: FloatArray  # PV that may still be turned down
    expected: Flexibility  # the cars that are yet to come, summed by their first step
    kw_per_level: FloatArray  # (S,)
    persistence: FloatArray  # (T, leads) the share of a step's forecast error that lasts; NaN beyond the look-ahead
    max_imbalance_kw: float

    def steps_from(self, step: int) -> int:
        """Return how many steps rescheduling looks ahead from a step."""
        return int((~np.isnan(self.persistence[step])).sum())

    def asked_kw(self, step: int, steps: int, error_step: int, error_kw: float) -> FloatArray:
        """Return what the plan asks of batteries and cars, with the forecast updated by its error in `error_step`."""
        asked_kw = (self.scheduled_kw + self.missing_kw)[step : step + steps]
        if error_step >= 0:
            lasting = np.nan_to_num(self.persistence[error_step, step - error_step :])[:steps]
            asked_kw[: len(lasting)] -= lasting * error_kw
        return asked_kw

    def arriving_cars(self, step: int, steps: int) -> Flexibility:
        """Return the cars that the plan expects to arrive from a step on, over so many steps."""
        cars = self.expected.take(self.expected.can_act.argmax(axis=1) >= step)
        return cars.from_step(step, np.zeros(len(cars)), steps)

    def capped_kw(self, offset_kw: float) -> float:
        """Return an offset from the plan, cut to the largest imbalance that the study allows."""
        return float(np.clip(offset_kw, -self.max_imbalance_kw, self.max_imbalance_kw))

    def offset_kw(self, step: int, present: Flexibility, asked_kw: FloatArray) -> float:
        """Return by how much to aim above the plan. `present` holds the connected units, over `steps_from(step)`."""
        steps = slice(step, step + present.steps)
        battery = summed_battery(Flexibility.join([present, self.arriving_cars(step, present.steps)]))
        # The sum has one efficiency. Its bounds move by what that gets wrong about the schedules, which they can keep.
        true_kwh = battery.energy_kwh + self.gain_kwh[steps].cumsum()
        drift_kwh = battery.path_kwh(self.scheduled_kw[None, steps])[0] - true_kwh
        battery = replace(
            battery,
            power_max_kw=battery.power_max_kw + self.curtailable_kw[steps],
            energy_min_kwh=battery.energy_min_kwh + drift_kwh,
            energy_due_kwh=battery.energy_due_kwh + drift_kwh,
            energy_max_kwh=battery.energy_max_kwh + drift_kwh + battery.step_h * self.curtailable_kw[steps].cumsum(),
            final_kwh=battery.energy_min_kwh[:, -1] + drift_kwh[-1],
        )
        return self.capped_kw(nearest_kw(battery, asked_kw)[0] - asked_kw[0])


def nearest_kw(battery: Flexibility, asked_kw: FloatArray) -> FloatArray:
    """Return the powers that one battery can deliver and that are nearest to those asked for, by least squares."""
    tolerance_kw = _ROUNDING * battery.rated_kw[0]
    energy_kwh = battery.path_kwh(asked_kw[None])[0]
    violations = [battery.power_min_kw - asked_kw, asked_kw - battery.power_max_kw]
    violations += [battery.energy_due_kwh - energy_kwh, energy_kwh - battery.energy_max_kwh]
    if np.max(violations) <= tolerance_kw:
        return asked_kw
    problem = FleetProblem(battery.step_h, -asked_kw, tracking_per_kw2h=1.0)
    power_kw = solve(LocalShards([Shard(battery)]), problem, general_up_to=0, remove_circulation=False).power_kw
    return np.where(np.abs(power_kw - asked_kw) <= tolerance_kw, asked_kw, power_kw)
