"""The method of multipliers for what couples the units: the problem's costs and limits, seen as prices.

Limits and floors are exact penalties, so there is always an optimum. Each rank of the priorities costs several times
as much as all that could be gained in the ranks below it: excess over a limit, then required, then final energy,
and last the distance from a plan that keeps the ramp limit.
With losses the order is not strict: a little more excess is accepted where it buys several times the required energy.
Where the load alone passes a limit, excess that the units add counts at least twice. Otherwise they would make one
step's overload worse to relieve another's, for a gain in price or to burn energy.
A unit's shortfalls are summed over its floors, so a battery below its band counts in every step, and a car once.
"""

from dataclasses import dataclass

import numpy as np

from codispatch.coordinator.aggregation.exact.problem import FleetProblem, LimitNodes
from codispatch.coordinator.aggregation.exact.shard import FleetSummary, ScheduleSums
from codispatch.coordinator.aggregation.exact.sweep import Hinges, PriceSignal, SmoothCost, add_smooth_price
from codispatch.model.arrays import BoolArray, FloatArray, IntArray

_SPREAD, _DEVIATION, _PEAK, _RAMP, _LIMITS = range(5)  # Hinges. From _LIMITS on come those of each node:
_PER_NODE, _PENALTY_PRICE = 5, 4  # its upper and lower limit, the same widened to its load, and its penalty price.
_RANK = 3.0  # How many times a priority outweighs the next, losses aside.
_STIFFNESS = 4.0  # At first, a quarter of the units' power beyond a corner moves its price over the range of prices.
_SOFTEST, _FIRMEST = 1e-3, 1e6  # Factors on that.
_SETTLED_REGRET = 0.02  # Of the residual. With less regret than this, the units have reacted to the prices.
_LEAST_CURVATURE = 3e-5  # Of the range of prices over a unit's power. Less would cost digits of the schedules.
_MANY_UNITS = 300  # Beyond this, the least curvature would come near that of real costs, and slow the sweeps.
_RAMP_TOLERANCE = 1e-6  # Of the units' power. The plan is moved onto its ramp limit, so no repair has to do that.
_LEAST_COST = 1e-3  # Of the range of prices on the units' full power. Costs nearer to zero set no scale for a gap.


@dataclass(frozen=True, eq=False)
class Penalties:
    """The exact penalties, per kWh, on excess over limits and on energy short of floors."""

    excess: FloatArray  # (G + 1, 1) higher where a unit must yield several kWh to take one off the node
    added_excess: FloatArray  # on top, beyond the widened limits
    floors: FloatArray  # (2,) short of required and of final energy
    ramp: float  # on the distance from the nearest import that keeps the ramp limit; zero without such a limit


@dataclass(frozen=True)
class Score:
    """The value of some schedules."""

    cost: float
    penalty: float  # for excess and shortfalls, and the penalty prices and wear
    scale: float  # what a gap is a share of

    @property
    def merit(self) -> float:
        """The objective that is minimised: the cost plus the penalties."""
        return self.cost + self.penalty


