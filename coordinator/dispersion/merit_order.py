"""A way to share every total that a fleet can take, as a path on which no unit's power ever falls."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from codispatch.coordinator.dispersion.water_filling import water_fill
from codispatch.model.arrays import BoolArray, FloatArray, IntArray, sum_by

REQUIRED, PREFERRED = 1, 2
"""Rung 0 is the least that units can take. These are the least that keeps all due energy within reach, and the least
that keeps cars from crowding a limit later, or from a risk of leaving short."""


@dataclass(frozen=True, eq=False)
class MeritOrder:
    """Each rung holds a power for every unit. Between two, the level rule shares with that stage's aims and weights.

    A *position* is a rung's index, or a fraction of the way to the next. The ladders of a fleet's shards have the same
    stages, so the sums of their rungs and one position are all that they need to exchange.
    """

    breakpoints_kw: tuple[FloatArray, ...]
    stages: tuple[tuple[FloatArray, FloatArray], ...] = ()

    @property
    def top_kw(self) -> FloatArray:
        return self.breakpoints_kw[-1]

    @cached_property
    def sums_kw(self) -> FloatArray:
        return np.array(self.breakpoints_kw).sum(axis=1)

    def with_stage(self, units: BoolArray, to_kw: FloatArray, aim_kw: FloatArray, weight: FloatArray) -> "MeritOrder":
        """With a further stage, in which some of the units rise."""
        rung_kw = np.where(units, np.maximum(to_kw, self.top_kw), self.top_kw)
        return MeritOrder((*self.breakpoints_kw, rung_kw), (*self.stages, (aim_kw, weight)))

    def at(self, position: float) -> FloatArray:
        stage = int(position)
        if position == stage:
            return self.breakpoints_kw[stage]
        total_kw = self.sums_kw[stage] + (position - stage) * (self.sums_kw[stage + 1] - self.sums_kw[stage])
        return self._within(stage, total_kw)

    def port_sums_kw(self, port: IntArray, ports: int) -> FloatArray:
        """The rungs' sums for each port. Shape (rungs, M)."""
        return np.array([sum_by(port, rung_kw, ports) for rung_kw in self.breakpoints_kw])

    def at_port_levels(self, port: IntArray, position: FloatArray) -> FloatArray:
        """The units of each port stand at a position of their own."""
        stage = position.astype(np.int64)
        power_kw = np.array(self.breakpoints_kw)[stage[port], np.arange(len(port))]
        for between in np.flatnonzero(position > stage):
            rows, own = np.flatnonzero(port == between), stage[between]
            columns = (*self.stages[own], self.breakpoints_kw[own], self.breakpoints_kw[own + 1])
            aim_kw, weight, low_kw, high_kw = (column[rows] for column in columns)
            total_kw = low_kw.sum() + (position[between] - own) * (high_kw.sum() - low_kw.sum())
            power_kw[rows] = water_fill(aim_kw, weight, low_kw, high_kw, total_kw)
        return power_kw

    def disperse(self, total_kw: float) -> FloatArray:
        """The powers whose sum is nearest to the total."""
        return self._within(_stage_of(self.sums_kw, total_kw), total_kw)

    def _within(self, stage: int, total_kw: float) -> FloatArray:
        return water_fill(*self.stages[stage], self.breakpoints_kw[stage], self.breakpoints_kw[stage + 1], total_kw)

    def limited(self, share: FloatArray, least_kw: FloatArray, most_kw: FloatArray) -> "MeritOrder":
        """With K limits on weighted sums, shape (K, N). Units start no lower than one, and stop at the other.

        The one that is met first goes first, so that a unit on all phases leaves the rest of the others to their own.
        """
        breakpoints_kw = np.array(self.breakpoints_kw)
        for weight, limit_kw in zip(share, least_kw, strict=True):
            if (weight * breakpoints_kw[0]).sum() < limit_kw:
                rows, _, power_kw = self._meeting(breakpoints_kw, weight, limit_kw)
                breakpoints_kw[:, rows] = np.maximum(breakpoints_kw[:, rows], power_kw)
        left = list(range(len(share)))
        while left := [row for row in left if (share[row] * breakpoints_kw[-1]).sum() > most_kw[row]]:
            met = [self._meeting(breakpoints_kw, share[row], most_kw[row]) for row in left]
            first = min(range(len(met)), key=lambda index: met[index][1])
            rows, _, power_kw = met[first]
            breakpoints_kw[:, rows] = np.minimum(breakpoints_kw[:, rows], power_kw)
            del left[first]
        return replace(self, breakpoints_kw=tuple(breakpoints_kw))

    def _meeting(
        self, breakpoints_kw: FloatArray, share: FloatArray, limit_kw: float
    ) -> tuple[BoolArray, tuple[int, float], FloatArray]:
        """The units under a limit, the stage and the level at which they meet it, and their powers there."""
        rows = share > 0
        share, breakpoints_kw = share[rows], breakpoints_kw[:, rows]
        stage = _stage_of((share * breakpoints_kw).sum(axis=1), limit_kw)
        (aim_kw, weight), (low_kw, high_kw) = (
            (own[rows] for own in self.stages[stage]),
            breakpoints_kw[stage : stage + 2],
        )
        scaled_kw = water_fill(share * aim_kw, share * weight, share * low_kw, share * high_kw, limit_kw)
        power_kw, risen = np.clip(scaled_kw / share, low_kw, high_kw), (scaled_kw > share * low_kw) & (weight > 0)
        return rows, (stage, float(((power_kw - aim_kw)[risen] / weight[risen]).max(initial=-np.inf))), power_kw


def _stage_of(sums_kw: FloatArray, total_kw: float) -> int:
    return min(max(bisect_left(sums_kw, total_kw), 1), len(sums_kw) - 1) - 1


def dispatch_level_for(
    sums_kw: FloatArray, total_kw: float, *, least_kw: float | None = None, most_kw: float = np.inf
) -> float:
    """The position nearest to a total. `least_kw`, or the rung WANTED, comes first, and `most_kw` before both."""
    least_kw = sums_kw[PREFERRED] if least_kw is None else least_kw
    return float(np.interp(min(max(total_kw, least_kw), most_kw), sums_kw, np.arange(len(sums_kw))))
