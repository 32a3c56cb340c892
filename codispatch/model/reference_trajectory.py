"""What the first stage of a two-stage plan, made for aggregates, passes to the second, which schedules the units."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.flexibility import Flexibility
from codispatch.model.solver_report import SolverReport


@dataclass(frozen=True, eq=False)
class Reserve:
    """The margins that the batteries at each port keep for forecast errors. Tables have shape (M, T)."""

    reactive_share: FloatArray  # the planned reactive power, as a share of a converter's rating
    below_share: FloatArray  # the share of the energy range that is to be kept in store
    above_share: FloatArray  # the share that is to be kept empty

    def applied_to(self, units: Flexibility) -> Flexibility:
        """Return the units with the batteries' energy bounds narrowed by the reserve.

        A battery that starts inside its reserve need not leave it, so staying idle is always feasible.
        """
        low_kwh, high_kwh = units.energy_due_kwh, units.energy_max_kwh
        now_kwh = units.energy_kwh[:, None]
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
    """The import that the first stage planned, and the terms on which the second stage follows it."""

    target_kw: FloatArray  # (T,)
    deviation_per_kwh: float  # the penalty price on deviating from the target
    reserve: Reserve
    solver: SolverReport
    imbalance_kw: FloatArray | float = 0.0  # (T,) to commit on top of what the units deliver for the mean forecast
