"""Where a feeder's units connect."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, IntArray, ratio, sum_by
from codispatch.model.flexibility import Flexibility

NONE = -1
GENERATORS = -2


@dataclass(frozen=True, eq=False)
class Ports:
    """M ports, and G nested groups with a limit each. A port's units share their bus, group and role."""

    bus: IntArray  # (M,)
    group: IntArray  # (M,) the innermost, or NONE
    source: IntArray  # (M,) the PV that the port's units curtail, NONE for batteries and cars, or GENERATORS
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
        return self.source[port] >= 0

    @property
    def stores(self) -> BoolArray:
        """The ports of batteries and cars."""
        return self.source == NONE

    def within(self, group: int) -> BoolArray:
        """The ports of a group and of those inside it."""
        inside = self.group == group
        for child in np.flatnonzero(self.group_parent == group).tolist():
            inside |= self.within(child)
        return inside

    def within_groups(
        self, port: IntArray, power_kw: FloatArray | float, low_kw: FloatArray, high_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Units' bounds, shape (N, T), drawn in towards their power in proportion until each group keeps its limits."""
        power_kw = np.broadcast_to(power_kw, low_kw.shape)
        bounds_kw = low_kw.copy(), high_kw.copy()
        for group, limits_kw in enumerate(zip(-self.group_export_kw, self.group_import_kw, strict=True)):
            rows = self.within(group)[port]
            for bound_kw, limit_kw in zip(bounds_kw, limits_kw, strict=True):
                room_kw = bound_kw[rows] - power_kw[rows]
                share = ratio(limit_kw - power_kw[rows].sum(axis=0), room_kw.sum(axis=0), otherwise=1)
                bound_kw[rows] = power_kw[rows] + share.clip(0, 1) * room_kw
        return bounds_kw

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
