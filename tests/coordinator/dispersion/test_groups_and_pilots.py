from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codispatch.coordinator.baselines.charging_rules import Bookings, ChargingStays, charge_cars
from codispatch.coordinator.dispersion.pilots import PilotAllocator, SentPilots
from codispatch.coordinator.dispersion.rules import RULES, merit_order_of, within_groups
from codispatch.coordinator.dispersion.step_bounds import StepBounds
from codispatch.model.drivers import Pilots
from codispatch.model.ports import ALL_PHASES, PHYSICAL, GroupLimitRows, Ports, phase_share
from codispatch.model.timeline import Timeline
from tests.units import cars

KW_PER_A = 0.23
PHASE = np.array([0, 1, 2, ALL_PHASES])  # of the four ports


def site(rng, count, timeline):
    """Cars on single phases and on all, under a limit on each phase."""
    port, limit_kw = rng.integers(0, 4, count), KW_PER_A * rng.uniform(0, 60, (3, 1))
    kw_per_a = KW_PER_A * np.where(port == 3, 3, 1)
    power_kw = kw_per_a * rng.choice([16, 31.5], count)
    units = cars(timeline, arrival_h=0, departure_h=9, need_kwh=rng.uniform(3, 30, count), power_kw=power_kw, port=port)
    phases, zeros = np.arange(3), np.zeros(4, dtype=int)
    limits = GroupLimitRows(
        0 * phases, phases, phase_share(phases, PHASE), np.zeros((3, 0)), limit_kw, limit_kw, np.full(3, PHYSICAL)
    )
    return units, Ports(zeros, zeros, zeros - 1, np.array([-1]), limits, zeros - 1), kw_per_a


def limited(rule, bounds, ports):
    return within_groups(merit_order_of(RULES[rule], bounds, ports), bounds.units.port, ports)


@settings(max_examples=60)
@given(seed=st.integers(0, 10_000), rule=st.sampled_from(list(RULES)), count=st.integers(1, 12))
def test_every_phase_holds_and_a_car_waits_only_behind_a_full_one(seed, rule, count):
    units, ports, _ = site(np.random.default_rng(seed), count, Timeline(0, 300, 2, "UTC"))
    bounds = StepBounds.of(units, 0, units.energy_kwh)
    power_kw, share = limited(rule, bounds, ports).top_kw, ports.limits.share[:, units.port]
    spare_kw = ports.limits.import_kw[:, 0] - share @ power_kw
    assert (spare_kw >= -1e-9).all()
    assert ((share > 0) & (spare_kw[:, None] < 1e-9)).any(axis=0)[power_kw < bounds.high_kw - 1e-9].all()


def first_step(stays, share, capacity_kw, step_s, by_laxity):
    """Return the power at each port and each car's energy after one step of a baseline's rule."""
    count = len(stays.port)
    port_kw, delivered_kwh = np.zeros(share.shape[1]), np.zeros(count)
    left_kw = np.array(capacity_kw[:, 0], dtype=float)
    charge_cars(
        stays, Bookings.none(count), by_laxity, np.arange(count), 0, step_s, share, left_kw, delivered_kwh, port_kw
    )
    return port_kw, delivered_kwh


@settings(max_examples=40)
@given(seed=st.integers(0, 10_000), count=st.integers(1, 12))
def test_the_loops_equal_share_is_that_of_the_baseline(seed, count):
    units, ports, _ = site(np.random.default_rng(seed), count, Timeline(0, 300, 2, "UTC"))
    power_kw, zeros = limited("equal_share", StepBounds.of(units, 0, units.energy_kwh), ports).top_kw, np.zeros(count)
    stays = ChargingStays(units.port, zeros, zeros + 9e3, units.need_kwh, units.rated_kw, zeros)
    assert_allclose(
        12 * first_step(stays, ports.limits.share, ports.limits.import_kw, 300, False)[1], power_kw, atol=1e-9
    )


@settings(max_examples=40)
@given(seed=st.integers(0, 10_000), count=st.integers(1, 10), tick_s=st.sampled_from([30, 300]))
def test_pilots_are_legal_keep_the_limits_and_do_not_chatter(seed, count, tick_s):
    rng = np.random.default_rng(seed)
    units, ports, kw_per_a = site(rng, count, first := Timeline(0, tick_s, 2, "UTC"))
    pilots = Pilots(units.unit, 6 * kw_per_a, kw_per_a, units.rated_kw, np.full(count, 4.0 * tick_s))
    sent, history_kw, share = SentPilots.none(), [np.zeros(count)], ports.limits.share[:, units.port]
    for step in range(14):
        bounds = StepBounds.of(replace(units, laxity_h=rng.uniform(1, 5, count)), 0, units.energy_kwh)
        tick = PilotAllocator(bounds, pilots, sent, first.window(step, 1))
        order = limited("least_laxity", bounds := tick.discretise_bounds(bounds), ports)
        wish_kw = order.disperse(max(rng.uniform(0, 60), order.sums_kw[2]))
        bounds, sent = tick.assign_pilots(bounds, wish_kw, ports)
        pilot_a, full = bounds.high_kw / kw_per_a, bounds.high_kw == units.rated_kw
        assert (full | (pilot_a == 0) | ((pilot_a > 6 - 1e-6) & np.isclose(pilot_a, pilot_a.round()))).all()
        assert bounds.high_kw.sum() <= wish_kw.sum() + 1e-6
        drawn_kw = np.maximum(bounds.high_kw, history_kw[-1]) if tick_s == 30 else bounds.high_kw
        assert (share @ drawn_kw <= ports.limits.import_kw[:, 0] + 1e-6).all()
        history_kw.append(bounds.high_kw)
    for on in (np.array(history_kw) > 0).T:
        assert np.diff(np.flatnonzero(np.diff(on))).min(initial=4) >= 4


def test_least_laxity_serves_in_turn():
    stays = ChargingStays(
        np.zeros(2, dtype=int),
        np.zeros(2),
        np.full(2, 7200.0),
        np.array([7.0, 14]),
        np.full(2, 7.0),
        np.array([3600.0, 0]),
    )
    port_kw, delivered_kwh = first_step(stays, np.ones((1, 1)), np.full((1, 1), 10.0), 3600, True)
    assert port_kw.item() == pytest.approx(10)
    assert_allclose(delivered_kwh, [3, 7])
