"""Divide shared limits among feeders at the least total cost, by rounds of prices and bids.

Most rounds are steps of the primal-dual method of Chambolle and Pock (2011), in which a proximal term keeps each feeder
from overreacting to the prices. Every few rounds, a Dantzig-Wolfe master problem blends the bids so far into profiles
that keep the limits. A round without the proximal term then gives a Lagrangian lower bound on the cost.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from codispatch.coordinator.city.master import Bids, Blend, cheapest_blend
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope, Share
from codispatch.coordinator.city.sharing import CityLimits, LinearisedCity, cut_back_kw, shares_kw
from codispatch.coordinator.network_limits import ActiveSet, LinearisedLimits
from codispatch.model.arrays import ComplexArray, FloatArray, ratio
from codispatch.model.limits import NEGLIGIBLE_PU, PowerBand
from codispatch.model.schema.city import CityOptions

AskForBids = Callable[[Mapping[int, BidTerms]], Mapping[int, Bid]]
"""Runs one round: sends some feeders their terms, and returns their bids."""

_STEPS = 4  # Primal-dual steps between two blends.
ROUNDS_PER_CYCLE = _STEPS + 2  # Rounds from one blend to the next. No cycle starts that max_rounds would cut off.
_PATIENCE = 3  # How many blends may pass without a gain.
_BID_LIFETIME = 30  # Rounds for which a bid is kept although no blend uses it.
_LEAST_COST = 1e-3  # Of the price of the feeders' full power. Costs nearer to zero set no scale for a gap.
_NO_EXCESS_KWH = 1e-7


def negotiate(
    city: CityLimits, envelopes: Sequence[ImportEnvelope], ask: AskForBids, step_h: float, options: CityOptions
) -> list[Share]:
    """Return each feeder's share of the limits for one plan. `ask` runs a round of bids."""
    idle_kva = np.array([envelope.idle_kva for envelope in envelopes])
    low_kw, high_kw = np.array([[envelope.low_kw, envelope.high_kw] for envelope in envelopes]).swapaxes(0, 1)
    bands_pu = np.array([envelope.head_band_pu for envelope in envelopes])
    idle = city.linearise(idle_kva, bands_pu)
    for band_pu, head_pu in zip(bands_pu, idle.heads_pu, strict=True):
        if head_pu is not None:  # A voltage that is out without control is only not to be made worse.
            band_pu[0] = np.minimum(band_pu[0], head_pu - NEGLIGIBLE_PU)
            band_pu[1] = np.maximum(band_pu[1], head_pu + NEGLIGIBLE_PU)
    limits = idle.limits
    linearise = partial(city.linearise, head_bands_pu=bands_pu)
    if not city.trunks and (np.maximum(limits.excess_kw(low_kw), limits.excess_kw(high_kw)) <= 0).all():
        return [Share(gap=0.0) for _ in envelopes]
    negotiation = _Negotiation(linearise, envelopes, ask, step_h)
    agreed_kva, gap = negotiation.run(options)
    linearised = linearise(agreed_kva)
    power_kw = _within_limits_kw(linearised.limits, agreed_kva.real, envelopes)
    parts = zip(linearised.heads_pu, shares_kw(linearised.limits, power_kw, low_kw, high_kw), strict=True)
    return [Share(head_pu, PowerBand(*band_kw), rounds=negotiation.rounds, gap=gap) for head_pu, band_kw in parts]


def _within_limits_kw(
    limits: LinearisedLimits, power_kw: FloatArray, envelopes: Sequence[ImportEnvelope]
) -> FloatArray:
    """Force the agreed imports within any limit that no blend keeps.

    Against an import limit, generators run and then charging is given up. Against an export limit, discharging is given
    up and then PV is curtailed.
    """
    idle_kw = np.array([envelope.idle_kva.real for envelope in envelopes])
    curtailable_kw = np.array([envelope.curtailable_kw for envelope in envelopes])
    generators_kw = np.array([[envelope.generators_kw] for envelope in envelopes])
    for least_kw in (power_kw - generators_kw, np.minimum(power_kw, idle_kw) - generators_kw):
        power_kw = cut_back_kw(limits.share, limits.highest_kw, power_kw, least_kw)
    for most_kw in (idle_kw, idle_kw + curtailable_kw):
        power_kw = -cut_back_kw(limits.share, -limits.lowest_kw, -power_kw, -most_kw)
    return power_kw


@dataclass(frozen=True, eq=False)
class _DualBound:
    """A Lagrangian bound: at these prices, the feeders' costs and surcharges are at least `least_cost`."""

    price_per_kwh: FloatArray
    least_cost: float
    cost_gap: float  # the part of the bids' costs that the feeders' solvers could not prove optimal

    def at(self, limits: LinearisedLimits, step_h: float) -> float:
        """Return the lower bound on the cost of any profiles that keep the limits."""
        price = self.price_per_kwh
        bound_kw = np.select([price > 0, price < 0], [limits.highest_kw, limits.lowest_kw])
        return self.least_cost - step_h * (price * bound_kw).sum()


