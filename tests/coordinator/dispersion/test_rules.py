from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codispatch.coordinator.aggregation.simulate import roll_out
from codispatch.coordinator.aggregation.summed_battery import summed_battery
from codispatch.coordinator.dispersion.merit_order import dispatch_level_for
from codispatch.coordinator.dispersion.rules import RULES, merit_order_of, within_groups
from codispatch.coordinator.dispersion.step_bounds import PlanTarget, StepBounds
from codispatch.coordinator.dispersion.water_filling import water_fill
from codispatch.model.flexibility import Flexibility
from codispatch.model.ports import ALL_PHASES, PHYSICAL, GroupLimitRows, Ports
from tests.units import batteries, cars, hours, random_fleet

SEEDS = st.integers(0, 10**6)
ONE_PORT = Ports.at(np.array([0]))


def bounds_of(units):
    return StepBounds.of(units, 0, units.energy_kwh)


def disperse(rule, bounds, total_kw, ports=ONE_PORT):
    order = within_groups(merit_order_of(RULES[rule], bounds, ports), bounds.units.port, ports)
    return order.at(dispatch_level_for(order.sums_kw, total_kw))


def test_water_filling_by_hand():
    assert_allclose(
        water_fill(np.zeros(3), np.array([1.0, 2, 1]), np.zeros(3), np.array([1.0, 10, 10]), 7.0), [1, 4, 2]
    )


@settings(max_examples=20)
@given(seed=SEEDS, share=st.floats(0, 1))
def test_water_filling_solves_its_quadratic_programme(seed, share):
    rng = np.random.default_rng(seed)
    aim, weight, low = rng.normal(0, 20, 12), rng.uniform(0.1, 10, 12), rng.normal(-3, 3, 12)
    high = low + rng.choice([0, 1, 8], 12)
    total = low.sum() + share * (high - low).sum()
    p = cp.Variable(12)
    problem = cp.Problem(cp.Minimize(cp.square(p - aim) @ (1 / weight)), [p >= low, p <= high, cp.sum(p) == total])
    shares = water_fill(aim, weight, low, high, total)
    assert shares.sum() == pytest.approx(total, abs=1e-9)
    assert ((shares - aim) ** 2 / weight).sum() == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)


@pytest.mark.parametrize(
    ("energy_kwh", "total_kw", "expected_kw"), [([20, 0], 10, [0, 5]), ([10, 10], 10, [5, 5]), ([20, 0], 0, [-5, 5])]
)
def test_consistent_dispersion_on_appinos_examples(energy_kwh, total_kw, expected_kw):
    bounds = bounds_of(batteries(hours(2), power_kw=[5, 5], capacity_kwh=20, energy_kwh=energy_kwh))
    assert_allclose(disperse("consistent", bounds, total_kw), expected_kw)


@settings(max_examples=20)
@given(seed=SEEDS, share=st.floats(0, 1))
def test_consistent_dispersion_minimises_equation_4_30(seed, share):
    units = random_fleet(np.random.default_rng(seed), hours(3), 5, lossy=False)
    bounds = bounds_of(units)
    total_kw = bounds.low_kw.sum() + share * (bounds.high_kw - bounds.low_kw).sum()
    power_kw = cp.Variable(len(units))
    energy_kwh = units.energy_kwh + power_kw
    lost_down = cp.pos(units.energy_due_kwh[:, 1] - energy_kwh - units.power_min_kw[:, 1])  # (4.29a)
    lost_up = cp.pos(energy_kwh + units.power_max_kw[:, 1] - units.energy_max_kwh[:, 1])  # (4.29b)
    lost = cp.sum(lost_down + lost_up)
    constraints = [power_kw >= bounds.low_kw, power_kw <= bounds.high_kw, cp.sum(power_kw) == total_kw]
    least = cp.Problem(cp.Minimize(lost), constraints).solve(cp.CLARABEL)
    power_kw.value = disperse("consistent", bounds, total_kw)
    assert all(constraint.value() for constraint in constraints)
    assert lost.value == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("rule", RULES)
@settings(max_examples=25)
@given(seed=SEEDS)
def test_whatever_is_asked_every_car_is_filled_and_every_total_is_met(rule, seed):
    rng = np.random.default_rng(seed)
    units = random_fleet(rng, hours(8), 4)

    def choose(bounds):
        total_kw = np.clip(rng.normal(0, 25), bounds.low_kw.sum(), bounds.high_kw.sum())
        known = units.capacity_kwh > 0
        target = PlanTarget(known, known * rng.normal(0, 5, 8), known * rng.normal(0, 5, 8), np.zeros(8))
        power_kw = disperse(rule, replace(bounds, target=target), total_kw)
        assert power_kw.sum() == pytest.approx(total_kw, abs=1e-9)
        assert (power_kw >= bounds.low_kw - 1e-12).all()
        assert (power_kw <= bounds.high_kw + 1e-12).all()
        return power_kw

    assert_allclose(roll_out(units, choose).energy_kwh[4:, -1], units.energy_max_kwh[4:, -1], atol=1e-9)


