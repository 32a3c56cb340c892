"""How far a fleet can leave its schedules, summed over units that are alike."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from codispatch.coordinator.aggregation.summed_battery import class_of, summed_by
from codispatch.model.arrays import FloatArray, sum_by
from codispatch.model.flexibility import Flexibility
from codispatch.model.ports import Ports


@dataclass(frozen=True, eq=False)
class ReserveMargin:
    """C time-varying batteries, and what is planned for each. Tables have shape (C, T)."""

    units: Flexibility
    power_kw: FloatArray
    energy_kwh: FloatArray  # at the end of each step

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        tables = (np.concatenate([getattr(part, name) for part in parts]) for name in ("power_kw", "energy_kwh"))
        return cls(Flexibility.join([part.units for part in parts]), *tables)

    def by_class(self, ports: Ports) -> "ReserveMargin":
        """One sum would let a small, fast battery lend its power to a large, slow one for hours."""
        classes, member = np.unique(class_of(self.units, ports), return_inverse=True)
        tables = (sum_by(member, table, len(classes)) for table in (self.power_kw, self.energy_kwh))
        return ReserveMargin(summed_by(self.units, member), *tables)
