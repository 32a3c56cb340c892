import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import codispatch
from codispatch.model.schema.tariffs import TimeOfUse
from codispatch.model.timeline import Timeline
from codispatch.report.run import baselines as operator
from codispatch.studies.build.tariffs import time_of_use
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, assert_invariants, battery, device, local, warned

EXAMPLES = Path(__file__).parents[2] / "examples"
BASELINES = {"results": {"baselines": True}}


def at(clock):
    return local(f"2025-06-03 {clock}")


def stay(arrival, departure, energy_kwh, power_kw):
    """Of a driver who keeps to what was stated."""
    return at(arrival), at(departure), energy_kwh, power_kw, at(departure), energy_kwh


def test_a_request_out_of_reach_gets_full_power_and_is_reported(scene):
    scene.cars(stay("08:00", "08:45", 26, 7))
    results = scene.run(GARAGE, step="15min")
    assert_allclose(device(results, "garage").power_kw[at("08:00") : at("08:30")], 7)
    assert warned(results, "1 of 1 cars left short, by 20.75 kWh")


def test_two_cars_are_lowered_before_a_third_starts(scene):
    entries = []
    for name, arrival in (("a", "08:00"), ("b", "08:00"), ("c", "08:10")):
        scene.cars(stay(arrival, "08:30", 50, 3.68))
        scene.sessions.to_csv(scene.folder / f"{name}.csv", index=False)
        entries.append({"kind": "chargers", "name": name, "sessions": {"file": f"{name}.csv"}, "pilot": "discrete"})
    results = scene.run(*entries, step="1min", limits={"current_a": 35}, plan={"scenarios": 1, "lookahead": "0h"})
    current_a = np.array([device(results, name).power_kw[at("08:09") : at("08:11")] for name in "abc"]).T / 0.23
    assert_allclose(current_a[0], [16, 16, 0])
    assert current_a[1, 2] == 0
    assert_allclose(np.sort(current_a[2]), [11, 12, 12])
    assert_allclose(current_a[1, :2], current_a[2, :2])


def test_an_overload_on_one_phase_stops_only_the_cars_that_draw_on_it(scene):
    scene.meters.load_kw = 0.23 * 40
    scene.cars(stay("08:00", "10:00", 7, 3.5), stay("08:00", "10:00", 7, 3.5), stay("08:00", "10:00", 22, 11))
    results = scene.run(LOAD | {"phase": "L3"}, GARAGE | {"wiring": {"C1": "L3"}}, limits={"current_a": 35})
    assert_allclose(results.sessions.delivered_kwh, [7, 0, 0], atol=1e-6)
    assert_allclose(results.groups.groupby("phase").current_a.max(), [3.5 / 0.23, 0, 40], atol=1e-6)
    assert warned(results, "group (connection) L3 at 40.0 A")


@pytest.mark.parametrize(("pilot", "plan"), [("continuous", "probabilistic"), ("discrete", "deterministic")])
def test_phases_and_sub_circuits_hold_beside_a_building_and_a_battery(scene, pilot, plan):
    scene.sessions["phases"] = np.where(scene.sessions.charger == "C1", 1, 3)
    scene.sessions["max_power_kw"] = np.where(scene.sessions.phases == 1, 7.36, 11)
    scene.meters.load_kw /= 4
    limits = {"current_a": 30, "groups": {"row": {"devices": ["garage/C[12]"], "current_a": 14}}}
    garage, small = GARAGE | {"pilot": pilot, "phase": "L2"}, battery(capacity_kwh=20, max_power_kw=10)
    results = scene.run(LOAD | {"power_factor": 0.9}, garage, small, limits=limits, plan=plan, step="15min")
    groups = results.groups.set_index(["group", "phase", "time"]).sort_index()
    others_kw = (
        device(results, "homes").power_kw / 0.9 + device(results, "b1").power_kw + device(results, "garage").power_kw
    )
    assert_allclose(groups.power_kw["(connection)"].groupby("time").sum(), others_kw, atol=1e-9)
    assert_allclose(groups.current_a.groupby("group").max(), [30, 14], rtol=0.05)
    assert groups.within_limits.all()
    assert results.summary["uncontrolled"]["over_limit_steps"] > 0
    assert results.summary["cars"]["delivered_kwh"] > 0.8 * results.summary["cars"]["wanted_kwh"]


