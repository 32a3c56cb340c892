"""The cheapest path of one battery's expected energy under chance constraints, by dynamic programming.

The problem is not convex: the constraint may allow two intervals, losses may pay, and a converter may have a dead
band. So a first pass searches a grid over the whole range, and later passes a narrowing tube around the best path.
Each transition of the energy has one power, so nothing is ever charged and discharged at once.

References
----------
Appino's thesis, problem (3.38). Its two slack variables come to one penalty on the probability that is missing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from codispatch.coordinator.compiled_costs import energy_cost_per_h, wear_cost_per_h
from codispatch.coordinator.losses import terminal_kw
from codispatch.forecast.logistic import TwoLogistics
from codispatch.model.arrays import FloatArray
from codispatch.model.compilation import compiled

_GRID_POINTS = 49
_TUBE_POINTS = 9
_NARROWING = 2.0
_FINEST_SPACING = 1e-7  # Of the largest range of energy.
_MAX_PASSES = 400
_NEARLY_BEST = 0.995  # Of the best probability that a step allows. The very best is a point that jumps between steps.


@dataclass(frozen=True, eq=False)
class ChanceConstraint:
    """The probability that a battery is within its bounds, as a function of its expected energy: Appino (3.31)."""

    error: TwoLogistics  # the distribution of the energy that forecast errors will have taken out of the battery
    low_kwh: FloatArray  # (T,)
    high_kwh: FloatArray  # (T,)
    grid_kwh: FloatArray  # (G, T) a fine grid of the expected energies that each step allows

    def probability(self, energy_kwh: FloatArray) -> FloatArray:
        """Return the probability of being within the bounds in each step, for an expected energy."""
        return self.error.cdf(energy_kwh - self.low_kwh) - self.error.cdf(energy_kwh - self.high_kwh)

    @cached_property
    def _grid_probability(self) -> FloatArray:
        return self.probability(self.grid_kwh)

    def softened(self, level: float) -> tuple["ChanceConstraint", FloatArray]:
        """Return the constraint to plan by, and a level for each step that it can reach.

        Where the level is out of reach, the distribution is shifted so that the probability peaks where running empty
        and running full are equally likely. Its true peak would leave the long tail of skewed errors uncovered, and
        those errors last for many steps.
        """
        grid_kwh = self.grid_kwh
        steps = np.arange(len(self.low_kwh))
        empty, full = 1 - self.error.cdf(grid_kwh - self.low_kwh), self.error.cdf(grid_kwh - self.high_kwh)
        balanced_kwh = grid_kwh[np.abs(empty - full).argmin(axis=0), steps]
        shift_kwh = balanced_kwh - grid_kwh[self._grid_probability.argmax(axis=0), steps]
        out_of_reach = self._grid_probability.max(axis=0) < min(level, _NEARLY_BEST)
        shifted = replace(self, error=replace(self.error, centre=self.error.centre + shift_kwh * out_of_reach))
        return shifted, np.minimum(level, _NEARLY_BEST * shifted._grid_probability.max(axis=0))

    def corridor(self, path_kwh: FloatArray, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the interval around a path in which each step keeps its level, or is no worse off than on the path."""
        grid_kwh = self.grid_kwh
        unsafe = self._grid_probability < np.minimum(level, self.probability(path_kwh))
        below_kwh = np.where(unsafe & (grid_kwh < path_kwh), grid_kwh, -np.inf).max(axis=0)
        above_kwh = np.where(unsafe & (grid_kwh > path_kwh), grid_kwh, np.inf).min(axis=0)
        safe_kwh = np.where((below_kwh < grid_kwh) & (grid_kwh < above_kwh), grid_kwh, path_kwh)
        return np.minimum(safe_kwh.min(axis=0), path_kwh), np.maximum(safe_kwh.max(axis=0), path_kwh)


class ChanceProblem(NamedTuple):
    """The data of the dynamic programme. Arrays have one value for each step, on their last axis.

    With e the expected energy, p the power that moves it, and g = load + p, it minimises the sum over the steps of

        step * [import_per_kwh * g⁺ + export_per_kwh * g⁻ + import_per_kw2h * g⁺² + export_per_kw2h * g⁻²
                + wear_per_kwh * max(−p, 0) + tracking_per_kw2h * (p − target)² + Σ beyond_per_kwh * distance(p, band)
                + dead_per_kwh * (depth(p, dead band) + depth(p, avoided))]
        + per_probability * max(level − F(e − low) + F(e − high), 0)

    F is the distribution of the energy that errors take out of the battery.
    """

    step_h: float
    start_kwh: float
    efficiency: float
    retention: float
    least_kwh: FloatArray  # the range that is searched
    most_kwh: FloatArray
    load_kw: FloatArray
    import_per_kwh: FloatArray
    export_per_kwh: FloatArray
    import_per_kw2h: float
    export_per_kw2h: float
    target_kw: FloatArray
    tracking_per_kw2h: float
    bands_kw: FloatArray  # (B, 2, T) the least and the most power, of B kinds
    beyond_per_kwh: FloatArray  # (B,)
    dead_band_kw: float
    avoided_kw: FloatArray  # (2, T) between these, errors take the power into the dead band too often
    dead_per_kwh: float
    low_kwh: FloatArray  # the battery's bounds
    high_kwh: FloatArray
    logistics: FloatArray  # (3, 2, T) the weights, centres and scales of F
    level: FloatArray
    per_probability: FloatArray
    wear_per_kwh: float = 0.0


