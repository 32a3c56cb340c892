"""Problem (3.38), against closed forms, a convex solver and brute force."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from codispatch.coordinator.planning.chance_dp import ChanceConstraint, ChanceProblem, cheapest_path
from codispatch.forecast.logistic import TwoLogistics


def problem(price, *, centres=(0, 0), scale=1, level=0, power_kw=100, **changes):
    """Hours of a 13.5 kWh battery."""
    ones = np.ones(len(price))
    return ChanceProblem(
        1.0, 6.75, 1.0, 1.0, 0 * ones, 13.5 * ones, 0 * ones, price * ones, price * ones, 0.0, 0.0, 0 * ones, 0.0,
        np.multiply.outer([[-power_kw, power_kw]], ones), np.array([1e6]), 0.0, np.zeros((2, len(ones))), 1e4,
        0 * ones, 13.5 * ones, np.multiply.outer([[0.5, 0.5], centres, [scale, scale]], ones), level * ones,
        1000 * ones,
    )._replace(**changes)  # fmt: skip


@pytest.mark.parametrize(("price", "edge_kwh"), [(1, 2.19736), (-1, 11.30264)])
def test_a_price_drives_the_energy_to_the_edge_of_the_constraint(price, edge_kwh):
    # |e − 6.75| ≤ s · arccosh(sinh w / level − cosh w), with w = capacity / 2s.
    assert cheapest_path(problem([price], level=0.9))[0] == pytest.approx(edge_kwh, abs=1e-5)


def test_a_level_out_of_reach_gets_the_best_probability():
    path_kwh, cost = cheapest_path(problem([0], scale=4, level=0.9, start_kwh=1.0))
    assert path_kwh == pytest.approx(6.75, abs=1e-4)
    assert cost == pytest.approx(1000 * (0.9 - np.tanh(13.5 / 16)))


@pytest.mark.parametrize(("start_kwh", "edge_kwh"), [(6, 1.3045), (7, 12.1955)])
def test_of_two_intervals_it_takes_the_cheaper(start_kwh, edge_kwh):
    two = problem([0], centres=(-10, 10), level=0.45, start_kwh=float(start_kwh), tracking_per_kw2h=0.01)
    assert cheapest_path(two)[0] == pytest.approx(edge_kwh, abs=1e-4)


def test_a_full_battery_burns_nothing():
    # Charging 5 kW and discharging 4.5 kW at once would cut the cost of this export to 0.34.
    full = problem([0.15], start_kwh=13.5, efficiency=0.95, load_kw=np.array([-5.0]), export_per_kw2h=0.05)
    assert_allclose(np.hstack(cheapest_path(full)), [13.5, 0.5], atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_where_it_is_convex_it_equals_the_interval_qp(seed):
    rng = np.random.default_rng(seed)
    buy, load_kw = rng.uniform(0.2, 0.4, 30), rng.normal(1, 1, 30)
    tariff = {"export_per_kwh": np.full(30, 0.15), "import_per_kw2h": 0.05, "export_per_kw2h": 0.01}
    ours = cheapest_path(problem(buy, level=0.9, power_kw=2, efficiency=0.95, load_kw=load_kw, **tariff))[1]
    charge, discharge, bought, sold = (cp.Variable(30, nonneg=True) for _ in range(4))
    energy_kwh = 6.75 + cp.cumsum(0.95 * charge - discharge / 0.95)
    cost = buy @ bought - 0.15 * cp.sum(sold) + 0.05 * cp.sum_squares(bought) + 0.01 * cp.sum_squares(sold)
    rows = [bought - sold == load_kw + charge - discharge, charge <= 2, discharge <= 2]
    rows.append(cp.abs(energy_kwh - 6.75) <= np.arccosh(np.sinh(6.75) / 0.9 - np.cosh(6.75)))
    assert ours == pytest.approx(cp.Problem(cp.Minimize(cost), rows).solve(cp.CLARABEL), rel=1e-5)


@settings(max_examples=15)
@given(seed=st.integers(0, 10_000))
def test_no_path_on_a_fine_grid_is_cheaper(seed):
    """With two modes, negative prices, losses and a dead band."""
    rng = np.random.default_rng(seed)
    price, centres, scale, level = rng.normal(0, 1, 2), rng.normal(0, 6, 2), rng.uniform(0.5, 3), rng.uniform(0.3, 0.9)
    stated = problem(price, centres=centres, scale=scale, level=level, power_kw=6, efficiency=0.9, dead_band_kw=1.0)

    def cost(energy_kwh):
        stored_kw = np.diff(energy_kwh, prepend=6.75)
        power_kw = stored_kw / 0.9 ** np.sign(stored_kw)
        allowed = (abs(power_kw) <= 6 + 1e-6) & ((abs(power_kw) >= 1 - 1e-6) | (abs(power_kw) < 1e-6))
        within = sum(expit((energy_kwh - c) / scale) - expit((energy_kwh - 13.5 - c) / scale) for c in centres) / 2
        return np.where(allowed, price * power_kw + 1000 * np.maximum(level - within, 0), np.inf).sum(axis=-1)

    least = cost(np.mgrid[0:13.5:271j, 0:13.5:271j].reshape(2, -1).T).min()
    # Which side of the dead band is best is settled on a first grid of 0.28 kWh.
    assert cost(cheapest_path(stated)[0]) <= least + 0.28 * np.abs(price).sum() + 1e-3 * abs(least)


def test_out_of_reach_the_probabilities_peak_where_empty_and_full_are_equally_likely():
    drain = TwoLogistics(np.array([[0.7], [0.3]]), np.array([[-2.0], [5.0]]), np.array([[1.0], [5.0]]))
    scan_kwh = np.linspace([0], [10], 1001)
    constraint = ChanceConstraint(drain, np.zeros(1), np.full(1, 10), scan_kwh)
    peak_kwh, moved_kwh = (
        scan_kwh[version.probability(scan_kwh).argmax()] for version in (constraint, constraint.softened(0.95)[0])
    )
    assert moved_kwh > peak_kwh + 1
    assert 1 - drain.cdf(moved_kwh) == pytest.approx(drain.cdf(moved_kwh - 10), abs=2e-3)
    kept, level = constraint.softened(0.5)
    assert_allclose([*kept.error.centre, level], [[-2], [5], [0.5]])
