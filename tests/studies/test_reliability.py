"""Plans under uncertainty in the closed loop: what they promise, and that they go with everything else."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import codispatch
from tests.networks import chain
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, battery, device, error_kw, local, warned

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("check_only_extremes")]

METHODS = ["probabilistic", "scenario", "offset"]
TARIFF = {"import_per_kwh": PRICES, "export_per_kwh": 0.05, "imbalance_per_kwh": 1}


@pytest.fixture
def noisy(scene):
    """Two months of a load whose errors are independent and normal, with a forecast that knows their law."""
    stamps = pd.date_range(local("2025-05-25"), local("2025-08-05"), freq="1h", name="time")
    dear = (stamps.hour >= 16) & (stamps.hour < 22)
    columns = {"load_kw": np.random.default_rng(0).normal(50, 8, len(stamps)), "price_per_kwh": 0.1 + 0.3 * dear}
    scene.meters = pd.DataFrame(columns, index=stamps)
    draws_kw = np.random.default_rng(1).normal(50, 8, (len(stamps), 60))
    pd.DataFrame(draws_kw, index=stamps).add_prefix("s").to_csv(scene.folder / "forecast.csv")
    forecast = {"method": "file", "sources": {"homes": {"file": "forecast.csv", "unit": "kW"}}}

    def run(security, *devices, **keys):
        plan = {"method": "probabilistic", "security": security, "scenarios": 60}
        keys = {"days": 30, "step": "1h", "tariff": {"import_per_kwh": PRICES}} | keys
        return scene.run(LOAD, *devices, plan=plan, forecast=forecast, **keys)

    return run


def test_a_higher_level_is_kept_and_costs_more(noisy):
    low, high = (noisy(level, battery()).summary for level in (0.5, 0.95))
    assert 0.5 <= low["tracking_ratio"] < high["tracking_ratio"]
    assert high["tracking_ratio"] >= high["promised_tracking_ratio"] == pytest.approx(0.95)
    assert high["schedule_cost"] > low["schedule_cost"]
    for summary in (low, high):  # 720 steps that fail in runs: about 1.5 points of standard error.
        assert summary["tracking_ratio"] == pytest.approx(summary["expected_tracking_ratio"], abs=0.04)


@pytest.mark.parametrize(
    "fleet",
    [
        [battery(capacity_kwh=20)],
        [battery(max_power_kw=7)],
        [battery(capacity_kwh=10), battery(name="slow", capacity_kwh=400, max_power_kw=3)],
    ],
    ids=["energy", "power", "fast and slow"],
)
@pytest.mark.representative
def test_storage_that_is_too_small_announces_what_it_can_keep(noisy, fleet):
    results = noisy(0.95, *fleet, days=20)
    assert warned(results, "In 20 of 20 plans, the storage is too small for a security of 95%")
    assert results.summary["tracking_ratio"] == pytest.approx(results.summary["promised_tracking_ratio"], abs=0.05)


def test_the_ramp_cost_smooths_the_plan_and_keeps_the_level(noisy, scene):
    noisy(0.8, battery(), days=2)
    plain, smooth = (
        codispatch.run(
            codispatch.load_study(scene.folder / "study.yaml", {"plan.smoothing": 0, "plan.ramp_per_kw2": own})
        )
        for own in (0, 0.05)
    )
    assert (smooth.feeders.plan_kw.diff() ** 2).sum() < (plain.feeders.plan_kw.diff() ** 2).sum() / 4
    assert smooth.summary["expected_tracking_ratio"] >= 0.8


def test_rescheduling_lowers_the_largest_errors_and_keeps_the_commitment(scene):
    scene.meters["load_kw"] = 50.0
    scene.meters.loc["2025-06-03", "load_kw"] = 60.0
    days = scene.meters.index.dayofyear % 2
    scene.meters.loc[:"2025-06-02", "load_kw"] += (10 * days - 5)[: 21 * 48]  # Errors last all day.
    methods = {"forecast": "similar_days", "plan": {"method": "deterministic", "smoothing": 0}}
    direct, spread, capped = (
        scene.run(LOAD, battery(), track=track, tariff={"import_per_kw2h": 0.01}, **methods)
        for track in ("direct", "reschedule", {"method": "reschedule", "max_imbalance_kw": 1})
    )
    assert_allclose(spread.feeders.plan_kw, direct.feeders.plan_kw)
    assert spread.summary["rmse_kw"] < capped.summary["rmse_kw"] < direct.summary["rmse_kw"]
    assert error_kw(spread).max() < 0.8 * error_kw(direct).max()
    assert error_kw(capped)[capped.feeders.stored_kwh > 1e-6].max() == pytest.approx(1)


@pytest.mark.parametrize("count", [1, 3])
def test_no_set_point_falls_in_a_dead_band(scene, count):
    results = scene.run(LOAD, battery(capacity_kwh=2000, dead_band_kw=4, count=count), plan="probabilistic")
    power_kw = results.devices.query("kind == 'battery'").power_kw.abs()
    assert ((power_kw == 0) | (power_kw >= 4 - 1e-9)).all()
    assert 0 < error_kw(results).max() <= 2 + 1e-6


@pytest.mark.parametrize(
    ("method", "track"), [("probabilistic", "direct"), ("scenario", "reschedule"), ("offset", "direct")]
)
def test_with_a_perfect_forecast_a_fleet_on_a_network_keeps_its_plan(scene, method, track):
    devices = ROOF | {"bus": 2}, GARAGE | {"bus": 3}, battery(bus=[1, 3]), LOAD | {"bus": 3}
    keys = {"plan": method, "track": track, "forecast": "perfect", "tariff": TARIFF, "step": "1h"}
    results = scene.run(*devices, net=chain((0.1, 0.1, 0.1)), **keys)
    assert results.feeders.loss_kw.min() > 0.3
    assert error_kw(results).max() < 0.01
    assert results.summary["cars"]["short"] == results.summary["over_limit_steps"] == 0


@pytest.mark.parametrize("method", METHODS)
def test_under_uncertainty_the_limit_holds_and_replans_inherit(scene, method):
    keys = {"limits": {"import_kw": 95}, "replan": {"every": "12h", "fixed": 2}, "tariff": TARIFF, "step": "1h"}
    results = scene.run(LOAD, ROOF, GARAGE, battery(capacity_kwh=600), plan={"method": method, "gate": "12h"}, **keys)
    assert results.issued.query("role == 'committed'").plan_kw.max() <= 95 + 1e-3
    assert results.summary["mismatch_kwh"] < results.summary["uncontrolled"]["mismatch_kwh"] / 3
    noon = results.issued[results.issued.time == local("2025-06-03 13:00")]
    assert noon.role.tolist()[:3] == ["committed", "committed", "inherited"]
    assert noon.plan_kw.iloc[2] == pytest.approx(noon.plan_kw.iloc[1])


@pytest.mark.parametrize("method", METHODS)
def test_neither_the_plan_nor_its_rescheduling_looks_ahead(scene, method):
    keys = {"plan": {"method": method, "gate": "12h"}, "track": "reschedule", "forecast": "quantile", "step": "1h"}
    before = scene.run(LOAD, battery(), tariff=TARIFF, days=2, **keys)
    scene.meters.loc["2025-06-03 12:00":, "load_kw"] *= 1.5
    after = scene.run(LOAD, battery(), tariff=TARIFF, days=2, **keys)
    columns = ["plan_kw", "on_plan_probability"]
    pd.testing.assert_frame_equal(before.feeders[columns], after.feeders[columns], check_exact=True)
    same = device(before, "b1").power_kw == device(after, "b1").power_kw
    assert same[:12].all()
    assert not same[12:].all()


@pytest.mark.parametrize("import_per_kwh", [-0.1, 0.1])
@pytest.mark.parametrize("method", ["probabilistic", "scenario"])
def test_at_a_negative_price_pv_is_curtailed_as_by_deterministic(scene, method, import_per_kwh):
    noon = (scene.meters.index.hour >= 10) & (scene.meters.index.hour < 15)
    scene.meters = scene.meters.assign(buy=np.where(noon, import_per_kwh, 0.3), sell=np.where(noon, -0.1, 0.05))
    prices = PRICES | {"unit": "per_kWh"}
    tariff = {"import_per_kwh": prices | {"column": "buy"}, "export_per_kwh": prices | {"column": "sell"}}
    devices = LOAD, ROOF | {"curtailable": True, "count": 4}, battery(final_soc=0, efficiency=1)
    best, planned = (
        scene.run(*devices, plan={"method": name, "lookahead": "0h"}, forecast="perfect", tariff=tariff).summary
        for name in ("deterministic", method)
    )
    assert planned["curtailed_kwh"] > 100
    assert planned["total_cost"] == pytest.approx(best["total_cost"], abs=1)  # Without curtailing, it is 30 more.


@pytest.mark.parametrize(
    ("entry", "keys"),
    [
        (battery(dead_band_kw=4), {}),
        (battery(count=10, capacity_kwh=20, max_power_kw=6, dead_band_kw=1.5), {}),
        (battery(), {"limits": {"groups": {"cable": {"devices": ["b1"], "import_kw": 8, "export_kw": 8}}}}),
    ],
    ids=["dead band", "small dead bands", "group"],
)
def test_a_promise_counts_what_holds_the_batteries_back(noisy, entry, keys):
    summary = noisy(0.85, entry, days=15, **keys).summary
    assert summary["tracking_ratio"] == pytest.approx(summary["expected_tracking_ratio"], abs=0.05)
    assert summary["promised_tracking_ratio"] == pytest.approx(0.68 if keys else 0.85, abs=0.03)


def test_what_a_plan_cannot_keep_is_said(scene):
    assert warned(
        scene.run(LOAD, battery(), plan={"method": "offset", "max_import_kw": 10}), "passes plan.max_import_kw, 10 kW"
    )
    track = {"method": "reschedule", "horizon": "10min"}
    assert warned(scene.run(LOAD, battery(), plan="probabilistic", tick="15min", track=track), "With a shorter tick")
