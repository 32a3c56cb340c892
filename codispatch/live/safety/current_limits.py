"""Share the available current among connectors and batteries, and decide which limits may be sent now.

The arithmetic is in whole tenths of an ampere, so that sums are exact. Integer arrays here have that unit.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from codispatch.live.safety.limit_ledger import LimitLedger
from codispatch.model.arrays import BoolArray, FloatArray, IntArray

_ROUNDING_TOLERANCE = 1e-6  # In tenths, so that a float that is a rounding error short of 6.3 A counts as 6.3 A.


@dataclass(frozen=True, eq=False)
class Consumer:
    """A connector, or a battery as far as it charges."""

    ledger: LimitLedger
    requested_a: float  # It gets no more than this.
    min_a: float  # It gets at least this, or nothing.
    priority: tuple[int, float]  # Lower tiers are served first. Within a tier, the lower second number starts first.
    responsive: bool  # whether a new limit can be expected to take effect
    vacant: bool = False  # whether it is known to have no car
    excess_a: float = 0.0  # its whole measured current, if that is more than it was allowed


@dataclass(frozen=True, eq=False)
class CurrentConstraints:
    """K linear constraints on the currents of N consumers: `weight @ current_a <= available_a`."""

    weight: FloatArray  # (K, N) whole numbers
    available_a: FloatArray  # (K,) the limit less the other load
    fail_safe: BoolArray  # (K,) whether it must hold even if no message ever gets through again


def floor_tenths(current_a: ArrayLike) -> IntArray:
    """Round amperes down to whole tenths of an ampere."""
    return np.floor(np.multiply(current_a, 10) + _ROUNDING_TOLERANCE).astype(np.int64)


def ceil_tenths(current_a: ArrayLike) -> IntArray:
    """Round amperes up to whole tenths of an ampere."""
    return -floor_tenths(np.negative(current_a))


def safe_limits_a(
    consumers: Sequence[Consumer],
    constraints: CurrentConstraints,
    now_s: float,
    *,
    for_raise: CurrentConstraints | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Return each consumer's fair share, and the part of that share which may be sent now, both of shape (N,).

    A fail-safe constraint keeps Σ weight · max(reserved, sent) ≤ available, if that held before. A limit is raised
    only by current that the ledgers show as free, so what one consumer gives up reaches another only after `settle`.
    `for_raise` are the same constraints with less available, which a raise has to keep but which lower no limit.
    """
    reserved = ceil_tenths([max(item.ledger.reserved_a(now_s), item.excess_a) for item in consumers])
    possible = ceil_tenths([max(item.ledger.possible_a(now_s), item.excess_a) for item in consumers])
    possible[[item.vacant for item in consumers]] = 0
    held = np.where(constraints.fail_safe[:, None], reserved, possible)
    minimum = ceil_tenths([item.min_a for item in consumers])
    order = sorted(range(len(consumers)), key=lambda index: consumers[index].priority)
    share = _fair_shares(consumers, constraints, held, minimum, order)

    # An active limit can be renewed or lowered without a check, since that adds nothing to any current.
    allowed = np.minimum(share, floor_tenths([item.ledger.limit_a(now_s) for item in consumers]))
    budget = _Budget(for_raise or constraints, held)
    for index in order:
        if share[index] > allowed[index]:
            allowed[index] = max(allowed[index], min(share[index], budget.max_current(index, strict=True)))
            budget.allocate(index, allowed[index] if allowed[index] >= minimum[index] else 0)
    return share / 10, np.where(allowed >= minimum, allowed, 0) / 10


def _fair_shares(
    consumers: Sequence[Consumer], constraints: CurrentConstraints, held: IntArray, minimum: IntArray, order: list[int]
) -> IntArray:
    """Return the max-min fair currents, for the time when all responsive consumers have followed their new limits.

    Tier by tier, consumers get their minimum current in the given order, and are then raised by water-filling.
    A responsive consumer holds only its default current, to which it falls back if the server dies. Any other keeps
    what it holds now, `held`, of shape (K, N).
    """
    default = ceil_tenths([item.ledger.reserved_default_a for item in consumers])
    responsive = np.array([item.responsive for item in consumers], dtype=bool)
    budget = _Budget(constraints, np.where(responsive, constraints.fail_safe[:, None] * default, held))
    requested = floor_tenths([item.requested_a for item in consumers])
    requested[budget.overloaded(~constraints.fail_safe)] = 0  # Even unresponsive consumers are then told to stop.
    share = np.zeros(len(consumers), dtype=np.int64)
    for tier in sorted({item.priority[0] for item in consumers}):
        started = np.zeros(len(consumers), dtype=bool)
        for index in (index for index in order if consumers[index].priority[0] == tier):
            if 0 < minimum[index] <= requested[index] and budget.max_current(index) >= minimum[index]:
                budget.allocate(index, minimum[index])
                share[index] = minimum[index]
                started[index] = True
        share = budget.water_fill(share, requested, started)
    return share


class _Budget:
    """The current left in each constraint. A consumer uses the larger of its allocation and what it holds anyway."""

    def __init__(self, constraints: CurrentConstraints, held: IntArray) -> None:
        self._weight = constraints.weight.astype(np.int64)
        self._used = held.copy()
        self._left = floor_tenths(constraints.available_a) - (self._weight * held).sum(axis=1)

    def overloaded(self, rows: BoolArray) -> BoolArray:
        """Return which consumers draw on one of the selected constraints that is violated already."""
        return np.asarray(self._weight[rows & (self._left < 0)].any(axis=0))

    def max_current(self, index: int, *, strict: bool = False) -> int:
        """Return the most that a consumer can be allocated. Unless `strict`, it keeps what it holds in an overload."""
        rows = self._weight[:, index] > 0
        left = self._left[rows] if strict else self._left[rows].clip(0)
        return int((self._used[rows, index] + left // self._weight[rows, index]).min(initial=2**40))

    def allocate(self, index: int, current: int) -> None:
        """Book a current for one consumer."""
        increase = np.maximum(current - self._used[:, index], 0)
        self._used[:, index] += increase
        self._left -= self._weight[:, index] * increase

    def water_fill(self, current: IntArray, requested: IntArray, rising: BoolArray) -> IntArray:
        """Raise the `rising` consumers to a common level, book that, and return all currents (progressive filling).

        Bisection finds the highest level that fits. Those whom a constraint stops there stay, and the rest rise on.
        """

        def current_at(level: int) -> IntArray:
            return np.where(rising, np.maximum(current, np.minimum(level, requested)), current)

        def increase_at(level: int) -> IntArray:
            return self._weight * np.maximum(current_at(level) - self._used, 0)

        def violated_at(level: int) -> BoolArray:
            return increase_at(level).sum(axis=1) > self._left.clip(0)

        while (rising := rising & (current < requested)).any():
            levels = range(1, int(requested[rising].max()) + 1)
            highest = bisect_left(levels, True, key=lambda level: bool(violated_at(level).any()))  # How many fit.
            stopped = (increase_at(highest + 1) > increase_at(highest))[violated_at(highest + 1)].any(axis=0)
            self._left -= increase_at(highest).sum(axis=1)
            current = current_at(highest)
            self._used = np.maximum(self._used, current)
            rising = rising & ~stopped
        return current
