"""Divide shared limits among feeders at the least total cost, by rounds of prices and bids.

Most rounds are steps of the primal-dual method of Chambolle and Pock (2011), in which a pull towards its last bid
keeps each feeder from overreacting to the prices. Every few rounds, the bids so far are blended into profiles that
keep the limits, and a round without the pull proves how much less any other profiles could cost.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from codispatch.coordinator.city.master import Bids, Blend, blend
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope, Share
from codispatch.coordinator.city.sharing import CityLimits, LinearisedCity, cut_back_kw, shares_kw
from codispatch.coordinator.network_limits import ActiveSet, LinearisedLimits
from codispatch.model.arrays import ComplexArray, FloatArray, ratio
from codispatch.model.limits import NEGLIGIBLE_PU, PowerBand
from codispatch.model.schema.city import CityOptions

Ask = Callable[[Mapping[int, BidTerms]], Mapping[int, Bid]]
"""One round: some feeders' terms, and their bids."""

_STEPS = 4  # Between two blends.
ROUNDS_PER_CYCLE = _STEPS + 2  # Rounds from one blend to the next. No turn starts that max_rounds would cut off.
_PATIENCE = 3  # Blends.
_FRESH = 30  # Rounds for which a bid is kept although no blend uses it.
_LEAST_COST = 1e-3  # Of the price of the feeders' full power. Costs nearer to zero set no scale for a gap.
_NO_EXCESS_KWH = 1e-7


def negotiate(
    sharing: CityLimits, scopes: Sequence[ImportEnvelope], ask: Ask, step_h: float, options: CityOptions
) -> list[Share]:
    idle_kva = np.array([scope.idle_kva for scope in scopes])
    low_kw, high_kw = np.array([[scope.low_kw, scope.high_kw] for scope in scopes]).swapaxes(0, 1)
    bands_pu = np.array([scope.head_band_pu for scope in scopes])
    idle = sharing.at(idle_kva, bands_pu)
    for band_pu, head_pu in zip(bands_pu, idle.heads_pu, strict=True):
        if head_pu is not None:  # A voltage that is out without control is only not to be made worse.
            band_pu[:] = (
                np.minimum(band_pu[0], head_pu - NEGLIGIBLE_PU),
                np.maximum(band_pu[1], head_pu + NEGLIGIBLE_PU),
            )
    limits, situation_at = idle.limits, partial(sharing.at, head_bands_pu=bands_pu)
    if not sharing.trunks and (np.maximum(limits.excess_kw(low_kw), limits.excess_kw(high_kw)) <= 0).all():
        return [Share(gap=0.0) for _ in scopes]
    talks = _Talks(situation_at, scopes, ask, step_h)
    agreed_kva, gap = talks.run(options)
    situation = situation_at(agreed_kva)
    power_kw = _forced_kw(situation.limits, agreed_kva.real, scopes)
    parts = zip(situation.heads_pu, shares_kw(situation.limits, power_kw, low_kw, high_kw), strict=True)
    return [Share(head_pu, PowerBand(*band_kw), talks.rounds, gap) for head_pu, band_kw in parts]


def _forced_kw(limits: LinearisedLimits, power_kw: FloatArray, scopes: Sequence[ImportEnvelope]) -> FloatArray:
    """Where no blend keeps a limit, generators run and then charging is given up; or feeding in is, and then PV."""
    idle_kw, curtailable_kw = np.array([[own.idle_kva.real, own.curtailable_kw] for own in scopes]).swapaxes(0, 1)
    generators_kw = np.array([[scope.generators_kw] for scope in scopes])
    for least_kw in (power_kw - generators_kw, np.minimum(power_kw, idle_kw) - generators_kw):
        power_kw = cut_back_kw(limits.share, limits.highest_kw, power_kw, least_kw)
    for most_kw in (idle_kw, idle_kw + curtailable_kw):
        power_kw = -cut_back_kw(limits.share, -limits.lowest_kw, -power_kw, -most_kw)
    return power_kw


