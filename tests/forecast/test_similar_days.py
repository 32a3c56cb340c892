from datetime import date

import numpy as np
import pandas as pd
import pytest

from codispatch import InputError
from codispatch.forecast.calendar import Calendar, region_of
from codispatch.forecast.similar_days import SimilarDays
from codispatch.model.forecast import History, SourceHistory
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import Timeline
from tests.scenes import ZONE, local


def seconds(text):
    return int(local(text).timestamp())


def forecast(day, value_of, *, since, scenarios=3, region="DE", follows_sun=False, sessions=None, hours=24, gate_h=0):
    stamps = pd.date_range(local(since), local(day), freq="1h")
    series = Series(stamps.asi8 // 10**9, np.array(value_of(stamps[:-1]), dtype=float))
    issued_s = seconds(day) - 3600 * gate_h
    history = History((SourceHistory("'homes'", series.known_at(issued_s), follows_sun),), sessions or Sessions.empty())
    timeline = Timeline(issued_s, 3600, gate_h + hours, ZONE)
    return SimilarDays(scenarios, Calendar(region)).forecast(history, timeline, issued_s)


def day_of_month(stamps):
    return stamps.day


@pytest.mark.parametrize(
    ("day", "region", "expected"),
    [
        ("2025-01-03", "DE", [2, 31, 30]),  # Across the new year, past the holiday.
        ("2025-01-03", "none", [2, 1, 31]),
        ("2025-01-01", "DE", [29, 28, 26]),  # A holiday is like the weekend, and like Christmas.
        ("2025-01-06", "DE-BW", [5, 4, 1]),
        ("2025-01-06", "DE", [3, 2, 31]),
    ],
)
def test_scenarios_are_the_latest_days_of_the_same_kind(day, region, expected):
    assert forecast(day, day_of_month, since="2024-12-01", region=region).levels[0, :, 12].tolist() == expected


def test_each_day_of_the_horizon_has_its_own_like_days():
    levels = forecast("2025-06-06", day_of_month, since="2025-05-01", hours=30, gate_h=12).levels[0]
    assert levels[:, [0, 12, 36]].T.tolist() == [[4, 3, 2], [4, 3, 2], [1, 31, 29]]


@pytest.mark.parametrize("hour", [1, 12, 23])
def test_a_horizon_from_any_hour_continues_each_like_day_into_the_next(hour):
    levels = forecast(f"2025-06-05 {hour}:00", day_of_month, since="2025-05-01").levels[0]
    assert levels.tolist() == [[day] * (24 - hour) + [day + 1] * hour for day in (4, 3, 2)]


def test_the_longer_part_of_a_horizon_decides_how_many_scenarios_there_are():
    # Three days off are known on this Sunday evening, and five working days.
    found = forecast("2025-06-08 20:00", day_of_month, since="2025-05-31", scenarios=9, region="none")
    assert len(found.weights) == 5


def test_a_day_with_a_gap_is_passed_over():
    def with_gap(stamps):
        return np.where((stamps.day == 4) & (stamps.hour == 3), np.nan, stamps.day)

    assert forecast("2025-06-06", with_gap, since="2025-05-20").levels[0, :, 12].tolist() == [5, 3, 2]


@pytest.mark.parametrize(
    ("gap_start", "gap_end", "months"),
    [
        ("2025-05-01", "2025-06-06", [4, 4, 4]),  # Five weeks are bridged.
        ("2024-12-10", "2025-06-04", [6, 6]),  # December does not make up the third scenario.
        ("2024-12-10", "2025-06-05", None),
        ("2024-12-10", "2025-06-06", None),
    ],
)
def test_days_behind_a_gap_of_months_are_too_old(gap_start, gap_end, months):
    def month_outside_the_gap(stamps):
        return np.where((stamps >= local(gap_start)) & (stamps < local(gap_end)), np.nan, stamps.month)

    if months:
        assert forecast("2025-06-06", month_outside_the_gap, since="2024-11-01").levels[0, :, 12].tolist() == months
    else:
        with pytest.raises(InputError, match=r"too little history in 'homes'.*too old"):
            forecast("2025-06-06", month_outside_the_gap, since="2024-11-01")


def test_a_complete_history_gives_as_many_days_as_are_asked_for():
    assert len(forecast("2025-06-07", day_of_month, since="2024-11-01", scenarios=40).weights) == 40


def test_a_short_history_gives_fewer_scenarios_and_then_an_error():
    assert forecast("2025-06-06", day_of_month, since="2025-06-04").weights.tolist() == [0.5, 0.5]
    with pytest.raises(InputError, match=r"too little history in 'homes'.*2 complete working days.*there is 1"):
        forecast("2025-06-06", day_of_month, since="2025-06-05")


def test_across_a_clock_change_loads_keep_to_the_clock_and_pv_to_the_sun():
    by_clock = forecast("2025-03-31", lambda stamps: stamps.hour == 19, since="2025-03-01")
    by_sun = forecast("2025-03-31", lambda stamps: stamps.hour == 12, since="2025-03-01", follows_sun=True)
    assert by_clock.levels[0].argmax(axis=1).tolist() == [19] * 3
    assert by_sun.levels[0].argmax(axis=1).tolist() == [13] * 3


def test_arrivals_come_from_the_like_days_that_the_log_covers():
    arrival_s = np.array([seconds("2025-06-04 08:00"), seconds("2025-06-05 09:30")], dtype=float)
    stay = (arrival_s + 4 * 3600, np.array([10.0, 20.0]))
    past = Sessions(np.arange(2), np.zeros(2, dtype=int), arrival_s, *stay, np.full(2, 11.0), *stay, *np.zeros((2, 2)))
    arrivals = forecast("2025-06-06", day_of_month, since="2025-05-01", sessions=past).arrivals
    assert [cars.expected_kwh.tolist() for cars in arrivals] == [[20], [10], [20]]
    assert arrivals[0].arrival_s.tolist() == [seconds("2025-06-06 09:30")]
    assert arrivals[0].expected_departure_s.tolist() == [seconds("2025-06-06 13:30")]


def test_an_evening_before_the_log_begins_is_no_evening_without_cars():
    arrival_s = np.array([seconds("2025-06-04 08:00"), seconds("2025-06-04 19:00")], dtype=float)
    stay = (arrival_s + 4 * 3600, np.array([10.0, 20.0]))
    past = Sessions(np.arange(2), np.zeros(2, dtype=int), arrival_s, *stay, np.full(2, 11.0), *stay, *np.zeros((2, 2)))
    arrivals = forecast("2025-06-05 18:00", day_of_month, since="2025-05-01", sessions=past, hours=6).arrivals
    assert [cars.expected_kwh.tolist() for cars in arrivals] == [[20]] * 3


def test_holidays_follow_the_time_zone_or_are_named():
    assert (region_of("Australia/Sydney"), region_of("UTC")) == ("AU", "none")
    assert not Calendar(days_off=frozenset([date(2025, 6, 6)])).is_working_day(date(2025, 6, 6))
    with pytest.raises(InputError, match="DE-BW"):
        Calendar("DE-BWW")