def test_pv_at_a_negative_price_is_curtailed_and_nothing_circulates(scene):
    scene.meters["price_per_kwh"] = -0.05
    fleet, tariff = battery(count=2, capacity_kwh=20, max_power_kw=10), {"export_per_kwh": PRICES}
    results = scene.run(ROOF | {"curtailable": True}, fleet, GARAGE, tariff=tariff, forecast="perfect")
    assert results.summary["export_kwh"] < 1e-3
    assert results.summary["curtailed_kwh"] > 50
    one, other = (device(results, f"b1.{n}").power_kw for n in (1, 2))
    assert (one * other > -1e-3).all()
    curtailing = results.feeders.set_index("time").curtailed_kw > 1e-3
    assert ((one + other)[curtailing] > -1e-3).all()


def test_overlaps_and_brief_stays_are_reported_and_served(scene):
    scene.cars(stay("08:00", "12:00", 10, 7), stay("11:00", "14:00", 12, 7), stay("15:05", "15:15", 2, 7))
    scene.sessions["charger"] = "C0"
    results = scene.run(GARAGE)
    assert_allclose(results.sessions.delivered_kwh, [10, 12, 7 / 6])
    assert warned(results, "same charger")
    assert warned(results, "with 2.00 kWh, are shorter than a step")


def test_a_car_that_stops_drawing_frees_its_share_and_one_that_stays_goes_on(scene):
    scene.cars((at("08:00"), at("12:00"), 1, 10, at("09:00"), 30), (at("08:00"), at("10:00"), 30, 10, at("09:00"), 30))
    results = scene.run(GARAGE, limits={"import_kw": 10})
    assert_allclose(results.sessions.delivered_kwh, [1, 19])


def test_a_surplus_goes_to_the_battery_and_then_to_the_last_to_leave(scene):
    scene.meters.pv_kw = np.where(scene.meters.index.to_series().between(at("09:00"), at("10:30")), 10, 0)
    scene.cars(stay("08:00", "12:00", 1, 10), stay("08:00", "16:00", 1, 10))
    scene.sessions["max_energy_kwh"] = 20
    results = scene.run(ROOF, GARAGE, battery(capacity_kwh=8, initial_soc=0, efficiency=1))
    assert_allclose(results.sessions.delivered_kwh, [1, 13], atol=1e-3)  # Both took their need before the sun came.
    assert device(results, "garage").power_kw[at("09:00")] < 4.1  # No more than their need, while the battery has room.
    assert results.summary["cars"]["delivered_kwh"] == pytest.approx(2)


def test_the_ways_of_charging_match_a_calculation_by_hand(scene, tmp_path):
    # The first driver leaves four hours early, having stated the later deadline.
    scene.cars((at("10:00"), at("12:00"), 16, 10, at("16:00"), 16), stay("10:00", "14:00", 20, 10))
    price = {"periods": [{"hours": "12:00-18:00", "days": "weekdays", "price": 0.3}], "otherwise": 0.1}
    tariff = {"import_per_kwh": price, "demand_per_kw": 2, "peak_so_far_kw": 12, "undelivered_per_kwh": 1}
    results = scene.run(GARAGE, limits={"import_kw": 10}, tariff=tariff, out=tmp_path / "out", **BASELINES)
    ways = pd.DataFrame(results.summary["baselines"]).T
    assert_allclose(ways.delivered_kwh[1:].astype(float), [36, 30, 20, 36, 36], atol=1e-4)
    by_hand = [3.6 + 40, 2 + 3 + 24 + 6, 2 + 24 + 16, 2 + 4.8 + 24, 2 + 4.8 + 24]
    assert_allclose(ways.cost[1:].astype(float), by_hand, atol=1e-4)
    assert ways["empty"].least_laxity == 1
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Perfect foresight" in page
    assert "Left over 30 min before the stated time" in page


