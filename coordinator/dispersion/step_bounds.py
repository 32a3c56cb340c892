"""What each unit can do in one step, and what the plan has in mind for it."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, find, look_up
from codispatch.model.flexibility import Flexibility
from codispatch.model.plan import Schedule


@dataclass(frozen=True, eq=False)
class PlanTarget:
    """All is zero for a unit that the plan does not know."""

    scheduled: BoolArray
    catch_up_kw: FloatArray  # leads from the present energy to the planned one
    power_kw: FloatArray
    reactive_kvar: FloatArray

    @classmethod
    def none(cls, units: int) -> "PlanTarget":
        return cls(np.zeros(units, dtype=bool), *[np.zeros(units)] * 3)


@dataclass(frozen=True, eq=False)
class StepBounds:
    units: Flexibility
    step: int
    energy_kwh: FloatArray
    floor_kw: FloatArray  # the least that a unit can take
    required_kw: FloatArray  # the least that keeps its due energy within reach
    low_kw: FloatArray  # that, or more where cars would else crowd a limit later
    high_kw: FloatArray
    target: PlanTarget
    priority: FloatArray | None = None  # of the cars whose outcome is uncertain, and NaN for the other units

    @classmethod
    def of(cls, units: Flexibility, step: int, energy_kwh: FloatArray) -> "StepBounds":
        bounds_kwh = np.array(
            [own[:, step] for own in (units.energy_min_kwh, units.energy_due_kwh, units.energy_max_kwh)]
        )
        power_kw = units.power_between_kw(energy_kwh[:, None], bounds_kwh.T).T
        floor_kw, low_kw, high_kw = np.minimum(
            np.maximum(power_kw, units.power_min_kw[:, step]), units.power_max_kw[:, step]
        )
        return cls(units, step, energy_kwh, floor_kw, low_kw, low_kw, high_kw, PlanTarget.none(len(units)))

    @property
    def rest_kw(self) -> FloatArray:
        """As near to idle as each unit can be."""
        return np.clip(0, self.low_kw, self.high_kw)

    def without_reserves(self) -> "StepBounds":
        """Cars take no more than they need, unless the plan has them do so."""
        units = self.units
        if not units.reserve_kwh.any():
            return self
        most_kw = np.maximum(units.power_between_kw(self.energy_kwh, units.need_kwh), self.target.power_kw)
        return replace(
            self, high_kw=np.where(units.reserve_kwh > 0, most_kw.clip(self.low_kw, self.high_kw), self.high_kw)
        )

    def with_targets(self, rows: BoolArray, power_kw: FloatArray) -> "StepBounds":
        """With new aims for some units."""
        aim = self.target
        catch_up_kw, power_kw = np.where(rows, power_kw, [aim.catch_up_kw, aim.power_kw])
        return replace(self, target=PlanTarget(aim.scheduled | rows, catch_up_kw, power_kw, aim.reactive_kvar))

    def with_schedule(self, schedule: Schedule, step: int, progress: float = 1) -> "StepBounds":
        """With the aims of a schedule's step, of which the share `progress` will have passed."""

        def by_unit(values: FloatArray) -> FloatArray:
            return look_up(schedule.unit, values, self.units.unit)

        known, energy_kwh = find(schedule.unit, self.units.unit)[0], schedule.energy_kwh
        planned_kwh = by_unit((1 - progress) * energy_kwh[:, step] + progress * energy_kwh[:, step + 1])
        catch_up_kw = np.where(known, self.units.power_between_kw(self.energy_kwh, planned_kwh), 0)
        aim = PlanTarget(
            known, catch_up_kw, by_unit(schedule.power_kw[:, step]), by_unit(schedule.reactive_kvar[:, step])
        )
        # What the plan gave up for the sake of a limit is no longer due.
        eased_kw = np.clip(catch_up_kw, self.floor_kw, self.low_kw)
        required_kw = np.where(by_unit(schedule.given_up_kwh) > 0, eased_kw, self.low_kw)
        return replace(self, target=aim, required_kw=required_kw, low_kw=required_kw)

    def fixed_at(self, rows: BoolArray, power_kw: FloatArray) -> "StepBounds":
        """With some units held at a given power."""
        return self.with_bounds(np.where(rows, power_kw, self.bounds_kw()))

    def bounds_kw(self) -> FloatArray:
        return np.array([self.floor_kw, self.required_kw, self.low_kw, self.high_kw])

    def with_bounds(self, bounds_kw: FloatArray) -> "StepBounds":
        floor_kw, required_kw, low_kw, high_kw = bounds_kw
        return replace(self, floor_kw=floor_kw, required_kw=required_kw, low_kw=low_kw, high_kw=high_kw)
