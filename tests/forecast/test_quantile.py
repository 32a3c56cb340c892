"""On synthetic series. A fit takes a few tenths of a second and is kept, so tests share their series where they can."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from codispatch import InputError
from codispatch.forecast.calendar import Calendar
from codispatch.forecast.quantile import training
from codispatch.forecast.quantile.forecaster import Quantile
from codispatch.model.forecast import History
from codispatch.model.sessions import Sessions
from codispatch.model.weather import Weather
from tests.histories import (
    NOW,
    P10,
    P50,
    P90,
    SHAPES,
    assert_same,
    changed,
    horizon,
    later,
    load,
    pv,
    says,
    seconds,
    series,
    shocks,
    sunshine,
    wandering,
)
from tests.scenes import GARAGE, LOAD, ROOF, ZONE, battery, warned


def forecast(*sources, at=NOW, start=None, hours=24, step_s=3600, scenarios=1, calendar=None, **options):
    forecaster = Quantile(scenarios, calendar or Calendar(), **options)
    return forecaster.forecast(History(sources, Sessions.empty()), horizon(start or at, hours, step_s), seconds(at))


# One long series: 60 days before NOW to learn from, and 240 after it.
LONG = load(wandering, days=60, days_after=240)
FROZEN = {"trained_until_s": seconds(later(NOW, days=-10))}


def covered(source, days):
    """The shares of power and of energy within the 80 % interval, over forecasts issued so many days after NOW."""
    inside = []
    for at in (later(NOW, days=day) for day in days):
        found, actual_kw = forecast(source, at=at, **FROZEN).net_load, source.series.on(horizon(at))
        pairs = ((found.power_kw, actual_kw), (found.energy_kwh, actual_kw.cumsum()))
        inside.append([(quantiles[P10] < actual) & (actual < quantiles[P90]) for quantiles, actual in pairs])
    return np.mean(inside, axis=(0, 2))


def test_quantiles_of_power_and_energy_are_those_of_a_known_process():
    lead = np.arange(48)
    response = np.tril(0.8 ** np.subtract.outer(lead, lead))  # of each step to each shock
    times = [later(NOW, days=100 + 7 * n, hours=5 * n) for n in range(16)]
    found = [forecast(LONG, at=at, hours=48, **FROZEN).net_load for at in times]
    for key, weights in (("power_kw", response), ("energy_kwh", response.cumsum(axis=0))):
        width = np.mean([getattr(one, key)[P90] - getattr(one, key)[P10] for one in found], axis=0)
        # The spread comes from some 100 errors, and includes the error of the estimated daily shape.
        assert_allclose(width, 2 * norm.ppf(0.9) * np.linalg.norm(weights, axis=1), rtol=0.2)
    last_kw = np.array([LONG.series.known_at(seconds(at)).values[-1] for at in times])
    errors_kw = [one.power_kw[P50] for one in found] - (50 + np.outer(last_kw - 50, 0.8 ** (lead + 1)))
    assert np.sqrt(np.mean(errors_kw**2, axis=0)).max() < 0.7  # The process itself spreads by 1.7.


def test_the_80_per_cent_interval_covers_80_per_cent():
    power, energy = covered(LONG, range(0, 230, 2))
    # Twice the standard errors: a day holds about five independent powers, and little more than one energy.
    assert power == pytest.approx(0.8, abs=0.035)
    assert energy == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_coverage_returns_after_the_variance_changes(factor):
    # Quantiles that stayed as they were would cover 33 % and 100 %.
    source = changed(LONG, later(NOW, days=60), later(NOW, days=240), lambda values: 50 + factor * (values - 50))
    power, energy = covered(source, range(120, 230, 2))
    # Two standard errors are 5 and 8 points. The weeks in which the spread was still wrong leave an overshoot, too.
    assert power == pytest.approx(0.8, abs=0.08)
    assert energy == pytest.approx(0.8, abs=0.1)


def test_recalibration_learns_a_skew_that_the_regression_never_saw():
    exponential = 50 + np.random.default_rng(2).exponential(2, len(LONG.series.values))
    source = changed(LONG, NOW, later(NOW, days=240), lambda _: exponential)
    found = [forecast(source, at=later(NOW, days=day), **FROZEN).net_load.power_kw for day in range(150, 230, 4)]
    # A normal distribution of the same mean and variance is off by 0.8, 0.6 and 0.04.
    assert_allclose(np.mean(found, axis=(0, 2))[[P10, P50, P90]], 50 - 2 * np.log([0.9, 0.5, 0.1]), atol=0.4)


def test_a_forecast_depends_neither_on_the_future_nor_on_earlier_forecasts(monkeypatch):
    def made(source, cloud, at=NOW):
        weather = (Weather("cloud", cloud.series, 6 * 3600),)
        return forecast(source, at=at, start=later(at, hours=2), scenarios=5, weather=weather)

    source, cloud, end = load(wandering, days=30), load(shocks, days=30), later(NOW, days=3)
    monkeypatch.setattr(training, "_models", {})
    first = made(source, cloud)
    monkeypatch.setattr(training, "_models", {})
    made(source, cloud, later(NOW, days=1))
    made(changed(source, later(NOW, days=-20), NOW, np.sqrt), cloud)
    other = changed(source, NOW, end, np.zeros_like), changed(cloud, later(NOW, hours=6), end, np.exp)
    assert_same(first, made(*other))
    assert not says(first, "plainer")
    sooner = changed(cloud, later(NOW, hours=5), end, np.exp)
    assert not np.array_equal(first.levels, made(source, sooner).levels)


def test_a_last_day_of_training_in_the_future_reveals_nothing():
    assert_same(forecast(LONG), forecast(LONG, trained_until_s=seconds(later(NOW, days=30))))


def test_the_seed_changes_the_paths_but_not_the_quantiles_of_power():
    one, other = (forecast(LONG, seed=seed).net_load for seed in (0, -1))
    assert_array_equal(one.power_kw, other.power_kw)
    assert not np.array_equal(one.paths_kw, other.paths_kw)


def test_a_holiday_is_forecast_as_a_day_off():
    def office(stamps):
        days_off = [date(2025, 5, 1), date(2025, 5, 29), date(2025, 6, 9)]  # The last is Whit Monday.
        working = (stamps.weekday < 5) & ~np.isin(stamps.date, days_off)
        return 20 + shocks(stamps) + 60 * (working & (stamps.hour >= 8) & (stamps.hour < 18))

    at = "2025-06-08 12:00"
    source = load(office, days=35, at=at)
    for region, expected_kw in (("DE", [20, 80]), ("none", [80, 80])):
        found = forecast(source, at=at, hours=48, calendar=Calendar(region)).net_load.power_kw[P50]
        assert_allclose(found[[23, 47]], expected_kw, atol=10)  # at 11:00 on Monday and Tuesday, of a gap of 60


class TestWeather:
    irradiance = series(sunshine, days=35, days_after=12)
    roof = pv(lambda stamps: sunshine(stamps) * (2 + 0.05 * shocks(stamps, 5)), days=35, days_after=12)

    def error_kw(self, *weather):
        times = [later(NOW, days=day) for day in range(10)]
        found = [forecast(self.roof, at=at, weather=weather, **FROZEN).levels[0, 0] for at in times]
        return np.abs(np.array(found) - [self.roof.series.on(horizon(at)) for at in times]).mean()

    def test_it_helps_as_far_as_it_is_known_ahead(self):
        blind_kw = self.error_kw()
        assert self.error_kw(Weather("sun", self.irradiance, 48 * 3600)) < 0.25 * blind_kw
        assert self.error_kw(Weather("sun", self.irradiance, 0)) == pytest.approx(blind_kw, rel=0.15)

    def test_a_column_that_ends_is_left_out_with_a_warning(self):
        ended = Weather("sun", self.irradiance.known_at(seconds(NOW)), 48 * 3600)
        found = forecast(self.roof, weather=(ended,), **FROZEN)
        assert says(found, "weather column 'sun' are missing")
        assert np.ptp(found.net_load.power_kw[[P10, P90], -1]) > 10  # Its cloud alone spreads by 10 kW.

    def test_a_column_that_has_only_begun_is_left_out_with_a_warning(self):
        begun = Weather("sun", series(sunshine, days=2), 48 * 3600)
        assert says(forecast(self.roof, weather=(begun,), **FROZEN), "too little history to learn from")


@pytest.mark.parametrize("change", ["2025-03-30", "2025-10-26"])
def test_a_peak_at_19_keeps_to_the_clock_and_pv_to_the_sun(change):
    span = {"days": 35, "at": change, "days_after": 6}
    homes = load(lambda stamps: 10 + 0.3 * shocks(stamps) + 30 * (stamps.hour == 19), **span)
    roof = pv(lambda stamps: (20 + shocks(stamps, 1)) * (stamps.tz_convert("UTC").hour == 11), **span)
    for at in (later(change, hours=hours) for hours in (-36, -12, 12, 36, 60)):
        found = forecast(homes, roof, at=at, hours=48)
        stamps = pd.to_datetime(horizon(at, 48).starts_s, unit="s", utc=True)
        homes_kw, roof_kw = 10 + 30 * (stamps.tz_convert(ZONE).hour == 19), 20 * (stamps.hour == 11)
        assert_allclose(found.levels[:, 0], [homes_kw, roof_kw], atol=2)
        assert_allclose(found.net_load.power_kw[P50], homes_kw - roof_kw, atol=2)


def test_the_horizon_ends_48_hours_after_the_issue():
    assert forecast(LONG, hours=48).net_load.power_kw.shape == (99, 48)
    assert forecast(LONG, at="2025-10-25 12:00", hours=49, **FROZEN).levels.shape == (1, 1, 49)  # Clocks go back.
    for span in ({"hours": 49}, {"start": later(NOW, hours=25)}):
        with pytest.raises(InputError, match=r"reach 48 h ahead.*asked for 49 h.*plan\.lookahead"):
            forecast(LONG, **span)


@pytest.mark.parametrize("days", [0, 1, 6])
def test_under_a_week_of_history_is_an_error_that_names_the_source(days):
    with pytest.raises(InputError, match=rf"history in 'roof'\. .* 7 of the 56 days .* has it on {days}\."):
        forecast(LONG, pv(sunshine, days=days))


def test_a_meter_that_stopped_months_ago_is_an_error():
    with pytest.raises(InputError, match="too little history in 'homes'"):
        forecast(load(wandering, days=30, at=later(NOW, days=-90)))


@pytest.mark.parametrize("days", [7, 15])
def test_a_short_history_gives_the_usual_day_with_a_warning(days):
    found = forecast(load(lambda stamps: 50 + stamps.hour + shocks(stamps), days=days))
    assert says(found, "plainer")
    low, middle, high = found.net_load.power_kw[[P10, P50, P90]]
    assert np.abs(middle - (50 + np.arange(12, 36) % 24)).mean() < 0.6  # A mean of five days is off by 0.36.
    assert np.mean(high - low) == pytest.approx(2 * norm.ppf(0.9), rel=0.5)


@pytest.mark.parametrize("value_of", [lambda _: 0, lambda _: 7.3, lambda _: -2, lambda stamps: 0.1 * stamps.hour])
def test_a_series_that_repeats_itself_is_forecast_without_spread(value_of):
    source = load(value_of, days=30)
    found, expected_kw = forecast(source, scenarios=3), source.series.on(horizon())
    assert says(found, "no spread")
    assert np.abs(found.net_load.power_kw - expected_kw).max() < 1e-9
    assert np.abs(found.net_load.energy_kwh - expected_kw.cumsum()).max() < 1e-9
    assert np.abs(found.levels - expected_kw).max() < 1e-9


@pytest.mark.parametrize(
    ("since_h", "until_h", "reading", "words"),
    [
        (-600, -200, np.nan, "recent history is missing"),
        (-360, -200, 0, "recent history is missing"),
        (-120, 0, 0, "latest measurements of 'homes'"),
        (-30, 0, np.nan, "latest measurements of 'homes'"),
        (-30, 0, 0, "latest measurements of 'homes'"),
        (-200, 0, np.nan, "latest measurements of 'homes'"),
        (-130, -120, np.nan, None),
        (-130, -120, 0, None),
    ],
)
def test_gaps_and_a_dead_meter_leave_the_distribution_and_warn_if_they_matter(since_h, until_h, reading, words):
    at = later(NOW, days=100)
    source = changed(LONG, later(at, hours=since_h), later(at, hours=until_h), lambda _: reading)
    found = forecast(source, at=at, **FROZEN)
    assert says(found, words) if words else not found.warnings
    settled_kw = found.net_load.power_kw[[P10, P50, P90], 12:].mean(axis=1)
    assert_allclose(settled_kw, norm.ppf([0.1, 0.5, 0.9], 50, 1 / 0.6), atol=1)  # Its standard deviation is 1.7.


def test_several_sources_have_scenarios_of_their_own_that_add_up():
    sources = (
        load(wandering, days=30),
        replace(load(lambda stamps: (1 + 0.1 * shocks(stamps, 2)) * (stamps.hour < 6), days=30), kw_per_level=20.0),
        pv(sunshine, days=30),
        pv(lambda stamps: 0.5 * sunshine(stamps, 3), days=30, interval="15min"),
    )
    found, hour = forecast(*sources, scenarios=30), np.arange(12, 36) % 24
    assert found.levels.shape == (4, 30, 24)
    net_kw = np.einsum("s,sdt->dt", [1, 20, -1, -1], found.levels)
    assert_allclose(found.weights @ net_kw, found.net_load.paths_kw.mean(axis=0), atol=1e-6)
    spread_kw = np.sqrt(found.weights @ (net_kw - found.weights @ net_kw) ** 2)
    assert 0.6 < np.mean(spread_kw / found.net_load.paths_kw.std(axis=0)) < 1.1  # Those that are kept are central.
    homes, heater, roof, shed = np.einsum("d,sdt->st", found.weights, found.levels)
    assert_allclose(homes, 50, rtol=0.1)
    assert_allclose(heater, hour < 6, atol=0.15)
    assert shed.sum() / roof.sum() == pytest.approx(0.5, abs=0.1)
    assert not found.levels[2:, :, (hour < 7) | (hour >= 19)].any()
    assert np.corrcoef(found.levels[2:, :, -1])[0, 1] < 0.99


def test_a_small_source_that_has_been_silent_for_months_is_not_forecast_from_its_last_day():
    shed = changed(load(lambda _: 10, "'shed'", days=100), later(NOW, days=-70), NOW, lambda values: np.nan)
    with pytest.raises(InputError, match=r"too little history in 'shed'\. .*has it on 0"):
        forecast(load(wandering, days=100), shed)


def test_a_meter_that_swings_around_zero_takes_the_spread_from_a_steady_one():
    sources = load(lambda stamps: 5 * (wandering(stamps) - 50), days=30), load(lambda _: 0.5, days=30)
    found = forecast(*sources, scenarios=400)
    assert (found.levels[1] >= 0).all()
    net_kw, paths_kw = found.levels.sum(axis=0), found.net_load.paths_kw
    assert_allclose(found.weights @ net_kw, paths_kw.mean(axis=0), atol=1e-9)
    assert_allclose(np.sort(net_kw, axis=0), np.sort(paths_kw, axis=0), atol=0.5)  # They spread by 8 kW.


def test_short_steps_get_the_spread_within_the_regressions_intervals():
    source = load(lambda stamps: 50 + shocks(stamps), days=14, interval="5min")
    low, high = forecast(source, hours=6, step_s=300).net_load.power_kw[[P10, P90]]
    # The means of quarter-hours alone would spread by 0.58 of that.
    assert np.mean(high - low) == pytest.approx(2 * norm.ppf(0.9), rel=0.2)


@settings(max_examples=60)
@given(
    shape=st.sampled_from(list(SHAPES)),
    past=st.sampled_from([(12, "10min"), (12, "1h"), (12, "2h"), (30, "1h")]),
    with_pv=st.booleans(),
    gap_h=st.sampled_from([0, 1, 30]),
    issued_min=st.sampled_from([0, 7, 30, 715]),
    wait_h=st.sampled_from([0, 12]),
    hours=st.sampled_from([2, 24, 36]),
    step_s=st.sampled_from([300, 900, 3600, 7200]),
    scenarios=st.sampled_from([1, 2, 10, 401]),
)
def test_quantiles_never_cross_and_scenarios_keep_their_mean_and_sign(
    shape, past, with_pv, gap_h, issued_min, wait_h, hours, step_s, scenarios
):
    span, at = {"days": past[0], "interval": past[1]}, later(NOW, minutes=issued_min)
    homes = changed(load(SHAPES[shape], **span), later(at, hours=-gap_h), at, lambda _: np.nan)
    sources = [homes, *[pv(sunshine, **span)] * with_pv]
    found = forecast(*sources, at=at, start=later(at, hours=wait_h), hours=hours, step_s=step_s, scenarios=scenarios)
    net = found.net_load
    assert found.levels.shape == (len(sources), scenarios, hours * 3600 // step_s)
    assert (np.diff([net.power_kw, net.energy_kwh], axis=1) >= 0).all()
    energy_kwh, rounding = net.paths_kw.cumsum(axis=1) * step_s / 3600, 1e-9 * np.abs(net.paths_kw).max()
    assert_allclose(net.energy_kwh[P50], np.median(energy_kwh, axis=0), atol=rounding)
    assert (found.weights > 0).all()
    assert found.weights.sum() == pytest.approx(1)
    assert (found.levels[int(shape == "signed") :] >= 0).all()
    assert with_pv or shape == "signed" or (net.paths_kw >= -rounding).all()
    mean_kw = np.einsum("s,d,sdt->t", [1, -1][: len(sources)], found.weights, found.levels)
    assert_allclose(mean_kw, net.paths_kw.mean(axis=0), atol=rounding)


def test_a_feeder_without_sources_has_no_net_load():
    found = forecast(scenarios=4)
    assert found.levels.shape == (0, 4, 24)
    assert not found.net_load.energy_kwh.any()


def test_a_study_runs_on_it_and_passes_its_warning_on(scene):
    results = scene.run(LOAD, ROOF, GARAGE, battery(), forecast="quantile", plan={"gate": "12h"})
    assert warned(results, "plainer")
    assert (results.feeders.forecast_p10_kw < results.feeders.forecast_p90_kw).all()
