"""Cars book the cheapest free steps of their stays, and so learn what power in the present tick is worth to them.

Every tick the cars book anew, least laxity first. The dearest of a car's bookings, up to what it could take in this
tick, are its *bids*: it would rather have that energy now if the price now is no higher. So a car that can gain nothing
by waiting charges at once. Energy for which it finds no free step, it wants now at any price. Where only its rating
keeps a car from a free step, it trades steps with cars that booked before it: an augmenting path of length two.

A car whose stay is uncertain books only within its cautious stay, and adds the cost of the risk to each later price:

    price + P(laxity < delay) * value of undelivered energy

The delay is how much later the step ends than the car would be full if it charged at once.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.arrays import FloatArray, IntArray, ratio
from codispatch.model.compilation import compiled
from codispatch.model.drivers import OUTCOMES, StayOutcomes

_NEGLIGIBLE_KWH = 1e-9
_SAME_PRICE_PER_KWH = 1e-9
_MOST_PARTNERS = 32  # A car trades steps with so many of those that booked just before it.


@dataclass(frozen=True, eq=False)
class Supply:
    """The power that is open to the cars present, in S slots: this tick, the rest of its step, and the later steps.

    In each slot it comes in B blocks of rising price, such as a PV surplus and then import up to the limit.
    """

    ends_h: FloatArray  # (S,) counted from the tick's start
    block_kw: FloatArray  # (B, S) the size of each block; the last may be infinite
    price_per_kwh: FloatArray  # (B, S)
    share: FloatArray  # (K, M) how much of each port's power counts under K limits of groups and of the network
    limit_kw: FloatArray  # (K, S) what those limits leave
    later_per_kwh: float  # the price that is expected after the last slot
    undelivered_per_kwh: float

    def split_among_shards(self, lacking_kwh: FloatArray) -> list["Supply"]:
        """Return each shard's part, in proportion to the energy that its cars lack at each port, shape (shards, M)."""
        lacking_kwh = lacking_kwh + _NEGLIGIBLE_KWH
        parts = lacking_kwh.sum(axis=1) / lacking_kwh.sum()
        behind_kwh = np.einsum("km,sm->sk", self.share, lacking_kwh)
        limit_parts = ratio(behind_kwh, behind_kwh.sum(axis=0), otherwise=1)
        return [
            replace(self, block_kw=part * self.block_kw, limit_kw=limit_part[:, None] * self.limit_kw)
            for part, limit_part in zip(parts, limit_parts, strict=True)
        ]


class _Cars(NamedTuple):
    """The cars that book, in the order in which they do."""

    port: IntArray
    rated_kw: FloatArray
    lacking_kwh: FloatArray
    most_now_kwh: FloatArray
    deadline_h: FloatArray
    laxities_h: FloatArray  # (N, OUTCOMES) sorted, with NaN last; all NaN for a certain stay


def bids_kw(bounds: StepBounds, outcomes: StayOutcomes, now_s: int, supply: Supply) -> FloatArray:
    """Return the power that each unit wants at the present price of each block, and last at any price.

    The shape is (B + 1, N). Units that are no cars want nothing.
    """
    units = bounds.units
    rows = np.flatnonzero(np.isfinite(units.laxity_h))
    rows = rows[np.argsort(units.laxity_h[rows], kind="stable")]
    lacking_kwh = np.maximum(units.need_kwh - bounds.energy_kwh, 0)
    cars = _Cars(
        port=units.port[rows],
        rated_kw=units.rated_kw[rows],
        lacking_kwh=lacking_kwh[rows],
        most_now_kwh=np.minimum(units.step_h * bounds.high_kw, lacking_kwh)[rows],
        deadline_h=_deadlines_h(bounds, rows),
        laxities_h=_laxities_h(bounds, outcomes, now_s)[rows],
    )
    slot_h = np.diff(supply.ends_h, prepend=0)
    wanted_kw = np.zeros((len(supply.block_kw) + 1, len(units)))
    wanted_kwh = _book(
        cars,
        supply.ends_h,
        np.ascontiguousarray((supply.block_kw * slot_h).T),
        np.ascontiguousarray(supply.price_per_kwh.T),
        np.ascontiguousarray(supply.share.T),
        np.ascontiguousarray((supply.limit_kw * slot_h).T),
        supply.later_per_kwh,
        supply.undelivered_per_kwh,
    )
    wanted_kw[:, rows] = wanted_kwh.T / units.step_h
    return wanted_kw


