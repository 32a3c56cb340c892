"""The `scenario` planner: one commitment for all scenarios, at the least expected total cost.

This is a two-stage stochastic programme. In it, each scenario's battery knows its future, and leaves the plan whenever
that pays. The tracker never does. So each commitment is simulated with the tracker, later solves pay a surcharge on
imbalances that the tracker did not make, and the commitment with the least simulated cost wins.

References
----------
Appino's thesis: the SFS of section 5.1.4, which samples (3.11) without (3.11e).
"""

from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from codispatch.coordinator.aggregation.simulate import Trajectory, simulate_tracking, with_early_requirements
from codispatch.coordinator.convex import energy_cost_terms, solve, squared_ramps
from codispatch.coordinator.planning.deterministic import binding_per_kwh
from codispatch.coordinator.planning.ramps import ramp_weight_per_kw2
from codispatch.coordinator.planning.storage_constraints import (
    ROUNDING,
    base_power_kw,
    plan_for_commitment,
    within_bounds,
)
from codispatch.coordinator.planning.two_stage import CopperPlateModel, FirstStagePlan
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.schema.methods import ScenarioOptions
from codispatch.model.solver_report import SolverReport
from codispatch.model.tariff import ImbalancePrices, Prices
from codispatch.model.timeline import Timeline, local_time

_MAX_SURCHARGED_SOLVES = 4
_EXACT = 1e-4  # Of the typical cost: how near the tracker must come to the free recourse for that solve to be final.
_WORTHWHILE = 1e-2  # Of the typical cost: what a solve with surcharges must gain for another to follow.
_SMOOTHING = 0.25
_UNNETTED_SHARE = 0.1


def plan_first_stage(model: CopperPlateModel, options: ScenarioOptions) -> FirstStagePlan:
    """Return the commitment with the least expected cost under the tracker, among those of a few solves."""
    if len(model.inherited_kw) == len(model.load_kw):
        return plan_for_commitment(model, np.zeros(0), SolverReport("none"))
    programme = _StochasticProgramme(model, options)
    # The first solve only finds the signs at which the second takes its tangents.
    first, _ = programme.improve(programme.simulate(programme.flat_kw, SolverReport("none")), None)
    latest, expected_cost = programme.improve(first, None)
    best = min(first, latest)
    violations = first.violations | latest.violations
    for solves in range(_MAX_SURCHARGED_SOLVES):
        if abs(best.cost - expected_cost) < (_WORTHWHILE if solves else _EXACT) * programme.typical_cost:
            break
        expected_cost = best.cost
        latest, _ = programme.improve(best, violations)
        best = min(best, latest)
        violations = violations | latest.violations
    return plan_for_commitment(model, best.open_kw * programme.base_kw, best.solver)


def _with_floor(prices: Prices, load_kw: FloatArray, wear_per_kwh: float) -> ImbalancePrices:
    """Raise the price of an imbalance to that of the dearest energy at the mean absolute load, plus the wear.

    Below that, leaving the plan would pay by itself. Prices on each hour's net count towards the floor, but for a
    tenth of it, since they alone leave open how the commitment is spread within an hour.
    """
    imbalance = prices.imbalance
    curvature = max(prices.import_per_kw2h, prices.export_per_kw2h)
    floor_per_kwh = prices.largest + wear_per_kwh + 2 * curvature * float(np.abs(load_kw).mean())
    netted_per_kwh = min(imbalance.up_per_kwh, imbalance.down_per_kwh)
    per_kwh = max(imbalance.per_kwh, floor_per_kwh - netted_per_kwh, _UNNETTED_SHARE * floor_per_kwh)
    return replace(imbalance, per_kwh=per_kwh)


@dataclass(frozen=True, order=True)
class _EvaluatedPlan:
    """A commitment of the open steps, and what the tracker makes of it in each scenario. The cheaper sorts first."""

    cost: float
    open_kw: FloatArray = field(compare=False)
    trajectory: Trajectory = field(compare=False)
    imbalance_kw: FloatArray = field(compare=False)  # actual − plan
    violations: BoolArray = field(compare=False)  # (2, D) whether it passes the import limit, and the export limit
    solver: SolverReport = field(compare=False)


