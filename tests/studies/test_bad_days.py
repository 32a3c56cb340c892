"""A request that cannot be met gets the best plan and a stated shortfall."""

import pytest
from numpy.testing import assert_allclose

import codispatch
from tests.networks import chain
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, battery, device, error_kw, warned

PLANNERS = ["deterministic", "codistflow"]


@pytest.mark.parametrize("method", PLANNERS)
@pytest.mark.parametrize("forecast", ["perfect", "similar_days"])
def test_a_car_that_cannot_be_filled_gets_full_power(scene, method, forecast):
    scene.cars(("2025-06-03 00:00", "2025-06-03 00:45", 26, 7, "2025-06-03 00:45", 26))
    results = scene.run(LOAD, GARAGE, step="15min", plan=method, forecast=forecast)
    assert_allclose(device(results, "garage").power_kw[:4], [7, 7, 7, 0], atol=1e-6)
    assert results.plans.unmet_kwh[0] == pytest.approx(20.75)
    assert warned(results, "1 of 1 cars left short, by 20.75 kWh")


def test_what_a_driver_states_is_a_hint(scene):
    scene.cars(
        ("2025-06-03 08:00", "2025-06-03 16:00", 30, 7, "2025-06-03 09:00", 2),
        ("2025-06-03 08:10", "2025-06-03 16:00", 30, 7),
        ("2025-06-03 10:05", "2025-06-03 10:20", 5, 12),
    )
    assert_allclose(scene.run(LOAD, GARAGE).sessions.delivered_kwh, [30, 30, 3])


@pytest.mark.parametrize("method", PLANNERS)
@pytest.mark.parametrize(
    ("initial_soc", "expected_kwh"), [(0, [9, 18, 27, 36]), (1, [188.889, 177.778, 166.667, 155.556])]
)
def test_a_battery_outside_its_band_returns_at_full_power(scene, method, initial_soc, expected_kwh):
    outside = battery(max_power_kw=20, efficiency=0.9, initial_soc=initial_soc, min_soc=0.2, max_soc=0.75)
    results = scene.run(LOAD, outside, plan=method, forecast="perfect")
    energy_kwh = device(results, "b1").energy_kwh
    assert_allclose(energy_kwh[:4], expected_kwh, atol=1e-3)
    assert energy_kwh[4:].between(40 - 1e-6, 150 + 1e-6).all()
    assert error_kw(results).max() < 0.01
    assert warned(results, "outside its band")


@pytest.mark.parametrize("method", PLANNERS)
def test_an_import_limit_comes_before_the_cars(scene, method):
    scene.meters["load_kw"] = 10
    scene.cars(*[("2025-06-03 08:00", "2025-06-03 12:00", 40, 11)] * 2)
    results = scene.run(LOAD, GARAGE, limits={"import_kw": 25}, plan=method, forecast="perfect")
    assert results.feeders.plan_kw.max() <= 25
    assert results.feeders.actual_kw.max() <= 25 + 1e-6
    assert results.sessions.delivered_kwh.sum() == pytest.approx(4 * 15, abs=1e-2)
    assert results.plans.unmet_kwh[0] == pytest.approx(20, abs=1e-2)


def test_an_import_limit_holds_for_cars_that_no_plan_expected(scene):
    scene.meters["load_kw"] = 10
    scene.cars(*[("2025-06-03 08:00", "2025-06-03 12:00", 40, 11)] * 2)
    results = scene.run(LOAD, GARAGE, limits={"import_kw": 25})
    assert results.summary["peak_import_kw"] == pytest.approx(25)
    assert_allclose(results.sessions.delivered_kwh, [30, 30])


@pytest.mark.parametrize("method", PLANNERS)
def test_a_limit_that_cannot_be_kept_is_stated(scene, method):
    scene.meters["load_kw"] = 100
    results = scene.run(
        LOAD, battery(efficiency=1), limits={"import_kw": 50}, plan={"method": method, "lookahead": "0h"}
    )
    assert results.feeders.actual_kw.sum() / 2 == pytest.approx(2400 - 100, abs=0.1)  # The battery gave its all.
    assert warned(results, "a limit is expected to break")
    assert warned(results, "(limit 50)")


@pytest.mark.parametrize("method", PLANNERS)
def test_a_grid_that_is_overloaded_whatever_we_do_gets_relief(scene, method):
    net = chain(rating_ka=0.05, min_pu=0.99)
    results = scene.run(battery(bus=3), net=net, forecast="perfect", plan=method, step="1h")
    feeders = results.feeders
    assert results.plans.over_limit_steps[0] == results.summary["over_limit_steps"] == 24
    assert feeders.plan_kw.min() > 2900
    # `deterministic` plans no reactive power. Tracking adds some, which lowers the losses.
    assert error_kw(results).max() < (0.01 if method == "codistflow" else 5)
    assert feeders.min_voltage_pu.mean() > feeders.uncontrolled_min_voltage_pu.mean()
    assert feeders.max_loading_percent.mean() < feeders.uncontrolled_max_loading_percent.mean()


