"""Small planning problems on lossy feeders, and their AC optimum from IPOPT.

The AC model is the bus injection model in rectangular coordinates, built from the table of lines. It shares neither
code nor equations with our load flow, and takes rings and three phases too.

`python -m tests.coordinator.planning.ac_optimum` prints the table of docs/performance.md.
"""

import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np
import pandapower as pp

from codispatch.coordinator.aggregation.exact.shard import LocalShards
from codispatch.coordinator.planning.deterministic import PlanningShard
from codispatch.coordinator.planning.registry import make_plan
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import split_islands
from codispatch.grid.library import quiet_pandapower
from codispatch.grid.wiring import BusAllocation, Wiring
from codispatch.model.flexibility import Flexibility
from codispatch.model.limits import Connection
from codispatch.model.plan import EVERY_SCENARIO, PlanRequest
from codispatch.model.ports import ALL_PHASES, Ports
from codispatch.model.schema.methods import CoDistFlowOptions, DeterministicOptions, Weights
from codispatch.model.tariff import Prices
from tests.units import batteries, cars, hours

BUSES, STEPS, KV, BASE_KVA = 9, 8, 0.4, 100.0
ZERO_SEQUENCE_RATIO = 3.0
KINDS = {
    "slack limits": {},
    "PV beyond the load": {"pv_kw": 90},
    "binding voltage": {"limit": "voltage", "spread": 0.05},
    "binding current": {"limit": "current", "spread": 0.05},
    "demand charge": {"demand_per_kw": 0.05},
    "ring": {"ring": True},
    "ring, binding current": {"ring": True, "limit": "current", "spread": 0.05},
    "three phases": {"phases": 3},
    "three phases, binding voltage": {"phases": 3, "limit": "voltage", "spread": 0.05},
}
OPTIONS = {
    "deterministic": DeterministicOptions(method="deterministic", smoothing=0),
    # With these weights and one scenario, objective (13) is the cost of energy.
    "codistflow": CoDistFlowOptions(smoothing=0, weights=Weights(band=0, reactive=0)),
}


@dataclass(frozen=True, eq=False)
class Case:
    lines: list  # of from bus, to bus, ohms (complex) and rated kA; bus 0 is the slack at 1 pu
    min_pu: float
    load_kva: np.ndarray  # (BUSES, STEPS)
    units: Flexibility  # a unit's port is its bus less one
    prices: Prices
    phases: int
    port_phase: np.ndarray

    @cached_property
    def grid(self):
        with quiet_pandapower():
            net = pp.create_empty_network()
            pp.create_buses(net, BUSES, KV, min_vm_pu=self.min_pu, max_vm_pu=1.2)
            pp.create_ext_grid(net, 0)
            for one, other, ohm, rating_ka in self.lines:
                pp.create_line_from_parameters(net, one, other, 1, ohm.real, ohm.imag, 0, rating_ka)
        buses = np.arange(1, BUSES)
        sources = tuple(BusAllocation(np.array([bus]), np.array([kva])) for kva in (1 + 0j, 1j) for bus in buses)
        network = split_islands(net, None, ZERO_SEQUENCE_RATIO if self.phases == 3 else None)[0].network
        return FeederGrid(Wiring(network, sources, Ports.at(buses, self.port_phase)))

    @cached_property
    def best(self):
        return optimum(self)

    @property
    def request(self):
        levels = np.concatenate([self.load_kva.real[1:], self.load_kva.imag[1:]])[:, None]
        return PlanRequest(
            hours(STEPS), np.ones(1), levels, self.units, np.full(len(self.units), EVERY_SCENARIO),
            self.grid.wiring.ports, self.prices, Connection(), np.zeros(0, dtype=complex), self.units.rated_kw.sum(),
        )  # fmt: skip

    def cost(self, import_kw):
        energy = np.maximum(self.prices.import_per_kwh * import_kw, self.prices.export_per_kwh * import_kw).sum()
        return energy + self.prices.demand_per_kw * import_kw.max()


