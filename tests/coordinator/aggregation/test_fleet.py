"""The public interface for arrays of bounds."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codispatch import Fleet, Group, InputError

NAMES = ("power_min_kw", "power_max_kw", "energy_min_kwh", "energy_max_kwh", "initial_kwh")
FAST_AND_SLOW = [(-100, 100, 0, 200, 100), (-1, 1, 0, 1000, 500)]


def fleet_of(devices, steps, **changes):
    columns = np.reshape(devices, (-1, 5)).T
    return Fleet(**dict(zip(NAMES, columns, strict=True)) | {"step_h": 1, "steps": steps} | changes)


def random_bounds(rng, count=6, steps=10):
    """Bounds around a random path, so that they can be met."""
    plugged = rng.random((count, steps)) < 0.8
    low_kw, high_kw = -rng.choice([0, 3.0], (count, 1)) * plugged, rng.uniform(1, 5, (count, 1)) * plugged
    initial_kwh = rng.uniform(0, 5, count)
    path_kwh = initial_kwh[:, None] + np.cumsum(rng.uniform(low_kw, high_kw), axis=1)
    low_kwh, high_kwh = (path_kwh + sign * rng.choice([0.5, 4, 30], path_kwh.shape) for sign in (-1, 1))
    return dict(zip(NAMES, (low_kw, high_kw, low_kwh, high_kwh, initial_kwh), strict=True))


@pytest.mark.parametrize(
    ("devices", "profile_kw", "shortfall_kwh"),
    [
        ([(-5, 5, 0, 20, 20), (-5, 5, 0, 20, 0)], [10], 5),
        ([(-5, 5, 0, 20, 10)] * 2, [10], 0),
        ([(0, 1, 0, 1, 0), (0, 1, 0, 3, 0)], [2, 2], 1),
        ([(-1, 1, 0, 4, 3), (-1, 1, 0, 4, 1)], [2, 2], 1),
        (FAST_AND_SLOW, [101] * 5, 400),
        ([(-1, 1, 0, 4, 1), (-3, 3, 0, 12, 3)], [4, 4, 4, -4, -4, -4, -4], 0),
    ],
)
def test_the_summed_battery_allows_profiles_that_the_devices_cannot_deliver(devices, profile_kw, shortfall_kwh):
    fleet = fleet_of(devices, len(profile_kw))
    verdict = fleet.deliver(profile_kw)
    assert fleet.assumptions().all()
    assert fleet.summed().deliver(profile_kw).deliverable
    assert verdict.deliverable == (shortfall_kwh == 0) == (verdict.proof is None)
    assert verdict.shortfall_kwh == pytest.approx(shortfall_kwh, abs=1e-3)


def test_the_summed_battery_claims_more_than_the_optimum():
    fleet = fleet_of(FAST_AND_SLOW, 5)
    exact = fleet.schedule(import_per_kwh=[1, 2, 3, 4, 5])
    assert_allclose(exact.import_kw, [99, -1, -1, -101, -101], atol=1e-6)
    assert (exact.cost, exact.lower_bound) == pytest.approx((-815, -815))
    assert fleet.summed().schedule(import_per_kwh=[1, 2, 3, 4, 5]).cost == pytest.approx(-1515)


def test_the_assumptions_by_hand():
    # The first is too fast for its size; the second has a floor that rises by 3 in a step of 1 kW.
    fleet = fleet_of([(-5, 5, 0, 4, 2), (-1, 1, 0, 9, 5), (-1, 1, 0, 9, 5)], 2, energy_min_kwh=[[0, 0], [0, 3], [0, 1]])
    assert fleet.assumptions().tolist() == [[True, False, True], [False, True, True]]


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_nested_groups_against_the_problem_stated_directly(seed):
    rng = np.random.default_rng(seed)
    bounds, price, load_kw = random_bounds(rng), rng.uniform(-1, 3, 10), rng.normal(0, 3, 10)
    reference_kw = Fleet(**bounds, step_h=1).schedule(target_kw=0).power_kw  # The limits leave room for this.
    groups = [
        Group(rows, import_limit_kw=reference_kw[rows].sum(axis=0) + 1.5, load_kw=1)
        for rows in ([0, 1, 2, 3], [1, 2], [5])
    ]
    result = Fleet(**bounds, step_h=1).schedule(
        load_kw=load_kw, import_per_kwh=price, export_per_kwh=price - 1, groups=groups
    )

    power_kw = cp.Variable((6, 10))
    energy_kwh, g = bounds["initial_kwh"][:, None] + cp.cumsum(power_kw, axis=1), load_kw + cp.sum(power_kw, axis=0)
    constraints = [power_kw >= bounds["power_min_kw"], power_kw <= bounds["power_max_kw"]]
    constraints += [energy_kwh >= bounds["energy_min_kwh"], energy_kwh <= bounds["energy_max_kwh"]]
    constraints += [1 + cp.sum(power_kw[group.devices], axis=0) <= group.import_limit_kw for group in groups]
    least = cp.Problem(cp.Minimize((price - 1) @ g + cp.sum(cp.pos(g))), constraints).solve(cp.CLARABEL)
    power_kw.value = result.power_kw
    assert max(constraint.violation().max() for constraint in constraints) < 1e-7
    assert result.cost == pytest.approx(least, rel=1e-4, abs=1e-4)
    assert result.lower_bound <= least + 1e-6
    assert_allclose(result.energy_kwh, energy_kwh.value, atol=1e-9)


@pytest.mark.parametrize("rule", ["plan", "consistent", "least_laxity", "equal_share"])
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_dispersion_keeps_every_bound_whatever_is_asked(rule, seed):
    rng = np.random.default_rng(seed)
    bounds = random_bounds(rng)
    fleet, energy_kwh = Fleet(**bounds, step_h=1), bounds["initial_kwh"]
    plan = fleet.schedule(import_per_kwh=rng.normal(size=10))
    for step in range(10):
        energy_kwh = energy_kwh + fleet.disperse(
            rng.normal(0, 15), rule=rule, step=step, energy_kwh=energy_kwh, plan=plan
        )
        assert (energy_kwh >= bounds["energy_min_kwh"][:, step] - 1e-9).all()
        assert (energy_kwh <= bounds["energy_max_kwh"][:, step] + 1e-9).all()


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_the_plan_rule_reproduces_a_schedule(seed):
    rng = np.random.default_rng(seed)
    bounds = random_bounds(rng)
    fleet = Fleet(**bounds, step_h=1, efficiency=0.9)
    plan, energy_kwh = fleet.schedule(import_per_kwh=rng.normal(size=10)), bounds["initial_kwh"]
    for step in range(10):
        power_kw = fleet.disperse(plan.import_kw[step], rule="plan", step=step, energy_kwh=energy_kwh, plan=plan)
        assert_allclose(power_kw, plan.power_kw[:, step], atol=1e-7)
        energy_kwh = plan.energy_kwh[:, step]


def test_least_laxity_reads_the_urgency_from_the_bounds():
    due_kwh = [[0, 0, 0, 2], [0, 0, 2, 2], [0, 0, 0, 0]]
    fleet = fleet_of([(0, 1, 0, 2, 0)] * 3, 4, energy_min_kwh=due_kwh)
    assert_allclose(fleet.disperse(1.5, rule="least_laxity"), [0.5, 1, 0])


def test_curtailable_pv_is_a_device_without_energy_bounds():
    pv = Fleet(
        power_min_kw=[[-4, -6]],
        power_max_kw=0,
        energy_min_kwh=-np.inf,
        energy_max_kwh=np.inf,
        initial_kwh=[0],
        step_h=1,
    )
    assert_allclose(
        pv.schedule(load_kw=1, import_per_kwh=0.3, export_per_kwh=[0.1, -0.1]).power_kw, [[-4, -1]], atol=1e-4
    )


def test_pv_is_curtailed_last():
    fleet = fleet_of([(-5, 5, 0, 10, 5), (-4, 0, -np.inf, np.inf, 0)], 2)
    assert_allclose(fleet.schedule().power_kw, [[0, 0], [-4, -4]], atol=1e-6)
    assert_allclose(
        fleet.schedule(load_kw=2, import_per_kwh=0.3, export_per_kwh=0).power_kw, [[0, 0], [-4, -4]], atol=1e-3
    )
    assert_allclose(fleet.schedule(groups=[Group([1], export_limit_kw=3)]).power_kw[1], -3, atol=1e-3)
    for rule in ("consistent", "least_laxity", "equal_share"):
        assert_allclose([fleet.disperse(total_kw, rule=rule) for total_kw in (-2, 3)], [[2, -4], [5, -2]])
    proof = fleet.deliver([-9, -9]).proof
    assert (proof.asked_kwh, proof.possible_kwh) == pytest.approx((-18, -13))


@pytest.mark.parametrize(("energy_kwh", "efficiency", "load_kw"), [(0, 1, 20), (10, 0.95, -20), (0, 1, [10, 20])])
def test_an_overload_is_never_made_worse(energy_kwh, efficiency, load_kw):
    fleet = fleet_of([(-10, 10, 0, 10, energy_kwh)], 2, efficiency=efficiency)
    result = fleet.schedule(load_kw=load_kw, import_limit_kw=10, export_limit_kw=10, import_per_kwh=[0.1, 0.2])
    assert_allclose(result.power_kw, 0, atol=1e-3)


def test_a_large_fleet_delivers_its_own_schedule():
    rng = np.random.default_rng(0)
    fleet = fleet_of([(-kw, kw, 0, kwh, kwh / 2) for kw, kwh in rng.uniform(3, 15, (400, 2))], 24, efficiency=0.95)
    assert fleet.deliver(fleet.schedule(import_per_kwh=rng.random(24), import_per_kw2h=1e-4).import_kw).deliverable


def test_what_cannot_be_met_is_stated():
    car = fleet_of([(0, 7, 0, 30, 0)], 3, energy_min_kwh=[[0, 0, 26]], step_h=0.25)
    assert car.schedule().shortfall_kwh == pytest.approx([20.75])
    limited = car.schedule(load_kw=[0, 0, 9], import_limit_kw=4)
    assert_allclose(limited.power_kw, [[4, 4, 0]], atol=1e-3)
    assert_allclose(limited.excess_kw, [0, 0, 5], atol=1e-9)
    assert limited.shortfall_kwh == pytest.approx([24], abs=1e-3)


def test_an_empty_fleet_costs_its_load():
    fleet = fleet_of([], 2)
    assert fleet.schedule(load_kw=[1, 2], import_per_kwh=3).cost == 9
    assert fleet.disperse(5, rule="consistent").shape == (0,)
    assert not fleet.deliver([1, 0]).deliverable


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"power_max_kw": [[1, 1], [1, np.nan]]}, "Device 'van', step 1: power_max_kw is NaN"),
        ({"energy_min_kwh": [[5, 0], [0, 0]]}, "Device 'car', step 0: energy_min_kwh is above energy_max_kwh"),
        ({"power_min_kw": [-1, 2]}, "Device 'van', step 0: power_min_kw is above power_max_kw"),
        ({"power_min_kw": 0.5}, "exclude 0"),
        ({"initial_kwh": [np.nan, 1]}, "Device 'car': initial_kwh"),
        ({"efficiency": [1, 0]}, "Device 'van': efficiency"),
        ({"power_max_kw": [1, 2, 3]}, r"power_max_kw must be one number, or numbers of shape \(2, 2\), or \(2,\)"),
        ({"power_max_kw": [[1, 2], [3]]}, "power_max_kw must be"),
        ({"initial_kwh": 1}, "initial_kwh must list"),
        ({"step_h": "15min"}, "step_h must be"),
        ({"step_h": 0}, "step_h must be one finite number above 0"),
    ],
)
def test_bad_bounds_are_refused_by_device(changes, expected):
    with pytest.raises(InputError, match=expected):
        fleet_of([(-1, 1, 0, 4, 1)] * 2, 2, names=["car", "van"], **changes)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"import_per_kwh": [1, 2, 3]}, "import_per_kwh must be"),
        ({"load_kw": np.nan}, "load_kw must be finite"),
        ({"groups": [Group([0, 1]), Group([1, 2])]}, "groups 0 and 1 overlap"),
        ({"groups": Group([0])}, "a list of codispatch.Group"),
        ({"groups": [Group(0)]}, "Group 0 must list"),
        ({"ramp_per_kw2": [1, 2]}, "ramp_per_kw2 must be one"),
        ({"gap": np.nan}, "gap must be"),
        ({"groups": [Group([3])]}, "from 0 to 2"),
    ],
)
def test_a_bad_task_is_refused(keys, expected):
    with pytest.raises(InputError, match=expected):
        fleet_of([(-1, 1, 0, 4, 1)] * 3, 2).schedule(**keys)
