"""Hundreds of devices on a low-voltage feeder, judged by pandapower."""

import pytest

import codispatch
from benchmarks import street
from tests.scenes import assert_invariants

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    return street.write_study(tmp_path_factory.mktemp("street"), 125, start=street.WINTER, step="1h")


def run(path, **keys):
    study = codispatch.load_study(path, keys)
    results = codispatch.run(study)
    assert_invariants(study, results)
    return results


def test_uncontrolled_cars_and_a_blind_plan_both_break_the_limits(large):
    blind = run(large, forecast="perfect", **street.BLIND)
    assert blind.devices.device.nunique() + 125 == 500  # The loads are the network's own.
    assert blind.feeders.uncontrolled_min_voltage_pu.min() < street.MIN_PU
    assert street.steps_over_limits(blind, large.parent) > 0


def test_500_devices_keep_the_limits_and_fill_every_car(large):
    results = run(large, forecast="perfect")
    assert street.steps_over_limits(results, large.parent) == 0
    assert results.summary["cars"]["count"] > 125
    assert results.summary["cars"]["short"] == 0
    assert results.plans.converged.all()
    assert results.plans.solver.str.contains("guided").all()
    assert results.summary["mismatch_kwh"] < 1e-3 * results.feeders.fleet_kw.abs().sum()


def test_aggregates_cost_nearly_the_same_as_planning_every_device(tmp_path):
    path = street.write_study(tmp_path, 10, start=street.WINTER, step="1h", forecast="perfect")
    pooled, each = run(path), run(path, **{"plan.aggregate_above": 30})
    assert ["guided" in results.plans.solver[0] for results in (pooled, each)] == [True, False]
    assert each.feeders.min_voltage_pu.min() == pytest.approx(street.MIN_PU, abs=1e-4)
    assert street.first_plan_cost(pooled) == pytest.approx(street.first_plan_cost(each), rel=0.02)
