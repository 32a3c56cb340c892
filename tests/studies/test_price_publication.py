"""Schedules use the next day's prices from their publication, and the commitment stays."""

import numpy as np
import pandas as pd
import pytest

import codispatch
from codispatch.studies.build.prepare import prepare
from tests.scenes import GARAGE, LOAD, PRICES, battery, local

STORE = battery(capacity_kwh=100, max_power_kw=50, efficiency=1)


def with_prices(scene, *periods):
    """Give the scene a steady load, and a price of 0.30 but in some periods: first time, last time and price."""
    scene.meters["load_kw"], scene.meters["price_per_kwh"] = 50.0, 0.3
    for first, last, price in periods:
        scene.meters.loc[first:last, "price_per_kwh"] = price


def keys(published="13:00", imbalance=0, **more):
    tariff = {"import_per_kwh": PRICES | {"published": published}, "imbalance_per_kwh": imbalance}
    return {"step": "1h", "tariff": tariff} | more


def updates(scene, **keys):
    rounds = prepare(codispatch.load_study(scene.write(LOAD, STORE, **keys))).rounds
    return [(round_.issued_s, round_.horizon.end_s) for round_ in rounds if round_.cause == "prices"]


@pytest.mark.parametrize(("imbalance", "gate"), [(0, "0h"), (0.2, "0h"), (0.2, "6h")])
def test_a_battery_fills_up_today_for_a_dear_night(scene, imbalance, gate):
    with_prices(scene, ("2025-06-04 00:00", "2025-06-04 01:30", 1.0))
    results = scene.run(LOAD, STORE, **keys(imbalance=imbalance, days=2, plan={"gate": gate}))
    steps = results.feeders
    assert steps.plan_kw[:24].tolist() == steps.day_ahead_kw[:24].tolist() == pytest.approx([50] * 24, abs=0.1)
    assert steps.stored_kwh[[12, 23]].tolist() == pytest.approx([50, 100], abs=1)
    assert steps.actual_kw[24:26].sum() < 10


def test_the_plan_is_kept_where_the_imbalance_costs_more_than_is_gained(scene):
    with_prices(scene, ("2025-06-03 02:00", "2025-06-03 02:30", 0.0), ("2025-06-04 00:00", "2025-06-04 01:30", 0.45))
    results = scene.run(LOAD, STORE, **keys(imbalance=0.2))
    assert results.plans.cause.tolist() == ["gate", "prices"]
    assert results.feeders.actual_kw.tolist() == pytest.approx(results.feeders.plan_kw.tolist(), abs=0.1)


@pytest.mark.parametrize("published", ["13:00", "17:30"])
def test_nothing_depends_on_a_price_before_its_publication(scene, published):
    before = scene.run(LOAD, GARAGE, STORE, **keys(published)).feeders
    scene.meters.loc["2025-06-04":, "price_per_kwh"] *= 5
    after = scene.run(LOAD, GARAGE, STORE, **keys(published)).feeders
    known = before.time >= local(f"2025-06-03 {published}")
    pd.testing.assert_frame_equal(before[~known], after[~known], check_exact=True)
    assert before.plan_kw.tolist() == after.plan_kw.tolist()
    assert np.abs(before.actual_kw - after.actual_kw).max() > 5


def test_an_update_is_made_only_where_it_can_gain(scene):
    with_prices(scene)
    assert updates(scene, **keys()) == []
    with_prices(scene, ("2025-06-04 00:00", "2025-06-04 01:30", 0.5))
    assert updates(scene, **keys()) == [(local("2025-06-03 13:00").timestamp(), local("2025-06-05").timestamp())]
    for unused in (keys(imbalance=0.2), keys("always"), keys(track="direct"), keys(plan="probabilistic")):
        assert updates(scene, **unused) == []
    scene.meters = scene.meters[:"2025-06-03"]
    assert updates(scene, **keys()) == []


def test_a_time_of_publication_needs_no_quotes(scene):
    path = scene.write(LOAD, **keys("14:30"))
    path.write_text(path.read_text().replace('"14:30"', "14:30"))
    assert codispatch.load_study(path).tariff.import_per_kwh.published_minute == 870
