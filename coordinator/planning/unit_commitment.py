"""Unit commitment as a mixed-integer linear programme: when generators run, and what they and every unit do.

References
----------
Cominesi et al., (13) and (14). Steps that are committed already take the cost (15) instead.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.appsi.base import TerminationCondition
from pyomo.contrib.appsi.solvers import Highs

from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.coordinator.planning.deterministic import binding_per_kwh
from codispatch.coordinator.planning.ramps import ramp_weight_per_kw2
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.errors import SolveError
from codispatch.model.generation import Generation, GeneratorOffer
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import CommitmentOptions

_MAX_NODES = 2000
# Penalties, in multiples of a price that binds: a limit comes before due energy, and that before a commitment.
_LIMIT_PENALTY = 100
_DUE_PENALTY = 10
_RAMP_PENALTY = 5  # On leaving the plan that keeps the ramp limit. It outweighs final_soc, and hours of the reserve.
# Of the price on leaving a commitment. final_soc, the reserve and the return to the planned energy give way to one.
_SOFT_SHARE = 0.3
_DISCOUNT = 0.01  # Over the horizon. A deviation that must come is put off, since the forecast may yet be wrong.
_SMOOTHING = 1e-4  # Of the dearest price, on changes of power. It picks a smooth one among equally cheap schedules.
_TANGENT_POINTS = 0.5 ** np.arange(6)  # The changes, as shares of the import's swing, at which their cost is exact.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class CommitmentSolution:
    """The schedules of N units and of the generators."""

    power_kw: FloatArray  # (N, T)
    generation: Generation
    excess_kw: FloatArray  # (K, T) over the limits
    cost: float
    gap: float  # the MIP gap


@dataclass(frozen=True, eq=False)
class ProximalTerm:
    """A price on leaving the ports' power of an earlier pass of the loss correction."""

    port_kw: FloatArray  # (M, T)
    per_kwh: float


def solve_unit_commitment(
    request: PlanRequest,
    options: CommitmentOptions,
    load_kw: FloatArray,
    limits: LinearisedLimits,
    proximal: ProximalTerm | None,
) -> CommitmentSolution:
    """Return the cheapest commitment. `load_kw` is the import without units and generators.

    A unit gets the binaries of (8) only once a solution has charged and discharged it at the same time.
    """
    has_binaries = np.zeros(len(request.units), dtype=bool)
    while True:
        programme = _Programme(request, options, load_kw, has_binaries)
        programme.add_limits(limits)
        if proximal:
            programme.add_proximal_term(proximal)
        solution, burns_energy = programme.solve()
        if not (burns_energy & ~has_binaries).any():
            return solution
        has_binaries |= burns_energy


