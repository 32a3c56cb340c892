import hashlib
import os
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codispatch.coordinator.planning.codistflow.planner import CoDistFlow
from codispatch.coordinator.planning.codistflow.reduced import ReducedProblem
from codispatch.coordinator.planning.codistflow.solvers import structured_is_slower
from codispatch.coordinator.planning.codistflow.structured import interior
from codispatch.coordinator.planning.codistflow.structured.newton import Newton
from codispatch.coordinator.planning.codistflow.structured.penalties import PenaltyRows
from codispatch.coordinator.planning.registry import make_plan
from codispatch.model.flexibility import Flexibility
from codispatch.model.plan import EVERY_SCENARIO
from codispatch.model.schema.methods import CoDistFlowOptions
from tests.coordinator.planning.random_requests import curtailment, literal_minimum, random_request
from tests.coordinator.planning.test_codistflow import case
from tests.networks import chain


def second_pass(request, grid, options):
    """The planner after one pass, the grid that it led to, and the next convex step."""
    model = grid.linearise(request.case_levels, np.zeros((2 * len(request.ports), request.cases)))
    planner = CoDistFlow(request, options, model)
    model = grid.linearise(request.case_levels, planner.solve(model).delivered_point)
    planner.accepts(model)
    return planner, model, ReducedProblem(request, planner.costs, model, planner.last_power_kw)


def near(objective, planner):
    """To 1e-6 of itself, or of a tenth of the largest rating in every case where its terms cancel."""
    return pytest.approx(objective, rel=1e-6, abs=1e-7 * planner.costs.size_kw * planner.request.cases)


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6))
def test_agrees_with_clarabel_on_random_feeders_and_units(seed):
    request, grid, options = random_request(seed)
    planner, _, problem = second_pass(request, grid, options)
    ours = problem.solve(planner.active_set, "structured")
    assert ours.solver.label == "structured"
    assert ours.objective == near(problem.solve(planner.active_set, "clarabel").objective, planner)
    assert problem.solve(planner.active_set, "structured", ours.warm_start).objective == near(ours.objective, planner)


def test_solves_with_pv_that_gives_next_to_nothing():
    request, grid = case(chain())
    dawn = curtailment(request.timeline, np.geomspace(1e-6, 1e-3, request.timeline.steps), port=1)
    units = Flexibility.join([request.units, dawn])
    request = replace(request, units=units, scenario=np.full(len(units), EVERY_SCENARIO)).by_scenario()
    planner, _, problem = second_pass(request, grid, CoDistFlowOptions())
    ours = problem.solve(planner.active_set, "structured")
    assert ours.solver.label == "structured"
    assert ours.objective == near(problem.solve(planner.active_set, "clarabel").objective, planner)


