"""How a site without plans charges its cars. These simulations share no code with the loop."""

from typing import NamedTuple

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.compilation import compiled
from codispatch.model.timeline import HOUR_S

_FULL_KWH = 1e-9


class ChargingStays(NamedTuple):
    """In order of arrival, with times in seconds from the first step's start."""

    port: IntArray
    arrival_s: FloatArray
    departure_s: FloatArray
    energy_kwh: FloatArray
    max_power_kw: FloatArray
    latest_start_s: FloatArray  # by what is believed of the car


@compiled()
def simulate_charging(
    cars: ChargingStays, share: FloatArray, room_kw: FloatArray, step_s: int, by_laxity: bool
) -> tuple[FloatArray, FloatArray]:
    """Charge as much as K limits allow, in equal shares or by least laxity.

    `share`, shape (K, M), is how much of each port counts under them, and `room_kw`, shape (K, T), what they leave.
    Gives the power at each port, shape (M, T), and each car's energy.
    """
    port_kw, delivered_kwh = np.zeros((share.shape[1], room_kw.shape[1])), np.zeros(len(cars.port))
    present, most_kw, laxity_s = (
        np.empty(len(cars.port), dtype=np.int64),
        np.empty(len(cars.port)),
        np.empty(len(cars.port)),
    )
    count, arrived, step_h = 0, 0, step_s / HOUR_S
    for step in range(room_kw.shape[1]):
        start_s, end_s, before = step * step_s, (step + 1) * step_s, count
        while arrived < len(cars.port) and cars.arrival_s[arrived] < end_s:
            present[before], before, arrived = arrived, before + 1, arrived + 1
        count = 0
        for car in present[:before]:
            plugged_s = min(cars.departure_s[car], end_s) - max(cars.arrival_s[car], start_s)
            lacking_kwh = cars.energy_kwh[car] - delivered_kwh[car]
            if plugged_s > 0 and lacking_kwh > _FULL_KWH:
                most_kw[count] = min(cars.max_power_kw[car] * plugged_s / step_s, lacking_kwh / step_h)
                laxity_s[count] = cars.latest_start_s[car] + HOUR_S * delivered_kwh[car] / cars.max_power_kw[car]
                present[count], count = car, count + 1
        port, left_kw = cars.port[present[:count]], np.maximum(room_kw[:, step], 0.0)
        order = np.argsort(laxity_s[:count] if by_laxity else most_kw[:count])
        power_kw = (
            _in_turn(order, port, most_kw, share, left_kw)
            if by_laxity
            else _equally(order, port, most_kw, share, left_kw)
        )
        for place in range(count):
            delivered_kwh[present[place]] += step_h * power_kw[place]
            port_kw[port[place], step] += power_kw[place]
    return port_kw, delivered_kwh


@compiled()
def _in_turn(
    order: IntArray, port: IntArray, most_kw: FloatArray, share: FloatArray, left_kw: FloatArray
) -> FloatArray:
    power_kw = np.zeros(len(port))
    for car in order:
        power_kw[car] = most_kw[car]
        for limit in range(len(share)):
            if share[limit, port[car]]:
                power_kw[car] = min(power_kw[car], max(left_kw[limit], 0) / share[limit, port[car]])
        for limit in range(len(share)):
            left_kw[limit] -= share[limit, port[car]] * power_kw[car]
    return power_kw


@compiled()
def _equally(
    order: IntArray, port: IntArray, most_kw: FloatArray, share: FloatArray, left_kw: FloatArray
) -> FloatArray:
    """All rise together. Each stops at its own most, or where one of its limits is met."""
    power_kw, cars = np.full(len(port), np.nan), np.zeros(len(share))
    for car in order:
        for limit in range(len(share)):
            cars[limit] += share[limit, port[car]]
    for first in order:
        while np.isnan(power_kw[first]):
            level_kw, met = most_kw[first], -1
            for limit in range(len(share)):
                if cars[limit] > 1e-6 and left_kw[limit] < level_kw * cars[limit]:
                    level_kw, met = max(left_kw[limit], 0) / cars[limit], limit
            for car in range(len(port)) if met >= 0 else range(first, first + 1):
                if np.isnan(power_kw[car]) and (met < 0 or share[met, port[car]]):
                    power_kw[car] = level_kw
                    for limit in range(len(share)):
                        left_kw[limit] -= share[limit, port[car]] * level_kw
                        cars[limit] -= share[limit, port[car]]
    return power_kw
