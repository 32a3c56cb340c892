"""One commitment for all scenarios, at the least expected total cost.

In the convex problem each scenario's battery knows its future, and leaves the plan whenever that pays. The tracker
never does. So each commitment is tried on the tracker, later solves are held to what that did, and the best one stands.

References
----------
Appino's thesis: the SFS of section 5.1.4, which samples (3.11) without (3.11e).
"""

from dataclasses import dataclass, replace
from operator import attrgetter

import cvxpy as cp
import numpy as np
from scipy import sparse

from codispatch.coordinator.aggregation.simulate import Trajectory, simulate_tracking, with_early_requirements
from codispatch.coordinator.convex import solve
from codispatch.coordinator.planning.deterministic import binding_per_kwh
from codispatch.coordinator.planning.storage_constraints import ROUNDING, outline_of, unit_kw, within_bounds
from codispatch.coordinator.planning.two_stage import CopperPlateModel, FirstStagePlan
from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.schema.methods import ScenarioOptions
from codispatch.model.tariff import ImbalancePrices, Prices
from codispatch.model.timeline import Timeline, local_time

_MOST_HELD_SOLVES = 4
# As shares of the usual cost: how near the tracker must come to the free recourse, and what a held solve must gain.
_EXACT, _WORTHWHILE = 1e-4, 1e-2
_SMOOTHING = 0.25
_by_cost = attrgetter("cost")
_UNNETTED_SHARE = 0.1


def outline(pool: CopperPlateModel, options: ScenarioOptions) -> FirstStagePlan:
    if len(pool.inherited_kw) == len(pool.load_kw):
        return outline_of(pool, np.zeros(0), "none")
    stages = _TwoStages(pool)
    # The first solve only finds the signs at which the second takes its tangents.
    first, _ = stages.improved(stages.tried(stages.flat_kw, "none"), None)
    latest, promised = stages.improved(first, None)
    best, broken = min(first, latest, key=_by_cost), first.broken | latest.broken
    for held in range(_MOST_HELD_SOLVES):
        if abs(best.cost - promised) < (_WORTHWHILE if held else _EXACT) * stages.usual_cost:
            break
        latest, _ = stages.improved(best, broken)
        best, broken, promised = min(best, latest, key=_by_cost), broken | latest.broken, best.cost
    return outline_of(pool, best.open_kw * stages.unit_kw, best.solver)


def floored(prices: Prices, load_kw: FloatArray) -> ImbalancePrices:
    """An imbalance costs at least as much as the dearest energy does, at the margin of the mean absolute load.

    Below that, leaving the plan would pay by itself. Hourly prices count towards the floor, but for a tenth of it,
    since they alone leave open how the commitment is spread within an hour.
    """
    own, curvature = prices.imbalance, max(prices.import_per_kw2h, prices.export_per_kw2h)
    floor_per_kwh = prices.largest + 2 * curvature * float(np.abs(load_kw).mean())
    netted_per_kwh = min(own.up_per_kwh, own.down_per_kwh)
    return replace(own, per_kwh=max(own.per_kwh, floor_per_kwh - netted_per_kwh, _UNNETTED_SHARE * floor_per_kwh))


@dataclass(frozen=True, eq=False)
class _Trial:
    """A commitment, and what the tracker makes of it in the open steps of each scenario."""

    open_kw: FloatArray
    paths: Trajectory
    error_kw: FloatArray  # actual − plan
    broken: BoolArray  # (2, D) whether it passes the import limit, and the export limit
    cost: float
    solver: str


