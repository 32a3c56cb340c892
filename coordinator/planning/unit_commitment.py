"""When generators run, and what they and every battery and car do: a mixed-integer linear programme.

References
----------
Cominesi et al., (13) and (14). Steps that are committed already take the cost (15) instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.appsi.base import TerminationCondition
from pyomo.contrib.appsi.solvers import Highs

from codispatch.coordinator.network_limits import LinearisedLimits
from codispatch.coordinator.planning.deterministic import binding_per_kwh
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.errors import SolveError
from codispatch.model.generation import Generation, GeneratorOffer
from codispatch.model.plan import PlanRequest
from codispatch.model.schema.methods import CommitmentOptions

_MOST_NODES = 2000
# In multiples of a price that binds: a limit comes before due energy, and that before a commitment.
_LIMIT, _DUE = 100, 10
_YIELDING = 0.3  # Of the price on leaving a commitment. final_soc, the reserve and the way back all give way to one.
_DISCOUNT = 0.01  # Over the horizon. A deviation that must come is put off, since the forecast may yet be wrong.
_GENTLE = 1e-4  # Of the dearest price, on changes of power. It picks a calm one among equally cheap schedules.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Switching:
    power_kw: FloatArray  # (N, T)
    generation: Generation
    excess_kw: FloatArray  # (K, T) over the limits
    cost: float
    gap: float


@dataclass(frozen=True, eq=False)
class Anchor:
    """An earlier solution, which a later pass of the loss corrections leaves only for a reason."""

    port_kw: FloatArray  # (M, T)
    per_kwh: float


def commit(
    request: PlanRequest,
    options: CommitmentOptions,
    others_kw: FloatArray,
    limits: LinearisedLimits,
    anchor: Anchor | None,
) -> Switching:
    """`others_kw` is the import without units and generators.

    A unit gets the binaries of (8) only once it has charged and discharged at the same time.
    """
    one_way = np.zeros(len(request.units), dtype=bool)
    while True:
        programme = _Programme(request, options, others_kw, one_way)
        programme.keep(limits, anchor)
        found, both_ways = programme.solved()
        if not (both_ways & ~one_way).any():
            return found
        one_way |= both_ways


def start_logic(block: Any, own: GeneratorOffer, steps: int, step_s: int) -> None:
    """Give a block the `signal`, `starts` and `running` of one generator, by the automaton of section III-A."""
    hot, cold, cooling, run, wait, owed, off = (
        int(span_s[0]) // step_s
        for span_s in (
            *(own.hot_start_s, own.cold_start_s, own.cold_after_s, own.min_run_s),
            *(own.wait_s, own.owed_s, own.off_s),
        )
    )
    signal = block.signal = pyo.Var(range(steps), within=pyo.Binary)
    hot_start, cold_start = block.hot, block.cold = [pyo.Var(range(steps), within=pyo.Binary) for _ in range(2)]
    block.rules, block.starts, block.running = pyo.ConstraintList(), [], []

    def had_signal(step: int) -> Any:
        """Before the horizon, only the last step with it matters."""
        return signal[step] if step >= 0 else int(step == (-1 if own.on[0] else -1 - off))

    def since(starts: Any, step: int, span: int) -> Any:
        return sum(starts[earlier] for earlier in range(max(step - span + 1, 0), step + 1))

    for step in range(steps):
        starts, warm = hot_start[step] + cold_start[step], [had_signal(step - back) for back in range(1, cooling + 1)]
        block.rules.add(starts >= signal[step] - had_signal(step - 1))
        block.rules.add(starts <= 1 - had_signal(step - 1))
        block.rules.add(hot_start[step] <= sum(warm))
        for recently in warm:
            block.rules.add(cold_start[step] <= 1 - recently)
        owing = since(hot_start, step, max(hot + run, 1)) + since(cold_start, step, max(cold + run, 1))
        block.rules.add(signal[step] >= owing + int(step < owed))
        block.starts.append(starts)
        starting = since(hot_start, step, hot) + since(cold_start, step, cold) + int(step < wait)
        block.running.append(signal[step] - starting)


class _Programme:
    def __init__(
        self, request: PlanRequest, options: CommitmentOptions, others_kw: FloatArray, one_way: BoolArray
    ) -> None:
        self._request, self._options, self._steps = request, options, request.timeline.steps
        self._model, self._step_h = pyo.ConcreteModel(), request.timeline.step_h
        self._model.rules, self._model.amounts = pyo.ConstraintList(), pyo.VarList(within=pyo.NonNegativeReals)
        self._costs: list[Any] = []
        self._port_kw: list[list[Any]] = [[0.0] * self._steps for _ in range(len(request.ports))]
        fuel_per_kwh = max((own.cost_per_kwh[0] for own in self._generators()), default=0)
        self._binding = max(binding_per_kwh(request, others_kw), 5 * fuel_per_kwh, options.deviation_per_kwh or 0)
        self._deviation_per_kwh = options.deviation_per_kwh or self._binding
        self._stored_kwh: list[Any] = [0.0] * self._steps
        self._moves = [self._add_unit(row, one_way=own) for row, own in enumerate(one_way)]
        self._blocks = [self._add_generator(number, own) for number, own in enumerate(self._generators())]
        self._add_way_back()
        self._add_exchange([others_kw[step] + sum(own[step] for own in self._port_kw) for step in range(self._steps)])

    def _generators(self) -> Iterator[GeneratorOffer]:
        offer = self._request.generators
        return (offer.take(np.array([row])) for row in range(len(offer))) if offer is not None else iter(())

    def _amount(self, most: float | None = None) -> Any:
        amount = self._model.amounts.add()
        amount.setub(most)
        return amount

    def _charge(self, price: float, *excesses: Any) -> Any:
        """Add the price times the largest of some excesses, if that is positive."""
        amount = self._amount()
        for excess in excesses:
            self._model.rules.add(amount >= excess)
        self._costs.append(float(price) * amount)
        return amount

    def _add_unit(self, row: int, *, one_way: bool) -> list[tuple[Any, Any]]:
        """(7). A resistance counts as at half load. Gives the charging and the discharging power of each step."""
        request, units, rules, step_h = self._request, self._request.units, self._model.rules, self._step_h
        efficiency = float(units.efficiency_at(0.5)[row])
        energy, moves, port = float(units.energy_kwh[row]), [], units.port[row]
        toll_per_kwh = request.prices.curtailment_penalty_per_kwh()
        modes = self._binaries(f"charges_{row}") if one_way else None
        for step in range(self._steps):
            low_kw, high_kw = float(units.power_min_kw[row, step]), float(units.power_max_kw[row, step])
            moves.append((charge := self._amount(high_kw), discharge := self._amount(-low_kw)))
            if modes is not None:
                rules.add(charge <= high_kw * modes[step])
                rules.add(discharge <= -low_kw * (1 - modes[step]))
            self._port_kw[port][step] += charge - discharge
            if request.ports.curtails(port):
                self._costs.append(step_h * float(toll_per_kwh[step]) * charge)
                continue
            least_kwh, due_kwh = float(units.energy_min_kwh[row, step]), float(units.energy_due_kwh[row, step])
            before, energy = energy, least_kwh + self._amount(float(units.energy_max_kwh[row, step]) - least_kwh)
            stored_kw = efficiency * charge - discharge / efficiency
            if units.resistance_per_kw[row]:  # A slack, for bounds that its true loss can keep and the stand-in cannot.
                stored_kw += self._charge(_LIMIT * self._binding) - self._charge(_LIMIT * self._binding)
            rules.add(energy == float(units.retention[row]) * before + step_h * stored_kw)
            if due_kwh > least_kwh and (units.stationary[row] or step == self._steps - 1):
                self._charge(_DUE * self._binding, due_kwh - energy)
            self._stored_kwh[step] += energy if units.stationary[row] else 0
            if reserve_kwh := float(self._options.band_margin * units.capacity_kwh[row]):
                most_kwh = float(units.energy_max_kwh[row, step])
                self._charge(
                    self._reserve_per_kwh(step), due_kwh + reserve_kwh - energy, energy + reserve_kwh - most_kwh
                )
        if not request.ports.curtails(port):
            final_per_kwh = _YIELDING * self._deviation_per_kwh if len(request.inherited_kva) else self._binding
            self._charge(final_per_kwh, float(units.final_kwh[row]) - energy)
        if units.stationary[row]:
            per_kw = step_h * max(self._options.variation_per_kwh, _GENTLE * request.prices.largest)
            for (charge, discharge), (last_charge, last_discharge) in zip(moves[1:], moves, strict=False):
                change = charge - discharge - last_charge + last_discharge
                self._charge(per_kw, change, -change)
        return moves

    def _add_way_back(self) -> None:
        """(15) leaves open when batteries return to their planned energy. Soon is safest, as an error tends to last."""
        if (aims_kwh := self._request.stored_kwh) is not None:
            for step in np.flatnonzero(np.isfinite(aims_kwh[: len(self._request.inherited_kva)])).tolist():
                off_kwh = self._stored_kwh[step] - float(aims_kwh[step])
                self._charge(self._reserve_per_kwh(step), off_kwh, -off_kwh)

    def _reserve_per_kwh(self, step: int) -> float:
        if step < len(self._request.inherited_kva):
            return _YIELDING * self._deviation_per_kwh / self._steps
        return _YIELDING * self._binding

    def _binaries(self, name: str) -> Any:
        self._model.add_component(name, binaries := pyo.Var(range(self._steps), within=pyo.Binary))
        return binaries

    def _add_generator(self, number: int, own: GeneratorOffer) -> Any:
        self._model.add_component(f"generator_{number}", block := pyo.Block(concrete=True))
        start_logic(block, own, self._steps, self._request.timeline.step_s)
        block.output = [self._amount() for _ in range(self._steps)]
        # A start that is free would else be made for nothing.
        start_cost = max(own.start_cost[0], _GENTLE * self._request.prices.largest * own.max_kw[0] * self._step_h)
        for step, (output, running) in enumerate(zip(block.output, block.running, strict=True)):
            block.rules.add(output >= float(own.min_kw[0]) * running)
            block.rules.add(output <= float(own.max_kw[0]) * running)
            self._costs += [self._step_h * float(own.cost_per_kwh[0]) * output, float(start_cost) * block.starts[step]]
            self._port_kw[own.port[0]][step] -= output
        return block

    def _add_exchange(self, import_kw: list[Any]) -> None:
        request, step_h = self._request, self._step_h
        prices, limit, committed_kw = request.prices.convex(), request.band, request.inherited_kva.real
        for step, own_kw in enumerate(import_kw):
            if step < len(committed_kw):
                off_kw, weight = own_kw - float(committed_kw[step]), 1 - _DISCOUNT * step / self._steps
                self._charge(step_h * weight * self._deviation_per_kwh, off_kw, -off_kw)
            else:
                self._costs.append(step_h * float(prices.export_per_kwh[step]) * own_kw)
                self._charge(step_h * (prices.import_per_kwh[step] - prices.export_per_kwh[step]), own_kw)
            self._within(own_kw, -float(limit.export_kw[step]), float(limit.import_kw[step]))
        if prices.demand_per_kw:
            self._charge(prices.demand_per_kw, *(own_kw - float(prices.peak_so_far_kw) for own_kw in import_kw))

    def _within(self, flow_kw: Any, lowest_kw: float, highest_kw: float) -> Any:
        excesses = [sign * (flow_kw - float(kw)) for sign, kw in ((-1, lowest_kw), (1, highest_kw)) if np.isfinite(kw)]
        return self._charge(self._step_h * _LIMIT * self._binding, *excesses)

    def keep(self, limits: LinearisedLimits, anchor: Anchor | None) -> None:
        self._excess = []
        for share, lowest_kw, highest_kw in zip(limits.share, limits.lowest_kw, limits.highest_kw, strict=True):
            for step in range(self._steps):
                flow_kw = sum(float(share[port]) * self._port_kw[port][step] for port in np.flatnonzero(share))
                self._excess.append(self._within(flow_kw, lowest_kw[step], highest_kw[step]))
        for (port, step), before_kw in np.ndenumerate(anchor.port_kw if anchor else np.zeros((0, 0))):
            assert anchor is not None
            moved_kw = self._port_kw[port][step] - float(before_kw)
            self._charge(self._step_h * min(anchor.per_kwh, self._deviation_per_kwh / 4), moved_kw, -moved_kw)

    def solved(self) -> tuple[Switching, BoolArray]:
        """Also tells which units with losses charge and discharge at once."""
        self._model.cost = pyo.Objective(expr=pyo.quicksum(self._costs))
        solver = Highs()
        solver.config.load_solution, solver.config.mip_gap = False, self._options.gap
        solver.highs_options = {"mip_max_nodes": _MOST_NODES}
        result = solver.solve(self._model)
        if result.best_feasible_objective is None:
            raise SolveError(
                f"No commitment was found: HiGHS ended as {result.termination_condition.name}. "
                "Check that sizes and prices are in kW and per kWh."
            )
        result.solution_loader.load_vars()
        cost, bound, units = result.best_feasible_objective, result.best_objective_bound, self._request.units
        proved = bound is None and result.termination_condition == TerminationCondition.optimal
        gap = 0.0 if proved else (cost - (-np.inf if bound is None else bound)) / max(abs(cost), _ROUNDING)
        moves_kw = self._values([own for moves in self._moves for pair in moves for own in pair], 2)
        lossy = (units.efficiency < 1) | (units.resistance_per_kw > 0)
        generation = Generation(
            self._values([own for block in self._blocks for own in block.signal.values()])[..., 0] > 0.5,
            self._values([own for block in self._blocks for own in block.output])[..., 0],
        )
        found = Switching(-np.diff(moves_kw)[..., 0], generation, self._values(self._excess)[..., 0], cost, max(gap, 0))
        return found, lossy & (moves_kw.min(axis=2).max(axis=1) > _ROUNDING * units.rated_kw)

    def _values(self, unknowns: list[Any], each: int = 1) -> FloatArray:
        return np.reshape([own.value or 0.0 for own in unknowns], (-1, self._steps, each)).astype(float)
