"""Where a feeder's units connect."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, IntArray, ratio, sum_by
from codispatch.model.flexibility import Flexibility
from codispatch.model.limits import POWER_TOLERANCE_KW

NONE = -1
GENERATORS = -2
ALL_PHASES = -1
PHASES = ("L1", "L2", "L3")


def phase_share(limit: IntArray, own: IntArray) -> FloatArray:
    """How much of the power on each of N phases, or ALL_PHASES, counts on each of K others. Shape (K, N)."""
    limit = limit[:, None]
    return np.where(limit == ALL_PHASES, 1, np.where(own == ALL_PHASES, 1 / 3, own == limit))


@dataclass(frozen=True, eq=False)
class GroupLimitRows(ArrayTable):
    """K limits, each on the whole power of a group or on one of its phases. Inner groups come first."""

    group: IntArray
    phase: IntArray  # 0 to 2, or ALL_PHASES
    share: FloatArray  # (K, M) how much of each port's power counts
    kw_per_level: FloatArray  # (K, S) how much each source adds
    import_kw: FloatArray  # (K, 1), or (K, C) beside the load of C cases
    export_kw: FloatArray

    @classmethod
    def none(cls, ports: int) -> "GroupLimitRows":
        ids = np.zeros(0, dtype=np.int64)
        return cls(ids, ids, np.zeros((0, ports)), np.zeros((0, 0)), *np.zeros((2, 0, 1)))

    def load_kw(self, levels: FloatArray) -> FloatArray:
        """From shape (S, C) to (K, C)."""
        return np.einsum("ks,sc->kc", self.kw_per_level.reshape(len(self), len(levels)), levels)

    def flow_kw(self, levels: FloatArray, point: FloatArray) -> FloatArray:
        """At a point of the grid model, shape (2M, C)."""
        return self.load_kw(levels) + np.einsum("km,mc->kc", self.share, point[: self.share.shape[1]])

    def hold(self, flow_kw: FloatArray) -> BoolArray:
        return np.maximum(flow_kw - self.import_kw, -flow_kw - self.export_kw) <= POWER_TOLERANCE_KW


@dataclass(frozen=True, eq=False)
class Ports:
    """M ports, and G nested groups with their limits. A port's units share their bus, group, phase and role."""

    bus: IntArray  # (M,)
    group: IntArray  # (M,) the innermost, or NONE
    source: IntArray  # (M,) the PV that the port's units curtail, NONE for batteries and cars, or GENERATORS
    group_parent: IntArray  # (G,) a later group, or NONE
    limits: GroupLimitRows

    @classmethod
    def at(cls, bus: IntArray) -> "Ports":
        """For batteries and cars, without groups."""
        none = np.full(len(bus), NONE)
        return cls(bus, none, none, np.zeros(0, dtype=np.int64), GroupLimitRows.none(len(bus)))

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

    def net_of_load(self, levels: FloatArray) -> "Ports":
        """With the limits that the groups' loads and PV leave, at levels of shape (S, C)."""
        limits = self.limits
        if not limits.kw_per_level.any():
            return self
        load_kw = limits.load_kw(levels)
        left = replace(limits, import_kw=limits.import_kw - load_kw, export_kw=limits.export_kw + load_kw)
        return replace(self, limits=replace(left, kw_per_level=0 * limits.kw_per_level))

    def within_groups(
        self, port: IntArray, power_kw: FloatArray | float, low_kw: FloatArray, high_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Units' bounds, shape (N, T), drawn in towards their power in proportion until each group keeps its limits."""
        power_kw = np.broadcast_to(power_kw, low_kw.shape)
        bounds_kw = low_kw.copy(), high_kw.copy()
        for share, *limits_kw in zip(self.limits.share, -self.limits.export_kw, self.limits.import_kw, strict=True):
            rows = share[port] > 0
            weight = share[port][rows, None]
            for bound_kw, limit_kw in zip(bounds_kw, limits_kw, strict=True):
                room_kw, left_kw = bound_kw[rows] - power_kw[rows], limit_kw - (weight * power_kw[rows]).sum(axis=0)
                bound_kw[rows] = (
                    power_kw[rows] + ratio(left_kw, (weight * room_kw).sum(axis=0), otherwise=1).clip(0, 1) * room_kw
                )
        return bounds_kw

    def point(self, port: IntArray, power_kw: FloatArray, reactive_kvar: FloatArray | None = None) -> FloatArray:
        """Add up units' powers, shape (N, ...), into a point of the grid model, shape (2M, ...)."""
        active_kw = sum_by(port, power_kw, len(self))
        return np.concatenate(
            [active_kw, 0 * active_kw if reactive_kvar is None else sum_by(port, reactive_kvar, len(self))]
        )

    def size_curtailment(self, units: Flexibility, levels: FloatArray) -> Flexibility:
        """Curtailment is offered per unit of level. This sizes it for the sources' levels, shape (S, T)."""
        rows = self.curtails(units.port)
        if not rows.any():
            return units
        power_kw, energy_kwh, rated_kw = units.power_max_kw.copy(), units.energy_max_kwh.copy(), units.rated_kw.copy()
        power_kw[rows] *= np.fmax(levels[self.source[units.port[rows]]], 0)
        energy_kwh[rows], rated_kw[rows] = units.step_h * np.cumsum(power_kw[rows], axis=1), power_kw[rows].max(axis=1)
        return replace(units, power_max_kw=power_kw, energy_max_kwh=energy_kwh, rated_kw=rated_kw)
