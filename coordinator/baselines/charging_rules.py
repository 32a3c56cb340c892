"""The rules by which a site without plans charges its cars. These simulations share no code with the closed loop."""

from typing import NamedTuple

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.compilation import compiled
from codispatch.model.timeline import HOUR_S

_FULL_KWH = 1e-9


class ChargingStays(NamedTuple):
    """The cars' stays in order of arrival, with times in seconds from the first step's start."""

    port: IntArray
    arrival_s: FloatArray
    departure_s: FloatArray
    energy_kwh: FloatArray
    max_power_kw: FloatArray
    latest_start_s: FloatArray  # by what is believed of the car


@compiled()
def simulate_charging(
    cars: ChargingStays, share: FloatArray, capacity_kw: FloatArray, step_s: int, by_laxity: bool
) -> tuple[FloatArray, FloatArray]:
    """Charge as much as K limits allow, in equal shares or least laxity first.

    `share`, shape (K, M), is how much of each port counts under the limits, and `capacity_kw`, shape (K, T), what they
    leave for cars. Return the power at each port, shape (M, T), and each car's energy.
    """
    port_kw = np.zeros((share.shape[1], capacity_kw.shape[1]))
    delivered_kwh = np.zeros(len(cars.port))
    present = np.empty(len(cars.port), dtype=np.int64)  # Its first `count` entries are the cars that are charging.
    max_kw, laxity_s = np.empty((2, len(cars.port)))
    count = arrived = 0
    step_h = step_s / HOUR_S
    for step in range(capacity_kw.shape[1]):
        start_s, end_s = step * step_s, (step + 1) * step_s
        candidates = count
        while arrived < len(cars.port) and cars.arrival_s[arrived] < end_s:
            present[candidates] = arrived
            candidates += 1
            arrived += 1
        count = 0
        for car in present[:candidates]:
            plugged_s = min(cars.departure_s[car], end_s) - max(cars.arrival_s[car], start_s)
            lacking_kwh = cars.energy_kwh[car] - delivered_kwh[car]
            if plugged_s > 0 and lacking_kwh > _FULL_KWH:
                max_kw[count] = min(cars.max_power_kw[car] * plugged_s / step_s, lacking_kwh / step_h)
                laxity_s[count] = cars.latest_start_s[car] + HOUR_S * delivered_kwh[car] / cars.max_power_kw[car]
                present[count] = car
                count += 1
        port = cars.port[present[:count]]
        left_kw = np.maximum(capacity_kw[:, step], 0.0)
        if by_laxity:
            power_kw = _in_turn(np.argsort(laxity_s[:count]), port, max_kw, share, left_kw)
        else:
            power_kw = _equally(np.argsort(max_kw[:count]), port, max_kw, share, left_kw)
        for index in range(count):
            delivered_kwh[present[index]] += step_h * power_kw[index]
            port_kw[port[index], step] += power_kw[index]
    return port_kw, delivered_kwh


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
