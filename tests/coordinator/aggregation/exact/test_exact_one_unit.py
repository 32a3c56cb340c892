"""The two dynamic programmes, against worked cases and brute force."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from codispatch.coordinator.aggregation.exact.cvxpy_model import solve_general
from codispatch.coordinator.aggregation.exact.multipliers import Coupling
from codispatch.coordinator.aggregation.exact.packing import ENERGY_MAX, ENERGY_MIN, pack
from codispatch.coordinator.aggregation.exact.problem import FleetProblem, LimitNodes
from codispatch.coordinator.aggregation.exact.shard import Shard
from tests.coordinator.aggregation.exact.fleets import (
    assert_within_bounds,
    car,
    energies_kwh,
    oracle,
    random_fleet,
    schedule,
    units_of,
)

BINDING = np.array([1e3, 1e3])


def test_bounds_are_tightened_both_ways():
    bounds = pack(units_of([(-1, 2, [0, 0, 0, 6], [9, 9, 9, 9], 1)], 4)).bounds
    assert_allclose(bounds[:, ENERGY_MIN], [0, 2, 4, 6])
    assert_allclose(bounds[:, ENERGY_MAX], [3, 5, 7, 9])


def test_a_car_is_packed_for_its_stay_with_one_floor():
    fleet = pack(car(2, 5, 4.0, 9.0, 8))
    assert (list(fleet.first), len(fleet.bounds), list(fleet.floor_step), list(fleet.floor_kwh)) == ([2], 3, [2], [9])


def test_projection_of_a_worked_case():
    problem = FleetProblem(1.0, np.zeros(4), target_kw=np.array([3.0, 3, -3, 1]), tracking_per_kw2h=1.0)
    _, power_kw = schedule(units_of([(-2, 2, 0, 4, 1)], 4), problem, remove_circulation=False)
    assert_allclose(power_kw[0], [1.5, 1.5, -2, 1], atol=1e-12)


def test_greedy_of_a_worked_case():
    units, price = units_of([(-2, 2, 0, 4, 1)], 4), np.array([1.0, 4, 2, 5])
    solution, power_kw = schedule(units, FleetProblem(1.0, np.zeros(4), price))
    assert Shard(units).least_payment(price[None], BINDING) == pytest.approx(-14)
    assert (solution.method, solution.rounds) == ("greedy", 1)
    assert_allclose(power_kw[0], [2, -2, 1, -2], atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_least_payment_is_exact_at_positive_prices(seed):
    random = np.random.default_rng(seed)
    units, price = random_fleet(random, 10, 12, losses=True), random.uniform(0, 1, 12)
    least = oracle(units, FleetProblem(units.step_h, np.zeros(12), price), np.full(10, -1))
    assert Shard(units).least_payment(price[None], BINDING) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_negative_prices_with_losses_are_bracketed(seed):
    # Every path over a grid of energies is a physical schedule, so none may beat the bound.
    units, price = units_of([(-2, 2, 0, 3, 2.5)], 4, efficiency=0.8), np.random.default_rng(seed).uniform(-1, 0.3, 4)
    stored_kw = np.diff(list(product(np.linspace(0, 3, 13), repeat=4)), prepend=2.5)
    paths_kw = np.where(stored_kw > 0, stored_kw / 0.8, stored_kw * 0.8)
    best = (paths_kw[np.abs(paths_kw).max(axis=1) <= 2] @ price).min()
    solution, power_kw = schedule(units, FleetProblem(1.0, np.zeros(4), price))
    assert solution.lower_bound <= best + 1e-9
    assert solution.cost == pytest.approx(power_kw[0] @ price)
    assert solution.gap == pytest.approx((solution.cost - solution.lower_bound) / abs(solution.cost), abs=1e-9)
    assert_within_bounds(units, power_kw)


@pytest.mark.parametrize("max_rounds", [1, 100])
def test_a_full_battery_does_not_dissipate_by_going_both_ways(max_rounds):
    problem = FleetProblem(1.0, np.array([-5.0]), 0.15, import_per_kw2h=0.05, export_per_kw2h=0.05)
    solution, power_kw = schedule(units_of([(-5, 5, 0, 10, 10)], 1, efficiency=0.95), problem, max_rounds=max_rounds)
    assert power_kw[0, 0] == pytest.approx(0, abs=1e-6)
    assert solution.cost == pytest.approx(0.5)
    assert solution.converged


def test_the_general_solver_is_cured_of_dissipation():
    # The relaxation is paid for charging and discharging at once. A real battery must take turns, which earns less.
    units, problem = units_of([(-5, 5, 0, 10, 9)], 3, efficiency=0.8), FleetProblem(1.0, np.zeros(3), -1.0)
    shard, nodes = Shard(units), LimitNodes.of(problem)
    answer = solve_general(units, np.zeros(1, dtype=int), Coupling(problem, nodes, shard.summarise(nodes.paths, 3)))
    assert energies_kwh(units, answer.power_kw).max() == pytest.approx(10, abs=1e-6)
    assert answer.bound + 0.1 < problem.cost(answer.power_kw[0]) <= -1 / 0.8 + 1e-6  # At least it fills up.


@pytest.mark.parametrize("retention", [0.999, 0.9, 0.5])
def test_self_discharge_is_made_up_for_as_late_as_possible(retention):
    units = units_of([(-1, 20, 0, 20, 10)], 24, retention=retention, final=10)
    _, power_kw = schedule(units, FleetProblem(1.0, np.zeros(24), 0.3, 0.0))
    assert power_kw[0, -1] == pytest.approx(10 - 10 * retention**24, abs=1e-5)
    assert_allclose(power_kw[0, :-1], 0, atol=1e-4)


def test_slopes_that_cancel_only_to_rounding_keep_the_knots_sorted():
    # Repeated prices and odd efficiencies give flat stretches whose slope is a rounding error, not zero.
    random = np.random.default_rng(0)
    rows = [(-power, power, 0, capacity, capacity / 2) for power, capacity in random.integers(1, 6, (500, 2))]
    units = units_of(rows, 48, efficiency=random.uniform(0.8, 1, 500))
    solution, power_kw = schedule(
        units, FleetProblem(1.0, np.zeros(48), random.choice([0.1, 0.2, 0.3], 48)), general_up_to=0
    )
    assert solution.converged
    assert_within_bounds(units, power_kw)
