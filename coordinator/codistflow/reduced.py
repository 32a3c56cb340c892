"""The convex step (iDF) without the network's equations.

With the losses held still, every flow and voltage is affine in the units' powers, and those are affine in their
energies. What is left are the energies, the reactive powers and the plan, and no equality. Equation numbers are those
of Stai et al. (2020); `literal.py` states the same problem as the paper does.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from codispatch.coordinator.codistflow.costs import DUE_PENALTY, Costs, limit_cost
from codispatch.coordinator.codistflow.rows import FLOWS, HIGH_VOLTAGE, LOW_VOLTAGE, LimitRows, voltage_slope
from codispatch.coordinator.convex import solve
from codispatch.model.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from codispatch.model.grid_model import RECEIVE_KW, SEND_KVAR, SEND_KW, VOLTAGE_SQUARED, GridModel
from codispatch.model.plan import PlanRequest


@dataclass(frozen=True, eq=False)
class Solution:
    objective: float
    solver: str
    plan_kva: ComplexArray  # (T,)
    energy_kwh: FloatArray  # (N, T); NaN where a unit cannot act
    reactive_kvar: FloatArray  # (N, T)
    point: FloatArray  # (2M, C)


@dataclass(frozen=True, eq=False)
class _Affine:
    """matrix @ x + offset"""

    matrix: sparse.csr_array
    offset: FloatArray

    def __getitem__(self, rows: IntArray | BoolArray) -> "_Affine":
        return _Affine(self.matrix[rows], self.offset[rows])

    def mapped(self, by: sparse.csr_array, plus: FloatArray | float = 0.0) -> "_Affine":
        return _Affine(sparse.csr_array(by @ self.matrix), by @ self.offset + plus)


class ReducedProblem:
    """A cell is a step at which a unit can act. x holds each cell's energy, then each converter cell's kvar."""

    def __init__(self, request: PlanRequest, costs: Costs, grid: GridModel, last_power_kw: FloatArray) -> None:
        self._request, self._costs, self._grid, self._size_kw = request, costs, grid, costs.size_kw
        units, steps = request.units, request.timeline.steps
        self._cells = units.can_act
        self._unit, step = np.nonzero(self._cells)
        self._case = request.scenario[self._unit] * steps + step
        self._converter = np.flatnonzero(units.apparent_kva[self._unit] > 0)
        self._case_weight = np.repeat(costs.scenario, steps)
        self._last_power_kw = last_power_kw

        cells, unknowns = len(self._unit), len(self._unit) + len(self._converter)
        self._x = cp.Variable(unknowns)
        identity = sparse.eye_array(unknowns, format="csr")
        self._energy = _Affine(identity[:cells], np.zeros(cells))
        self._reactive = _Affine(identity[cells:], np.zeros(unknowns - cells))
        self._stored = self._stored_power()
        self._point = self._port_powers()
        self._plan = cp.Variable((2, steps))
        self._terms: list[cp.Expression] = []
        self._constraints: list[cp.Constraint] = []

    def solve(self, rows: LimitRows, solver: str) -> Solution:
        self._unit_limits()
        self._converters()
        self._preferred_band()
        self._exchange()
        self._network_limits(rows)
        self._tie_break()
        problem = cp.Problem(cp.Minimize(sum(self._terms)), self._constraints)
        solver = solve(problem, solver)
        energy_kwh, reactive_kvar = np.full(self._cells.shape, np.nan), np.zeros(self._cells.shape)
        energy_kwh[self._cells] = self._value(self._energy)
        reactive_kvar[self._cells & (self._request.units.apparent_kva[:, None] > 0)] = self._value(self._reactive)
        return Solution(
            objective=self._size_kw * problem.value,
            solver=solver,
            plan_kva=self._size_kw * (self._plan.value[0] + 1j * self._plan.value[1]) + self._reference_kva(),
            energy_kwh=energy_kwh,
            reactive_kvar=reactive_kvar,
            point=self._value(self._point).reshape(self._grid.point.shape),
        )

    # The unknowns, and all that is affine in them.

    def _stored_power(self) -> _Affine:
        """(8) and (11), solved for the power."""
        units, unit = self._request.units, self._unit
        first = np.diff(unit, prepend=-1) != 0
        before = sparse.diags_array(np.where(first, 0, units.retention[unit])) @ sparse.eye_array(len(unit), k=-1)
        initial = first * (units.retention * units.energy_kwh)[unit] / self._size_kw
        return self._energy.mapped((sparse.eye_array(len(unit)) - before) / units.step_h, -initial / units.step_h)

    def _port_powers(self) -> _Affine:
        """The grid model's point, flattened. Each unit's own loss is a correction from the last pass."""
        units, (rows, cases) = self._request.units, self._grid.point.shape
        loss = self._scaled(self._last_power_kw - units.stored_kw(self._last_power_kw))
        position = units.port[self._unit] * cases + self._case
        to_active = _scatter(position, rows * cases)
        active = self._stored.mapped(to_active, to_active @ loss)
        reactive = self._reactive.mapped(_scatter(position[self._converter] + rows // 2 * cases, rows * cases))
        return _Affine(active.matrix + reactive.matrix, active.offset)

    def _state(self, quantity: int, node: IntArray, case: IntArray) -> _Affine:
        """(1), (2) and (4): one quantity of the grid state at some nodes and cases."""
        grid = self._grid
        rows, cases = grid.point.shape
        slope = grid.slope[quantity, node]
        columns = np.arange(rows) * cases + case[:, None]
        by = sparse.csr_array(
            (slope.ravel(), columns.ravel(), rows * np.arange(len(node) + 1)), shape=(len(node), rows * cases)
        )
        return self._point.mapped(by, (grid.state[quantity, node, case] - by @ grid.point.ravel()) / self._size_kw)

    def _reference_kva(self) -> ComplexArray:
        """The plan is solved for as its distance from this, which keeps the unknowns of one size."""
        reference_kva = self._request.expected(self._grid.import_kva)
        reference_kva[: len(self._request.inherited_kva)] = self._request.inherited_kva
        return reference_kva

    def _scaled(self, values: FloatArray) -> FloatArray:
        """One value per unit and step, for the cells and in the solver's scale."""
        return values[self._cells] / self._size_kw

    def _of(self, affine: _Affine) -> cp.Expression:
        return affine.matrix @ self._x + affine.offset

    def _value(self, affine: _Affine) -> FloatArray:
        return self._size_kw * (affine.matrix @ self._x.value + affine.offset)

    # The terms and limits.

    def _unit_limits(self) -> None:
        """(9), the power ratings, and the energy that is due."""
        units, energy, stored = self._request.units, self._of(self._energy), self._of(self._stored)
        self._constraints += [
            stored >= self._scaled(units.stored_kw(units.power_min_kw)),
            stored <= self._scaled(units.stored_kw(units.power_max_kw)),
            energy >= self._scaled(units.energy_min_kwh),
            energy <= self._scaled(units.energy_max_kwh),
        ]
        due = np.flatnonzero((units.energy_due_kwh > units.energy_min_kwh)[self._cells])
        if len(due):
            owing, row = np.unique(self._unit[due], return_inverse=True)
            given_up = cp.Variable(len(owing), nonneg=True)
            self._constraints.append(energy[due] + given_up[row] >= self._scaled(units.energy_due_kwh)[due])
            self._terms.append(
                DUE_PENALTY / units.step_h * self._costs.scenario[self._request.scenario[owing]] @ given_up
            )

    def _converters(self) -> None:
        """(10). The absolute terminal power is convex in the stored power, with a resistance taken at the last pass."""
        cells, units = self._converter, self._request.units
        if not len(cells):
            return
        unit, stored = self._unit[cells], self._of(self._stored[cells])
        resistive = units.resistance_per_kw[unit] * np.abs(self._last_power_kw[self._cells][cells])
        terminal = cp.Variable(len(cells))
        self._constraints += [
            cp.multiply(units.efficiency[unit] - resistive, terminal) >= stored,
            cp.multiply(1 / units.efficiency[unit] + resistive, terminal) >= -stored,
            cp.SOC(units.apparent_kva[unit] / self._size_kw, cp.vstack([terminal, self._of(self._reactive)])),
        ]
        self._terms.append((self._case_weight[self._case] * self._costs.cycling[self._cells])[cells] @ terminal)

    def _preferred_band(self) -> None:
        """The first term of (13)."""
        costs, cells = self._costs, np.flatnonzero(self._request.units.capacity_kwh[self._unit] > 0)
        if len(cells) and costs.band:
            energy = self._of(self._energy[cells])
            low, high = self._scaled(costs.band_min_kwh)[cells], self._scaled(costs.band_max_kwh)[cells]
            outside = cp.maximum(low - energy, energy - high, 0)
            self._terms.append(costs.band * self._case_weight[self._case[cells]] @ outside)

    def _exchange(self) -> None:
        """The other terms of (13), the demand charge, the inherited steps (12), and the limits of the connection."""
        request, costs, weight = self._request, self._costs, self._case_weight
        case = np.arange(request.cases)
        step = case % request.timeline.steps
        active, reactive = (self._state(quantity, np.zeros_like(case), case) for quantity in (SEND_KW, SEND_KVAR))
        self._terms += [(weight * costs.sell[step]) @ self._of(active), -costs.reactive * weight @ self._of(reactive)]
        self._positive_part(active, weight * (costs.buy - costs.sell)[step], self._grid.import_kva.real)
        self._positive_part(reactive, 2 * costs.reactive * weight, self._grid.import_kva.imag)
        for sign, limit_kw in ((1, request.connection.import_kw), (-1, request.connection.export_kw)):
            if np.isfinite(limit_kw):
                self._limit(sign * self._of(active) - limit_kw / self._size_kw, weight)
        reference = self._reference_kva()[step] / self._size_kw
        for row, (flow, offset) in enumerate([(active, reference.real), (reactive, reference.imag)]):
            self._terms.append(costs.mismatch * weight @ cp.abs(self._of(flow) - offset - self._plan[row, step]))
        if costs.demand:
            imported = cp.reshape(self._of(active), (len(costs.scenario), -1), order="C")
            above_peak = cp.pos(cp.max(imported, axis=1) - request.prices.peak_so_far_kw / self._size_kw)
            self._terms.append(costs.demand * costs.scenario @ above_peak)
        if inherited := len(request.inherited_kva):
            self._constraints.append(self._plan[:, :inherited] == 0)

    def _positive_part(self, flow: _Affine, weight: FloatArray, now_kw: FloatArray) -> None:
        """Add weight * max(0, flow) for each case. Where the units cannot change its sign, it has no kink."""
        units = self._request.units
        rating_kva = np.maximum(units.rated_kw, units.apparent_kva)[self._unit]
        reach_kw = 2.5 * np.bincount(self._case, rating_kva, len(weight))  # End to end, with room for losses.
        always, perhaps = now_kw - reach_kw >= 0, now_kw + reach_kw > 0
        if always.any():
            self._terms.append(weight[always] @ self._of(flow[always]))
        if (kinked := perhaps & ~always & (weight > 0)).any():
            self._terms.append(weight[kinked] @ cp.pos(self._of(flow[kinked])))

    def _limit(self, excess: cp.Expression, weight: FloatArray) -> None:
        cost, constraint = limit_cost(excess, weight)
        self._terms.append(cost)
        self._constraints.append(constraint)

    def _network_limits(self, rows: LimitRows) -> None:
        """(5), (6) and (7), for the rows that are switched on."""
        grid, slope = self._grid, voltage_slope(self._grid)
        for kind, active in enumerate(rows.active):
            node, case = np.nonzero(active)
            if not len(node):
                continue
            if kind in FLOWS:
                flow = cp.vstack([self._of(self._state(quantity, node, case)) for quantity in FLOWS[kind]])
                excess = cp.norm(flow, axis=0) - grid.radius_kva()[list(FLOWS).index(kind), node, case] / self._size_kw
            else:
                sign, limit_pu = {
                    LOW_VOLTAGE: (-1, grid.tree.min_voltage_pu),
                    HIGH_VOLTAGE: (1, grid.tree.max_voltage_pu),
                }[kind]
                voltage = self._of(self._state(VOLTAGE_SQUARED, node, case))
                excess = cp.multiply(sign / slope[node], voltage - limit_pu[node] ** 2 / self._size_kw)
            self._limit(excess, self._case_weight[case])

    def _tie_break(self) -> None:
        """The losses that the units would cause by themselves: in their own resistance, and the batteries' in lines."""
        units, grid, cells = self._request.units, self._grid, self._converter
        weight = self._size_kw * self._case_weight[self._case]
        own = sparse.diags_array(weight * self._costs.tie_break_per_kw[self._unit]).tocsr()
        below = np.round(grid.slope[RECEIVE_KW, :, : grid.ports])
        shared = np.einsum("n,ni,nj->ij", np.abs(grid.tree.resistance_per_kw), below, below)
        cases = len(self._case_weight)
        to_port = _scatter(units.port[self._unit[cells]] * cases + self._case[cells], grid.ports * cases)
        lines = to_port.T @ sparse.kron(shared, sparse.diags_array(self._size_kw * self._case_weight)) @ to_port
        squares = [(self._stored, own), (self._stored[cells], lines), (self._reactive, own[cells][:, cells] + lines)]
        quadratic = sum(power.matrix.T @ matrix @ power.matrix for power, matrix in squares)
        linear = sum(2 * power.matrix.T @ (matrix @ power.offset) for power, matrix in squares)
        constant = sum(power.offset @ (matrix @ power.offset) for power, matrix in squares)
        self._terms.append(
            cp.quad_form(self._x, sparse.csc_array(quadratic), assume_PSD=True) + linear @ self._x + constant
        )


def _scatter(position: IntArray, size: int) -> sparse.csr_array:
    """The matrix that adds each entry of a vector to its position in a longer one."""
    return sparse.csr_array((np.ones(len(position)), (position, np.arange(len(position)))), shape=(size, len(position)))