@compiled(error_model="numpy")
def cheapest_path(problem: ChanceProblem) -> tuple[FloatArray, float]:
    """Return the energy at the end of each step, and its cost. It is the global optimum, to within the first grid."""
    least_kwh, most_kwh = problem.least_kwh[:, None], problem.most_kwh[:, None]
    range_kwh = problem.most_kwh - problem.least_kwh
    path_kwh, cost = _shortest_path(problem, least_kwh + np.outer(range_kwh, np.linspace(0, 1, _GRID_POINTS)))
    spacing_kwh = range_kwh.max() / (_GRID_POINTS - 1) / _NARROWING
    offsets = np.arange(_TUBE_POINTS) - _TUBE_POINTS // 2
    for _ in range(_MAX_PASSES):
        if spacing_kwh <= _FINEST_SPACING * range_kwh.max():
            break
        tube_kwh = np.minimum(np.maximum(path_kwh[:, None] + spacing_kwh * offsets, least_kwh), most_kwh)
        new_path_kwh, new_cost = _shortest_path(problem, tube_kwh)
        at_edge = np.abs(new_path_kwh - path_kwh).max() > (offsets[-1] - 0.5) * spacing_kwh
        if not (at_edge and new_cost < cost - 1e-12 * abs(cost)):
            spacing_kwh /= _NARROWING
        if new_cost < cost:
            path_kwh, cost = new_path_kwh, new_cost
    return path_kwh, cost


@compiled(error_model="numpy")
def _shortest_path(problem: ChanceProblem, points_kwh: FloatArray) -> tuple[FloatArray, float]:
    """Return the cheapest path through one of each step's points, shape (T, G), by Bellman's forward recursion."""
    steps, count = points_kwh.shape
    predecessor = np.zeros((steps, count), dtype=np.int64)
    cost_before, cost_after, cost_via = np.zeros(count), np.empty(count), np.empty(count)
    before_kwh = np.full(count, problem.start_kwh)
    for step in range(steps):
        for point in range(count):
            _transition_costs(problem, step, before_kwh, points_kwh[step, point], cost_via)
            best = 0
            for earlier in range(count):
                cost_via[earlier] += cost_before[earlier]
                best = earlier if cost_via[earlier] < cost_via[best] else best
            predecessor[step, point] = best
            cost_after[point] = cost_via[best] + _chance_penalty(problem, step, points_kwh[step, point])
        cost_before, cost_after = cost_after, cost_before
        before_kwh = points_kwh[step]
    path_kwh = np.empty(steps)
    point = int(np.argmin(cost_before))
    for step in range(steps - 1, -1, -1):
        path_kwh[step] = points_kwh[step, point]
        point = predecessor[step, point]
    return path_kwh, cost_before.min()


@compiled(error_model="numpy", inline="always")
def _transition_costs(
    problem: ChanceProblem, step: int, before_kwh: FloatArray, after_kwh: float, costs: FloatArray
) -> None:
    """Fill `costs` with the cost of one step from each earlier energy to a given one."""
    for point in range(len(costs)):
        stored_kw = (after_kwh - problem.retention * before_kwh[point]) / problem.step_h
        power_kw = terminal_kw(stored_kw, problem.efficiency)
        import_kw = problem.load_kw[step] + power_kw
        buy, sell = problem.import_per_kwh[step], problem.export_per_kwh[step]
        per_h = energy_cost_per_h(import_kw, buy, sell, problem.import_per_kw2h, problem.export_per_kw2h)
        per_h += wear_cost_per_h(power_kw, problem.wear_per_kwh)
        per_h += problem.tracking_per_kw2h * (power_kw - problem.target_kw[step]) ** 2
        per_h += problem.dead_per_kwh * max(min(abs(power_kw), problem.dead_band_kw - abs(power_kw)), 0.0)
        depth_kw = min(power_kw - problem.avoided_kw[0, step], problem.avoided_kw[1, step] - power_kw)
        per_h += problem.dead_per_kwh * max(depth_kw, 0.0)
        for band in range(len(problem.beyond_per_kwh)):
            beyond_kw = max(problem.bands_kw[band, 0, step] - power_kw, power_kw - problem.bands_kw[band, 1, step], 0.0)
            per_h += problem.beyond_per_kwh[band] * beyond_kw
        costs[point] = problem.step_h * per_h


@compiled(error_model="numpy", inline="always")
def _chance_penalty(problem: ChanceProblem, step: int, energy_kwh: float) -> float:
    """Return the cost of the probability that an expected energy lacks of the step's level."""
    probability = 0.0
    for part in range(2):
        centred_kwh = energy_kwh - problem.logistics[1, part, step]
        scale_kwh = problem.logistics[2, part, step]
        not_empty = 1 / (1 + np.exp((problem.low_kwh[step] - centred_kwh) / scale_kwh))
        overfull = 1 / (1 + np.exp((problem.high_kwh[step] - centred_kwh) / scale_kwh))
        probability += problem.logistics[0, part, step] * (not_empty - overfull)
    return problem.per_probability[step] * max(problem.level[step] - probability, 0.0)