def random_case(seed, planner, *, limit=None, spread=0.015, ring=False, phases=1, pv_kw=0.0, demand_per_kw=0.0):
    """A low-voltage feeder with two batteries and three cars, under prices within ± `spread` of their mean.

    A `limit` cuts up to 15 % off the largest voltage drop, or the largest current, that the optimum has without it.
    With three phases, each car is on one of them.
    Only `codistflow` plans reactive power, and only `deterministic` keeps the batteries' final energy.
    """
    rng = np.random.default_rng(seed)
    ends = [(max(bus - rng.integers(1, 4), 0), bus) for bus in range(1, BUSES)] + [(0, BUSES - 1)] * ring
    lines = [(*pair, rng.uniform(0.04, 0.1) * (1 + 0.4j), 10.0) for pair in ends]
    shape = 1 + 0.6 * np.sin(2 * np.pi * (np.arange(STEPS) / STEPS + 0.3 * rng.random((BUSES, 1))))
    load_kva = rng.uniform(2, 9, (BUSES, 1)) * shape * (1 + 0.3j)
    load_kva[rng.integers(1, BUSES)] -= pv_kw * np.sin(np.pi * (np.arange(STEPS) + 0.5) / STEPS) ** 4
    load_kva[0] = 0
    port, power_kw = rng.choice(BUSES - 1, 5, replace=False), rng.uniform(10, 25, 2)
    stationary = batteries(
        hours(STEPS), power_kw=power_kw, capacity_kwh=2 * power_kw, energy_kwh=power_kw, port=port[:2],
        efficiency=rng.uniform(0.96, 1, 2),
    )  # fmt: skip
    if planner == "deterministic":
        stationary = replace(stationary, apparent_kva=np.zeros(2), final_kwh=power_kw)
    stays = {"arrival_h": rng.integers(0, 3, 3), "departure_h": rng.integers(6, 9, 3)}
    need_kwh = rng.uniform(15, 40, 3) / phases
    plugged = cars(hours(STEPS), **stays, need_kwh=need_kwh, power_kw=22 / phases, port=port[2:])
    buy = 0.3 * rng.uniform(1 - spread, 1 + spread, STEPS)
    port_phase = np.full(BUSES - 1, ALL_PHASES)
    if phases == 3:
        port_phase[port[2:]] = rng.integers(3, size=3)
    units, prices = Flexibility.join([stationary, plugged]), Prices(buy, buy - 0.2, demand_per_kw)
    case = Case(lines, 0.8, load_kva, units, prices, phases, port_phase)
    if limit is None:
        return case
    free = case.best

    def tightened(cut):
        if limit == "voltage":
            return replace(case, min_pu=1 - (1 - cut) * (1 - free.voltage_pu.min()))
        worst = free.current_ka.max(axis=1).argmax() // phases
        rated = (*lines[worst][:3], (1 - cut) * free.current_ka.max())
        return replace(case, lines=[rated if row == worst else line for row, line in enumerate(lines)])

    for cut in (0.15, 0.07, 0.03, 0.01):
        if tightened(cut + 0.01).best:  # Plans keep a margin, so they miss a limit that can only just be kept.
            return tightened(cut)
    raise ValueError(f"Seed {seed} leaves no room for a limit on the {limit}.")


def excess_cost(case, planner, *, ignore_losses=False):
    """By what share a plan costs more than IPOPT's, with the plan, its load flow and the energy that it gives up."""
    result, solved = plan(case, planner, ignore_losses=ignore_losses)
    flow = load_flow(case, solved.ports.point)
    return case.cost(flow.import_kw) / case.cost(case.best.import_kw) - 1, result, flow, solved.fleet.unmet_kwh


def plan(case, planner, *, ignore_losses=False):
    """The plan, and the ports' powers. With `ignore_losses`, the planner is told that lines have no resistance."""

    def linearise(levels, point):
        grid = case.grid.linearise(levels, point)
        resistance_per_kw = grid.limits.resistance_per_kw * (not ignore_losses)
        return replace(grid, limits=replace(grid.limits, resistance_per_kw=resistance_per_kw))

    request = case.request
    shard = PlanningShard(request.units, request.ports, 0) if planner == "deterministic" else None
    result = make_plan(request, OPTIONS[planner], linearise, shard and LocalShards([shard]))
    return result, result.solved or shard.solved_schedule()


@dataclass(frozen=True)
class Flow:
    import_kw: np.ndarray
    voltage_pu: np.ndarray
    current_ka: np.ndarray


def optimum(case):
    """The load flow of the cheapest schedules, or None if IPOPT finds none within the limits."""
    opti, units = ca.Opti(), case.units
    charge, discharge, reactive = (opti.variable(len(units), STEPS) for _ in range(3))
    for row in range(len(units)):
        efficiency = units.efficiency[row]
        energy = units.energy_kwh[row] + ca.cumsum((efficiency * charge[row, :] - discharge[row, :] / efficiency).T)
        least_kwh = np.maximum(units.energy_min_kwh[row], units.energy_due_kwh[row])
        least_kwh[-1] = max(least_kwh[-1], units.final_kwh[row])
        opti.subject_to(opti.bounded(least_kwh, energy, units.energy_max_kwh[row]))
        opti.subject_to(opti.bounded(0, charge[row, :].T, units.power_max_kw[row]))
        opti.subject_to(opti.bounded(0, discharge[row, :].T, -units.power_min_kw[row]))
        if rating_kva := units.apparent_kva[row]:
            opti.subject_to((charge[row, :] - discharge[row, :]) ** 2 + reactive[row, :] ** 2 <= rating_kva**2)
        else:
            opti.subject_to(reactive[row, :] == 0)
    at_port = ca.DM(1.0 * (np.arange(BUSES - 1)[:, None] == units.port))
    import_kw, squared_pu, squared_ka = _network(opti, case, at_port @ (charge - discharge), at_port @ reactive)
    opti.subject_to(ca.vec(squared_pu) >= case.min_pu**2)
    for row, rating_ka in enumerate(np.repeat([line[3] for line in case.lines], case.phases)):
        opti.subject_to(squared_ka[row, :] / rating_ka**2 <= 1)
    cost = opti.variable(STEPS)
    for price in (case.prices.import_per_kwh, case.prices.export_per_kwh):
        opti.subject_to(cost >= price * import_kw.T)
    peak_kw = opti.variable()
    opti.subject_to(peak_kw >= import_kw.T)
    opti.subject_to(peak_kw <= 1e3)
    opti.minimize(ca.sum1(cost) + case.prices.demand_per_kw * peak_kw)
    return _solved(opti, import_kw, squared_pu, squared_ka)


