"""The `hedged` planner: the commitment with the least expected cost under the tracker that will follow it.

The exact schedules for the mean forecast come first, and settle what the cars do. The tracker is then simulated on the
forecast's paths, and the commitment is improved by stochastic gradient descent through that simulation. No path knows
its own future, and the work is linear in paths and steps. The optimum is a local one. A second stage then schedules the
real units for that commitment.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solveh_banded

from codispatch.coordinator.aggregation.simulate import SolvedSchedule
from codispatch.coordinator.planning.deterministic import binding_per_kwh
from codispatch.coordinator.planning.ramps import ramp_weight_per_kw2
from codispatch.coordinator.tracking.economic.storage_problem import StorageProblem
from codispatch.coordinator.tracking.economic.value_function import ValueFunction
from codispatch.model.arrays import FloatArray
from codispatch.model.grid_model import GridModel
from codispatch.model.plan import PlanRequest
from codispatch.model.reference_trajectory import ReferenceTrajectory, Reserve
from codispatch.model.schema.methods import PlanOptions
from codispatch.model.solver_report import SolverReport

_ITERATIONS = 48
_BATCH_PATHS = 25
_FIRST_STEP = 1.0  # Of the forecast's error: how far the first iteration may move the plan.
_MOMENTUM = 0.7
_RAMP_SHARE = 0.02  # The cost of a ramp of one typical error an hour, over that of missing the plan by as much.


def hedged_reference(
    mean: PlanRequest, options: PlanOptions, solved: SolvedSchedule, grid: GridModel
) -> ReferenceTrajectory | None:
    """Return the commitment, as a reference for the second stage, given the cheapest schedules and their load flow.

    Return None where those schedules stand: without batteries, without a spread, or with no step left to commit.
    """
    tracking = mean.tracking
    if tracking.errors_kw is None or np.abs(tracking.errors_kw).max() <= tracking.tolerance_kw:
        return None
    if not solved.reserve_margin.units.stationary.any() or len(mean.inherited_kva) == mean.timeline.steps:
        return None
    problem = StorageProblem.of(mean, solved, grid, binding=False)
    plan_kw = _within_limits(mean, grid.import_kva.real)
    # What stored energy is worth hardly depends on the plan, so the value function is found once, without one.
    value = ValueFunction.of(_without_plan(problem, len(mean.inherited_kva)), plan_kw)
    plan_kw = _within_limits(mean, value.roll_out(plan_kw, problem.errors_kw[::4]).import_kw.mean(axis=0))
    tracker = StorageProblem.of(mean, solved, grid, binding=True) if tracking.binding else problem.within_loss_budget()
    value = replace(value, problem=tracker)
    plan_kw = _descend(mean, options, problem, value, plan_kw)
    import_kw = value.roll_out(plan_kw, np.zeros((1, len(plan_kw)))).import_kw[0]
    no_reserve = np.zeros((len(mean.ports), len(plan_kw)))
    return ReferenceTrajectory(
        target_kw=import_kw,
        deviation_per_kwh=binding_per_kwh(mean, problem.load_kw),
        reserve=Reserve(no_reserve, no_reserve, no_reserve),
        solver=SolverReport("simulation"),
        imbalance_kw=plan_kw - import_kw,
    )


def _without_plan(problem: StorageProblem, inherited: int) -> StorageProblem:
    """Return the problem in which leaving the plan is free in all open steps."""
    steps = problem.steps.copy()
    for price in ("above_per_kwh", "below_per_kwh", "imbalance_per_kw2h", "follow_per_kwh", "follow_per_kw2h"):
        steps[price][inherited:] = 0
    return replace(problem, steps=steps)


def _within_limits(mean: PlanRequest, plan_kw: FloatArray) -> FloatArray:
    """Return the nearest plan that keeps the inherited commitment and the limits."""
    return np.append(mean.inherited_kva.real, mean.band.clip(plan_kw)[len(mean.inherited_kva) :])


def _descend(
    mean: PlanRequest, options: PlanOptions, problem: StorageProblem, value: ValueFunction, plan_kw: FloatArray
) -> FloatArray:
    """Improve a plan by the proximal stochastic gradient method with momentum. The proximal step smooths the plan."""
    steps = problem.steps
    first, until = len(mean.inherited_kva), mean.tracking.until or len(plan_kw)
    size_kw = problem.error_size_kw.mean()
    miss_per_kwh = (steps["above_per_kwh"] + steps["below_per_kwh"]) / 2 + steps["follow_per_kwh"]
    miss_per_kw = mean.timeline.step_h * (miss_per_kwh + 2 * steps["imbalance_per_kw2h"] * size_kw).max()
    # The simulated paths make the plan ragged, so it is smoothed in proportion to their errors too.
    against_noise_per_kw2 = options.smoothing * _RAMP_SHARE * miss_per_kw / size_kw / mean.timeline.step_h**2
    ramp_per_kw2 = max(ramp_weight_per_kw2(mean, options), against_noise_per_kw2)
    previous_kw = plan_kw[first - 1] if first else mean.previous_kw
    neighbours = np.full(until - first, 2.0)
    neighbours[0] -= previous_kw is None
    neighbours[-1] -= 1
    batches = np.array_split(np.arange(len(problem.errors_kw)), max(len(problem.errors_kw) // _BATCH_PATHS, 1))
    velocity = np.zeros(until - first)
    plan_kw = plan_kw.copy()
    for iteration in range(_ITERATIONS):
        errors_kw = problem.errors_kw[iteration % len(batches) :: len(batches)]
        gradient = value.roll_out(plan_kw, errors_kw, steps).plan_gradient[:, first:until].mean(axis=0)
        velocity = _MOMENTUM * velocity + (1 - _MOMENTUM) * gradient.clip(-4 * miss_per_kw, 4 * miss_per_kw)
        length = _FIRST_STEP * (1 - iteration / _ITERATIONS) * size_kw / miss_per_kw
        tie = 2 * length * ramp_per_kw2
        moved_kw = plan_kw[first:until] - length * velocity
        moved_kw[0] += tie * (previous_kw or 0)
        banded = [np.full(len(moved_kw), -tie), 1 + tie * neighbours][len(moved_kw) == 1 :]
        plan_kw[first:until] = mean.band[first:until].clip(solveh_banded(banded, moved_kw))
    return plan_kw
