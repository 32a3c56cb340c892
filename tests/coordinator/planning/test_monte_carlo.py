"""Rescheduling, the dead band and the Monte Carlo simulation, against cvxpy and plain calculations."""

from dataclasses import replace
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codispatch.coordinator.aggregation.summed_battery import ReserveMargin
from codispatch.coordinator.dispersion.dead_band import avoid_dead_bands
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.coordinator.planning import reliability
from codispatch.coordinator.planning.reliability import estimate_reliability
from codispatch.coordinator.tracking.reschedule import ReschedulingModel, nearest_kw
from codispatch.model.flexibility import Flexibility
from codispatch.model.plan import TrackingAssumptions
from codispatch.model.ports import Ports
from tests.scenes import GARAGE, LOAD, Scene, battery, local
from tests.units import batteries, hours

ONE_BUS = Ports.at(np.zeros(1, dtype=int))


@settings(max_examples=20)
@given(seed=st.integers(0, 10_000))
def test_rescheduling_equals_the_literal_problem(seed):
    rng = np.random.default_rng(seed)
    asked_kw, start_kwh = rng.normal(rng.normal(), 2, 11), rng.uniform(0, 8)
    ours_kw = nearest_kw(batteries(hours(11), power_kw=3, capacity_kwh=8, energy_kwh=start_kwh), asked_kw)
    power_kw = cp.Variable(11)
    rows = [cp.abs(power_kw) <= 3, cp.abs(start_kwh + cp.cumsum(power_kw) - 4) <= 4]
    cp.Problem(cp.Minimize(cp.sum_squares(power_kw - asked_kw)), rows).solve(cp.CLARABEL)
    assert_allclose(ours_kw, power_kw.value, atol=5e-3)  # The root of the solvers' gaps.


@pytest.mark.parametrize(("error_kw", "cap_kw", "offset_kw"), [(0, 9, 0), (2, 9, 1.5), (2, 0.4, 0.4), (-4, 9, -1.5)])
def test_a_lasting_error_is_spread_over_the_horizon(error_kw, cap_kw, offset_kw):
    timeline = hours(4)
    draining, no_cars = np.full(4, -0.5), Flexibility.empty(timeline)
    lookout = ReschedulingModel(
        draining, draining, np.zeros(4), np.zeros(4), no_cars, np.ones(1), np.ones((4, 4)), cap_kw
    )
    half_full = batteries(timeline, power_kw=5, capacity_kwh=12, energy_kwh=4)
    assert lookout.offset_kw(0, half_full, lookout.asked_kw(0, 4, 0, error_kw)) == pytest.approx(offset_kw, abs=1e-3)


def idle(units):
    return ReserveMargin(
        units, np.zeros((len(units), units.steps)), np.repeat(units.energy_kwh[:, None], units.steps, axis=1)
    )


def simulated(margin, errors_kw):
    steps = errors_kw.shape[1]
    return estimate_reliability(
        margin, ONE_BUS, np.zeros(steps), TrackingAssumptions(errors_kw, 1e-9, steps, np.zeros((steps, 0)))
    )


@given(seed=st.integers(0, 10_000))
def test_the_monte_carlo_simulation_equals_a_plain_simulation(seed):
    rng = np.random.default_rng(seed)
    errors_kw, planned_kw = rng.normal(0, 2, (20, 8)), rng.uniform(-0.4, 0.4, 8)
    units = batteries(hours(8), power_kw=3, capacity_kwh=8, energy_kwh=4, efficiency=0.9)
    planned_kwh = 4 + np.cumsum(planned_kw * 0.9 ** np.sign(planned_kw))
    result = simulated(ReserveMargin(units, planned_kw[None], planned_kwh[None]), errors_kw)
    energy_kwh = np.full(20, 4.0)
    for step, asked_kw in enumerate((planned_kw - errors_kw).T):
        power_kw = np.clip(asked_kw, np.maximum(-3, -0.9 * energy_kwh), np.minimum(3, (8 - energy_kwh) / 0.9))
        energy_kwh += power_kw * 0.9 ** np.sign(power_kw)
        assert result.on_plan[step] == pytest.approx(np.mean(power_kw == asked_kw))
        assert_allclose(result.surplus_kwh[:, step], energy_kwh - planned_kwh[step], atol=1e-9)


def test_a_fast_battery_cannot_lend_its_power_to_a_slow_one():
    # Their sum, 11 kW and 55 kWh, could give 4 kW throughout.
    units = batteries(hours(4), power_kw=[10, 1], capacity_kwh=[10, 100], energy_kwh=[7.5, 50])
    assert_allclose(simulated(idle(units), np.full((1, 4), 4.0)).on_plan, [1, 1, 0, 0])


@given(total_kw=st.floats(-50, 50), seed=st.integers(0, 100))
def test_a_fleet_gives_any_total_beyond_one_dead_band(total_kw, seed):
    units = batteries(hours(1), power_kw=np.full(10, 6), capacity_kwh=100, energy_kwh=50)
    bounds = StepBounds.of(replace(units, dead_band_kw=np.full(10, 2.0)), 0, units.energy_kwh)
    shared_kw = total_kw * np.random.default_rng(seed).dirichlet(np.full(10, 3000))
    power_kw = avoid_dead_bands(shared_kw, bounds, np.zeros(10, dtype=int))
    assert ((power_kw == 0) | (np.abs(power_kw) >= 2)).all()
    assert power_kw.sum() == pytest.approx(total_kw, abs=1e-9 if abs(total_kw) > 2.001 else 1.001)


@pytest.mark.parametrize("rule", ["equal_share", "least_laxity", "consistent", "battery_first"])
def test_the_simulation_on_the_true_error_equals_a_run_under_the_same_rule(tmp_path, rule):
    scene = Scene.make(tmp_path, interval="1h", history_days=8)
    scene.meters["load_kw"] = np.random.default_rng(3).normal(50, 2, len(scene.meters))
    scene.meters.loc[scene.start, "load_kw"] += np.repeat([8, -9, 3, 12, -4, -10], 4)
    departure = local(f"{scene.start} 15:00")
    scene.cars((local(scene.start), departure, 30, 7, departure, 30))
    fast = battery(capacity_kwh=16, max_power_kw=20, efficiency=0.9)
    slow = battery(name="slow", capacity_kwh=60, max_power_kw=6)
    with mock.patch.object(reliability, "simulate_fleet", wraps=reliability.simulate_fleet) as spy:
        methods = {"plan": {"method": "deterministic", "lookahead": "0h"}, "track": "direct", "disperse": rule}
        run = scene.run(LOAD, GARAGE, fast, slow, step="1h", **methods).feeders
    classes, ports, unscheduled_kw, tracking = spy.call_args.args
    errors_kw = (scene.meters.load_kw[scene.start].to_numpy() - run.plan_kw.to_numpy()) + classes.power_kw.sum(axis=0)
    tracking = replace(tracking, errors_kw=errors_kw[None])

    def simulated_import_kw(tracking):
        deviation_kw, _ = reliability.simulate_fleet(classes, ports, unscheduled_kw, tracking)
        return run.plan_kw + errors_kw + deviation_kw[0]

    assert (run.actual_kw - run.plan_kw).abs().max() > 1
    assert_allclose(simulated_import_kw(tracking), run.actual_kw, atol=1e-6)
    assert (simulated_import_kw(replace(tracking, disperse="plan")) - run.actual_kw).abs().max() > 0.1
