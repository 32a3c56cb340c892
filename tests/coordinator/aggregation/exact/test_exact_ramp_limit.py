"""The ramp limit: the nearest profile that keeps it, and the cheapest schedules that do."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from codispatch.coordinator.aggregation.exact.problem import FleetProblem
from codispatch.coordinator.aggregation.exact.ramp_limit import within_ramp_limit
from tests.coordinator.aggregation.exact.fleets import (
    COSTS,
    assert_within_bounds,
    oracle,
    random_fleet,
    random_problem,
    schedule,
    units_of,
)

SOLVERS = pytest.mark.parametrize(
    "options", [{"general_up_to": 0, "max_rounds": 3000}, {"max_rounds": 1}], ids=["sweeps", "general"]
)


def largest_ramp_kw(power_kw, previous_kw):
    return np.abs(np.diff(np.append([] if previous_kw is None else previous_kw, power_kw))).max(initial=0)


@pytest.mark.parametrize("seed", range(18))
def test_the_nearest_profile_is_that_of_a_general_solver(seed):
    random = np.random.default_rng(seed)
    steps, previous_kw = (1, 2, 30)[min(seed // 3, 2)], (None, 40.0)[seed % 2]
    wanted_kw, max_ramp_kw = 10 * random.normal(size=steps).cumsum().round(), random.uniform(0.5, 8)
    threshold_kw = (0.0, np.inf, random.uniform(0.1, 20, steps))[seed % 3]

    def distance(power_kw):
        if not np.ndim(threshold_kw):
            return cp.norm(power_kw - wanted_kw, 2 if threshold_kw else 1)
        return threshold_kw @ cp.huber((power_kw - wanted_kw) / threshold_kw)

    best_kw = cp.Variable(steps)
    path_kw = cp.hstack([best_kw[:1] if previous_kw is None else np.array([previous_kw]), best_kw])
    least = cp.Problem(cp.Minimize(distance(best_kw)), [cp.abs(cp.diff(path_kw)) <= max_ramp_kw]).solve(cp.CLARABEL)
    found_kw = within_ramp_limit(wanted_kw, max_ramp_kw, previous_kw, threshold_kw)
    assert largest_ramp_kw(found_kw, previous_kw) <= max_ramp_kw + 1e-12
    assert distance(found_kw).value == pytest.approx(least, rel=1e-6, abs=1e-5)


@SOLVERS
@pytest.mark.parametrize("costs", [("prices",), ("spread",), ("ramp",), COSTS], ids="+".join)
def test_the_schedules_are_the_cheapest_that_keep_the_limit(costs, options):
    random = np.random.default_rng(len(costs[0]))
    units = random_fleet(random, 12, 16, losses=True)
    problem, group = random_problem(random, units, costs, limit_share=(1.2, 1.3))
    free, _ = schedule(units, problem, group)
    max_ramp_kw = 0.5 * largest_ramp_kw(problem.load_kw + free.power_kw, problem.previous_kw)
    problem = replace(problem, max_ramp_kw=max_ramp_kw)
    solution, power_kw = schedule(units, problem, group, shards=2, **options)
    least = oracle(units, problem, group)
    assert solution.converged
    assert solution.cost == pytest.approx(least, rel=1e-5)
    assert free.cost < solution.lower_bound <= least + 1e-7 * abs(least)
    assert largest_ramp_kw(problem.load_kw + power_kw.sum(axis=0), problem.previous_kw) <= max_ramp_kw + 1e-3
    assert_within_bounds(units, power_kw)


@SOLVERS
def test_a_battery_that_is_too_weak_does_what_it_can(options):
    # The load jumps by 30 kW. The battery takes 5 kW off either side, the limit allows 10, and 10 are left.
    units = units_of([(-5, 5, 0, 100, 50)], 4)
    problem = FleetProblem(1.0, np.array([0.0, 0, 30, 30]), 0.1, max_ramp_kw=10.0)
    solution, power_kw = schedule(units, problem, **options)
    assert_allclose(power_kw[0, 1:3], [5, -5], atol=1e-3)
    import_kw = problem.load_kw + power_kw[0]
    assert np.abs(import_kw - problem.within_ramp_limit(import_kw)).sum() == pytest.approx(10, abs=1e-2)
    assert solution.converged
    assert solution.ramp_miss_kw >= 5 - 1e-2


@SOLVERS
def test_the_limit_binds_the_open_steps_of_the_plan_with_its_imbalance(options):
    # Export pays, so the plan falls from the last commitment as fast as it may: 8, 6 and 4 kW.
    units = units_of([(-20, 20, 0, 200, 200)], 4)
    imbalance_kw = np.array([0.0, 0, 3, -1])
    terms = {"max_ramp_kw": 2.0, "ramp_from": 1, "previous_kw": 10.0, "imbalance_kw": imbalance_kw}
    _, power_kw = schedule(units, FleetProblem(1.0, np.zeros(4), 0.1, **terms), **options)
    assert_allclose(power_kw[0] + imbalance_kw, [-20, 8, 6, 4], atol=1e-3)
