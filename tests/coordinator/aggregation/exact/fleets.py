"""Fleets and tasks for the tests, and a per-device problem that shares no code with the solver."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from codispatch.coordinator.aggregation.exact.paths import nested_paths, weighted_paths
from codispatch.coordinator.aggregation.exact.problem import FleetProblem, GroupConstraints
from codispatch.coordinator.aggregation.exact.shard import LocalShards, Shard
from codispatch.coordinator.aggregation.exact.solver import solve
from codispatch.model.flexibility import Flexibility

COSTS = ("prices", "spread", "quadratic", "ramp", "demand", "tracking", "committed", "limit", "groups")


@dataclass(frozen=True, eq=False)
class StatedGroups(GroupConstraints):
    member: np.ndarray = None  # (G, N) the share of each unit, for the oracle


def units_of(rows, steps, *, step_h=1.0, due=-np.inf, final=-np.inf, efficiency=1.0, retention=1.0):
    """A row is (least power, most power, least energy, most energy, start); bounds are numbers or one for each step."""
    count = len(rows)

    def table(column):
        return np.array([np.broadcast_to(row[column], steps) for row in rows], dtype=float).reshape(count, steps)

    def each(value):
        return np.broadcast_to(np.asarray(value, dtype=float), count)

    return Flexibility(
        step_h=step_h,
        unit=np.arange(count),
        port=np.zeros(count, dtype=np.int64),
        energy_kwh=each([row[4] for row in rows]),
        power_min_kw=table(0),
        power_max_kw=table(1),
        energy_min_kwh=table(2),
        energy_max_kwh=table(3),
        energy_due_kwh=np.broadcast_to(np.asarray(due, dtype=float), (count, steps)),
        unmet_kwh=each(0),
        final_kwh=each(final),
        need_kwh=each(0),
        reserve_kwh=each(0),
        laxity_h=each(np.inf),
        capacity_kwh=each(0),
        rated_kw=table(1).max(axis=1),
        apparent_kva=each(0),
        dead_band_kw=each(0),
        efficiency=each(efficiency),
        resistance_per_kw=each(0),
        retention=each(retention),
        wear_per_kwh=each(0),
    )


def deal(count, shards):
    return [np.sort(part) for part in np.array_split(np.random.default_rng(0).permutation(count), shards)]


def car(arrival, departure, power_kw, need_kwh, steps, *, step_h=1.0, two_way=False, efficiency=1.0):
    """As the chargers offer it: energy counts from arrival, and the due energy rises as late as it can."""
    high_kw = power_kw * ((np.arange(steps) >= arrival) & (np.arange(steps) < departure))
    fastest_kwh = efficiency * step_h * np.cumsum(high_kw)
    least_kwh = -5.0 * two_way
    row = (-high_kw * two_way, high_kw, least_kwh, need_kwh + 5.0 * two_way, 0)
    due_kwh = np.maximum(fastest_kwh - fastest_kwh[-1] + need_kwh, least_kwh)
    return units_of([row], steps, step_h=step_h, due=due_kwh, efficiency=efficiency)


def random_fleet(random, count, steps, *, step_h=0.5, losses=False):
    """Batteries, some leaking or below their band, cars with and without vehicle-to-grid, and curtailable PV."""
    parts = []
    for kind in random.choice(["battery", "car", "pv"], count, p=[0.45, 0.45, 0.1]):
        efficiency, power_kw = random.uniform(0.85, 1) if losses else 1.0, random.uniform(1, 11)
        if kind == "battery":
            capacity_kwh = random.uniform(2, 30)
            start_kwh = random.uniform(0, capacity_kwh)
            retention = random.choice([1, 0.99]) if losses else 1
            row = (-power_kw, power_kw, 0, capacity_kwh, start_kwh)
            due_kwh = np.minimum(0.2 * capacity_kwh, start_kwh + 0.3 * step_h * power_kw * np.arange(steps))
            options = {"final": start_kwh, "efficiency": efficiency, "retention": retention, "due": due_kwh}
            parts.append(units_of([row], steps, step_h=step_h, **options))
        elif kind == "car":
            arrival, departure = np.sort(random.choice(steps + 1, 2, replace=False))
            need_kwh = random.uniform(0.1, 0.9) * efficiency * power_kw * step_h * (departure - arrival)
            options = {"step_h": step_h, "two_way": random.random() < 0.3, "efficiency": efficiency}
            parts.append(car(arrival, departure, power_kw, need_kwh, steps, **options))
        else:
            available_kw = power_kw * np.maximum(random.uniform(-1, 1, steps), 0)
            parts.append(units_of([(0, available_kw, 0, np.inf, 0)], steps, step_h=step_h))
    return Flexibility.join(parts)


def random_problem(random, units, costs, *, limit_share=(0.6, 1.0)):
    """A problem with the named costs, and the group of each unit. Marginal prices stay positive unless it tracks.

    Limits lie at `limit_share` times the flows of schedules that meet every request, so from 1 on they can hold.
    """
    steps, scale_kw = units.steps, 3.0 * len(units)
    problem = FleetProblem(units.step_h, scale_kw * random.uniform(-0.5, 1, steps), random.uniform(0.2, 0.5, steps))
    group, profile_kw = np.full(len(units), -1), scale_kw * random.uniform(0, 0.7, steps)
    terms = {
        "spread": {"export_per_kwh": random.uniform(0.1, 0.2, steps)},
        "quadratic": {
            "import_per_kw2h": random.uniform(0.05, 0.2, steps) / scale_kw,
            "export_per_kw2h": 0.003 / scale_kw,
        },
        "ramp": {"ramp_per_kw2": 0.004 / scale_kw, "previous_kw": random.choice([None, scale_kw / 2])},
        "demand": {"demand_per_kw": random.uniform(0.1, 10), "peak_so_far_kw": scale_kw * random.uniform(0, 0.7)},
        "tracking": {"target_kw": profile_kw, "tracking_per_kw2h": random.choice([0, 0.02], steps) / scale_kw},
        "committed": {"committed_kw": profile_kw, "deviation_per_kwh": 0.08 * (np.arange(steps) < steps / 3)},
    }
    for name in costs:
        problem = replace(problem, **terms.get(name, {}))
    if {"limit", "groups", "voltages", "signed"} & set(costs):
        smooth_kw = schedule(units, FleetProblem(units.step_h, problem.load_kw, 0, 0, 1, 1), gap=1e-2, general_up_to=0)[
            1
        ]
    if "limit" in costs:
        import_kw = problem.load_kw + smooth_kw.sum(axis=0)
        most_kw = max(import_kw.max(), 0.1) * random.uniform(*limit_share)
        problem = replace(problem, import_kw=most_kw, export_kw=max(-import_kw.min(), 0.3 * scale_kw))
    if {"groups", "voltages", "signed"} & set(costs):
        parent, group = np.array([2, 2, -1, -1]), random.integers(-1, 4, len(units))
        paths, member = nested_paths(parent), membership(parent, group)
        if "voltages" in costs:  # Limits that overlap, and on which each place weighs differently.
            share = np.maximum(random.uniform(0.05, 1, (4, 4)) * (random.random((4, 4)) < 0.8), np.eye(4))
            paths, member = weighted_paths(share), share[:, group] * (group >= 0)
        if "signed" in costs:  # As in a ring or on three phases. The first limit is relieved by every place.
            share = random.uniform(-1, 1, (4, 4)) * (random.random((4, 4)) < 0.8)
            share[0] = -np.abs(share[0])
            paths, member = weighted_paths(share), share[:, group] * (group >= 0)
        load_kw = 0.1 * scale_kw * random.uniform(0, 1, (4, steps))
        peak_kw = np.abs(load_kw + member @ smooth_kw).max(axis=1, keepdims=True)
        most_kw = np.where(random.random((4, steps)) < 0.9, peak_kw * random.uniform(*limit_share, (4, 1)), np.inf)
        groups = StatedGroups(paths, most_kw, np.broadcast_to(peak_kw, (4, steps)), load_kw, member=member)
        problem = replace(problem, groups=groups)
    return problem, group


def membership(parent, group):
    member = np.zeros((len(parent), len(group)))
    for unit, node in enumerate(group):
        while node >= 0:
            member[node, unit], node = 1, parent[node]
    return member


def schedule(units, problem, group=None, *, shards=1, **options):
    """The solution, and the schedules in the order of the units."""
    rows = deal(len(units), shards)
    parts = [Shard(units.take(chunk), None if group is None else group[chunk], seed) for seed, chunk in enumerate(rows)]
    solution, power_kw = solve(LocalShards(parts), problem, **options), np.zeros((len(units), units.steps))
    for chunk, part in zip(rows, parts, strict=True):
        power_kw[chunk] = part.power_kw
    return solution, power_kw


def energies_kwh(units, power_kw):
    path_kwh = [units.energy_kwh]
    for step in range(units.steps):
        path_kwh.append(units.energy_after_kwh(path_kwh[-1], power_kw[:, step]))
    return np.stack(path_kwh[1:], axis=1)


def assert_within_bounds(units, power_kw, *, requests_met=True):
    energy_kwh, rounding_kwh = energies_kwh(units, power_kw), 1e-9
    assert (power_kw >= units.power_min_kw).all()
    assert (power_kw <= units.power_max_kw).all()
    assert (energy_kwh >= units.energy_min_kwh - rounding_kwh).all()
    assert (energy_kwh <= units.energy_max_kwh + rounding_kwh).all()
    if requests_met:
        assert (energy_kwh >= units.energy_due_kwh - 1e-6).all()  # What the chargers count as full.
        assert (energy_kwh[:, -1] >= units.final_kwh - 1e-5).all()


def flows_and_limits(problem, group, power_kw):
    """Triples of flow, import limit and export limit. Powers may be numbers or cvxpy expressions."""
    yield (
        problem.load_kw + np.ones(len(group)) @ power_kw,
        problem.each_step(problem.import_kw),
        problem.each_step(problem.export_kw),
    )
    if groups := problem.groups:
        for g, member in enumerate(groups.member):
            yield groups.load_kw[g] + member @ power_kw, groups.import_kw[g], groups.export_kw[g]


def excess_kwh(problem, group, power_kw):
    triples = flows_and_limits(problem, group, power_kw)
    return problem.step_h * sum(np.maximum(np.maximum(flow - up, -flow - down), 0).sum() for flow, up, down in triples)


def counted_steps(units):
    """A battery's due energy counts in every step, and a car's once."""
    return np.isfinite(units.final_kwh)[:, None] | (np.arange(units.steps) == units.steps - 1)


def shortfalls_kwh(units, power_kw):
    energy_kwh = energies_kwh(units, power_kw)
    due_kwh = counted_steps(units) * np.maximum(units.energy_due_kwh - energy_kwh, 0)
    return due_kwh.sum(), np.maximum(units.final_kwh - energy_kwh[:, -1], 0).sum()


def oracle(units, problem, group, *, ranked=False):
    """The least cost with every request met; if `ranked`, the least excess, due and final shortfall and cost.

    Charging and discharging at once is allowed, so with losses this is exact only while marginal prices are positive.
    """
    shape, kept = units.power_max_kw.shape, units.retention[:, None]
    charge, discharge, energy = cp.Variable(shape, nonneg=True), cp.Variable(shape, nonneg=True), cp.Variable(shape)
    before = cp.hstack([units.energy_kwh[:, None], energy[:, :-1]])
    stored = cp.multiply(units.efficiency[:, None], charge) - cp.multiply(1 / units.efficiency[:, None], discharge)
    rules = [charge <= units.power_max_kw, discharge <= -units.power_min_kw]
    rules += [energy == cp.multiply(kept, before) + units.step_h * stored]
    rules += [energy >= units.energy_min_kwh, energy <= np.minimum(units.energy_max_kwh, 1e3)]
    flows = list(flows_and_limits(problem, group, charge - discharge))
    over = [
        cp.hstack([flow - np.minimum(up, 1e3), -flow - np.minimum(down, 1e3)]) * problem.step_h
        for flow, up, down in flows
    ]
    idle = [np.asarray(flow) for flow, _, _ in flows_and_limits(problem, group, np.zeros(shape))]
    added = [
        cp.hstack([flow - np.clip(load, up, None).clip(max=1e3), -flow - np.clip(-load, down, None).clip(max=1e3)])
        for (flow, up, down), load in zip(flows, idle, strict=True)
    ]
    rules += [cp.hstack(added) <= 1e-6] * ranked  # Idle units pass no limit further than the load does.
    lacks = [
        cp.hstack(over),
        cp.multiply(counted_steps(units), np.maximum(units.energy_due_kwh, units.energy_min_kwh) - energy),
        np.maximum(units.final_kwh, units.energy_min_kwh[:, -1]) - energy[:, -1],
    ]
    least = []
    for lack in lacks:
        if ranked:
            least.append(cp.Problem(cp.Minimize(cp.sum(cp.pos(lack))), rules).solve(solver=cp.HIGHS))
        rules.append(cp.sum(cp.pos(lack)) <= least[-1] + 1e-7 if ranked else lack <= 0)
    if np.isfinite(problem.max_ramp_kw):
        opening = flows[0][0][:1] if problem.previous_kw is None else np.array([problem.previous_kw])
        rules.append(cp.abs(cp.diff(cp.hstack([opening, flows[0][0]]))) <= problem.max_ramp_kw)
    worn = problem.step_h * cp.sum((charge + discharge) @ problem.each_step(problem.wear_per_kwh))
    worn += problem.step_h * cp.sum(units.wear_per_kwh @ discharge)
    if problem.groups and np.any(problem.groups.penalty_per_kw2h):
        for per_kw2h, (flow, _, _) in zip(problem.groups.penalty_per_kw2h, flows[1:], strict=True):
            worn += problem.step_h * per_kw2h @ cp.square(flow)
    problem = cp.Problem(cp.Minimize(_cost(problem, flows[0][0]) + worn), rules)
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return (*least, problem.value) if ranked else problem.value


def _cost(problem, flow):
    each, drawn, fed = problem.each_step, cp.pos(flow), cp.neg(flow)
    export_per_kwh = problem.import_per_kwh if problem.export_per_kwh is None else problem.export_per_kwh
    hourly = cp.maximum(cp.multiply(each(problem.import_per_kwh), flow), cp.multiply(each(export_per_kwh), flow))
    hourly += cp.multiply(each(problem.import_per_kw2h), drawn**2) + cp.multiply(each(problem.export_per_kw2h), fed**2)
    hourly += cp.multiply(each(problem.tracking_per_kw2h), (flow - problem.target_kw) ** 2)
    hourly += cp.multiply(each(problem.deviation_per_kwh), cp.abs(flow - problem.committed_kw))
    path = flow if problem.previous_kw is None else cp.hstack([np.array([problem.previous_kw]), flow])
    peak = cp.pos(cp.max(flow) - problem.peak_so_far_kw)
    return (
        problem.step_h * cp.sum(hourly)
        + problem.ramp_per_kw2 * cp.sum_squares(cp.diff(path))
        + problem.demand_per_kw * peak
    )
