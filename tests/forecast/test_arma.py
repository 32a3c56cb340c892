import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from codispatch import InputError
from codispatch.forecast.arma import Arma
from codispatch.forecast.calendar import Calendar
from codispatch.model.forecast import History, SourceHistory
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import Timeline
from tests.scenes import GARAGE, LOAD, ROOF, ZONE, battery, local

NOW = "2025-06-03 12:00"  # A Tuesday.


def seconds(text):
    return int(local(text).timestamp())


def source(value_of, *, until=NOW, days=56, interval="30min", follows_sun=False):
    stamps = pd.date_range(local(until) - pd.Timedelta(days=days), local(until), freq=interval)
    values = np.array(np.broadcast_to(value_of(stamps[:-1]), len(stamps) - 1), dtype=float)
    return SourceHistory("'homes'", Series(stamps.asi8 // 10**9, values), follows_sun)


def forecast(*sources, at=NOW, start=None, hours=24, step_s=1800, scenarios=20, seed=0, sessions=None):
    timeline = Timeline(seconds(start or at), step_s, hours * 3600 // step_s, ZONE)
    history = History(sources, sessions or Sessions.empty())
    return Arma(scenarios, Calendar(), seed).forecast(history, timeline, seconds(at))


def shocks(stamps, seed=0):
    return np.random.default_rng(seed).standard_normal(len(stamps))


def wandering(stamps, seed=0):
    """AR(1) around 50, with a coefficient of 0.9 and shocks of 1."""
    return 50 + lfilter([1], [1, -0.9], shocks(stamps, seed))


def sunshine(stamps):
    hour = stamps.tz_convert("UTC").hour.to_numpy()
    return np.where((hour >= 5) & (hour < 17), np.clip(7 + 2 * (wandering(stamps) - 50), 0, 10), 0)


def test_scenarios_have_the_mean_spread_and_memory_of_a_known_process():
    def ending_high(stamps):
        return wandering(stamps) + np.append(np.zeros(len(stamps) - 4), [2, 4, 6, 8])

    past = source(ending_high)
    levels, lead = forecast(past, scenarios=400).levels[0], np.arange(1, 49)
    variance = (1 - 0.81**lead) / 0.19
    # The daily shape is a mean of a few dozen values that spread by 2.3, and the errors are a sample of 275.
    assert_allclose(levels.mean(axis=0), 50 + (past.series.values[-1] - 50) * 0.9**lead, atol=1.5)
    assert_allclose(levels.std(axis=0), np.sqrt(variance), rtol=0.25)
    for later in (1, 5):
        expected = 0.9**later * np.sqrt(variance[20] / variance[20 + later])
        assert np.corrcoef(levels[:, 20], levels[:, 20 + later])[0, 1] == pytest.approx(expected, abs=0.12)


@pytest.mark.parametrize("correlation", [-0.8, 0, 0.6])
def test_sources_are_correlated_as_their_shocks_are(correlation):
    def related(stamps):
        values = 200 + correlation * wandering(stamps) + np.sqrt(1 - correlation**2) * wandering(stamps, seed=1)
        return np.where(stamps < local("2025-04-15"), np.nan, values)  # Its meter came a week later.

    one, other = forecast(source(wandering), source(related), scenarios=200).levels
    found = np.mean([np.corrcoef(one[:, step], other[:, step])[0, 1] for step in range(48)])
    assert found == pytest.approx(correlation, abs=0.12)  # Twice the sampling error of about 300 independent values.


def test_the_80_percent_interval_holds_80_percent_out_of_sample():
    whole = source(wandering, days=130, interval="1h")
    inside = []
    for issued_s in whole.series.edges_s[40 * 24 : -24 : 29].tolist():
        timeline = Timeline(issued_s, 3600, 24, ZONE)
        history = History((replace(whole, series=whole.series.known_at(issued_s)),), Sessions.empty())
        ordered = np.sort(Arma(25, Calendar()).forecast(history, timeline, issued_s).levels[0], axis=0)
        inside.append((ordered[2] <= whole.series.on(timeline)) & (whole.series.on(timeline) <= ordered[-3]))
    assert np.mean(inside) == pytest.approx(0.8, abs=0.06)  # 74 days, of about four independent values each.


@pytest.mark.parametrize("scenarios", [2, 3, 10, 500])
def test_any_number_of_scenarios_has_the_point_forecast_as_its_mean(scenarios):
    sources = source(wandering), source(sunshine, follows_sun=True)
    point = forecast(*sources, scenarios=1).levels[:, 0]
    assert_allclose(forecast(*sources, scenarios=scenarios).levels.mean(axis=1), point, atol=1e-9)


def test_the_draws_follow_from_the_seed_and_are_the_same_for_equal_sources():
    past = source(wandering)
    alone = forecast(past).levels[0]
    assert not np.array_equal(forecast(past, seed=1).levels[0], alone)
    assert_array_equal(forecast(*[past] * 12).levels, [alone] * 12)


DIGEST = """
import hashlib
import numpy as np
from codispatch.forecast.arma import Arma, Calendar, History, Series, SourceHistory, Timeline
from codispatch.model.sessions import Sessions

past = Timeline(0, 900, 56 * 96, "UTC")
series = Series.over(past, np.random.default_rng(0).standard_normal(past.steps).cumsum())
history = History((SourceHistory("walk", series, False),), Sessions.empty())
forecast = Arma(80, Calendar()).forecast(history, past.window(past.steps, 96), past.end_s)
print(hashlib.sha256(forecast.levels).hexdigest())
"""


def test_the_number_of_blas_threads_changes_no_bit():
    runs = [
        subprocess.Popen(
            [sys.executable, "-c", DIGEST], env=os.environ | {"OPENBLAS_NUM_THREADS": threads}, stdout=subprocess.PIPE
        )
        for threads in ("1", "2")
    ]
    one, two = (run.communicate()[0] for run in runs)
    assert one == two != b""


@pytest.mark.parametrize("level", [0, 7.3, -2])
def test_a_flat_series_stays_flat(level):
    assert_allclose(forecast(source(lambda stamps: level)).levels, level, atol=1e-9)


def test_each_day_of_a_long_horizon_is_a_working_day_or_a_day_off():
    levels = forecast(source(lambda stamps: np.where(stamps.weekday < 5, 100, 40)), hours=7 * 24).levels[0]
    assert_allclose(levels.mean(axis=0)[::48], [100, 100, 100, 100, 40, 40, 100], atol=3)  # Unlike days weigh 1 %.


@pytest.mark.parametrize(("at", "sun_hour"), [("2025-03-29 18:00", 13), ("2025-10-25 18:00", 11)])
def test_across_a_clock_change_loads_keep_to_the_clock_and_pv_to_the_sun(at, sun_hour):
    noon = {"value_of": lambda stamps: stamps.hour == 12, "until": at, "interval": "1h"}
    levels = forecast(source(**noon), source(**noon, follows_sun=True), at=at, step_s=3600, hours=30).levels
    hours = pd.date_range(local(at), periods=30, freq="1h").hour
    assert_allclose(levels.mean(axis=1), [hours == 12, hours == sun_hour], atol=1e-9)


def test_pv_stays_between_zero_and_its_peak_and_is_zero_at_night():
    levels = forecast(source(sunshine, follows_sun=True), scenarios=100).levels[0]
    assert levels.min() == 0
    assert 9 < levels.max() <= 10.5
    assert not levels[:, 14:38].any()


def test_a_coarse_series_gives_scenarios_in_its_own_intervals_also_from_the_middle_of_one():
    levels = forecast(source(wandering, interval="1h"), at="2025-06-03 12:30", step_s=900).levels[0]
    hours = levels[:, 2:-2].reshape(20, 23, 4)
    assert_allclose(hours, hours[:, :, :1].repeat(4, axis=2))
    assert np.diff(hours, axis=1).all()


def test_a_fine_series_counts_by_its_means():
    fine = source(wandering, interval="5min")
    coarse = source(lambda stamps: fine.series.values.reshape(-1, 6).mean(axis=1))
    assert_allclose(forecast(fine).levels, forecast(coarse).levels, atol=1e-4)  # Coefficients have six digits.


def test_leads_count_from_the_last_measurement():
    past = source(wandering)
    expected = forecast(past, hours=30, scenarios=1).levels[..., 12:]
    assert_allclose(forecast(past, start="2025-06-03 18:00", scenarios=1).levels, expected, atol=0.05)
    fresh, stale = (forecast(past, at=at).levels[0, :, 0].std() for at in (NOW, "2025-06-05 12:00"))
    assert (fresh, stale) == pytest.approx((1, 1 / np.sqrt(0.19)), rel=0.25)


@pytest.mark.parametrize("reading", [np.nan, 0])
def test_a_failed_meter_hardly_moves_the_forecast(reading):
    def failing(stamps):
        return np.where((stamps.day == 2) & (stamps.hour > 12), reading, wandering(stamps))

    clean, faulty = (forecast(source(value_of)).levels[0] for value_of in (wandering, failing))
    assert_allclose(faulty.mean(axis=0), clean.mean(axis=0), atol=1)  # Under half of the process's spread.
    assert_allclose(faulty.std(axis=0), clean.std(axis=0), rtol=0.25)


def test_a_short_history_is_refused_with_a_cure():
    assert np.isfinite(forecast(source(wandering, days=7)).levels).all()
    with pytest.raises(InputError, match=r"too little history in 'homes'.*on 7 of.*has it on 6\. Start later"):
        forecast(source(wandering, days=6.9))
    with pytest.raises(InputError, match="has it on 0"):
        forecast(source(wandering, days=0))


def test_without_sources_there_are_still_the_cars_of_like_days():
    arrival_s = np.array([seconds("2025-05-30 15:00"), seconds("2025-06-02 16:00")], dtype=float)
    stay = (arrival_s + 4 * 3600, np.array([10.0, 20.0]))
    past = Sessions(np.arange(2), np.zeros(2, dtype=int), arrival_s, *stay, np.full(2, 11.0), *stay, *np.zeros((2, 2)))
    found = forecast(sessions=past, scenarios=3)
    assert found.levels.shape == (0, 3, 48)
    assert [cars.expected_kwh.tolist() for cars in found.arrivals] == [[20], [10], [20]]
    assert found.arrivals[1].arrival_s.tolist() == [seconds("2025-06-03 15:00")]


SHAPES = {
    "wandering": wandering,
    "sunshine": sunshine,
    "explosive": lambda stamps: np.geomspace(1, 1e4, len(stamps)),
    "alternating": lambda stamps: (-1.0) ** np.arange(len(stamps)),
    "switched on": lambda stamps: 5.0 * (np.arange(len(stamps)) >= len(stamps) - 2),
    "spikes": lambda stamps: 100.0 * (shocks(stamps) > 2.5),
}


@settings(max_examples=60)
@given(
    shape=st.sampled_from(sorted(SHAPES)),
    interval=st.sampled_from(["5min", "20min", "45min", "1h", "7h", "24h"]),
    step_s=st.sampled_from([300, 600, 900, 3600]),
    until=st.sampled_from([NOW, "2025-03-30 01:00", "2025-04-02 00:00", "2025-10-26 04:00"]),
    late_steps=st.integers(0, 30),
    hours=st.integers(1, 80),
    gaps=st.sampled_from([0, 0.02]),
    follows_sun=st.booleans(),
)
def test_scenarios_are_finite_and_of_the_historys_size(
    shape, interval, step_s, until, late_steps, hours, gaps, follows_sun
):
    def value_of(stamps):
        return np.where(np.random.default_rng(1).random(len(stamps)) < gaps, np.nan, SHAPES[shape](stamps))

    past = source(value_of, until=until, days=21, interval=interval, follows_sun=follows_sun)
    timeline = Timeline(seconds(until) + late_steps * step_s, step_s, hours * 3600 // step_s, ZONE)
    levels = Arma(5, Calendar()).forecast(History((past,), Sessions.empty()), timeline, timeline.start_s).levels
    assert levels.shape == (1, 5, timeline.steps)
    assert np.abs(levels).max() <= (1.051 if follows_sun else 10) * np.nanmax(np.abs(past.series.values))
    assert levels.min() >= 0 or (shape == "alternating" and not follows_sun)


def test_a_run_with_re_dispatch_does_not_look_ahead(scene):
    def planned_kw():
        results = scene.run(LOAD, ROOF, GARAGE, battery(), forecast="arma", replan={"every": "6h"})
        return results.feeders.set_index("time").plan_kw

    before = planned_kw()
    scene.meters.loc[local("2025-06-03 12:00") :, ["load_kw", "pv_kw"]] *= 1.7
    same = planned_kw() == before
    assert same[: local("2025-06-03 18:00")].all()  # The plan of 12:00 stands until then.
    assert not same.all()


def test_a_load_that_is_off_at_the_same_time_every_day_is_no_failed_meter():
    levels = forecast(source(lambda stamps: np.where((stamps.hour == 0) & (stamps.minute == 0), 0, 10))).levels[0]
    assert_allclose(levels.mean(axis=0)[23:26], [10, 0, 10], atol=0.5)