def load_flow(case, point):
    """The load flow of the ports' kW and kvar."""
    opti = ca.Opti()
    return _solved(opti, *_network(opti, case, *np.split(point, 2)))


def _network(opti, case, power_kw, reactive_kvar):
    """Add S = V conj(Y V) at every bus but the slack. Return the import, and the squared voltages and currents."""
    phases, eye = case.phases, np.eye(case.phases)
    ends = np.array([1.0 * (np.arange(BUSES) == a) - (np.arange(BUSES) == b) for a, b, *_ in case.lines])
    coupling = np.linalg.inv(eye + (ZERO_SEQUENCE_RATIO - 1) / 3 * (phases == 3))
    series = np.array([1000 * KV**2 / phases / BASE_KVA / ohm for _, _, ohm, _ in case.lines])
    admittance = np.kron(series[:, None] * ends, coupling)
    g, b, to_buses = (ca.sparsify(ca.DM(part)) for part in (admittance.real, admittance.imag, np.kron(ends.T, eye)))
    flat = np.tile(np.exp(-2j * np.pi / 3 * np.arange(phases))[:, None], (BUSES, STEPS))
    real, imaginary = (
        part + ca.vertcat(ca.DM.zeros(phases, STEPS), opti.variable(phases * (BUSES - 1), STEPS))
        for part in (flat.real, flat.imag)
    )
    in_lines = g @ real - b @ imaginary, g @ imaginary + b @ real
    out_real, out_imaginary = (to_buses @ current for current in in_lines)
    p, q = real * out_real + imaginary * out_imaginary, imaginary * out_real - real * out_imaginary
    evenly = np.kron(np.eye(BUSES - 1), np.full((phases, 1), 1 / phases))
    own_phase = np.tile(np.arange(phases), BUSES - 1)[:, None] == case.port_phase
    to_phases = ca.DM(np.where(case.port_phase == ALL_PHASES, evenly, own_phase & (evenly > 0)))
    for injected, load, drawn in ((p, case.load_kva.real, power_kw), (q, case.load_kva.imag, reactive_kvar)):
        opti.subject_to(ca.vec(injected[phases:, :] + (evenly @ load[1:] + to_phases @ drawn) / BASE_KVA) == 0)
    base_ka = phases * BASE_KVA / 1000 / (np.sqrt(3) * KV)
    squared_pu, squared_ka = real**2 + imaginary**2, base_ka**2 * (in_lines[0] ** 2 + in_lines[1] ** 2)
    return BASE_KVA * ca.sum1(p[:phases, :]), squared_pu[phases:, :], squared_ka


def _solved(opti, import_kw, squared_pu, squared_ka):
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-9})
    try:
        solution = opti.solve()
    except RuntimeError:
        return None
    return Flow(solution.value(import_kw), np.sqrt(solution.value(squared_pu)), np.sqrt(solution.value(squared_ka)))


if __name__ == "__main__":
    print("Cost above the AC optimum, median and worst of 20 feeders: with marginal losses; without them")
    for kind in sys.argv[1:] or KINDS:
        for planner in OPTIONS:
            cases = []
            for seed in range(10, 30):
                with suppress(ValueError):
                    cases.append(random_case(seed, planner, **KINDS[kind]))
            ours = [excess_cost(case, planner) for case in cases]
            blind = [plan(case, planner, ignore_losses=True)[0].plan_kva.real for case in cases]
            excess = [share for share, *_ in ours]
            without = [
                case.cost(kw) / case.cost(case.best.import_kw) - 1 for case, kw in zip(cases, blind, strict=True)
            ]
            faults = sum(
                not result.status.converged or result.status.over_limit.any() or kwh > 1e-3
                for _, result, _, kwh in ours
            )
            print(
                f"{kind}, {planner}: {np.median(excess):.3%}, {max(excess):.3%}; {np.median(without):.2%}, "
                f"{max(without):.2%}; of {len(cases)}, {faults} did not converge, passed a limit or gave up energy",
                flush=True,
            )
