"""The value of stored energy and the reserve for limits, against linear programmes."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codispatch.coordinator.tracking.economic.limit_reserve import needed_energy_kwh
from codispatch.coordinator.tracking.economic.step_decision import StepTerms
from codispatch.coordinator.tracking.economic.storage_problem import ENERGY_POINTS, StorageProblem
from codispatch.coordinator.tracking.economic.value_function import ValueFunction

STEPS, CAPACITY_KWH, RATED_KW, EFFICIENCY, FINAL_PER_KWH, WEAR_PER_KWH = 12, 48.0, 20.0, 0.9, 0.2, 0.02


def problem_of(rng, imbalance_per_kwh, errors_kw):
    import_per_kwh = rng.uniform(0.1, 0.5, STEPS)
    terms = StepTerms(**dict.fromkeys(StepTerms._fields, 0.0))._replace(
        **dict.fromkeys(["paid_peak_kw", "expected_peak_kw", "import_limit_kw", "export_limit_kw"], np.inf),
        step_h=1.0,
        import_per_kwh=import_per_kwh,
        export_per_kwh=import_per_kwh - 0.08,
        above_per_kwh=imbalance_per_kwh,
        below_per_kwh=imbalance_per_kwh,
        limit_per_kwh=10.0,
        power_min_kw=-RATED_KW,
        power_max_kw=RATED_KW,
        energy_max_kwh=CAPACITY_KWH,
        efficiency=EFFICIENCY,
        retention=1.0,
        wear_per_kwh=WEAR_PER_KWH,
        grid_step_kwh=CAPACITY_KWH / (ENERGY_POINTS - 1),
    )
    load_kw = rng.uniform(-15, 30, STEPS)
    size_kw = np.abs(errors_kw).mean(axis=0)
    return StorageProblem(terms.table(), load_kw, load_kw, errors_kw, size_kw, 0.0, 20.0, FINAL_PER_KWH, 0)


def least_cost(problem, plan_kw, error_kw):
    """With foresight of the error."""
    steps = problem.steps
    charge_kw, discharge_kw = (cp.Variable(STEPS, bounds=[0, RATED_KW]) for _ in range(2))
    gained_kwh = cp.cumsum(EFFICIENCY * charge_kw - discharge_kw / EFFICIENCY)
    import_kw = problem.load_kw + error_kw + charge_kw - discharge_kw
    cost = steps["export_per_kwh"] @ import_kw + (steps["import_per_kwh"] - steps["export_per_kwh"]) @ cp.pos(import_kw)
    cost += steps["above_per_kwh"] @ cp.abs(import_kw - plan_kw) + WEAR_PER_KWH * cp.sum(discharge_kw)
    bounds = [problem.energy_kwh + gained_kwh >= 0, problem.energy_kwh + gained_kwh <= CAPACITY_KWH]
    return cp.Problem(cp.Minimize(cost - FINAL_PER_KWH * gained_kwh[-1]), bounds).solve(solver=cp.HIGHS)


@settings(max_examples=12)
@given(seed=st.integers(0, 999), imbalance_per_kwh=st.sampled_from([0.0, 0.1, 1.0]))
def test_without_errors_the_tracker_reaches_the_optimum_to_within_its_energy_grid(seed, imbalance_per_kwh):
    rng = np.random.default_rng(seed)
    problem = problem_of(rng, imbalance_per_kwh, np.zeros((1, STEPS)))
    plan_kw = problem.load_kw + rng.uniform(-10, 10, STEPS)
    (cost,) = ValueFunction.of(problem, plan_kw).roll_out(plan_kw, problem.errors_kw).cost
    assert -1e-6 <= cost - least_cost(problem, plan_kw, 0) <= 0.3


def test_no_path_does_better_than_foresight_or_reads_its_own_future():
    rng = np.random.default_rng(0)
    problem = problem_of(rng, 0.2, 3 * rng.standard_normal((40, STEPS)).cumsum(axis=1))
    value = ValueFunction.of(problem, problem.load_kw)
    errors_kw = problem.errors_kw[:4]
    rollout = value.roll_out(problem.load_kw, errors_kw)
    assert (rollout.cost >= [least_cost(problem, problem.load_kw, path_kw) - 1e-6 for path_kw in errors_kw]).all()
    other = value.roll_out(problem.load_kw, errors_kw + 9 * (np.arange(STEPS) >= 6))
    assert (other.import_kw[:, :6] == rollout.import_kw[:, :6]).all()
    assert (other.import_kw[:, 6:] != rollout.import_kw[:, 6:]).any()


def test_the_plans_gradient_is_that_of_finite_differences():
    rng = np.random.default_rng(1)
    problem = problem_of(rng, 1.0, 2 * rng.standard_normal((40, STEPS)).cumsum(axis=1))
    value = ValueFunction.of(problem, problem.load_kw)
    rollout = value.roll_out(problem.load_kw, problem.errors_kw)
    moved = [value.roll_out(problem.load_kw + nudge_kw, problem.errors_kw).cost for nudge_kw in 1e-6 * np.eye(STEPS)]
    assert rollout.plan_gradient == pytest.approx((np.transpose(moved) - rollout.cost[:, None]) / 1e-6, abs=1e-3)


@settings(max_examples=10)
@given(seed=st.integers(0, 999))
def test_the_reserve_is_the_least_energy_with_which_a_limit_can_be_kept(seed):
    headroom_kw = np.random.default_rng(seed).uniform(-RATED_KW, 1.2 * RATED_KW, (1, STEPS))
    start_kwh = cp.Variable(nonneg=True)
    charge_kw, discharge_kw = (cp.Variable(STEPS, bounds=[0, RATED_KW]) for _ in range(2))
    energy_kwh = start_kwh + cp.cumsum(EFFICIENCY * charge_kw - discharge_kw / EFFICIENCY)
    least = cp.Problem(cp.Minimize(start_kwh), [charge_kw - discharge_kw <= headroom_kw[0], energy_kwh >= 0])
    needed_kwh = needed_energy_kwh(headroom_kw, 1.0, RATED_KW, EFFICIENCY, np.inf, 0.0)
    assert needed_kwh[0, 0] == pytest.approx(least.solve(solver=cp.HIGHS), abs=1e-6)
