"""What to expect of a car on its arrival: the outcomes of earlier stays that began as this one did.

Drivers repeat their requests and keep to their chargers, so a stay that agrees in those is likely to be the same
driver's. The weights minimise the ranked probability score of laxity and energy on the JPL log of July, August,
September and November 2019.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from codispatch.model.arrays import FloatArray, IntArray, ratio
from codispatch.model.compilation import compiled
from codispatch.model.drivers import OUTCOMES, StayOutcomes
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import DAY_S, HOUR_S

_RECENT, _ENOUGH = 3000, 10  # Stays that an estimate draws on.
_CLOCK, _STAY, _ENERGY, _CHARGER, _WEEKDAY, _MONTHS = range(6)
_UNLIKE = 12.0  # A stay that is this much further off than the nearest has no weight.
_TRUST = 8.0
_RESERVED_QUANTILE = 0.9


@dataclass(frozen=True, eq=False)
class Expectations:
    """Of every stay of a log. The units of the prospects are its rows."""

    departure_s: FloatArray
    energy_kwh: FloatArray
    stay_outcomes: StayOutcomes


def expectations(log: ChargingLog, zone: str, risk: float, *, until_s: float = np.inf) -> Expectations:
    """Each draws only on stays that had ended by its arrival. Cars that come after `until_s` get no estimate.

    With too few of those, or if all that are alike went as stated, the driver's word counts. A car of which nothing
    is known is expected to need full power from the start.
    """
    departure_s, energy_kwh = _stated(log)
    rows, stay_s, taken_kwh = _outcomes(log, zone, until_s)
    latest_start_s = np.nan_to_num(log.latest_start_s, nan=np.inf)
    # A car with a reserve never shows what it needed, so its request stands.
    reserved = log.max_energy_kwh[rows] > 0
    asked_kwh = log.stated_kwh[rows[reserved]]
    guess_kwh = np.quantile(taken_kwh[reserved], _RESERVED_QUANTILE, axis=1)
    taken_kwh[reserved] = np.where(np.isnan(asked_kwh), guess_kwh, asked_kwh)[:, None]
    arrival_s, power_kw = log.arrival_s[rows], log.max_power_kw[rows]
    found = StayOutcomes(rows, arrival_s[:, None] + stay_s, taken_kwh, latest_start_s[rows], np.full(len(rows), risk))
    laxity_h, energy_kwh[rows] = found.cautious_estimate(arrival_s, np.zeros(len(rows)), power_kw)
    departure_s[rows] = arrival_s + HOUR_S * (laxity_h + energy_kwh[rows] / power_kw)
    energy_kwh = np.where(log.max_energy_kwh > 0, np.minimum(energy_kwh, log.max_energy_kwh), energy_kwh)
    return Expectations(departure_s, energy_kwh, found.take(~reserved))


def _stated(log: ChargingLog) -> tuple[FloatArray, FloatArray]:
    """A blank never asks for more than full power gives, since a guess is no reason to report a car as short."""
    energy_kwh = np.where(np.isnan(log.stated_kwh), log.max_energy_kwh, log.stated_kwh)
    stay_h = (log.stated_departure_s - log.arrival_s) / HOUR_S
    stay_h = np.nan_to_num(np.where(np.isnan(stay_h), energy_kwh / log.max_power_kw, stay_h))
    energy_kwh = np.where(np.isnan(log.stated_kwh), np.fmin(energy_kwh, log.max_power_kw * stay_h), energy_kwh)
    return np.where(
        np.isnan(log.stated_departure_s), log.arrival_s + HOUR_S * stay_h, log.stated_departure_s
    ), energy_kwh


def _outcomes(log: ChargingLog, zone: str, until_s: float) -> tuple[IntArray, FloatArray, FloatArray]:
    """The rows whose outcome is uncertain, with their possible stays and energies."""
    stay_s, stated_s = log.departure_s - log.arrival_s, log.stated_departure_s - log.arrival_s
    by_departure = np.argsort(log.departure_s, kind="stable")
    ended = np.searchsorted(log.departure_s[by_departure], log.arrival_s)
    as_stated = (stated_s == stay_s) & (log.stated_kwh == log.energy_kwh)
    broken = np.append(0, np.cumsum(~as_stated[by_departure]))[ended] > 0
    rows = np.flatnonzero(
        (ended >= _ENOUGH) & (log.arrival_s <= until_s) & (broken | np.isnan(stated_s + log.stated_kwh))
    )
    if not len(rows):
        return rows, np.zeros((0, OUTCOMES)), np.zeros((0, OUTCOMES))
    traits = _traits(log, zone)
    alike = by_departure[_alike(traits[rows], traits[by_departure], ended[rows])]
    stays_s = _scaled(stay_s, stated_s, rows, alike)
    reach_kwh = log.max_power_kw[rows, None] * stays_s / HOUR_S
    energies_kwh = np.minimum(_scaled(log.energy_kwh, log.stated_kwh, rows, alike), reach_kwh)
    uncertain = ~as_stated[alike].all(axis=1) | np.isnan(stated_s + log.stated_kwh)[rows]
    return rows[uncertain], stays_s[uncertain], energies_kwh[uncertain]


def _scaled(outcome: FloatArray, stated: FloatArray, rows: IntArray, alike: IntArray) -> FloatArray:
    """Others' outcomes, moved in proportion to what this driver stated as far as those kept to their own word."""
    kept = np.nan_to_num(ratio(np.minimum(outcome, stated), np.maximum(outcome, stated), otherwise=0)) ** _TRUST
    return outcome[alike] * np.nan_to_num(ratio(stated[rows, None], stated[alike], otherwise=1), nan=1) ** kept[alike]


