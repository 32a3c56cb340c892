"""The forecast of a car's departure and energy on its arrival, by kernel-weighted nearest neighbours.

The neighbours are earlier stays that began as this one did. Drivers repeat their requests and keep to their chargers,
so a stay that agrees in those is likely to be the same driver's. The weights in `_distance` minimise the ranked
probability score of laxity and energy on the JPL log of July, August, September and November 2019.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from codispatch.model.arrays import FloatArray, IntArray, ratio
from codispatch.model.compilation import compiled
from codispatch.model.drivers import OUTCOMES, StayOutcomes
from codispatch.model.sessions import ChargingLog
from codispatch.model.timeline import DAY_S, HOUR_S

_MOST_STAYS = 3000  # The most earlier stays that an estimate uses,
FEWEST_STAYS = 10  # and the fewest.
_CLOCK, _STAY, _ENERGY, _CHARGER, _WEEKDAY, _MONTHS = range(6)  # The columns of `_features`.
_CUTOFF_DISTANCE = 12.0  # A stay whose distance exceeds the nearest one's by this much has no weight.
_TRUST = 8.0  # The exponent that turns the ratio of request and outcome into a weight; see `_scaled_to_request`.
_RESERVED_QUANTILE = 0.9  # Of the neighbours' energies, for a car that has a `max_energy_kwh` and no request.


@dataclass(frozen=True, eq=False)
class Expectations:
    """The expected departure and energy of every stay of a log. The units of `stay_outcomes` are the log's rows."""

    departure_s: FloatArray
    energy_kwh: FloatArray
    stay_outcomes: StayOutcomes


def expectations(log: ChargingLog, zone: str, risk: float, *, until_s: float = np.inf) -> Expectations:
    """Forecast each stay of a log from the stays that had ended by its arrival. Cars after `until_s` get no forecast.

    The driver's request is used instead if there are too few such stays, or if all neighbours went as requested. A car
    of which nothing is known is expected to need full power from the start.
    """
    departure_s, energy_kwh = _requests(log)
    rows, stay_s, taken_kwh = _outcomes(log, zone, until_s)
    latest_start_s = np.nan_to_num(log.latest_start_s, nan=np.inf)
    # A car that goes on drawing up to `max_energy_kwh` never shows what it needed, so its request is used.
    reserved = log.max_energy_kwh[rows] > 0
    asked_kwh = log.stated_kwh[rows[reserved]]
    guess_kwh = np.quantile(taken_kwh[reserved], _RESERVED_QUANTILE, axis=1)
    taken_kwh[reserved] = np.where(np.isnan(asked_kwh), guess_kwh, asked_kwh)[:, None]
    arrival_s = log.arrival_s[rows]
    power_kw = log.max_power_kw[rows]
    departures_s = arrival_s[:, None] + stay_s
    outcomes = StayOutcomes(rows, departures_s, taken_kwh, latest_start_s[rows], risk=np.full(len(rows), risk))
    laxity_h, energy_kwh[rows] = outcomes.cautious_estimate(arrival_s, np.zeros(len(rows)), power_kw)
    departure_s[rows] = arrival_s + HOUR_S * (laxity_h + energy_kwh[rows] / power_kw)
    energy_kwh = np.where(log.max_energy_kwh > 0, np.minimum(energy_kwh, log.max_energy_kwh), energy_kwh)
    return Expectations(departure_s, energy_kwh, outcomes.take(~reserved))


def _requests(log: ChargingLog) -> tuple[FloatArray, FloatArray]:
    """Return the departure and the energy that each driver requested, with blanks filled in.

    A filled blank never asks for more than full power gives, since a guess is no reason to report a car as short.
    """
    energy_kwh = np.where(np.isnan(log.stated_kwh), log.max_energy_kwh, log.stated_kwh)
    stay_h = (log.stated_departure_s - log.arrival_s) / HOUR_S
    stay_h = np.nan_to_num(np.where(np.isnan(stay_h), energy_kwh / log.max_power_kw, stay_h))
    energy_kwh = np.where(np.isnan(log.stated_kwh), np.fmin(energy_kwh, log.max_power_kw * stay_h), energy_kwh)
    departure_s = np.where(np.isnan(log.stated_departure_s), log.arrival_s + HOUR_S * stay_h, log.stated_departure_s)
    return departure_s, energy_kwh


