"""Where a feeder's units connect."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, IntArray, sum_by
from codispatch.model.flexibility import Flexibility

NONE = -1


@dataclass(frozen=True, eq=False)
class Ports:
    """M ports, and G nested groups with a limit each. A port's units share their bus, group and role."""

    bus: IntArray  # (M,)
    group: IntArray  # (M,) the innermost, or NONE
    source: IntArray  # (M,) the PV that the port's units curtail, or NONE for batteries and cars
    group_parent: IntArray  # (G,) a later group, or NONE
    group_import_kw: FloatArray  # (G,)
    group_export_kw: FloatArray  # (G,)

    @classmethod
    def at(cls, bus: IntArray) -> "Ports":
        """For batteries and cars, without groups."""
        none = np.full(len(bus), NONE)
        return cls(bus, none, none, np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))

    def __len__(self) -> int:
        return len(self.bus)

    def curtails(self, port: IntArray) -> BoolArray:
        return self.source[port] != NONE

    def within(self, group: int) -> BoolArray:
        """The ports of a group and of those inside it."""
        inside = self.group == group
        for child in np.flatnonzero(self.group_parent == group).tolist():
            inside |= self.within(child)
        return inside

    def point(self, port: IntArray, power_kw: FloatArray, reactive_kvar: FloatArray | None = None) -> FloatArray:
        """Add up units' powers, shape (N, ...), into a point of the grid model, shape (2M, ...)."""
        active_kw = sum_by(port, power_kw, len(self))
        return np.concatenate(
            [active_kw, 0 * active_kw if reactive_kvar is None else sum_by(port, reactive_kvar, len(self))]
        )

    def under(self, units: Flexibility, levels: FloatArray) -> Flexibility:
        """Curtailment is offered per unit of level. This sizes it for the sources' levels, shape (S, T)."""
        rows = self.curtails(units.port)
        if not rows.any():
            return units
        power_kw, energy_kwh, rated_kw = units.power_max_kw.copy(), units.energy_max_kwh.copy(), units.rated_kw.copy()
        power_kw[rows] *= np.fmax(levels[self.source[units.port[rows]]], 0)
        energy_kwh[rows], rated_kw[rows] = units.step_h * np.cumsum(power_kw[rows], axis=1), power_kw[rows].max(axis=1)
        return replace(units, power_max_kw=power_kw, energy_max_kwh=energy_kwh, rated_kw=rated_kw)