class _Negotiation:
    """The state of one negotiation: the prices, the bids so far, the active limits and the dual bounds."""

    def __init__(
        self,
        linearise: Callable[[ComplexArray], LinearisedCity],
        envelopes: Sequence[ImportEnvelope],
        ask: AskForBids,
        step_h: float,
    ) -> None:
        self._linearise = linearise
        self._ask = ask
        self._step_h = step_h
        self._size_kw = np.array([envelope.size_kw for envelope in envelopes])
        # The stiffness is the price that moves a feeder by its size. It sets the lengths of the primal and dual steps.
        self._stiffness = max(envelope.price_per_kwh for envelope in envelopes)
        self._excess_per_kwh = 10 * max(envelope.dearest_per_kwh for envelope in envelopes)
        idle_kva = np.array([envelope.idle_kva for envelope in envelopes])
        self._least_cost = _LEAST_COST * self._stiffness * self._size_kw.sum() * step_h * idle_kva.shape[1]
        self._linearised = linearise(idle_kva)
        self.rounds = 0
        self._power_kw = idle_kva.real.copy()
        self._price = np.zeros_like(self._linearised.limits.highest_kw)
        self._bids = Bids(np.zeros(0, dtype=np.int64), idle_kva[:0], np.zeros(0))
        self._last_used = np.zeros(0, dtype=np.int64)
        self._dual_bounds: list[_DualBound] = []
        self._active = ActiveSet(len(self._price))
        self._unpriced_cost_gap = np.zeros(len(envelopes))

    def run(self, options: CityOptions) -> tuple[ComplexArray, float]:
        """Return the agreed profiles, and their relative duality gap."""
        self._first_round()
        best = self._blend()
        earlier: list[Blend] = []
        while len(self._active) and self.rounds + ROUNDS_PER_CYCLE <= options.max_rounds:
            if self._has_converged(best, earlier, options.gap):
                break
            earlier.append(best)
            self._primal_dual_steps()
            self._add_dual_bound(self._price)
            if (best := self._blend()).excess_kwh >= _NO_EXCESS_KWH:  # Its prices ask for the bids that it lacks.
                self._add_dual_bound(best.price_per_kwh)
                best = self._blend()
        best = self._blend()
        return best.import_kva, self._gap(best)

    def _has_converged(self, best: Blend, earlier: Sequence[Blend], gap: float) -> bool:
        """Return whether the gap is closed, or cannot close and the cost has stopped falling.

        It cannot close where wasting energy pays, since bids are then no proved optima.
        """
        if best.excess_kwh >= _NO_EXCESS_KWH and (not earlier or best.excess_kwh < 0.999 * earlier[-1].excess_kwh):
            return False
        if self._gap(best) <= gap:
            return True
        if len(earlier) < _PATIENCE or self._dual_bounds[-1].cost_gap < gap * self._scale(best):
            return False
        return self._penalised_cost(earlier[-_PATIENCE]) - self._penalised_cost(best) < gap * self._scale(best)

    def _first_round(self) -> None:
        """Have every feeder bid on its costs alone. Where that violates no limit, it is the optimum."""
        bids = self._round(range(len(self._size_kw)), np.zeros_like(self._power_kw))
        self._unpriced_cost_gap[:] = [bid.cost_gap for bid in bids.values()]
        self._power_kw[:] = self._bids.import_kva.real
        self._linearised = self._linearise(self._bids.import_kva)
        cost_gap = float(self._unpriced_cost_gap.sum())
        self._dual_bounds.append(_DualBound(self._price, self._bids.cost.sum() - cost_gap, cost_gap))
        self._activate_violated(self._power_kw)

    def _primal_dual_steps(self) -> None:
        """Run a few iterations of Chambolle and Pock's method, with one round of bids in each."""
        start_price = self._price
        start_kw = self._power_kw.copy()
        for _ in range(_STEPS):
            limits = self._linearised.limits
            active = self._active.rows
            rows = limits.take(active)
            price = np.zeros_like(self._price)
            # The dual step raises the price of a violated limit, and the primal step asks for bids at those prices.
            limits_per_feeder = rows.share.sum(axis=0)
            dual_step = self._stiffness / np.maximum(rows.flow_kw(self._size_kw), 1e-9)[:, None]
            shifted_flow_kw = rows.flow_kw(self._power_kw) + self._price[active] / dual_step
            price[active] = dual_step * (shifted_flow_kw - shifted_flow_kw.clip(rows.lowest_kw, rows.highest_kw))
            price = price.clip(-self._excess_per_kwh, self._excess_per_kwh)
            surcharge = limits.share.T @ (2 * price - self._price)
            self._price = price
            proximal = ratio(self._stiffness * limits_per_feeder / 2, self._size_kw, otherwise=0)
            for feeder, bid in self._round(np.flatnonzero(proximal).tolist(), surcharge, proximal).items():
                self._power_kw[feeder] = bid.import_kva.real
            self._activate_violated(self._power_kw)
        self._adapt_step_size(self._price - start_price, self._power_kw - start_kw)

    def _adapt_step_size(self, price_move: FloatArray, power_move_kw: FloatArray) -> None:
        """Raise the stiffness where prices have further to go than profiles, and lower it otherwise."""
        share = self._linearised.limits.share
        priced = ((share @ self._size_kw)[:, None] * price_move**2).sum()
        squared_kw2 = share[self._active.rows].sum(axis=0) * (power_move_kw**2).sum(axis=1)
        moved = ratio(squared_kw2, self._size_kw, otherwise=0).sum()
        if priced or moved:
            self._stiffness *= float(np.clip(np.sqrt(priced / (moved or 1e-30)) / self._stiffness, 1 / 16, 16)) ** 0.5

    def _add_dual_bound(self, price_per_kwh: FloatArray) -> None:
        """Ask for bids at some prices without the proximal term, and record the lower bound that they prove."""
        surcharge = self._linearised.limits.share.T @ price_per_kwh
        cost_gap = self._unpriced_cost_gap.copy()
        asked = np.flatnonzero(surcharge.any(axis=1) & (self._size_kw > 0)).tolist()
        for feeder, bid in self._round(asked, surcharge).items():
            cost_gap[feeder] = bid.cost_gap
        bids = self._bids
        least = np.full(len(cost_gap), np.inf)
        priced = bids.cost + self._step_h * (surcharge[bids.feeder] * bids.import_kva.real).sum(axis=1)
        np.minimum.at(least, bids.feeder, priced)
        self._dual_bounds.append(_DualBound(price_per_kwh, float((least - cost_gap).sum()), float(cost_gap.sum())))

    def _blend(self) -> Blend:
        """Solve the master problem, drop old bids, and update the trunks' losses and voltages for the blend."""
        while True:
            limits = self._linearised.limits
            blend = cheapest_blend(self._bids, limits.take(self._active.rows), self._step_h, self._excess_per_kwh)
            if not self._activate_violated(blend.import_kva.real):
                break
        price_per_kwh = np.zeros_like(self._price)
        price_per_kwh[self._active.rows] = blend.price_per_kwh
        self._last_used[blend.weight > 0] = self.rounds
        kept = self._last_used > self.rounds - _BID_LIFETIME
        kept[: len(self._size_kw)] = True
        self._bids = self._bids.take(kept)
        self._last_used = self._last_used[kept]
        self._blend_limits = limits
        self._linearised = self._linearise(blend.import_kva)
        return replace(blend, price_per_kwh=price_per_kwh)

    def _gap(self, best: Blend) -> float:
        """Return how much less than a blend any profiles could cost, as a share of its cost."""
        lower_bound = max(dual_bound.at(self._blend_limits, self._step_h) for dual_bound in self._dual_bounds)
        return max(self._penalised_cost(best) - lower_bound, 0) / self._scale(best)

    def _penalised_cost(self, blend: Blend) -> float:
        return blend.cost + self._excess_per_kwh * blend.excess_kwh

    def _scale(self, blend: Blend) -> float:
        return max(abs(self._penalised_cost(blend)), self._least_cost) or 1.0

    def _activate_violated(self, power_kw: FloatArray) -> bool:
        """Give a price to limits that some imports violate. Return whether any is new."""
        return self._active.add_covering(self._linearised.limits, power_kw)

    def _round(
        self, feeders: Iterable[int], surcharge: FloatArray, proximal: FloatArray | None = None
    ) -> dict[int, Bid]:
        """Ask some feeders for bids, and keep them as columns of the master problem. Arrays cover all feeders."""
        self.rounds += 1
        terms = {
            feeder: BidTerms(
                head_pu=self._linearised.heads_pu[feeder],
                surcharge_per_kwh=surcharge[feeder],
                previous_kw=self._power_kw[feeder].copy(),
                proximal_per_kw2h=0.0 if proximal is None else proximal[feeder],
            )
            for feeder in feeders
        }
        if bids := dict(sorted(self._ask(terms).items())):
            imports_kva, costs = zip(*((bid.import_kva, bid.cost) for bid in bids.values()), strict=True)
            self._bids = Bids.join([self._bids, Bids(np.array([*bids]), np.array(imports_kva), np.array(costs))])
            self._last_used = np.append(self._last_used, np.full(len(bids), self.rounds))
        return bids
