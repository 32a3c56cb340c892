"""The simple rules and perfect foresight, on days that can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from tests.scenes import GARAGE, LOAD, PRICES, ROOF, Scene, battery, local


@pytest.fixture
def scene(tmp_path):
    scene = Scene.make(tmp_path, interval="1h", history_days=8)
    scene.meters[["load_kw", "pv_kw"]] = [10.0, 0.0]
    return scene


def ways_of(scene, *devices, **keys):
    results = scene.run(*devices, step="1h", results={"baselines": True}, **keys)
    return pd.DataFrame(results.summary["baselines"]).T


def during(scene, first_hour, end_hour):
    return (scene.meters.index.hour >= first_hour) & (scene.meters.index.hour < end_hour)


def test_self_consumption_moves_the_surplus_to_the_evening(scene, tmp_path):
    scene.meters.loc[during(scene, 10, 14), "pv_kw"] = 20
    store = battery(capacity_kwh=24, efficiency=0.8, initial_soc=0, wear_per_kwh=0.01)
    tariff = {"import_per_kwh": 0.3, "export_per_kwh": 0.1}
    ways = ways_of(scene, LOAD, ROOF, store, tariff=tariff, out=tmp_path / "out")
    # Of a surplus of 40 kWh, 30 fill the battery, and 19.2 come back.
    by_hand = 0.3 * (200 - 19.2) - 0.1 * 10 + 0.01 * 19.2
    assert ways.comparable_cost.self_consumption == pytest.approx(by_hand)
    # Foresight ends as full as the run did. A kWh that it keeps, at 0.3, would have saved 0.8 * (0.3 - 0.01).
    kept_kwh = -ways.stored_energy_cost.coordinated / 0.3
    assert ways.comparable_cost.foresight == pytest.approx(by_hand - kept_kwh * (0.3 - 0.8 * 0.29), abs=1e-3)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Self-consumption" in page
    assert "Cars left short" not in page


@pytest.mark.parametrize(("limit", "pv_kw"), [("import_kw", 0), ("export_kw", 60)])
def test_peak_shaving_keeps_a_limit_that_self_consumption_breaks(scene, limit, pv_kw):
    scene.meters.loc[during(scene, 17, 19), ["load_kw", "pv_kw"]] = [30, pv_kw]
    scene.meters.loc[during(scene, 12, 17), "pv_kw"] = pv_kw / 3
    ways = ways_of(scene, LOAD, ROOF, battery(capacity_kwh=11, efficiency=1, count=2), limits={limit: 20})
    over = ways.over_limit_steps
    assert (over.uncontrolled, over.self_consumption, over.peak_shaving, over.foresight) == (2, 2, 0, 0)


@pytest.mark.parametrize(("today_kw", "paid_kw", "peak_kw"), [(30, 0, 20), (12, 0, 20), (30, 25, 25), (40, 0, 40)])
def test_the_threshold_under_a_demand_charge_comes_from_the_past(scene, today_kw, paid_kw, peak_kw):
    scene.meters.loc[during(scene, 17, 19), "load_kw"] = 30
    scene.meters.loc[during(scene, 17, 19) & (scene.meters.index >= local("2025-06-03")), "load_kw"] = today_kw
    tariff = {"demand_per_kw": 10, "peak_so_far_kw": paid_kw}
    ways = ways_of(scene, LOAD, battery(capacity_kwh=20, efficiency=1, initial_soc=0), tariff=tariff)
    assert ways.peak_import_kw.peak_shaving == pytest.approx(peak_kw, abs=0.01)  # The bisection's last step.


def test_under_peak_shaving_cars_draw_on_the_battery(scene):
    scene.cars((local("2025-06-03 10:00"), local("2025-06-03 11:00"), 20, 20))
    ways = ways_of(scene, GARAGE, battery(capacity_kwh=8, efficiency=1), limits={"import_kw": 10})
    assert list(ways.delivered_kwh[["equal_share", "peak_shaving"]]) == pytest.approx([10, 18])


@pytest.mark.parametrize(("arrival", "cost"), [("12:00", 10 * 0.2 + 10 * 0.25), ("14:00", 10 * 0.05 + 10 * 0.2)])
def test_cars_book_the_cheapest_free_hours_that_are_published(scene, arrival, cost):
    """Tomorrow's cheap hour is published at 13:00. The limit leaves an hour to each car."""
    scene.meters["price_per_kwh"] = 0.3
    for hour, price in {"03 20": 0.25, "03 22": 0.2, "04 03": 0.05}.items():
        scene.meters.loc[local(f"2025-06-{hour}:00"), "price_per_kwh"] = price
    departure = local("2025-06-04 07:00")
    scene.cars(*[(local(f"2025-06-03 {arrival}"), departure, 10, 10, departure, 10)] * 2)
    ways = ways_of(scene, GARAGE, days=2, limits={"import_kw": 10}, tariff={"import_per_kwh": PRICES})
    assert ways.comparable_cost.cheapest_hours == pytest.approx(cost)
    assert ways.over_limit_steps.cheapest_hours == 0


def test_the_rules_curtail_for_a_limit_and_at_a_negative_price(scene):
    scene.meters.loc[during(scene, 10, 12), "pv_kw"] = 40
    scene.meters["price_per_kwh"] = np.where(during(scene, 10, 11), -0.1, 0.1)
    devices = LOAD, ROOF | {"curtailable": True}, battery(capacity_kwh=1, max_power_kw=0)
    ways = ways_of(scene, *devices, limits={"export_kw": 20}, tariff={"export_per_kwh": PRICES})
    assert ways.comparable_cost.self_consumption == pytest.approx(0.3 * 220 - 0.1 * 20)
    assert ways.over_limit_steps.self_consumption == 0


def test_foresight_exports_where_that_pays_more_than_import_costs(scene):
    scene.meters["price_per_kwh"] = np.where(during(scene, 18, 19), 1.0, 0.0)
    store = battery(capacity_kwh=30, efficiency=1, initial_soc=0)
    ways = ways_of(scene, LOAD, store, tariff={"import_per_kwh": 0.3, "export_per_kwh": PRICES})
    assert ways.comparable_cost.foresight == pytest.approx(0.3 * (230 + 30) - 20, abs=1e-3)
