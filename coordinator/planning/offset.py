"""The mean forecast plus the least offset with which the battery can cover the scenarios' whole envelope.

References
----------
Sossan et al. (2016), (15) to (22). Their appendix A lets the upper path charge and discharge at once; this does not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from codispatch.coordinator.aggregation.simulate import simulate_tracking, with_early_requirements
from codispatch.coordinator.convex import solve
from codispatch.coordinator.planning.storage_constraints import (
    ROUNDING,
    at_least_kwh,
    at_most_kwh,
    outline_of,
    unit_kw,
    within_bounds,
)
from codispatch.coordinator.planning.two_stage import CopperPlateModel, FirstStagePlan
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.flexibility import Flexibility
from codispatch.model.schema.methods import OffsetOptions

_MOST_SOLVES = 10
# Prices beside Σ F², whose slope is at most about 2 in these units.
_ENVELOPE_PRICE, _PEAK_PRICE, _LIMIT_PRICE = 1e2, 1e3, 3e3
_EVENNESS = 10  # The square on top of a price, which spreads an excess that cannot be avoided.
_SOFT_H = 1.0  # Once softened, a path that is out by 1 kWh weighs as much as the offset that mends it in this time.


@dataclass(frozen=True, eq=False)
class _Cap:
    """sign * offset ≤ most_kw"""

    sign: int
    most_kw: FloatArray
    price: float


@dataclass(frozen=True, eq=False)
class _Problem:
    """Over the open steps, in multiples of `unit_kw`. Arrays have shape (1, T)."""

    battery: Flexibility
    down_kw: FloatArray  # L↓ of (7), at most zero
    up_kw: FloatArray  # L↑ of (8)
    caps: list[_Cap]

    def width_kwh(self) -> FloatArray:
        """The least that the two paths get apart, which is when both charge."""
        return self.battery.path_kwh(self.up_kw - self.down_kw) - self.battery.path_kwh(np.zeros_like(self.up_kw))

    def may_fit(self) -> bool:
        battery = self.battery
        power = self.up_kw - self.down_kw <= battery.power_max_kw - battery.power_min_kw + ROUNDING
        return bool((power & (self.width_kwh() <= _band_kwh(battery) + ROUNDING)).all())

    def narrowed(self) -> "_Problem":
        """With both sides of the envelope cut in proportion: each step to the rating, then all to the capacity."""
        battery = self.battery
        own = self._times(ratio(battery.power_max_kw - battery.power_min_kw, self.up_kw - self.down_kw, otherwise=1))
        return own._times(ratio(_band_kwh(battery) * battery.efficiency**2, own.width_kwh(), otherwise=1).min())

    def _times(self, share: FloatArray) -> "_Problem":
        return replace(self, down_kw=np.minimum(share, 1) * self.down_kw, up_kw=np.minimum(share, 1) * self.up_kw)

    def paths_kwh(self, offset_kw: FloatArray) -> list[FloatArray]:
        """(16), the mean forecast's path, and (17)."""
        return [self.battery.path_kwh(offset_kw + error_kw) for error_kw in (self.down_kw, 0, self.up_kw)]

    def holds(self, offset_kw: FloatArray) -> bool:
        low_kwh, _, high_kwh = self.paths_kwh(offset_kw)
        excess = [
            *self.beyond_bounds(offset_kw, low_kwh, high_kwh),
            *(c.sign * offset_kw - c.most_kw for c in self.caps),
        ]
        return bool(np.max(excess) <= 10 * ROUNDING)

    def beyond_bounds(self, offset_kw: Any, low_kwh: Any, high_kwh: Any) -> list[Any]:
        """By how much (18) to (21) are broken, as powers. For arrays or expressions."""
        battery = self.battery
        return [
            (battery.energy_due_kwh - low_kwh) / _SOFT_H,
            (high_kwh - battery.energy_max_kwh) / _SOFT_H,
            battery.power_min_kw - (offset_kw + self.down_kw),
            offset_kw + self.up_kw - battery.power_max_kw,
        ]


