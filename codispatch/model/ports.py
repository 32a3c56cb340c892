"""Ports, the connection points of a feeder's units, and the limits on groups of them."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, IntArray, ratio, sum_by
from codispatch.model.flexibility import Flexibility
from codispatch.model.limits import POWER_TOLERANCE_KW

NONE = -1
GENERATORS = -2
ALL_PHASES = -1
PHASES = ("L1", "L2", "L3")
PHYSICAL, LESS_RESERVE, LESS_RESERVE_SUBSET = range(3)
"""The kinds of `GroupLimitRows`."""


def phase_names(phase: IntArray) -> np.ndarray[tuple[int], np.dtype[np.object_]]:
    """Return the text for some phases in the results: L1, L2, L3, or `all` for ALL_PHASES."""
    return np.array([*PHASES, "all"], dtype=object)[phase]


def phase_share(limit_phase: IntArray, load_phase: IntArray) -> FloatArray:
    """Return the share of N loads' power that counts towards each of K limits. Shape (K, N).

    Each load and each limit is on one phase, or on ALL_PHASES. A three-phase load puts a third on each phase.
    """
    limit_phase = limit_phase[:, None]
    return np.where(limit_phase == ALL_PHASES, 1, np.where(load_phase == ALL_PHASES, 1 / 3, load_phase == limit_phase))


@dataclass(frozen=True, eq=False)
class GroupLimitRows(ArrayTable):
    """K linear limits, each on the total power of a group or on one of its phases. Inner groups come first.

    A row of the kind PHYSICAL is a circuit's own limit. One of the kind LESS_RESERVE is that limit less the reserve for
    other load, and applies to the cars and batteries alone, of which none gains by another's discharging:

        Σ share * max(power, 0) ≤ import_kw

    That holds if the linear limit holds for every subset of the ports. The rows of the kind LESS_RESERVE_SUBSET state
    it for the subsets that leave out some batteries.
    """

    group: IntArray
    phase: IntArray  # 0 to 2, or ALL_PHASES
    share: FloatArray  # (K, M) how much of each port's power counts
    kw_per_level: FloatArray  # (K, S) how much each source adds
    import_kw: FloatArray  # (K, 1), or (K, C) when net of the load in C cases
    export_kw: FloatArray
    kind: IntArray

    @classmethod
    def none(cls, ports: int) -> "GroupLimitRows":
        """Return a table without limits, for this number of ports."""
        ids = np.zeros(0, dtype=np.int64)
        bound_kw = np.zeros((0, 1))
        return cls(ids, ids, np.zeros((0, ports)), np.zeros((0, 0)), bound_kw, bound_kw, ids)

    @property
    def reported(self) -> "GroupLimitRows":
        """The limits that the results list."""
        return self.take(self.kind != LESS_RESERVE_SUBSET)

    def load_kw(self, levels: FloatArray) -> FloatArray:
        """Return the sources' power under each limit, shape (K, C), from their levels, shape (S, C)."""
        return np.einsum("ks,sc->kc", self.kw_per_level.reshape(len(self), len(levels)), levels)

    def flow_kw(self, levels: FloatArray, point: FloatArray) -> FloatArray:
        """Return the power of sources and ports under each limit, at an operating point of shape (2M, C)."""
        port_kw = point[: self.share.shape[1]]
        net_kw, charging_kw = (np.einsum("km,mc->kc", self.share, kw) for kw in (port_kw, np.maximum(port_kw, 0)))
        return np.where(self.kind[:, None] == PHYSICAL, self.load_kw(levels) + net_kw, charging_kw)

    def hold(self, flow_kw: FloatArray) -> BoolArray:
        """Return where the flows keep their limits, within the tolerance."""
        return np.maximum(flow_kw - self.import_kw, -flow_kw - self.export_kw) <= POWER_TOLERANCE_KW