def test_a_warm_start_takes_the_new_weights():
    request, grid = case(chain())
    request = request.by_scenario()
    planner, model, problem = second_pass(request, grid, CoDistFlowOptions())
    start = problem.solve(planner.active_set, "structured").warm_start
    costs = replace(planner.costs, cycling=5 * planner.costs.cycling)
    problem = ReducedProblem(request, costs, model, planner.last_power_kw)
    warm, cold = problem.solve(planner.active_set, "structured", start), problem.solve(planner.active_set, "clarabel")
    assert warm.objective == near(cold.objective, planner)
    assert_allclose(warm.marginal_price, cold.marginal_price, atol=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_the_literal_form_on_random_feeders_and_units(seed):
    request, grid, options = random_request(seed, most_scenarios=2)
    planner, model, problem = second_pass(request, grid, options)
    planner.active_set.is_active |= np.isfinite(model.excess_kw())
    assert problem.solve(planner.active_set, "structured").objective == near(
        literal_minimum(planner, grid, model), planner
    )


@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_the_literal_form_under_a_ramp_limit(seed):
    request, grid, options = random_request(seed, most_scenarios=2)
    request = replace(request, max_ramp_kw=0.02 * request.size_kw, previous_kw=(None, 0.0)[seed % 2])
    planner, model, problem = second_pass(request, grid, options)
    planner.active_set.is_active |= np.isfinite(model.excess_kw())
    ours = problem.solve(planner.active_set, "structured")
    assert ours.solver.label == "structured"
    assert ours.objective == near(literal_minimum(planner, grid, model), planner)
    assert (
        np.abs(np.diff(ours.plan_kva.real[len(request.inherited_kva) :])).max(initial=0) <= 1.0001 * request.max_ramp_kw
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_newton_step_solves_the_dense_equations(seed):
    planner, _, problem = second_pass(*random_request(seed))
    program, rng = problem.program(planner.active_set), np.random.default_rng(seed)
    rows = PenaltyRows(program)
    tangent, stiffness, dx = (
        rows.evaluate(program.guess),
        rng.uniform(1, 2, rows.rows),
        rng.normal(size=len(program.guess)),
    )
    gradients = np.transpose([rows.directional_derivative(tangent, unit) for unit in np.eye(len(dx))])
    right = (2 * program.quadratic.toarray() + gradients.T @ (stiffness[:, None] * gradients)) @ dx
    newton = Newton(rows)
    newton.factorise(tangent, stiffness, np.zeros(rows.rows))
    assert_allclose(newton.solve(right), dx, atol=1e-5)  # The proximal term is not in the dense matrix.


@pytest.mark.parametrize(("steps", "cars"), [(56, 20), (40, 40), (56, 60)])
def test_small_cars_beside_large_batteries_need_no_takeover(monkeypatch, steps, cars):
    # With one scenario the plan is nearly free, so its pivots are the first to be lost to rounding.
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    from codistflow_cases import feeder, mixed_fleet

    request, grid = feeder("stai").case(1, batteries=10)
    request = mixed_fleet(request, steps, 2, cars).by_scenario()
    idle = grid.linearise(request.case_levels, np.zeros((20, request.cases)))
    assert CoDistFlow(request, CoDistFlowOptions(), idle).solve(idle).solver.label == "structured"


def test_a_takeover_in_the_first_pass_is_reported_after_the_last(monkeypatch):
    request, grid = case(chain())
    expected, minimise, calls = make_plan(request, CoDistFlowOptions(), grid.linearise), interior.minimise, []

    def failing_once(*arguments):
        calls.append(arguments)
        return minimise(*arguments) if len(calls) > 1 else None

    monkeypatch.setattr(interior, "minimise", failing_once)
    plan = make_plan(request, CoDistFlowOptions(), grid.linearise)
    assert plan.status.passes > 1
    assert plan.status.solver == "clarabel, after structured failed"
    assert_allclose(plan.plan_kva, expected.plan_kva, atol=1)  # Of 3,000 kW.


def test_a_search_that_is_cut_short_is_no_result(monkeypatch):
    monkeypatch.setattr(interior, "MAX_ITERATIONS", 5)
    request, grid = case(chain())
    status = make_plan(request, CoDistFlowOptions(), grid.linearise).status
    assert status.converged
    assert status.solver == "clarabel, after structured failed"


@pytest.mark.parametrize(
    ("scenarios", "steps", "width", "slower"),
    [(80, 96, 4, False), (10, 120, 40, False), (1, 768, 4, True), (1, 96, 150, True)],
)
def test_clarabel_takes_very_long_and_very_wide_problems(scenarios, steps, width, slower):
    planner, _, problem = second_pass(*random_request(0))
    program = replace(problem.program(planner.active_set), width=np.full((scenarios, steps), width))
    assert structured_is_slower(program) == slower


def test_a_takeover_for_speed_is_reported(monkeypatch):
    monkeypatch.setattr("codispatch.coordinator.planning.codistflow.solvers.structured_is_slower", lambda program: True)
    request, grid = case(chain(), scenarios=1)
    assert make_plan(request, CoDistFlowOptions(), grid.linearise).status.solver == "clarabel, as it is faster here"


_ELSEWHERE = """
import hashlib, pickle, sys
from codispatch.coordinator.planning.registry import make_plan
request, options, grid = pickle.load(sys.stdin.buffer)
plan = make_plan(request, options, grid.linearise)
print(hashlib.sha256(plan.plan_kva).hexdigest(), "cvxpy" in sys.modules)
"""


def test_another_process_with_other_threads_gets_the_same_bits_without_cvxpy():
    (request, grid), options = case(chain(rating_ka=0.1)), CoDistFlowOptions()
    printed = subprocess.run(
        [sys.executable, "-c", _ELSEWHERE],
        input=pickle.dumps((request, options, grid)),
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        check=True,
    ).stdout.decode()
    assert printed.split() == [
        hashlib.sha256(make_plan(request, options, grid.linearise).plan_kva).hexdigest(),
        "False",
    ]
