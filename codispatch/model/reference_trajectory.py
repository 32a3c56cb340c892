"""What a plan for a fleet's aggregates passes on to the plan for its real units."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import Flexibility


@dataclass(frozen=True, eq=False)
class Reserve:
    """What a plan for many scenarios asks of the batteries at each port. Tables have shape (M, T)."""

    reactive_share: FloatArray  # of a converter's rating
    below_share: FloatArray  # of the range of its energy: to be kept in store
    above_share: FloatArray  # to be kept free

    def applied_to(self, units: Flexibility) -> Flexibility:
        """A battery that starts inside its reserve need not leave it, so standing still is always allowed."""
        low_kwh, high_kwh, now_kwh = units.energy_due_kwh, units.energy_max_kwh, units.energy_kwh[:, None]
        range_kwh = (units.capacity_kwh > 0)[:, None] * (high_kwh - low_kwh)
        idle_kwh = now_kwh * units.retention[:, None] ** np.arange(1, units.steps + 1)
        floor_kwh = np.minimum(low_kwh + self.below_share[units.port] * range_kwh, idle_kwh)
        ceiling_kwh = np.maximum(high_kwh - self.above_share[units.port] * range_kwh, now_kwh)
        return replace(
            units,
            energy_min_kwh=np.where(range_kwh > 0, np.maximum(units.energy_min_kwh, floor_kwh), units.energy_min_kwh),
            energy_max_kwh=np.minimum(high_kwh, np.where(range_kwh > 0, ceiling_kwh, np.inf)),
        )


@dataclass(frozen=True, eq=False)
class ReferenceTrajectory:
    target_kw: FloatArray  # (T,)
    deviation_per_kwh: float  # what leaving it costs
    reserve: Reserve
    solver: str
    imbalance_kw: FloatArray | float = 0.0  # (T,) to commit on top of what the units deliver for the mean forecast
