"""Users' own forecasts, and weather."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

import codispatch
from codispatch.files.forecasts import read_forecast
from codispatch.forecast.calendar import Calendar
from codispatch.forecast.from_file import FromFile
from codispatch.model.errors import InputError
from codispatch.model.forecast import History, SourceHistory
from codispatch.model.given_forecast import Curves, GivenForecast
from codispatch.model.schema.inputs import ForecastFile
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline
from codispatch.studies.build.prepare import prepare
from tests.networks import chain
from tests.scenes import LOAD, ROOF, ZONE, battery, local, warned

START_S = int(local("2025-06-03").timestamp())
TWO_HOURS, DAY = Timeline(START_S, HOUR_S, 2, ZONE), Timeline(START_S, HOUR_S, 24, ZONE)


def read(tmp_path, header, *rows, **settings):
    lines = [f"2025-06-03 {hour:02}:00,{row}" for hour, row in enumerate(rows)]
    (tmp_path / "own.csv").write_text("\n".join([f"time,{header}", *lines, ""]))
    return read_forecast(ForecastFile(file=tmp_path / "own.csv", **settings), ZONE)[0]


@pytest.mark.parametrize(
    "header", ["p90,p10,p50", "q0.9,q0.1,median", "0.9,0.1,0.5", "90%,10 %,50%", "load_q90_kw,load_q10_kw,load_q50_kw"]
)
def test_quantiles_are_known_by_their_names(tmp_path, header):
    own = read(tmp_path, f"{header},mean", "3,1,2,9", "6,4,5,9", unit="kW")
    assert_allclose(own.probabilities, [0.1, 0.5, 0.9])
    assert_allclose(own.known_at(START_S, TWO_HOURS), [[1, 4], [2, 5], [3, 6]])


@pytest.mark.parametrize("table", [("load", "2 MW", "3000 kW"), ("load,unit", "2,MW", "3000,kW")])
def test_the_unit_may_stand_in_the_rows(tmp_path, table):
    assert_allclose(read(tmp_path, *table).known_at(0, TWO_HOURS), [[2000, 3000]])


def test_a_file_may_hold_several_sources_in_any_unit_and_sign(tmp_path):
    table = "load s1 [Wh],load s2 [Wh],pv_p10_kw,pv_p80_kw", "1000,2000,-5,-1", "3000,4000,-6,-2"
    assert_allclose(read(tmp_path, *table, column="load").known_at(0, TWO_HOURS), [[1, 3], [2, 4]])
    pv = read(tmp_path, *table, column="pv", scale=-1)
    assert_allclose(pv.probabilities, [0.2, 0.9])
    assert_allclose(pv.known_at(0, TWO_HOURS), [[1, 2], [5, 6]])
    assert read(tmp_path, *table, column="pv_p10_kw").kind == "point"


@pytest.mark.parametrize(
    ("header", "second", "words"),
    [
        ("p10_kw,p90", "5,4", r"line 3: '4' in column 'p90' is below 'p10_kw'"),
        ("p10,p90", "5,", "line 3: the blank in column 'p90' leaves its row incomplete"),
        ("q1,q3", "1,2", "no clear probability"),
        ("p10,p100", "1,2", "no clear probability"),
        ("p60,p90", "1,2", "both sides of the median"),
        ("load_p10,pv_p10", "1,2", "the same quantile"),
        ("p10,s1", "1,2", "Keep one kind"),
        ("p10_kw,p90_mw", "1,2", "different units"),
        ("low,high", "1,2", "no column is named as a quantile"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, header, second, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, header, "1,2", second)


def test_each_step_comes_from_the_latest_forecast_issued_by_then(tmp_path):
    rows = [("06:00", 0, 1), ("06:00", 1, 2), ("06:00", 2, 3), ("18:00", 1, 20), ("18:00", 2, ""), ("18:00", 3, 40)]
    lines = (f"2025-06-02 {issued},2025-06-03 {hour:02}:00,{value}\n" for issued, hour, value in reversed(rows))
    (tmp_path / "own.csv").write_text("issued,time,kw\n" + "".join(lines))
    own, _ = read_forecast(ForecastFile(file=tmp_path / "own.csv"), ZONE)
    at = [own.known_at(START_S - 6 * HOUR_S + late_s, DAY.window(0, 4))[0] for late_s in (-DAY_S, -1, 0)]
    assert_allclose(at, [[np.nan] * 4, [1, 2, 3, np.nan], [1, 20, 3, 40]])


def forecast(quantiles, probabilities, past, *, days_given=0, scenarios=5):
    """`quantiles` hold for one day, and for the same hours of earlier ones. `past` has a row for each day."""
    edges_s = START_S + HOUR_S * np.arange(-24 * days_given, 25)
    own = GivenForecast("f", "quantiles", probabilities, (0,), (Curves(edges_s, np.tile(quantiles, days_given + 1)),))
    series = Series.over(DAY.window(-past.size, past.size), past.ravel())
    history = History((SourceHistory("load", series, follows_sun=False),), Sessions.empty())
    return FromFile(scenarios, Calendar(), 0, {"load": own}).forecast(history, DAY, START_S)


@pytest.mark.parametrize(("lasting", "days_given"), [(True, 30), (False, 30), (True, 0)])
def test_the_spread_of_the_energy_is_that_of_the_past_errors(lasting, days_given):
    probabilities, errors = np.array([0.1, 0.5, 0.9]), np.random.default_rng(0).standard_normal((30, 24))
    quantiles = np.tile(50 + norm.ppf(probabilities)[:, None], 24)
    result = forecast(
        quantiles, probabilities, 50 + errors[:, [0] * 24 if lasting else slice(None)], days_given=days_given
    )
    low, high = result.net_load.energy_kwh[[9, 89], -1]
    # A sum of 24 standard normal errors. Thirty days give its spread to within about an eighth.
    assert high - low == pytest.approx(2 * norm.ppf(0.9) * (24 if lasting else 24**0.5), rel=0.01 if lasting else 0.25)
    assert bool(result.warnings) == (not days_given)


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(1, 12), st.sampled_from([1, 20]))
def test_the_users_quantiles_come_out_again(seed, scenarios, days):
    rng, percent = np.random.default_rng(seed), np.array([5, 30, 50, 90])
    quantiles = np.sort(rng.random((4, 24)), axis=0) * rng.integers(0, 2, 24)
    one, some = (forecast(quantiles, percent / 100, np.ones((days, 24)), scenarios=n) for n in (1, scenarios))
    assert_allclose(some.net_load.power_kw[percent - 1], quantiles, atol=5e-3)  # 400 paths
    assert (len(some.weights), some.weights.sum()) == (scenarios, pytest.approx(1))
    assert some.levels.min() >= 0
    assert_allclose(some.weights @ some.levels[0], one.levels[0, 0], atol=1e-9)


def write(scene, columns, *, until="2025-06-04", **options):
    table = pd.DataFrame(columns, index=scene.meters.index)
    table[table.index < local(until)].to_csv(scene.folder / "own.csv")
    return {"method": "file", "sources": {"homes": {"file": "own.csv", "unit": "kW"}}} | options


def test_weighted_scenarios_give_their_mean_and_the_lookahead_repeats(scene):
    load_kw = scene.meters.load_kw
    results = scene.run(LOAD, forecast=write(scene, {"s1": load_kw - 3, "s2": load_kw + 1}, weights=[1, 3]))
    assert results.summary["mismatch_kwh"] == pytest.approx(0, abs=1e-6)
    assert_allclose(results.feeders.forecast_p50_kw, results.feeders.actual_kw + 1)
    assert_allclose(results.issued.plan_kw[48:], results.issued.plan_kw[:12])
    assert warned(results, "does not reach the end of the horizon")


def test_a_source_without_a_file_comes_from_like_days(scene):
    own = scene.run(LOAD, ROOF, forecast=write(scene, {"kw": 1000.0}))
    assert_allclose(own.feeders.plan_kw, 1000 + scene.run(ROOF, forecast="similar_days").feeders.plan_kw, atol=1e-6)
    assert any("no file for roof" in sentence for sentence in own.summary["assumptions"])


def test_the_forecast_of_a_profile_is_scaled_as_its_series(scene):
    net, options = chain(), write(scene, {"kw": scene.meters.load_kw}, sources={"profile_0": {"file": "own.csv"}})
    profile = {"table": "load", "series": LOAD["series"], "peak_kw": 100}
    study = codispatch.load_study(scene.write(net=net, profiles=[profile], forecast=options))
    # The network's loads are 3 MW at the profile's peak.
    assert_allclose(codispatch.plan(study).schedule.plan_kw, 30 * scene.meters.load_kw.loc["2025-06-03"], rtol=0.03)


@pytest.mark.parametrize(
    ("options", "keys", "words"),
    [
        ({}, {"days": 2}, "no forecast for 2025-06-04 00:00 that is known at the gate"),
        ({"sources": {"home": {"file": "own.csv"}}}, {}, "Did you mean 'homes'"),
        ({"weights": [1, 2]}, {}, "there are 2 for no scenarios"),
        ({}, {"plan": "probabilistic"}, "needs a forecast with a spread.*Give quantiles or scenarios"),
        ({}, {"plan": "offset"}, "needs at least two scenarios"),
        ({}, {"plan": {"method": "scenario", "scenarios": 1}, "forecast": "arma"}, "Set plan.scenarios to 2"),
        ({}, {"forecast": {"weather": {"irradiance": {"file": "own.csv"}}}}, "known_ahead: this key is required"),
    ],
)
def test_a_study_that_cannot_work_is_refused_before_it_runs(scene, options, keys, words):
    keys = {"forecast": write(scene, {"kw": 5.0}, **options)} | keys
    with pytest.raises(InputError, match=words):
        prepare(codispatch.load_study(scene.write(LOAD, battery(), **keys)))


@pytest.mark.parametrize(("known_ahead", "days"), [("24h", [27, 26]), ("23h", [30, 29]), ("0h", [30, 29])])
def test_like_days_are_chosen_by_irradiance_only_if_it_is_known(scene, known_ahead, days):
    day = scene.meters.index.day.to_numpy()
    # The last working days are 30, 29, 27 and 26 May. The 23rd is nearest in irradiance, but too long ago.
    scene.meters["GHI [W/m2]"] = [{3: 300, 30: 100, 29: 500, 27: 250, 26: 320, 23: 300}.get(own, 0) for own in day]
    scene.meters["load_kw"] = day
    series = {"file": "meters.csv", "column": "GHI [W/m2]", "known_ahead": known_ahead}
    options = {"method": "similar_days", "holidays": "none", "days_off": ["2025-06-02", "2025-05-28"]}
    results = scene.run(
        LOAD, plan={"scenarios": 2}, forecast=options | {"weather": {"irradiance": series, "wind": series}}
    )
    assert_allclose(results.feeders.plan_kw, np.mean(days))
    assert warned(results, "was not known yet") == (known_ahead != "24h")
    assert warned(results, "'wind' is not used")
