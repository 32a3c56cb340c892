"""The cheapest path of one battery's expected energy under chance constraints, by dynamic programming.

The problem is not convex: the constraint may allow two intervals, losses may pay, and a converter may have a dead
band. So a first pass searches a grid over the whole range, and later ones a narrowing tube around the best path. A
move of the energy has one power, so nothing is ever charged and discharged at once.

References
----------
Appino's thesis, problem (3.38). Its two slacks come to one price on the probability that is lacking.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from codispatch.coordinator.losses import terminal_kw
from codispatch.forecast.logistic import TwoLogistics
from codispatch.model.arrays import FloatArray
from codispatch.model.compilation import compiled

_GRID, _TUBE, _NARROWING = 49, 9, 2.0
_FINEST = 1e-7  # Of the largest range of energy.
_MOST_PASSES = 400


class ChanceProblem(NamedTuple):
    """With e the expected energy, p the power that moves it, and g = load + p, minimise the sum over the steps of

    step * [import_per_kwh * g⁺ + export_per_kwh * g⁻ + import_per_kw2h * g⁺² + export_per_kw2h * g⁻²
            + pull_per_kw2h * (p − aim)² + Σ beyond_per_kwh * distance(p, band)
            + dead_per_kwh * (depth(p, dead band) + depth(p, shunned))]
    + per_probability * max(level − F(e − low) + F(e − high), 0)

    F is the distribution of the energy that errors take out of the battery. Arrays have one value a step, on their
    last axis.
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
    aim_kw: FloatArray
    pull_per_kw2h: float
    bands_kw: FloatArray  # (B, 2, T) the least and the most power, of B kinds
    beyond_per_kwh: FloatArray  # (B,)
    dead_band_kw: float
    shunned_kw: FloatArray  # (2, T) between these, errors take the power into the dead band too often
    dead_per_kwh: float
    low_kwh: FloatArray  # the battery's bounds
    high_kwh: FloatArray
    logistics: FloatArray  # (3, 2, T) the weights, centres and scales of F
    level: FloatArray
    per_probability: FloatArray


@compiled(error_model="numpy")
def cheapest_path(problem: ChanceProblem) -> tuple[FloatArray, float]:
    """The energy at the end of each step, and its cost. It is the global optimum, to within the first grid."""
    least_kwh, range_kwh = problem.least_kwh, problem.most_kwh - problem.least_kwh
    path_kwh, cost = _best_among(problem, least_kwh[:, None] + np.outer(range_kwh, np.linspace(0, 1, _GRID)))
    spacing_kwh, offsets = range_kwh.max() / (_GRID - 1) / _NARROWING, np.arange(_TUBE) - _TUBE // 2
    for _ in range(_MOST_PASSES):
        if spacing_kwh <= _FINEST * range_kwh.max():
            break
        tube_kwh = path_kwh[:, None] + spacing_kwh * offsets
        found_kwh, found = _best_among(
            problem, np.minimum(np.maximum(tube_kwh, least_kwh[:, None]), problem.most_kwh[:, None])
        )
        at_edge = np.abs(found_kwh - path_kwh).max() > (offsets[-1] - 0.5) * spacing_kwh
        if not (at_edge and found < cost - 1e-12 * abs(cost)):
            spacing_kwh /= _NARROWING
        if found < cost:
            path_kwh, cost = found_kwh, found
    return path_kwh, cost


@compiled(error_model="numpy")
def _best_among(problem: ChanceProblem, points_kwh: FloatArray) -> tuple[FloatArray, float]:
    """The cheapest path through one of each step's points, shape (T, G)."""
    steps, count = points_kwh.shape
    came_from, so_far, moves = np.zeros((steps, count), dtype=np.int64), np.zeros(count), np.empty(count)
    before_kwh, reached = np.full(count, problem.start_kwh), np.empty(count)
    for step in range(steps):
        for point in range(count):
            _price_moves(problem, step, before_kwh, points_kwh[step, point], moves)
            best = 0
            for earlier in range(count):
                moves[earlier] += so_far[earlier]
                best = earlier if moves[earlier] < moves[best] else best
            came_from[step, point], reached[point] = (
                best,
                moves[best] + _lacking(problem, step, points_kwh[step, point]),
            )
        so_far, reached, before_kwh = reached, so_far, points_kwh[step]
    path_kwh, point = np.empty(steps), int(np.argmin(so_far))
    for step in range(steps - 1, -1, -1):
        path_kwh[step], point = points_kwh[step, point], came_from[step, point]
    return path_kwh, so_far.min()


