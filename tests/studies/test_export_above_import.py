"""Where export pays more than import costs, plans are as cheap as a mixed-integer programme of the test's own."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from tests.scenes import GARAGE, LOAD, PRICES, ROOF, Scene, battery, local

DAY = "2025-06-03"
TARIFF = {"import_per_kwh": PRICES, "export_per_kwh": {"file": "meters.csv", "column": "feed_in_per_kwh"}}
KEYS = {"step": "1h", "forecast": "perfect", "plan": {"lookahead": "0h"}, "tariff": TARIFF}
STORE = battery(capacity_kwh=100, max_power_kw=40, efficiency=0.9, min_soc=0, max_soc=1, initial_soc=0.5)
PV = ROOF | {"curtailable": True}


@pytest.fixture
def scene(tmp_path):
    return Scene.make(tmp_path, interval="1h")


def every_day(scene, **by_hour):
    for column, values in by_hour.items():
        scene.meters[column] = np.broadcast_to(values, 24)[scene.meters.index.hour].astype(float)


def between(first, last, inside, outside):
    return np.where((first <= np.arange(24)) & (np.arange(24) < last), inside, outside)


def least_cost(day, *, most_kw=40, limit_kw=1000, demand_per_kw=0):
    """The day with STORE and curtailable PV. Binaries keep import from export, and charging from discharging."""
    names = ("bought", "sold", "charge", "discharge", "curtailed", "buys", "charges", "peak")
    x = dict(zip(names, np.split(np.eye(24 * len(names)), len(names)), strict=True))
    peak = x["peak"][0]
    gained = np.tril(np.ones((24, 24))) @ (0.9 * x["charge"] - x["discharge"] / 0.9)
    net_kw = (day.load_kw - day.pv_kw).to_numpy()
    rows = [
        (x["bought"] - x["sold"] - x["charge"] + x["discharge"] - x["curtailed"], net_kw, net_kw),
        (gained, np.append([-50] * 23, 0), 50),
        (x["curtailed"], 0, day.pv_kw),
        (x["bought"] - limit_kw * x["buys"], -np.inf, 0),
        (x["sold"] + 200 * x["buys"], -np.inf, 200),
        (x["charge"] - most_kw * x["charges"], -np.inf, 0),
        (x["discharge"] + most_kw * x["charges"], -np.inf, most_kw),
        (x["bought"] - peak, -np.inf, 0),
    ]
    binary = (x["buys"] + x["charges"]).sum(axis=0)
    cost = day.price_per_kwh.to_numpy() @ x["bought"] - day.feed_in_per_kwh.to_numpy() @ x["sold"]
    return milp(
        cost + demand_per_kw * peak,
        constraints=[LinearConstraint(*row) for row in rows],
        integrality=binary,
        bounds=Bounds(0, np.where(binary, 1, np.inf)),
    ).fun


def planned_cost(results):
    steps = results.feeders
    return steps.plan_kw @ np.where(steps.plan_kw > 0, steps.import_per_kwh, steps.export_per_kwh)


@pytest.mark.parametrize("method", ["hedged", "scenario", "probabilistic", "commitment"])
def test_pv_is_sold_at_a_feed_in_price_though_import_would_be_paid_for(scene, method):
    every_day(scene, load_kw=10, pv_kw=between(10, 14, [50] * 13 + [11] * 11, 0), feed_in_per_kwh=0.08)
    every_day(scene, price_per_kwh=between(10, 14, -0.05, 0.25))
    results = scene.run(LOAD, PV, **KEYS | {"plan": {"method": method, "lookahead": "0h"}})
    # 40 kW earn 3.20 an hour. The last hour's 1 kW would earn 0.08, and importing the whole load earns 0.50.
    assert results.feeders.actual_kw[10:14].tolist() == pytest.approx([-40, -40, -40, 10], abs=0.1)


@pytest.mark.parametrize("track", ["economic", "direct"])
@pytest.mark.parametrize("seed", range(4))
def test_the_plan_is_as_cheap_as_a_mixed_integer_programme(scene, seed, track):
    rng = np.random.default_rng(seed)
    every_day(scene, load_kw=rng.uniform(5, 35, 24), pv_kw=between(8, 17, rng.uniform(0, 60, 24), 0))
    every_day(scene, price_per_kwh=rng.uniform(-0.05, 0.35, 24), feed_in_per_kwh=rng.uniform(0, 0.4, 24))
    limit_kw, demand_per_kw = (45 if seed == 2 else 1000), (2 if seed == 3 else 0)
    keys = {"plan": {"lookahead": "0h", "smoothing": 0}, "tariff": TARIFF | {"demand_per_kw": demand_per_kw}}
    results = scene.run(LOAD, PV, STORE, **KEYS | keys, track=track, limits={"import_kw": limit_kw})
    least = least_cost(scene.meters.loc[DAY], limit_kw=limit_kw, demand_per_kw=demand_per_kw)
    assert results.summary["total_cost"] == pytest.approx(least, abs=0.2)
    assert results.feeders.actual_kw.tolist() == pytest.approx(results.feeders.plan_kw.tolist(), abs=0.01)


@pytest.mark.parametrize("forecast", ["perfect", "regression"])
def test_a_battery_sells_in_a_spike_of_the_export_price_and_does_not_beat_perfect_foresight(scene, forecast):
    every_day(scene, load_kw=10, pv_kw=0, price_per_kwh=0.25, feed_in_per_kwh=between(18, 20, 1, 0.05))
    results = scene.run(LOAD, STORE, **KEYS | {"forecast": forecast}, results={"baselines": True})
    assert results.feeders.plan_kw[18:20].tolist() == pytest.approx([-30, -30], abs=0.1)
    assert planned_cost(results) == pytest.approx(least_cost(scene.meters.loc[DAY]), abs=0.2)
    bound = results.summary["baselines"]["foresight"]["comparable_cost"]
    assert bound - 1e-3 <= results.summary["comparable_cost"] <= bound + 0.2


def test_a_battery_whose_cable_cannot_carry_an_export_does_not_count_on_its_price(scene):
    every_day(scene, load_kw=10, pv_kw=0, price_per_kwh=0.25, feed_in_per_kwh=between(18, 20, 1, 0.05))
    results = scene.run(LOAD, STORE, **KEYS, limits={"groups": {"cable": {"devices": ["b1"], "export_kw": 8}}})
    assert results.feeders.actual_kw.tolist() == pytest.approx([10] * 24, abs=0.1)


@pytest.mark.parametrize("forecast", ["perfect", "regression"])
def test_a_car_leaves_the_pv_to_a_feed_in_price_that_is_above_the_import_price(scene, forecast):
    every_day(scene, load_kw=5, pv_kw=between(8, 16, 40, 0), price_per_kwh=0.25, feed_in_per_kwh=0.4)
    days = pd.date_range(end=DAY, periods=15).strftime("%F")
    stays = [[local(f"{day} {time}").isoformat() for time in ("09:00", "21:00")] for day in days]
    scene.cars(*[(arrival, departure, 22, 11, departure, 22) for arrival, departure in stays])
    scene.sessions["charger"] = "C0"
    results = scene.run(LOAD, ROOF, GARAGE, **KEYS | {"forecast": forecast})
    assert results.summary["total_cost"] == pytest.approx(0.25 * (16 * 5 + 22) - 0.4 * 8 * 35, abs=0.05)


def test_a_generator_runs_for_a_spike_of_the_export_price(scene):
    every_day(scene, load_kw=10, price_per_kwh=0.25, feed_in_per_kwh=between(18, 20, 1, 0.05))
    turbine = {"kind": "generator", "name": "turbine", "max_power_kw": 30, "cost_per_kwh": 0.4}
    results = scene.run(LOAD, turbine, **KEYS | {"plan": {"method": "commitment", "lookahead": "0h"}})
    assert results.feeders.plan_kw.tolist() == pytest.approx(between(18, 20, -20, 10), abs=0.1)