def _traits(log: ChargingLog, zone: str) -> FloatArray:
    local = pd.to_datetime(log.arrival_s, unit="s", utc=True).tz_convert(zone)
    traits = np.empty((len(log), 6))
    traits[:, _CLOCK], traits[:, _WEEKDAY] = local.hour + local.minute / 60, local.weekday
    traits[:, _STAY], traits[:, _ENERGY] = (log.stated_departure_s - log.arrival_s) / HOUR_S, log.stated_kwh + 0.1
    traits[:, _CHARGER], traits[:, _MONTHS] = np.unique(log.charger, return_inverse=True)[1], log.arrival_s / DAY_S / 30
    return np.column_stack([traits, np.log(traits[:, [_STAY, _ENERGY]])])


@compiled()
def _alike(cars: FloatArray, past: FloatArray, ended: IntArray) -> IntArray:
    """For each car, an even sample of the latest of the first `ended` past stays, weighted by exp(−distance)."""
    chosen, weight = np.empty((len(cars), OUTCOMES), dtype=np.int64), np.empty(_RECENT)
    for car in range(len(cars)):
        first, nearest, total = max(ended[car] - _RECENT, 0), np.inf, 0.0
        for other in range(ended[car] - first):
            weight[other] = _distance(cars[car], past[first + other])
            nearest = min(nearest, weight[other])
        for other in range(ended[car] - first):
            total += np.exp(nearest - weight[other]) if weight[other] < nearest + _UNLIKE else 0.0
            weight[other] = total
        other = 0
        for outcome in range(OUTCOMES):
            while weight[other] < total * (outcome + 0.5) / OUTCOMES:
                other += 1
            chosen[car, outcome] = first + other
    return chosen


@compiled(inline="always")
def _distance(one: FloatArray, other: FloatArray) -> float:
    hours = abs(one[_CLOCK] - other[_CLOCK])
    distance = 0.6 * min(hours, 24 - hours) + 0.75 * (one[_MONTHS] - other[_MONTHS])
    distance += 1.0 * (one[_CHARGER] != other[_CHARGER]) + 0.5 * (one[_WEEKDAY] != other[_WEEKDAY])
    distance += 0.4 * ((one[_WEEKDAY] < 5) != (other[_WEEKDAY] < 5))
    for trait in (_STAY, _ENERGY):
        distance += 4.0 * (np.isnan(one[trait]) != np.isnan(other[trait]))
    stay, energy = abs(one[-2] - other[-2]), abs(one[-1] - other[-1])  # Of the logarithms.
    if not np.isnan(stay):
        leaving_h = abs(one[_CLOCK] + one[_STAY] - other[_CLOCK] - other[_STAY])
        distance += 3.2 * stay + 0.9 * (stay > 0.03) + 0.6 * leaving_h
    if not np.isnan(energy):
        distance += 2.0 * energy + 2.0 * (energy > 0.002)
    return distance
