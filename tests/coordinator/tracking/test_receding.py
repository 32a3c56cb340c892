from dataclasses import replace

import cvxpy as cp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codispatch.coordinator.tracking.receding import receding_powers
from codispatch.model.flexibility import Flexibility
from codispatch.model.timeline import Timeline
from tests.units import batteries, cars

HOURS = Timeline(0, 3600, 6, "UTC")
LEAVES_H = np.array([3, 6])


def station(start_kwh, efficiency=1):
    """A battery of 5 kW and 13 kWh, and two cars that need 4 kWh and can take 14."""
    plugged = cars(HOURS, arrival_h=[0, 0], departure_h=LEAVES_H, need_kwh=4, power_kw=10)
    most_kwh = np.minimum(plugged.power_max_kw.cumsum(axis=1), 14)
    battery = batteries(HOURS, power_kw=5, capacity_kwh=13, energy_kwh=start_kwh, efficiency=efficiency)
    return Flexibility.join([battery, replace(plugged, energy_max_kwh=most_kwh, reserve_kwh=np.full(2, 10.0))])


@settings(max_examples=10)
@given(seed=st.integers(0, 10_000))
def test_it_equals_the_literal_problem(seed):
    rng = np.random.default_rng(seed)
    asked_kw, start_kwh = rng.normal(3, 5, 6), rng.uniform(0, 13)
    power_kw = cp.Variable((3, 6))
    energy_kwh, plugged = cp.cumsum(power_kw, axis=1), np.arange(6) < LEAVES_H[:, None]
    rows = [cp.abs(power_kw[0]) <= 5, start_kwh + energy_kwh[0] >= 0, start_kwh + energy_kwh[0] <= 13]
    rows += [power_kw[1:] >= 0, power_kw[1:] <= 10 * plugged, energy_kwh[1:, -1] >= 4, energy_kwh[1:, -1] <= 14]
    cost = 1000 * (1 - np.arange(6) / 12) @ cp.abs(cp.sum(power_kw, axis=0) - asked_kw)
    cost += np.array([0.06, 0.03]) @ cp.square(energy_kwh[1:, -1] - 4) + 1e-3 * cp.sum_squares(power_kw)
    least = cp.Problem(cp.Minimize(cost), rows).solve(cp.CLARABEL)
    power_kw.value = receding_powers(station(start_kwh), asked_kw)
    assert max(np.max(row.violation()) for row in rows) < 1e-5
    assert abs(cost.value - least) < 1e-3 + 1e-6 * least  # The solvers' own gaps.


def test_a_surplus_fills_the_battery_first_and_then_mostly_the_last_to_leave():
    power_kw = receding_powers(station(3, efficiency=0.95), np.full(6, 4.0))
    assert_allclose(power_kw.sum(axis=0), 4, atol=1e-5)
    surplus_kwh = 24 - 8 - 10 / 0.95
    assert_allclose(power_kw.sum(axis=1), [10 / 0.95, 4 + surplus_kwh / 3, 4 + 2 * surplus_kwh / 3], atol=0.1)
