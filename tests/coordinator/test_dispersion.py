from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codispatch.coordinator.dispersion import RULES, Aim, Room, consistent, disperse, follow_plan
from codispatch.coordinator.level_rule import level_rule
from codispatch.coordinator.schedules import roll_out
from codispatch.coordinator.summed_battery import SummedBattery
from codispatch.model.flexibility import Flexibility
from tests.units import batteries, cars, hours, random_fleet

SEEDS = st.integers(0, 10**6)


def room_of(units):
    return Room.of(units, 0, units.energy_kwh)


def test_the_level_rule_by_hand():
    assert_allclose(level_rule(np.zeros(3), np.array([1, 2, 1]), np.zeros(3), np.array([1, 10, 10]), 7), [1, 4, 2])


@settings(max_examples=20)
@given(seed=SEEDS, share=st.floats(0, 1))
def test_the_level_rule_solves_its_quadratic_programme(seed, share):
    rng = np.random.default_rng(seed)
    aim, weight, low = rng.normal(0, 20, 12), rng.uniform(0.1, 10, 12), rng.normal(-3, 3, 12)
    high = low + rng.choice([0, 1, 8], 12)
    total = low.sum() + share * (high - low).sum()
    p = cp.Variable(12)
    problem = cp.Problem(cp.Minimize(cp.square(p - aim) @ (1 / weight)), [p >= low, p <= high, cp.sum(p) == total])
    shares = level_rule(aim, weight, low, high, total)
    assert shares.sum() == pytest.approx(total, abs=1e-9)
    assert ((shares - aim) ** 2 / weight).sum() == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)


@pytest.mark.parametrize(
    ("energy_kwh", "total_kw", "expected_kw"), [([20, 0], 10, [0, 5]), ([10, 10], 10, [5, 5]), ([20, 0], 0, [-5, 5])]
)
def test_consistent_dispersion_on_appinos_examples(energy_kwh, total_kw, expected_kw):
    room = room_of(batteries(hours(2), power_kw=[5, 5], capacity_kwh=20, energy_kwh=energy_kwh))
    assert_allclose(consistent(room, room.nearest_kw(total_kw, most_kw=np.inf)), expected_kw)


@settings(max_examples=20)
@given(seed=SEEDS, share=st.floats(0, 1))
def test_consistent_dispersion_minimises_equation_4_30(seed, share):
    units = random_fleet(np.random.default_rng(seed), hours(3), 5, lossy=False)
    room = room_of(units)
    total_kw = room.low_kw.sum() + share * (room.high_kw - room.low_kw).sum()
    power_kw = cp.Variable(len(units))
    energy_kwh = units.energy_kwh + power_kw
    lost_down = cp.pos(units.energy_due_kwh[:, 1] - energy_kwh - units.power_min_kw[:, 1])  # (4.29a)
    lost_up = cp.pos(energy_kwh + units.power_max_kw[:, 1] - units.energy_max_kwh[:, 1])  # (4.29b)
    lost = cp.sum(lost_down + lost_up)
    bounds = [power_kw >= room.low_kw, power_kw <= room.high_kw, cp.sum(power_kw) == total_kw]
    least = cp.Problem(cp.Minimize(lost), bounds).solve(cp.CLARABEL)
    power_kw.value = consistent(room, total_kw)
    assert all(bound.value() for bound in bounds)
    assert lost.value == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("rule", RULES)
@settings(max_examples=25)
@given(seed=SEEDS)
def test_whatever_is_asked_every_car_is_filled_and_every_total_is_met(rule, seed):
    rng = np.random.default_rng(seed)
    units = random_fleet(rng, hours(8), 4)

    def choose(room):
        total_kw = room.nearest_kw(rng.normal(0, 25), most_kw=np.inf)
        known = units.capacity_kwh > 0
        aim = Aim(known, known * rng.normal(0, 5, 8), known * rng.normal(0, 5, 8), np.zeros(8))
        power_kw = disperse(RULES[rule], replace(room, aim=aim), total_kw)
        assert power_kw.sum() == pytest.approx(total_kw, abs=1e-9)
        assert (power_kw >= room.low_kw - 1e-12).all()
        assert (power_kw <= room.high_kw + 1e-12).all()
        return power_kw

    assert_allclose(roll_out(units, choose).energy_kwh[4:, -1], units.energy_max_kwh[4:, -1], atol=1e-9)


def test_cars_without_a_schedule_go_by_least_laxity():
    units = cars(hours(2), arrival_h=0, departure_h=[9, 4, 6], need_kwh=14, power_kw=7)
    assert_allclose(follow_plan(room_of(units), 10), [0, 7, 3])


def test_batteries_do_not_even_out_their_energies_against_each_other():
    units = batteries(hours(2), power_kw=[5, 5], capacity_kwh=20, energy_kwh=[15, 5])
    aim = Aim(np.array([True, True]), np.array([-5.0, 5.0]), np.zeros(2), np.zeros(2))
    assert_allclose(follow_plan(replace(room_of(units), aim=aim), 2), [0, 2])


def test_the_summed_battery_keeps_a_car_from_arrival_to_the_end():
    timeline = hours(5)
    stationary = batteries(timeline, power_kw=2, capacity_kwh=4, energy_kwh=1)
    car = cars(timeline, arrival_h=1, departure_h=4, need_kwh=10, power_kw=7)
    summed = SummedBattery.of(Flexibility.join([stationary, car]))
    assert summed.power_max_kw.tolist() == [2, 9, 9, 9, 2]
    assert summed.power_min_kw.tolist() == [-2] * 5
    assert summed.energy_max_kwh.tolist() == [4, 11, 14, 14, 14]
    assert summed.energy_due_kwh.tolist() == [0, 0, 3, 10, 10]