@compiled(error_model="numpy", inline="always")
def _price_moves(problem: ChanceProblem, step: int, before_kwh: FloatArray, to_kwh: float, costs: FloatArray) -> None:
    for point in range(len(costs)):
        stored_kw = (to_kwh - problem.retention * before_kwh[point]) / problem.step_h
        power_kw = terminal_kw(stored_kw, problem.efficiency)
        drawn_kw, fed_kw = max(problem.load_kw[step] + power_kw, 0.0), min(problem.load_kw[step] + power_kw, 0.0)
        per_h = drawn_kw * (problem.import_per_kwh[step] + problem.import_per_kw2h * drawn_kw)
        per_h += fed_kw * (problem.export_per_kwh[step] + problem.export_per_kw2h * fed_kw)
        per_h += problem.pull_per_kw2h * (power_kw - problem.aim_kw[step]) ** 2
        per_h += problem.dead_per_kwh * max(min(abs(power_kw), problem.dead_band_kw - abs(power_kw)), 0.0)
        shunned_kw = min(power_kw - problem.shunned_kw[0, step], problem.shunned_kw[1, step] - power_kw)
        per_h += problem.dead_per_kwh * max(shunned_kw, 0.0)
        for band in range(len(problem.beyond_per_kwh)):
            beyond_kw = max(problem.bands_kw[band, 0, step] - power_kw, power_kw - problem.bands_kw[band, 1, step], 0.0)
            per_h += problem.beyond_per_kwh[band] * beyond_kw
        costs[point] = problem.step_h * per_h


@compiled(error_model="numpy", inline="always")
def _lacking(problem: ChanceProblem, step: int, energy_kwh: float) -> float:
    probability, logistics = 0.0, problem.logistics
    for part in range(2):
        centred_kwh, scale_kwh = energy_kwh - logistics[1, part, step], logistics[2, part, step]
        not_empty = 1 / (1 + np.exp((problem.low_kwh[step] - centred_kwh) / scale_kwh))
        overfull = 1 / (1 + np.exp((problem.high_kwh[step] - centred_kwh) / scale_kwh))
        probability += logistics[0, part, step] * (not_empty - overfull)
    return problem.per_probability[step] * max(problem.level[step] - probability, 0.0)


_NEARLY = 0.995  # Of the best probability that a step allows. The very best is one point, and jumps from step to step.


@dataclass(frozen=True, eq=False)
class ChanceConstraint:
    drain: TwoLogistics  # of the energy that errors will have taken out of the battery
    low_kwh: FloatArray  # (T,)
    high_kwh: FloatArray  # (T,)
    scan_kwh: FloatArray  # (G, T) the expected energies that each step allows, finely

    def within(self, energy_kwh: FloatArray) -> FloatArray:
        return self.drain.cdf(energy_kwh - self.low_kwh) - self.drain.cdf(energy_kwh - self.high_kwh)

    @cached_property
    def _scanned(self) -> FloatArray:
        return self.within(self.scan_kwh)

    def softened(self, level: float) -> tuple["ChanceConstraint", FloatArray]:
        """What to plan each step by, and for which level.

        Where the level is out of reach, the odds are moved so that they peak where empty and full are equally likely.
        Their own peak would leave the long tail of skewed errors uncovered, and those errors last for many steps.
        """
        scan_kwh, best, steps = self.scan_kwh, self._scanned.max(axis=0), np.arange(len(self.low_kwh))
        empty, full = 1 - self.drain.cdf(scan_kwh - self.low_kwh), self.drain.cdf(scan_kwh - self.high_kwh)
        shift_kwh = scan_kwh[np.abs(empty - full).argmin(axis=0), steps] - scan_kwh[self._scanned.argmax(axis=0), steps]
        drain = replace(self.drain, centre=self.drain.centre + shift_kwh * (best < min(level, _NEARLY)))
        odds = replace(self, drain=drain)
        return odds, np.minimum(level, _NEARLY * odds._scanned.max(axis=0))

    def corridor(self, path_kwh: FloatArray, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The interval around a path in which each step keeps its level, or is no worse off than on the path."""
        scan_kwh, unsafe = self.scan_kwh, self._scanned < np.minimum(level, self.within(path_kwh))
        below_kwh = np.where(unsafe & (scan_kwh < path_kwh), scan_kwh, -np.inf).max(axis=0)
        above_kwh = np.where(unsafe & (scan_kwh > path_kwh), scan_kwh, np.inf).min(axis=0)
        safe_kwh = np.where((below_kwh < scan_kwh) & (scan_kwh < above_kwh), scan_kwh, path_kwh)
        return np.minimum(safe_kwh.min(axis=0), path_kwh), np.maximum(safe_kwh.max(axis=0), path_kwh)
