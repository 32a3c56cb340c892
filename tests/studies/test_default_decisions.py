"""What the default methods decide: limits first, then drivers, then money, and only then the plan."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import codispatch
from tests.cities import islands
from tests.networks import chain
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, Scene, battery, device, local

pytestmark = pytest.mark.usefixtures("check_only_extremes")

NIGHT = {"periods": [{"hours": "22:00-06:00", "price": 0.1}], "otherwise": 0.3}


def above_no_control(results):
    summary = results.summary
    return summary["comparable_cost"] - summary["uncontrolled"]["comparable_cost"]


@settings(max_examples=6)
@given(seed=st.integers(0, 99), efficiency=st.sampled_from([1, 0.95]), cars=st.booleans(), pv=st.booleans())
def test_under_one_price_and_no_limit_control_gains_nothing_and_loses_nothing(
    tmp_path_factory, seed, efficiency, cars, pv
):
    scene = Scene.make(tmp_path_factory.mktemp("flat"), seed=seed)
    devices = LOAD, battery(efficiency=efficiency), *[GARAGE] * cars, *[ROOF | {"curtailable": True}] * pv
    results = scene.run(*devices, days=2, step="1h", tariff={"import_per_kwh": 0.3, "export_per_kwh": 0.3})
    summary = results.summary
    assert -1e-6 <= above_no_control(results) <= (1e-6 if efficiency == 1 else 0.005 * summary["comparable_cost"])
    assert summary["cars"]["short"] == summary["uncontrolled"]["cars"]["short"]
    assert summary["curtailed_kwh"] == 0


@settings(max_examples=6)
@given(seed=st.integers(0, 99), export_kw=st.sampled_from([None, 30]), shift=st.sampled_from([0, -0.07]))
def test_pv_is_curtailed_only_for_a_limit_or_for_money(tmp_path_factory, seed, export_kw, shift):
    scene = Scene.make(tmp_path_factory.mktemp("pv"), seed=seed)
    scene.meters["pv_kw"] *= 3
    scene.meters["price_per_kwh"] += shift
    keys = {"tariff": {"export_per_kwh": PRICES}, "limits": {"export_kw": export_kw}, "step": "1h"}
    results = scene.run(LOAD, ROOF | {"curtailable": True}, battery(capacity_kwh=60, max_power_kw=20), **keys)
    rows = results.feeders.query("curtailed_kw > 1e-6")
    at_limit = rows.actual_kw < -(export_kw or np.inf) + 1e-3
    assert (at_limit | ((rows.export_per_kwh < 0) & (rows.actual_kw < 1e-3))).all()
    assert results.summary["over_limit_steps"] == 0
    assert (results.feeders.query("export_per_kwh < 0").actual_kw > -1e-3).all()


def with_evening_peak(scene):
    """A load of 50 kW that has 30 more from 18:00 to 20:00, and on the day of the run 8 more than ever before noon."""
    hour = scene.meters.index.hour
    noise_kw = np.random.default_rng(0).normal(0, 1, len(hour))
    scene.meters["load_kw"] = 50 + 30 * ((hour >= 18) & (hour < 20)) + noise_kw
    scene.meters.loc["2025-06-03 00:00":"2025-06-03 15:30", "load_kw"] += 8


@pytest.mark.parametrize("limit", ["connection", "group", "line", "shared"])
def test_a_battery_that_follows_the_plan_keeps_what_the_evening_peak_needs(scene, limit):
    with_evening_peak(scene)
    devices = [LOAD, battery(capacity_kwh=60, max_power_kw=30)]
    keys = {"tariff": {"imbalance_per_kwh": 0.5}, "limits": {"import_kw": 68}}
    if limit == "group":
        keys["limits"] = {"groups": {"hall": {"devices": ["homes", "b1"], "import_kw": 68}}}
    elif limit == "line":
        net = chain((0,), rating_ka=0.068 / (np.sqrt(3) * 20))
        net.line["c_nf_per_km"] = 0.0
        devices, keys = [entry | {"bus": 1} for entry in devices], keys | {"net": net, "limits": {}}
    elif limit == "shared":
        net = islands(2)
        buses = net.ext_grid.bus.tolist()
        devices = [*(entry | {"bus": buses[0]} for entry in devices), ROOF | {"bus": buses[1]}]
        scene.meters["pv_kw"] = 0.0
        keys["net"] = net
    highest_kw = {
        track: scene.run(*devices, track=track, plan=plan, **keys).feeders.groupby("time").actual_kw.sum().max()
        for track, plan in (("economic", "hedged"), ("direct", "deterministic"))
    }
    assert highest_kw["economic"] < 68.1
    assert highest_kw["direct"] > 72


def test_a_battery_is_full_when_a_known_spike_of_the_price_comes(scene):
    with_evening_peak(scene)
    scene.meters["price_per_kwh"] = np.where(scene.meters.index.hour == 18, 4.0, 0.1)
    tariff = {"import_per_kwh": PRICES, "imbalance_per_kwh": 0.2}
    power_kw = device(scene.run(LOAD, battery(capacity_kwh=70), tariff=tariff), "b1").power_kw
    assert power_kw["2025-06-03 16:00Z":"2025-06-03 16:30Z"].tolist() == pytest.approx([-60, -60])


def test_the_hedged_plan_costs_less_than_that_for_the_mean(tmp_path):
    scene = Scene.make(tmp_path, history_days=42)
    tariff = {"import_per_kwh": PRICES, "export_per_kwh": PRICES, "imbalance_per_kwh": 0.2}
    hedged, mean = (
        scene.run(LOAD, ROOF, battery(), plan=plan, days=4, step="1h", tariff=tariff).summary
        for plan in ("hedged", "deterministic")
    )
    assert hedged["imbalance_cost"] < mean["imbalance_cost"]
    assert hedged["comparable_cost"] < mean["comparable_cost"]


def every_day(scene, *stays):
    """Each stay is its hour of arrival, its length in hours, and its kWh and kW. Drivers state what they do."""
    rows = []
    for day in pd.date_range(local("2025-05-14"), local("2025-06-05")):
        for arrival_h, hours, energy_kwh, power_kw in stays:
            arrival, departure = (day + pd.Timedelta(hours=own) for own in (arrival_h, arrival_h + hours))
            rows.append((arrival, departure, energy_kwh, power_kw, departure, energy_kwh))
    scene.cars(*rows)


@pytest.fixture
def depot(scene):
    """Six buses, which need 1,200 kWh a night."""
    every_day(scene, *((18 + bus / 2, 12, 200, 150) for bus in range(6)))
    return scene


@pytest.mark.parametrize("price", [0.3, NIGHT], ids=["flat", "night"])
def test_a_depot_that_keeps_its_times_keeps_its_plan(depot, price):
    results = depot.run(GARAGE, days=3, limits={"import_kw": 250}, tariff={"import_per_kwh": price})
    summary = results.summary
    assert summary["mismatch_kwh"] < 0.06 * summary["import_kwh"]  # The last bus may end a step later than planned.
    assert summary["energy_cost"] == pytest.approx(summary["import_kwh"] * (0.1 if price == NIGHT else 0.3), rel=0.005)
    assert (summary["cars"]["short"], summary["over_limit_steps"]) == (0, 0)


@pytest.mark.parametrize(("price", "before_noon_kwh"), [(0.3, 0), (NIGHT, 1200 - 2 * 250)], ids=["flat", "night"])
def test_a_daily_plan_expects_the_buses_that_come_between_its_gate_and_midnight(depot, price, before_noon_kwh):
    path = depot.write(GARAGE, plan={"gate": "12h"}, limits={"import_kw": 250}, tariff={"import_per_kwh": price})
    plan_kw = codispatch.plan(codispatch.load_study(path), day=date(2025, 6, 4)).schedule.plan_kw
    assert plan_kw[:24].sum() / 2 == pytest.approx(before_noon_kwh, abs=1)
    assert plan_kw.sum() / 2 == pytest.approx(1200, abs=1)


def test_a_buffer_battery_is_ready_for_a_fast_charger_that_comes_hours_early(scene):
    every_day(scene, (15, 1, 150, 150))
    today = scene.sessions.arrival.dt.day == 3
    scene.sessions.loc[today, ["arrival", "departure", "stated_departure"]] -= pd.Timedelta(hours=3)
    results = scene.run(GARAGE, battery(capacity_kwh=100, max_power_kw=100, initial_soc=0.1), limits={"import_kw": 80})
    assert (results.summary["cars"]["count"], results.summary["cars"]["short"]) == (1, 0)


def test_cars_that_cannot_lower_the_peak_do_not_raise_it(scene):
    every_day(scene, (8, 0.5, 50, 100), (9, 2, 100, 100), (10, 1, 90, 100))
    results = scene.run(GARAGE, days=2, tariff={"demand_per_kw": 12})
    assert results.summary["peak_import_kw"] <= results.summary["uncontrolled"]["peak_import_kw"] + 1e-6
    assert results.summary["cars"]["short"] == 0


def test_size_finds_the_battery_that_keeps_the_plan_although_an_imbalance_is_free(scene):
    scene.meters["load_kw"] = 10.0
    scene.meters.loc["2025-06-03 10:00":"2025-06-03 11:30", "load_kw"] = 16
    study = codispatch.load_study(scene.write(LOAD, battery(capacity_kwh=40, max_power_kw=20), step="1h"))
    sizing = codispatch.size(study, sizes_kwh=[20, 26], replan=["never"])
    assert 12 / 0.95 / 0.5 <= sizing.summary["answers"][0]["size_kwh"] <= 26
    assert any("track: direct" in note for note in sizing.summary["assumptions"])


def test_a_single_forecast_keeps_a_reserve_too(scene):
    with_evening_peak(scene)
    scene.meters.load_kw.to_csv(scene.folder / "forecast.csv")
    keys = {
        "forecast": {"method": "file", "sources": {"homes": {"file": "forecast.csv"}}},
        "tariff": {"import_per_kwh": {"periods": [{"hours": "14:00-18:00", "price": 0.5}], "otherwise": 0.1}},
        "limits": {"groups": {"hall": {"devices": ["homes", "b1"], "import_kw": 62}}},
    }
    results = scene.run(LOAD, battery(capacity_kwh=100, final_soc=0.9), plan={"lookahead": "0h"}, **keys)
    assert results.summary["over_limit_steps"] == 0
    assert results.feeders.stored_kwh.iloc[-1] == pytest.approx(90, abs=0.5)


def test_trading_keeps_a_margin_under_the_limit_if_the_load_is_measured_late(tmp_path):
    scene = Scene.make(tmp_path, history_days=42)
    tariff = {"import_per_kwh": {"periods": [{"hours": "02:00-05:00", "price": 0.1}], "otherwise": 0.3}}
    keys = {"step": "1h", "tick": "30min", "days": 3, "tariff": tariff, "limits": {"import_kw": 100}}
    results = scene.run(LOAD, battery(capacity_kwh=300, max_power_kw=100), **keys)
    assert results.summary["over_limit_steps"] == 0
    assert results.summary["peak_import_kw"] > 90


def test_a_young_log_without_stated_departures_does_not_raise_the_peak(scene):
    every_day(scene, *[(17, 14, 15, 11)] * 3)
    scene.sessions = scene.sessions.drop(columns=["stated_departure", "stated_kwh"])
    results = scene.run(LOAD, GARAGE, days=3, step="1h", tariff={"demand_per_kw": 15})
    assert results.summary["peak_import_kw"] < results.feeders.net_load_kw.max() + 3


def test_vehicle_to_grid_that_is_planned_takes_place(scene):
    every_day(scene, *[(17, 14, 15, 11)] * 3)
    one_way, two_way = (
        scene.run(LOAD, GARAGE | {"vehicle_to_grid_kwh": kwh}, days=2, step="1h", tariff={"import_per_kwh": NIGHT})
        for kwh in (0, 10)
    )
    assert two_way.summary["energy_cost"] < one_way.summary["energy_cost"] - 6  # Of 12, with foresight.
    assert two_way.summary["cars"]["short"] == 0


def test_a_battery_defends_no_lower_peak_than_the_last_weeks_allow(scene):
    """On two days a week the evening is 60 kW higher, for five hours. The forecast cannot tell on which."""
    stamps = scene.meters.index
    is_busy = np.isin(stamps.dayofyear % 8, [154 % 8, 157 % 8]) & (stamps.hour >= 17) & (stamps.hour < 22)
    scene.meters["load_kw"] = 30 + 60 * is_busy + np.random.default_rng(0).normal(0, 0.1, len(stamps))
    results = scene.run(LOAD, battery(capacity_kwh=100, initial_soc=1), step="1h", tariff={"demand_per_kw": 15})
    assert results.summary["peak_import_kw"] == pytest.approx(90 - 95 / 5, abs=1.5)
