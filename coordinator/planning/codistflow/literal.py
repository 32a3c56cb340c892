"""CoDistFlow's convex step (iDF) as Stai et al. (2020) state it. It is the oracle for the reduced form.

Every flow and voltage is an unknown, every limit is present, and the correction terms are formed explicitly. The
branches have the ratios and shunt conductances that real transformers need.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from codispatch.coordinator.convex import ramps, solve
from codispatch.coordinator.planning.codistflow.conic import limit_cost
from codispatch.coordinator.planning.codistflow.costs import DUE_PENALTY, ObjectiveWeights
from codispatch.coordinator.planning.codistflow.unknowns import cells_of
from codispatch.grid.radial_network import SEND_KVAR, SEND_KW, VOLTAGE_SQUARED, RadialNetwork, by_quantity
from codispatch.model.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from codispatch.model.flexibility import Flexibility
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest


class LiteralProblem:
    """One convex step with the DistFlow equations. Powers are per unit, on the base `costs.size_kw`.

    `load_kva`, shape (n, C), is the consumption without the units, and `port_node` the node of each port.
    """

    def __init__(
        self,
        request: PlanRequest,
        costs: ObjectiveWeights,
        grid: GridModel,
        last_power_kw: FloatArray,
        network: RadialNetwork,
        port_node: IntArray,
        load_kva: ComplexArray,
    ) -> None:
        self._request = request
        self._costs = costs
        self._grid = grid
        self._network = network
        self._base_kva = costs.size_kw
        steps = request.timeline.steps
        self._plan_p, self._plan_q = cp.Variable(steps), cp.Variable(steps)
        inherited = request.inherited_kva / self._base_kva
        self._constraints = [self._plan_p[t] == kva.real for t, kva in enumerate(inherited)]  # (12)
        self._constraints += [self._plan_q[t] == kva.imag for t, kva in enumerate(inherited)]
        previous = None if request.last_committed_kw is None else request.last_committed_kw / self._base_kva
        changes = ramps(self._plan_p[len(inherited) :], previous) if len(inherited) < steps else cp.Constant(0)
        self._objective = costs.ramp_per_kw * self._base_kva * cp.sum_squares(changes)
        if np.isfinite(request.max_ramp_kw):
            self._constraints.append(cp.abs(changes) <= request.max_ramp_kw / self._base_kva)
        for scenario, weight in enumerate(costs.scenario):
            rows, cases = request.scenario == scenario, np.arange(steps) + scenario * steps
            units = request.units.take(rows)
            at_node = 1.0 * (np.arange(len(network.ratio))[:, None] == port_node[units.port])
            p, q, unit_cost = self._add_units(units, rows, last_power_kw[rows])
            at_port = 1.0 * (np.arange(grid.ports)[:, None] == units.port)
            unit_cost += self._loss_cost(at_port @ p, at_port @ q, port_node, cases)
            load = load_kva[:, cases] / self._base_kva
            self._objective += weight * (
                unit_cost + self._add_network(load.real + at_node @ p, load.imag + at_node @ q, cases)
            )

    def minimum(self, solver: str = "clarabel") -> float:
        """Return the least value of the objective."""
        problem = cp.Problem(cp.Minimize(self._objective), self._constraints)
        solve(problem, solver)
        return self._base_kva * problem.value

    def _add_units(
        self, units: Flexibility, rows: BoolArray, last_kw: FloatArray
    ) -> tuple[cp.Expression, cp.Expression, cp.Expression]:
        """Add one scenario's units, and return their terminal power, their reactive power and their cost."""
        base = self._base_kva
        costs = self._costs
        shape = last_kw.shape
        stored = cp.Variable(shape)
        q = cp.Variable(shape)
        terminal = cp.Variable(shape)
        path = cp.Variable((shape[0], shape[1] + 1))
        given_up = cp.Variable((shape[0], 1), nonneg=True)
        energy = path[:, 1:]
        efficiency = units.efficiency[:, None]
        resistive = units.resistance_per_kw[:, None] * np.abs(last_kw)
        self._constraints += [
            energy == np.diag(units.retention) @ path[:, :-1] + units.step_h * stored,  # (8)
            energy >= units.energy_min_kwh / base,  # (9)
            energy <= units.energy_max_kwh / base,
            energy + given_up @ np.ones((1, shape[1])) >= units.energy_due_kwh / base,
            path[:, 0] == units.energy_kwh / base,  # (11)
            stored >= units.stored_kw(units.power_min_kw) / base,
            stored <= units.stored_kw(units.power_max_kw) / base,
            terminal >= cp.multiply(1 / (efficiency - resistive), stored),
            terminal >= cp.multiply(-1 / (1 / efficiency + resistive), stored),
        ]
        for row, rating in enumerate(units.apparent_kva / base):  # (10)
            self._constraints.append(
                cp.norm(cp.vstack([terminal[row], q[row]]), axis=0) <= rating if rating else q[row] == 0
            )
        outside_band = cp.maximum(costs.band_min_kwh[rows] / base - energy, 0, energy - costs.band_max_kwh[rows] / base)
        resistance = np.diag(costs.tie_break_per_kw[rows])
        cost = (
            costs.band * cp.sum(cp.multiply(cells_of(units) & (units.capacity_kwh[:, None] > 0), outside_band))
            + DUE_PENALTY / units.step_h * cp.sum(given_up)
            + cp.sum(cp.multiply(costs.cycling[rows], terminal))
            + cp.sum(cp.multiply(costs.wear[rows, None] / (1 / efficiency + resistive), cp.neg(stored)))
            + cp.sum(cp.multiply(costs.curtailing[rows], stored))
            + sum(cp.sum_squares(np.sqrt(base * resistance) @ power) for power in (stored, q))
        )
        return stored + (last_kw - units.stored_kw(last_kw)) / base, q, cost

    def _loss_cost(self, p: cp.Expression, q: cp.Expression, port_node: IntArray, cases: IntArray) -> cp.Expression:
        """Return the price of the losses that one scenario's port powers cause in the branches."""
        price = self._costs.loss_price[cases]
        resistance = self._base_kva * np.maximum(self._network.impedance.real, 0)
        to_branches = np.sqrt(resistance)[:, None] * self._subtree()[:, port_node]
        squares = sum(cp.sum_squares(to_branches @ power @ np.diag(np.sqrt(price))) for power in (p, q))
        return squares + cp.sum(cp.multiply(price * self._costs.loss_factors[:, cases], cp.vstack([p, q])))

    def _subtree(self) -> FloatArray:
        """Return the matrix whose entry (i, j) is 1 if node j lies at or below node i."""
        return np.round(np.linalg.inv(np.eye(len(self._network.ratio)) - self._adjacency()))

    def _adjacency(self) -> FloatArray:
        """Return the paper's G, whose entry (i, j) is 1 if node i is the parent of node j."""
        parent = self._network.parent
        adjacency = np.zeros((len(parent), len(parent)))
        adjacency[parent[1:], np.arange(1, len(parent))] = 1
        return adjacency

    def _add_network(self, p: cp.Expression, q: cp.Expression, cases: IntArray) -> cp.Expression:
        """Add the DistFlow equations for the consumption at each node, and return the cost of the flows."""
        network = self._network
        base = self._base_kva
        adjacency = self._adjacency()
        z = network.impedance * base
        upper_shunt = network.upper_shunt / base
        lower_shunt = network.lower_shunt / base
        bus_shunt = network.bus_shunt / base
        # (3) at the last load flow, from which the correction terms r f, x f and |z|² f follow.
        state = by_quantity(self._grid.state)[:, :, cases]
        last_v_up = state[VOLTAGE_SQUARED, network.parent] / network.ratio[:, None] ** 2
        last_series = (state[SEND_KW] + 1j * state[SEND_KVAR]) / base - upper_shunt.conj()[:, None] * last_v_up
        f = np.abs(last_series) ** 2 / last_v_up

        # Voltages move far less than powers. Unless they are scaled to match, a solver's last digits are wrong.
        swing = self._grid.sensitivity.voltage_per_kw.max() * base or 1.0
        sent_p = cp.Variable(p.shape)
        sent_q = cp.Variable(p.shape)
        v = 1 + swing * cp.Variable(p.shape)
        v_up = sparse.csr_array(adjacency.T / network.ratio[:, None] ** 2) @ v
        received_p = sparse.csr_array(adjacency) @ sent_p + p + _diagonal(bus_shunt.real) @ v
        received_q = sparse.csr_array(adjacency) @ sent_q + q - _diagonal(bus_shunt.imag) @ v
        series_p, series_q = sent_p - _diagonal(upper_shunt.real) @ v_up, sent_q + _diagonal(upper_shunt.imag) @ v_up
        drop = 2 * (_diagonal(z.real) @ series_p + _diagonal(z.imag) @ series_q) - np.abs(z)[:, None] ** 2 * f
        self._constraints += [
            series_p == received_p + _diagonal(lower_shunt.real) @ v + z.real[:, None] * f,  # (1)
            series_q == received_q - _diagonal(lower_shunt.imag) @ v + z.imag[:, None] * f,  # (2)
            (v - v_up + drop)[1:] / swing == 0,  # (4)
            (v[0] - state[VOLTAGE_SQUARED, 0]) / swing == 0,
        ]
        cost = self._exchange_cost(sent_p[0], sent_q[0])
        for excess in self._excess(v, [(sent_p, sent_q), (received_p, received_q)], cases):
            penalty, constraints = limit_cost(cp.vec(excess, order="C"), np.ones(excess.size))
            self._constraints += constraints
            cost += penalty
        return cost

    def _excess(
        self, v: cp.Expression, ends: list[tuple[cp.Expression, cp.Expression]], cases: IntArray
    ) -> list[cp.Expression]:
        """Return by how much (5), (6), (7) and the connection's limits are violated, where the units can move them."""
        limits = self._network.limits
        base = self._base_kva
        limit = self._request.band
        sensitivity = self._grid.sensitivity.voltage_per_kw * base
        excess = [sign * ends[0][0][0] - most_kw / base for sign, most_kw in limit.sides()]
        if len(nodes := np.flatnonzero((sensitivity > 0) & np.isfinite(limits.min_voltage_pu))):
            per_sensitivity = 1 / sensitivity[nodes, None]
            excess.append(cp.multiply(per_sensitivity, limits.min_voltage_pu[nodes, None] ** 2 - v[nodes]))
            excess.append(cp.multiply(per_sensitivity, v[nodes] - limits.max_voltage_pu[nodes, None] ** 2))
        radii = np.split(self._grid.apparent_limit_kva()[:, cases] / base, 2)
        for end, radius, share in zip(ends, radii, np.split(self._grid.sensitivity.flow_per_kw, 2), strict=True):
            if len(nodes := np.flatnonzero((share > 0) & np.isfinite(radius[:, 0]))):
                flow = cp.vstack([cp.vec(part[nodes], order="C") for part in end])
                excess.append(cp.norm(flow, axis=0) - radius[nodes].ravel())
        return excess

    def _exchange_cost(self, p: cp.Expression, q: cp.Expression) -> cp.Expression:
        """Return terms two to five of (13), and the demand charge."""
        costs = self._costs
        w3 = (costs.buy - costs.sell) / 2
        w4 = (costs.buy + costs.sell) / 2
        mismatch = cp.norm1(p - self._plan_p) + cp.norm1(q - self._plan_q)
        demand = costs.demand * cp.pos(cp.max(p) - self._request.prices.peak_so_far_kw / self._base_kva)
        return costs.reactive * cp.norm1(q) + w3 @ cp.abs(p) + w4 @ p + costs.mismatch * mismatch + demand


def _diagonal(values: FloatArray) -> sparse.csr_array:
    return sparse.csr_array(np.diag(values))
