"""The time-varying battery: a fleet seen as one unit.

References
----------
Appino's thesis, (4.13) and (4.14), with the arrivals and departures of (4.46) and (4.47). A car's energy counts from
its arrival here, so an arrival adds none. A car that has left stays in the sum, with its energy and without power.

The sum is an outer bound. It allows every profile that the units can deliver, and some that they cannot.
"""

from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.flexibility import Flexibility


@dataclass(frozen=True, eq=False)
class SummedBattery:
    step_h: float
    energy_kwh: float
    final_kwh: float
    retention: float
    power_min_kw: FloatArray  # (T,), like all below
    power_max_kw: FloatArray
    energy_min_kwh: FloatArray
    energy_max_kwh: FloatArray
    energy_due_kwh: FloatArray
    charge_efficiency: FloatArray
    discharge_efficiency: FloatArray

    @classmethod
    def of(cls, units: Flexibility) -> "SummedBattery":
        """The efficiencies are the units' own, weighted by their power; a resistance counts at half its rating."""
        efficiency = units.efficiency - units.resistance_per_kw * units.rated_kw / 2

        def mean_efficiency(power_kw: FloatArray) -> FloatArray:
            return ratio(np.einsum("n,nt->t", efficiency, power_kw), power_kw.sum(axis=0), otherwise=1)

        return cls(
            step_h=units.step_h,
            energy_kwh=units.energy_kwh.sum(),
            final_kwh=np.maximum(units.final_kwh, units.energy_due_kwh[:, -1]).sum(),
            retention=float(ratio((units.retention * units.capacity_kwh).sum(), units.capacity_kwh.sum(), otherwise=1)),
            power_min_kw=units.power_min_kw.sum(axis=0),
            power_max_kw=units.power_max_kw.sum(axis=0),
            energy_min_kwh=units.energy_min_kwh.sum(axis=0),
            energy_max_kwh=units.energy_max_kwh.sum(axis=0),
            energy_due_kwh=units.energy_due_kwh.sum(axis=0),
            charge_efficiency=mean_efficiency(units.power_max_kw),
            discharge_efficiency=mean_efficiency(units.power_min_kw),
        )

    def stored_kw(self, power_kw: FloatArray) -> FloatArray:
        return np.where(power_kw > 0, power_kw * self.charge_efficiency, power_kw / self.discharge_efficiency)
