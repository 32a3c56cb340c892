"""The `regression` forecast on synthetic histories whose distribution is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.net_load import net_kw
from codispatch.forecast.regression.forecaster import Regression
from codispatch.forecast.similar_days import SimilarDays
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
from tests.scenes import GARAGE, LOAD, ROOF, Scene, battery

LONG = load(wandering, days=60, days_after=240)


def forecast(*sources, at=NOW, start=None, hours=24, step_s=3600, scenarios=2, region="none", plain=False, **options):
    like_days = SimilarDays(scenarios, Calendar(region))
    forecaster = like_days if plain else Regression(like_days, **options)
    return forecaster.forecast(History(sources, Sessions.empty()), horizon(start or at, hours, step_s), seconds(at))


def test_power_and_energy_have_the_distribution_of_a_known_process():
    lead = np.arange(36)
    response = np.tril(0.8 ** np.subtract.outer(lead, lead))  # of each step to each shock
    times = [later(NOW, days=100 + 7 * n, hours=5 * n) for n in range(16)]
    found = [forecast(LONG, at=at, hours=36).net_load for at in times]
    for key, weights in (("power_kw", response), ("energy_kwh", response.cumsum(axis=0))):
        width = np.mean([getattr(one, key)[P90] - getattr(one, key)[P10] for one in found], axis=0)
        # The spread comes from some 100 errors, and includes the error of the estimated daily shape.
        assert_allclose(width, 2 * norm.ppf(0.9) * np.linalg.norm(weights, axis=1), rtol=0.2)
    last_kw = np.array([LONG.series.known_at(seconds(at)).values[-1] for at in times])
    errors_kw = [one.power_kw[P50] for one in found] - (50 + np.outer(last_kw - 50, 0.8 ** (lead + 1)))
    assert np.sqrt(np.mean(errors_kw**2, axis=0)).max() < 0.7  # The process itself spreads by 1.7.


@pytest.mark.parametrize("days", [16, 60])
def test_the_80_per_cent_interval_covers_80_per_cent(days):
    inside = []
    for seed in range(60):
        source = load(lambda stamps, seed=seed: wandering(stamps, seed), days=days)
        found, actual_kw = forecast(source).net_load, source.series.on(horizon())
        pairs = ((found.power_kw, actual_kw), (found.energy_kwh, actual_kw.cumsum()))
        inside.append([(quantiles[P10] < actual) & (actual < quantiles[P90]) for quantiles, actual in pairs])
    power, energy = np.mean(inside, axis=(0, 2))
    # Twice the standard errors: a day holds about five independent powers, and little more than one energy.
    assert power == pytest.approx(0.8, abs=0.05)
    assert energy == pytest.approx(0.8, abs=0.09)


def test_a_forecast_reads_neither_later_measurements_nor_unpublished_weather():
    sources = load(wandering, days=40), pv(sunshine, days=40)
    other_sources = [changed(source, NOW, later(NOW, days=3), lambda values: 2 * values) for source in sources]
    other_sun = changed(sources[1], later(NOW, hours=6), later(NOW, days=3), lambda values: values + 9)
    weather, other_weather = (Weather("sun", sun.series, 6 * 3600) for sun in (sources[1], other_sun))
    assert_same(forecast(*sources, weather=(weather,)), forecast(*other_sources, weather=(other_weather,)))


def test_a_holiday_is_forecast_as_a_day_off():
    ascension = "2025-05-29"  # A Thursday.
    office = load(lambda stamps: np.where(stamps.weekday < 5, 100, 20) + shocks(stamps), days=25, at=ascension)
    for region, expected_kw in (("none", 100), ("DE", 20)):
        assert forecast(office, at=ascension, region=region).levels.mean() == pytest.approx(expected_kw, abs=1)


def test_weather_that_explains_the_load_narrows_the_forecast_and_missing_weather_warns():
    heating = load(lambda stamps: 200 - 3 * wandering(stamps) + 0.3 * shocks(stamps, 5), days=60)
    temperature = Weather("air", series(wandering, days=60), 48 * 3600)
    informed, blind = (forecast(heating, weather=(replace(temperature, known_ahead_s=s),)) for s in (48 * 3600, 0))
    widths_kw = [np.mean(one.net_load.power_kw[P90] - one.net_load.power_kw[P10]) for one in (informed, blind)]
    assert widths_kw[0] < widths_kw[1] / 3
    assert not informed.warnings
    assert says(blind, "'air' was not known")


@pytest.mark.parametrize(("days", "is_plain"), [(10, True), (14, False)])
def test_like_days_stand_in_for_two_weeks(days, is_plain):
    homes = load(wandering, days=days)
    assert np.array_equal(forecast(homes).levels, forecast(homes, plain=True).levels) == is_plain


def test_a_source_that_repeats_itself_is_forecast_exactly_beside_one_that_does_not():
    timer = load(lambda stamps: 7.0 * (stamps.hour == 19), days=30)
    found = forecast(load(wandering, days=30), timer, scenarios=5)
    assert_array_equal(found.levels[1], np.tile(timer.series.on(horizon()), (5, 1)))


def test_each_of_many_sources_keeps_its_own_level():
    homes = [load(lambda stamps, n=n: (n + 1) * wandering(stamps, n) / 50, days=30) for n in range(100)]
    found = forecast(*homes, scenarios=5)
    assert_allclose(found.levels.mean(axis=(1, 2)), np.arange(1, 101), rtol=0.03)  # Each wanders by 3 % in a step.


@settings(max_examples=30)
@given(
    shape=st.sampled_from(list(SHAPES)),
    past=st.sampled_from([(17, "10min"), (17, "2h"), (30, "1h")]),
    with_pv=st.booleans(),
    gap_h=st.sampled_from([0, 1, 30]),
    issued_min=st.sampled_from([0, 7]),
    wait_h=st.sampled_from([0, 12]),
    hours=st.sampled_from([2, 24, 54]),
    step_s=st.sampled_from([900, 3600, 7200]),
    scenarios=st.sampled_from([1, 2, 10]),
)
def test_scenarios_keep_their_sign_and_the_mean_of_the_paths(
    shape, past, with_pv, gap_h, issued_min, wait_h, hours, step_s, scenarios
):
    span, at = {"days": past[0], "interval": past[1]}, later(NOW, minutes=issued_min)
    homes = changed(load(SHAPES[shape], **span), later(at, hours=-gap_h), at, lambda _: np.nan)
    sources = [homes, *[pv(sunshine, **span)] * with_pv]
    found = forecast(*sources, at=at, start=later(NOW, hours=wait_h), hours=hours, step_s=step_s, scenarios=scenarios)
    assert np.isfinite(found.levels).all()
    assert (found.levels[int(shape == "signed") :] >= 0).all()
    if found.net_load:
        assert_allclose(net_kw(sources, found.levels).mean(axis=0), found.net_load.paths_kw.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize(("history_days", "words"), [(10, "like days are the forecast"), (21, "is a regression")])
def test_a_study_with_options_alone_runs_on_it_and_says_what_its_history_allows(tmp_path, history_days, words):
    scene = Scene.make(tmp_path, history_days=history_days)
    results = scene.run(LOAD, ROOF, GARAGE, battery(), forecast={"holidays": "none"})
    assert results.summary["study"]["forecast"] == "regression"
    assert any(words in assumption for assumption in results.summary["assumptions"])


def test_one_spike_in_a_steady_load_is_not_carried_into_the_whole_next_day(tmp_path):
    scene = Scene.make(tmp_path)
    scene.meters["load_kw"] = 10.0
    scene.meters.loc["2025-06-02 10:00":"2025-06-02 11:30", "load_kw"] = 16
    forecast_kw = scene.run(LOAD, step="1h").feeders.forecast_p50_kw
    assert_allclose(forecast_kw.drop([10, 11]), 10, atol=0.2)
    assert forecast_kw.max() < 16
