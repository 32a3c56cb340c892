"""Whole runs. `Scene.run` also checks the energy balance and every device's bounds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import codispatch
from tests.networks import chain
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, Scene, assert_same_results, battery, device, error_kw, warned

PLANNERS = ["deterministic", "codistflow"]
MARKET = {"import_per_kwh": PRICES, "export_per_kwh": PRICES}


@pytest.mark.parametrize("method", PLANNERS)
def test_a_perfect_plan_is_the_ac_import_on_oberrhein(scene, method):
    results = scene.run(
        battery(bus=[39, 80, 319, 29], capacity_kwh=2000, max_power_kw=1000, self_discharge_per_day=0.01),
        network="mv_oberrhein",
        profiles=[{"table": "load", "series": LOAD["series"], "peak_scaling": 0.6}],
        tariff=MARKET,
        forecast="perfect",
        plan=method,
        step="1h",
    )
    assert results.feeders.loss_kw.mean() > 100  # What a lossless plan would miss by.
    assert results.devices.power_kw.abs().max() > 500
    assert error_kw(results).max() < 0.01
    assert results.summary["pandapower_steps"] == 48
    assert 0 < results.summary["pandapower_gap_kw"] < 0.01
    assert results.summary["pandapower_gap_pu"] < 1e-6
    assert results.summary["warnings"] == []


@pytest.mark.parametrize("gate", ["0h", "12h"])
def test_a_perfect_plan_holds_with_cars_and_unlike_batteries(scene, gate):
    results = scene.run(
        LOAD | {"bus": 3, "power_factor": 0.9},
        ROOF | {"bus": 2},
        GARAGE | {"bus": 3},
        battery(bus=1),
        battery(name="b2", bus=3, capacity_kwh=30, efficiency=None, resistance_pu=0.03, max_apparent_kva=70),
        net=chain(),
        days=2,
        tariff=MARKET,
        forecast="perfect",
        plan={"method": "codistflow", "gate": gate},
    )
    assert error_kw(results).max() < 0.02
    assert_allclose(results.feeders.actual_kvar, results.feeders.plan_kvar, atol=0.5)
    assert_allclose(results.sessions.delivered_kwh, results.sessions.wanted_kwh, atol=1e-3)
    assert results.summary["uncontrolled"]["mismatch_kwh"] == pytest.approx(0, abs=1e-6)
    assert results.plans.converged.all()


@pytest.mark.parametrize("method", PLANNERS)
@pytest.mark.parametrize("disperse", ["plan", "consistent"])
def test_control_cuts_the_mismatch(scene, method, disperse):
    keys = {"plan": method, "disperse": disperse, "days": 2, "tariff": {"imbalance_per_kwh": 0.2}}
    summary = scene.run(LOAD, ROOF, GARAGE, battery(capacity_kwh=600), **keys).summary
    assert summary["mismatch_kwh"] < 0.5 * summary["uncontrolled"]["mismatch_kwh"]
    assert summary["cars"]["short"] == 0 < summary["cars"]["count"]


def test_the_cheapest_plan_of_one_battery_by_hand(scene):
    # 10 kW all day; energy costs 0.1 until noon and 0.5 after. The battery takes 20 / 0.9 kWh and gives 20 * 0.9.
    scene.meters["load_kw"], scene.meters["price_per_kwh"] = 10, np.where(scene.meters.index.hour < 12, 0.1, 0.5)
    summary = scene.run(
        LOAD,
        battery(capacity_kwh=20, efficiency=0.9, initial_soc=0),
        tariff={"import_per_kwh": PRICES},
        plan={"lookahead": "0h"},
    ).summary
    assert summary["energy_cost"] == pytest.approx(0.1 * (120 + 20 / 0.9) + 0.5 * (120 - 20 * 0.9), rel=1e-5)
    assert summary["uncontrolled"]["energy_cost"] == pytest.approx(0.1 * 120 + 0.5 * 120)
    assert summary["tracking_ratio"] == 1


def test_a_deterministic_plan_leaves_the_final_state_of_charge(scene):
    results = scene.run(LOAD, battery(final_soc=0.8), forecast="perfect", plan={"lookahead": "0h"})
    assert device(results, "b1").energy_kwh.iloc[-1] == pytest.approx(160, abs=1e-3)


@pytest.mark.parametrize("method", PLANNERS)
def test_a_full_battery_burns_no_energy_at_negative_prices(scene, method):
    scene.meters["price_per_kwh"] -= 0.12
    results = scene.run(
        LOAD, ROOF, battery(initial_soc=1, efficiency=0.8), tariff=MARKET, forecast="perfect", plan=method
    )
    assert (results.feeders.import_per_kwh < 0).mean() > 0.5
    assert error_kw(results).max() < 0.01  # A plan that burnt energy could not be followed.
    assert results.summary["energy_cost"] < results.summary["uncontrolled"]["energy_cost"]


def test_an_export_price_above_the_import_price_is_pointed_out(scene):
    results = scene.run(LOAD, ROOF, battery(), tariff={"import_per_kwh": -0.1, "export_per_kwh": 0.05})
    assert any("Export pays more than import costs at 48 steps" in note for note in results.summary["assumptions"])


def test_the_summed_battery_states_its_shortfall(scene):
    # Fast and slow: together they look like 101 kW and 1,200 kWh, but the fast one is full or empty within two hours.
    scene.meters["price_per_kwh"] = np.where(scene.meters.index.hour < 12, 0.1, 0.5)
    fast = battery(name="fast", capacity_kwh=200, max_power_kw=100, efficiency=1)
    slow = battery(name="slow", capacity_kwh=1000, max_power_kw=1, efficiency=1)
    results = scene.run(
        fast, slow, tariff=MARKET, plan={"lookahead": "0h", "aggregation": "summed"}, disperse="consistent"
    )
    # It plans to move 600 kWh in and out again; the two can take 112 kWh, and give 212 back.
    # How the slow one's 24 kWh are used depends on the dispersion.
    assert 0 <= results.plans.undeliverable_kwh[0] - (600 - 112) - (600 - 212) <= 24
    assert results.summary["mismatch_kwh"] == pytest.approx(results.plans.undeliverable_kwh[0], rel=1e-6)
    assert warned(results, "promised more than its devices can deliver")


@pytest.mark.parametrize("method", PLANNERS)
@pytest.mark.parametrize(("start", "steps"), [("2025-03-29", [96, 92, 96]), ("2025-10-25", [96, 100, 96])])
def test_days_with_a_clock_change_plan_run_save_and_reload(tmp_path, method, start, steps):
    scene = Scene.make(tmp_path, start=start)
    plan = {"method": method, "scenarios": 2, "gate": "12h"}
    results = scene.run(LOAD, ROOF, GARAGE, battery(), days=3, step="15min", plan=plan, out=tmp_path / "out")
    time = results.feeders.time
    assert time.groupby(time.dt.tz_convert("Europe/Berlin").dt.date).size().tolist() == steps
    assert (time.diff()[1:] == pd.Timedelta("15min")).all()
    assert results.feeders.plan_kw.notna().all()
    assert_same_results(results, codispatch.load_results(tmp_path / "out"))


def test_ticks_within_a_step_make_up_for_earlier_ones(tmp_path):
    scene = Scene.make(tmp_path, interval="5min")
    results = scene.run(LOAD, battery(capacity_kwh=2000), tick="5min", plan={"lookahead": "0h"}, track="direct")
    # All that is left is the last tick's surprise: the change of load since the tick before, over six ticks.
    load_kw = scene.meters.load_kw["2025-06-03":"2025-06-03"].to_numpy().reshape(-1, 6)
    feeders = results.feeders
    assert_allclose(feeders.actual_kw - feeders.plan_kw, (load_kw[:, 5] - load_kw[:, 4]) / 6, atol=1e-6)


def test_between_measurements_a_tick_goes_by_the_forecast(scene):
    assert error_kw(scene.run(LOAD, ROOF, battery(), tick="5min", forecast="perfect")).max() < 1e-3


def test_a_population_spreads_over_the_load_buses(scene):
    homes = battery(name="homes", bus="loads", count=300, capacity_kwh=10, max_power_kw=5)
    results = scene.run(homes, net=chain(), tariff=MARKET, forecast="perfect")
    assert results.devices.groupby("bus").device.nunique().to_dict() == {1: 100, 2: 100, 3: 100}
    assert results.devices.device.iloc[[0, -1]].tolist() == ["homes.1", "homes.300"]
    assert results.feeders.stored_max_kwh[0] == 3000
    assert error_kw(results).max() < 0.01


def test_a_profile_replaces_the_scaling_by_the_series_over_its_peak(scene):
    net = chain((1, 2, 4))
    net.load["scaling"] = 0.5
    scene.meters.loc["2025-06-03 12:00", "load_kw"] = 1.2 * scene.meters.load_kw.max()  # The peak is in the run.
    results = scene.run(net=net, profiles=[{"table": "load", "elements": [0, 1], "series": LOAD["series"]}])
    load_kw = scene.meters.load_kw
    expected_kw = 3000 * load_kw["2025-06-03":"2025-06-03"] / load_kw.max() + 0.5 * 4000
    assert_allclose(results.feeders.network_kw, expected_kw)
    assert results.summary["pandapower_gap_kw"] < 0.01


@pytest.mark.parametrize("method", PLANNERS)
def test_a_study_without_anything_to_control_plans_its_forecast(scene, method):
    feeders = scene.run(LOAD, battery(capacity_kwh=0, max_power_kw=0), plan=method).feeders
    assert_allclose(feeders.plan_kw, feeders.uncontrolled_plan_kw)
    assert_allclose(feeders.actual_kw, feeders.uncontrolled_kw)


def test_the_lookahead_may_run_past_the_data(scene):
    scene.meters = scene.meters[:"2025-06-03"]
    assert error_kw(scene.run(LOAD, battery(), tariff=MARKET, forecast="perfect")).max() < 1e-3


@settings(max_examples=12)
@example(
    seed=0, method="deterministic", disperse="plan", tick="1h", initial_soc=0, capacity_kwh=3e-276, price_shift=-0.125
)
@given(
    seed=st.integers(0, 1000),
    method=st.sampled_from(PLANNERS),
    disperse=st.sampled_from(["plan", "consistent"]),
    tick=st.sampled_from(["1h", "20min"]),
    initial_soc=st.floats(0, 1),
    capacity_kwh=st.floats(0, 300),
    price_shift=st.floats(-0.2, 0),
)
def test_any_study_keeps_the_invariants(
    tmp_path_factory, seed, method, disperse, tick, initial_soc, capacity_kwh, price_shift
):
    scene = Scene.make(tmp_path_factory.mktemp("scene"), seed=seed)
    scene.meters["price_per_kwh"] += price_shift
    lossy = battery(capacity_kwh=capacity_kwh, initial_soc=initial_soc, min_soc=0.1, self_discharge_per_day=0.05)
    resistive = battery(name="b2", capacity_kwh=40, efficiency=None, resistance_pu=0.05)
    plan = {"method": method, "scenarios": 3}
    results = scene.run(
        LOAD, ROOF, GARAGE, lossy, resistive, step="1h", tick=tick, tariff=MARKET, plan=plan, disperse=disperse
    )
    assert np.isfinite(results.feeders.plan_kw).all()
