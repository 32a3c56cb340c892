"""The rules by which a site without plans charges its cars: equal share, least laxity first and cheapest hours."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.compilation import compiled
from codispatch.model.timeline import DAY_S, HOUR_S

FULL_KWH = 1e-9
"""A car that lacks less than this draws no more."""
BOOKING_DAYS = 7
"""How far ahead of its arrival a car may book."""


class ChargingStays(NamedTuple):
    """The cars' stays in order of arrival, with times in seconds from the first step's start."""

    port: IntArray
    arrival_s: FloatArray
    departure_s: FloatArray
    energy_kwh: FloatArray
    max_power_kw: FloatArray
    latest_start_s: FloatArray  # by what is believed of the car


class Bookings(NamedTuple):
    """The steps that cars have booked. Car j has the rows `row[j]:row[j + 1]`, one for each step from its arrival."""

    row: IntArray  # (N + 1,)
    booked_kwh: FloatArray  # in all, by the end of the step
    waits: BoolArray  # whether a later booked step is cheaper, so that the car takes no more than it has booked

    @classmethod
    def none(cls, cars: int) -> "Bookings":
        """Return the bookings of cars that all charge at once."""
        return cls(np.zeros(cars + 1, dtype=np.int64), np.zeros(0), np.zeros(0, dtype=bool))


def book_cheapest_steps(
    cars: ChargingStays,
    stated_departure_s: FloatArray,
    stated_kwh: FloatArray,
    prices_known_to: Callable[[int], FloatArray],
    share: FloatArray,
    capacity_kw: FloatArray,
    step_s: int,
) -> Bookings:
    """Let each car, on its arrival, book the cheapest steps of its stated stay that earlier cars have left free.

    `prices_known_to(car)` gives the prices from that car's first step on. `capacity_kw`, shape (K, day + T), is what
    the load leaves of the K limits, from a day before the first step. A car expects the last day's load to come again.
    A car without a stated departure books nothing, and one that has left gives up its bookings.
    """
    day = DAY_S // step_s
    step_h = step_s / HOUR_S
    taken_kw = np.zeros((len(share), capacity_kw.shape[1] + BOOKING_DAYS * day))
    holders: dict[int, tuple[slice, FloatArray]] = {}
    lengths = np.zeros(len(cars.port), dtype=np.int64)
    booked_kwh = [np.zeros(0)]
    waits = [np.zeros(0, dtype=bool)]
    for car in np.flatnonzero(stated_departure_s > cars.arrival_s).tolist():
        arrival_s = cars.arrival_s[car]
        for departed in [holder for holder in holders if cars.departure_s[holder] <= arrival_s]:
            steps, flow_kw = holders.pop(departed)
            taken_kw[:, steps] -= flow_kw
        first = int(arrival_s // step_s)
        lengths[car] = min(np.ceil(stated_departure_s[car] / step_s) - first, BOOKING_DAYS * day)
        ahead = np.arange(lengths[car])
        steps = slice(first, first + len(ahead))
        starts_s = step_s * (first + ahead)
        plugged_s = np.minimum(starts_s + step_s, stated_departure_s[car]) - np.maximum(starts_s, arrival_s)
        weight = share[:, cars.port[car], None]
        counts = weight[:, 0] > 0
        left_kw = capacity_kw[:, first + ahead % day] - taken_kw[:, steps]
        free_kw = (left_kw[counts] / weight[counts]).min(axis=0, initial=np.inf)
        free_kwh = step_h * np.clip(free_kw, 0, cars.max_power_kw[car] * plugged_s / step_s)
        price_per_kwh = prices_known_to(car)[: len(ahead)]
        step_kwh = fill_cheapest(price_per_kwh, free_kwh, stated_kwh[car])
        holders[car] = steps, weight * step_kwh / step_h
        taken_kw[:, steps] += holders[car][1]
        cheapest_to_come = np.minimum.accumulate(np.where(step_kwh > 0, price_per_kwh, np.inf)[::-1])[::-1]
        booked_kwh.append(np.cumsum(step_kwh))
        waits.append((price_per_kwh > cheapest_to_come) & (free_kwh.sum() >= stated_kwh[car]))
    return Bookings(np.append(0, np.cumsum(lengths)), np.concatenate(booked_kwh), np.concatenate(waits))


def fill_cheapest(price_per_kwh: FloatArray, free_kwh: FloatArray, wanted_kwh: float) -> FloatArray:
    """Return the energy to take in each step: in the cheapest first, and among equally cheap ones in the earliest."""
    order = np.argsort(price_per_kwh, kind="stable")
    step_kwh = np.empty(len(order))
    step_kwh[order] = np.diff(np.minimum(np.cumsum(free_kwh[order]), wanted_kwh), prepend=0)
    return step_kwh


@compiled()
def charge_cars(
    cars: ChargingStays,
    bookings: Bookings,
    by_laxity: bool,
    present: IntArray,
    step: int,
    step_s: int,
    share: FloatArray,
    left_kw: FloatArray,
    delivered_kwh: FloatArray,
    port_kw: FloatArray,
) -> None:
    """Charge the present cars for a step with what the limits leave, and add that to the last two arguments.

    Booked energy goes first. The rest goes in equal shares, or least laxity first, to the cars that do not wait.
    """
    step_h = step_s / HOUR_S
    port = cars.port[present]
    booked_kw = np.zeros(len(present))
    further_kw = np.empty(len(present))
    laxity_s = np.empty(len(present))
    for index, car in enumerate(present):
        plugged_s = min(cars.departure_s[car], (step + 1) * step_s) - max(cars.arrival_s[car], step * step_s)
        lacking_kwh = cars.energy_kwh[car] - delivered_kwh[car]
        max_kw = min(cars.max_power_kw[car] * plugged_s / step_s, lacking_kwh / step_h)
        further_kw[index] = max_kw
        laxity_s[index] = cars.latest_start_s[car] + HOUR_S * delivered_kwh[car] / cars.max_power_kw[car]
        row = bookings.row[car] + step - int(cars.arrival_s[car] // step_s)
        if row < bookings.row[car + 1]:
            booked_kw[index] = min(max(bookings.booked_kwh[row] - delivered_kwh[car], 0.0) / step_h, max_kw)
            further_kw[index] = 0.0 if bookings.waits[row] else max_kw - booked_kw[index]
    booked_kw = _equally(np.argsort(booked_kw), port, booked_kw, share, left_kw)
    if by_laxity:
        further_kw = _in_turn(np.argsort(laxity_s), port, further_kw, share, left_kw)
    else:
        further_kw = _equally(np.argsort(further_kw), port, further_kw, share, left_kw)
    for index, car in enumerate(present):
        delivered_kwh[car] += step_h * (booked_kw[index] + further_kw[index])
        port_kw[port[index]] += booked_kw[index] + further_kw[index]


@compiled()
def _in_turn(order: IntArray, port: IntArray, max_kw: FloatArray, share: FloatArray, left_kw: FloatArray) -> FloatArray:
    """Give each car in turn all that it can take and that its limits have left."""
    power_kw = np.zeros(len(port))
    for car in order:
        power_kw[car] = max_kw[car]
        for limit in range(len(share)):
            if share[limit, port[car]]:
                power_kw[car] = min(power_kw[car], max(left_kw[limit], 0) / share[limit, port[car]])
        for limit in range(len(share)):
            left_kw[limit] -= share[limit, port[car]] * power_kw[car]
    return power_kw


@compiled()
def _equally(order: IntArray, port: IntArray, max_kw: FloatArray, share: FloatArray, left_kw: FloatArray) -> FloatArray:
    """Share by progressive filling: all cars rise together, and each stops at its maximum or at one of its limits.

    `order` sorts the cars by their maximum.
    """
    power_kw = np.full(len(port), np.nan)
    rising = np.zeros(len(share))
    for car in order:
        for limit in range(len(share)):
            rising[limit] += share[limit, port[car]]
    for first in order:
        while np.isnan(power_kw[first]):
            level_kw = max_kw[first]
            binding_limit = -1
            for limit in range(len(share)):
                if rising[limit] > 1e-6 and left_kw[limit] < level_kw * rising[limit]:
                    level_kw = max(left_kw[limit], 0) / rising[limit]
                    binding_limit = limit
            for car in range(len(port)) if binding_limit >= 0 else range(first, first + 1):
                if np.isnan(power_kw[car]) and (binding_limit < 0 or share[binding_limit, port[car]]):
                    power_kw[car] = level_kw
                    for limit in range(len(share)):
                        left_kw[limit] -= share[limit, port[car]] * level_kw
                        rising[limit] -= share[limit, port[car]]
    return power_kw