@pytest.mark.parametrize(("cost", "shown"), [(1e-9, False), (0.02, True)])
def test_a_cost_that_rounds_to_nothing_has_no_row(scene, cost, shown):
    scene.cars(stay("10:00", "14:00", 20, 10))
    summary = scene.run(GARAGE, **BASELINES).summary
    summary["baselines"]["coordinated"]["undelivered_cost"] = cost
    labels = [row[0].value for row in operator.way_table(summary).rows]
    assert ("Undelivered energy" in labels) == shown


def test_a_days_run_is_told_that_it_bears_a_months_demand_charge(scene):
    scene.cars(stay("10:00", "12:00", 20, 10))
    summary = scene.run(GARAGE, tariff={"demand_per_kw": 15, "undelivered_per_kwh": 0.5}, **BASELINES).summary
    assert "no yardstick" in next(operator.findings(summary))[1]
    assert any("whole month's demand charge" in note for note in summary["assumptions"])


def test_under_a_demand_charge_peak_risk_trades_full_cars_for_a_low_peak(scene):
    """Twice as many cars come as on any earlier day."""
    scene.sessions = pd.concat([scene.sessions, scene.sessions.query("arrival >= '2025-06-03'").assign(charger="more")])
    keys = {"tariff": {"demand_per_kw": 15}, "track": "direct"}
    wary, bold = (scene.run(GARAGE, drivers={"peak_risk": value}, **keys) for value in (0.01, 1))
    assert wary.summary["cars"]["short"] == 0 < bold.summary["cars"]["short"]
    assert wary.summary["peak_import_kw"] > bold.summary["peak_import_kw"]
    assert warned(bold, "a lower drivers.peak_risk")
    assert bold.summary["forecast"]["mae_kw"] is None  # There is no load to forecast.


def test_emptying_the_battery_is_no_saving(scene):
    scene.cars(stay("10:00", "12:00", 20, 10))
    store = battery(capacity_kwh=20, efficiency=1, final_soc=0)
    summary = scene.run(GARAGE, store, tariff={"import_per_kwh": 0.5}, forecast="perfect", **BASELINES).summary
    assert summary["stored_change_kwh"] == pytest.approx(-10, abs=1e-3)
    (_, saving), _ = operator.findings(summary)
    assert summary["total_cost"] == pytest.approx(5, abs=1e-3)
    assert saving.startswith("It costs the same as uncontrolled charging, and delivers as much.")


def test_delivering_less_is_no_saving(scene):
    scene.cars(stay("10:00", "12:00", 20, 10))
    garage, tariff = GARAGE | {"pilot": {"min_a": 1, "step_a": 0.01}}, {"import_per_kwh": 0.5}
    results = scene.run(garage, limits={"import_kw": 6.9}, tariff=tariff, **BASELINES)
    (_, saving), _ = operator.findings(results.summary)
    assert saving.startswith("It costs the same as uncontrolled charging, and delivers 6.20\u00a0kWh less.")
    assert any("`tick: 5min`" in note for note in results.summary["assumptions"])


@pytest.mark.parametrize("keys", [{"import_per_kwh": PRICES, "demand_per_kw": 1}, {"import_per_kw2h": 0.01}])
def test_no_way_beats_foresight(scene, keys):
    entries = LOAD, ROOF | {"curtailable": True}, GARAGE | {"vehicle_to_grid_kwh": 5}, battery()
    tariff = keys | {"undelivered_per_kwh": 5}
    ways = scene.run(*entries, tariff=tariff, forecast="perfect", plan={"lookahead": "0h"}, **BASELINES).summary[
        "baselines"
    ]
    costs = {name: way["comparable_cost"] for name, way in ways.items()}
    assert costs["foresight"] == pytest.approx(costs["coordinated"], rel=2e-3)  # Two solvers, one problem.
    assert all(way["cost"] >= ways["foresight"]["cost"] - 1e-4 for way in ways.values())


