"""`deterministic` with its exact aggregation, in whole runs."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.networks import chain
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, Scene, battery, device, error_kw

pytestmark = pytest.mark.usefixtures("check_only_extremes")

MARKET = {"import_per_kwh": PRICES, "export_per_kwh": PRICES}
ONE_DAY = {"lookahead": "0h"}


@settings(max_examples=8)
@example(seed=122, shards=1, limited=False, networked=False)  # A resistive battery discharges at full power.
@given(seed=st.integers(0, 1000), shards=st.integers(1, 3), limited=st.booleans(), networked=st.booleans())
def test_a_perfect_plan_has_no_mismatch_and_misses_no_departure(tmp_path_factory, seed, shards, limited, networked):
    scene, rng = Scene.make(tmp_path_factory.mktemp("scene"), seed=seed), np.random.default_rng(seed)
    scene.meters["price_per_kwh"] -= rng.choice([0, 0.07])
    fleet = [
        battery(
            name=f"b{n}",
            capacity_kwh=10 ** rng.uniform(0, 2.7),
            max_power_kw=10 ** rng.uniform(0, 2),
            initial_soc=rng.random(),
            self_discharge_per_day=rng.choice([0, 0.02]),
            **([{"efficiency": 1}, {"efficiency": 0.9}, {"efficiency": None, "resistance_pu": 0.04}][n % 3]),
        )
        for n in range(5)
    ]
    devices = [LOAD, ROOF | {"curtailable": True}, GARAGE | {"vehicle_to_grid_kwh": rng.choice([0.0, 10.0])}, *fleet]
    keys = {"limits": {"import_kw": 130, "export_kw": 10}} if limited else {}
    if networked:
        devices, keys["net"] = [entry | {"bus": int(rng.integers(1, 4))} for entry in devices], chain((0, 0, 0))
    results = scene.run(*devices, tariff=MARKET, forecast="perfect", plan={"gate": "6h"}, days=2, shards=shards, **keys)
    assert error_kw(results).max() < 0.05
    assert results.summary["cars"]["short"] == results.summary["over_limit_steps"] == 0
    assert not limited or results.feeders.plan_kw.between(-10, 130).all()


def test_the_exact_plan_earns_what_the_summed_battery_only_promises(scene):
    scene.meters["price_per_kwh"] = np.where(scene.meters.index.hour < 12, 0.1, 0.5)
    fast = battery(name="fast", capacity_kwh=200, max_power_kw=100, efficiency=1)
    slow = battery(name="slow", capacity_kwh=1000, max_power_kw=1, efficiency=1)
    results = scene.run(fast, slow, tariff=MARKET, plan=ONE_DAY, track="direct")
    assert results.summary["energy_cost"] == pytest.approx(-0.4 * (100 + 12))
    assert results.summary["mismatch_kwh"] == pytest.approx(0, abs=1e-6)
    assert results.plans.optimality_gap[0] <= 1e-6
    assert results.feeders[["fleet_min_kw", "fleet_max_kw", "fleet_max_kwh"]].iloc[0].tolist() == [-101, 101, 1200]


def test_every_cost_of_a_study_against_the_problem_stated_directly(scene):
    scene.meters["target_kw"] = 30 + 10 * np.sin(np.arange(len(scene.meters)) / 5)
    costs = {"ramp_per_kw2": 1e-3, "tracking_per_kw2h": 5e-4}
    plan = ONE_DAY | costs | {"target": {"file": "meters.csv", "column": "target_kw"}, "gap": 1e-8}
    tariff = {"import_per_kwh": PRICES, "export_per_kwh": 0.01, "demand_per_kw": 0.5}
    tariff |= {"import_per_kw2h": 1e-3, "export_per_kw2h": 2e-3}
    fleet = [battery(efficiency=1, capacity_kwh=60), battery(name="b2", efficiency=1, max_power_kw=5)]
    planned_kw = scene.run(LOAD, ROOF, *fleet, tariff=tariff, plan=plan, forecast="perfect").feeders.plan_kw

    day, power_kw = scene.meters["2025-06-03":"2025-06-03"], cp.Variable((2, 48))
    g = (day.load_kw - day.pv_kw).to_numpy() + cp.sum(power_kw, axis=0)
    hourly = (day.price_per_kwh.to_numpy() - 0.01) @ cp.pos(g) + 0.01 * cp.sum(g)
    hourly += 1e-3 * cp.sum_squares(cp.pos(g)) + 2e-3 * cp.sum_squares(cp.neg(g))
    hourly += 5e-4 * cp.sum_squares(g - day.target_kw.to_numpy())
    gained_kwh = 0.5 * cp.cumsum(power_kw, axis=1)
    bounds = [
        cp.abs(power_kw) <= np.array([[60], [5]]),
        cp.abs(gained_kwh) <= np.array([[30], [100]]),
        gained_kwh[:, -1] >= 0,
    ]
    cp.Problem(cp.Minimize(0.5 * hourly + 1e-3 * cp.sum_squares(cp.diff(g)) + 0.5 * cp.max(g)), bounds).solve(
        cp.CLARABEL
    )
    assert_allclose(planned_kw, g.value, atol=0.05)


@pytest.mark.parametrize("method", ["deterministic", "codistflow"])
def test_a_demand_charge_shaves_the_peak_and_remembers_the_months(scene, method):
    # A 100 kW hour on the first day can be cut to 70 kW. The second day's 60 kW hour then needs no cutting.
    scene.meters["load_kw"] = 20.0
    scene.meters.loc["2025-06-03 12:00":"2025-06-03 12:30", "load_kw"] = 100
    scene.meters.loc["2025-06-04 12:00":"2025-06-04 12:30", "load_kw"] = 60
    tariff = {"import_per_kwh": 0.1, "demand_per_kw": 10}
    results = scene.run(LOAD, battery(max_power_kw=30), days=2, tariff=tariff, forecast="perfect", plan=method)
    assert results.summary["demand_cost"] == pytest.approx(700, abs=0.1)
    assert results.summary["uncontrolled"]["demand_cost"] == pytest.approx(1000)
    assert results.feeders.actual_kw[48:].max() > 50


@pytest.mark.parametrize("method", ["deterministic", "codistflow"])
def test_pv_is_curtailed_where_export_costs_and_nowhere_else(scene, method):
    scene.meters["price_per_kwh"] = np.where(scene.meters.index.hour == 12, -0.1, 0.1)
    roofs = ROOF | {"curtailable": True, "count": 2}
    results = scene.run(
        roofs, tariff={"import_per_kwh": 0.3, "export_per_kwh": PRICES}, forecast="perfect", plan=method
    )
    day = scene.meters["2025-06-03":"2025-06-03"]
    assert_allclose(device(results, "roof.2").power_kw, -day.pv_kw * (day.price_per_kwh > 0), atol=0.01)
    assert_allclose(results.feeders.curtailed_kw, 2 * day.pv_kw * (day.price_per_kwh < 0), atol=0.02)


def test_a_car_lends_its_energy_and_still_leaves_full(scene):
    scene.meters["price_per_kwh"] = np.where(scene.meters.index.hour < 12, 0.5, 0.1)
    scene.cars(("2025-06-03 08:00", "2025-06-03 18:00", 20, 11))
    results = scene.run(GARAGE | {"vehicle_to_grid_kwh": 15}, tariff=MARKET, forecast="perfect")
    assert results.summary["energy_cost"] == pytest.approx(-15 * 0.5 + 35 * 0.1)
    assert results.sessions.delivered_kwh[0] == pytest.approx(20)


@pytest.mark.parametrize("forecast", ["perfect", "similar_days"])
@pytest.mark.parametrize("shards", [1, 2])
def test_nested_groups_keep_their_limits_in_plan_and_operation(scene, forecast, shards):
    groups = {
        "wing": {"devices": ["garage", "b1"], "import_kw": 25, "export_kw": 5},
        "cable": {"devices": ["garage"], "import_kw": 15},
    }
    fleet = [GARAGE, battery(), battery(name="b2")]
    results = scene.run(LOAD, *fleet, limits={"groups": groups}, tariff=MARKET, forecast=forecast, shards=shards)
    garage_kw = device(results, "garage").power_kw
    wing_kw = garage_kw + device(results, "b1").power_kw
    assert garage_kw.max() <= 15 + 1e-9
    assert (wing_kw.min(), wing_kw.max()) == pytest.approx((-5, 25), abs=1e-3)
    assert results.summary["cars"]["short"] == 0
    assert forecast != "perfect" or error_kw(results).max() < 1e-3


@pytest.mark.parametrize("disperse", ["plan", "least_laxity", "equal_share"])
def test_at_zero_prices_no_power_circulates(scene, disperse):
    fleet = [battery(initial_soc=0.9), battery(name="b2", capacity_kwh=20, initial_soc=0.1, efficiency=1)]
    results = scene.run(LOAD, *fleet, tariff={"import_per_kwh": 0}, plan="deterministic", disperse=disperse)
    assert_allclose(results.feeders.fleet_plan_kw, 0, atol=1e-9)
    assert (device(results, "b1").power_kw * device(results, "b2").power_kw).min() >= 0


def test_a_car_that_stays_past_the_horizon_does_not_stand_in_for_a_batterys_final_energy(scene):
    scene.cars(("2025-06-03 18:00", "2025-06-04 09:00", 30, 11))
    results = scene.run(GARAGE, battery(capacity_kwh=20, final_soc=0.9), forecast="perfect", plan=ONE_DAY)
    assert device(results, "b1").energy_kwh.iloc[-1] == pytest.approx(18)


def test_a_foreseen_car_charges_in_the_tick_of_its_arrival(scene):
    scene.cars(("2025-06-03 10:01", "2025-06-03 11:00", 7.5, 8))
    results = scene.run(GARAGE, forecast="perfect", step="1h", tick="15min")
    assert results.sessions.delivered_kwh[0] == pytest.approx(7.5)
    assert error_kw(results).max() < 1e-6


def test_the_headroom_goes_to_the_shard_that_has_the_car(scene):
    scene.cars(("2025-06-03 08:00", "2025-06-03 17:00", 14, 7, "2025-06-03 17:00", 14))
    idle = battery(count=2, max_power_kw=0)
    one, three = (device(scene.run(GARAGE, idle, limits={"import_kw": 8}, shards=n), "garage") for n in (1, 3))
    assert_allclose(one.power_kw, three.power_kw, atol=1e-9)
