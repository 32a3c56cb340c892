"""A merit order: a monotone map from the fleet's set-point to each unit's power.

It is a sequence of *breakpoints*, each of which holds a power for every unit. No unit's power falls from one
breakpoint to the next. The way between two is a *stage*, within which water-filling shares the power. A *dispatch
level* is a place on this path: level 3 is breakpoint 3, and level 3.25 adds a quarter of the following stage's power.

    breakpoint    battery    car    fleet
        0           −5        0      −5
        1           −5        2      −3      the car takes what its departure requires
        2           −5        2      −3      (an empty stage)
        3            0        2       2      the battery stops discharging
        4            0        7       7      the car charges at full power

Here a set-point of 4.5 kW is level 3.5, and gives the battery 0 kW and the car 4.5 kW.

All shards of a fleet build the same stages. So they report only the sum of each breakpoint, the tracker adds these up
and picks one level with `dispatch_level_for`, and each shard finds its units' powers with `MeritOrder.at`.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from codispatch.coordinator.dispersion.water_filling import water_fill
from codispatch.model.arrays import BoolArray, FloatArray, IntArray, sum_by

REQUIRED, PREFERRED = 1, 2
"""The breakpoints at `StepBounds.required_kw` and at `StepBounds.low_kw`. Breakpoint 0 is at `StepBounds.floor_kw`."""
BEFORE_RESERVES = -3
"""The breakpoint before the last two stages, in which cars take more than they need and PV is curtailed."""


class _Crossing(NamedTuple):
    """Where a merit order reaches a limit. Crossings compare by their first two fields."""

    stage: int
    water_level: float
    rows: BoolArray  # the units under the limit
    power_kw: FloatArray  # their powers there


@dataclass(frozen=True, eq=False)
class MeritOrder:
    """The breakpoints of N units, and how each stage between them is shared. Arrays have shape (N,)."""

    breakpoints_kw: tuple[FloatArray, ...]
    stages: tuple[tuple[FloatArray, FloatArray], ...] = ()  # the aims and the weights of `water_fill`

    @property
    def top_kw(self) -> FloatArray:
        """The units' powers at the last breakpoint."""
        return self.breakpoints_kw[-1]

    @cached_property
    def sums_kw(self) -> FloatArray:
        """The fleet's power at each breakpoint."""
        return np.array(self.breakpoints_kw).sum(axis=1)

    def with_stage(self, units: BoolArray, to_kw: FloatArray, aim_kw: FloatArray, weight: FloatArray) -> "MeritOrder":
        """Return the order with a further stage, in which the marked units rise to `to_kw` if they are below it.

        Units with a higher `aim_kw / weight` start to rise sooner, and rising units share in proportion to `weight`.
        """
        breakpoint_kw = np.where(units, np.maximum(to_kw, self.top_kw), self.top_kw)
        return MeritOrder((*self.breakpoints_kw, breakpoint_kw), (*self.stages, (aim_kw, weight)))

    def at(self, level: float) -> FloatArray:
        """Return each unit's power at a dispatch level."""
        stage = int(level)
        if level == stage:
            return self.breakpoints_kw[stage]
        total_kw = self.sums_kw[stage] + (level - stage) * (self.sums_kw[stage + 1] - self.sums_kw[stage])
        return water_fill(*self._stage(stage), total_kw)

    def disperse(self, total_kw: float) -> FloatArray:
        """Return the units' powers whose sum is nearest to a set-point."""
        return water_fill(*self._stage(_stage_of(self.sums_kw, total_kw)), total_kw)

    def port_sums_kw(self, port: IntArray, ports: int) -> FloatArray:
        """Return each port's power at each breakpoint, shape (breakpoints, M). `port` is each unit's."""
        return np.array([sum_by(port, breakpoint_kw, ports) for breakpoint_kw in self.breakpoints_kw])

    def at_port_levels(self, port: IntArray, levels: FloatArray) -> FloatArray:
        """Return each unit's power when every port has a dispatch level of its own. `levels` has shape (M,)."""
        stages = levels.astype(np.int64)
        power_kw = np.array(self.breakpoints_kw)[stages[port], np.arange(len(port))]
        for index in np.flatnonzero(levels > stages):
            rows = np.flatnonzero(port == index)
            aim_kw, weight, low_kw, high_kw = (column[rows] for column in self._stage(stages[index]))
            total_kw = low_kw.sum() + (levels[index] - stages[index]) * (high_kw.sum() - low_kw.sum())
            power_kw[rows] = water_fill(aim_kw, weight, low_kw, high_kw, total_kw)
        return power_kw

    def clipped(self, low_kw: FloatArray, high_kw: FloatArray) -> "MeritOrder":
        """Return the order with each unit's power kept between two bounds, as far as its own range reaches them."""
        low_kw, high_kw = np.clip([low_kw, high_kw], self.breakpoints_kw[0], self.top_kw)
        return replace(self, breakpoints_kw=tuple(np.clip(self.breakpoints_kw, low_kw, high_kw)))

    def through(self, power_kw: FloatArray) -> "MeritOrder":
        """Return the order that first takes every unit to a given power, and only then any unit beyond it."""
        below, above = np.minimum(self.breakpoints_kw, power_kw), np.maximum(self.breakpoints_kw[1:], power_kw)
        return MeritOrder((*below, *above), self.stages * 2)

    def limited(self, share: FloatArray, least_kw: FloatArray, most_kw: FloatArray) -> "MeritOrder":
        """Return the order cut to K limits, least_kw ≤ share @ power ≤ most_kw. `share` has shape (K, N).

        The units under a limit start where they reach its lower side, and stop where they reach its upper one. Upper
        limits are applied in the order in which they are reached. A three-phase unit that one phase has stopped then
        leaves the rest of the other two phases to their single-phase units.
        """
        breakpoints_kw = np.array(self.breakpoints_kw)
        for weight, limit_kw in zip(share, least_kw, strict=True):
            if (weight * breakpoints_kw[0]).sum() < limit_kw:
                start = self._crossing(breakpoints_kw, weight, limit_kw)
                breakpoints_kw[:, start.rows] = np.maximum(breakpoints_kw[:, start.rows], start.power_kw)
        exceeded = list(range(len(share)))
        while exceeded := [row for row in exceeded if (share[row] * breakpoints_kw[-1]).sum() > most_kw[row]]:
            crossings = {row: self._crossing(breakpoints_kw, share[row], most_kw[row]) for row in exceeded}
            first, stop = min(crossings.items(), key=lambda item: item[1][:2])
            breakpoints_kw[:, stop.rows] = np.minimum(breakpoints_kw[:, stop.rows], stop.power_kw)
            exceeded.remove(first)
        return replace(self, breakpoints_kw=tuple(breakpoints_kw))

    def _stage(self, stage: int) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return a stage's aims, weights, and powers at its start and end."""
        return *self.stages[stage], self.breakpoints_kw[stage], self.breakpoints_kw[stage + 1]

    def _crossing(self, breakpoints_kw: FloatArray, share: FloatArray, limit_kw: float) -> _Crossing:
        """Find where `share @ power` reaches a limit along the given breakpoints."""
        rows = share > 0
        share, breakpoints_kw = share[rows], breakpoints_kw[:, rows]
        stage = _stage_of((share * breakpoints_kw).sum(axis=1), limit_kw)
        aim_kw, weight = (column[rows] for column in self.stages[stage])
        low_kw, high_kw = breakpoints_kw[stage : stage + 2]
        flow_kw = water_fill(share * aim_kw, share * weight, share * low_kw, share * high_kw, limit_kw)
        power_kw = np.clip(flow_kw / share, low_kw, high_kw)
        risen = (flow_kw > share * low_kw) & (weight > 0)
        water_level = ((power_kw - aim_kw)[risen] / weight[risen]).max(initial=-np.inf)
        return _Crossing(stage, float(water_level), rows, power_kw)


def _stage_of(sums_kw: FloatArray, total_kw: float) -> int:
    """Return the stage that contains a total, or the first or last stage for a total out of reach."""
    return min(max(bisect_left(sums_kw, total_kw), 1), len(sums_kw) - 1) - 1


def dispatch_level_for(
    sums_kw: FloatArray, total_kw: float, *, least_kw: float | None = None, most_kw: float = np.inf
) -> float:
    """Return the dispatch level whose power is nearest to a set-point, given the fleet's power at each breakpoint.

    The set-point is first raised to `least_kw`, by default the breakpoint PREFERRED, and then cut to `most_kw`.
    """
    least_kw = sums_kw[PREFERRED] if least_kw is None else least_kw
    return float(np.interp(min(max(total_kw, least_kw), most_kw), sums_kw, np.arange(len(sums_kw))))
