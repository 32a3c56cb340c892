"""Spread an imbalance that is seen coming over the hours before it, rather than let it strike at once.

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
    """What a plan leaves for its rescheduling. Shapes are (T,), over its horizon."""

    scheduled_kw: FloatArray  # of batteries and cars
    gain_kwh: FloatArray  # what their schedules add to their energy in each step
    missing_kw: FloatArray  # what the plan asks of them beyond that, if the forecast comes true
    curtailable_kw: FloatArray  # PV that may still be turned down
    expected: Flexibility  # the cars that are yet to come, summed by their first step
    kw_per_level: FloatArray  # (S,)
    persistence: FloatArray  # (T, M) see `Following`
    max_imbalance_kw: float

    def steps_from(self, step: int) -> int:
        return int((~np.isnan(self.persistence[step])).sum())

    def asked_kw(self, step: int, steps: int, seen: int, error_kw: float) -> FloatArray:
        """What the plan asks of batteries and cars, with the forecast updated by its error in step `seen`."""
        asked_kw = (self.scheduled_kw + self.missing_kw)[step : step + steps]
        if seen >= 0:
            slopes = np.nan_to_num(self.persistence[seen, step - seen :])[:steps]
            asked_kw[: len(slopes)] -= slopes * error_kw
        return asked_kw

    def arriving_cars(self, step: int, steps: int) -> Flexibility:
        coming = self.expected.take(self.expected.can_act.argmax(axis=1) >= step)
        return coming.from_step(step, np.zeros(len(coming)), steps)

    def capped_kw(self, offset_kw: float) -> float:
        return float(np.clip(offset_kw, -self.max_imbalance_kw, self.max_imbalance_kw))

    def offset_kw(self, step: int, present: Flexibility, asked_kw: FloatArray) -> float:
        """By how much to aim above the plan. `present` holds the units that are here, over `steps_from(step)`."""
        steps, coming = slice(step, step + present.steps), self.arriving_cars(step, present.steps)
        battery, spare_kw = summed_battery(Flexibility.join([present, coming])), self.curtailable_kw[steps]
        # The sum has one efficiency. Its bounds move by what that gets wrong about the schedules, which they can keep.
        true_kwh = battery.energy_kwh + self.gain_kwh[steps].cumsum()
        drift_kwh = battery.path_kwh(self.scheduled_kw[None, steps])[0] - true_kwh
        battery = replace(
            battery,
            power_max_kw=battery.power_max_kw + spare_kw,
            energy_min_kwh=battery.energy_min_kwh + drift_kwh,
            energy_due_kwh=battery.energy_due_kwh + drift_kwh,
            energy_max_kwh=battery.energy_max_kwh + drift_kwh + battery.step_h * spare_kw.cumsum(),
            final_kwh=battery.energy_min_kwh[:, -1] + drift_kwh[-1],
        )
        return self.capped_kw(nearest_kw(battery, asked_kw)[0] - asked_kw[0])


def nearest_kw(battery: Flexibility, asked_kw: FloatArray) -> FloatArray:
    """The powers that one battery can deliver, and that are nearest to those asked for in the sum of squares."""
    slack_kw, energy_kwh = _ROUNDING * battery.rated_kw[0], battery.path_kwh(asked_kw[None])[0]
    beyond = [battery.power_min_kw - asked_kw, asked_kw - battery.power_max_kw]
    beyond += [battery.energy_due_kwh - energy_kwh, energy_kwh - battery.energy_max_kwh]
    if np.max(beyond) <= slack_kw:
        return asked_kw
    task = FleetProblem(battery.step_h, -asked_kw, tracking_per_kw2h=1.0)
    power_kw = solve(LocalShards([Shard(battery)]), task, general_up_to=0, remove_circulation=False).power_kw
    return np.where(np.abs(power_kw - asked_kw) <= slack_kw, asked_kw, power_kw)
