"""The Lagrangian lower bound: the least that units can pay at given prices, found by a greedy algorithm.

A unit starts at its lowest power in every step. Each step then offers stored energy at a price, and the offers wait in
a sorted list: the cheapest are taken when the lower energy bound demands it, the dearest are dropped when the upper
bound leaves no room for them, and at the end those with a negative price are taken.

With losses a step makes two offers: to discharge less, and to charge. At a negative price the second can be the
cheaper, which no schedule can use, so the step offers the chord between full discharging and full charging instead.
The result is then a lower bound, and otherwise exact.
"""

import numpy as np

from codispatch.coordinator.aggregation.exact.compiled import get, insert_high, insert_low, kernel, put
from codispatch.coordinator.aggregation.exact.packing import (
    ENERGY_MAX,
    ENERGY_MIN,
    POWER_MAX,
    POWER_MIN,
    Packed,
    Unit,
    unit_of,
)
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.compilation import compiled

_PRICE, _SIZE = range(2)


@compiled()
def least_payment(
    fleet: Packed, place: IntArray, price: FloatArray, throughput: FloatArray, penalty: FloatArray
) -> float:
    """Return the sum over the units of the least value of

        step_h * Σ (price * p + throughput * |p| + wear * max(−p, 0)) + Σ penalty * max(floor − e, 0)

    Unit j pays `price[place[j]]`.
    """
    offers, total = np.empty((3 * price.shape[1] + 4, 2)), 0.0
    for j in range(len(place)):
        first = fleet.first[j]
        unit_price, unit_penalty = price[place[j], first:], penalty[fleet.floor[j] :]
        total += _unit_payment(
            unit_of(fleet, j), unit_price, throughput[first:], fleet.wear_per_kwh[j], unit_penalty, offers
        )
    return total


@kernel
def _unit_payment(
    unit: Unit, price: FloatArray, throughput: FloatArray, wear: float, penalty: FloatArray, offers: FloatArray
) -> float:
    """Return the least that one unit can pay. `offers` is a workspace for pairs of price and energy."""
    bounds, step_h, bottom, efficiency, retention, floor_step, floor_kwh = unit
    top, inverse, paid, floor = bottom, 1 / efficiency, 0.0, 0
    head = tail = len(bounds) + len(floor_step)
    for t in range(len(bounds)):
        if retention != 1:
            for k in range(head, tail):
                offers[k, _PRICE] /= retention
                offers[k, _SIZE] *= retention
        out_kwh, in_kwh = -step_h * bounds[t, POWER_MIN], step_h * bounds[t, POWER_MAX]
        lost_kwh, gained_kwh = out_kwh * inverse, in_kwh * efficiency
        sell, buy = price[t] - throughput[t] - wear, price[t] + throughput[t]
        paid -= sell * out_kwh
        if efficiency == 1 and sell == buy:
            tail = insert_high(offers, head, tail, (buy, out_kwh + in_kwh))
        elif buy * inverse < sell * efficiency and lost_kwh + gained_kwh > 0:
            size_kwh = lost_kwh + gained_kwh
            tail = insert_high(offers, head, tail, ((sell * out_kwh + buy * in_kwh) / size_kwh, size_kwh))
        else:
            head = insert_low(offers, head, tail, (sell * efficiency, lost_kwh)) if lost_kwh > 0 else head
            tail = insert_high(offers, head, tail, (buy * inverse, gained_kwh))
        bottom, top = retention * bottom - lost_kwh, retention * top + gained_kwh
        head, cost = _take(offers, head, tail, bounds[t, ENERGY_MIN] - bottom)
        tail = _drop(offers, head, tail, top - bounds[t, ENERGY_MAX])
        bottom, top, paid = max(bottom, bounds[t, ENERGY_MIN]), min(top, bounds[t, ENERGY_MAX]), paid + cost
        while floor < len(floor_step) and floor_step[floor] == t:
            paid += penalty[floor] * max(floor_kwh[floor] - bottom, 0.0)
            head = _discount(offers, head, tail, floor_kwh[floor] - bottom, penalty[floor])
            floor += 1
    for k in range(head, tail):
        paid += min(offers[k, _PRICE], 0.0) * offers[k, _SIZE]
    return paid


@kernel
def _take(offers: FloatArray, head: int, tail: int, wanted_kwh: float) -> tuple[int, float]:
    """Buy from the cheap end. Returns the new head and the cost."""
    cost = 0.0
    while wanted_kwh > 0 and head < tail:
        price, size_kwh = get(offers, head)
        if size_kwh > wanted_kwh:
            put(offers, head, (price, size_kwh - wanted_kwh))
            return head, cost + price * wanted_kwh
        cost, wanted_kwh, head = cost + price * size_kwh, wanted_kwh - size_kwh, head + 1
    return head, cost


@kernel
def _drop(offers: FloatArray, head: int, tail: int, surplus_kwh: float) -> int:
    """Discard from the dear end. Returns the new tail."""
    while surplus_kwh > 0 and head < tail:
        price, size_kwh = get(offers, tail - 1)
        if size_kwh > surplus_kwh:
            put(offers, tail - 1, (price, size_kwh - surplus_kwh))
            break
        surplus_kwh, tail = surplus_kwh - size_kwh, tail - 1
    return tail


@kernel
def _discount(offers: FloatArray, head: int, tail: int, lacking_kwh: float, penalty: float) -> int:
    """Lower by the penalty the offers that fill up to a floor, splitting the last of them. Returns the new head."""
    for k in range(head, tail):
        price, size_kwh = get(offers, k)
        part_kwh = min(size_kwh, max(lacking_kwh, 0.0))
        put(offers, k - 1, (price - penalty, part_kwh))
        put(offers, k, (price, size_kwh - part_kwh))
        lacking_kwh -= part_kwh
        if lacking_kwh <= 0:
            break
    return head - 1 if head < tail else head
