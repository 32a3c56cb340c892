"""The `offset` planner: the mean forecast, plus the least offset F with which the battery covers every scenario.

This is robust optimisation over the scenarios' envelope. The battery must keep its bounds both if every step's error
is at the envelope's lower edge and if every one is at its upper edge.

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
from codispatch.coordinator.convex import solve, squared_ramps
from codispatch.coordinator.planning.ramps import ramp_weight_per_kw2
from codispatch.coordinator.planning.storage_constraints import (
    ROUNDING,
    base_power_kw,
    energy_lower_bound,
    energy_upper_bound,
    plan_for_commitment,
    within_bounds,
)
from codispatch.coordinator.planning.two_stage import CopperPlateModel, FirstStagePlan
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.flexibility import Flexibility
from codispatch.model.schema.methods import OffsetOptions
from codispatch.model.solver_report import Fallback, SolverReport

_MAX_SOLVES = 10
# Exact penalties beside the objective Σ F², whose gradient is at most about 2 in per unit.
_ENVELOPE_PRICE = 1e2
_PEAK_PRICE = 1e3
_LIMIT_PRICE = 3e3
_EVENNESS = 10  # The weight of a square on top of a penalty, which spreads an excess that cannot be avoided.
_SOFT_H = 1.0  # Once softened, a path that is out by 1 kWh weighs as much as the offset that corrects it in this time.


@dataclass(frozen=True, eq=False)
class _Cap:
    """A limit on import or export, as the soft constraint sign * offset ≤ max_kw."""

    sign: int
    max_kw: FloatArray
    price: float

    def penalty(self, offset_kw: cp.Expression) -> cp.Expression:
        """Return the cost of violating it, which stands in for the peak shaving of (22)."""
        excess_kw = cp.pos(self.sign * offset_kw - self.max_kw)
        return self.price * (cp.sum(excess_kw) + _EVENNESS * cp.sum_squares(excess_kw))


@dataclass(frozen=True, eq=False)
class _OffsetProblem:
    """The problem over the open steps, in multiples of the base power. Arrays have shape (1, T)."""

    battery: Flexibility
    down_kw: FloatArray  # L↓ of (7), at most zero
    up_kw: FloatArray  # L↑ of (8)
    caps: list[_Cap]
    load_kw: FloatArray
    previous_kw: float | None  # the commitment before the first open step
    ramp_weight: float  # on the plan's squared change from step to step, beside Σ F²

    def ramp_cost(self, offset_kw: cp.Expression) -> cp.Expression | float:
        """Return the cost that smooths the plan."""
        return self.ramp_weight and self.ramp_weight * squared_ramps((self.load_kw + offset_kw)[0], self.previous_kw)

    def may_be_feasible(self) -> bool:
        """Return whether the envelope's width fits into the battery's ranges of power and energy."""
        fits_power = self.up_kw - self.down_kw <= self._power_range_kw + ROUNDING
        return bool((fits_power & (self._width_kwh <= self._energy_range_kwh + ROUNDING)).all())

    def narrowed(self) -> "_OffsetProblem":
        """Cut both sides of the envelope in proportion: each step to the rating, and then all to the capacity."""
        rated = self._scaled(ratio(self._power_range_kw, self.up_kw - self.down_kw, otherwise=1))
        usable_kwh = self._energy_range_kwh * self.battery.efficiency**2
        return rated._scaled(ratio(usable_kwh, rated._width_kwh, otherwise=1).min())

    def paths_kwh(self, offset_kw: FloatArray) -> list[FloatArray]:
        """Return the energy's lower path (16), its path for the mean forecast, and its upper path (17)."""
        return [self.battery.path_kwh(offset_kw + error_kw) for error_kw in (self.down_kw, 0, self.up_kw)]

    def is_met_by(self, offset_kw: FloatArray) -> bool:
        """Return whether an offset keeps the battery's bounds over the whole envelope, and the caps."""
        low_kwh, _, high_kwh = self.paths_kwh(offset_kw)
        over_caps_kw = [cap.sign * offset_kw - cap.max_kw for cap in self.caps]
        return bool(np.max(self.violations_kw(offset_kw, low_kwh, high_kwh) + over_caps_kw) <= 10 * ROUNDING)

    def violations_kw(self, offset_kw: Any, low_kwh: Any, high_kwh: Any) -> list[Any]:
        """Return by how much (18) to (21) are violated, as powers. It takes arrays or cvxpy expressions."""
        battery = self.battery
        return [
            (battery.energy_due_kwh - low_kwh) / _SOFT_H,
            (high_kwh - battery.energy_max_kwh) / _SOFT_H,
            battery.power_min_kw - (offset_kw + self.down_kw),
            offset_kw + self.up_kw - battery.power_max_kw,
        ]

    @property
    def _width_kwh(self) -> FloatArray:
        """The least that the two paths get apart, which is when both charge."""
        return self.battery.path_kwh(self.up_kw - self.down_kw) - self.battery.path_kwh(np.zeros_like(self.up_kw))

    @property
    def _power_range_kw(self) -> FloatArray:
        return self.battery.power_max_kw - self.battery.power_min_kw

    @property
    def _energy_range_kwh(self) -> FloatArray:
        return np.maximum(self.battery.energy_max_kwh - self.battery.energy_due_kwh, 0)

    def _scaled(self, share: FloatArray) -> "_OffsetProblem":
        return replace(self, down_kw=np.minimum(share, 1) * self.down_kw, up_kw=np.minimum(share, 1) * self.up_kw)