class Coupling:
    """The coordinator's side of the problem. Its state is the hinges' multipliers, and factors on their stiffness.

    A *hinge* is a piecewise linear cost with one corner, such as a limit's penalty; see `Hinges`. Its *stiffness* is
    the penalty parameter of the augmented Lagrangian.
    """

    def __init__(self, problem: FleetProblem, nodes: LimitNodes, summary: FleetSummary) -> None:
        self.problem, self.nodes = problem, nodes
        self._units = max(summary.units, 1)
        self.size_kw = np.where(summary.size_kw > 0, summary.size_kw, 1.0)
        self.low_kw, self.high_kw = nodes.load_kw + summary.low_kw, nodes.load_kw + summary.high_kw
        self.smooth, self._slope = _smooth(problem), 2 * nodes.penalty_per_kw2h
        self.has_losses, self._round_trip = summary.efficiency < 1, summary.efficiency
        self._full_kwh = self.size_kw[0] * problem.steps * problem.step_h
        self.price_range, dearest = self._price_scales()
        dearest += summary.wear_per_kwh
        rank = _RANK / max(summary.efficiency, 0.25)
        ramp = rank * dearest * (np.isfinite(problem.max_ramp_kw) and problem.ramp_from < problem.steps)
        dearest += ramp
        least_share = np.ones((len(nodes), 1))
        np.minimum.at(least_share[:, 0], nodes.paths.node, np.abs(nodes.paths.share))
        excess = summary.floors * rank**3 * dearest * nodes.excess_weight / least_share
        self.widened = nodes.widened()
        self.penalties = Penalties(excess, rank / _RANK * excess, np.array([rank**2, rank]) * dearest, ramp)
        self._rows, self.hinges = self._hinges()
        self.hinges.level_kw[self._rows == _RAMP] = problem.within_ramp_limit(self.flow_kw(summary.sums)[0], np.inf)
        self._is_limit = (self._rows >= _LIMITS) & ((self._rows - _LIMITS) % _PER_NODE != _PENALTY_PRICE)
        self._firmness = 1.0
        self._may_boost, self._dearest = True, dearest
        self._boost, self._residual_kw = np.ones_like(self.hinges.low), np.zeros_like(self.hinges.low)

    @property
    def is_separable(self) -> bool:
        """Whether the prices are the same whatever the units do."""
        return not (self._smooth_curvature().any() or self._slope.any() or (self.hinges.low < self.hinges.high).any())

    def waste_pays(self, price: FloatArray) -> bool:
        """Return whether a unit could gain by charging and discharging at once. Steps are on the last axis."""
        return bool((price * (1 - self._round_trip) + self.problem.wear_per_kwh * (1 + self._round_trip) < 0).any())

    def memory(self) -> tuple[FloatArray, FloatArray, float]:
        """Return the multipliers, the peak level and the factor on the stiffness, for a warm start."""
        multiplier = np.zeros((_LIMITS + _PER_NODE * len(self.nodes), self.problem.steps))
        multiplier[self._rows] = self.hinges.multiplier
        return multiplier, self.hinges.level_kw[self._rows == _PEAK], self._firmness

    def recall(self, multiplier: FloatArray, peak_kw: FloatArray, firmness: float) -> None:
        """Start from the `memory` of a similar problem. Nodes that were added since come last."""
        known = self._rows < len(multiplier)
        hinges, rows = self.hinges, self._rows[known]
        hinges.multiplier[known] = np.clip(multiplier[rows], hinges.low[known], hinges.high[known])
        self._firmness = firmness
        if len(peak_kw):
            hinges.level_kw[self._rows == _PEAK] = np.maximum(peak_kw, self.problem.peak_so_far_kw)

    def signal(self, sums: ScheduleSums, wear: float) -> PriceSignal:
        """Return the prices for the next sweep, with `wear` added to the price on throughput."""
        hinges = self.hinges._replace(stiffness=self._firmness * self._boost * self.hinges.stiffness)
        has_corner = (hinges.low < hinges.high).any(axis=1)
        curvature = self._slope.copy()
        widened = (self._rows - _LIMITS) % _PER_NODE >= 2
        for limits in (has_corner & self._is_limit & ~widened, has_corner & self._is_limit & widened):
            if limits.any():  # A flow is never at both its upper and its lower limit, so they count as one.
                steepest = np.zeros_like(curvature)
                np.maximum.at(steepest, hinges.node[limits], hinges.stiffness[limits])
                curvature += steepest
        curvature[0] += hinges.stiffness[has_corner & ~self._is_limit].sum(axis=0) + self._smooth_curvature()
        units = self._units if self.is_separable else min(self._units, _MANY_UNITS)
        least = _LEAST_CURVATURE * self.price_range / self.size_kw[0] * units
        curvature[0] = np.maximum(curvature[0], max(least, 1e-3 * self._smooth_curvature().max()))
        wear_per_kwh = self.problem.each_step(wear + self.problem.wear_per_kwh)
        flow_kw = self.flow_kw(sums)
        return PriceSignal(self.nodes.paths, flow_kw, self.smooth, hinges, self._slope, curvature, wear_per_kwh)

    def flow_kw(self, sums: ScheduleSums) -> FloatArray:
        """Return the flow through each node: its load plus its units' power."""
        return self.nodes.load_kw + sums.power_kw

    def update(self, sums: ScheduleSums) -> float:
        """Move the multipliers to the prices that the units last saw. Returns how far that is, as money.

        A residual that repeats means that no unit reacts: the price is far from where one will, as when it must rise
        to a penalty. Such an entry is stiffened quickly and relaxes slowly.
        """
        hinges, flow_kw = self.hinges, self.flow_kw(sums)
        stiffness = self._firmness * self._boost * hinges.stiffness
        for k in np.flatnonzero(self._rows == _PEAK):
            pressure_kw = flow_kw[0] + hinges.multiplier[k] / stiffness[k]
            level_kw = _peak_level(pressure_kw, stiffness[k], self.problem.demand_per_kw / self.problem.step_h)
            hinges.level_kw[k] = max(level_kw, self.problem.peak_so_far_kw)
        for k in np.flatnonzero(self._rows == _RAMP):
            pressure_kw = flow_kw[0] + hinges.multiplier[k] / stiffness[k]
            hinges.level_kw[k] = self.problem.within_ramp_limit(pressure_kw, self.penalties.ramp / stiffness[k])
        pushed = hinges.multiplier + stiffness * (flow_kw[hinges.node] - hinges.level_kw)
        multiplier = np.clip(pushed, hinges.low, hinges.high)
        residual_kw = (multiplier - hinges.multiplier) / stiffness
        hinges.multiplier[:] = multiplier
        size_kw = np.abs(residual_kw)
        repeats = np.abs(residual_kw - self._residual_kw) < 0.05 * size_kw
        may_boost = self._may_boost | (np.abs(multiplier) > self._dearest)
        persists = repeats & (size_kw > 0.03 * size_kw.max(initial=0)) & may_boost
        self._boost = np.clip(self._boost * np.where(persists, 3, 0.95), 1, _FIRMEST)
        self._residual_kw = residual_kw
        return float(self.problem.step_h * self.price_range * size_kw.sum())

    def rebalance(self, residual: float, regret: float, wear: float) -> None:
        """Adapt the stiffness: stiff hinges settle the multipliers sooner, and soft ones the schedules.

        The regret is what units could still save at the present prices; what the wear causes of it says nothing.

        Weighted limits are many and nearly parallel, so a residual also repeats while the price passes from
        one to the next. Stiffening them would stop the units, so it waits until these have reacted, or the price is
        above any cost. Nor are they ever softened, since they would then let the schedules circle round the optimum.
        """
        weighted = self.nodes.has_weighted_limits
        self._may_boost = not weighted or regret < _SETTLED_REGRET * residual
        if residual > 50 * regret:
            self._firmness = min(2 * self._firmness, _FIRMEST)
        elif regret > max(residual, wear * self._full_kwh):
            self._firmness = max(self._firmness / 2, 1.0 if weighted else _SOFTEST)

    def stiffen(self, factor: float) -> None:
        """Make all hinges stiffer."""
        self._firmness = min(factor * self._firmness, _FIRMEST)

    def minorant(self, flow_kw: FloatArray) -> tuple[FloatArray, float]:
        """Return a linear lower bound on the costs and the excess penalty: a price per node, and a constant.

        The differentiable costs give their tangent at `flow_kw`, and each hinge the line with its multiplier's slope.
        """
        problem, hinges, smooth = self.problem, self.hinges, self.smooth
        import_kw, price = flow_kw[0], self._slope * flow_kw
        add_smooth_price(smooth, import_kw, 0, price[0])
        corners = problem.deviation_per_kwh * np.abs(import_kw - problem.committed_kw)
        corners -= problem.spread_per_kwh * np.minimum(import_kw, 0)
        constant = problem.cost(import_kw) - problem.demand_per_kw * max(import_kw.max() - problem.peak_so_far_kw, 0)
        constant += problem.step_h * (price[0] * (problem.load_kw - import_kw) - corners).sum()
        constant += problem.step_h * (price * (self.nodes.load_kw - flow_kw / 2))[1:].sum()
        multiplier, level_kw = hinges.multiplier.copy(), hinges.level_kw.copy()
        for k in np.flatnonzero(self._rows == _PEAK):
            multiplier[k] /= max(problem.step_h * multiplier[k].sum() / problem.demand_per_kw, 1)
            level_kw[k] = problem.peak_so_far_kw
        for k in np.flatnonzero(self._rows == _RAMP):
            level_kw[k, problem.ramp_from :] = self._dearest_ramps_kw(multiplier[k, problem.ramp_from :])
        np.add.at(price, hinges.node, multiplier)
        constant += problem.step_h * (multiplier * (self.nodes.load_kw[hinges.node] - level_kw)).sum()
        return price, float(constant)

    def score(self, sums: ScheduleSums) -> Score:
        """Return the cost and the penalties of the schedules with these sums."""
        flow_kw = self.flow_kw(sums)
        cost, penalties = self.problem.cost(flow_kw[0]), self.penalties
        per_h = penalties.excess * self.nodes.excess_kw(flow_kw)
        per_h += penalties.added_excess * self.widened.excess_kw(flow_kw)
        per_h[0] += penalties.ramp * self.ramp_miss_kw(flow_kw[0])
        shortfall = (penalties.floors * sums.short_kwh).sum()
        penalty = self.problem.step_h * per_h.sum() + shortfall + self.steering_cost(sums)
        return Score(cost, float(penalty), max(abs(cost), float(_LEAST_COST * self.price_range * self._full_kwh)))

    def ramp_miss_kw(self, import_kw: FloatArray) -> FloatArray:
        """Return how far an import is from the nearest that keeps the ramp limit. Shape (T,)."""
        miss_kw = np.abs(import_kw - self.problem.within_ramp_limit(import_kw))
        return np.maximum(miss_kw - _RAMP_TOLERANCE * self.size_kw[0], 0)

    def steering_cost(self, sums: ScheduleSums) -> float:
        """Return what the penalty prices and the wear add to the objective."""
        flow_kw = self.flow_kw(sums)
        per_kwh = self.nodes.penalty_price_per_kwh + self.nodes.penalty_per_kw2h * flow_kw
        return float(self.problem.step_h * (per_kwh * flow_kw).sum() + sums.wear_cost)

    def overstated_penalty(self, sums: ScheduleSums) -> float:
        """Estimate from the multipliers how much less than its penalty the excess would cost to remove."""
        hinges, limits = self.hinges, self._is_limit
        beyond_kw = self.flow_kw(sums)[hinges.node[limits]] - hinges.level_kw[limits]
        full = np.maximum(hinges.low[limits] * beyond_kw, hinges.high[limits] * beyond_kw)
        return float(self.problem.step_h * (full - np.maximum(hinges.multiplier[limits] * beyond_kw, 0)).sum())

    def is_overruled(self) -> BoolArray:
        """Return where a limit's multiplier has reached the penalty, so that it gives way. Shape (G + 1, T)."""
        overruled = np.zeros(self.nodes.load_kw.shape, dtype=bool)
        hinges, limits = self.hinges, self._is_limit
        penalty = np.maximum(hinges.high[limits], -hinges.low[limits])
        at_penalty = (np.abs(hinges.multiplier[limits]) >= penalty) & (penalty > 0)
        np.logical_or.at(overruled, self.hinges.node[self._is_limit], at_penalty)
        return overruled

    def _dearest_ramps_kw(self, price: FloatArray) -> FloatArray:
        """Return the import from `ramp_from` on that costs most at a price, among those that keep the ramp limit."""
        problem = self.problem
        imbalance_kw = problem.each_step(problem.imbalance_kw)[problem.ramp_from :]
        ramps_kw = problem.max_ramp_kw * np.sign(np.cumsum(price[::-1])[::-1])
        if problem.previous_kw is not None:
            return problem.previous_kw + np.cumsum(ramps_kw) - imbalance_kw
        # The first step is free, but the nearest profile never leaves the range of the plans that the units can reach.
        reach_kw = np.stack([self.low_kw[0], self.high_kw[0]]) + problem.imbalance_kw
        ramps_kw[0] = reach_kw.max() if ramps_kw[0] > 0 else reach_kw.min()
        return np.cumsum(ramps_kw) - imbalance_kw

    def _smooth_curvature(self) -> FloatArray:
        return np.maximum(self.smooth.rising, self.smooth.falling) + 4 * self.smooth.ramp

    def _price_scales(self) -> tuple[float, float]:
        """Return how much marginal prices typically differ, and how large they can be at most."""
        problem, smooth, ends_kw = self.problem, self.smooth, np.stack([self.low_kw[0], self.high_kw[0]])
        ends = smooth.base + smooth.rising * np.maximum(ends_kw, 0) + smooth.falling * np.minimum(ends_kw, 0)
        ends += np.stack(
            [-problem.spread_per_kwh - problem.deviation_per_kwh, problem.each_step(problem.deviation_per_kwh)]
        )
        ramp = (
            2 * smooth.ramp * np.ptp(np.append(ends_kw, problem.previous_kw if problem.previous_kw is not None else []))
        )
        peak = problem.demand_per_kw / problem.step_h
        squares = (self._slope * np.maximum(self.high_kw, -self.low_kw)).sum(axis=0).max()
        steering = self.nodes.penalty_price_per_kwh.max() + squares + np.max(problem.wear_per_kwh)
        dearest = np.abs(ends).max() + ramp + peak + steering
        usual = max(np.ptp(ends), 0.1 * np.abs(ends).max()) + ramp + peak / problem.steps
        return (float(usual or dearest), float(dearest)) if dearest > 0 else (1.0, 1.0)

    def _hinges(self) -> tuple[IntArray, Hinges]:
        """Return the indices of the hinges that matter, and those hinges. A corner out of reach leaves one slope."""
        problem, nodes, penalties = self.problem, self.nodes, self.penalties
        node = np.concatenate([np.zeros(_LIMITS, dtype=np.int64), np.repeat(np.arange(len(nodes)), _PER_NODE)])
        level_kw, low, high = np.zeros((3, len(node), problem.steps))
        low[_SPREAD] = -problem.spread_per_kwh
        level_kw[_DEVIATION], high[_DEVIATION] = problem.committed_kw, problem.deviation_per_kwh
        low[_DEVIATION] = -high[_DEVIATION]
        level_kw[_PEAK], high[_PEAK] = problem.peak_so_far_kw, problem.demand_per_kw / problem.step_h
        high[_RAMP, problem.ramp_from :], low[_RAMP, problem.ramp_from :] = penalties.ramp, -penalties.ramp
        sides = (
            (high, 1, nodes.highest_kw, self.widened.highest_kw),
            (low, -1, nodes.lowest_kw, self.widened.lowest_kw),
        )
        for first, (slope, sign, limit_kw, widened_kw) in enumerate(sides, start=_LIMITS):
            stated, widened = slice(first, None, _PER_NODE), slice(first + 2, None, _PER_NODE)
            same = widened_kw == limit_kw  # Then one hinge does for both.
            level_kw[stated], slope[stated] = limit_kw, sign * (penalties.excess + same * penalties.added_excess)
            level_kw[widened], slope[widened] = widened_kw, sign * np.where(same, 0, penalties.added_excess)
        low[_LIMITS + _PENALTY_PRICE :: _PER_NODE] = high[_LIMITS + _PENALTY_PRICE :: _PER_NODE] = (
            nodes.penalty_price_per_kwh
        )
        never_above, never_below = self.high_kw[node] <= level_kw, self.low_kw[node] >= level_kw
        never_below[_PEAK] = never_below[_RAMP] = never_above[_RAMP] = False  # Their levels move.
        level = np.clip(0, low, high)
        low, high = (
            np.where(never_below, np.where(never_above, level, high), low),
            np.where(never_above, np.where(never_below, level, low), high),
        )
        level_kw[_PEAK] = max(problem.peak_so_far_kw, problem.load_kw.max())
        level_kw[np.isinf(level_kw)] = 0
        rows = np.flatnonzero((low != 0).any(axis=1) | (high != 0).any(axis=1))
        stiffness = np.repeat(_STIFFNESS * self.price_range / self.size_kw[node, None], problem.steps, axis=1)
        low, high = low[rows], high[rows]
        return rows, Hinges(node[rows], level_kw[rows], low, high, np.clip(0, low, high), stiffness[rows])


def _smooth(problem: FleetProblem) -> SmoothCost:
    """Return the marginal price of the problem's differentiable costs."""
    return SmoothCost(
        base=problem.each_step(problem.import_per_kwh - 2 * problem.tracking_per_kw2h * problem.target_kw),
        rising=problem.each_step(2 * (problem.import_per_kw2h + problem.tracking_per_kw2h)),
        falling=problem.each_step(2 * (problem.export_per_kw2h + problem.tracking_per_kw2h)),
        ramp=float(2 * problem.ramp_per_kw2 / problem.step_h),
        ramp_from=problem.ramp_from,
        previous_kw=np.nan if problem.previous_kw is None else float(problem.previous_kw),
    )


def _peak_level(values: FloatArray, weight: FloatArray, above: float) -> float:
    """Return the level for which Σ weight * max(values − level, 0) = above."""
    order = np.argsort(-values, kind="stable")
    return float(((np.cumsum((weight * values)[order]) - above) / np.cumsum(weight[order])).max())
