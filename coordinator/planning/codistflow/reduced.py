"""CoDistFlow's convex step in reduced form, with the network's equations eliminated.

The step is the paper's improved DistFlow problem (iDF). It chooses one plan, and the units' powers in each scenario.
Its objective (13) weighs the cost of the import, the mismatch between plan and import, reactive power, and the
batteries' leaving their preferred band of energy; `costs.py` has the weights.

With the losses held constant, every flow and voltage is affine in the units' powers, and those are affine in their
energies. What is left are the energies, the reactive powers and the plan, and no equality. Equation numbers are those
of Stai et al. (2020); `literal.py` states the same problem as the paper does.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from codispatch.coordinator.network_limits import ActiveSet
from codispatch.coordinator.planning.codistflow.costs import DUE_PENALTY, ObjectiveWeights
from codispatch.coordinator.planning.codistflow.program import (
    Affine,
    Bound,
    Converter,
    Corridor,
    DiscLimit,
    Hinge,
    Minimum,
    Program,
    SoftLimit,
    WarmStart,
)
from codispatch.coordinator.planning.codistflow.solvers import minimise
from codispatch.coordinator.planning.codistflow.unknowns import Unknowns
from codispatch.model.arrays import ComplexArray, FloatArray, IntArray, ratio
from codispatch.model.grid_model import GridModel, LimitKind
from codispatch.model.plan import PlanRequest
from codispatch.model.solver_report import SolverReport

# Of the largest unit's rating. The structured solver cannot tell two nearer bounds apart, as those of PV at dawn.
_LEAST_RANGE = 1e-6


@dataclass(frozen=True, eq=False)
class ReducedSolution:
    """The minimum of one convex step, in kW and kWh."""

    objective: float
    solver: SolverReport
    plan_kva: ComplexArray  # (T,)
    energy_kwh: FloatArray  # (N, T); NaN where a unit cannot act
    reactive_kvar: FloatArray  # (N, T)
    point: FloatArray  # (2M, C)
    marginal_price: FloatArray  # (C,) of the import, on the objective's scale
    warm_start: WarmStart | None


class ReducedProblem:
    """One convex step on a linear grid model. Powers and energies are multiples of `costs.size_kw`.

    `last_power_kw` holds the units' powers in the pass before, at which their conversion losses are held.
    """

    def __init__(
        self, request: PlanRequest, costs: ObjectiveWeights, grid: GridModel, last_power_kw: FloatArray
    ) -> None:
        self._request = request
        self._units = request.units
        self._costs = costs
        self._grid = grid
        self._size_kw = costs.size_kw
        self._last_power_kw = last_power_kw
        self._x = Unknowns(request, with_peak=costs.demand > 0)
        self._case_weight = np.repeat(costs.scenario, request.timeline.steps)
        self._cell_weight = self._case_weight[self._x.case]
        self._stored = self._stored_power()
        self._point = self._port_powers()
        case = np.arange(request.cases)
        per_port = np.broadcast_to(grid.sensitivity.import_kva, (len(case), len(grid.point)))
        self._import_p = self._linear(grid.import_kva.real, per_port.real, case)
        self._import_q = self._linear(grid.import_kva.imag, per_port.imag, case)

    def program(self, active_set: ActiveSet) -> Program:
        """State the objective (13) and the constraints, with those of the network's limits that are active."""
        x = self._x
        zero = sparse.csr_array((x.count, x.count))
        program = Program(x.scenario_start, self._guess(), x.width, quadratic=zero, linear=np.zeros(x.count))
        self._add_unit_limits(program)
        self._add_converters(program)
        self._add_preferred_band(program)
        self._add_exchange(program)
        self._add_ramps(program)
        self._add_connection(program)
        self._add_network_limits(program, active_set)
        self._add_losses(program)
        self._add_damping(program)
        return program

    def solve(self, active_set: ActiveSet, solver: str, start: WarmStart | None = None) -> ReducedSolution:
        """Minimise the program with the named solver."""
        x = self._x
        program = self.program(active_set)
        minimum = minimise(program, solver, start)
        unscaled = self._size_kw * minimum.x
        energy_kwh = np.full(x.cells.shape, np.nan)
        reactive_kvar = np.zeros(x.cells.shape)
        energy_kwh[x.cells] = x.energy.at(unscaled)
        reactive_kvar[x.unit[x.converter], x.step[x.converter]] = x.reactive.at(unscaled)
        plan = x.plan.at(unscaled)
        return ReducedSolution(
            objective=self._size_kw * minimum.objective,
            solver=minimum.solver,
            plan_kva=plan[::2] + 1j * plan[1::2] + self._reference_kva(),
            energy_kwh=energy_kwh,
            reactive_kvar=reactive_kvar,
            point=self._size_kw * self._point.at(minimum.x).reshape(self._grid.point.shape),
            marginal_price=self._marginal_price(program, minimum),
            warm_start=minimum.warm_start,
        )

    # The quantities that are affine in the unknowns.

    def _stored_power(self) -> Affine:
        """Return each cell's rate of storing: (8) and (11), solved for the power."""
        units = self._units
        x = self._x
        retention = units.retention[x.unit] ** np.where(x.is_first, x.step + 1, np.diff(x.step, prepend=0))
        before = x.energy[np.arange(len(retention)) - 1].scaled(~x.is_first * retention)
        initial = x.is_first * retention * units.energy_kwh[x.unit] / self._size_kw
        return (x.energy - before).scaled(1 / units.step_h, -initial / units.step_h)

    def _port_powers(self) -> Affine:
        """Return the port powers, flattened. Each unit's conversion loss is a correction from the last pass."""
        x = self._x
        rows, cases = self._grid.point.shape
        loss = self._scaled(self._last_power_kw - self._units.stored_kw(self._last_power_kw))
        position = self._units.port[x.unit] * cases + x.case
        to_active = _scatter(position, rows * cases)
        to_reactive = _scatter(position[x.converter] + rows // 2 * cases, rows * cases)
        return self._stored.mapped(to_active, to_active @ loss) + x.reactive.mapped(to_reactive)

    def _linear(self, value: FloatArray, sensitivity: FloatArray, case: IntArray) -> Affine:
        """Return K flows or voltages from their values, sensitivities and cases in the grid model: (1), (2) and (4)."""
        grid = self._grid
        rows, cases = grid.point.shape
        columns = np.arange(rows) * cases + case[:, None]
        mapping = sparse.csr_array(
            (sensitivity.ravel(), columns.ravel(), rows * np.arange(len(case) + 1)), shape=(len(case), rows * cases)
        )
        offset = (value - mapping @ grid.point.ravel()) / self._size_kw
        return self._point.mapped(mapping, offset)

    def _reference_kva(self) -> ComplexArray:
        """Return the mean import with idle units. The unknown is the plan's distance from this, which is small."""
        reference_kva = self._request.expected(self._grid.predict_import_kva(0 * self._grid.point))
        reference_kva[: len(self._request.inherited_kva)] = self._request.inherited_kva
        return reference_kva

    def _scaled(self, values: FloatArray) -> FloatArray:
        """Reduce a table of shape (N, T) to the cells, in the solver's scale."""
        return values[self._x.cells] / self._size_kw

    def _guess(self) -> FloatArray:
        """Return a starting point: energies in the middle of their range, and a peak above every import."""
        x = self._x
        guess = x.energy.matrix.T @ self._scaled((self._units.energy_due_kwh + self._units.energy_max_kwh) / 2)
        if len(x.peak):
            highest = self._import_p.at(guess).reshape(len(x.peak), -1).max(axis=1)
            guess += x.peak.matrix.T @ np.maximum(highest, self._request.prices.peak_so_far_kw / self._size_kw)
        return guess

    # The terms and limits.

    def _add_unit_limits(self, program: Program) -> None:
        """Add the energy bounds (9), the power ratings, the energy that is due, and the cost of curtailing."""
        units = self._units
        x = self._x
        lowest, highest = (self._scaled(units.stored_kw(kw)) for kw in (units.power_min_kw, units.power_max_kw))
        program.add_bounds("power", self._stored, *_apart(lowest, highest))
        emptiest, fullest = self._scaled(units.energy_min_kwh), self._scaled(units.energy_max_kwh)
        program.add_bounds("energy", x.energy, *_apart(emptiest, fullest))
        program.add_linear(self._stored, self._cell_weight * self._costs.curtailing[x.cells])
        if len(x.due):
            credited = x.energy[x.due] + x.given_up[x.due_unit_of_cell]
            behind = credited.scaled(-1, self._scaled(units.energy_due_kwh)[x.due])
            program.terms |= {"due energy": Bound(behind), "least given up": Bound(x.given_up.scaled(-1))}
            weight = self._costs.scenario[self._request.scenario[x.due_units]]
            program.add_linear(x.given_up, DUE_PENALTY / units.step_h * weight)

    def _add_converters(self, program: Program) -> None:
        """Add the capability circles (10), and the costs of cycling and of wear.

        The absolute terminal power is convex in the stored power, with a resistance taken at the last pass.
        """
        units = self._units
        x = self._x
        resistive = units.resistance_per_kw[x.unit] * np.abs(self._last_power_kw[x.cells])
        efficiency = units.efficiency[x.unit]
        weight = self._cell_weight * self._costs.cycling[x.cells]
        charging, discharging = 1 / (efficiency - resistive), 1 / (1 / efficiency + resistive)
        if len(cells := x.converter):
            rating = units.apparent_kva[x.unit[cells]] / self._size_kw
            gains = charging[cells], discharging[cells]
            program.terms["converter"] = Converter(self._stored[cells], x.reactive, *gains, rating, weight[cells])
        weight = weight * (units.apparent_kva[x.unit] == 0)
        program.add_hinge("cycling", self._stored, weight * (charging + discharging))
        program.add_linear(self._stored, -weight * discharging)
        program.add_hinge("wear", self._stored.scaled(-1), self._cell_weight * self._costs.wear[x.unit] * discharging)

    def _add_preferred_band(self, program: Program) -> None:
        """Add the first term of (13), on energies outside the preferred band."""
        costs = self._costs
        cells = np.flatnonzero(self._units.capacity_kwh[self._x.unit] > 0)
        if len(cells) and costs.band:
            low, high = self._scaled(costs.band_min_kwh)[cells], self._scaled(costs.band_max_kwh)[cells]
            program.terms["band"] = Corridor(self._x.energy[cells], low, high, costs.band * self._cell_weight[cells])

    def _add_exchange(self, program: Program) -> None:
        """Add the terms of (13) on reactive import, energy cost and mismatch. The reference keeps (12)."""
        costs = self._costs
        weight = self._case_weight
        import_kva = self._grid.import_kva
        step = np.arange(self._request.cases) % self._request.timeline.steps
        program.add_linear(self._import_p, weight * costs.sell[step])
        program.add_linear(self._import_q, -costs.reactive * weight)
        self._add_hinge(program, "import", self._import_p, weight * (costs.buy - costs.sell)[step], import_kva.real)
        self._add_hinge(program, "reactive import", self._import_q, 2 * costs.reactive * weight, import_kva.imag)
        reference = self._reference_kva()[step] / self._size_kw
        for row, (flow, offset) in enumerate([(self._import_p, reference.real), (self._import_q, reference.imag)]):
            mismatch = flow - self._x.plan[2 * step + row].scaled(1, offset)
            program.add_absolute(f"mismatch {row}", mismatch, costs.mismatch * weight)

    def _add_ramps(self, program: Program) -> None:
        """Add the cost on the squared change of the plan's active power into each open step, and the limit on it."""
        request = self._request
        steps = np.arange(request.timeline.steps)
        plan = self._x.plan[2 * steps].scaled(1, self._reference_kva().real / self._size_kw)
        is_first = steps == 0
        before = plan[steps - 1].scaled(1.0 * ~is_first, is_first * (request.previous_kw or 0) / self._size_kw)
        counts = (steps >= len(request.inherited_kva)) & (~is_first | (request.previous_kw is not None))
        program.add_square(plan - before, sparse.diags_array(counts * self._costs.ramp_per_kw * self._size_kw).tocsr())
        if np.isfinite(request.max_ramp_kw) and counts.any():
            most = np.full(counts.sum(), request.max_ramp_kw / self._size_kw)
            program.add_bounds("ramp", (plan - before)[counts], -most, most)

    def _add_hinge(self, program: Program, name: str, flow: Affine, weight: FloatArray, now_kw: FloatArray) -> None:
        """Add weight * max(0, flow) for each case. Where the units cannot change its sign, it has no kink."""
        rating_kva = np.maximum(self._units.rated_kw, self._units.apparent_kva)[self._x.unit]
        # The most that the units can move: from full charging to full discharging, with losses.
        reach_kw = 2.5 * np.bincount(self._x.case, rating_kva, len(weight))
        always_positive = now_kw - reach_kw >= 0
        may_be_positive = now_kw + reach_kw > 0
        program.add_linear(flow, weight * always_positive)
        program.add_hinge(name, flow, weight * (may_be_positive & ~always_positive))

    def _add_connection(self, program: Program) -> None:
        """Add the limits of the connection, and the demand charge."""
        request = self._request
        peak = self._x.peak
        case = np.arange(self._request.cases)
        for sign, limit_kw in request.band[case % request.timeline.steps].sides():
            excess = self._import_p.scaled(sign, -limit_kw / self._size_kw)
            program.terms[f"connection {sign}"] = SoftLimit(excess, self._case_weight, case)
        if len(peak):
            below_so_far = peak.scaled(-1, request.prices.peak_so_far_kw / self._size_kw)
            above_peak = self._import_p - peak[case // request.timeline.steps]
            program.terms |= {"peak": Bound(above_peak), "least peak": Bound(below_so_far)}
            program.add_linear(below_so_far, -self._costs.demand * self._costs.scenario)

    def _add_network_limits(self, program: Program, active_set: ActiveSet) -> None:
        """Add the active limits on voltages, (5), and on currents, (6) and (7)."""
        for kind, part in self._grid.limits.kinds.items():
            is_active = active_set.is_active[part]
            label = np.flatnonzero(is_active.T)  # It is the same in every pass.
            if not len(label):
                continue
            case, index = np.divmod(label, len(is_active))
            rows = self._grid.rows(kind, index, case)
            active = self._linear(rows.value_kva.real, rows.sensitivity.real, case)
            bound, weight = rows.bound_kva / self._size_kw, self._case_weight[case]
            if kind is LimitKind.CURRENT:
                reactive = self._linear(rows.value_kva.imag, rows.sensitivity.imag, case)
                program.terms[kind.value] = DiscLimit(active, reactive, bound, weight, label)
            else:
                program.terms[kind.value] = SoftLimit(active.scaled(1, -bound), weight, label)

    def _add_losses(self, program: Program) -> None:
        """Add the price of the losses that the units cause in the network, and their own losses as a tie-break."""
        x, costs = self._x, self._costs
        weight = sparse.diags_array(self._size_kw * self._cell_weight * costs.tie_break_per_kw[x.unit]).tocsr()
        if costs.loss_coefficients_per_kw.any():
            port, price = self._units.port[x.unit], self._cell_weight * costs.loss_price[x.case]
            in_case = _scatter(x.case, len(self._case_weight))
            pairs = (in_case.T @ in_case).tocoo()  # Of cells in the same case.
            pairs.data = (
                self._size_kw * price[pairs.row] * costs.loss_coefficients_per_kw[port[pairs.row], port[pairs.col]]
            )
            weight = weight + pairs.tocsr()
            per_kw, per_kvar = price * costs.loss_factors.reshape(2, self._grid.ports, -1)[:, port, x.case]
            program.add_linear(self._stored, per_kw)
            program.add_linear(x.reactive, per_kvar[x.converter])
        program.add_square(self._stored, weight)
        program.add_square(x.reactive, weight[x.converter][:, x.converter])

    def _add_damping(self, program: Program) -> None:
        """Add the proximal term, which holds the units' powers near those of the pass before."""
        if self._costs.damping:
            change = self._stored.scaled(1, -self._scaled(self._units.stored_kw(self._last_power_kw)))
            program.add_square(change, sparse.diags_array(self._costs.damping * self._cell_weight).tocsr())

    def _marginal_price(self, program: Program, minimum: Minimum) -> FloatArray:
        """Return what more import would cost in each case by the tariff. At zero import, the multipliers tell."""
        costs, weight = self._costs, self._case_weight
        buy, sell = np.resize(costs.buy, len(weight)), np.resize(costs.sell, len(weight))
        price = np.where(self._import_p.at(minimum.x) > 0, buy, sell)
        if isinstance(hinge := program.terms.get("import"), Hinge):
            price[hinge.label] = sell[hinge.label] + minimum.multipliers["import"] / weight[hinge.label]
        return price + ratio(minimum.multipliers.get("peak", 0 * weight), weight, otherwise=0)


def _apart(low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return bounds that are either equal or at least `_LEAST_RANGE` apart."""
    return low, np.where(low < high, np.maximum(high, low + _LEAST_RANGE), high)


def _scatter(position: IntArray, size: int) -> sparse.csr_array:
    """Return the matrix that adds each entry of a vector to its position in a longer one."""
    return sparse.csr_array((np.ones(len(position)), (position, np.arange(len(position)))), shape=(size, len(position)))
