"""Profiles that the summed battery allows, and whether the units can really follow them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from codispatch.coordinator.aggregation.exact.deliverable import check_deliverable
from codispatch.coordinator.aggregation.exact.problem import FleetProblem
from tests.coordinator.aggregation.exact.fleets import assert_within_bounds, oracle, random_fleet, schedule, units_of

FAST_AND_SLOW = [(-100, 100, 0, 200, 100), (-1, 1, 0, 1000, 500)]


@pytest.mark.parametrize(
    ("rows", "profile_kw", "nearest_kw", "shortfall_kwh"),
    [
        pytest.param([(-5, 5, 0, 20, 20), (-5, 5, 0, 20, 0)], [10], [5], 5, id="Appino's example 1"),
        pytest.param([(0, 1, 0, 1, 0), (0, 1, 0, 3, 0)], [2, 2], [1.5, 1.5], 1, id="smallest"),
        pytest.param([(-1, 1, 0, 4, 3), (-1, 1, 0, 4, 1)], [2, 2], [1.5, 1.5], 1, id="twins"),
        pytest.param(FAST_AND_SLOW, [101] * 2, [51] * 2, 100, id="fast and slow"),
        pytest.param(FAST_AND_SLOW, [101] * 5, [21] * 5, 400, id="fast and slow for longer"),
        pytest.param(FAST_AND_SLOW, [-101] * 2, [-51] * 2, 100, id="fast and slow discharging"),
    ],
)
def test_undeliverable_profiles_get_a_proof(rows, profile_kw, nearest_kw, shortfall_kwh):
    verdict = check_deliverable(units_of(rows, len(profile_kw)), np.array(profile_kw, dtype=float))
    assert verdict.deliverable is False
    assert_allclose(verdict.nearest_kw, nearest_kw, atol=1e-4)  # The default tolerance.
    assert verdict.shortfall_kwh == pytest.approx(shortfall_kwh, abs=1e-4)
    assert list(verdict.proof.steps) == list(range(len(profile_kw)))
    assert (verdict.proof.asked_kwh, verdict.proof.possible_kwh) == pytest.approx((sum(profile_kw), sum(nearest_kw)))


def test_appinos_example_2_is_shared_equally():
    verdict = check_deliverable(units_of([(-5, 5, 0, 20, 10)] * 2, 1), np.array([10.0]))
    assert (verdict.deliverable, verdict.proof) == (True, None)
    assert_allclose(verdict.power_kw, 5, atol=1e-4)


def test_scaled_copies_deliver_all_that_their_sum_can():
    profile_kw = np.array([4.0, 4, 4, -4, -4, -4, -4])
    verdict = check_deliverable(units_of([(-1, 1, 0, 4, 1), (-3, 3, 0, 12, 3)], 7), profile_kw)
    assert verdict.deliverable
    assert_allclose(verdict.power_kw, np.outer([0.25, 0.75], profile_kw), atol=1e-4)


def test_fast_and_slow_earn_less_than_their_sum_claims():
    problem = FleetProblem(1.0, np.zeros(5), np.arange(1.0, 6))
    solution, _ = schedule(units_of(FAST_AND_SLOW, 5), problem)
    assert_allclose(solution.power_kw, [99, -1, -1, -101, -101], atol=1e-6)
    assert solution.cost == pytest.approx(-815)
    assert schedule(units_of([np.sum(FAST_AND_SLOW, axis=0)], 5), problem)[0].cost == pytest.approx(-1515)


@pytest.mark.parametrize("losses", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_sums_of_schedules_are_deliverable(seed, losses):
    random = np.random.default_rng(seed)
    units = random_fleet(random, 12, 16, losses=losses)
    profile_kw = schedule(units, FleetProblem(units.step_h, np.zeros(16), random.uniform(0.1, 1, 16)))[0].power_kw
    verdict = check_deliverable(units, profile_kw)
    assert verdict.deliverable
    assert_allclose(verdict.power_kw.sum(axis=0), profile_kw, atol=1e-4)
    assert_within_bounds(units, verdict.power_kw)


@pytest.mark.parametrize("seed", range(4))
def test_without_losses_the_proof_and_the_shortfall_are_exact(seed):
    random = np.random.default_rng(seed)
    units, profile_kw, group = random_fleet(random, 8, 12), random.uniform(-30, 40, 12), np.full(8, -1)
    verdict, nothing = check_deliverable(units, profile_kw), np.zeros(12)
    least_error = oracle(
        units, FleetProblem(units.step_h, nothing, committed_kw=profile_kw, deviation_per_kwh=1.0), group
    )
    assert verdict.shortfall_kwh == pytest.approx(least_error, abs=1e-3)
    sign = np.sign(verdict.proof.asked_kwh - verdict.proof.possible_kwh)
    extreme = oracle(
        units, FleetProblem(units.step_h, nothing, -sign * np.isin(np.arange(12), verdict.proof.steps)), group
    )
    assert verdict.proof.possible_kwh == pytest.approx(-sign * extreme, abs=1e-6)


def test_with_losses_a_profile_can_fail_without_any_set_showing_it():
    # Each step alone and both together are within reach, but the round trip loses what the last step asks for.
    verdict = check_deliverable(units_of([(-4, 4, 0, 10, 2)], 2, efficiency=0.5), np.array([1.0, -1.9]))
    assert (verdict.deliverable, verdict.proof) == (False, None)


def test_a_profile_that_only_waste_could_follow_is_left_open():
    verdict = check_deliverable(units_of([(-5, 5, 0, 10, 10)], 2, efficiency=0.9), np.array([0, 0.2]))
    assert (verdict.deliverable, verdict.proof) == (None, None)
    assert 0 < verdict.shortfall_kwh < 0.21