def test_time_of_use_keeps_to_the_local_clock_and_calendar():
    periods = [{"hours": "22:00-06:00", "price": 1}, {"days": "weekdays", "hours": "7:30-9", "months": 4, "price": 3}]
    table = TimeOfUse(periods=periods, otherwise=2, holidays="DE")
    series = time_of_use(table, *(int(local(day).timestamp()) for day in ("2025-03-01", "2025-05-01")), "Europe/Berlin")
    by_time = {"03-29 05:45": 1, "03-30 05:45": 1, "03-30 06:00": 2, "03-31 08:00": 2, "04-01 07:15": 2}
    by_time |= {
        "04-01 07:30": 3,
        "04-01 09:00": 2,
        "04-05 08:00": 2,
        "04-17 08:00": 3,
        "04-18 08:00": 2,
    }  # Good Friday.
    for time, price in by_time.items():
        assert series.on(Timeline(int(local(f"2025-{time}").timestamp()), 900, 1, "UTC")) == [price], time


def test_a_market_price_takes_its_fees(scene):
    results = scene.run(LOAD, tariff={"import_per_kwh": PRICES | {"plus_per_kwh": 0.2}})
    assert_allclose(results.feeders.import_per_kwh, scene.meters.price_per_kwh["2025-06-03":"2025-06-03"] + 0.2)


@pytest.mark.parametrize(
    ("entry", "keys", "words"),
    [
        ({"pilot": "digital"}, {}, "must be continuous, discrete"),
        ({"wiring": {"C9": "L2"}}, {}, "wiring names 'C9'"),
        ({}, {"limits": {"groups": {"row": {"devices": ["garage/X*"], "current_a": 9}}}}, "has no charger 'X\\*'"),
        ({}, {"disperse": "equal_share", "drivers": {"fairness": 1}}, "an order of its own"),
        (
            {},
            {"tariff": {"import_per_kwh": {"periods": [{"hours": "9-9", "price": 1}], "otherwise": 1}}},
            r"periods\[0\].hours",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(scene, entry, keys, words):
    with pytest.raises(codispatch.InputError, match=words):
        scene.run(GARAGE | entry, **keys)


def test_fairness_trades_energy_for_fewer_cars_under_half(shared_data):
    keys = {"start": "2019-09-16", "days": 4, "step": "15min", "limits.import_kw": 70, "tariff": {}}
    studies = (
        codispatch.load_study(EXAMPLES / "garage.yaml", keys | {"drivers.fairness": value}) for value in (0, 0.9)
    )
    greedy, fair = (codispatch.run(study).summary["baselines"] for study in studies)
    ours = greedy["coordinated"], fair["coordinated"]
    assert ours[0]["delivered_kwh"] > ours[1]["delivered_kwh"] > greedy["equal_share"]["delivered_kwh"]
    assert ours[1]["under_half"] < ours[0]["under_half"]
    assert ours[0]["empty"] == ours[1]["empty"] == 0 < greedy["least_laxity"]["empty"]


@pytest.mark.slow
def test_the_station_keeps_its_level_and_fills_every_car(shared_data, tmp_path):
    runpy.run_path(str(EXAMPLES / "station" / "make_data.py"))["write"](tmp_path)
    keys = {"devices.cars.sessions.file": str(tmp_path / "cars.csv"), "start": "2012-11-08"}
    study = codispatch.load_study(EXAMPLES / "station" / "study.yaml", keys)
    assert_invariants(study, results := codispatch.run(study))
    assert results.summary["tracking_ratio"] >= 0.75
    assert results.summary["cars"]["short"] == 0
    assert results.summary["total_cost"] < 0.6 * results.summary["uncontrolled"]["energy_cost"]


def test_a_placeholder_departure_leaves_the_comparison_in_place(scene):
    scene.cars(stay("10:00", "14:00", 20, 10), (at("11:00"), local("2099-12-31 23:59"), 5, 10, at("15:00"), 5))
    results = scene.run(GARAGE, step="1h", **BASELINES)
    assert results.summary["baselines"]["uncontrolled"]["delivered_kwh"] == pytest.approx(20)
    assert warned(results, "placeholder")
