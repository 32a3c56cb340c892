"""Small planning problems on lossy feeders, and their AC optimum from IPOPT.

The AC model is the bus injection model in rectangular coordinates, built from the table of lines. It shares neither
code nor equations with our load flow, and takes rings too.
"""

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
from codispatch.model.ports import Ports
from codispatch.model.schema.methods import CoDistFlowOptions, DeterministicOptions, Weights
from codispatch.model.tariff import Prices
from tests.units import batteries, cars, hours

BUSES, STEPS, KV, BASE_KVA = 9, 8, 0.4, 100.0
LIMITS = ("slack", "voltage", "current")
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
        return FeederGrid(Wiring(split_islands(net)[0].network, sources, Ports.at(buses)))

    @property
    def request(self):
        levels = np.concatenate([self.load_kva.real[1:], self.load_kva.imag[1:]])[:, None]
        return PlanRequest(
            hours(STEPS), np.ones(1), levels, self.units, np.full(len(self.units), EVERY_SCENARIO),
            self.grid.wiring.ports, self.prices, Connection(), np.zeros(0, dtype=complex), self.units.rated_kw.sum(),
        )  # fmt: skip

    def cost(self, import_kw):
        return np.maximum(self.prices.import_per_kwh * import_kw, self.prices.export_per_kwh * import_kw).sum()


def random_case(seed, planner, limits="slack", *, ring=False, pv_kw=0.0):
    """A low-voltage feeder with two batteries and three cars, under prices that vary by 3 %.

    A limit that binds cuts a third off the voltage drop, or a fifth off the current, that the optimum has without it.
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
    plugged = cars(hours(STEPS), **stays, need_kwh=rng.uniform(15, 40, 3), power_kw=22, port=port[2:])
    buy = 0.3 * rng.uniform(0.985, 1.015, STEPS)
    case = Case(lines, 0.8, load_kva, Flexibility.join([stationary, plugged]), Prices(buy, buy - 0.2))
    if limits == "slack":
        return case
    for tightening in (1, 0.5, 0.25, 0.1, 0.03):
        free = optimum(case)
        if limits == "voltage":
            tight = replace(case, min_pu=1 - (1 - 0.15 * tightening) * (1 - free.voltage_pu.min()))
        else:
            worst = free.current_ka.max(axis=1).argmax()
            rated = (*lines[worst][:3], (1 - 0.15 * tightening) * free.current_ka.max())
            tight = replace(case, lines=[rated if row == worst else line for row, line in enumerate(lines)])
        if optimum(tight):
            return tight
    return tight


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
    at_bus = ca.DM(1.0 * (np.arange(BUSES)[:, None] == units.port + 1))
    import_kw, squared_pu, squared_ka = _network(opti, case, at_bus @ (charge - discharge), at_bus @ reactive)
    opti.subject_to(ca.vec(squared_pu[1:, :]) >= case.min_pu**2)
    for row, (*_, rating_ka) in enumerate(case.lines):
        opti.subject_to(squared_ka[row, :] / rating_ka**2 <= 1)
    cost = opti.variable(STEPS)
    for price in (case.prices.import_per_kwh, case.prices.export_per_kwh):
        opti.subject_to(cost >= price * import_kw.T)
    opti.minimize(ca.sum1(cost))
    return _solved(opti, import_kw, squared_pu, squared_ka)


def load_flow(case, point):
    """The load flow of the ports' kW and kvar."""
    opti = ca.Opti()
    return _solved(opti, *_network(opti, case, *(np.vstack([np.zeros(STEPS), part]) for part in np.split(point, 2))))


def _network(opti, case, power_kw, reactive_kvar):
    """Add S = V conj(Y V) at every bus but the slack. Return the import, and the squared voltages and currents."""
    incidence = np.array([1.0 * (np.arange(BUSES) == a) - (np.arange(BUSES) == b) for a, b, *_ in case.lines])
    admittance = np.array([1000 * KV**2 / BASE_KVA / ohm for _, _, ohm, _ in case.lines])
    g, b = (ca.sparsify(ca.DM(part[:, None] * incidence)) for part in (admittance.real, admittance.imag))
    real = ca.vertcat(ca.DM.ones(1, STEPS), 1 + opti.variable(BUSES - 1, STEPS))
    imaginary = ca.vertcat(ca.DM.zeros(1, STEPS), opti.variable(BUSES - 1, STEPS))
    in_lines = g @ real - b @ imaginary, g @ imaginary + b @ real
    out_real, out_imaginary = (ca.sparsify(ca.DM(incidence.T)) @ current for current in in_lines)
    p, q = real * out_real + imaginary * out_imaginary, imaginary * out_real - real * out_imaginary
    opti.subject_to(ca.vec((p + (case.load_kva.real + power_kw) / BASE_KVA)[1:, :]) == 0)
    opti.subject_to(ca.vec((q + (case.load_kva.imag + reactive_kvar) / BASE_KVA)[1:, :]) == 0)
    base_ka = BASE_KVA / 1000 / (np.sqrt(3) * KV)
    return BASE_KVA * p[0, :], real**2 + imaginary**2, base_ka**2 * (in_lines[0] ** 2 + in_lines[1] ** 2)


def _solved(opti, import_kw, squared_pu, squared_ka):
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-9})
    try:
        solution = opti.solve()
    except RuntimeError:
        return None
    return Flow(solution.value(import_kw), np.sqrt(solution.value(squared_pu)), np.sqrt(solution.value(squared_ka)))
