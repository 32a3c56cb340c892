"""The limits that may be sent now. Pure functions of amperes, worked in whole tenths so that sums are exact."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codispatch.live.safety.limit_ledger import Account
from codispatch.model.arrays import BoolArray, FloatArray, IntArray

_ROUNDING = 1e-6  # Of a tenth: 0.1 × 63 is 6.3.


@dataclass(frozen=True, eq=False)
class Taker:
    """A connector, or a battery as far as it charges."""

    account: Account
    ask_a: float  # advice: it gets no more than this
    min_a: float  # it gets this much or nothing
    rank: tuple[int, float]  # Lower tiers are filled first. Within a tier, the number decides who may start.
    follows: bool  # whether a new limit can be expected to take effect
    vacant: bool = False  # whether it is known to have no car
    seen_a: float = 0.0  # what it draws, if that is more than it was allowed


@dataclass(frozen=True, eq=False)
class Bounds:
    """K limits on N takers."""

    weight: FloatArray  # (K, N) whole numbers
    room_a: FloatArray  # (K,) the limit less the other load
    lasting: BoolArray  # (K,) whether it must hold even if no message ever gets through again


def tenths(current_a: FloatArray | float) -> IntArray:
    return np.floor(np.multiply(current_a, 10) + _ROUNDING).astype(np.int64)


def _tenths_up(current_a: Sequence[float]) -> IntArray:
    return -tenths(-np.array(current_a, dtype=float))


def safe_limits_a(takers: Sequence[Taker], bounds: Bounds, now_s: float) -> tuple[FloatArray, FloatArray]:
    """Each taker's fair share, and the part of it that may be sent now.

    On a lasting limit, Σ weight · max(reserved, sent) ≤ room is kept if it held before: a raise goes out only into
    room that the ledger shows as free, so what is taken from one reaches another only after it has settled.
    """
    reserved = _tenths_up([max(own.account.reserved_a(now_s), own.seen_a) for own in takers])
    possible = _tenths_up([0 if own.vacant else max(own.account.possible_a(now_s), own.seen_a) for own in takers])
    default = _tenths_up([own.account.default_a for own in takers])
    least, follows = _tenths_up([own.min_a for own in takers]), np.array([own.follows for own in takers], dtype=bool)
    weight, room, lasting = bounds.weight.astype(np.int64), tenths(bounds.room_a), bounds.lasting[:, None]
    held = np.where(lasting, reserved, possible)
    order = sorted(range(len(takers)), key=lambda index: takers[index].rank)

    ask, share = tenths(np.array([own.ask_a for own in takers], dtype=float)), np.zeros(len(takers), dtype=np.int64)
    budget = _Budget(weight, room, np.where(follows, lasting * default, held))
    ask[budget.overdrawn(~bounds.lasting)] = 0  # Even those that have failed to follow are then told to stop.
    for tier in sorted({own.rank[0] for own in takers}):
        started = np.zeros(len(takers), dtype=bool)
        for index in order:
            if takers[index].rank[0] == tier and 0 < least[index] <= ask[index] and budget.most(index) >= least[index]:
                budget.take(index, least[index])
                share[index], started[index] = least[index], True
        share = budget.fill(share, ask, started)

    # What is in force can be renewed without a check, since that adds nothing to any current.
    in_force = tenths(np.array([own.account.limit_a(now_s) for own in takers], dtype=float))
    allowed, budget = np.minimum(share, in_force), _Budget(weight, room, held)
    for index in order:
        if share[index] > allowed[index]:
            allowed[index] = max(allowed[index], min(share[index], budget.most(index, trusting=False)))
            budget.take(index, allowed[index] * (allowed[index] >= least[index]))
    return share / 10, np.where(allowed >= least, allowed, 0) / 10


class _Budget:
    """A taker uses the larger of its current and of what it holds in a limit anyway."""

    def __init__(self, weight: IntArray, room: IntArray, held: IntArray) -> None:
        self._weight, self._used = weight, held.copy()
        self._left = room - (weight * held).sum(axis=1)

    def overdrawn(self, limits: BoolArray) -> BoolArray:
        """The takers that draw on one of these limits, where that is passed already."""
        return np.asarray(self._weight[limits & (self._left < 0)].any(axis=0))

    def most(self, index: int, *, trusting: bool = True) -> int:
        """Unless `trusting`, what it holds in a limit that is overdrawn is not its own."""
        on = self._weight[:, index] > 0
        left = self._left[on].clip(0) if trusting else self._left[on]
        return int((self._used[on, index] + left // self._weight[on, index]).min(initial=2**40))

    def take(self, index: int, current: int) -> None:
        more = np.maximum(current - self._used[:, index], 0)
        self._used[:, index] += more
        self._left -= self._weight[:, index] * more

    def fill(self, current: IntArray, ask: IntArray, rising: BoolArray) -> IntArray:
        """Raise some takers to one level, and the rest further whenever a limit stops some."""

        def at(level: int) -> IntArray:
            return np.where(rising, np.maximum(current, np.minimum(level, ask)), current)

        def cost(level: int) -> IntArray:
            return self._weight * np.maximum(at(level) - self._used, 0)

        while (rising := rising & (current < ask)).any():
            low, high = 0, int(ask[rising].max())
            while low < high:
                middle = (low + high + 1) // 2
                fits = (cost(middle).sum(axis=1) <= self._left.clip(0)).all()
                low, high = (middle, high) if fits else (low, middle - 1)
            stopped = cost(low + 1) > cost(low)
            stopped = stopped[cost(low + 1).sum(axis=1) > self._left.clip(0)].any(axis=0)
            self._left -= cost(low).sum(axis=1)
            current = at(low)
            self._used, rising = np.maximum(self._used, current), rising & ~stopped
        return current
