"""A way to share every total that a fleet can take, as a path on which no unit's power ever falls."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from codispatch.coordinator.level_rule import level_rule
from codispatch.model.arrays import BoolArray, FloatArray, IntArray, sum_by

DUE, WANTED = 1, 2
"""Rung 0 is the least that units can take. These are the least that keeps all due energy within reach, and the least
that keeps cars from crowding a limit later."""


@dataclass(frozen=True, eq=False)
class Ladder:
    """Each rung holds a power for every unit. Between two, the level rule shares with that stage's aims and weights.

    A *position* is a rung's index, or a fraction of the way to the next. The ladders of a fleet's shards have the same
    stages, so the sums of their rungs and one position are all that they need to exchange.
    """

    rungs_kw: tuple[FloatArray, ...]
    stages: tuple[tuple[FloatArray, FloatArray], ...] = ()

    @property
    def top_kw(self) -> FloatArray:
        return self.rungs_kw[-1]

    @cached_property
    def sums_kw(self) -> FloatArray:
        return np.array([rung_kw.sum() for rung_kw in self.rungs_kw])

    def climb(self, units: BoolArray, to_kw: FloatArray, aim_kw: FloatArray, weight: FloatArray) -> "Ladder":
        """With a further stage, in which some of the units rise."""
        rung_kw = np.where(units, np.maximum(to_kw, self.top_kw), self.top_kw)
        return Ladder((*self.rungs_kw, rung_kw), (*self.stages, (aim_kw, weight)))

    def at(self, position: float) -> FloatArray:
        stage = int(position)
        if position == stage:
            return self.rungs_kw[stage]
        total_kw = self.sums_kw[stage] + (position - stage) * (self.sums_kw[stage + 1] - self.sums_kw[stage])
        return self._within(stage, total_kw)

    def sums_by_kw(self, port: IntArray, ports: int) -> FloatArray:
        """The rungs' sums for each port. Shape (rungs, M)."""
        return np.array([sum_by(port, rung_kw, ports) for rung_kw in self.rungs_kw])

    def at_each(self, port: IntArray, position: FloatArray) -> FloatArray:
        """The units of each port stand at a position of their own."""
        stage = position.astype(np.int64)
        power_kw = np.array(self.rungs_kw)[stage[port], np.arange(len(port))]
        for between in np.flatnonzero(position > stage):
            rows, own = np.flatnonzero(port == between), stage[between]
            columns = (*self.stages[own], self.rungs_kw[own], self.rungs_kw[own + 1])
            aim_kw, weight, low_kw, high_kw = (column[rows] for column in columns)
            total_kw = low_kw.sum() + (position[between] - own) * (high_kw.sum() - low_kw.sum())
            power_kw[rows] = level_rule(aim_kw, weight, low_kw, high_kw, total_kw)
        return power_kw

    def share(self, total_kw: float) -> FloatArray:
        """The powers whose sum is nearest to the total."""
        stage = min(max(bisect_left(self.sums_kw, total_kw), 1), len(self.stages)) - 1
        return self._within(stage, total_kw)

    def _within(self, stage: int, total_kw: float) -> FloatArray:
        return level_rule(*self.stages[stage], self.rungs_kw[stage], self.rungs_kw[stage + 1], total_kw)

    def limited(self, units: BoolArray, least_kw: float, most_kw: float) -> "Ladder":
        """Some of the units stop rising where their sum meets a limit, and start no lower than another."""
        own = Ladder(
            tuple(rung_kw[units] for rung_kw in self.rungs_kw),
            tuple((aim_kw[units], weight[units]) for aim_kw, weight in self.stages),
        )
        rungs_kw = np.array(self.rungs_kw)
        rungs_kw[:, units] = np.clip(rungs_kw[:, units], own.share(least_kw), own.share(most_kw))
        return replace(self, rungs_kw=tuple(rungs_kw))


def position_for(sums_kw: FloatArray, total_kw: float, *, most_kw: float = np.inf) -> float:
    """The position nearest to a total. Due energy comes before that total, and the limit `most_kw` before both."""
    return float(np.interp(min(max(total_kw, sums_kw[WANTED]), most_kw), sums_kw, np.arange(len(sums_kw))))
