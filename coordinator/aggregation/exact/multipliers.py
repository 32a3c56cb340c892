"""What ties the units together, as prices: the task's costs and limits, their multipliers, and the bound they prove.

Limits and floors are exact penalties, so every task has an optimum. Each rank of the priorities costs several times
as much as all that could be gained in the ranks below it: excess over a limit, then due energy, then final energy.
With losses the order is not strict: a little more excess is accepted where it buys several times as much due energy.
Where the load alone passes a limit, excess that the units add counts at least twice. Otherwise they would make one
step's overload worse to relieve another's, for a gain in price or to burn energy.
A unit's shortfalls are summed over its floors, so a battery below its band counts in every step, and a car once.
"""

from dataclasses import dataclass

import numpy as np

from codispatch.coordinator.aggregation.exact.problem import FleetProblem, LimitNodes
from codispatch.coordinator.aggregation.exact.shard import Extent, Report
from codispatch.coordinator.aggregation.exact.sweep import Hinges, Signal, Smooth, add_smooth_price
from codispatch.model.arrays import BoolArray, FloatArray, IntArray

_SPREAD, _DEVIATION, _PEAK, _LIMITS = range(4)  # Hinges. From _LIMITS on come those of each node:
_PER_NODE, _TOLL = 5, 4  # its upper and lower limit, the same widened to its load, and its toll.
_RANK = 3.0  # How many times a priority outweighs the next, losses aside.
_STIFFNESS = 4.0  # At first, a quarter of the units' power beyond a corner moves its price over the range of prices.
_SOFTEST, _FIRMEST = 1e-3, 1e6  # Factors on that.
_LEAST_CURVATURE = 3e-5  # Of the range of prices over a unit's power. Less would cost digits of the schedules.
_MANY_UNITS = 300  # Beyond this, the least curvature would come near that of real costs, and slow the sweeps.
_LEAST_COST = 1e-3  # Of the range of prices on the units' full power. Costs nearer to zero set no scale for a gap.


@dataclass(frozen=True, eq=False)
class Penalties:
    """Per kWh."""

    excess: FloatArray  # (G + 1, 1) higher where a unit must yield several kWh to take one off the node
    added_excess: FloatArray  # on top, beyond the widened limits
    floors: FloatArray  # (2,) short of due and of final energy


@dataclass(frozen=True)
class Score:
    cost: float
    penalty: float  # for excess and shortfalls, and the tolls and wear
    scale: float  # what a gap is a share of

    @property
    def merit(self) -> float:
        """What is minimised."""
        return self.cost + self.penalty