def needed_kwh(bounds: StepBounds, outcomes: StayOutcomes, now_s: int, ends_h: FloatArray) -> FloatArray:
    """Return the energy that the cars together must gain by each of some instants.

    Uncertain cars count by their median laxity, since they do not all leave early on the same day.
    """
    units = bounds.units
    cars = np.flatnonzero(np.isfinite(units.laxity_h))
    laxities_h = _laxities_h(bounds, outcomes, now_s)[cars]
    median_h = laxities_h[np.arange(len(cars)), np.isfinite(laxities_h).sum(axis=1) // 2]
    lacking_kwh = np.maximum(units.need_kwh - bounds.energy_kwh, 0)[cars]
    deadline_h = _deadlines_h(bounds, cars) + np.fmax(median_h - units.laxity_h[cars], 0)
    return np.maximum(lacking_kwh - units.rated_kw[cars] * np.maximum(deadline_h - ends_h[:, None], 0), 0).sum(axis=1)


def _laxities_h(bounds: StepBounds, outcomes: StayOutcomes, now_s: int) -> FloatArray:
    """Return each unit's laxity in each outcome, sorted. It is NaN in those ruled out, and for a certain stay."""
    units = bounds.units
    laxities_h = np.full((len(units), OUTCOMES), np.nan)
    uncertain = units.unit.searchsorted(outcomes.unit)
    left_h, lacking_kwh = outcomes.remaining(np.full(len(outcomes), now_s), bounds.energy_kwh[uncertain])
    laxities_h[uncertain] = np.sort(left_h - lacking_kwh / units.rated_kw[uncertain, None])
    return laxities_h


def _deadlines_h(bounds: StepBounds, cars: IntArray) -> FloatArray:
    """Return when some cars are to have their energy, counted from the tick's start."""
    units = bounds.units
    rated_kw = units.rated_kw[cars]
    unplugged_h = units.step_h * (1 - units.power_max_kw[cars, 0] / rated_kw)
    charging_h = np.maximum(units.need_kwh - bounds.energy_kwh, 0)[cars] / rated_kw
    return unplugged_h + units.laxity_h[cars] + charging_h


@compiled()
def _book(
    cars: _Cars,
    ends_h: FloatArray,
    free_kwh: FloatArray,
    price: FloatArray,
    share: FloatArray,
    limit_kwh: FloatArray,
    later_price: float,
    undelivered_price: float,
) -> FloatArray:
    """Have the cars book in turn, and return their bids as energies, shape (N, B + 1).

    `free_kwh` and `price` have shape (S, B), `share` (M, K) and `limit_kwh` (S, K). Both energies are used up.
    """
    slots, blocks = free_kwh.shape
    bids_kwh = np.zeros((len(cars.port), blocks + 1))
    crowded_out_kwh = np.zeros(share.shape[1] + 1)  # under each limit, and last under the connection's
    # An offer is one block of one later slot. The last offer stands for the time after the last slot.
    offers = np.append(blocks + np.flatnonzero(free_kwh[1:].ravel() > 0), slots * blocks)
    offer_price = np.append(price.ravel(), later_price)[offers]
    by_price = np.argsort(offer_price, kind="mergesort")
    starts_h = np.append(0.0, ends_h)
    # What the last few cars have booked, and what more they could book. Each new car overwrites the oldest row.
    bookings_kwh = np.zeros((_MOST_PARTNERS, slots + 1))
    rooms_kwh = np.zeros((_MOST_PARTNERS, slots + 1))
    for car in range(len(cars.port)):
        weight, deadline_h = share[cars.port[car]], cars.deadline_h[car]
        booked_kwh, room_kwh = bookings_kwh[car % _MOST_PARTNERS], rooms_kwh[car % _MOST_PARTNERS]
        booked_kwh[:] = 0
        room_kwh[:] = cars.rated_kw[car] * np.maximum(np.minimum(np.append(ends_h, np.inf), deadline_h) - starts_h, 0.0)
        room_kwh[0] = cars.most_now_kwh[car]
        if room_kwh[-1] > 0:  # As in plans, a car that stays beyond the horizon keeps an even pace until its end.
            room_kwh[-1] = cars.lacking_kwh[car] * (1 - ends_h[-1] / deadline_h)
        cost, order = offer_price, by_price
        if not np.isnan(cars.laxities_h[car, 0]):
            within_stay = offers[offers < blocks * np.searchsorted(starts_h, deadline_h)] // blocks
            delay_h = np.minimum(np.append(ends_h, np.inf)[within_stay], deadline_h)
            delay_h -= cars.lacking_kwh[car] / cars.rated_kw[car]
            cost = offer_price[: len(delay_h)] + undelivered_price * _chance_short(cars.laxities_h[car], delay_h)
            order = np.argsort(cost, kind="mergesort")

        lacking_kwh = cars.lacking_kwh[car]
        blocking_limit = len(weight)
        was_crowded_out = False
        for offer in order:
            if lacking_kwh <= _NEGLIGIBLE_KWH:
                break
            slot, block = divmod(offers[offer], blocks)
            if room_kwh[slot] <= 0:
                continue
            amount_kwh = lacking_kwh
            if slot < slots:
                amount_kwh = min(amount_kwh, free_kwh[slot, block])
                for limit in range(len(weight)):
                    if weight[limit] * amount_kwh > limit_kwh[slot, limit]:
                        amount_kwh = limit_kwh[slot, limit] / weight[limit]
                        blocking_limit = limit if amount_kwh < room_kwh[slot] else blocking_limit
                if was_crowded_out and amount_kwh > room_kwh[slot]:
                    _trade_steps(cars.port, bookings_kwh, rooms_kwh, car, slot, amount_kwh)
            was_crowded_out |= amount_kwh < min(lacking_kwh, room_kwh[slot])
            amount_kwh = min(amount_kwh, room_kwh[slot])
            # Only the car's dearest energy, as much as fits into this tick, could be taken now instead.
            bid_kwh = max(amount_kwh - max(lacking_kwh - cars.most_now_kwh[car], 0.0), 0.0)
            later_kwh = amount_kwh
            for now in range(blocks if bid_kwh > 0 else 0):
                if price[0, now] <= cost[offer] + _SAME_PRICE_PER_KWH:
                    bids_kwh[car, now] += bid_kwh
                    now_kwh = min(later_kwh - (amount_kwh - bid_kwh), free_kwh[0, now])
                    later_kwh -= _take(free_kwh, limit_kwh, weight, 0, now, now_kwh)
            if slot < slots:
                booked_kwh[slot] += _take(free_kwh, limit_kwh, weight, slot, block, later_kwh)
            room_kwh[slot] -= amount_kwh
            lacking_kwh -= amount_kwh

        if lacking_kwh > _NEGLIGIBLE_KWH:
            bids_kwh[car] += min(lacking_kwh, cars.most_now_kwh[car])
            now_kwh = min(lacking_kwh, cars.most_now_kwh[car])
            for now in range(blocks):
                now_kwh -= _take(free_kwh, limit_kwh, weight, 0, now, now_kwh)
            crowded_out_kwh[blocking_limit] += max(lacking_kwh - cars.most_now_kwh[car], 0.0)
    _make_room(cars, share, crowded_out_kwh, bids_kwh)
    return bids_kwh


@compiled()
def _trade_steps(
    port: IntArray, bookings_kwh: FloatArray, rooms_kwh: FloatArray, car: int, slot: int, wanted_kwh: float
) -> None:
    """Raise a car's room in a slot towards `wanted_kwh`: others at its port move there, and leave it their bookings."""
    booked_kwh, room_kwh = bookings_kwh[car % _MOST_PARTNERS], rooms_kwh[car % _MOST_PARTNERS]
    for partner in range(car - 1, max(car - _MOST_PARTNERS, -1), -1):
        their_booked_kwh, their_room_kwh = bookings_kwh[partner % _MOST_PARTNERS], rooms_kwh[partner % _MOST_PARTNERS]
        for other in range(1, len(room_kwh) - 1):
            movable_kwh = min(wanted_kwh - room_kwh[slot], their_room_kwh[slot])
            if movable_kwh <= _NEGLIGIBLE_KWH or port[partner] != port[car]:
                break
            traded_kwh = min(movable_kwh, their_booked_kwh[other], room_kwh[other])
            if other != slot and traded_kwh > 0:
                for place, change_kwh in ((other, traded_kwh), (slot, -traded_kwh)):
                    booked_kwh[place] += change_kwh
                    room_kwh[place] -= change_kwh
                    their_booked_kwh[place] -= change_kwh
                    their_room_kwh[place] += change_kwh


@compiled(inline="always")
def _take(
    free_kwh: FloatArray, limit_kwh: FloatArray, weight: FloatArray, slot: int, block: int, wanted_kwh: float
) -> float:
    """Book as much of some energy as a block and the limits have left, and return that."""
    amount_kwh = max(min(wanted_kwh, free_kwh[slot, block]), 0.0)
    for limit in range(len(weight)):
        if weight[limit] * amount_kwh > limit_kwh[slot, limit]:
            amount_kwh = limit_kwh[slot, limit] / weight[limit]
    free_kwh[slot, block] -= amount_kwh
    for limit in range(len(weight)):
        limit_kwh[slot, limit] = max(limit_kwh[slot, limit] - weight[limit] * amount_kwh, 0.0)
    return amount_kwh


@compiled()
def _chance_short(laxities_h: FloatArray, delay_h: FloatArray) -> FloatArray:
    """Return the chance that each delay leaves a car short. A further outcome, with even chances, stands for all that
    the samples do not show."""
    known_h = laxities_h[~np.isnan(laxities_h)]
    return (delay_h > 0) * (np.searchsorted(known_h, delay_h) + 0.5) / (len(known_h) + 1)


@compiled()
def _make_room(cars: _Cars, share: FloatArray, crowded_out_kwh: FloatArray, bids_kwh: FloatArray) -> None:
    """Raise the bids by the energy that others' bookings have crowded out under each limit, least laxity first."""
    for limit in np.flatnonzero(crowded_out_kwh > _NEGLIGIBLE_KWH):
        for block in range(bids_kwh.shape[1]):
            missing_kwh = crowded_out_kwh[limit]
            for car in range(len(cars.port)):
                if limit == share.shape[1] or share[cars.port[car], limit] > 0:
                    more_kwh = min(missing_kwh, cars.most_now_kwh[car] - bids_kwh[car, block])
                    bids_kwh[car, block] += more_kwh
                    missing_kwh -= more_kwh