@dataclass(frozen=True, eq=False)
class _Proof:
    """Under these prices on the limits, no profiles cost the feeders less than `least`, the surcharges included."""

    price_per_kwh: FloatArray
    least: float
    doubt: float  # the part of the bids' costs that their own solves could not prove

    def bound(self, limits: LinearisedLimits, step_h: float) -> float:
        price = self.price_per_kwh
        return (
            self.least
            - step_h * (price * np.select([price > 0, price < 0], [limits.highest_kw, limits.lowest_kw])).sum()
        )


class _Talks:
    def __init__(
        self,
        situation_at: Callable[[ComplexArray], LinearisedCity],
        scopes: Sequence[ImportEnvelope],
        ask: Ask,
        step_h: float,
    ) -> None:
        self._situation_at, self._ask, self._step_h = situation_at, ask, step_h
        self._size_kw = np.array([scope.size_kw for scope in scopes])
        self._stiffness = max(scope.price_per_kwh for scope in scopes)  # The price that moves a feeder by its size.
        self._excess_per_kwh = 10 * max(scope.dearest_per_kwh for scope in scopes)
        idle_kva = np.array([scope.idle_kva for scope in scopes])
        self._least_cost = _LEAST_COST * self._stiffness * self._size_kw.sum() * step_h * idle_kva.shape[1]
        self._situation, self.rounds = situation_at(idle_kva), 0
        self._power_kw, self._price = idle_kva.real.copy(), np.zeros_like(self._situation.limits.highest_kw)
        self._bids = Bids(np.zeros(0, dtype=np.int64), idle_kva[:0], np.zeros(0))
        self._last_used, self._proofs = np.zeros(0, dtype=np.int64), list[_Proof]()
        self._active, self._unpriced_doubt = ActiveSet(len(self._price)), np.zeros(len(scopes))

    def run(self, options: CityOptions) -> tuple[ComplexArray, float]:
        """The agreed profiles, and their gap."""
        self._open()
        best, earlier = self._blend(), list[Blend]()
        while len(self._active.rows) and self.rounds + ROUNDS_PER_CYCLE <= options.max_rounds:
            if self._is_settled(best, earlier, options.gap):
                break
            earlier.append(best)
            self._steps()
            self._prove(self._price)
            if (best := self._blend()).excess_kwh >= _NO_EXCESS_KWH:  # Its prices ask for the bids that it lacks.
                self._prove(best.price_per_kwh)
                best = self._blend()
        best = self._blend()
        return best.import_kva, self._gap(best)

    def _is_settled(self, best: Blend, earlier: Sequence[Blend], gap: float) -> bool:
        """Where waste pays, bids are no proved optima and the gap cannot close. Then it is enough to gain no more."""
        if best.excess_kwh >= _NO_EXCESS_KWH and (not earlier or best.excess_kwh < 0.999 * earlier[-1].excess_kwh):
            return False
        if self._gap(best) <= gap:
            return True
        if len(earlier) < _PATIENCE or self._proofs[-1].doubt < gap * self._scale(best):
            return False
        return self._merit(earlier[-_PATIENCE]) - self._merit(best) < gap * self._scale(best)

    def _open(self) -> None:
        """Every feeder bids on its own costs. Where that breaks no limit, it is the optimum."""
        bids = self._round({feeder: self._terms(feeder, 0 * own_kw) for feeder, own_kw in enumerate(self._power_kw)})
        self._unpriced_doubt[:] = [bid.doubt for bid in bids.values()]
        self._power_kw[:] = self._bids.import_kva.real
        self._situation = self._situation_at(self._bids.import_kva)
        doubt = float(self._unpriced_doubt.sum())
        self._proofs.append(_Proof(self._price, self._bids.cost.sum() - doubt, doubt))
        self._watch(self._power_kw)

    def _steps(self) -> None:
        start_price, start_kw = self._price, self._power_kw.copy()
        for _ in range(_STEPS):
            limits, watched = self._situation.limits, self._active.rows
            rows, price = limits.take(watched), np.zeros_like(self._price)
            under = rows.share.sum(axis=0)
            per_kw = self._stiffness / np.maximum(rows.flow_kw(self._size_kw), 1e-9)[:, None]
            pressed_kw = rows.flow_kw(self._power_kw) + self._price[watched] / per_kw
            price[watched] = per_kw * (pressed_kw - pressed_kw.clip(rows.lowest_kw, rows.highest_kw))
            price = price.clip(-self._excess_per_kwh, self._excess_per_kwh)
            surcharge, self._price = limits.share.T @ (2 * price - self._price), price
            pull = ratio(self._stiffness * under / 2, self._size_kw, otherwise=0)
            terms = {own: self._terms(own, surcharge[own], pull[own]) for own in np.flatnonzero(pull).tolist()}
            for feeder, bid in self._round(terms).items():
                self._power_kw[feeder] = bid.import_kva.real
            self._watch(self._power_kw)
        self._rebalance(self._price - start_price, self._power_kw - start_kw)

    def _rebalance(self, price_move: FloatArray, power_move_kw: FloatArray) -> None:
        """Stiffen where prices have further to go than profiles, and soften otherwise."""
        share = self._situation.limits.share
        priced = ((share @ self._size_kw)[:, None] * price_move**2).sum()
        moved = ratio(
            share[self._active.rows].sum(axis=0) * (power_move_kw**2).sum(axis=1), self._size_kw, otherwise=0
        ).sum()
        if priced or moved:
            self._stiffness *= float(np.clip(np.sqrt(priced / (moved or 1e-30)) / self._stiffness, 1 / 16, 16)) ** 0.5

    def _prove(self, price_per_kwh: FloatArray) -> None:
        surcharge, doubt = self._situation.limits.share.T @ price_per_kwh, self._unpriced_doubt.copy()
        asked = np.flatnonzero(surcharge.any(axis=1) & (self._size_kw > 0)).tolist()
        for feeder, bid in self._round({own: self._terms(own, surcharge[own]) for own in asked}).items():
            doubt[feeder] = bid.doubt
        bids, least = self._bids, np.full(len(doubt), np.inf)
        priced = bids.cost + self._step_h * (surcharge[bids.feeder] * bids.import_kva.real).sum(axis=1)
        np.minimum.at(least, bids.feeder, priced)
        self._proofs.append(_Proof(price_per_kwh, float((least - doubt).sum()), float(doubt.sum())))

    def _blend(self) -> Blend:
        """The trunks' losses and voltages follow the blend, once it has been made with them."""
        while True:
            limits = self._situation.limits
            found = blend(self._bids, limits.take(self._active.rows), self._step_h, self._excess_per_kwh)
            if not self._watch(found.import_kva.real):
                break
        price_per_kwh = np.zeros_like(self._price)
        price_per_kwh[self._active.rows] = found.price_per_kwh
        self._last_used[found.weight > 0] = self.rounds
        kept = self._last_used > self.rounds - _FRESH
        kept[: len(self._size_kw)] = True
        self._bids, self._last_used = self._bids.take(kept), self._last_used[kept]
        self._judged, self._situation = limits, self._situation_at(found.import_kva)
        return Blend(found.weight, found.import_kva, found.cost, found.excess_kwh, price_per_kwh)

    def _gap(self, best: Blend) -> float:
        bound = max(proof.bound(self._judged, self._step_h) for proof in self._proofs)
        return max(self._merit(best) - bound, 0) / self._scale(best)

    def _merit(self, found: Blend) -> float:
        return found.cost + self._excess_per_kwh * found.excess_kwh

    def _scale(self, found: Blend) -> float:
        return max(abs(self._merit(found)), self._least_cost) or 1.0

    def _watch(self, power_kw: FloatArray) -> bool:
        """A limit has a price once it has been broken. Says whether any is new."""
        return self._active.add_covering(self._situation.limits, power_kw)

    def _terms(self, feeder: int, surcharge_per_kwh: FloatArray, pull_per_kw2h: float = 0.0) -> BidTerms:
        return BidTerms(
            self._situation.heads_pu[feeder], surcharge_per_kwh, self._power_kw[feeder].copy(), pull_per_kw2h
        )

    def _round(self, terms: Mapping[int, BidTerms]) -> Mapping[int, Bid]:
        self.rounds += 1
        if bids := dict(sorted(self._ask(terms).items())):
            imports_kva, costs = zip(*((bid.import_kva, bid.cost) for bid in bids.values()), strict=True)
            self._bids = Bids.join([self._bids, Bids(np.array([*bids]), np.array(imports_kva), np.array(costs))])
            self._last_used = np.append(self._last_used, np.full(len(bids), self.rounds))
        return bids
