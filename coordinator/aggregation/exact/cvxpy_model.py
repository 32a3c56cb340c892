"""The problem with a variable for every unit and step, stated for a general solver. Importing this imports cvxpy."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from codispatch.coordinator import convex
from codispatch.coordinator.aggregation.exact.multipliers import Coupling
from codispatch.coordinator.aggregation.exact.packing import ENERGY_MAX, ENERGY_MIN, POWER_MAX, POWER_MIN, pack
from codispatch.coordinator.aggregation.exact.problem import FleetProblem
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.flexibility import Flexibility, terminal_kw

_WEAR = 1e-5  # Of the range of prices: enough for the solver to see, and too little to outweigh a real saving.
_BOTH_WAYS = 1e-6  # Of a typical unit's power.
_MOST_SOLVES = 6


@dataclass(frozen=True, eq=False)
class GeneralSolution:
    """The general solver's schedules, and the lower bound that it proves."""

    power_kw: FloatArray  # (N, T) to the solver's tolerance
    bound: float  # on the merit; minus infinity if the solver did not reach full accuracy


def solve_general(units: Flexibility, place: IntArray, coupling: Coupling) -> GeneralSolution:
    """Solve once for the bound, and again with a trace of wear, which picks among the cheapest schedules.

    The problem lets a unit with losses waste energy by charging and discharging at once. Where it does, the direction
    against its net stored energy is forbidden and the problem is solved again. That keeps the energies feasible, but
    is a heuristic, so a gap may remain.
    """
    model = _Model(units, place, coupling)
    merit = model.merit()
    relaxed = cp.Problem(cp.Minimize(merit), model.constraints())
    convex.solve(relaxed)
    bound = float(relaxed.value) * model.unit_cost if relaxed.status == cp.OPTIMAL else -np.inf
    for _ in range(_MOST_SOLVES):
        convex.solve(cp.Problem(cp.Minimize(merit + _WEAR * model.throughput()), model.constraints()))
        if not model.forbid_waste():
            break
    return GeneralSolution(model.schedules_kw(), bound)


def import_cost(problem: FleetProblem, import_kw: cp.Expression) -> cp.Expression:
    """Return `FleetProblem.cost` as an expression, with only the terms that the problem has."""
    drawn_kw, fed_kw = cp.pos(import_kw), cp.neg(import_kw)
    hourly = [
        (problem.import_per_kwh, import_kw),
        (problem.spread_per_kwh, fed_kw),
        (problem.import_per_kw2h, cp.square(drawn_kw)),
        (problem.export_per_kw2h, cp.square(fed_kw)),
        (problem.tracking_per_kw2h, cp.square(import_kw - problem.target_kw)),
        (problem.deviation_per_kwh, cp.abs(import_kw - problem.committed_kw)),
    ]
    terms = [problem.step_h * problem.each_step(weight) @ amount for weight, amount in hourly if np.any(weight)]
    if problem.ramp_per_kw2 and problem.ramp_from < problem.steps:
        terms.append(problem.ramp_per_kw2 * convex.squared_ramps(import_kw[problem.ramp_from :], problem.previous_kw))
    if problem.demand_per_kw:
        terms.append(problem.demand_per_kw * cp.pos(cp.max(import_kw) - problem.peak_so_far_kw))
    return sum(terms, cp.Constant(0))


