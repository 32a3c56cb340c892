"""The convex step (iDF) without the network's equations.

With the losses held still, every flow and voltage is affine in the units' powers, and those are affine in their
energies. What is left are the energies, the reactive powers and the plan, and no equality. Equation numbers are those
of Stai et al. (2020); `literal.py` states the same problem as the paper does.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from codispatch.coordinator.planning.codistflow.costs import DUE_PENALTY, ObjectiveWeights
from codispatch.coordinator.planning.codistflow.program import (
    Affine,
    Bound,
    Converter,
    Corridor,
    DiscLimit,
    Program,
    SoftLimit,
    WarmStart,
)
from codispatch.coordinator.planning.codistflow.rows import LimitRows, carried_share, flow_slope
from codispatch.coordinator.planning.codistflow.solvers import minimise
from codispatch.coordinator.planning.codistflow.unknowns import Unknowns
from codispatch.model.arrays import ComplexArray, FloatArray, IntArray
from codispatch.model.grid_model import FLOWS, HIGH_VOLTAGE, LOW_VOLTAGE, SEND_KVAR, SEND_KW, VOLTAGE_SQUARED, GridModel
from codispatch.model.plan import PlanRequest


@dataclass(frozen=True, eq=False)
class ReducedSolution:
    objective: float
    solver: str
    plan_kva: ComplexArray  # (T,)
    energy_kwh: FloatArray  # (N, T); NaN where a unit cannot act
    reactive_kvar: FloatArray  # (N, T)
    point: FloatArray  # (2M, C)
    waypoint: WarmStart | None


class ReducedProblem:
    """Powers and energies are multiples of `costs.size_kw`."""

    def __init__(
        self, request: PlanRequest, costs: ObjectiveWeights, grid: GridModel, last_power_kw: FloatArray
    ) -> None:
        self._request, self._costs, self._grid, self._size_kw = request, costs, grid, costs.size_kw
        self._last_power_kw = last_power_kw
        self._x = Unknowns(request, with_peak=costs.demand > 0)
        self._case_weight = np.repeat(costs.scenario, request.timeline.steps)
        self._cell_weight = self._case_weight[self._x.case]
        self._stored = self._stored_power()
        self._point = self._port_powers()
        case = np.arange(request.cases)
        self._active, self._reactive = (self._state(flow, np.zeros_like(case), case) for flow in (SEND_KW, SEND_KVAR))

    def program(self, rows: LimitRows) -> Program:
        x = self._x
        nothing = sparse.csr_array((x.count, x.count))
        program = Program(x.scenario_start, self._guess(), x.width, nothing, np.zeros(x.count))
        self._unit_limits(program)
        self._converters(program)
        self._preferred_band(program)
        self._exchange(program)
        self._connection(program)
        self._voltage_limits(program, rows)
        self._current_limits(program, rows)
        self._tie_break(program)
        return program

    def solve(self, rows: LimitRows, solver: str, start: WarmStart | None = None) -> ReducedSolution:
        minimum, x = minimise(self.program(rows), solver, start), self._x
        found = self._size_kw * minimum.x
        energy_kwh, reactive_kvar = np.full(x.cells.shape, np.nan), np.zeros(x.cells.shape)
        energy_kwh[x.cells] = x.energy.at(found)
        reactive_kvar[x.unit[x.converter], x.step[x.converter]] = x.reactive.at(found)
        plan = x.plan.at(found)
        return ReducedSolution(
            objective=self._size_kw * minimum.objective,
            solver=minimum.solver,
            plan_kva=plan[::2] + 1j * plan[1::2] + self._reference_kva(),
            energy_kwh=energy_kwh,
            reactive_kvar=reactive_kvar,
            point=self._size_kw * self._point.at(minimum.x).reshape(self._grid.point.shape),
            waypoint=minimum.waypoint,
        )

    # All that is affine in the unknowns.

    def _stored_power(self) -> Affine:
        """(8) and (11), solved for the power."""
        units, x = self._request.units, self._x
        kept = units.retention[x.unit] ** np.where(x.first, x.step + 1, np.diff(x.step, prepend=0))
        before = x.energy[np.arange(len(kept)) - 1].scaled(~x.first * kept)
        initial = x.first * kept * units.energy_kwh[x.unit] / self._size_kw
        return (x.energy - before).scaled(1 / units.step_h, -initial / units.step_h)

    def _port_powers(self) -> Affine:
        """The grid model's point, flattened. Each unit's own loss is a correction from the last pass."""
        units, x, (rows, cases) = self._request.units, self._x, self._grid.point.shape
        loss = self._scaled(self._last_power_kw - units.stored_kw(self._last_power_kw))
        position = units.port[x.unit] * cases + x.case
        to_active = _scatter(position, rows * cases)
        to_reactive = _scatter(position[x.converter] + rows // 2 * cases, rows * cases)
        return self._stored.mapped(to_active, to_active @ loss) + x.reactive.mapped(to_reactive)

    def _state(self, quantity: int, node: IntArray, case: IntArray) -> Affine:
        """(1), (2) and (4): one quantity of the grid state at some nodes and cases."""
        grid = self._grid
        rows, cases = grid.point.shape
        slope = grid.sensitivity[quantity, node]
        columns = np.arange(rows) * cases + case[:, None]
        by = sparse.csr_array(
            (slope.ravel(), columns.ravel(), rows * np.arange(len(node) + 1)), shape=(len(node), rows * cases)
        )
        return self._point.mapped(by, (grid.state[quantity, node, case] - by @ grid.point.ravel()) / self._size_kw)

    def _reference_kva(self) -> ComplexArray:
        """The plan is solved for as its distance from this, the mean import with idle units, which keeps it small."""
        grid = self._grid
        moved_kva = np.einsum("m,mc->c", grid.sensitivity[SEND_KW, 0] + 1j * grid.sensitivity[SEND_KVAR, 0], grid.point)
        reference_kva = self._request.expected(grid.import_kva - moved_kva)
        reference_kva[: len(self._request.inherited_kva)] = self._request.inherited_kva
        return reference_kva

    def _scaled(self, values: FloatArray) -> FloatArray:
        """One value per unit and step, for the cells and in the solver's scale."""
        return values[self._x.cells] / self._size_kw

    def _guess(self) -> FloatArray:
        """Energies in the middle of their range, and a peak above every import."""
        units, x = self._request.units, self._x
        guess = x.energy.matrix.T @ self._scaled((units.energy_due_kwh + units.energy_max_kwh) / 2)
        if len(x.peak):
            highest = self._active.at(guess).reshape(len(x.peak), -1).max(axis=1)
            guess += x.peak.matrix.T @ np.maximum(highest, self._request.prices.peak_so_far_kw / self._size_kw)
        return guess

    # The terms and limits.

    def _unit_limits(self, program: Program) -> None:
        """(9), the power ratings, the energy that is due, and the cost of curtailing."""
        units, x = self._request.units, self._x
        lowest, highest = (self._scaled(units.stored_kw(kw)) for kw in (units.power_min_kw, units.power_max_kw))
        program.add_bounds("power", self._stored, lowest, highest)
        program.add_bounds("energy", x.energy, self._scaled(units.energy_min_kwh), self._scaled(units.energy_max_kwh))
        program.add_linear(self._stored, self._cell_weight * self._costs.curtailing[x.cells])
        if len(x.due):
            behind = (x.energy[x.due] + x.given_up[x.owed_by]).scaled(-1, self._scaled(units.energy_due_kwh)[x.due])
            program.terms |= {"due energy": Bound(behind), "least given up": Bound(x.given_up.scaled(-1))}
            weight = self._costs.scenario[self._request.scenario[x.owing]]
            program.add_linear(x.given_up, DUE_PENALTY / units.step_h * weight)

    def _converters(self, program: Program) -> None:
        """(10). The absolute terminal power is convex in the stored power, with a resistance taken at the last pass."""
        units, x = self._request.units, self._x
        resistive = units.resistance_per_kw[x.unit] * np.abs(self._last_power_kw[x.cells])
        efficiency, weight = units.efficiency[x.unit], self._cell_weight * self._costs.cycling[x.cells]
        charging, discharging = 1 / (efficiency - resistive), 1 / (1 / efficiency + resistive)
        if len(cells := x.converter):
            rating = units.apparent_kva[x.unit[cells]] / self._size_kw
            gains = charging[cells], discharging[cells]
            program.terms["converter"] = Converter(self._stored[cells], x.reactive, *gains, rating, weight[cells])
        weight = weight * (units.apparent_kva[x.unit] == 0)
        program.add_hinge("cycling", self._stored, weight * (charging + discharging))
        program.add_linear(self._stored, -weight * discharging)

    def _preferred_band(self, program: Program) -> None:
        """The first term of (13)."""
        costs, cells = self._costs, np.flatnonzero(self._request.units.capacity_kwh[self._x.unit] > 0)
        if len(cells) and costs.band:
            low, high = self._scaled(costs.band_min_kwh)[cells], self._scaled(costs.band_max_kwh)[cells]
            program.terms["band"] = Corridor(self._x.energy[cells], low, high, costs.band * self._cell_weight[cells])

    def _exchange(self, program: Program) -> None:
        """The other terms of (13). The inherited steps (12) are in the reference."""
        costs, weight, import_kva = self._costs, self._case_weight, self._grid.import_kva
        step = np.arange(self._request.cases) % self._request.timeline.steps
        program.add_linear(self._active, weight * costs.sell[step])
        program.add_linear(self._reactive, -costs.reactive * weight)
        self._positive_part(program, "import", self._active, weight * (costs.buy - costs.sell)[step], import_kva.real)
        self._positive_part(program, "reactive import", self._reactive, 2 * costs.reactive * weight, import_kva.imag)
        reference = self._reference_kva()[step] / self._size_kw
        for row, (flow, offset) in enumerate([(self._active, reference.real), (self._reactive, reference.imag)]):
            mismatch = flow - self._x.plan[2 * step + row].scaled(1, offset)
            program.add_absolute(f"mismatch {row}", mismatch, costs.mismatch * weight)

    def _positive_part(self, program: Program, name: str, flow: Affine, weight: FloatArray, now_kw: FloatArray) -> None:
        """Add weight * max(0, flow) for each case. Where the units cannot change its sign, it has no kink."""
        units = self._request.units
        rating_kva = np.maximum(units.rated_kw, units.apparent_kva)[self._x.unit]
        reach_kw = 2.5 * np.bincount(self._x.case, rating_kva, len(weight))  # End to end, with room for losses.
        always, perhaps = now_kw - reach_kw >= 0, now_kw + reach_kw > 0
        program.add_linear(flow, weight * always)
        program.add_hinge(name, flow, weight * (perhaps & ~always))

    def _connection(self, program: Program) -> None:
        """The limits of the connection, and the demand charge."""
        request, peak, case = self._request, self._x.peak, np.arange(self._request.cases)
        for sign, limit_kw in request.band[case % request.timeline.steps].sides():
            excess = self._active.scaled(sign, -limit_kw / self._size_kw)
            program.terms[f"connection {sign}"] = SoftLimit(excess, self._case_weight, case)
        if len(peak):
            below_so_far = peak.scaled(-1, request.prices.peak_so_far_kw / self._size_kw)
            above_peak = self._active - peak[case // request.timeline.steps]
            program.terms |= {"peak": Bound(above_peak), "least peak": Bound(below_so_far)}
            program.add_linear(below_so_far, -self._costs.demand * self._costs.scenario)

    def _voltage_limits(self, program: Program, rows: LimitRows) -> None:
        """(5), for the rows that are switched on."""
        tree, slope = self._grid.tree, self._grid.voltage_sensitivity()
        for kind, sign, limit_pu in ((LOW_VOLTAGE, -1, tree.min_voltage_pu), (HIGH_VOLTAGE, 1, tree.max_voltage_pu)):
            label, case, node = rows.listed(kind)
            if len(label):
                factor, voltage = sign / slope[node], self._state(VOLTAGE_SQUARED, node, case)
                excess = voltage.scaled(factor, -factor * limit_pu[node] ** 2 / self._size_kw)
                program.terms[f"network {kind}"] = SoftLimit(excess, self._case_weight[case], label)

    def _current_limits(self, program: Program, rows: LimitRows) -> None:
        """(6) and (7), for the rows that are switched on."""
        slope = flow_slope(self._grid)
        for end, (kind, flows) in enumerate(FLOWS.items()):
            label, case, node = rows.listed(kind)
            if len(label):
                active, reactive = (self._state(flow, node, case).scaled(1 / slope[node]) for flow in flows)
                radius = self._grid.apparent_limit_kva()[end, node, case] / (self._size_kw * slope[node])
                program.terms[f"network {kind}"] = DiscLimit(active, reactive, radius, self._case_weight[case], label)

    def _tie_break(self, program: Program) -> None:
        """The losses that the units would cause by themselves: in their own resistance, and the batteries' in lines."""
        units, grid, x, cells = self._request.units, self._grid, self._x, self._x.converter
        own = sparse.diags_array(self._size_kw * self._cell_weight * self._costs.tie_break_per_kw[x.unit]).tocsr()
        ports, place = np.unique(units.port[x.unit[cells]], return_inverse=True)
        below, cases = carried_share(grid)[:, ports], len(self._case_weight)
        shared = np.einsum("n,ni,nj->ij", np.abs(grid.tree.resistance_per_kw), below, below)
        to_port = _scatter(place * cases + x.case[cells], len(ports) * cases)
        lines = to_port.T @ sparse.kron(shared, sparse.diags_array(self._size_kw * self._case_weight)) @ to_port
        program.add_square(self._stored, own)
        program.add_square(self._stored[cells], lines)
        program.add_square(x.reactive, own[cells][:, cells] + lines)


def _scatter(position: IntArray, size: int) -> sparse.csr_array:
    """The matrix that adds each entry of a vector to its position in a longer one."""
    return sparse.csr_array((np.ones(len(position)), (position, np.arange(len(position)))), shape=(size, len(position)))
