"""Simulate a site on one bus under simple rules. The simulation shares no control law with the closed loop.

The rules see each step's load and PV as they come, like an ideal fast controller, and nothing of later steps.
"""

from typing import NamedTuple

import numpy as np

from codispatch.coordinator.baselines.battery_rules import BatteryRule, Storage, hold_flow, power_towards_kw
from codispatch.coordinator.baselines.charging_rules import FULL_KWH, Bookings, ChargingStays, charge_cars
from codispatch.coordinator.losses import stored_kw
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.compilation import compiled
from codispatch.model.timeline import HOUR_S


class Site(NamedTuple):
    """What the load leaves of K limits for M ports in T steps. The last limit is the connection's."""

    step_s: int
    load_kw: FloatArray  # (T,)
    share: FloatArray  # (K, M) how much of each port's power counts
    lowest_kw: FloatArray  # (K, T)
    highest_kw: FloatArray  # (K, T)


@compiled(error_model="numpy")
def simulate_site(
    site: Site, cars: ChargingStays, bookings: Bookings, by_laxity: bool, storage: Storage, rule: BatteryRule
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Return the power at each port, (M, T), each car's energy, and the batteries' power and energy, (B, T).

    In each step the cars go first. Under peak shaving they may also count on what the batteries can discharge.
    """
    steps = len(site.load_kw)
    step_h = site.step_s / HOUR_S
    limits = len(site.share)
    port_kw = np.zeros((steps, site.share.shape[1]))
    delivered_kwh = np.zeros(len(cars.port))
    battery_kw = np.zeros((steps, len(storage.port)))
    battery_kwh = np.zeros((steps, len(storage.port)))
    weight = np.ascontiguousarray(site.share[:, storage.port])
    energy_kwh = storage.initial_kwh
    present = np.empty(len(cars.port), dtype=np.int64)  # Its first `count` entries are the cars that want energy.
    count = 0
    arrived = 0
    peak_kw = rule.peak_so_far_kw
    for step in range(steps):
        candidates = count
        while arrived < len(cars.port) and cars.arrival_s[arrived] < (step + 1) * site.step_s:
            present[candidates] = arrived
            candidates += 1
            arrived += 1
        count = 0
        for car in present[:candidates]:
            if cars.departure_s[car] > step * site.step_s and cars.energy_kwh[car] - delivered_kwh[car] > FULL_KWH:
                present[count] = car
                count += 1

        low_kw = power_towards_kw(storage, energy_kwh, 0.0, step_h)
        high_kw = power_towards_kw(storage, energy_kwh, 1.0, step_h)
        left_kw = site.highest_kw[:, step].copy()
        for limit in range(limits if rule.shaves_peaks else 0):
            left_kw[limit] -= (weight[limit] * low_kw).sum()
        charge_cars(
            cars,
            bookings,
            by_laxity,
            present[:count],
            step,
            site.step_s,
            site.share,
            left_kw,
            delivered_kwh,
            port_kw[step],
        )

        if step and rule.month[step] != rule.month[step - 1]:
            peak_kw = 0.0
        threshold_kw = max(rule.threshold_kw[step], peak_kw if rule.month[step] >= 0 else 0.0)
        demand_kw = site.load_kw[step] + port_kw[step].sum()
        power_kw = power_towards_kw(storage, energy_kwh, rule.resting_share[step], step_h)
        hold_flow(power_kw, low_kw, high_kw, weight[-1], -np.inf, threshold_kw - demand_kw)
        for limit in range(limits):
            cars_kw = (site.share[limit] * port_kw[step]).sum()
            least_kw = site.lowest_kw[limit, step] - cars_kw
            most_kw = site.highest_kw[limit, step] - cars_kw
            if not rule.shaves_peaks:  # Self-consumption breaks no limit, but keeps none either.
                least_kw = min(least_kw, 0.0)
                most_kw = max(most_kw, 0.0)
            hold_flow(power_kw, low_kw, high_kw, weight[limit], least_kw, most_kw)
        peak_kw = max(peak_kw, demand_kw + power_kw.sum())

        for j in range(len(power_kw)):
            gain_kwh = step_h * stored_kw(power_kw[j], storage.efficiency[j])
            battery_kwh[step, j] = storage.retention[j] * energy_kwh[j] + gain_kwh
            battery_kw[step, j] = power_kw[j]
            port_kw[step, storage.port[j]] += power_kw[j]
        energy_kwh = battery_kwh[step]
    return port_kw.T, delivered_kwh, battery_kw.T, battery_kwh.T


def curtailment_kw(site: Site, port_kw: FloatArray, curtailable_kw: FloatArray) -> FloatArray:
    """Return the PV that must be curtailed at each port to keep the export limits, pro rata. Shapes are (M, T)."""
    curtailed_kw = np.zeros_like(curtailable_kw)
    for share, lowest_kw in zip(site.share, site.lowest_kw, strict=True):
        excess_kw = np.maximum(lowest_kw - share @ (port_kw + curtailed_kw), 0)
        left_kw = (share[:, None] > 0) * (curtailable_kw - curtailed_kw)
        curtailed_kw += left_kw * np.minimum(ratio(excess_kw, share @ left_kw, otherwise=0), 1)
    return curtailed_kw