class Coupling:
    """The coordinator's side of the problem. Its state is the hinges' multipliers, and factors on their stiffness."""

    def __init__(self, task: FleetProblem, nodes: LimitNodes, extent: Extent) -> None:
        self.task, self.nodes, self._units = task, nodes, max(extent.units, 1)
        self.size_kw = np.where(extent.size_kw > 0, extent.size_kw, 1.0)
        self.low_kw, self.high_kw = nodes.load_kw + extent.low_kw, nodes.load_kw + extent.high_kw
        self.smooth, self.has_losses, self._kept = _smooth(task), extent.efficiency < 1, extent.efficiency
        self._full_kwh = self.size_kw[0] * task.steps * task.step_h
        self.price_range, dearest = self._price_scales()
        rank = _RANK / max(extent.efficiency, 0.25)
        least_share = np.ones((len(nodes), 1))
        np.minimum.at(least_share[:, 0], nodes.paths.node, nodes.paths.share)
        excess, self.widened = extent.floors * rank**3 * dearest / least_share, nodes.widened()
        self.penalties = Penalties(excess, rank / _RANK * excess, np.array([rank**2, rank]) * dearest)
        self._rows, self.hinges = self._hinges()
        self._is_limit = (self._rows >= _LIMITS) & ((self._rows - _LIMITS) % _PER_NODE != _TOLL)
        self._firmness = 1.0
        self._boost, self._residual_kw = np.ones_like(self.hinges.low), np.zeros_like(self.hinges.low)

    @property
    def is_separable(self) -> bool:
        """Whether the prices are the same whatever the units do."""
        return not (self._smooth_curvature().any() or (self.hinges.low < self.hinges.high).any())

    def waste_pays(self, price: FloatArray) -> bool:
        """Whether some unit could gain by charging and discharging at once. Steps are on the last axis."""
        return bool((price * (1 - self._kept) + self.task.wear_per_kwh * (1 + self._kept) < 0).any())

    def memory(self) -> tuple[FloatArray, FloatArray, float]:
        multiplier = np.zeros((_LIMITS + _PER_NODE * len(self.nodes), self.task.steps))
        multiplier[self._rows] = self.hinges.multiplier
        return multiplier, self.hinges.level_kw[self._rows == _PEAK], self._firmness

    def recall(self, multiplier: FloatArray, peak_kw: FloatArray, firmness: float) -> None:
        """Start from the `memory` of a similar task. Nodes that were added since come last."""
        known = self._rows < len(multiplier)
        hinges, rows = self.hinges, self._rows[known]
        hinges.multiplier[known] = np.clip(multiplier[rows], hinges.low[known], hinges.high[known])
        self._firmness = firmness
        if len(peak_kw):
            hinges.level_kw[self._rows == _PEAK] = np.maximum(peak_kw, self.task.peak_so_far_kw)

    def signal(self, report: Report, wear: float) -> Signal:
        hinges = self.hinges._replace(stiffness=self._firmness * self._boost * self.hinges.stiffness)
        bends = (hinges.low < hinges.high).any(axis=1)
        curvature = np.zeros_like(self.nodes.load_kw)
        widened = (self._rows - _LIMITS) % _PER_NODE >= 2
        for limits in (bends & self._is_limit & ~widened, bends & self._is_limit & widened):
            if limits.any():  # A flow is never at both its upper and its lower limit, so they count as one.
                steepest = np.zeros_like(curvature)
                np.maximum.at(steepest, hinges.node[limits], hinges.stiffness[limits])
                curvature += steepest
        curvature[0] += hinges.stiffness[bends & ~self._is_limit].sum(axis=0) + self._smooth_curvature()
        least = (
            _LEAST_CURVATURE
            * self.price_range
            / self.size_kw[0]
            * (self._units if self.is_separable else min(self._units, _MANY_UNITS))
        )
        curvature[0] = np.maximum(curvature[0], max(least, 1e-3 * self._smooth_curvature().max()))
        return Signal(
            self.nodes.paths,
            self.flow_kw(report),
            self.smooth,
            hinges,
            curvature,
            self.task.each_step(wear + self.task.wear_per_kwh),
        )

    def flow_kw(self, report: Report) -> FloatArray:
        return self.nodes.load_kw + report.power_kw

    def update(self, report: Report) -> float:
        """Move the multipliers to the prices that the units last saw. Returns how far that is, as money.

        A residual that repeats means that no unit reacts: the price is far from where one will, as when it must rise
        to a penalty. Such an entry is stiffened quickly and relaxes slowly.
        """
        hinges, flow_kw = self.hinges, self.flow_kw(report)
        stiffness = self._firmness * self._boost * hinges.stiffness
        for k in np.flatnonzero(self._rows == _PEAK):
            pressure_kw = flow_kw[0] + hinges.multiplier[k] / stiffness[k]
            level_kw = _level_under(pressure_kw, stiffness[k], self.task.demand_per_kw / self.task.step_h)
            hinges.level_kw[k] = max(level_kw, self.task.peak_so_far_kw)
        pushed = hinges.multiplier + stiffness * (flow_kw[hinges.node] - hinges.level_kw)
        multiplier = np.clip(pushed, hinges.low, hinges.high)
        residual_kw = (multiplier - hinges.multiplier) / stiffness
        hinges.multiplier[:] = multiplier
        size_kw = np.abs(residual_kw)
        persists = (np.abs(residual_kw - self._residual_kw) < 0.05 * size_kw) & (
            size_kw > 0.03 * size_kw.max(initial=0)
        )
        self._boost = np.clip(self._boost * np.where(persists, 3, 0.95), 1, _FIRMEST)
        self._residual_kw = residual_kw
        return float(self.task.step_h * self.price_range * size_kw.sum())

    def rebalance(self, residual: float, regret: float, wear: float) -> None:
        """Stiff hinges settle the multipliers sooner, and soft ones the schedules. Help whichever lags.

        The regret is what units could still save at the present prices; what the wear causes of it says nothing.
        """
        if residual > 50 * regret:
            self._firmness = min(2 * self._firmness, _FIRMEST)
        elif regret > max(residual, wear * self._full_kwh):
            self._firmness = max(self._firmness / 2, _SOFTEST)

    def minorant(self, import_kw: FloatArray) -> tuple[FloatArray, float]:
        """A price on the power behind each node, and a constant, that together never exceed costs and excess penalty.

        The differentiable costs give their tangent at `import_kw`, and each hinge the line with its multiplier's slope.
        """
        task, hinges, smooth = self.task, self.hinges, self.smooth
        price = np.zeros_like(self.nodes.load_kw)
        add_smooth_price(smooth, import_kw, 0, price[0])
        corners = task.deviation_per_kwh * np.abs(import_kw - task.committed_kw)
        corners -= task.spread_per_kwh * np.minimum(import_kw, 0)
        constant = task.cost(import_kw) - task.demand_per_kw * max(import_kw.max() - task.peak_so_far_kw, 0)
        constant += task.step_h * (price[0] * (task.load_kw - import_kw) - corners).sum()
        multiplier, level_kw = hinges.multiplier.copy(), hinges.level_kw.copy()
        for k in np.flatnonzero(self._rows == _PEAK):
            multiplier[k] /= max(task.step_h * multiplier[k].sum() / task.demand_per_kw, 1)
            level_kw[k] = task.peak_so_far_kw
        np.add.at(price, hinges.node, multiplier)
        constant += task.step_h * (multiplier * (self.nodes.load_kw[hinges.node] - level_kw)).sum()
        return price, float(constant)

    def score(self, report: Report) -> Score:
        flow_kw = self.flow_kw(report)
        cost, penalties = self.task.cost(flow_kw[0]), self.penalties
        per_h = penalties.excess * self.nodes.excess_kw(flow_kw)
        per_h += penalties.added_excess * self.widened.excess_kw(flow_kw)
        penalty = self.task.step_h * per_h.sum() + (penalties.floors * report.short_kwh).sum() + self.steering(report)
        return Score(cost, float(penalty), max(abs(cost), float(_LEAST_COST * self.price_range * self._full_kwh)))

    def steering(self, report: Report) -> float:
        return float(self.task.step_h * (self.nodes.toll_per_kwh * self.flow_kw(report)).sum() + report.worn)

    def overcharge(self, report: Report) -> float:
        """How much less than its penalty the present excess would cost to remove, going by the multipliers."""
        hinges, limits = self.hinges, self._is_limit
        beyond_kw = self.flow_kw(report)[hinges.node[limits]] - hinges.level_kw[limits]
        full = np.maximum(hinges.low[limits] * beyond_kw, hinges.high[limits] * beyond_kw)
        return float(self.task.step_h * (full - np.maximum(hinges.multiplier[limits] * beyond_kw, 0)).sum())

    def is_overruled(self) -> BoolArray:
        """Where a limit's multiplier has reached the penalty, so that the limit gives way. Shape (G + 1, T)."""
        overruled = np.zeros(self.nodes.load_kw.shape, dtype=bool)
        hinges, limits = self.hinges, self._is_limit
        penalty = np.maximum(hinges.high[limits], -hinges.low[limits])
        at_penalty = (np.abs(hinges.multiplier[limits]) >= penalty) & (penalty > 0)
        np.logical_or.at(overruled, self.hinges.node[self._is_limit], at_penalty)
        return overruled

    def _smooth_curvature(self) -> FloatArray:
        return np.maximum(self.smooth.rising, self.smooth.falling) + 4 * self.smooth.ramp

    def _price_scales(self) -> tuple[float, float]:
        """How much marginal prices typically differ, and how large they can be at most."""
        task, smooth, ends_kw = self.task, self.smooth, np.stack([self.low_kw[0], self.high_kw[0]])
        ends = smooth.base + smooth.rising * np.maximum(ends_kw, 0) + smooth.falling * np.minimum(ends_kw, 0)
        ends += np.stack([-task.spread_per_kwh - task.deviation_per_kwh, task.each_step(task.deviation_per_kwh)])
        ramp = 2 * smooth.ramp * np.ptp(np.append(ends_kw, task.previous_kw if task.previous_kw is not None else []))
        peak = task.demand_per_kw / task.step_h
        dearest = np.abs(ends).max() + ramp + peak + self.nodes.toll_per_kwh.max() + np.max(task.wear_per_kwh)
        usual = max(np.ptp(ends), 0.1 * np.abs(ends).max()) + ramp + peak / task.steps
        return (float(usual or dearest), float(dearest)) if dearest > 0 else (1.0, 1.0)

    def _hinges(self) -> tuple[IntArray, Hinges]:
        """The hinges that matter, and their places among all. A corner out of the units' reach leaves one slope."""
        task, nodes, penalties = self.task, self.nodes, self.penalties
        node = np.concatenate([np.zeros(_LIMITS, dtype=np.int64), np.repeat(np.arange(len(nodes)), _PER_NODE)])
        level_kw, low, high = np.zeros((3, len(node), task.steps))
        low[_SPREAD] = -task.spread_per_kwh
        level_kw[_DEVIATION], high[_DEVIATION] = task.committed_kw, task.deviation_per_kwh
        low[_DEVIATION] = -high[_DEVIATION]
        level_kw[_PEAK], high[_PEAK] = task.peak_so_far_kw, task.demand_per_kw / task.step_h
        sides = (
            (high, 1, nodes.highest_kw, self.widened.highest_kw),
            (low, -1, nodes.lowest_kw, self.widened.lowest_kw),
        )
        for first, (slope, sign, limit_kw, widened_kw) in enumerate(sides, start=_LIMITS):
            own, further = slice(first, None, _PER_NODE), slice(first + 2, None, _PER_NODE)
            same = widened_kw == limit_kw  # Then one hinge does for both.
            level_kw[own], slope[own] = limit_kw, sign * (penalties.excess + same * penalties.added_excess)
            level_kw[further], slope[further] = widened_kw, sign * np.where(same, 0, penalties.added_excess)
        low[_LIMITS + _TOLL :: _PER_NODE] = high[_LIMITS + _TOLL :: _PER_NODE] = nodes.toll_per_kwh
        never_above, never_below = self.high_kw[node] <= level_kw, self.low_kw[node] >= level_kw
        never_below[_PEAK] = False  # Its level moves.
        level = np.clip(0, low, high)
        low, high = (
            np.where(never_below, np.where(never_above, level, high), low),
            np.where(never_above, np.where(never_below, level, low), high),
        )
        level_kw[_PEAK] = max(task.peak_so_far_kw, task.load_kw.max())
        level_kw[np.isinf(level_kw)] = 0
        rows = np.flatnonzero((low != 0).any(axis=1) | (high != 0).any(axis=1))
        stiffness = np.repeat(_STIFFNESS * self.price_range / self.size_kw[node, None], task.steps, axis=1)
        low, high = low[rows], high[rows]
        return rows, Hinges(node[rows], level_kw[rows], low, high, np.clip(0, low, high), stiffness[rows])


def _smooth(task: FleetProblem) -> Smooth:
    return Smooth(
        base=task.each_step(task.import_per_kwh - 2 * task.tracking_per_kw2h * task.target_kw),
        rising=task.each_step(2 * (task.import_per_kw2h + task.tracking_per_kw2h)),
        falling=task.each_step(2 * (task.export_per_kw2h + task.tracking_per_kw2h)),
        ramp=float(2 * task.ramp_per_kw2 / task.step_h),
        previous_kw=np.nan if task.previous_kw is None else float(task.previous_kw),
    )


def _level_under(values: FloatArray, weight: FloatArray, above: float) -> float:
    """The level for which Σ weight * max(values − level, 0) = above."""
    order = np.argsort(-values, kind="stable")
    return float(((np.cumsum((weight * values)[order]) - above) / np.cumsum(weight[order])).max())
