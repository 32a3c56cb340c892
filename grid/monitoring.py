"""Condense the voltage of every bus and the loading of every branch into extremes and episodes of violation.

Nothing here knows how the load flow was solved, or that the network is radial. It needs only numpy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, IntArray
from codispatch.model.timeline import Timeline

LOWER, UPPER, UNKNOWN = range(3)
"""The bound that an episode violates. In an unknown one the network has no figures, and its element is 0."""
_SIGN = np.array([-1.0, 1.0, 1.0])  # By bound: the direction in which a value gets worse.


@dataclass(frozen=True, eq=False)
class Monitored(ArrayTable):
    """N buses and branches, by pandapower's table and index. A bus's value is in pu, and a branch's in percent."""

    table: np.ndarray[tuple[int], np.dtype[np.str_]]
    index: IntArray
    row: IntArray  # a bus's node, or a branch's row in the network's elements
    limit: FloatArray  # (N, 2) the lower and the upper bound; infinite if there is none
    tolerance: FloatArray
    phase: IntArray  # 0 to 2 for a bus of a three-phase network, which has a row for each phase; else ALL_PHASES


@dataclass(frozen=True, eq=False)
class Episodes(ArrayTable):
    """Unbroken periods in which an element violates one of its bounds. Each ends where its last tick ends."""

    element: IntArray
    bound: IntArray
    start_s: IntArray
    end_s: IntArray
    worst: FloatArray

    @classmethod
    def of_ticks(cls, element: IntArray, bound: IntArray, tick: IntArray, worst: FloatArray, ticks: Timeline) -> Self:
        """Return the episodes that single ticks form, which are sorted by bound, element and time."""
        start_s = ticks.start_s + ticks.step_s * tick
        return cls(element, bound, start_s, start_s + ticks.step_s, worst)._coalesced()

    def merged(self) -> Self:
        """Return the episodes, with those that follow each other without a break made into one."""
        return self.take(np.lexsort((self.start_s, self.element, self.bound)))._coalesced()

    def _coalesced(self) -> Self:
        if len(self.element) < 2:
            return self
        goes_on = (np.diff(self.element) == 0) & (np.diff(self.bound) == 0) & (self.start_s[1:] == self.end_s[:-1])
        first, last = np.flatnonzero(np.append(True, ~goes_on)), np.flatnonzero(np.append(~goes_on, True))
        worst = _SIGN[self.bound[first]] * np.maximum.reduceat(_SIGN[self.bound] * self.worst, first)
        return type(self)(self.element[first], self.bound[first], self.start_s[first], self.end_s[last], worst)


@dataclass(frozen=True, eq=False)
class ElementRecord:
    """What N monitored elements went through in some consecutive steps."""

    extreme: FloatArray  # (2, N) the lowest and the highest value of any tick; NaN if none has figures
    extreme_s: IntArray  # (2, N) the first tick with that value
    episodes: Episodes
    by_step: FloatArray | None = None  # (3, N, T) the mean, the lowest and the highest value in each step

    @classmethod
    def of(
        cls, monitored: Monitored, values: FloatArray, solved: BoolArray, ticks: Timeline, steps: int | None
    ) -> "ElementRecord":
        """Condense the values of K ticks, shape (N, K). Those of each step are kept only if `steps` counts them."""
        known = np.flatnonzero(solved)
        if not len(known):
            return cls.blank(len(values), ticks, steps)
        known_values = values if len(known) == len(solved) else values[:, known]
        tick = known[np.stack([known_values.argmin(axis=1), known_values.argmax(axis=1)])]
        extreme = values[np.arange(len(values)), tick]
        by_step = None
        if steps:
            in_steps = values.reshape(len(values), steps, -1)
            by_step = np.stack([in_steps.mean(axis=2), in_steps.min(axis=2), in_steps.max(axis=2)])
        episodes = _violations(monitored, values, extreme, ticks)
        if len(unsolved := np.flatnonzero(~solved)):
            none = np.zeros_like(unsolved)
            unknown = Episodes.of_ticks(none, none + UNKNOWN, unsolved, np.full(len(none), np.nan), ticks)
            episodes = Episodes.join([episodes, unknown])
        return cls(extreme, ticks.start_s + ticks.step_s * tick, episodes, by_step)

    @classmethod
    def blank(cls, elements: int, period: Timeline, steps: int | None) -> "ElementRecord":
        """Return the record of a period without figures."""
        unknown = Episodes(*(np.array([value]) for value in (0, UNKNOWN, period.start_s, period.end_s, np.nan)))
        by_step = np.full((3, elements, steps), np.nan) if steps else None
        return cls(np.full((2, elements), np.nan), np.zeros((2, elements), dtype=np.int64), unknown, by_step)

    @classmethod
    def join(cls, records: Sequence["ElementRecord"]) -> "ElementRecord":
        """Join consecutive records. The result has the values of each step only if all of them do."""
        extreme, extreme_s = records[0].extreme, records[0].extreme_s
        for later in records[1:]:
            is_worse = (_SIGN[:2, None] * (later.extreme - extreme) > 0) | np.isnan(extreme)
            extreme = np.where(is_worse, later.extreme, extreme)
            extreme_s = np.where(is_worse, later.extreme_s, extreme_s)
        by_step = [record.by_step for record in records if record.by_step is not None]
        episodes = Episodes.join([record.episodes for record in records]).merged()
        return cls(extreme, extreme_s, episodes, np.concatenate(by_step, 2) if len(by_step) == len(records) else None)


def _violations(monitored: Monitored, values: FloatArray, extreme: FloatArray, ticks: Timeline) -> Episodes:
    """Return the episodes in some ticks. Only the elements whose extreme passes a bound are searched."""
    limit, tolerance = monitored.limit.T, monitored.tolerance
    bound, element = np.nonzero(_SIGN[:2, None] * (extreme - limit) > tolerance)
    excess = _SIGN[bound, None] * (values[element] - limit[bound, element, None])
    pair, tick = np.nonzero(excess > tolerance[element, None])
    return Episodes.of_ticks(element[pair], bound[pair], tick, values[element[pair], tick], ticks)