def test_cars_without_a_schedule_go_by_least_laxity():
    units = cars(hours(2), arrival_h=0, departure_h=[9, 4, 6], need_kwh=14, power_kw=7)
    assert_allclose(disperse("plan", bounds_of(units), 10), [0, 7, 3])


def test_batteries_do_not_even_out_their_energies_against_each_other():
    units = batteries(hours(2), power_kw=[5, 5], capacity_kwh=20, energy_kwh=[15, 5])
    target = PlanTarget(np.array([True, True]), np.array([-5.0, 5.0]), np.zeros(2), np.zeros(2))
    assert_allclose(disperse("plan", replace(bounds_of(units), target=target), 2), [0, 2])


def test_the_summed_battery_keeps_a_car_from_arrival_to_the_end():
    timeline = hours(5)
    stationary = batteries(timeline, power_kw=2, capacity_kwh=4, energy_kwh=1)
    car = cars(timeline, arrival_h=1, departure_h=4, need_kwh=10, power_kw=7)
    summed = summed_battery(Flexibility.join([stationary, car]))
    assert summed.power_max_kw.tolist() == [[2, 9, 9, 9, 2]]
    assert summed.power_min_kw.tolist() == [[-2] * 5]
    assert summed.energy_max_kwh.tolist() == [[4, 11, 14, 14, 14]]
    assert summed.energy_due_kwh.tolist() == [[0, 0, 3, 10, 10]]
    # (4.48): once the car has left, no more than the battery's 4 kWh can be sold.
    assert summed.energy_max_kwh[0, 3] - summed.energy_due_kwh[0, 4] == 4


@pytest.mark.parametrize(
    ("rule", "total_kw", "expected_kw"),
    [
        ("least_laxity", 9, [0, 0, 2, 7]),  # Cars before batteries, and the urgent one first.
        ("least_laxity", 20, [5, 1, 7, 7]),  # Then the battery with the longer time to go.
        ("least_laxity", -6, [-1, -5, 0, 0]),
        ("equal_share", 8, [2, 2, 2, 2]),
        ("equal_share", 22, [5, 5, 6, 6]),
        ("equal_share", -6, [-3, -3, 0, 0]),
    ],
)
def test_the_rules_without_a_plan_by_hand(rule, total_kw, expected_kw):
    stationary = batteries(hours(2), power_kw=[5, 5], capacity_kwh=40, energy_kwh=[10, 30])
    plugged = cars(hours(2), arrival_h=0, departure_h=[9, 4], need_kwh=14, power_kw=7)
    assert_allclose(disperse(rule, bounds_of(Flexibility.join([stationary, plugged])), total_kw), expected_kw)


@pytest.mark.parametrize("rule", RULES)
@settings(max_examples=25)
@given(seed=SEEDS, total_kw=st.floats(-40, 40))
def test_nested_limits_hold_and_cost_no_reach(rule, seed, total_kw):
    rng = np.random.default_rng(seed)
    units = batteries(hours(2), power_kw=rng.uniform(1, 8, 6), capacity_kwh=99, energy_kwh=50, port=[0, 0, 1, 1, 2, 2])
    (inner_kw, outer_kw), rated_kw = rng.uniform(0, 12, 2), units.rated_kw
    limits_kw, share = np.array([[inner_kw], [outer_kw]]), np.array([[1.0, 0, 0], [1, 1, 0]])
    limits = GroupLimitRows(
        np.arange(2), np.full(2, ALL_PHASES), share, np.zeros((2, 0)), limits_kw, limits_kw, np.full(2, PHYSICAL)
    )
    ports = Ports(np.zeros(3), np.array([0, 1, -1]), np.full(3, -1), np.array([1, -1]), limits, np.full(3, -1))
    target = PlanTarget(np.ones(6, dtype=bool), rng.normal(0, 5, 6), np.zeros(6), np.zeros(6))
    power_kw = disperse(rule, replace(bounds_of(units), target=target), total_kw, ports)
    reach_kw = min(min(rated_kw[:2].sum(), inner_kw) + rated_kw[2:4].sum(), outer_kw) + rated_kw[4:].sum()
    assert abs(power_kw[:2].sum()) <= inner_kw + 1e-9
    assert abs(power_kw[:4].sum()) <= outer_kw + 1e-9
    assert power_kw.sum() == pytest.approx(np.clip(total_kw, -reach_kw, reach_kw), abs=1e-9)


@settings(max_examples=25)
@given(seed=SEEDS, share=st.floats(0, 1))
def test_shards_that_share_a_dispatch_level_disperse_as_one_fleet(seed, share):
    units = random_fleet(np.random.default_rng(seed), hours(3), 6)
    whole, *parts = (
        merit_order_of(RULES["consistent"], bounds_of(units.take(rows)), ONE_PORT)
        for rows in np.split(np.tile(np.arange(12), 2), [12, 17])
    )
    total_kw = whole.sums_kw[1] + share * (whole.sums_kw[-1] - whole.sums_kw[1])
    level = dispatch_level_for(parts[0].sums_kw + parts[1].sums_kw, total_kw)
    assert_allclose(np.concatenate([part.at(level) for part in parts]), whole.disperse(total_kw), atol=1e-9)
