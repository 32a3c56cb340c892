"""Smooth plans and the ramp limit, under every planner, and also across midnight and replans."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import codispatch
from tests.networks import chain
from tests.scenes import GARAGE, LOAD, PRICES, battery, error_kw, local, warned

pytestmark = pytest.mark.usefixtures("check_only_extremes")

PLANNERS = {
    "hedged": {"method": "hedged"},
    "deterministic": {"method": "deterministic"},
    "summed": {"method": "deterministic", "aggregation": "summed"},
    "codistflow": {"method": "codistflow"},
    "aggregates": {"method": "codistflow", "aggregate_above": 0},
    "commitment": {"method": "commitment"},
    "probabilistic": {"method": "probabilistic"},
    "scenario": {"method": "scenario"},
    "offset": {"method": "offset"},
}
TARIFF = {"import_per_kwh": PRICES, "export_per_kwh": 0.02, "imbalance_per_kwh": 0.3}
REPLAN = {"every": "12h", "fixed": 1, "commitment": "revise"}


def run(scene, planner, *devices, plan, **keys):
    plan = PLANNERS[planner] | {"scenarios": 4} | plan
    return scene.run(LOAD, *devices, plan=plan, **({"step": "1h", "tariff": TARIFF} | keys))


def jumps_kw(results):
    """The plan's change into each step, by the step's time."""
    return results.feeders.set_index("time").plan_kw.diff().abs().dropna()


@pytest.mark.parametrize("planner", PLANNERS)
def test_a_plan_is_smoothed_across_midnight_and_into_a_replan(scene, planner):
    # Load and price jump at both seams, and are flat between them. A plan with no tie to the last would jump there too.
    is_late = scene.meters.index.hour > 12
    scene.meters = scene.meters.assign(load_kw=40.0 + 40 * is_late, price_per_kwh=0.1 + 0.1 * is_late)
    tariff = {"import_per_kwh": PRICES, "export_per_kwh": PRICES}
    keys = {"days": 2, "forecast": "perfect", "replan": REPLAN, "tariff": tariff}
    store = battery(capacity_kwh=2000, efficiency=1)
    plain, smooth = (jumps_kw(run(scene, planner, store, plan={"smoothing": own}, **keys)) for own in (0, 1000))
    for seam in ("2025-06-03 13:00", "2025-06-04 00:00"):
        assert smooth[local(seam)] < plain[local(seam)] / 2


@pytest.mark.parametrize("planner", PLANNERS)
def test_the_ramp_limit_holds_across_midnight_and_replans(scene, planner):
    keys = {"days": 2, "replan": REPLAN}
    results = run(scene, planner, battery(capacity_kwh=400), plan={"max_ramp_kw_per_h": 4, "gate": "6h"}, **keys)
    assert jumps_kw(results).max() == pytest.approx(4, abs=1e-2)
    assert jumps_kw(results).max() <= 4 + 1e-9
    assert not warned(results, "more than the devices can deliver")
    assert results.summary["mismatch_kwh"] < results.summary["uncontrolled"]["mismatch_kwh"]


@pytest.mark.parametrize("planner", PLANNERS)
def test_with_a_perfect_forecast_a_limited_plan_is_delivered_through_a_network(scene, planner):
    devices = battery(bus=2, capacity_kwh=400), GARAGE | {"bus": 1}
    plan = PLANNERS[planner] | {"max_ramp_kw_per_h": 5}
    keys = {"net": chain((0.1, 0.1)), "forecast": "perfect", "step": "1h", "tariff": TARIFF}
    results = scene.run(LOAD | {"bus": 2}, *devices, plan=plan, **keys)
    assert 5 - 1e-2 <= jumps_kw(results).max() <= 5 + 1e-9
    assert results.summary["cars"]["short"] == 0
    if planner != "summed":  # The sum of a battery and cars promises too much.
        assert error_kw(results).max() < 0.1


@pytest.mark.parametrize(("planner", "stores"), [*((planner, True) for planner in PLANNERS), ("hedged", False)])
def test_a_limit_beyond_the_devices_still_binds_the_plan_and_is_warned_of(scene, planner, stores):
    scene.meters["load_kw"] = np.where(scene.meters.index.hour >= 12, 80.0, 40.0)
    devices = [battery(max_power_kw=5)] * stores
    results = run(scene, planner, *devices, plan={"max_ramp_kw_per_h": 20, "lookahead": "0h"}, forecast="perfect")
    assert jumps_kw(results).max() <= 20 + 1e-9
    assert results.plans.undeliverable_kwh.sum() == pytest.approx(10 if stores else 20, abs=0.1)
    assert warned(results, "plan.max_ramp_kw_per_h")


def test_a_limit_of_the_connection_comes_before_the_ramp_limit(scene):
    # Charging ahead of the jump would ease the ramp, but the battery needs no more than it has to shave the peak.
    scene.meters["load_kw"] = np.where(scene.meters.index.hour == 12, 100.0, 40.0)
    plan, limits = {"max_ramp_kw_per_h": 2}, {"import_kw": 70}
    results = run(scene, "deterministic", battery(max_power_kw=30), plan=plan, forecast="perfect", limits=limits)
    assert results.summary["over_limit_steps"] == 0
    assert jumps_kw(results).max() <= 2 + 1e-9


def test_a_limit_that_does_not_bind_changes_nothing(scene):
    free, limited = (run(scene, "hedged", battery(), plan={"max_ramp_kw_per_h": own}) for own in (None, 500))
    assert_allclose(limited.feeders.plan_kw, free.feeders.plan_kw, atol=0.5)


def test_a_replan_after_the_gate_leaves_no_jump_where_the_next_day_would_take_over(scene):
    scene.meters.loc["2025-06-03 13:00":"2025-06-03 16:30", "load_kw"] += 30
    plan = {"max_ramp_kw_per_h": 4, "gate": "12h"}
    keys = {"days": 2, "replan": {"when": "alert", "drift": 0.2}, "track": "direct"}
    results = run(scene, "deterministic", battery(capacity_kwh=400), plan=plan, **keys)
    issued = results.issued.query("kind == 'replan' and role == 'committed'")
    after_gate = issued[issued.issued.between(local("2025-06-03 13:00"), local("2025-06-03 23:00"))]
    assert set(after_gate.groupby("issued").time.max()) == {local("2025-06-04 23:00")}
    assert jumps_kw(results).max() <= 4 + 1e-9


@pytest.mark.parametrize("limit", [0, -5])
def test_a_ramp_limit_must_be_positive(scene, limit):
    with pytest.raises(codispatch.InputError, match="max_ramp_kw_per_h"):
        codispatch.load_study(scene.write(LOAD, plan={"max_ramp_kw_per_h": limit}))
