"""Stop power from circulating between units without losses, where it costs nothing and so no price prevents it.

Two units behind the same limits trade power so that their sum stays as it is. Costs and limits therefore do not
change. The trade has bounds on its power and on its running sum, so it is itself a battery, and `respond` finds it.
"""

import numpy as np

from codispatch.coordinator.aggregation.exact.best_response import respond, workspace
from codispatch.coordinator.aggregation.exact.compiled import kernel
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

_NEGLIGIBLE = 1e-9  # Of a unit's power.
_LEAST_TRIES = 60  # In a round, so that a few units try every partner.
_WORTHWHILE = 0.1  # The share of the circulation that a round must remove to earn another.
_CIRCULATION_WEIGHT = 1e3  # How far undoing circulation comes before sharing the rest in proportion to size.


def remove_circulation(
    fleet: Packed,
    place: IntArray,
    size_kw: FloatArray,
    power_kw: FloatArray,
    random: np.random.Generator,
    tolerated_kw: float,
) -> float:
    """Trade power between random pairs of units, if more circulates than is tolerated.

    This changes `power_kw`, and returns what still circulates, summed over the steps.
    """
    members = _two_way_without_losses(fleet)
    members = members[np.argsort(place[members], kind="stable")]
    first, end = (np.searchsorted(place[members], place[members], side) for side in ("left", "right"))
    against_kw = _against_the_rest(members, place, size_kw, power_kw)
    while (before_kw := against_kw.sum()) > tolerated_kw:
        chosen = np.flatnonzero(against_kw)
        chosen = np.tile(chosen, max(_LEAST_TRIES // len(chosen), 1))
        _trade(fleet, members[chosen], members[random.integers(first[chosen], end[chosen])], size_kw, power_kw)
        against_kw, tolerated_kw = _against_the_rest(members, place, size_kw, power_kw), 0
        if against_kw.sum() > (1 - _WORTHWHILE) * before_kw:
            break
    return float(against_kw.sum())


@compiled()
def _two_way_without_losses(fleet: Packed) -> IntArray:
    """Return the units that can discharge, and have neither losses nor wear."""
    chosen = (fleet.efficiency == 1) & (fleet.retention == 1) & (fleet.wear_per_kwh == 0)
    for j in np.flatnonzero(chosen):
        row = fleet.row[j]
        while row < fleet.row[j + 1] and fleet.bounds[row, POWER_MIN] == 0:
            row += 1
        chosen[j] = row < fleet.row[j + 1]
    return np.flatnonzero(chosen)


@compiled()
def _against_the_rest(members: IntArray, place: IntArray, size_kw: FloatArray, power_kw: FloatArray) -> FloatArray:
    """Return each member's summed power in the steps in which those at its place go the other way."""
    steps, against_kw = power_kw.shape[1], np.zeros(len(members))
    net_kw = np.zeros((place[members[-1]] + 1 if len(members) else 0, steps))
    for j in members:
        for t in range(steps):
            net_kw[place[j], t] += power_kw[j, t]
    for k, j in enumerate(members):
        total_kw = 0.0
        for t in range(steps):
            total_kw += max(-power_kw[j, t] if net_kw[place[j], t] >= 0 else power_kw[j, t], 0.0)
        against_kw[k] = total_kw if total_kw > _NEGLIGIBLE * size_kw[j] else 0.0
    return against_kw


@compiled(error_model="numpy")
def _trade(fleet: Packed, takers: IntArray, givers: IntArray, size_kw: FloatArray, power_kw: FloatArray) -> None:
    """For each pair in turn, move power from the giver to the taker, such that no step's circulation grows."""
    steps, none = power_kw.shape[1], np.zeros(0)
    bounds, price, moved_kw = np.empty((steps, 4)), np.empty(steps), np.empty(steps)
    zeros, ones = np.zeros(steps), np.ones(steps)
    trade, work = Unit(bounds, fleet.step_h, 0.0, 1.0, 1.0, np.zeros(0, np.int64), none), workspace(steps)
    for a, b in zip(takers, givers):  # noqa: B905  (numba has no strict zip)
        both_kw, opposed_kw = size_kw[a] + size_kw[b], 0.0
        for t in range(steps):
            taker_kw, giver_kw = power_kw[a, t], power_kw[b, t]
            low_kw, high_kw = min(-taker_kw, giver_kw), max(-taker_kw, giver_kw)  # Between these, both go the same way.
            common_kw = max(low_kw, 0.0) + min(high_kw, 0.0)
            bounds[t, POWER_MIN], bounds[t, POWER_MAX] = min(low_kw, 0.0), max(high_kw, 0.0)
            bounds[t, ENERGY_MIN], bounds[t, ENERGY_MAX], moved_kw[t] = -np.inf, np.inf, 0.0
            price[t] = taker_kw - (taker_kw + giver_kw) * size_kw[a] / both_kw
            if abs(common_kw) > _NEGLIGIBLE * both_kw:
                bounds[t, POWER_MIN], bounds[t, POWER_MAX] = min(common_kw, 0.0), max(common_kw, 0.0)
                price[t], opposed_kw = -np.sign(common_kw) * _CIRCULATION_WEIGHT * both_kw, opposed_kw + abs(common_kw)
        if opposed_kw > 0:
            _narrow(bounds, unit_of(fleet, a), fleet.first[a], power_kw[a], 1.0)
            _narrow(bounds, unit_of(fleet, b), fleet.first[b], power_kw[b], -1.0)
            respond(trade, price, ones, zeros, 0.0, none, work, moved_kw, none)
            for t in range(steps):
                power_kw[a, t] += moved_kw[t]
                power_kw[b, t] -= moved_kw[t]


@kernel
def _narrow(trade: FloatArray, unit: Unit, first: int, power_kw: FloatArray, sign: float) -> None:
    """Narrow the bounds of a trade to what a unit that adds `sign` times the trade can bear, its floors included."""
    energy_kwh, floor = unit.start_kwh, 0
    for t in range(len(trade)):
        i = t - first
        if i < 0 or i >= len(unit.bounds):
            trade[t, POWER_MIN] = trade[t, POWER_MAX] = 0.0
            continue
        energy_kwh += unit.step_h * power_kw[t]
        least_kwh = unit.bounds[i, ENERGY_MIN]
        while floor < len(unit.floor_step) and unit.floor_step[floor] == i:
            least_kwh, floor = max(least_kwh, unit.floor_kwh[floor]), floor + 1
        down_kw, up_kw = power_kw[t] - unit.bounds[i, POWER_MIN], unit.bounds[i, POWER_MAX] - power_kw[t]
        down_kwh, up_kwh = energy_kwh - least_kwh, unit.bounds[i, ENERGY_MAX] - energy_kwh
        if sign < 0:
            down_kw, up_kw, down_kwh, up_kwh = up_kw, down_kw, up_kwh, down_kwh
        trade[t, POWER_MIN] = max(trade[t, POWER_MIN], -max(down_kw, 0.0))
        trade[t, POWER_MAX] = min(trade[t, POWER_MAX], max(up_kw, 0.0))
        trade[t, ENERGY_MIN] = max(trade[t, ENERGY_MIN], -max(down_kwh, 0.0))
        trade[t, ENERGY_MAX] = min(trade[t, ENERGY_MAX], max(up_kwh, 0.0))
