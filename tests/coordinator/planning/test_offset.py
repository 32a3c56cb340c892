"""Sossan's offset plan, against hand calculations and against every pattern of signs."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from codispatch.coordinator.planning.offset import plan_first_stage
from codispatch.model.limits import Connection
from codispatch.model.schema.methods import OffsetOptions
from tests.coordinator.planning.copper_plates import assert_sound, copper_plate, energy_kwh, random_copper_plate

BATTERY = {"power_kw": 5, "capacity_kwh": 10, "energy_kwh": 5, "efficiency": 1}
PLAIN = OffsetOptions()


def about(mean_kw, spread_kw):
    return [np.add(mean_kw, spread_kw), np.subtract(mean_kw, spread_kw)]


@pytest.mark.parametrize("size", [1e-3, 1, 6e3])
@pytest.mark.parametrize(("start_kwh", "offset_kw"), [(5, 0), (1, 0.75), (10, -1)])
def test_the_offset_frees_capacity_for_the_envelope_evenly(size, start_kwh, offset_kw):
    # Four hours of ±1 kW need the mean path to end between 4 and 6 kWh.
    battery = {"power_kw": 5 * size, "capacity_kwh": 10 * size, "energy_kwh": start_kwh * size}
    plan = plan_first_stage(copper_plate(size * np.array(about([3, 1, 4, 2], 1)), battery), PLAIN)
    assert_allclose(plan.import_kw / size, np.add([3, 1, 4, 2], offset_kw), atol=1e-3)
    assert_allclose([plan.low_kwh / size, plan.high_kwh / size], [[1, 2, 3, 4], [9, 8, 7, 6]], atol=1e-3)
    assert plan.solver.label == "clarabel"


def test_it_starts_from_where_the_inherited_steps_lead():
    plan = plan_first_stage(copper_plate(about([2] * 5, 1), BATTERY, inherited_kw=[-2]), PLAIN)
    assert_allclose(plan.import_kw, [-2] + [2.75] * 4, atol=1e-4)


def test_a_full_battery_burns_nothing():
    # Appendix A would take the 0.2 kW with no offset, by charging 1.05 kW and discharging 0.85 kW at once.
    full = BATTERY | {"energy_kwh": 10, "efficiency": 0.9}
    assert_allclose(plan_first_stage(copper_plate(about([2], 0.2), full), PLAIN).import_kw, 1.8, atol=1e-5)


def test_the_rating_and_self_discharge_move_the_offset():
    skewed = copper_plate([[8], [0], [0], [0]], BATTERY | {"capacity_kwh": 100, "energy_kwh": 50})
    assert_allclose(plan_first_stage(skewed, PLAIN).import_kw, 8 - 5, atol=1e-4)
    leaking = copper_plate(about([0], 1), BATTERY | {"energy_kwh": 1, "leak": 2.4})
    assert_allclose(plan_first_stage(leaking, PLAIN).import_kw, 0.1, atol=1e-4)


@pytest.mark.parametrize("by_limit", [False, True])
def test_a_peak_is_shaved_with_energy_taken_before(by_limit):
    limit = Connection(import_kw=4 if by_limit else np.inf)
    model = copper_plate(about([1, 1, 7], 0.5), BATTERY | {"energy_kwh": 2}, connection=limit)
    plan = plan_first_stage(model, OffsetOptions(max_import_kw=None if by_limit else 4))
    assert_allclose(plan.import_kw, [2.25, 2.25, 4], atol=1e-4)  # 3 + 1.5 kWh are needed, and 2 are there.
    assert "softened" not in plan.solver.label


def test_a_peak_that_cannot_be_shaved_is_levelled():
    plan = plan_first_stage(copper_plate([[9, 7, 8]], BATTERY | {"energy_kwh": 3}), OffsetOptions(max_import_kw=4))
    assert_allclose(plan.import_kw, 7, atol=1e-3)
    assert plan.solver.label == "clarabel, softened"


@pytest.mark.parametrize("start_kwh", [0, 5, 10])
def test_an_envelope_that_is_too_wide_centres_the_battery_without_a_spike(start_kwh):
    spread_kw = np.random.default_rng(0).uniform(1, 8, 24)
    model = copper_plate(about(np.full(24, 3), spread_kw), BATTERY | {"energy_kwh": start_kwh})
    plan = plan_first_stage(model, PLAIN)
    assert plan.solver.label == "clarabel, softened"
    assert start_kwh + plan.power_kw.sum() == pytest.approx(5, abs=0.25)
    assert np.abs(plan.power_kw).max() <= 1.5 * abs(5 - start_kwh) / 24 + 1e-3


def test_without_storage_the_plan_is_the_forecast():
    plan = plan_first_stage(copper_plate(about([3, -1], 1)), PLAIN)
    assert_allclose(plan.import_kw, [3, -1])
    assert plan.solver.label.endswith(", softened")


def least_squares_by_signs(down_kw, up_kw, battery):
    """With the signs of both paths given, (15) to (21) is a quadratic programme. Infinite if none is feasible."""
    best, eta, steps = np.inf, battery["efficiency"], np.arange(len(up_kw))
    edges = np.array([-battery["power_kw"] - down_kw, -up_kw, -down_kw, battery["power_kw"] - up_kw])
    for zone in map(np.array, product(range(3), repeat=len(up_kw))):
        low, high = np.maximum(edges[zone, steps], edges[0]), np.minimum(edges[zone + 1, steps], edges[3])
        gains = np.where([zone == 2, zone >= 1], eta, 1 / eta)

        def margin_kwh(offset_kw, gains=gains):
            least, most = battery["energy_kwh"] + np.cumsum(gains * (offset_kw + np.array([down_kw, up_kw])), axis=1)
            return np.append(least, battery["capacity_kwh"] - most)

        if (low <= high).all():
            limits = {"bounds": np.transpose([low, high]), "constraints": {"type": "ineq", "fun": margin_kwh}}
            result = minimize(lambda offset_kw: offset_kw @ offset_kw, low, tol=1e-12, **limits)
            best = min(best, result.fun if margin_kwh(result.x).min() > -1e-8 else np.inf)
    return best


@pytest.mark.parametrize("seed", range(12))
def test_against_every_pattern_of_signs(seed):
    rng = np.random.default_rng(seed)
    battery = {"power_kw": 2.5, "capacity_kwh": 5, "energy_kwh": rng.choice([0.3, 4, 4.7, 5]), "efficiency": 0.9}
    model = copper_plate(rng.normal(0, 0.9, (3, 3)), battery)
    errors_kw = model.load_kw - model.scenario_load_kw
    plan = plan_first_stage(model, PLAIN)
    if plan.solver.label.endswith(", softened"):
        # The search is local. It may miss an offset that fits the envelope into the last per cents of the capacity.
        smaller = battery | {"capacity_kwh": 4.75}
        assert np.isinf(least_squares_by_signs(errors_kw.min(axis=0), errors_kw.max(axis=0), smaller))
    else:
        least = least_squares_by_signs(errors_kw.min(axis=0), errors_kw.max(axis=0), battery)
        offset_kw = plan.import_kw - model.load_kw
        assert energy_kwh(offset_kw + errors_kw.min(axis=0), battery).min() > -1e-5
        assert energy_kwh(offset_kw + errors_kw.max(axis=0), battery).max() < 5 + 1e-5
        assert offset_kw @ offset_kw == pytest.approx(least, rel=1e-2, abs=1e-6)  # The optimum result is a local one.


@settings(max_examples=20)
@given(seed=st.integers(0, 10_000))
def test_no_request_is_infeasible(seed):
    model = random_copper_plate(seed)
    assert_sound(
        model, plan_first_stage(model, OffsetOptions(max_import_kw=model.load_kw.mean() if seed % 3 == 0 else None))
    )