@pytest.mark.parametrize("method", PLANNERS)
@pytest.mark.parametrize("forecast", ["perfect", "similar_days"])
def test_a_diverging_load_flow_is_flagged_and_spoils_no_other(scene, tmp_path, method, forecast):
    scene.meters.loc["2025-06-03 10:00", "load_kw"] = 5e5
    plan = {"method": method, "scenarios": 2}
    results = scene.run(
        LOAD | {"bus": 3, "series": LOAD["series"] | {"valid_range": [0, 1e6]}},
        battery(bus=2),
        net=chain(),
        plan=plan,
        forecast=forecast,
        out=tmp_path / "out",
    )
    feeders = results.feeders
    assert feeders.index[feeders.actual_kw.isna()].tolist() == [20]
    assert not feeders.within_limits[20]
    assert feeders.plan_kw.notna().all()
    assert results.summary["diverged_steps"] == 1
    assert results.summary["pandapower_steps"] == 47
    assert results.summary["pandapower_gap_kw"] < 0.01
    assert results.plans.diverged_steps[0] == (forecast == "perfect")
    assert warned(results, "diverged at 1 of 48 steps")


def test_a_run_that_never_converges_reports_no_figures(scene, tmp_path):
    summary = scene.run(net=chain((500, 500)), out=tmp_path / "out").summary
    assert summary["mismatch_kwh"] is None
    assert summary["diverged_steps"] == 48


@pytest.mark.parametrize("method", PLANNERS)
def test_cars_that_no_plan_expected_do_not_all_wait_for_a_limit_that_cannot_serve_them(scene, method):
    scene.cars(
        *[(f"2025-06-03 {hour:02}:00", "2025-06-03 17:00", 14, 7, "2025-06-03 17:00", 14) for hour in (6, 8, 10, 12)]
    )
    assert_allclose(scene.run(GARAGE, limits={"import_kw": 8}, plan=method).sessions.delivered_kwh, 14)


def test_nor_for_a_groups_limit(scene):
    scene.cars(*[("2025-06-03 08:00", "2025-06-03 17:00", 14, 7, "2025-06-03 17:00", 14)] * 4)
    results = scene.run(GARAGE, limits={"groups": {"cable": {"devices": ["garage"], "import_kw": 8}}})
    assert_allclose(results.sessions.delivered_kwh, 14)
    assert results.summary["peak_import_kw"] == pytest.approx(8)


@pytest.mark.parametrize("method", PLANNERS)
def test_the_best_plan_for_a_limit_that_cannot_be_kept_is_followed(scene, method):
    scene.meters["pv_kw"] *= 2
    results = scene.run(ROOF, battery(capacity_kwh=50), limits={"export_kw": 8}, plan=method, forecast="perfect")
    assert results.summary["over_limit_steps"] > 0
    assert error_kw(results).max() < 0.01


def test_a_final_state_of_charge_that_a_limit_forbids_is_stated(scene):
    scene.meters["load_kw"] = 10
    results = scene.run(LOAD, battery(efficiency=1, final_soc=0.8), limits={"import_kw": 11}, plan={"lookahead": "0h"})
    assert results.plans.unmet_kwh[0] == pytest.approx(60 - 24, abs=1e-2)


@pytest.mark.parametrize("aggregation", ["exact", "summed"])
def test_a_battery_that_could_collapse_the_network_does_not(scene, aggregation):
    huge = battery(bus=3, capacity_kwh=2e5, max_power_kw=1e5)
    results = scene.run(
        huge,
        net=chain(),
        tariff={"import_per_kwh": PRICES, "export_per_kwh": PRICES},
        plan={"aggregation": aggregation},
    )
    assert results.summary["diverged_steps"] == results.summary["over_limit_steps"] == 0


def test_prices_without_a_unit_stop_the_run(scene):
    scene.meters["spot"] = 1000 * scene.meters.price_per_kwh
    with pytest.raises(codispatch.InputError, match="per_MWh"):
        scene.run(LOAD, tariff={"import_per_kwh": PRICES | {"column": "spot"}})


@pytest.mark.parametrize("method", PLANNERS)
def test_prices_do_not_pile_an_overload_up(scene, method):
    scene.meters["load_kw"] = 20
    empty = battery(efficiency=1, initial_soc=0)
    plan = {"method": method} | ({"band_margin": 0} if method == "codistflow" else {})
    results = scene.run(LOAD, empty, limits={"import_kw": 10}, tariff={"import_per_kwh": PRICES}, plan=plan)
    assert results.summary["peak_import_kw"] < 21.5
