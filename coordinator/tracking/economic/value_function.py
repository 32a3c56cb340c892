"""What stored energy is worth: stochastic dynamic programming by regression on sample paths.

The state is the batteries' summed energy, and the forecast's error in the present step, which tells something of the
errors to come. Going backwards from the horizon's end, each path carries the cost that it really meets from each energy
on. The cost-to-go is the mean of those costs over the paths with a similar error. Decisions rest on that mean alone,
so no path knows its own future. The slope of the cost-to-go is the water value of hydropower scheduling.

References
----------
Longstaff and Schwartz (2001), with a local mean in place of their polynomial; Boogert and de Jong (2008) for storage.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from codispatch.coordinator.tracking.economic.step_decision import (
    FIXED_ENERGY,
    ON_PLAN,
    best_power,
    curtailment_kw,
    energy_after_kwh,
    interpolate,
    power_range_kw,
    step_cost,
)
from codispatch.coordinator.tracking.economic.storage_problem import ENERGY_POINTS, StorageProblem
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.compilation import compiled

_NODES = 5  # The errors at which the cost-to-go is known. They lie evenly about zero.
_NODE_SPACING = 0.8  # In standard deviations of a step's error.
_PRIOR_PATHS = 1.0  # The weight, at every node, of the mean over all paths.
_REGRESSION_PATHS = 32
_NUDGE = 1e-6  # Of the energy grid's step: the change of power by which derivatives are taken.


@dataclass(frozen=True, eq=False)
class Rollout:
    """What the tracker does on N paths. Shapes are (N, T)."""

    import_kw: FloatArray
    plan_gradient: FloatArray  # of a path's whole cost, by the plan of each step
    cost: FloatArray  # (N,)


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """The expected cost from the end of each step on, by the step's error and the batteries' energy."""

    problem: StorageProblem
    cost_to_go: FloatArray  # (T, nodes, energy points)
    node_spacing_kw: FloatArray  # (T,)

    @classmethod
    def of(cls, problem: StorageProblem, plan_kw: FloatArray) -> "ValueFunction":
        """Solve the dynamic programme for a plan."""
        spacing_kw = _NODE_SPACING * problem.error_size_kw
        errors_kw = problem.errors_kw[:: max(len(problem.errors_kw) // _REGRESSION_PATHS, 1)]
        nodes = _node_of(errors_kw, spacing_kw)
        cost_to_go = _solve_backwards(
            problem.steps, problem.load_kw + errors_kw, nodes, plan_kw, problem.final_per_kwh, problem.samples
        )
        return cls(problem, cost_to_go, spacing_kw)

    def at(self, step: int, error_kw: float) -> FloatArray:
        """Return the cost-to-go on the energy grid, after a step whose load is `error_kw` above its forecast."""
        node = float(_node_of(np.array(error_kw), self.node_spacing_kw[step]))
        return _between_nodes(self.cost_to_go[step], node, np.empty(ENERGY_POINTS))

    def roll_out(self, plan_kw: FloatArray, errors_kw: FloatArray, costs: Any = None) -> Rollout:
        """Simulate the tracker under a plan, on paths of the error. `costs` are other `StepTerms` to judge it by."""
        problem = self.problem
        return Rollout(
            *_simulate(
                problem.steps,
                problem.steps if costs is None else costs,
                self.cost_to_go,
                problem.energy_kwh,
                problem.load_kw + errors_kw,
                _node_of(errors_kw, self.node_spacing_kw),
                plan_kw,
                problem.final_per_kwh,
                problem.samples,
            )
        )


def _node_of(errors_kw: FloatArray, spacing_kw: FloatArray) -> FloatArray:
    """Return where errors lie among the nodes, as a fractional index."""
    return np.clip(ratio(errors_kw, spacing_kw, otherwise=0) + (_NODES - 1) / 2, 0, _NODES - 1)


@compiled(error_model="numpy", inline="always")
def _between_nodes(by_node: FloatArray, node: float, out: FloatArray) -> FloatArray:
    below = min(int(node), _NODES - 2)
    for point in range(len(out)):
        out[point] = by_node[below, point] + (node - below) * (by_node[below + 1, point] - by_node[below, point])
    return out


@compiled(error_model="numpy")
def _solve_backwards(
    steps: Any, load_kw: FloatArray, nodes: FloatArray, plan_kw: FloatArray, final_per_kwh: float, samples: int
) -> FloatArray:
    paths = len(load_kw)
    cost_to_go = np.zeros((len(steps), _NODES, ENERGY_POINTS))
    path_cost = np.empty((paths, ENERGY_POINTS))  # What each path really costs from the end of the step at hand.
    for path in range(paths):
        for point in range(ENERGY_POINTS):
            path_cost[path, point] = -final_per_kwh * point * steps[0].grid_step_kwh
    expected = np.empty(ENERGY_POINTS)
    earlier = np.empty(ENERGY_POINTS)
    for index in range(len(steps) - 1, -1, -1):
        step = steps[index]
        for node in range(_NODES):
            total_weight = 0.0
            for path in range(paths):
                weight = max(1 - abs(nodes[path, index] - node), 0.0) + _PRIOR_PATHS / paths
                total_weight += weight
                for point in range(ENERGY_POINTS):
                    cost_to_go[index, node, point] += weight * path_cost[path, point]
            for point in range(ENERGY_POINTS):
                cost_to_go[index, node, point] /= total_weight
        for path in range(paths):
            load = load_kw[path, index]
            later = path_cost[path]
            _between_nodes(cost_to_go[index], nodes[path, index], expected)
            for point in range(ENERGY_POINTS):
                energy_kwh = step.grid_start_kwh + point * step.grid_step_kwh
                low_kw, high_kw = power_range_kw(step, energy_kwh, load)
                power_kw, _ = best_power(step, expected, energy_kwh, load, plan_kw[index], low_kw, high_kw, samples)
                after_kwh = energy_after_kwh(step, energy_kwh, power_kw)
                earlier[point] = step_cost(step, load, power_kw, plan_kw[index]) + interpolate(step, later, after_kwh)
            for point in range(ENERGY_POINTS):
                later[point] = earlier[point]
    return cost_to_go


@compiled(error_model="numpy")
def _simulate(
    steps: Any,
    costs: Any,
    cost_to_go: FloatArray,
    start_kwh: float,
    load_kw: FloatArray,
    nodes: FloatArray,
    plan_kw: FloatArray,
    final_per_kwh: float,
    samples: int,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Run the tracker forwards on each path, and then take the cost's gradient backwards, by the adjoint method.

    A step on plan passes a change of the plan on to the batteries. A step that ends at a fixed energy makes up for any
    change of the energy before it, so that later steps do not see it.
    """
    import_kw = np.empty(load_kw.shape)
    gradient = np.empty(load_kw.shape)
    total = np.zeros(len(load_kw))
    power_kw = np.empty(len(steps))
    settled_by = np.empty(len(steps), dtype=np.int64)
    expected = np.empty(ENERGY_POINTS)
    nudge_kw = _NUDGE * steps[0].grid_step_kwh / steps[0].step_h
    for path in range(len(load_kw)):
        energy_kwh = start_kwh
        for index in range(len(steps)):
            step, load, plan = steps[index], load_kw[path, index], plan_kw[index]
            _between_nodes(cost_to_go[index], nodes[path, index], expected)
            low_kw, high_kw = power_range_kw(step, energy_kwh, load)
            power, settled_by[index] = best_power(step, expected, energy_kwh, load, plan, low_kw, high_kw, samples)
            power_kw[index] = power
            import_kw[path, index] = load + power + curtailment_kw(step, load + power, plan)
            energy_kwh = energy_after_kwh(step, energy_kwh, power)
        total[path] = -final_per_kwh * (energy_kwh - start_kwh)
        per_kwh = -final_per_kwh  # The derivative of the later steps' cost by the energy before them.
        for index in range(len(steps) - 1, -1, -1):
            step, load, plan, power = costs[index], load_kw[path, index], plan_kw[index], power_kw[index]
            cost = step_cost(step, load, power, plan)
            total[path] += cost
            kwh_per_kw = (energy_after_kwh(step, 0.0, power + nudge_kw) - energy_after_kwh(step, 0.0, power)) / nudge_kw
            follows = settled_by[index] == ON_PLAN
            moved = step_cost(step, load, power + nudge_kw * follows, plan + nudge_kw)
            gradient[path, index] = (moved - cost) / nudge_kw + per_kwh * kwh_per_kw * follows
            if settled_by[index] == FIXED_ENERGY:
                per_kwh = -(step_cost(step, load, power + nudge_kw, plan) - cost) / nudge_kw / kwh_per_kw
            per_kwh *= step.retention
    return import_kw, gradient, total
