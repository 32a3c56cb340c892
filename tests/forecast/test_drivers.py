from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.drivers import expectations
from codispatch.forecast.like_days import expected_arrivals, latest_like_days
from codispatch.model.sessions import ChargingLog, Sessions
from codispatch.model.timeline import Timeline, midnight_s


def log(stay_h, energy_kwh, stated_h=np.nan, stated_kwh=np.nan, charger="a"):
    """One stay a day, from 08:00."""
    stay_h, energy_kwh, stated_h, stated_kwh = (
        own.astype(float) for own in np.broadcast_arrays(stay_h, energy_kwh, stated_h, stated_kwh)
    )
    arrival_s, blank = 86400.0 * np.arange(len(stay_h)) + 8 * 3600, np.full(len(stay_h), np.nan)
    stated = (arrival_s + 3600 * stated_h, stated_kwh)
    names, power_kw = np.resize(charger, len(blank)), np.full(len(blank), 7.0)
    return ChargingLog(arrival_s, arrival_s + 3600 * stay_h, energy_kwh, power_kw, names, *stated, blank, blank)


def test_blank_values_are_estimated_from_ten_stays_on():
    stays = log([6] * 12 + [1], [20] * 12 + [3])
    expected = expectations(stays, "UTC", 0.02)
    assert_allclose((expected.departure_s - stays.arrival_s) / 3600, [0] * 10 + [6] * 3)
    assert_allclose(expected.energy_kwh, [0] * 10 + [20] * 3)


def test_drivers_who_keep_their_word_are_believed():
    stay_h, energy_kwh = np.random.default_rng(0).uniform([4, 5], [9, 25], (40, 2)).T
    stays = log(stay_h, energy_kwh, stay_h, energy_kwh)
    expected = expectations(stays, "UTC", 0.02)
    assert not len(expected.stay_outcomes)
    assert_array_equal([expected.departure_s, expected.energy_kwh], [stays.departure_s, stays.energy_kwh])


def test_two_drivers_are_told_apart_by_what_they_state():
    # One asks for 30 kWh in 9 h, takes 10 and leaves after 3. The other asks for 14 in 8 h, and means it nearly.
    stays = log([3, 8.5] * 30, [10, 13] * 30, [9, 8] * 30, [30, 14] * 30)
    expected = expectations(stays, "UTC", 0.1)
    assert_allclose(expected.energy_kwh[-2:], [10, 13])
    laxity_h = (expected.departure_s - stays.arrival_s) / 3600 - expected.energy_kwh / 7
    assert_allclose(laxity_h[-2:], [3 - 10 / 7, 8 - 14 / 7])  # The second may wait no longer than the word allows.


@pytest.mark.parametrize("seed", range(3))
def test_no_estimate_knows_an_outcome_that_is_yet_to_come(seed):
    rng = np.random.default_rng(seed)
    stays = log(*rng.uniform([1, 2, 4, 10], [60, 7, 9, 30], (50, 4)).T)
    open_ = stays.departure_s > stays.arrival_s[30]
    other = replace(stays, departure_s=stays.departure_s + 999 * open_, energy_kwh=stays.energy_kwh + open_)
    one, two = (expectations(own, "UTC", 0.1).stay_outcomes for own in (stays, other))
    assert_array_equal(one.energy_kwh[one.unit <= 30], two.energy_kwh[two.unit <= 30])
    assert_array_equal(one.departure_s[one.unit <= 30], two.departure_s[two.unit <= 30])
    assert not np.array_equal(one.energy_kwh, two.energy_kwh)


@pytest.mark.parametrize(
    ("day", "expected_kwh"), [(date(2025, 6, 5), 30), (date(2025, 6, 6), 5), (date(2025, 6, 7), 12)]
)
def test_a_quiet_weekday_goes_by_its_own_past(day, expected_kwh):
    start_s = midnight_s(day, "UTC")
    back = np.arange(70, 0, -1)
    weekday = (day.weekday() - back) % 7
    energy_kwh = np.select([weekday == 4, weekday > 4], [5, 12], 30) + np.random.default_rng(0).normal(0, 0.3, 70)
    arrival_s, ids = start_s - 86400.0 * back + 8 * 3600, np.arange(70)
    stay = (arrival_s + 8 * 3600, energy_kwh)
    past = Sessions(ids, 0 * ids, arrival_s, *stay, np.full(70, 11.0), *stay, *np.zeros((2, 70)))
    timeline, calendar = Timeline(start_s, 3600, 24, "UTC"), Calendar()
    days_back = latest_like_days(calendar, timeline, issued_s=start_s, count=8)
    scenarios = expected_arrivals(past, calendar, timeline, days_back, issued_s=start_s, count=8)
    assert_allclose([cars.expected_kwh.sum() for cars in scenarios], expected_kwh, atol=1.5)
