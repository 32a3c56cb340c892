"""Random fleets against the per-device problem."""

import numpy as np
import pytest

from tests.coordinator.exact.fleets import (
    COSTS,
    assert_within_bounds,
    excess_kwh,
    oracle,
    random_fleet,
    random_task,
    schedule,
)

CASES = [*[(name,) for name in COSTS], COSTS]


def case(costs, losses, count=12, **options):
    random = np.random.default_rng([CASES.index(costs), losses, count])
    units = random_fleet(random, count, 16, losses=losses)
    return units, *random_task(random, units, costs, **{"room": (1, 1.1)} | options)


def assert_optimal(units, task, group, solution, power_kw):
    least = oracle(units, task, group)
    assert solution.converged
    assert solution.cost == pytest.approx(least, rel=1.1e-6, abs=1e-6)  # The gap asked for, and the oracle's own.
    assert solution.lower_bound <= least + 1e-7 * abs(least)
    assert solution.power_kw == pytest.approx(power_kw.sum(axis=0), abs=1e-10)
    assert excess_kwh(task, group, power_kw) == 0
    assert not solution.excess_kw.any()
    assert solution.given_up_kwh == 0
    assert_within_bounds(units, power_kw)


@pytest.mark.parametrize("losses", [False, True])
@pytest.mark.parametrize("costs", CASES, ids="+".join)
def test_schedules_are_optimal(costs, losses):
    units, task, group = case(costs, losses)
    assert_optimal(units, task, group, *schedule(units, task, group))