def _outcomes(log: ChargingLog, zone: str, until_s: float) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the rows whose outcome is uncertain, with their possible lengths of stay and energies."""
    stay_s = log.departure_s - log.arrival_s
    stated_s = log.stated_departure_s - log.arrival_s
    by_departure = np.argsort(log.departure_s, kind="stable")
    ended = np.searchsorted(log.departure_s[by_departure], log.arrival_s)
    as_stated = (stated_s == stay_s) & (log.stated_kwh == log.energy_kwh)
    any_deviated = np.append(0, np.cumsum(~as_stated[by_departure]))[ended] > 0
    no_request = np.isnan(stated_s + log.stated_kwh)
    rows = np.flatnonzero((ended >= FEWEST_STAYS) & (log.arrival_s <= until_s) & (any_deviated | no_request))
    if not len(rows):
        return rows, np.zeros((0, OUTCOMES)), np.zeros((0, OUTCOMES))
    features = _features(log, zone)
    neighbours = by_departure[_sample_neighbours(features[rows], features[by_departure], ended[rows])]
    stays_s = _scaled_to_request(stay_s, stated_s, rows, neighbours)
    reach_kwh = log.max_power_kw[rows, None] * stays_s / HOUR_S
    energies_kwh = np.minimum(_scaled_to_request(log.energy_kwh, log.stated_kwh, rows, neighbours), reach_kwh)
    uncertain = ~as_stated[neighbours].all(axis=1) | no_request[rows]
    return rows[uncertain], stays_s[uncertain], energies_kwh[uncertain]


def _scaled_to_request(outcome: FloatArray, stated: FloatArray, rows: IntArray, neighbours: IntArray) -> FloatArray:
    """Scale the neighbours' outcomes by this request over theirs, to the extent that they kept to their requests."""
    accuracy = np.nan_to_num(ratio(np.minimum(outcome, stated), np.maximum(outcome, stated), otherwise=0)) ** _TRUST
    factor = np.nan_to_num(ratio(stated[rows, None], stated[neighbours], otherwise=1), nan=1)
    return outcome[neighbours] * factor ** accuracy[neighbours]


def _features(log: ChargingLog, zone: str) -> FloatArray:
    """Return what is known of each stay on arrival, followed by the logarithms of the requested stay and energy."""
    local = pd.to_datetime(log.arrival_s, unit="s", utc=True).tz_convert(zone)
    features = np.empty((len(log), 6))
    features[:, _CLOCK] = local.hour + local.minute / 60
    features[:, _STAY] = (log.stated_departure_s - log.arrival_s) / HOUR_S
    features[:, _ENERGY] = log.stated_kwh + 0.1
    features[:, _CHARGER] = np.unique(log.charger, return_inverse=True)[1]
    features[:, _WEEKDAY] = local.weekday
    features[:, _MONTHS] = log.arrival_s / DAY_S / 30
    return np.column_stack([features, np.log(features[:, [_STAY, _ENERGY]])])


@compiled()
def _sample_neighbours(cars: FloatArray, past: FloatArray, ended: IntArray) -> IntArray:
    """Draw OUTCOMES rows of `past` for each car, by systematic sampling with weights exp(−distance).

    The candidates are the latest of the first `ended[car]` rows.
    """
    chosen = np.empty((len(cars), OUTCOMES), dtype=np.int64)
    distance = np.empty(_MOST_STAYS)
    cumulative = np.empty(_MOST_STAYS)
    for car in range(len(cars)):
        first = max(ended[car] - _MOST_STAYS, 0)
        nearest = np.inf
        for other in range(ended[car] - first):
            distance[other] = _distance(cars[car], past[first + other])
            nearest = min(nearest, distance[other])
        total = 0.0
        for other in range(ended[car] - first):
            total += np.exp(nearest - distance[other]) if distance[other] < nearest + _CUTOFF_DISTANCE else 0.0
            cumulative[other] = total
        other = 0
        for outcome in range(OUTCOMES):
            while cumulative[other] < total * (outcome + 0.5) / OUTCOMES:
                other += 1
            chosen[car, outcome] = first + other
    return chosen


@compiled(inline="always")
def _distance(car: FloatArray, earlier: FloatArray) -> float:
    """Return how unlike a car's features are to those of an earlier stay."""
    hours = abs(car[_CLOCK] - earlier[_CLOCK])
    distance = 0.6 * min(hours, 24 - hours) + 0.75 * (car[_MONTHS] - earlier[_MONTHS])
    distance += 1.0 * (car[_CHARGER] != earlier[_CHARGER]) + 0.5 * (car[_WEEKDAY] != earlier[_WEEKDAY])
    distance += 0.4 * ((car[_WEEKDAY] < 5) != (earlier[_WEEKDAY] < 5))
    for feature in (_STAY, _ENERGY):
        distance += 4.0 * (np.isnan(car[feature]) != np.isnan(earlier[feature]))
    log_stay = abs(car[-2] - earlier[-2])
    log_energy = abs(car[-1] - earlier[-1])
    if not np.isnan(log_stay):
        leaving_h = abs(car[_CLOCK] + car[_STAY] - earlier[_CLOCK] - earlier[_STAY])
        distance += 3.2 * log_stay + 0.9 * (log_stay > 0.03) + 0.6 * leaving_h
    if not np.isnan(log_energy):
        distance += 2.0 * log_energy + 2.0 * (log_energy > 0.002)
    return distance
