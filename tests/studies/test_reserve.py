"""`reserve_a`: cars and charging batteries never get more than a limit less the reserve for other load."""

import numpy as np
import pandapower.networks as pn
import pytest
from numpy.testing import assert_allclose

import codispatch
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, battery, device, local, warned

KW_PER_A = 3 * 0.23
FUSE = {"current_a": 40, "reserve_a": 30}
RULES = ("equal_share", "least_laxity", "cheapest_hours", "self_consumption", "peak_shaving")


@pytest.fixture
def site(scene):
    """A building of 2 A, and a car of 32 A that wants more than it can get in its two hours."""
    scene.meters.load_kw = 2 * KW_PER_A
    arrival, departure = local("2025-06-03 11:00"), local("2025-06-03 13:00")
    scene.cars((arrival, departure, 100, 32 * KW_PER_A, departure, 100))
    return scene


def row(**limits):
    return {"groups": {"row": {"devices": ["garage/C0", "homes"], **limits}}}


def test_every_controlled_way_keeps_the_reserve_and_no_control_breaks_no_limit_by_ignoring_it(site):
    results = site.run(
        LOAD, ROOF, GARAGE, battery(), limits=FUSE | {"current_a": 200, "reserve_a": 190}, results={"baselines": True}
    )
    ways = results.summary["baselines"]
    delivered_kwh = [ways[way]["delivered_kwh"] for way in ("coordinated", *RULES, "foresight")]
    assert_allclose(delivered_kwh, 2 * 10 * KW_PER_A, atol=1e-3)  # Neither the PV nor the battery adds to the 10 A.
    assert ways["uncontrolled"]["delivered_kwh"] == pytest.approx(2 * 32 * KW_PER_A)
    assert [way["over_limit_steps"] for way in ways.values()] == [0] * len(ways)
    groups = results.groups.groupby("group")
    assert groups.size().to_dict() == {"(connection)": 3 * 48, "(connection) less reserve": 3 * 48}
    peaks = groups[["import_limit_kw", "power_kw", "uncontrolled_kw"]].max()
    assert_allclose(peaks.loc["(connection) less reserve"] / 0.23, [10, 10, 32], atol=1e-6)


@pytest.mark.parametrize(
    "limits",
    [
        FUSE,
        {"import_kw": 40 * KW_PER_A, "reserve_a": 30},
        row(**FUSE),
        row(import_kw=40 * KW_PER_A, reserve_a=30),
        FUSE | row(current_a=32, reserve_a=2),
    ],
)
def test_a_car_gets_the_limit_less_the_reserve_and_the_plan_knows_it(site, limits):
    results = site.run(LOAD, GARAGE, limits=limits, forecast="perfect")
    assert results.sessions.delivered_kwh.item() == pytest.approx(2 * 10 * KW_PER_A)
    assert_allclose(results.feeders.plan_kw, results.feeders.actual_kw, atol=1e-2)


def test_the_daily_plan_charges_a_battery_with_what_the_reserve_leaves(site):
    tariff = {"import_per_kwh": {"periods": [{"hours": "03:00-04:00", "price": 0.1}], "otherwise": 0.5}}
    study = codispatch.load_study(site.write(LOAD, battery(), limits=FUSE, tariff=tariff))
    assert codispatch.plan(study).schedule.plan_kw.max() == pytest.approx((2 + 10) * KW_PER_A, abs=1e-2)


@pytest.mark.parametrize(("reserve", "current_a"), [({}, 32), ({"reserve_a": 0}, 20)])
def test_a_reserve_of_zero_keeps_a_car_from_using_the_pv(site, reserve, current_a):
    site.meters.pv_kw = 16 * KW_PER_A
    results = site.run(LOAD, ROOF | {"curtailable": True}, GARAGE, limits={"current_a": 20} | reserve)
    assert results.sessions.delivered_kwh.item() == pytest.approx(2 * current_a * KW_PER_A)


def test_a_one_phase_car_has_a_third_of_the_import_limit_less_the_reserve(site):
    site.sessions["phases"] = 1
    results = site.run(LOAD, GARAGE, limits={"import_kw": 40 * KW_PER_A, "reserve_a": 30})
    assert results.sessions.delivered_kwh.item() == pytest.approx(2 * 10 * 0.23)


SLOW = [
    *({"plan": plan} for plan in ("codistflow", "commitment", "scenario", "probabilistic", "offset")),
    *({"track": track} for track in ("reschedule", "receding")),
    {"track": "stochastic_mpc", "tick": "10min"},
    {"tick": "5min", "replan": {"every": "6h"}},
]


@pytest.mark.parametrize(
    "methods",
    [{}, {"track": "direct", "disperse": "consistent"}, *(pytest.param(keys, marks=pytest.mark.slow) for keys in SLOW)],
    ids=str,
)
def test_cars_and_charging_batteries_share_what_the_reserve_leaves(scene, methods):
    storage = battery(initial_soc=0.9), battery(name="b2", initial_soc=0.1)
    limits, tariff = {"current_a": 200, "reserve_a": 180}, {"import_per_kwh": PRICES}
    results = scene.run(
        LOAD, ROOF, GARAGE | {"pilot": "discrete", "phases": 3}, *storage, limits=limits, tariff=tariff, **methods
    )
    power_kw = np.array([device(results, name).power_kw for name in ("garage", "b1", "b2")])
    assert 18 * KW_PER_A < power_kw.clip(0).sum(axis=0).max() < 20 * KW_PER_A + 1e-3
    assert results.groups.within_limits.all()


def test_what_is_not_modelled_is_said(site):
    storage = [battery(name=f"b{number}") for number in range(4)]
    plan = {"method": "deterministic", "aggregation": "summed"}
    results = site.run(LOAD, GARAGE, *storage, limits={"import_kw": 40 * KW_PER_A, "reserve_a": 30}, plan=plan)
    assert device(results, "garage").power_kw.max() <= 10 * KW_PER_A + 1e-6
    assert warned(results, "do not know limits.reserve_a")
    assert any("count by their sum" in assumption for assumption in results.summary["assumptions"])


@pytest.mark.parametrize(
    ("limits", "fault"),
    [
        ({"reserve_a": 5}, "limits.reserve_a: there is no limit to take it from"),
        (row(export_kw=5, reserve_a=5), "limits.groups.row.reserve_a: there is no limit to take it from"),
        (FUSE | {"reserve_a": 41}, "limits.reserve_a: 41 A on each phase is more than the limit"),
        (row(import_kw=3, reserve_a=5), "limits.groups.row.reserve_a: 5 A on each phase is more than the limit"),
    ],
)
def test_a_reserve_that_does_not_fit_a_limit_is_refused(site, limits, fault):
    with pytest.raises(codispatch.InputError, match=fault):
        site.run(LOAD, GARAGE, limits=limits)


@pytest.mark.slow
def test_in_a_network_only_a_group_has_a_reserve(site):
    devices, net = [entry | {"bus": 3} for entry in (LOAD, GARAGE)], pn.create_kerber_landnetz_freileitung_1()
    with pytest.raises(codispatch.InputError, match="reserve_a: is for a site without a network"):
        site.run(*devices, net=net, limits={"import_kw": 500, "reserve_a": 30})
    results = site.run(*devices, net=net, limits=row(**FUSE))
    assert results.sessions.delivered_kwh.item() == pytest.approx(2 * 10 * KW_PER_A, abs=1e-2)
