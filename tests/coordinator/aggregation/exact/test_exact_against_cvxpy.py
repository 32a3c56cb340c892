"""Random fleets against the per-device problem."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codispatch.coordinator.aggregation.exact.paths import weighted_paths
from codispatch.coordinator.aggregation.exact.problem import FleetProblem
from tests.coordinator.aggregation.exact.fleets import (
    COSTS,
    StatedGroups,
    assert_within_bounds,
    energies_kwh,
    excess_kwh,
    oracle,
    random_fleet,
    random_problem,
    schedule,
    shortfalls_kwh,
    units_of,
)

CASES = [*[(name,) for name in COSTS], COSTS, ("voltages",), ("voltages", "limit", "quadratic", "spread")]
CASES += [("signed",), ("signed", "limit", "quadratic", "spread")]


def case(costs, losses, count=12, **options):
    random = np.random.default_rng([CASES.index(costs), losses, count])
    units = random_fleet(random, count, 16, losses=losses)
    return units, *random_problem(random, units, costs, **{"limit_share": (1, 1.1)} | options)


def assert_optimal(units, problem, group, solution, power_kw):
    least = oracle(units, problem, group)
    assert solution.converged
    assert solution.cost == pytest.approx(least, rel=1.1e-6, abs=1e-6)  # The gap asked for, and the oracle's own.
    assert solution.lower_bound <= least + 1e-7 * abs(least)
    assert solution.power_kw == pytest.approx(power_kw.sum(axis=0), abs=1e-10)
    assert excess_kwh(problem, group, power_kw) == 0
    assert not solution.excess_kw.any()
    assert solution.given_up_kwh == 0
    assert_within_bounds(units, power_kw)


@pytest.mark.parametrize("losses", [False, True])
@pytest.mark.parametrize("costs", CASES, ids="+".join)
def test_schedules_are_optimal(costs, losses):
    units, problem, group = case(costs, losses)
    assert_optimal(units, problem, group, *schedule(units, problem, group))


@pytest.mark.parametrize("losses", [False, True])
@pytest.mark.parametrize("costs", CASES, ids="+".join)
def test_sweeps_alone_are_optimal_in_shards_too(costs, losses):
    # Under weighted limits, shards of a few units are too unlike to close the last digits without the general solver.
    units, problem, group = case(costs, losses, count=40 if {"voltages", "signed"} & set(costs) else 9)
    solution, power_kw = schedule(units, problem, group, shards=3, general_up_to=0, max_rounds=2000)
    assert_optimal(units, problem, group, solution, power_kw)


@pytest.mark.parametrize(
    "options", [{"general_up_to": 0, "max_rounds": 3000, "gap": 1e-4}, {"max_rounds": 1}], ids=["sweeps", "general"]
)
@pytest.mark.parametrize("seed", range(8))
def test_limits_with_signed_shares_bind_and_hold(seed, options):
    random = np.random.default_rng(seed)
    units = random_fleet(random, 20, 12)
    problem, group = random_problem(random, units, ("signed",), limit_share=(1, 1.1))
    solution, power_kw = schedule(units, problem, group, shards=1 + seed % 2, **options)
    least = oracle(units, problem, group)
    assert least > oracle(units, replace(problem, groups=None), group) + 1e-2 * abs(least)
    assert solution.lower_bound - 1e-7 * abs(least) <= least == pytest.approx(solution.cost, rel=1.1e-4)
    assert excess_kwh(problem, group, power_kw) == 0
    assert_within_bounds(units, power_kw)


def roofs_in_three_phases(seed, steps):
    """The curtailment of 45 roofs along a street. Every other has a voltage limit, on which all phases weigh."""
    random = np.random.default_rng(seed)
    distance, phase = random.uniform(0.3, 1, 45), np.arange(45) % 3
    share = np.minimum.outer(distance, distance) * np.array([1, -0.45, -0.1])[np.subtract.outer(phase, phase) % 3]
    share = (share / distance[:, None])[::2]
    sun_kw = 4 * np.sin(np.linspace(0.5, 2.6, steps)) * random.uniform(0.5, 1, (45, steps))
    units = units_of([(0, roof_kw, 0, 4 * steps, 0) for roof_kw in sun_kw], steps)
    export_kw = np.outer(6 / distance[::2], np.ones(steps))
    limits = StatedGroups(weighted_paths(share), np.inf * export_kw, export_kw, -share @ sun_kw, member=share)
    return units, FleetProblem(1.0, np.zeros(steps), import_per_kwh=1.0, groups=limits), np.arange(45)


@pytest.mark.parametrize("seed", range(2))
def test_sweeps_curtail_little_more_than_needed_under_many_signed_limits(seed):
    units, problem, group = roofs_in_three_phases(seed, steps=12)
    solution, power_kw = schedule(units, problem, group, max_rounds=150, general_up_to=0)
    least = oracle(units, problem, group)
    assert solution.lower_bound <= least == pytest.approx(solution.cost, rel=5e-3)  # Half of what plans tolerate.
    assert excess_kwh(problem, group, power_kw) == 0


@pytest.mark.parametrize(("steps", "method"), [(4, "general"), (48, "sweeps")])
def test_general_solver_is_spared_a_large_problem_with_dense_limits(steps, method):
    assert schedule(*roofs_in_three_phases(0, steps), max_rounds=1)[0].method == method


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("losses", [False, True])
def test_general_solver_takes_over(losses, shards):
    units, problem, group = case(COSTS, losses)
    solution, power_kw = schedule(units, problem, group, shards=shards, max_rounds=1)
    assert solution.method == "general"
    assert_optimal(units, problem, group, solution, power_kw)


@pytest.mark.parametrize("rounds", [1, 3, 10])
@pytest.mark.parametrize("losses", [False, True])
def test_early_stop_keeps_the_limits_and_states_a_true_gap(losses, rounds):
    units, problem, group = case(COSTS, losses)
    solution, power_kw = schedule(units, problem, group, max_rounds=rounds, general_up_to=0)
    assert not solution.converged
    assert solution.lower_bound <= oracle(units, problem, group) <= solution.cost
    assert excess_kwh(problem, group, power_kw) == 0
    assert_within_bounds(units, power_kw)


@pytest.mark.parametrize(
    "options", [{"general_up_to": 0, "max_rounds": 2000}, {"max_rounds": 1}], ids=["sweeps", "general"]
)
@pytest.mark.parametrize("costs", [("limit",), ("groups",), COSTS], ids="+".join)
@pytest.mark.parametrize("limit_share", [0.3, 0.7])
def test_impossible_requests_give_way_in_order(limit_share, costs, options):
    units, problem, group = case(costs, losses=False, limit_share=(limit_share, limit_share))
    solution, power_kw = schedule(units, problem, group, **options)
    found = excess_kwh(problem, group, power_kw), *shortfalls_kwh(units, power_kw), solution.cost
    # The oracle allows each rank 1e-7 kWh, which the ranks below multiply.
    assert found == pytest.approx(oracle(units, problem, group, ranked=True), abs=1e-3)
    assert problem.step_h * solution.excess_kw.sum() == pytest.approx(found[0], abs=1e-9)
    assert_within_bounds(units, power_kw, requests_met=False)


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.sets(st.sampled_from(COSTS)), st.integers(1, 8), st.integers(1, 12), st.booleans())
def test_invariants_hold_whatever_is_asked(seed, costs, count, steps, negative_prices):
    random = np.random.default_rng(seed)
    units = random_fleet(random, count, steps, losses=bool(seed % 2))
    problem, group = random_problem(random, units, sorted(costs), limit_share=(0.2, 1.2))
    if negative_prices:
        problem = replace(problem, import_per_kwh=problem.import_per_kwh - 0.35, export_per_kwh=None)
    solution, power_kw = schedule(units, problem, group, shards=1 + seed % 3, max_rounds=30, general_up_to=0)
    assert_within_bounds(units, power_kw, requests_met=not {"limit", "groups"} & costs)
    assert solution.cost == pytest.approx(problem.cost(problem.load_kw + power_kw.sum(axis=0)))
    assert solution.lower_bound <= solution.cost
    behind_kwh = np.maximum(units.energy_due_kwh - energies_kwh(units, power_kw), 0).max(axis=1)
    assert solution.given_up_kwh == pytest.approx(behind_kwh.sum(), abs=1e-5)  # Rounding is not counted.


@pytest.mark.parametrize("general_up_to", [0, 100])
def test_wear_makes_a_commitment_that_is_too_high_a_convex_problem(general_up_to):
    """Without it, the units would rather burn energy in their losses, and neither we nor the oracle would be exact."""
    units, problem, group = case(("quadratic",), True)
    too_high_kw = problem.load_kw + 0.5 * units.power_max_kw.sum(axis=0)
    problem = replace(problem, committed_kw=too_high_kw, deviation_per_kwh=5.0, wear_per_kwh=1.0)
    solution, power_kw = schedule(units, problem, group, general_up_to=general_up_to)
    assert solution.converged
    assert solution.cost + problem.step_h * np.abs(power_kw).sum() == pytest.approx(
        oracle(units, problem, group), rel=2e-6
    )


@pytest.mark.parametrize(
    "options", [{"general_up_to": 0, "max_rounds": 2000}, {"max_rounds": 1}], ids=["sweeps", "general"]
)
@pytest.mark.parametrize("losses", [False, True])
def test_each_unit_weighs_its_wear(losses, options):
    units, problem, group = case(("quadratic",), losses)
    units = replace(units, wear_per_kwh=np.resize([0, 0.02, 0.2], len(units)))
    solution, power_kw = schedule(units, problem, group, **options)
    wear_cost = problem.step_h * (units.wear_per_kwh @ np.maximum(-power_kw, 0)).sum()
    assert solution.converged
    assert wear_cost > 0
    assert solution.cost + wear_cost == pytest.approx(oracle(units, problem, group), rel=2e-6)


@pytest.mark.parametrize(
    "options", [{"general_up_to": 0, "max_rounds": 3000}, {"max_rounds": 1}], ids=["sweeps", "general"]
)
@pytest.mark.parametrize("limit_share", [1.1, 100])
def test_squared_flows_steer_the_schedules(limit_share, options):
    units, problem, group = case(("signed",), False, limit_share=(limit_share, limit_share))
    per_kw2h = np.random.default_rng(0).uniform(0, 2e-3, problem.groups.load_kw.shape)
    problem = replace(problem, groups=replace(problem.groups, penalty_per_kw2h=per_kw2h))
    solution, power_kw = schedule(units, problem, group, shards=2, **options)
    flow_kw = problem.groups.load_kw + problem.groups.member @ power_kw
    assert solution.converged
    assert solution.steering_cost == pytest.approx(problem.step_h * (per_kw2h * flow_kw**2).sum())
    assert solution.cost + solution.steering_cost == pytest.approx(oracle(units, problem, group), rel=2e-6)