class _Model:
    """The cvxpy model. Vectors have an entry per row of the packed bounds, scaled by a typical unit's power."""

    def __init__(self, units: Flexibility, place: IntArray, coupling: Coupling) -> None:
        self._fleet, self._place, self._coupling = pack(units), place, coupling
        fleet, rows = self._fleet, len(self._fleet.bounds)
        self._unit = np.repeat(np.arange(len(units)), np.diff(fleet.row))
        self._step = np.arange(rows) - fleet.row[self._unit] + fleet.first[self._unit]
        self._efficiency = fleet.efficiency[self._unit]
        self._most_in_kw, self._most_out_kw = fleet.bounds[:, POWER_MAX].copy(), -fleet.bounds[:, POWER_MIN]
        self._typical_kw = coupling.size_kw[0] / len(units)
        self.unit_cost = coupling.price_range * self._typical_kw * fleet.step_h
        self._charge_kw, self._discharge_kw, self._energy_kwh = (self._typical_kw * cp.Variable(rows) for _ in range(3))
        self._flow_kw = self._typical_kw * cp.Variable(coupling.nodes.load_kw.size)
        self._plan_kw = self._typical_kw * cp.Variable(coupling.problem.steps)  # It keeps the ramp limit.

    def merit(self) -> cp.Expression:
        """Return `Score.merit`, in multiples of `unit_cost`."""
        problem, nodes, penalties = self._coupling.problem, self._coupling.nodes, self._coupling.penalties
        fleet, step_h = self._fleet, problem.step_h
        merit = import_cost(problem, self._flow_kw[: problem.steps])
        merit += step_h * nodes.penalty_price_per_kwh.ravel() @ self._flow_kw
        if len(at := np.flatnonzero(nodes.penalty_per_kw2h)):
            per_kw2 = step_h * nodes.penalty_per_kw2h.ravel()[at] / self.unit_cost
            merit += self.unit_cost * cp.sum_squares(cp.multiply(np.sqrt(per_kw2), self._flow_kw[at]))
        for limits, penalty in ((nodes, penalties.excess), (self._coupling.widened, penalties.added_excess)):
            for sign, limit_kw in ((1, limits.highest_kw.ravel()), (-1, limits.lowest_kw.ravel())):
                if len(at := np.flatnonzero(np.isfinite(limit_kw))):
                    excess_kw = cp.pos(sign * (self._flow_kw[at] - limit_kw[at]))
                    merit += step_h * penalty[at // problem.steps, 0] @ excess_kw
        if penalties.ramp:
            miss_kw = self._flow_kw[: problem.steps] + problem.imbalance_kw - self._plan_kw
            merit += step_h * penalties.ramp * cp.norm1(miss_kw)
        if np.any(problem.wear_per_kwh):
            wear_per_kwh = problem.each_step(problem.wear_per_kwh)[self._step]
            merit += step_h * wear_per_kwh @ (self._charge_kw + self._discharge_kw)
        if fleet.wear_per_kwh.any():
            merit += step_h * fleet.wear_per_kwh[self._unit] @ self._discharge_kw
        if len(fleet.floor_kwh):
            at = np.repeat(fleet.row[:-1], np.diff(fleet.floor)) + fleet.floor_step
            short_kwh = cp.pos(fleet.floor_kwh - self._energy_kwh[at])
            merit += penalties.floors[fleet.floor_kind] @ short_kwh
        return merit / self.unit_cost

    def throughput(self) -> cp.Expression:
        """Return the throughput, plus a square that spreads it evenly but never pays for a detour via a battery."""
        rating_kw = np.maximum(
            np.abs(self._fleet.bounds[:, [POWER_MIN, POWER_MAX]]).max(axis=1), self._typical_kw / 1e3
        )
        moved_kw = (self._charge_kw, self._discharge_kw)
        return sum(cp.sum(kw) + (0.5 / rating_kw) @ cp.square(kw) for kw in moved_kw) / self._typical_kw

    def constraints(self) -> list[cp.Constraint]:
        """Return all constraints, with the directions that `forbid_waste` has closed."""
        balances = self._energy_balance(), self._power_balance()
        return [*self._within_ratings(), *self._within_capacity(), *balances, *self._within_ramp_limit()]

    def forbid_waste(self) -> bool:
        """Close one direction wherever the solution uses both and loses energy by it. Returns whether it does."""
        both_kw = np.minimum(self._charge_kw.value, self._discharge_kw.value)
        wastes: BoolArray = (both_kw > _BOTH_WAYS * self._typical_kw) & (self._efficiency < 1)
        gains = self._stored_kw().value >= 0
        self._most_out_kw[wastes & gains], self._most_in_kw[wastes & ~gains] = 0, 0
        return bool(wastes.any())

    def schedules_kw(self) -> FloatArray:
        """Return the physical powers that store what the solution stores."""
        stored_kw, power_kw = self._stored_kw().value, np.zeros((len(self._place), self._coupling.problem.steps))
        power_kw[self._unit, self._step] = terminal_kw(stored_kw, self._efficiency, 0 * self._efficiency)
        return power_kw

    def _stored_kw(self) -> cp.Expression:
        return cp.multiply(self._efficiency, self._charge_kw) - cp.multiply(1 / self._efficiency, self._discharge_kw)

    def _within_ratings(self) -> list[cp.Constraint]:
        """Bound the powers. Where both directions are open they share the step: the tightest convex bound."""
        most_in_kw, most_out_kw = self._most_in_kw, self._most_out_kw
        ratings = [self._charge_kw >= 0, self._discharge_kw >= 0]
        both_open = np.minimum(most_in_kw, most_out_kw) > _BOTH_WAYS * self._typical_kw  # Less would be no divisor.
        if len(at := np.flatnonzero(both_open)):
            ratings.append(self._charge_kw[at] / most_in_kw[at] + self._discharge_kw[at] / most_out_kw[at] <= 1)
        if len(at := np.flatnonzero(~both_open)):
            ratings += [self._charge_kw[at] <= most_in_kw[at], self._discharge_kw[at] <= most_out_kw[at]]
        return ratings

    def _within_capacity(self) -> list[cp.Constraint]:
        bounds = self._fleet.bounds
        return [self._energy_kwh >= bounds[:, ENERGY_MIN], self._energy_kwh <= bounds[:, ENERGY_MAX]]

    def _within_ramp_limit(self) -> list[cp.Constraint]:
        problem = self._coupling.problem
        if not self._coupling.penalties.ramp:
            return []
        return [cp.abs(convex.ramps(self._plan_kw[problem.ramp_from :], problem.previous_kw)) <= problem.max_ramp_kw]

    def _energy_balance(self) -> cp.Constraint:
        fleet, rows = self._fleet, np.arange(len(self._unit))
        is_first = rows == fleet.row[self._unit]
        before_kwh = cp.multiply(~is_first, self._energy_kwh[rows - 1]) + is_first * fleet.start_kwh[self._unit]
        return (
            self._energy_kwh == cp.multiply(fleet.retention[self._unit], before_kwh) + fleet.step_h * self._stored_kw()
        )

    def _power_balance(self) -> cp.Constraint:
        nodes, rows = self._coupling.nodes, np.arange(len(self._unit))
        count, steps = nodes.load_kw.shape
        paths, places = nodes.paths, len(nodes.paths.start) - 1
        shares = sparse.csc_array((paths.share, paths.node, paths.start), shape=(count, places))
        at = self._place[self._unit] * steps + self._step
        by_place = sparse.csr_array((np.ones(len(rows)), (at, rows)), shape=(places * steps, len(rows)))
        behind = sparse.kron(shares, sparse.eye_array(steps), format="csr") @ by_place
        return self._flow_kw == nodes.load_kw.ravel() + behind @ (self._charge_kw - self._discharge_kw)