class _TwoStages:
    """Powers are in multiples of `unit_kw`, and costs in those of an hour of it at the price of imbalance."""

    def __init__(self, pool: CopperPlateModel) -> None:
        request, first, unit = pool.request, len(pool.inherited_kw), unit_kw(pool)
        self.unit_kw, self._weights, self._step_h = unit, request.weights, request.timeline.step_h
        self._prices = prices = replace(request.prices.convex(), imbalance=floored(request.prices, pool.load_kw))
        imbalance = prices.imbalance
        self._unit_per_kwh = imbalance.per_kwh + max(imbalance.up_per_kwh, imbalance.down_per_kwh)
        self._binding_per_kwh = binding_per_kwh(request, pool.load_kw) + 2 * self._unit_per_kwh
        self._binding_per_kwh += 2 * imbalance.per_kw2h * unit
        band = request.band[first:]
        self._limits_kw = {1: band.import_kw[None] / unit, -1: band.export_kw[None] / unit}
        self._hours = _hours(request.timeline)

        batteries, load_kw = with_early_requirements(pool.scenario_batteries), pool.scenario_load_kw / unit
        batteries, self._inherited_kw = batteries.scaled(np.full(len(batteries), 1 / unit)), pool.inherited_kw / unit
        past = simulate_tracking(batteries, self._inherited_kw - load_kw[:, :first])
        self._past_kw, self._load_kw = load_kw[:, :first] + past.power_kw, load_kw[:, first:]
        self._batteries = batteries.from_step(first, past.energy_kwh[:, -1] if first else batteries.energy_kwh)

        mean_kw = self._weights @ self._load_kw
        self._spread_kw = float(np.sqrt(self._weights @ (self._load_kw - mean_kw) ** 2).mean())
        self.flat_kw = np.full(len(mean_kw), mean_kw.mean())
        self.usual_cost = prices.largest / self._unit_per_kwh * self._step_h * np.abs(mean_kw).sum()

    def tried(self, open_kw: FloatArray, solver: str) -> _Trial:
        open_kw = np.clip(open_kw, -self._limits_kw[-1][0], self._limits_kw[1][0])
        paths = simulate_tracking(self._batteries, open_kw - self._load_kw)
        actual_kw = self._load_kw + paths.power_kw
        broken = np.array([(sign * actual_kw > most + ROUNDING).any(axis=1) for sign, most in self._limits_kw.items()])
        cost = self._cost(cp.Constant(actual_kw), cp.Constant(actual_kw - open_kw), np.zeros((2, *actual_kw.shape)))
        return _Trial(open_kw, paths, actual_kw - open_kw, broken, float(np.asarray(cost.value)), solver)

    def improved(self, known: _Trial, broken: BoolArray | None) -> tuple[_Trial, float]:
        """The next commitment, and its cost as the convex problem sees it. Without `broken`, the recourse is free."""
        open_kw, power_kw = cp.Variable((1, self._batteries.steps)), cp.Variable(self._load_kw.shape)
        actual_kw = self._load_kw + power_kw
        error_kw = actual_kw - np.ones((len(self._weights), 1)) @ open_kw
        within_limits = [sign * open_kw <= most for sign, most in self._limits_kw.items() if np.isfinite(most).all()]
        problem = cp.Problem(
            cp.Minimize(self._cost(actual_kw, error_kw, self._surcharge_per_kwh(known, broken))),
            [*within_bounds(self._batteries, power_kw, known.paths), *within_limits],
        )
        solver = solve(problem, feasible=True)
        return self.tried(np.asarray(open_kw.value)[0], solver), float(problem.value)

    def _surcharge_per_kwh(self, known: _Trial, broken: BoolArray | None) -> FloatArray:
        """On errors above the plan, and below it, that the tracker did not make. Shape (2, D, T).

        It is more than they can gain, also in a scenario that would rather leave the plan than break a limit later.
        """
        unforced = np.array([known.error_kw, -known.error_kw]) <= ROUNDING
        if broken is None:
            return np.zeros(unforced.shape)
        dodging = np.where(broken, 2 * self._excess_per_kwh, 0)[:, :, None]
        return unforced * (self._binding_per_kwh * self._weights[:, None] + dodging)

    @property
    def _excess_per_kwh(self) -> float:
        """Each scenario pays it in full, however unlikely it is."""
        return 2 * self._binding_per_kwh

    def _cost(self, actual_kw: cp.Expression, error_kw: cp.Expression, surcharge: FloatArray) -> cp.Expression:
        per_h = [*self._tariff(actual_kw), *self._imbalance(error_kw, surcharge), *self._excess(actual_kw)]
        per_h += self._roughness(actual_kw)
        return self._step_h / self._unit_per_kwh * cp.sum(cp.hstack(per_h))

    def _tariff(self, actual_kw: cp.Expression) -> list[cp.Expression]:
        """Appino (3.34) on the actual power, and the demand charge."""
        prices, first = self._prices, len(self._inherited_kw)
        buy, sell = prices.import_per_kwh[first:], prices.export_per_kwh[first:]
        terms = [self._weights @ actual_kw @ sell]
        if (buy > sell).any():
            terms.append(self._weights @ cp.pos(actual_kw) @ (buy - sell))
        terms += self._squared(prices.import_per_kw2h, cp.pos(actual_kw))
        terms += self._squared(prices.export_per_kw2h, cp.neg(actual_kw))
        if prices.demand_per_kw:
            so_far_kw = self._past_kw.max(axis=1, initial=prices.peak_so_far_kw / self.unit_kw)
            above_kw = cp.pos(cp.max(actual_kw, axis=1) - so_far_kw)
            terms.append(prices.demand_per_kw / self._step_h * self._weights @ above_kw)
        return terms

    def _imbalance(self, error_kw: cp.Expression, surcharge: FloatArray) -> list[cp.Expression]:
        """Appino (3.6) in each step, and Stai et al. (2020), (17), on the net of each hour."""
        prices, first = self._prices.imbalance, len(self._inherited_kw)
        above, below = prices.per_kwh * self._weights[:, None] + surcharge
        terms = [_either_way(error_kw, above, below), *self._squared(prices.per_kw2h, error_kw)]
        if prices.up_per_kwh or prices.down_per_kwh:
            net_kw = error_kw @ self._hours[first:] + (self._past_kw - self._inherited_kw) @ self._hours[:first]
            weights = self._weights[:, None] * np.ones(net_kw.shape)
            terms.append(_either_way(net_kw, prices.up_per_kwh * weights, prices.down_per_kwh * weights))
        return terms

    def _excess(self, actual_kw: cp.Expression) -> list[cp.Expression]:
        limits = [(sign, most) for sign, most in self._limits_kw.items() if np.isfinite(most).all()]
        beyond_kw = [sign * actual_kw - np.broadcast_to(most, actual_kw.shape) for sign, most in limits]
        return [self._excess_per_kwh * cp.sum(cp.pos(own_kw)) for own_kw in beyond_kw]

    def _roughness(self, actual_kw: cp.Expression) -> list[cp.Expression]:
        """Without it, a plan spikes to full power wherever that suits the few scenarios at hand, to no real gain."""
        if self._batteries.steps == 1 or self._spread_kw < ROUNDING:
            return []
        change_kw = cp.diff(self._weights @ (actual_kw - self._load_kw))
        return [_SMOOTHING * self._unit_per_kwh * self._spread_kw * cp.sum_squares(change_kw)]

    def _squared(self, per_kw2h: float, power_kw: cp.Expression) -> list[cp.Expression]:
        return [per_kw2h * self.unit_kw * cp.sum(self._weights @ cp.square(power_kw))] if per_kw2h else []


def _either_way(error_kw: cp.Expression, above: FloatArray, below: FloatArray) -> cp.Expression:
    return cp.sum(cp.multiply(above + below, cp.pos(error_kw)) - cp.multiply(below, error_kw))


def _hours(timeline: Timeline) -> sparse.csr_array:
    """Shape (T, H): which hour of the local clock each step starts in."""
    clock = [local_time(start_s, timeline.zone) for start_s in timeline.starts_s.tolist()]
    _, hour = np.unique(timeline.starts_s - [60 * time.minute + time.second for time in clock], return_inverse=True)
    return sparse.csr_array((np.ones(timeline.steps), (np.arange(timeline.steps), hour)))
