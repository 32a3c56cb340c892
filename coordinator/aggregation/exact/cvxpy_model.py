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
_MOST_CURES = 6


@dataclass(frozen=True, eq=False)
class Answer:
    power_kw: FloatArray  # (N, T) to the solver's tolerance
    bound: float  # on the merit; minus infinity if the solver did not reach full accuracy


def solve_general(units: Flexibility, place: IntArray, coupling: Coupling) -> Answer:
    """Solve once for the bound, and again with a trace of wear, which picks the calmest of the cheapest schedules.

    The problem lets a unit with losses waste energy by charging and discharging at once. Where it does, the direction
    against its net stored energy is forbidden and the problem is solved again. That keeps the energies feasible, but
    is a heuristic, so a gap may remain.
    """
    model = _Model(units, place, coupling)
    merit = model.merit()
    relaxed = cp.Problem(cp.Minimize(merit), model.constraints())
    convex.solve(relaxed)
    bound = float(relaxed.value) * model.unit_cost if relaxed.status == cp.OPTIMAL else -np.inf
    for _ in range(_MOST_CURES):
        convex.solve(cp.Problem(cp.Minimize(merit + _WEAR * model.unrest()), model.constraints()))
        if not model.forbid_waste():
            break
    return Answer(model.schedules_kw(), bound)


def import_cost(task: FleetProblem, import_kw: cp.Expression) -> cp.Expression:
    """`FleetProblem.cost`, with only the terms that the task has."""
    drawn_kw, fed_kw, ramp_kw = cp.pos(import_kw), cp.neg(import_kw), import_kw[1:] - import_kw[:-1]
    hourly = [
        (task.import_per_kwh, import_kw),
        (task.spread_per_kwh, fed_kw),
        (task.import_per_kw2h, cp.square(drawn_kw)),
        (task.export_per_kw2h, cp.square(fed_kw)),
        (task.tracking_per_kw2h, cp.square(import_kw - task.target_kw)),
        (task.deviation_per_kwh, cp.abs(import_kw - task.committed_kw)),
    ]
    terms = [task.step_h * task.each_step(weight) @ amount for weight, amount in hourly if np.any(weight)]
    if task.ramp_per_kw2 and task.steps > 1:
        terms.append(task.ramp_per_kw2 * cp.sum_squares(ramp_kw))
    if task.ramp_per_kw2 and task.previous_kw is not None:
        terms.append(task.ramp_per_kw2 * cp.square(import_kw[0] - task.previous_kw))
    if task.demand_per_kw:
        terms.append(task.demand_per_kw * cp.pos(cp.max(import_kw) - task.peak_so_far_kw))
    return sum(terms, cp.Constant(0))


class _Model:
    """Vectors have an entry for each row of the packed bounds. The variables count in a typical unit's power."""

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

    def merit(self) -> cp.Expression:
        """`Score.merit`, in multiples of `unit_cost`."""
        fleet, task, nodes, penalties = self._fleet, self._coupling.task, self._coupling.nodes, self._coupling.penalties
        merit = (
            import_cost(task, self._flow_kw[: task.steps]) + task.step_h * nodes.toll_per_kwh.ravel() @ self._flow_kw
        )
        for limits, penalty in ((nodes, penalties.excess), (self._coupling.widened, penalties.added_excess)):
            for sign, limit_kw in ((1, limits.highest_kw.ravel()), (-1, limits.lowest_kw.ravel())):
                if len(at := np.flatnonzero(np.isfinite(limit_kw))):
                    merit += (
                        task.step_h * penalty[at // task.steps, 0] @ cp.pos(sign * (self._flow_kw[at] - limit_kw[at]))
                    )
        if np.any(task.wear_per_kwh):
            merit += (
                task.step_h * task.each_step(task.wear_per_kwh)[self._step] @ (self._charge_kw + self._discharge_kw)
            )
        if len(fleet.floor_kwh):
            at = np.repeat(fleet.row[:-1], np.diff(fleet.floor)) + fleet.floor_step
            short_kwh = cp.pos(fleet.floor_kwh - self._energy_kwh[at])
            merit += penalties.floors[fleet.floor_kind] @ short_kwh
        return merit / self.unit_cost

    def unrest(self) -> cp.Expression:
        """Throughput, and enough of its square to spread it evenly but never to pay for a detour through a battery."""
        rating_kw = np.maximum(
            np.abs(self._fleet.bounds[:, [POWER_MIN, POWER_MAX]]).max(axis=1), self._typical_kw / 1e3
        )
        moved_kw = (self._charge_kw, self._discharge_kw)
        return sum(cp.sum(kw) + (0.5 / rating_kw) @ cp.square(kw) for kw in moved_kw) / self._typical_kw

    def constraints(self) -> list[cp.Constraint]:
        return [*self._within_ratings(), *self._within_capacity(), self._energy_balance(), self._power_balance()]

    def forbid_waste(self) -> bool:
        """Close one direction wherever the solution uses both and loses energy by it. Returns whether it does."""
        both_kw = np.minimum(self._charge_kw.value, self._discharge_kw.value)
        wastes: BoolArray = (both_kw > _BOTH_WAYS * self._typical_kw) & (self._efficiency < 1)
        gains = self._stored_kw().value >= 0
        self._most_out_kw[wastes & gains], self._most_in_kw[wastes & ~gains] = 0, 0
        return bool(wastes.any())

    def schedules_kw(self) -> FloatArray:
        """The physical powers that store what the solution stores."""
        stored_kw, power_kw = self._stored_kw().value, np.zeros((len(self._place), self._coupling.task.steps))
        power_kw[self._unit, self._step] = terminal_kw(stored_kw, self._efficiency, 0 * self._efficiency)
        return power_kw

    def _stored_kw(self) -> cp.Expression:
        return cp.multiply(self._efficiency, self._charge_kw) - cp.multiply(1 / self._efficiency, self._discharge_kw)

    def _within_ratings(self) -> list[cp.Constraint]:
        """Where both directions are open they share the step, which is as tight as a convex bound can be."""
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

    def _energy_balance(self) -> cp.Constraint:
        fleet, rows = self._fleet, np.arange(len(self._unit))
        opens = rows == fleet.row[self._unit]
        before_kwh = cp.multiply(~opens, self._energy_kwh[rows - 1]) + opens * fleet.start_kwh[self._unit]
        return (
            self._energy_kwh == cp.multiply(fleet.retention[self._unit], before_kwh) + fleet.step_h * self._stored_kw()
        )

    def _power_balance(self) -> cp.Constraint:
        nodes, rows = self._coupling.nodes, np.arange(len(self._unit))
        count, steps = nodes.load_kw.shape
        paths, places = nodes.paths, len(nodes.paths.start) - 1
        shares = sparse.csc_array((paths.share, paths.node, paths.start), shape=(count, places))
        at = self._place[self._unit] * steps + self._step
        own = sparse.csr_array((np.ones(len(rows)), (at, rows)), shape=(places * steps, len(rows)))
        behind = sparse.kron(shares, sparse.eye_array(steps), format="csr") @ own
        return self._flow_kw == nodes.load_kw.ravel() + behind @ (self._charge_kw - self._discharge_kw)
