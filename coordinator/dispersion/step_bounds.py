"""The power bounds of each unit in one step, and the targets that the plan sets for it."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, find, look_up
from codispatch.model.flexibility import Flexibility
from codispatch.model.plan import Schedule


@dataclass(frozen=True, eq=False)
class PlanTarget:
    """What the plan wants of each unit in one step. Shapes are (N,), and all is zero for a unit without a schedule."""

    scheduled: BoolArray  # whether the unit has a schedule
    catch_up_kw: FloatArray  # the power that leads from the present energy to the planned one
    power_kw: FloatArray  # as planned
    reactive_kvar: FloatArray  # as planned

    @classmethod
    def none(cls, units: int) -> "PlanTarget":
        """Return the targets of units that have no schedule."""
        return cls(np.zeros(units, dtype=bool), *[np.zeros(units)] * 3)


@dataclass(frozen=True, eq=False)
class StepBounds:
    """The powers that N units may take in one step, given their present energy. Shapes are (N,).

    There are three lower bounds, from hard to soft: floor_kw ≤ required_kw ≤ low_kw ≤ high_kw. A tracker stays at or
    above `low_kw`. Only a limit or a demand charge pushes units below it, and never below `floor_kw`. In operation,
    the step is a tick.
    """

    units: Flexibility
    step: int
    energy_kwh: FloatArray  # at the step's start
    floor_kw: FloatArray  # the least that a unit can physically take
    required_kw: FloatArray  # the least that keeps its required energy, such as a car's need, within reach
    low_kw: FloatArray  # that, or more where a car should charge early as a precaution
    high_kw: FloatArray  # the most that it can take
    target: PlanTarget
    priority: FloatArray | None = None  # of the cars whose outcome is uncertain, and NaN for the other units

    @classmethod
    def of(cls, units: Flexibility, step: int, energy_kwh: FloatArray) -> "StepBounds":
        """Return the powers that reach each energy bound by the step's end, clipped to the power bounds."""
        tables_kwh = units.energy_min_kwh, units.energy_due_kwh, units.energy_max_kwh
        bounds_kwh = np.array([table_kwh[:, step] for table_kwh in tables_kwh])
        power_kw = units.power_between_kw(energy_kwh[:, None], bounds_kwh.T).T
        floor_kw, low_kw, high_kw = np.minimum(
            np.maximum(power_kw, units.power_min_kw[:, step]), units.power_max_kw[:, step]
        )
        return cls(units, step, energy_kwh, floor_kw, low_kw, low_kw, high_kw, PlanTarget.none(len(units)))

    def clip(self, power_kw: FloatArray | float) -> FloatArray:
        """Return the powers between `low_kw` and `high_kw` that are nearest to the given ones."""
        return np.clip(power_kw, self.low_kw, self.high_kw)

    @property
    def idle_kw(self) -> FloatArray:
        """The power nearest to zero that each unit may take."""
        return self.clip(0)

    def without_reserves(self) -> "StepBounds":
        """Return the bounds with each car capped at its need, or at its planned power if that is more."""
        units = self.units
        if not units.reserve_kwh.any():
            return self
        most_kw = np.maximum(units.power_between_kw(self.energy_kwh, units.need_kwh), self.target.power_kw)
        return replace(self, high_kw=np.where(units.reserve_kwh > 0, self.clip(most_kw), self.high_kw))

    def with_targets(self, rows: BoolArray, power_kw: FloatArray) -> "StepBounds":
        """Return the bounds with `power_kw` in place of the plan's target for the units in `rows`."""
        old = self.target
        catch_up_kw, power_kw = np.where(rows, power_kw, [old.catch_up_kw, old.power_kw])
        return replace(self, target=PlanTarget(old.scheduled | rows, catch_up_kw, power_kw, old.reactive_kvar))

    def with_schedule(self, schedule: Schedule, step: int, progress: float = 1) -> "StepBounds":
        """Return the bounds with the targets of a schedule's step, of which the share `progress` will have passed."""

        def by_unit(values: FloatArray) -> FloatArray:
            return look_up(schedule.unit, values, self.units.unit)

        scheduled = find(schedule.unit, self.units.unit)[0]
        start_kwh, end_kwh = schedule.energy_kwh[:, step], schedule.energy_kwh[:, step + 1]
        planned_kwh = by_unit((1 - progress) * start_kwh + progress * end_kwh)
        catch_up_kw = np.where(scheduled, self.units.power_between_kw(self.energy_kwh, planned_kwh), 0)
        power_kw, reactive_kvar = by_unit(schedule.power_kw[:, step]), by_unit(schedule.reactive_kvar[:, step])
        target = PlanTarget(scheduled, catch_up_kw, power_kw, reactive_kvar)
        # Energy that the plan gave up for the sake of a limit is not required.
        relaxed_kw = np.clip(catch_up_kw, self.floor_kw, self.low_kw)
        required_kw = np.where(by_unit(schedule.given_up_kwh) > 0, relaxed_kw, self.low_kw)
        return replace(self, target=target, required_kw=required_kw, low_kw=required_kw)

    def fixed_at(self, rows: BoolArray, power_kw: FloatArray) -> "StepBounds":
        """Return the bounds with the units in `rows` held at `power_kw`."""
        return self.with_bounds(np.where(rows, power_kw, self.bounds_kw()))

    def bounds_kw(self) -> FloatArray:
        """Return a copy of the four bounds in rising order, shape (4, N)."""
        return np.array([self.floor_kw, self.required_kw, self.low_kw, self.high_kw])

    def with_bounds(self, bounds_kw: FloatArray) -> "StepBounds":
        """Return a copy with new bounds, in the layout of `bounds_kw`."""
        floor_kw, required_kw, low_kw, high_kw = bounds_kw
        return replace(self, floor_kw=floor_kw, required_kw=required_kw, low_kw=low_kw, high_kw=high_kw)