def add_start_logic(block: Any, generator: GeneratorOffer, steps: int, step_s: int) -> None:
    """Give a Pyomo block the `signal`, `starts` and `running` of one generator, by the automaton of section III-A."""

    def in_steps(*durations_s: Any) -> list[int]:
        return [int(duration_s[0]) // step_s for duration_s in durations_s]

    hot_delay, cold_delay, cold_after = in_steps(generator.hot_start_s, generator.cold_start_s, generator.cold_after_s)
    min_run, wait, owed, off = in_steps(generator.min_run_s, generator.wait_s, generator.owed_s, generator.off_s)
    signal = block.signal = pyo.Var(range(steps), within=pyo.Binary)
    hot_start, cold_start = block.hot, block.cold = [pyo.Var(range(steps), within=pyo.Binary) for _ in range(2)]
    block.rules = pyo.ConstraintList()
    block.starts, block.running = [], []

    def had_signal(step: int) -> Any:
        """Return the on-signal of a step. Before the horizon, only the last step that had it matters."""
        return signal[step] if step >= 0 else int(step == (-1 if generator.on[0] else -1 - off))

    def recent(starts: Any, step: int, window: int) -> Any:
        return sum(starts[earlier] for earlier in range(max(step - window + 1, 0), step + 1))

    for step in range(steps):
        starts = hot_start[step] + cold_start[step]
        recent_signals = [had_signal(step - back) for back in range(1, cold_after + 1)]
        block.rules.add(starts >= signal[step] - had_signal(step - 1))
        block.rules.add(starts <= 1 - had_signal(step - 1))
        block.rules.add(hot_start[step] <= sum(recent_signals))
        for recent_signal in recent_signals:
            block.rules.add(cold_start[step] <= 1 - recent_signal)
        on_after_hot = recent(hot_start, step, max(hot_delay + min_run, 1))
        on_after_cold = recent(cold_start, step, max(cold_delay + min_run, 1))
        block.rules.add(signal[step] >= on_after_hot + on_after_cold + int(step < owed))
        block.starts.append(starts)
        starting = recent(hot_start, step, hot_delay) + recent(cold_start, step, cold_delay) + int(step < wait)
        block.running.append(signal[step] - starting)


class _Programme:
    """The Pyomo model. All limits are exact penalties, so that an impossible request still gets the best plan."""

    def __init__(
        self, request: PlanRequest, options: CommitmentOptions, load_kw: FloatArray, has_binaries: BoolArray
    ) -> None:
        self._request = request
        self._options = options
        self._steps, self._step_h = request.timeline.steps, request.timeline.step_h
        self._model = pyo.ConcreteModel()
        self._model.rules = pyo.ConstraintList()
        self._model.variables = pyo.VarList(within=pyo.NonNegativeReals)
        self._costs: list[Any] = []
        self._excess_kw: list[Any] = []
        self._port_kw: list[list[Any]] = [[0.0] * self._steps for _ in range(len(request.ports))]
        self._battery_kwh: list[Any] = [0.0] * self._steps

        offer = request.generators
        generators = [] if offer is None else [offer.take(np.array([row])) for row in range(len(offer))]
        fuel_per_kwh = max((generator.cost_per_kwh[0] for generator in generators), default=0)
        self._binding_per_kwh = max(binding_per_kwh(request, load_kw), 5 * fuel_per_kwh, options.deviation_per_kwh or 0)
        self._deviation_per_kwh = options.deviation_per_kwh or self._binding_per_kwh

        self._unit_kw = [self._add_unit(row, has_binaries=binaries) for row, binaries in enumerate(has_binaries)]
        self._blocks = [self._add_generator(number, generator) for number, generator in enumerate(generators)]
        self._add_return_to_plan()
        imports_kw = [load_kw[step] + sum(port[step] for port in self._port_kw) for step in range(self._steps)]
        self._add_exchange(imports_kw)
        self._add_ramp_limit(imports_kw[len(request.inherited_kva) :])
        self._add_ramp_cost(imports_kw, swing_kw=request.size_kw + np.abs(load_kw).max())

    def _variable(self, upper_bound: float | None = None) -> Any:
        """Add a variable that is not negative."""
        variable = self._model.variables.add()
        variable.setub(upper_bound)
        return variable

    def _penalise(self, price: float, *excesses: Any) -> Any:
        """Add the cost price * max(0, *excesses), and return the variable that stands for that maximum."""
        largest = self._variable()
        for excess in excesses:
            self._model.rules.add(largest >= excess)
        self._costs.append(float(price) * largest)
        return largest

    def _add_unit(self, row: int, *, has_binaries: bool) -> list[tuple[Any, Any]]:
        """Add a battery, a car or curtailment. Return its charging and discharging power in each step."""
        request = self._request
        units = request.units
        port = units.port[row]
        curtails = request.ports.curtails(port)
        curtailment_per_kwh = request.prices.curtailment_penalty_per_kwh()
        if has_binaries:
            is_charging = pyo.Var(range(self._steps), within=pyo.Binary)
            self._model.add_component(f"charges_{row}", is_charging)
        energy_kwh = float(units.energy_kwh[row])
        powers_kw = []
        for step in range(self._steps):
            low_kw, high_kw = float(units.power_min_kw[row, step]), float(units.power_max_kw[row, step])
            charge_kw, discharge_kw = self._variable(high_kw), self._variable(-low_kw)
            powers_kw.append((charge_kw, discharge_kw))
            if has_binaries:  # (8)
                self._model.rules.add(charge_kw <= high_kw * is_charging[step])
                self._model.rules.add(discharge_kw <= -low_kw * (1 - is_charging[step]))
            self._port_kw[port][step] += charge_kw - discharge_kw
            self._costs.append(self._step_h * float(units.wear_per_kwh[row]) * discharge_kw)
            if curtails:
                self._costs.append(self._step_h * float(curtailment_per_kwh[step]) * charge_kw)
            else:
                energy_kwh = self._add_energy(row, step, energy_kwh, charge_kw, discharge_kw)
        if not curtails:
            is_committed = len(request.inherited_kva) > 0
            final_per_kwh = _SOFT_SHARE * self._deviation_per_kwh if is_committed else self._binding_per_kwh
            self._penalise(final_per_kwh, float(units.final_kwh[row]) - energy_kwh)
        if units.stationary[row]:
            per_kw = self._step_h * max(self._options.variation_per_kwh, _SMOOTHING * request.prices.largest)
            for (last_charge_kw, last_discharge_kw), (charge_kw, discharge_kw) in pairwise(powers_kw):
                change_kw = charge_kw - discharge_kw - last_charge_kw + last_discharge_kw
                self._penalise(per_kw, change_kw, -change_kw)
        return powers_kw

    def _add_energy(self, row: int, step: int, before_kwh: Any, charge_kw: Any, discharge_kw: Any) -> Any:
        """Add one step of the energy balance (7), and return the energy after it. A resistance is at half load."""
        units = self._request.units
        min_kwh, max_kwh = float(units.energy_min_kwh[row, step]), float(units.energy_max_kwh[row, step])
        due_kwh = float(units.energy_due_kwh[row, step])
        energy_kwh = min_kwh + self._variable(max_kwh - min_kwh)
        efficiency = float(units.efficiency_at(0.5)[row])
        stored_kw = efficiency * charge_kw - discharge_kw / efficiency
        if units.resistance_per_kw[row]:  # Slack variables, for bounds that only the true loss is able to keep.
            limit_per_kwh = _LIMIT_PENALTY * self._binding_per_kwh
            stored_kw += self._penalise(limit_per_kwh) - self._penalise(limit_per_kwh)
        self._model.rules.add(energy_kwh == float(units.retention[row]) * before_kwh + self._step_h * stored_kw)
        if due_kwh > min_kwh and (units.stationary[row] or step == self._steps - 1):
            self._penalise(_DUE_PENALTY * self._binding_per_kwh, due_kwh - energy_kwh)
        self._battery_kwh[step] += energy_kwh if units.stationary[row] else 0
        if reserve_kwh := float(self._options.band_margin * units.capacity_kwh[row]):
            below_kwh, above_kwh = due_kwh + reserve_kwh - energy_kwh, energy_kwh + reserve_kwh - max_kwh
            self._penalise(self._reserve_per_kwh(step), below_kwh, above_kwh)
        return energy_kwh

    def _add_return_to_plan(self) -> None:
        """Bring batteries back to their planned energy soon, since an error tends to last. (15) leaves open when."""
        if (planned_kwh := self._request.stored_kwh) is not None:
            for step in np.flatnonzero(np.isfinite(planned_kwh[: len(self._request.inherited_kva)])).tolist():
                surplus_kwh = self._battery_kwh[step] - float(planned_kwh[step])
                self._penalise(self._reserve_per_kwh(step), surplus_kwh, -surplus_kwh)

    def _reserve_per_kwh(self, step: int) -> float:
        if step < len(self._request.inherited_kva):
            return _SOFT_SHARE * self._deviation_per_kwh / self._steps
        return _SOFT_SHARE * self._binding_per_kwh

    def _add_generator(self, number: int, generator: GeneratorOffer) -> Any:
        """Add a generator's start logic, output range and costs, and return its block."""
        block = pyo.Block(concrete=True)
        self._model.add_component(f"generator_{number}", block)
        add_start_logic(block, generator, self._steps, self._request.timeline.step_s)
        block.output = [self._variable() for _ in range(self._steps)]
        # A start always costs a little, or a free one would be made for nothing.
        least_start_cost = _SMOOTHING * self._request.prices.largest * generator.max_kw[0] * self._step_h
        start_cost = float(max(generator.start_cost[0], least_start_cost))
        for step, (output_kw, running) in enumerate(zip(block.output, block.running, strict=True)):
            block.rules.add(output_kw >= float(generator.min_kw[0]) * running)
            block.rules.add(output_kw <= float(generator.max_kw[0]) * running)
            self._costs += [
                self._step_h * float(generator.cost_per_kwh[0]) * output_kw,
                start_cost * block.starts[step],
            ]
            self._port_kw[generator.port[0]][step] -= output_kw
        return block

    def _add_exchange(self, imports_kw: list[Any]) -> None:
        """Add the tariff, or for a committed step the cost of leaving the plan, and the limits of the connection."""
        prices = self._request.prices.convex()
        band = self._request.band
        committed_kw = self._request.inherited_kva.real
        for step, import_kw in enumerate(imports_kw):
            if step < len(committed_kw):
                deviation_kw = import_kw - float(committed_kw[step])
                weight = 1 - _DISCOUNT * step / self._steps
                self._penalise(self._step_h * weight * self._deviation_per_kwh, deviation_kw, -deviation_kw)
            else:
                self._costs.append(self._step_h * float(prices.export_per_kwh[step]) * import_kw)
                self._penalise(self._step_h * (prices.import_per_kwh[step] - prices.export_per_kwh[step]), import_kw)
            self._add_limit(import_kw, -float(band.export_kw[step]), float(band.import_kw[step]))
        if prices.demand_per_kw:
            self._penalise(
                prices.demand_per_kw, *(import_kw - float(prices.peak_so_far_kw) for import_kw in imports_kw)
            )

    def _add_ramp_limit(self, open_kw: list[Any]) -> None:
        """Add a plan that keeps the ramp limit, and which the import of the open steps leaves only where it must."""
        max_ramp_kw, before_kw = self._request.max_ramp_kw, self._request.last_committed_kw
        for import_kw in open_kw if np.isfinite(max_ramp_kw) else ():
            above_kw, below_kw = self._variable(), self._variable()
            self._costs.append(self._step_h * _RAMP_PENALTY * self._binding_per_kwh * (above_kw + below_kw))
            plan_kw = import_kw + above_kw - below_kw
            if before_kw is not None:
                self._model.rules.add((-max_ramp_kw, plan_kw - before_kw, max_ramp_kw))
            before_kw = plan_kw

    def _add_ramp_cost(self, imports_kw: list[Any], *, swing_kw: float) -> None:
        """Add the cost on the plan's squared change. A linear programme takes the square as a few of its tangents."""
        request = self._request
        weight_per_kw2 = ramp_weight_per_kw2(request, self._options)
        if not weight_per_kw2:
            return
        previous_kw = [] if request.last_committed_kw is None else [request.last_committed_kw]
        points_kw = (swing_kw * _TANGENT_POINTS).tolist()
        for before_kw, after_kw in pairwise(previous_kw + imports_kw[len(request.inherited_kva) :]):
            change_kw = self._penalise(0, after_kw - before_kw, before_kw - after_kw)
            self._penalise(weight_per_kw2 * swing_kw, *(kw * (2 * change_kw - kw) / swing_kw for kw in points_kw))

    def _add_limit(self, flow_kw: Any, lowest_kw: float, highest_kw: float) -> Any:
        excesses = [sign * (flow_kw - float(kw)) for sign, kw in ((-1, lowest_kw), (1, highest_kw)) if np.isfinite(kw)]
        return self._penalise(self._step_h * _LIMIT_PENALTY * self._binding_per_kwh, *excesses)

    def add_limits(self, limits: LinearisedLimits) -> None:
        """Add the limits of the network and of the groups."""
        for share, lowest_kw, highest_kw in zip(limits.share, limits.lowest_kw, limits.highest_kw, strict=True):
            for step in range(self._steps):
                flow_kw = sum(float(share[port]) * self._port_kw[port][step] for port in np.flatnonzero(share))
                self._excess_kw.append(self._add_limit(flow_kw, lowest_kw[step], highest_kw[step]))

    def add_proximal_term(self, proximal: ProximalTerm) -> None:
        """Add the price on leaving an earlier solution. It stays well below that on leaving a commitment."""
        for (port, step), before_kw in np.ndenumerate(proximal.port_kw):
            change_kw = self._port_kw[port][step] - float(before_kw)
            self._penalise(self._step_h * min(proximal.per_kwh, self._deviation_per_kwh / 4), change_kw, -change_kw)

    def solve(self) -> tuple[CommitmentSolution, BoolArray]:
        """Solve with HiGHS. Return the solution, and which units with losses charge and discharge at once in it."""
        self._model.cost = pyo.Objective(expr=pyo.quicksum(self._costs))
        solver = Highs()
        solver.config.load_solution = False
        solver.config.mip_gap = self._options.gap
        solver.highs_options = {"mip_max_nodes": _MAX_NODES}
        result = solver.solve(self._model)
        cost, bound = result.best_feasible_objective, result.best_objective_bound
        if cost is None:
            raise SolveError(
                f"No commitment was found: HiGHS ended as {result.termination_condition.name}. "
                "Check that sizes and prices are in kW and per kWh."
            )
        result.solution_loader.load_vars()
        if bound is None:  # A problem without binaries has none.
            bound = cost if result.termination_condition == TerminationCondition.optimal else -np.inf
        charge_kw, discharge_kw = (
            self._values([[pair[side] for pair in unit] for unit in self._unit_kw]) for side in (0, 1)
        )
        on = self._values([block.signal.values() for block in self._blocks]) > 0.5
        solution = CommitmentSolution(
            power_kw=charge_kw - discharge_kw,
            generation=Generation(on, self._values([block.output for block in self._blocks])),
            excess_kw=self._values([self._excess_kw]),
            cost=cost,
            gap=max((cost - bound) / max(abs(cost), _ROUNDING), 0),
        )
        units = self._request.units
        lossy = (units.efficiency < 1) | (units.resistance_per_kw > 0)
        return solution, lossy & (np.minimum(charge_kw, discharge_kw).max(axis=1) > _ROUNDING * units.rated_kw)

    def _values(self, groups: list[Any]) -> FloatArray:
        """Return the values of some groups of variables, in rows of one value for each step."""
        return np.reshape([float(variable.value or 0) for group in groups for variable in group], (-1, self._steps))
