"""Synthetic fleets and days for the benchmarks: half home batteries, half cars, over 96 quarter-hours."""

import numpy as np

from codispatch.coordinator.aggregation.exact.problem import FleetProblem
from codispatch.model.flexibility import Flexibility

STEPS, STEP_H = 96, 0.25


def fleet(count: int, seed: int, *, losses: bool = False) -> Flexibility:
    """Batteries of 5 to 20 kWh end as full as they start. Cars stay 2 to 12 hours; one in three can discharge."""
    random, step = np.random.default_rng(seed), np.arange(STEPS)
    is_car = np.arange(count) >= count // 2
    efficiency = random.uniform(0.9, 0.98, count) if losses else np.ones(count)
    capacity_kwh = np.where(is_car, random.uniform(40, 80, count), random.uniform(5, 20, count))
    rated_kw = np.where(is_car, random.choice([3.7, 7.4, 11, 22], count), capacity_kwh * random.uniform(0.25, 1, count))
    start_kwh = capacity_kwh * random.uniform(0.1, np.where(is_car, 0.5, 0.9))
    stay = np.where(is_car, random.integers(8, 49, count), STEPS)
    arrival = random.integers(0, STEPS - stay + 1)
    present = (step >= arrival[:, None]) & (step < (arrival + stay)[:, None])
    most_kwh = np.minimum(capacity_kwh - start_kwh, efficiency * rated_kw * stay * STEP_H)
    need_kwh = start_kwh + most_kwh * random.uniform(0.2, 0.9, count)
    two_way = ~is_car | (random.random(count) < 1 / 3)
    return Flexibility(
        step_h=STEP_H,
        unit=np.arange(count),
        port=np.zeros(count, dtype=np.int64),
        energy_kwh=start_kwh,
        power_min_kw=present * -(rated_kw * two_way)[:, None],
        power_max_kw=present * rated_kw[:, None],
        energy_min_kwh=np.broadcast_to(0.0, present.shape),
        energy_max_kwh=np.broadcast_to(capacity_kwh[:, None], present.shape),
        energy_due_kwh=(step >= (arrival + stay - 1)[:, None]) * (need_kwh * is_car)[:, None],
        unmet_kwh=np.zeros(count),
        final_kwh=start_kwh * ~is_car,
        need_kwh=need_kwh * is_car,
        reserve_kwh=0 * need_kwh,
        laxity_h=np.full(count, np.inf),
        capacity_kwh=capacity_kwh * ~is_car,
        rated_kw=rated_kw,
        apparent_kva=np.zeros(count),
        dead_band_kw=np.zeros(count),
        efficiency=efficiency,
        resistance_per_kw=np.zeros(count),
        retention=np.ones(count),
        wear_per_kwh=np.zeros(count),
    )


def day(count: int, seed: int, *, limited: bool) -> FleetProblem:
    """Homes with morning and evening peaks and some PV, at spot prices, with either a quadratic cost or a limit.

    The seed sets how hard the day is. The load peaks at 3 to 9 kW a unit. The quadratic cost adds 0.01 to 0.1 per kWh
    to the marginal price for each kW a unit. The limit is 80 to 110 % of the load's own peak.
    """
    random, hour = np.random.default_rng([seed, 1]), (np.arange(STEPS) + 0.5) * STEP_H

    def bump(centre_h: float, width_h: float) -> np.ndarray:
        return np.exp(-(((hour - centre_h) / width_h) ** 2))

    size, weight, share = random.uniform(1, 3), 0.005 * 10 ** random.random() / count, random.uniform(0.8, 1.1)
    load_kw = (
        size * count * (1 + bump(7.5, 1.5) + 2 * bump(19, 2.5) - 1.5 * bump(13, 3) + random.normal(0, 0.05, STEPS))
    )
    price = 0.2 + 0.08 * bump(8, 2) + 0.14 * bump(19, 2) - 0.08 * bump(13.5, 2.5) + random.normal(0, 0.01, STEPS)
    if limited:
        return FleetProblem(STEP_H, load_kw, price, import_kw=share * load_kw.max(), export_kw=share * load_kw.max())
    return FleetProblem(STEP_H, load_kw, price, import_per_kw2h=weight, export_per_kw2h=weight)