def outline(pool: CopperPlateModel, options: OffsetOptions) -> FirstStagePlan:
    first, unit = len(pool.inherited_kw), unit_kw(pool)
    if first == len(pool.load_kw):
        return outline_of(pool, np.zeros(0), "none")
    problem = _problem(pool, options, unit)
    if fits := problem.may_fit():
        offset_kw, solver = _least_offset(problem, lambda excess: _ENVELOPE_PRICE * cp.sum(excess))
        fits = problem.holds(offset_kw)
    if not fits:
        problem = problem.narrowed()
        offset_kw, solver = _least_offset(problem, cp.sum_squares)
    plain = outline_of(pool, pool.load_kw[first:] + unit * offset_kw[0], solver if fits else f"{solver}, softened")

    low_kwh, mean_kwh, high_kwh = (unit * path[0] for path in problem.paths_kwh(offset_kw))
    floor_kwh, ceiling_kwh = plain.low_kwh.copy(), plain.high_kwh.copy()
    floor_kwh[first:] = np.minimum(floor_kwh[first:] + mean_kwh - low_kwh, mean_kwh)
    ceiling_kwh[first:] = np.maximum(ceiling_kwh[first:] + mean_kwh - high_kwh, mean_kwh)
    return replace(plain, low_kwh=floor_kwh, high_kwh=ceiling_kwh)


def _problem(pool: CopperPlateModel, options: OffsetOptions, unit: float) -> _Problem:
    first = len(pool.inherited_kw)
    load_kw, errors_kw = pool.load_kw[None, first:], (pool.load_kw - pool.scenario_load_kw)[:, first:] / unit
    caps = [] if options.max_import_kw is None else [(1, np.full(load_kw.size, options.max_import_kw), _PEAK_PRICE)]
    caps += [(sign, most_kw, _LIMIT_PRICE) for sign, most_kw in pool.request.band[first:].sides()]
    return _Problem(
        battery=with_early_requirements(pool.battery)
        .from_step(first, pool.opening_kwh[-1:])
        .scaled(np.array([1 / unit])),
        down_kw=errors_kw.min(axis=0, keepdims=True, initial=0),
        up_kw=errors_kw.max(axis=0, keepdims=True, initial=0),
        caps=[_Cap(sign, (most - sign * load_kw) / unit, price) for sign, most, price in caps],
    )


def _least_offset(problem: _Problem, penalty: Callable[[cp.Expression], cp.Expression]) -> tuple[FloatArray, str]:
    """Each solve takes its tangents at the offset before, which it can keep, so the cost never rises.

    The mean forecast's path keeps the battery's bounds. The envelope's pay the `penalty` for leaving them.
    """
    battery = problem.battery
    known, cost = simulate_tracking(battery, np.zeros_like(problem.up_kw)), np.inf
    for _ in range(_MOST_SOLVES):
        offset_kw = cp.Variable(problem.up_kw.shape)
        low_kwh, lower_path = at_least_kwh(battery, offset_kw + problem.down_kw)
        high_kwh, upper_path = at_most_kwh(battery, offset_kw + problem.up_kw, known.power_kw + problem.up_kw)
        envelope = [penalty(cp.pos(excess)) for excess in problem.beyond_bounds(offset_kw, low_kwh, high_kwh)]
        convex = cp.Problem(
            cp.Minimize(
                cp.sum_squares(offset_kw) + sum(envelope) + sum(_shaving(offset_kw, cap) for cap in problem.caps)
            ),
            [*within_bounds(battery, offset_kw, known), *lower_path, *upper_path],
        )
        solver = solve(convex, feasible=True)
        before, known = known, simulate_tracking(battery, np.asarray(offset_kw.value))
        old, new = (np.sign([own.power_kw, own.power_kw + problem.up_kw]) for own in (before, known))
        if (old == new).all() or convex.value > cost * (1 - ROUNDING) - ROUNDING**2:
            break
        cost = convex.value
    return known.power_kw, solver


def _shaving(offset_kw: cp.Expression, cap: _Cap) -> cp.Expression:
    """(22)."""
    excess_kw = cp.pos(cap.sign * offset_kw - cap.most_kw)
    return cap.price * (cp.sum(excess_kw) + _EVENNESS * cp.sum_squares(excess_kw))


def _band_kwh(battery: Flexibility) -> FloatArray:
    return np.maximum(battery.energy_max_kwh - battery.energy_due_kwh, 0)