class _StochasticProgramme:
    """The problem over the open steps.

    Powers are in multiples of `base_kw`, and costs in multiples of an hour of that at the price of an imbalance.
    """

    def __init__(self, model: CopperPlateModel, options: ScenarioOptions) -> None:
        request = model.request
        first = len(model.inherited_kw)
        self.base_kw = base_kw = base_power_kw(model)
        self._weights = request.weights
        self._step_h = request.timeline.step_h
        self._hours = _hour_of_each_step(request.timeline)
        band = request.band[first:]
        self._limits_kw = {1: band.import_kw[None] / base_kw, -1: band.export_kw[None] / base_kw}  # By their sign.
        self._finite_limits_kw = {sign: kw for sign, kw in self._limits_kw.items() if np.isfinite(kw).all()}

        self._ramp_per_kw2 = ramp_weight_per_kw2(request, options)
        self._previous_kw = None if request.last_committed_kw is None else request.last_committed_kw / base_kw

        imbalance = _with_floor(request.prices, model.load_kw, model.battery.wear_per_kwh[0])
        self._prices = replace(request.prices.convex(), imbalance=imbalance)
        self._base_per_kwh = imbalance.per_kwh + max(imbalance.up_per_kwh, imbalance.down_per_kwh)
        self._binding_per_kwh = binding_per_kwh(request, model.load_kw) + 2 * self._base_per_kwh
        self._binding_per_kwh += 2 * imbalance.per_kw2h * base_kw
        self._excess_per_kwh = 2 * self._binding_per_kwh  # Each scenario pays it in full, however unlikely it is.

        batteries = with_early_requirements(model.scenario_batteries)
        batteries = batteries.scaled(np.full(len(batteries), 1 / base_kw))
        inherited_load_kw, self._load_kw = np.split(model.scenario_load_kw / base_kw, [first], axis=1)
        self._inherited_kw = model.inherited_kw / base_kw
        inherited = simulate_tracking(batteries, self._inherited_kw - inherited_load_kw)
        self._inherited_actual_kw = inherited_load_kw + inherited.power_kw
        self._batteries = batteries.from_step(first, inherited.energy_kwh[:, -1] if first else batteries.energy_kwh)

        mean_kw = self._weights @ self._load_kw
        self._load_std_kw = float(np.sqrt(self._weights @ (self._load_kw - mean_kw) ** 2).mean())
        self.flat_kw = np.full(len(mean_kw), mean_kw.mean())
        self.typical_cost = self._prices.largest / self._base_per_kwh * self._step_h * np.abs(mean_kw).sum()

    def simulate(self, open_kw: FloatArray, solver: SolverReport) -> _EvaluatedPlan:
        """Have the tracker follow a commitment in every scenario, and price the outcome."""
        open_kw = np.clip(open_kw, -self._limits_kw[-1][0], self._limits_kw[1][0])
        trajectory = simulate_tracking(self._batteries, open_kw - self._load_kw)
        actual_kw = self._load_kw + trajectory.power_kw
        cost = self._cost(cp.Constant(actual_kw), cp.Constant(actual_kw - open_kw), np.zeros((2, *actual_kw.shape)))
        return _EvaluatedPlan(
            cost=float(np.asarray(cost.value)),
            open_kw=open_kw,
            trajectory=trajectory,
            imbalance_kw=actual_kw - open_kw,
            violations=np.array([sign * actual_kw > kw + ROUNDING for sign, kw in self._limits_kw.items()]).max(axis=2),
            solver=solver,
        )

    def improve(self, previous: _EvaluatedPlan, violations: BoolArray | None) -> tuple[_EvaluatedPlan, float]:
        """Return the next candidate, and its cost in the convex problem. Without `violations`, recourse is free."""
        open_kw = cp.Variable((1, self._batteries.steps))
        power_kw = cp.Variable(self._load_kw.shape)
        actual_kw = self._load_kw + power_kw
        imbalance_kw = actual_kw - np.ones((len(self._weights), 1)) @ open_kw
        within_limits = [sign * open_kw <= limit_kw for sign, limit_kw in self._finite_limits_kw.items()]
        problem = cp.Problem(
            cp.Minimize(self._cost(actual_kw, imbalance_kw, self._surcharge_per_kwh(previous, violations))),
            [*within_bounds(self._batteries, power_kw, previous.trajectory), *within_limits],
        )
        solver = solve(problem)
        return self.simulate(np.asarray(open_kw.value)[0], solver), float(problem.value)

    def _surcharge_per_kwh(self, previous: _EvaluatedPlan, violations: BoolArray | None) -> FloatArray:
        """Return the price on imbalances above the plan, and below it, that the tracker did not make. Shape (2, D, T).

        It is more than they can gain, also in a scenario that would rather leave the plan than violate a limit later.
        """
        unforced = np.array([previous.imbalance_kw, -previous.imbalance_kw]) <= ROUNDING
        if violations is None:
            return np.zeros(unforced.shape)
        avoided_per_kwh = np.where(violations, 2 * self._excess_per_kwh, 0)[:, :, None]
        return unforced * (self._binding_per_kwh * self._weights[:, None] + avoided_per_kwh)

    def _cost(self, actual_kw: cp.Expression, imbalance_kw: cp.Expression, surcharge: FloatArray) -> cp.Expression:
        terms_per_h = [
            *energy_cost_terms(self._prices, actual_kw, self._weights, self.base_kw),
            *self._demand_charge(actual_kw),
            *self._wear(actual_kw),
            *self._imbalance_cost(imbalance_kw, surcharge),
            *self._limit_penalties(actual_kw),
            *self._smoothing(actual_kw),
            *self._ramp_cost((actual_kw - imbalance_kw)[0]),
        ]
        return self._step_h / self._base_per_kwh * cp.sum(cp.hstack(terms_per_h))

    def _demand_charge(self, actual_kw: cp.Expression) -> list[cp.Expression]:
        if not self._prices.demand_per_kw:
            return []
        peak_so_far_kw = self._inherited_actual_kw.max(axis=1, initial=self._prices.peak_so_far_kw / self.base_kw)
        rise_kw = cp.pos(cp.max(actual_kw, axis=1) - peak_so_far_kw)
        return [self._prices.demand_per_kw / self._step_h * self._weights @ rise_kw]

    def _wear(self, actual_kw: cp.Expression) -> list[cp.Expression]:
        per_kwh = self._weights * self._batteries.wear_per_kwh
        return [cp.sum(per_kwh @ cp.pos(self._load_kw - actual_kw))] if per_kwh.any() else []

    def _imbalance_cost(self, imbalance_kw: cp.Expression, surcharge: FloatArray) -> list[cp.Expression]:
        """Return Appino (3.6) in each step, and Stai et al. (2020), (17), on the net of each hour."""
        prices = self._prices.imbalance
        above_per_kwh, below_per_kwh = prices.per_kwh * self._weights[:, None] + surcharge
        terms = [_two_sided_cost(imbalance_kw, above_per_kwh, below_per_kwh)]
        if prices.per_kw2h:
            terms.append(prices.per_kw2h * self.base_kw * cp.sum(self._weights @ cp.square(imbalance_kw)))
        if prices.up_per_kwh or prices.down_per_kwh:
            first = len(self._inherited_kw)
            inherited_net_kw = (self._inherited_actual_kw - self._inherited_kw) @ self._hours[:first]
            net_kw = imbalance_kw @ self._hours[first:] + inherited_net_kw
            weights = self._weights[:, None] * np.ones(net_kw.shape)
            terms.append(_two_sided_cost(net_kw, prices.up_per_kwh * weights, prices.down_per_kwh * weights))
        return terms

    def _limit_penalties(self, actual_kw: cp.Expression) -> list[cp.Expression]:
        return [
            self._excess_per_kwh * cp.sum(cp.pos(sign * actual_kw - np.broadcast_to(limit_kw, actual_kw.shape)))
            for sign, limit_kw in self._finite_limits_kw.items()
        ]

    def _ramp_cost(self, plan_kw: cp.Expression) -> list[cp.Expression]:
        if not self._ramp_per_kw2:
            return []
        return [self._ramp_per_kw2 * self.base_kw / self._step_h * squared_ramps(plan_kw, self._previous_kw)]

    def _smoothing(self, actual_kw: cp.Expression) -> list[cp.Expression]:
        """Penalise ramps of the mean power. Otherwise a plan spikes wherever that suits the few scenarios at hand."""
        if self._batteries.steps == 1 or self._load_std_kw < ROUNDING:
            return []
        ramp_kw = cp.diff(self._weights @ (actual_kw - self._load_kw))
        return [_SMOOTHING * self._base_per_kwh * self._load_std_kw * cp.sum_squares(ramp_kw)]


def _two_sided_cost(power_kw: cp.Expression, above: FloatArray, below: FloatArray) -> cp.Expression:
    """Return Σ above * max(power, 0) + below * max(−power, 0)."""
    return cp.sum(cp.multiply(above + below, cp.pos(power_kw)) - cp.multiply(below, power_kw))


def _hour_of_each_step(timeline: Timeline) -> sparse.csr_array:
    """Return the matrix, shape (T, H), that marks the hour of the local clock in which each step starts."""
    clock = [local_time(start_s, timeline.zone) for start_s in timeline.starts_s.tolist()]
    _, hour = np.unique(timeline.starts_s - [60 * time.minute + time.second for time in clock], return_inverse=True)
    return sparse.csr_array((np.ones(timeline.steps), (np.arange(timeline.steps), hour)))
