"""The month's peak that cars will reach anyway. Holding them below it gains nothing, and makes them catch up later."""

import calendar
import math

import numpy as np

from codispatch.forecast.drivers import FEWEST_STAYS
from codispatch.model.arrays import FloatArray
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline, local_time

_TOLERANCE_KWH = 1e-6


def unavoidable_peak_kw(
    stays: Sessions, horizon: Timeline, load_kw: FloatArray, *, battery_kwh: float, battery_kw: float
) -> float:
    """Return the lowest peak with which the cars of the last weeks could all have been served in their cautious stays.

    The weeks are as many as are left of the month. Every day of them is given the load of the horizon's first day.
    """
    today = local_time(horizon.start_s, horizon.zone)
    days = 7 * min(math.ceil((calendar.monthrange(today.year, today.month)[1] - today.day + 1) / 7), 4)
    steps_a_day = DAY_S // horizon.step_s
    past = horizon.window(-days * steps_a_day, days * steps_a_day)
    cars = stays.take((stays.arrival_s >= past.start_s) & (stays.departure_s <= past.end_s))
    if not len(cars):
        return 0.0
    day_kw = np.append(load_kw, np.full(steps_a_day, load_kw.min()))[:steps_a_day]
    load_kwh = np.append(0, np.cumsum(np.tile(day_kw, days))) * past.step_h
    soonest_kwh = load_kwh + _charged_kwh(cars, cars.arrival_s, past)
    # Nothing was known of the log's first stays, but cars like them would now be allowed to wait.
    is_first = np.searchsorted(np.sort(stays.departure_s), cars.arrival_s, side="right") < FEWEST_STAYS
    laxity_s = np.where(is_first, cars.actual_laxity_s, cars.assumed_laxity_s)
    latest_kwh = load_kwh + _charged_kwh(cars, cars.arrival_s + laxity_s, past)
    by_power_kw = least_peak_kw(soonest_kwh, latest_kwh, past.step_h) - battery_kw
    return max(by_power_kw, least_peak_kw(soonest_kwh + battery_kwh, latest_kwh, past.step_h))


def _charged_kwh(cars: Sessions, start_s: FloatArray, timeline: Timeline) -> FloatArray:
    """Return the cars' summed energy at the T + 1 edges of the steps, if each runs at full power from its start."""
    charging_s = np.minimum(HOUR_S * cars.energy_kwh / cars.max_power_kw, cars.departure_s - start_s)
    times_s = np.append(start_s, start_s + charging_s)
    order = np.argsort(times_s, kind="stable")
    power_kw = np.cumsum(np.append(cars.max_power_kw, -cars.max_power_kw)[order])
    energy_kwh = np.append(0, np.cumsum(power_kw[:-1] * np.diff(times_s[order]))) / HOUR_S
    return np.interp(np.append(timeline.starts_s, timeline.end_s), times_s[order], energy_kwh)


def least_peak_kw(soonest_kwh: FloatArray, latest_kwh: FloatArray, step_h: float) -> float:
    """Return the lowest peak power of any path of energy between two bounds, by Dinkelbach's iteration.

    peak = max over a < b of (latest[b] − soonest[a]) / (time[b] − time[a])
    """
    time_h = step_h * np.arange(len(soonest_kwh))
    peak_kw = 0.0
    while True:
        start_kwh = soonest_kwh - peak_kw * time_h
        excess_kwh = (latest_kwh - peak_kw * time_h)[1:] - np.minimum.accumulate(start_kwh)[:-1]
        end = int(excess_kwh.argmax()) + 1
        if excess_kwh[end - 1] <= _TOLERANCE_KWH * max(peak_kw, 1):
            return peak_kw
        peak_kw += excess_kwh[end - 1] / (time_h[end] - time_h[start_kwh[:end].argmin()])
