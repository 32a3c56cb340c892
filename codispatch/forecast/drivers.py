"""What to expect of a car on its arrival."""

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import DAY_S, HOUR_S

_RECENT = 500  # Stays that an estimate draws on.
_ENOUGH = 10
_NEAR_H = 2
# A car that is charged too early costs a little flexibility, and one that is charged too late leaves short.
_STAY_QUANTILE, _ENERGY_QUANTILE = 0.1, 0.9


def expectations(log: ChargingLog) -> tuple[FloatArray, FloatArray]:
    """Each car's expected departure and energy: what its driver stated, and a cautious estimate where that is blank.

    An estimate draws on recent stays that began at about the same time of day and ended before the UTC day of the
    arrival. With too few of those, the car is expected to need full power from the start.
    """
    stay_s, energy_kwh = log.stated_departure_s - log.arrival_s, log.stated_kwh.copy()
    blank = np.isnan(stay_s) | np.isnan(energy_kwh)
    hour = (log.arrival_s // HOUR_S).astype(int)
    by_departure = np.argsort(log.departure_s, kind="stable")
    for arrival_hour in np.unique(hour[blank]):
        ended = np.searchsorted(log.departure_s[by_departure], arrival_hour // 24 * DAY_S)
        recent = by_departure[:ended][-_RECENT:]
        near = recent[np.abs((hour[recent] - arrival_hour + 12) % 24 - 12) <= _NEAR_H]
        if len(near) >= _ENOUGH:
            cars = hour == arrival_hour
            stay_s[cars & np.isnan(stay_s)] = np.quantile(log.departure_s[near] - log.arrival_s[near], _STAY_QUANTILE)
            energy_kwh[cars & np.isnan(energy_kwh)] = np.quantile(log.energy_kwh[near], _ENERGY_QUANTILE)
    # A guess is no reason to report a car as short, so it never asks for more than full power gives.
    stay_s = np.nan_to_num(stay_s)
    stay_s = np.where(
        np.isnan(log.stated_departure_s) & ~np.isnan(log.stated_kwh),
        np.maximum(stay_s, HOUR_S * energy_kwh / log.max_power_kw),
        stay_s,
    )
    reach_kwh = log.max_power_kw * stay_s / HOUR_S
    return log.arrival_s + stay_s, np.where(np.isnan(log.stated_kwh), np.fmin(energy_kwh, reach_kwh), energy_kwh)
