"""Appino's SFS, against closed forms, and against brute force over commitments with an independent tracker."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codispatch.coordinator.planning.scenario import plan_first_stage
from codispatch.model.limits import Connection
from codispatch.model.schema.methods import ScenarioOptions
from codispatch.model.tariff import ImbalancePrices, Prices
from codispatch.model.timeline import Timeline
from tests.coordinator.planning.copper_plates import assert_sound, copper_plate, random_copper_plate

BATTERY = {"power_kw": 5, "capacity_kwh": 10, "energy_kwh": 0, "efficiency": 0.9}
PLAIN = ScenarioOptions()


def prices(buy, sell=None, **imbalance):
    buy = np.array(buy, dtype=float)
    return Prices(buy, buy if sell is None else np.full(len(buy), sell), imbalance=ImbalancePrices(**imbalance))


@pytest.mark.parametrize("size", [1e-3, 1, 3e3])
@pytest.mark.parametrize(("up", "down"), [(0, 0), (9, 1), (1, 9)])
def test_without_storage_it_commits_the_newsvendor_quantile(size, up, down):
    rng = np.random.default_rng(0)
    load_kw, weights = size * rng.normal(2, 3, (15, 4)), rng.dirichlet(np.ones(15))
    tariff = prices([0.3] * 4, 0.1, per_kwh=1, up_per_kwh=up, down_per_kwh=down)
    quantile_kw = np.quantile(load_kw, (1 + up) / (2 + up + down), axis=0, weights=weights, method="inverted_cdf")
    assert_allclose(
        plan_first_stage(copper_plate(load_kw, weights=weights, prices=tariff), PLAIN).import_kw, quantile_kw, rtol=1e-4
    )


def test_with_no_price_on_imbalance_it_commits_the_median():
    assert_allclose(plan_first_stage(copper_plate([[1, 9], [2, 0], [7, 4]]), PLAIN).import_kw, [2, 4], atol=1e-5)


@pytest.mark.parametrize(("zone", "second_kw"), [("UTC", 5), ("Asia/Kolkata", 2)])
def test_an_inherited_error_is_netted_within_its_local_hour(zone, second_kw):
    tariff = prices([0.3, 0.3], up_per_kwh=1, down_per_kwh=1)
    model = copper_plate([[4, 2]], timeline=Timeline(0, 1800, 2, zone), inherited_kw=[1], prices=tariff)
    assert_allclose(plan_first_stage(model, PLAIN).import_kw, [1, second_kw], atol=1e-5)


@pytest.mark.parametrize("size", [1e-3, 1, 6e3])
def test_one_scenario_gets_the_cheapest_schedule_even_if_imbalance_is_free(size):
    battery = BATTERY | {"power_kw": 5 * size, "capacity_kwh": 4.5 * size}
    plan = plan_first_stage(copper_plate(np.full((1, 4), size), battery, prices=prices([0.1, 0.5, 0.2, 0.6])), PLAIN)
    assert_allclose(plan.import_kw / size, 1 + np.array([5, -4.05, 5, -4.05]), atol=1e-4)
    assert_allclose(plan.import_kw / size, 1 + plan.power_kw / size, atol=1e-4)


def test_a_full_battery_burns_nothing_to_dodge_an_imbalance():
    # By charging and discharging at once, it could take 0.5 kW and keep a plan of 0.4 kW in both scenarios.
    full = BATTERY | {"energy_kwh": 10}
    plan = plan_first_stage(copper_plate([[0], [0.4]], full, prices=prices([-0.1], per_kwh=3)), PLAIN)
    assert_allclose(plan.import_kw, 0, atol=1e-5)


def test_the_plan_itself_stores_what_an_unlikely_scenario_needs_at_the_limit():
    # It would be cheaper for that scenario alone to charge off plan, but no tracker knows that it is in it.
    model = copper_plate([[0, 8], [0, 0]], BATTERY, weights=[0.02, 0.98], connection=Connection(import_kw=5))
    plan = plan_first_stage(model, PLAIN)
    assert plan.import_kw[0] == pytest.approx(3 / 0.9**2, abs=1e-4)


def total_cost(plans_kw, model, battery):
    """The expected `total_cost` of docs/results.md for N plans of one hour, followed as far as the battery can."""
    tariff, imbalance, step_h = model.request.prices, model.request.prices.imbalance, model.request.timeline.step_h
    eta, stored_kwh, actual_kw = battery["efficiency"], battery["energy_kwh"], []
    for plan_kw, load_kw in zip(plans_kw.T, model.scenario_load_kw.T, strict=True):
        power_kw = np.clip(plan_kw[:, None] - load_kw, -battery["power_kw"], battery["power_kw"])
        power_kw = np.clip(power_kw, -stored_kwh * eta / step_h, (battery["capacity_kwh"] - stored_kwh) / eta / step_h)
        stored_kwh = stored_kwh + step_h * np.where(power_kw > 0, power_kw * eta, power_kw / eta)
        actual_kw.append(load_kw + power_kw)
    actual_kw = np.stack(actual_kw, axis=-1)
    bought, sold, error = np.maximum(actual_kw, 0), np.maximum(-actual_kw, 0), actual_kw - plans_kw[:, None]
    per_h = bought * (tariff.import_per_kwh + tariff.import_per_kw2h * bought)
    per_h += sold * (tariff.export_per_kw2h * sold - tariff.export_per_kwh)
    per_h += imbalance.per_kwh * np.abs(error) + imbalance.per_kw2h * error**2
    net = error.sum(axis=-1)
    cost = step_h * (per_h.sum(axis=-1) + np.maximum(imbalance.up_per_kwh * net, -imbalance.down_per_kwh * net))
    cost += tariff.demand_per_kw * np.maximum(bought.max(axis=-1) - tariff.peak_so_far_kw, 0)
    return cost @ model.request.weights


def small_case(seed):
    rng = np.random.default_rng(seed)
    battery = {"power_kw": 2, "capacity_kwh": 1, "energy_kwh": rng.choice([0, 0.5, 1]), "efficiency": 0.9}
    some = rng.random(6) * (rng.random(6) < 0.5)
    tariff = prices(rng.uniform(0.1, 0.4, 3), 0.05, per_kwh=0.6, per_kw2h=some[0] / 5, up_per_kwh=some[1])
    squares = {"import_per_kw2h": some[2] / 20, "export_per_kw2h": some[3] / 20}
    tariff = replace(tariff, demand_per_kw=some[4] / 3, peak_so_far_kw=some[5], **squares)
    load_kw, weights = rng.normal(0.5, 1, 3) + rng.normal(0, 1, (4, 3)), rng.dirichlet(np.full(4, 5))
    return copper_plate(load_kw, battery, weights=weights, timeline=Timeline(0, 1200, 3, "UTC"), prices=tariff), battery


def least_cost(model, battery):
    centre_kw, grid = np.zeros(3), np.mgrid[-1:1:21j, -1:1:21j, -1:1:21j].reshape(3, -1).T
    for reach_kw in (5, 1, 0.2, 0.04):
        costs = total_cost(centre_kw + reach_kw * grid, model, battery)
        centre_kw = centre_kw + reach_kw * grid[costs.argmin()]
    return costs.min()


def test_against_brute_force_over_all_commitments():
    excess = [
        total_cost(plan_first_stage(model, PLAIN).import_kw[None], model, battery)[0] - least_cost(model, battery)
        for model, battery in map(small_case, range(10))
    ]
    # The tracker makes the cost non-convex, so a few plans are only local optima. Costs are of the order of 0.5.
    assert np.median(excess) < 2e-3
    assert max(excess) < 0.02


@settings(max_examples=20)
@given(seed=st.integers(0, 10_000))
def test_no_request_is_infeasible(seed):
    model = random_copper_plate(seed)
    assert_sound(model, plan_first_stage(model, PLAIN))