@dataclass(frozen=True, eq=False)
class Ports:
    """M connection points, and G nested groups with their limits.

    A port gathers the units that have the same bus, group, phase and role, so the network sees only their sum.
    """

    bus: IntArray  # (M,)
    group: IntArray  # (M,) the innermost group, or NONE
    source: IntArray  # (M,) the PV that the port's units curtail, NONE for batteries and cars, or GENERATORS
    group_parent: IntArray  # (G,) a later group, or NONE
    limits: GroupLimitRows
    phase: IntArray  # (M,) 0 to 2, or ALL_PHASES. A balanced network takes a third on each phase, whatever this says.

    @classmethod
    def at(cls, bus: IntArray, phase: IntArray | int = ALL_PHASES) -> "Ports":
        """Return one port for batteries and cars at each given bus and phase, without groups."""
        none = np.full(len(bus), NONE)
        no_groups = np.zeros(0, dtype=np.int64)
        return cls(bus, none, none, no_groups, GroupLimitRows.none(len(bus)), np.full(len(bus), phase))

    def __len__(self) -> int:
        return len(self.bus)

    def curtails(self, port: IntArray) -> BoolArray:
        """Return whether the units at each given port curtail PV."""
        return self.source[port] >= 0

    @property
    def stores(self) -> BoolArray:
        """A mask of the ports of batteries and cars."""
        return self.source == NONE

    def within(self, group: int) -> BoolArray:
        """Return a mask of the ports of a group and of the groups inside it."""
        inside = self.group == group
        for child in np.flatnonzero(self.group_parent == group).tolist():
            inside |= self.within(child)
        return inside

    def net_of_load(self, levels: FloatArray) -> "Ports":
        """Return the ports with the groups' limits net of their loads and PV, at levels of shape (S, C)."""
        limits = self.limits
        if not limits.kw_per_level.any():
            return self
        load_kw = limits.load_kw(levels)
        net = replace(limits, import_kw=limits.import_kw - load_kw, export_kw=limits.export_kw + load_kw)
        return replace(self, limits=replace(net, kw_per_level=0 * limits.kw_per_level))

    def within_groups(
        self, port: IntArray, power_kw: FloatArray | float, low_kw: FloatArray, high_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Shrink units' power bounds, shape (N, T), towards `power_kw` pro rata until each group keeps its limits."""
        power_kw = np.broadcast_to(power_kw, low_kw.shape)
        bounds_kw = low_kw.copy(), high_kw.copy()
        for share, *limits_kw in zip(self.limits.share, -self.limits.export_kw, self.limits.import_kw, strict=True):
            members = share[port] > 0
            weight = share[port][members, None]
            for bound_kw, limit_kw in zip(bounds_kw, limits_kw, strict=True):
                range_kw = bound_kw[members] - power_kw[members]
                headroom_kw = limit_kw - (weight * power_kw[members]).sum(axis=0)
                usable = ratio(headroom_kw, (weight * range_kw).sum(axis=0), otherwise=1).clip(0, 1)
                bound_kw[members] = power_kw[members] + usable * range_kw
        return bounds_kw

    def point(self, port: IntArray, power_kw: FloatArray, reactive_kvar: FloatArray | None = None) -> FloatArray:
        """Sum units' powers, shape (N, ...), by port into an operating point of the grid model, shape (2M, ...)."""
        active_kw = sum_by(port, power_kw, len(self))
        return np.concatenate(
            [active_kw, 0 * active_kw if reactive_kvar is None else sum_by(port, reactive_kvar, len(self))]
        )

    def size_curtailment(self, units: Flexibility, levels: FloatArray) -> Flexibility:
        """Scale the PV curtailment, which units offer per unit of level, to the sources' levels, shape (S, T)."""
        rows = self.curtails(units.port)
        if not rows.any():
            return units
        power_kw = units.power_max_kw.copy()
        energy_kwh = units.energy_max_kwh.copy()
        rated_kw = units.rated_kw.copy()
        power_kw[rows] *= np.fmax(levels[self.source[units.port[rows]]], 0)
        energy_kwh[rows] = units.step_h * np.cumsum(power_kw[rows], axis=1)
        rated_kw[rows] = power_kw[rows].max(axis=1)
        return replace(units, power_max_kw=power_kw, energy_max_kwh=energy_kwh, rated_kw=rated_kw)