def plan_first_stage(model: CopperPlateModel, options: OffsetOptions) -> FirstStagePlan:
    """Return the plan with the least offset. If none covers the envelope, narrow that and soften the bounds."""
    first = len(model.inherited_kw)
    if first == len(model.load_kw):
        return plan_for_commitment(model, np.zeros(0), SolverReport("none"))
    base_kw = base_power_kw(model)
    problem = _offset_problem(model, options, base_kw)
    if feasible := problem.may_be_feasible():
        offset_kw, solver = _least_offset(problem, lambda excess: _ENVELOPE_PRICE * cp.sum(excess))
        feasible = problem.is_met_by(offset_kw)
    if not feasible:
        problem = problem.narrowed()
        offset_kw, solver = _least_offset(problem, cp.sum_squares)
        solver = solver.with_fallback(Fallback.SOFTENED)
    plan = plan_for_commitment(model, model.load_kw[first:] + base_kw * offset_kw[0], solver)

    # The reserve is the distance from the mean forecast's path to each edge of the envelope.
    low_kwh, mean_kwh, high_kwh = (base_kw * path[0] for path in problem.paths_kwh(offset_kw))
    floor_kwh, ceiling_kwh = plan.low_kwh.copy(), plan.high_kwh.copy()
    floor_kwh[first:] = np.minimum(floor_kwh[first:] + mean_kwh - low_kwh, mean_kwh)
    ceiling_kwh[first:] = np.maximum(ceiling_kwh[first:] + mean_kwh - high_kwh, mean_kwh)
    return replace(plan, low_kwh=floor_kwh, high_kwh=ceiling_kwh)


def _offset_problem(model: CopperPlateModel, options: OffsetOptions, base_kw: float) -> _OffsetProblem:
    first = len(model.inherited_kw)
    load_kw = model.load_kw[None, first:]
    errors_kw = (model.load_kw - model.scenario_load_kw)[:, first:] / base_kw
    caps = [] if options.max_import_kw is None else [(1, np.full(load_kw.size, options.max_import_kw), _PEAK_PRICE)]
    caps += [(sign, limit_kw, _LIMIT_PRICE) for sign, limit_kw in model.request.band[first:].sides()]
    battery = with_early_requirements(model.battery).from_step(first, model.inherited_kwh[-1:])
    previous_kw = model.request.last_committed_kw
    # Σ F² has no price. Beside the ramps, an offset of the base power counts as that power at the dearest price.
    offset_per_kw2 = model.request.prices.largest * battery.step_h / base_kw
    return _OffsetProblem(
        battery=battery.scaled(np.array([1 / base_kw])),
        down_kw=errors_kw.min(axis=0, keepdims=True, initial=0),
        up_kw=errors_kw.max(axis=0, keepdims=True, initial=0),
        caps=[_Cap(sign, (limit_kw - sign * load_kw) / base_kw, price) for sign, limit_kw, price in caps],
        load_kw=load_kw / base_kw,
        previous_kw=None if previous_kw is None else previous_kw / base_kw,
        ramp_weight=ramp_weight_per_kw2(model.request, options) / offset_per_kw2,
    )


def _least_offset(
    problem: _OffsetProblem, penalty: Callable[[cp.Expression], cp.Expression]
) -> tuple[FloatArray, SolverReport]:
    """Minimise Σ F² by the convex-concave procedure.

    Each solve takes its tangents at the offset before, which stays feasible, so the cost never rises. The mean
    forecast's path keeps the battery's bounds. The envelope's paths pay the `penalty` for leaving them.
    """
    battery = problem.battery
    latest = simulate_tracking(battery, np.zeros_like(problem.up_kw))
    cost = np.inf
    for _ in range(_MAX_SOLVES):
        previous = latest
        offset_kw = cp.Variable(problem.up_kw.shape)
        low_kwh, lower_path = energy_lower_bound(battery, offset_kw + problem.down_kw)
        high_kwh, upper_path = energy_upper_bound(battery, offset_kw + problem.up_kw, previous.power_kw + problem.up_kw)
        envelope_cost = sum(penalty(cp.pos(excess)) for excess in problem.violations_kw(offset_kw, low_kwh, high_kwh))
        objective = cp.sum_squares(offset_kw) + envelope_cost + sum(cap.penalty(offset_kw) for cap in problem.caps)
        constraints = [*within_bounds(battery, offset_kw, previous), *lower_path, *upper_path]
        convex = cp.Problem(cp.Minimize(objective + problem.ramp_cost(offset_kw)), constraints)
        solver = solve(convex)
        latest = simulate_tracking(battery, np.asarray(offset_kw.value))
        old_signs, signs = (np.sign([path.power_kw, path.power_kw + problem.up_kw]) for path in (previous, latest))
        if (old_signs == signs).all() or convex.value > cost * (1 - ROUNDING) - ROUNDING**2:
            break
        cost = convex.value
    return latest.power_kw, solver
