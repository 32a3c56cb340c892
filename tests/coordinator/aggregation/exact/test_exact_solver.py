"""Everyday fleets, awkward ones, and what the solver promises besides the least cost."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codispatch.coordinator.aggregation.exact.paths import nested_paths
from codispatch.coordinator.aggregation.exact.problem import FleetProblem, GroupConstraints
from codispatch.coordinator.aggregation.exact.shard import LocalShards, Shard
from codispatch.coordinator.aggregation.exact.solver import solve
from codispatch.model.errors import InputError
from codispatch.model.flexibility import Flexibility
from tests.coordinator.aggregation.exact.fleets import (
    assert_within_bounds,
    car,
    excess_kwh,
    oracle,
    random_fleet,
    random_problem,
    schedule,
    units_of,
)

STEPS = 24
LOAD_KW = 4 + 6 * np.sin(np.arange(STEPS) / 3.5)
TIME_OF_USE = np.where((np.arange(STEPS) > 6) & (np.arange(STEPS) < 21), 0.3, 0.2)
SOLVERS = pytest.mark.parametrize("options", [{"general_up_to": 0}, {"max_rounds": 1}], ids=["sweeps", "general"])


def batteries(count, efficiency=1.0):
    power_kw, capacity_kwh, share = np.random.default_rng(count).uniform([2, 8, 0.2], [6, 20, 0.8], (count, 3)).T
    rows = list(zip(-power_kw, power_kw, 0 * share, capacity_kwh, share * capacity_kwh, strict=True))
    return units_of(rows, STEPS, final=share * capacity_kwh, efficiency=efficiency)


def garage(count):
    random = np.random.default_rng(count)
    stays = zip(
        random.integers(5, 11, count), random.integers(14, 22, count), random.uniform(5, 30, count), strict=True
    )
    return Flexibility.join([car(arrival, departure, 11.0, need_kwh, STEPS) for arrival, departure, need_kwh in stays])


def circulating_kw(power_kw):
    return np.minimum(np.maximum(power_kw, 0).sum(axis=0), np.maximum(-power_kw, 0).sum(axis=0)).max()


@pytest.mark.parametrize("price", [0.3, TIME_OF_USE], ids=["flat", "time of use"])
@pytest.mark.parametrize(
    ("units", "size", "import_kw"), [(batteries(1, 0.95), 0.5, 4), (batteries(10, 0.95), 4, 30), (garage(52), 1, 75)]
)
def test_everyday_fleets_need_no_general_solver(units, size, import_kw, price):
    problem, group = FleetProblem(1.0, size * LOAD_KW, price, 0.08, import_kw=import_kw), np.full(len(units), -1)
    solution, power_kw = schedule(units, problem)
    assert (solution.method, solution.converged) == ("sweeps", True)
    assert solution.rounds < 100
    assert solution.cost == pytest.approx(oracle(units, problem, group), rel=1.1e-6)
    assert excess_kwh(problem, group, power_kw) == 0
    assert_within_bounds(units, power_kw)


@pytest.mark.parametrize("import_kw", [np.inf, 11.0])
@pytest.mark.parametrize("efficiency", [1.0, 0.9])
@pytest.mark.parametrize("price", [0.0, 0.3])
def test_batteries_stay_idle_at_flat_prices(price, efficiency, import_kw):
    solution, power_kw = schedule(batteries(5, efficiency), FleetProblem(1.0, LOAD_KW, price, import_kw=import_kw))
    assert solution.converged
    assert_allclose(power_kw, 0, atol=1e-6)  # A milliwatt.


@pytest.mark.parametrize("price", [0.0, 0.3])
def test_cars_spread_their_charging_at_flat_prices(price):
    _, power_kw = schedule(car(4, 12, 11.0, 16.0, STEPS), FleetProblem(1.0, LOAD_KW, price))
    assert_allclose(power_kw[0, 4:12], 2, atol=1e-6)


@SOLVERS
@pytest.mark.parametrize("efficiency", [1.0, 0.9])
@pytest.mark.parametrize(
    "terms",
    [
        {"import_kw": 22.0},
        {"import_per_kwh": 0.3, "export_per_kwh": 0.0},
        {"import_per_kwh": TIME_OF_USE, "export_per_kwh": 0.08, "import_kw": 22.0},
        {"import_per_kwh": 0.3, "demand_per_kw": 2.0},
    ],
    ids=["free", "self-consumption", "time of use", "peak"],
)
def test_no_power_circulates_between_batteries(terms, efficiency, options):
    _, power_kw = schedule(batteries(6, efficiency), FleetProblem(1.0, 3 * LOAD_KW, **terms), **options)
    assert circulating_kw(power_kw) < 1e-3  # A watt.


def test_removing_circulation_changes_neither_the_sum_nor_any_request():
    units = Flexibility.join([batteries(300), *[car(3, 20, 7.0, 9.0, STEPS, two_way=True)] * 20])
    problem = FleetProblem(1.0, 100 * LOAD_KW, TIME_OF_USE, import_per_kw2h=1e-4, export_per_kw2h=1e-4)
    (rough, rough_kw), (smooth, smooth_kw) = (
        schedule(units, problem, remove_circulation=flag) for flag in (False, True)
    )
    assert_allclose(smooth.power_kw, rough.power_kw, atol=1e-9)
    assert circulating_kw(smooth_kw[:300]) < 0.2 * circulating_kw(rough_kw[:300])
    assert_within_bounds(units, smooth_kw)


@SOLVERS
def test_a_limit_that_only_just_suffices_holds_and_costs_no_energy(options):
    units = Flexibility.join([car(0, 4, 11.0, 30.0, 6), car(2, 6, 11.0, 30.0, 6)])
    solution, power_kw = schedule(units, FleetProblem(1.0, np.zeros(6), np.arange(1.0, 7), import_kw=10.0), **options)
    assert (power_kw.sum(axis=0) <= 10).all()
    assert solution.given_up_kwh == 0
    assert_within_bounds(units, power_kw)


@SOLVERS
def test_an_island_is_balanced_to_rounding(options):
    problem = FleetProblem(1.0, np.sin(np.arange(STEPS) * np.pi / 4), 0.3, import_kw=0.0, export_kw=0.0)
    solution, power_kw = schedule(batteries(3), problem, **options)
    assert_allclose(solution.power_kw, -problem.load_kw, atol=1e-11)
    assert_within_bounds(batteries(3), power_kw)


def test_final_energy_gives_way_before_a_car_and_a_car_before_the_limit():
    units = Flexibility.join([units_of([(-5, 5, 0, 10, 4)], 2, final=4), car(0, 2, 11.0, 10.0, 2)])
    for import_kw, expected in [(6, (0, 0, 0)), (5, (0, 0, 2)), (3, (0, 2, 4)), (-2, (2, 10, 4))]:
        solution, _ = schedule(units, FleetProblem(1.0, np.ones(2), 0.3, import_kw=import_kw))
        found = solution.excess_kw.sum(), solution.given_up_kwh, solution.final_short_kwh
        assert found == pytest.approx(expected, abs=1e-5)


def test_a_large_fleet_states_its_shortfall_without_the_general_solver():
    units = Flexibility.join([car(0, STEPS, 11.0, need_kwh, STEPS) for need_kwh in np.linspace(10, 30, 50)] * 40)
    solution, power_kw = schedule(
        units, FleetProblem(1.0, 100 * LOAD_KW, TIME_OF_USE, import_kw=1500.0), shards=4, gap=1e-4
    )
    assert (solution.method, solution.converged) == ("sweeps", True)
    assert (100 * LOAD_KW + power_kw.sum(axis=0) <= 1500).all()
    assert solution.given_up_kwh == pytest.approx(2000 * 20 - (1500 - 100 * LOAD_KW).sum(), rel=1e-4)


@pytest.mark.parametrize(
    "units",
    [
        units_of([], STEPS),
        units_of([(-5, 5, 0, 0, 0)] * 2, STEPS, efficiency=0.9),
        units_of([(0, 0, 0, 10, 5)], STEPS),
        car(3, 3, 11.0, 0.0, STEPS),
    ],
    ids=["empty", "no capacity", "no power", "no stay"],
)
@pytest.mark.parametrize("shards", [1, 3])
def test_fleets_that_can_do_nothing_leave_the_load_as_it_is(units, shards):
    problem = FleetProblem(1.0, LOAD_KW, TIME_OF_USE, 0.05, 0.01, ramp_per_kw2=0.01, demand_per_kw=3.0, import_kw=8.0)
    solution, power_kw = schedule(units, problem, shards=shards)
    assert solution.converged
    assert not power_kw.any()
    assert solution.cost == problem.cost(LOAD_KW)
    assert_allclose(solution.excess_kw[0], np.maximum(LOAD_KW - 8, 0))


def test_stays_of_one_step():
    units = Flexibility.join([car(step, step + 1, 11.0, 3.0, 3) for step in range(3)])
    assert_allclose(schedule(units, FleetProblem(1.0, np.zeros(3), 0.3, import_kw=5.0))[1], 3 * np.eye(3), atol=1e-8)


@pytest.mark.parametrize("shards", [1, 4])
def test_one_dominant_battery_does_not_stall_the_sweeps(shards):
    units = Flexibility.join([batteries(250), units_of([(-2000, 2000, 0, 4000, 2000)], STEPS, final=2000)])
    price = TIME_OF_USE + np.random.default_rng(0).normal(0, 0.02, STEPS)
    problem = FleetProblem(1.0, 150 * LOAD_KW, price, import_kw=1200.0, export_kw=600.0)
    solution, power_kw = schedule(units, problem, shards=shards, gap=1e-4, max_rounds=60, general_up_to=0)
    assert solution.converged
    assert_within_bounds(units, power_kw)


def test_pv_is_curtailed_only_beyond_the_export_limit():
    available_kw = np.array([0.0, 4, 9, 6])
    problem = FleetProblem(1.0, -available_kw, 0.3, 0.08, export_kw=5.0)
    assert_allclose(schedule(units_of([(0, available_kw, 0, np.inf, 0)], 4), problem)[1][0], [0, 0, 4, 1], atol=1e-5)


class Remote:
    """Shards that are pickled between calls, as are the messages, whose largest array is noted."""

    def __init__(self, shards):
        self.stored, self.largest = [pickle.dumps(shard) for shard in shards], 0

    def each(self, method, *args):
        shards, message = [pickle.loads(shard) for shard in self.stored], pickle.dumps((method, args))
        answers = [pickle.dumps(pickle.loads(message)[0](shard, *pickle.loads(message)[1])) for shard in shards]
        self.stored = [pickle.dumps(shard) for shard in shards]
        self.largest = max(self.largest, len(message), *map(len, answers))
        return [pickle.loads(answer) for answer in answers]


def test_results_do_not_depend_on_where_shards_live_and_messages_not_on_their_size():
    largest = []
    for count in (40, 400):
        random = np.random.default_rng(0)
        units = random_fleet(random, count, STEPS, losses=True)
        problem, group = random_problem(random, units, ("limit", "groups"), limit_share=(0.9, 1))
        shards = [
            Shard(units.take(rows), group[rows], seed) for seed, rows in enumerate(np.array_split(np.arange(count), 2))
        ]
        remote, options = Remote(shards), {"max_rounds": 10, "general_up_to": 0}
        assert solve(remote, problem, **options).cost == solve(LocalShards(shards), problem, **options).cost
        assert_array_equal(pickle.loads(remote.stored[1]).power_kw, shards[1].power_kw)
        largest.append(remote.largest)
    assert largest[1] < 1.5 * largest[0]


@SOLVERS
@pytest.mark.parametrize("efficiency", [1.0, 0.95])
def test_a_loss_correction_settles(efficiency, options):
    units = Flexibility.join([batteries(6, efficiency), garage(6)])
    shard, losses_kw, moves_kw = Shard(units), np.zeros(STEPS), []
    for _ in range(8):
        before_kw = shard.power_kw.copy()
        problem = FleetProblem(1.0, 3 * LOAD_KW + losses_kw, TIME_OF_USE, 0.08, import_kw=30.0)
        assert solve(LocalShards([shard]), problem, **options).converged
        losses_kw = 1e-3 * (shard.power_kw[::2].sum(axis=0) ** 2 + (shard.power_kw[1::2].sum(axis=0) + LOAD_KW) ** 2)
        moves_kw.append(np.abs(shard.power_kw - before_kw).max())
    assert moves_kw[-1] < 1e-3


def test_solving_the_same_problem_again_changes_nothing():
    shard, problem = Shard(garage(20)), FleetProblem(1.0, LOAD_KW, TIME_OF_USE, import_kw=40.0)
    solve(LocalShards([shard]), problem)
    before_kw = shard.power_kw.copy()
    assert solve(LocalShards([shard]), problem).rounds == 0
    assert_array_equal(shard.power_kw, before_kw)


def test_the_fast_path_does_not_import_cvxpy():
    code = "import sys, codispatch.coordinator.aggregation.exact.deliverable; sys.exit('cvxpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"load_kw": np.full(STEPS, np.nan)}, "load_kw must be finite"),
        ({"import_per_kwh": np.ones(3)}, "import_per_kwh has shape"),
        ({"export_per_kwh": 0.25}, "Export pays more than import costs in step 0"),
        ({"demand_per_kw": -1.0}, "demand_per_kw must not be negative"),
        ({"import_kw": -2.0, "export_kw": 1.0}, "limits of the connection point are crossed"),
    ],
)
def test_a_faulty_problem_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        replace(FleetProblem(1.0, LOAD_KW, TIME_OF_USE), **change)


def test_faulty_groups_are_refused():
    table = np.ones((2, STEPS))
    with pytest.raises(InputError, match="never leads to the connection point"):
        nested_paths(np.array([1, 0]))
    with pytest.raises(InputError, match="name 3 groups"):
        schedule(
            batteries(1),
            FleetProblem(1.0, LOAD_KW, groups=GroupConstraints(nested_paths(np.array([-1, 0])), table, table, table)),
            np.array([2]),
        )


def test_a_gap_that_negative_prices_leave_ends_the_sweeps_and_settles():
    shard, price = Shard(batteries(300, 0.9)), np.random.default_rng(0).normal(-0.05, 0.05, STEPS)
    first = solve(LocalShards([shard]), FleetProblem(1.0, 100 * LOAD_KW, price, import_kw=1200.0))
    assert (first.method, first.converged) == ("sweeps", False)
    assert first.rounds < 200
    assert first.gap < 0.1
    assert not first.excess_kw.any()
    again = solve(LocalShards([shard]), FleetProblem(1.0, 100 * LOAD_KW - 1e-3, price, import_kw=1200.0))
    assert_array_equal(again.power_kw, first.power_kw)
