"""The comparable cost against hand calculations, and the causes that are given for short cars."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import codispatch
from codispatch.model.timeline import Timeline
from codispatch.report.comparable_cost import AfterRun, StayValuation, stored_energy_cost
from codispatch.report.run import verdicts
from tests.cities import islands
from tests.scenes import GARAGE, LOAD, battery, local, warned

pytestmark = pytest.mark.usefixtures("check_only_extremes")

EVENING = {"periods": [{"hours": "18:00-24:00", "price": 0.5}], "otherwise": 0.1}


def stay(arrival, departure, energy_kwh, power_kw):
    """A stay in June, of a driver who keeps to what was stated."""
    arrival, departure = local(f"2025-06-{arrival}"), local(f"2025-06-{departure}")
    return arrival, departure, energy_kwh, power_kw, departure, energy_kwh


@pytest.mark.parametrize(("price", "cost"), [(0.3, 0.3 * 280), (EVENING, 0.5 * 280)])
def test_a_bus_that_has_not_yet_bought_its_energy_saves_nothing_in_any_command(scene, price, cost):
    scene.cars(stay("03 20:00", "04 04:00", 280, 150))
    devices, keys = (GARAGE, battery(capacity_kwh=1e-3, max_power_kw=1e-3)), {"forecast": "perfect", "step": "1h"}
    results = scene.run(*devices, tariff={"import_per_kwh": price}, results={"baselines": True}, **keys)
    summary, study = results.summary, codispatch.load_study(scene.folder / "study.yaml")
    assert (summary["total_cost"] < 0.6 * summary["uncontrolled"]["total_cost"]) == (price == EVENING)
    costs = [summary["comparable_cost"], summary["uncontrolled"]["comparable_cost"]]
    costs += [way["comparable_cost"] for way in summary["baselines"].values()]
    costs += list(codispatch.compare(study, vary={"seed": [0]}).runs.comparable_cost)
    costs += list(codispatch.size(study, sizes_kwh=[1e-3], replan=["never"]).runs.comparable_cost[:1])
    assert costs == pytest.approx([cost] * 14, abs=0.01)
    assert verdicts.cards(results)[1].verdict == "About the same as without control."


@pytest.mark.parametrize(("tariff", "per_kwh"), [({}, 0.5), ({"undelivered_per_kwh": 2}, 2)])
def test_undelivered_energy_costs_the_dearest_price_of_the_stay_unless_it_has_its_own(scene, tariff, per_kwh):
    scene.cars(stay("03 17:00", "03 19:00", 20, 10))
    summary = scene.run(GARAGE, limits={"import_kw": 4}, tariff={"import_per_kwh": EVENING} | tariff).summary
    assert summary["comparable_cost"] == pytest.approx(4 * 0.1 + 4 * 0.5 + 12 * per_kwh, abs=0.01)
    assert summary["uncontrolled"]["comparable_cost"] == pytest.approx(10 * 0.1 + 10 * 0.5)


def test_a_car_that_can_no_longer_be_filled_counts_as_undelivered_before_it_leaves(scene):
    scene.cars(stay("03 22:00", "04 01:00", 30, 10))
    summary = scene.run(GARAGE, limits={"import_kw": 2}).summary
    assert (summary["undelivered_kwh"], summary["outstanding_kwh"]) == pytest.approx((24, 2), abs=0.01)


@pytest.mark.parametrize(
    ("uncontrolled_kw", "cost"), [([5, 5], -3), ([0, 0], -3), ([-50, -50], -0.5), ([4, -50], -1.5)]
)
def test_stored_energy_is_worth_the_export_price_only_where_the_feeder_cannot_use_it(uncontrolled_kw, cost):
    rows = pd.DataFrame({"uncontrolled_kw": uncontrolled_kw, "import_per_kwh": 0.3, "export_per_kwh": 0.05})
    assert stored_energy_cost(rows, 10, np.zeros(2), step_h=1) == pytest.approx(cost)
    assert stored_energy_cost(rows, -10, np.zeros(2), step_h=1) == pytest.approx(-cost)


@settings(max_examples=40)
@given(
    st.lists(st.floats(-0.2, 1), min_size=24, max_size=24),
    st.lists(st.tuples(st.integers(0, 23), st.integers(1, 12), st.integers(1, 12)), min_size=1, max_size=5),
)
def test_giving_a_car_nothing_never_costs_less_than_charging_it_at_once(prices, stays):
    """Every car takes 1 kW, so that what it pays at full power is a sum of whole hours' prices."""
    arrival_h, stay_h, wanted_kwh = np.array(stays, dtype=float).T
    uncontrolled_kwh = np.minimum(wanted_kwh, np.minimum(stay_h, 24 - arrival_h))
    hours = {"arrival": arrival_h, "departure": arrival_h + stay_h}
    sessions = pd.DataFrame({name: pd.to_datetime(hour, unit="h", utc=True) for name, hour in hours.items()})
    sessions = sessions.assign(wanted_kwh=wanted_kwh, uncontrolled_kwh=uncontrolled_kwh, max_power_kw=1.0)
    valuation = StayValuation.of(sessions, Timeline(0, 3600, 24, "UTC"), np.array(prices), None)
    paid = sum(sum(prices[int(at) : int(at + kwh)]) for at, kwh in zip(arrival_h, uncontrolled_kwh, strict=True))
    unlimited = AfterRun(np.zeros(24), step_h=1, import_limit_kw=np.inf, stored_kwh=0, paid_peak_kw=0, demand_per_kw=0)
    starved, served = (valuation.figures(kwh, unlimited) for kwh in (0 * wanted_kwh, uncontrolled_kwh))
    lacking = [figures["undelivered_cost"] + figures["outstanding_cost"] for figures in (starved, served)]
    assert lacking[0] >= paid + lacking[1] - 1e-9


def test_each_short_car_is_given_its_own_cause(scene):
    scene.meters["load_kw"] = np.where(scene.meters.index.hour // 2 == 5, 18.0, 0)  # From 10 to 12 o'clock.
    leaves_early = *stay("03 19:00", "03 21:00", 10, 10)[:4], local("2025-06-04 05:00"), 10
    scene.cars(stay("03 06:00", "03 07:00", 30, 10), stay("03 10:00", "03 12:00", 15, 10), leaves_early)
    results = scene.run(LOAD, GARAGE, limits={"import_kw": 20}, tariff={"import_per_kwh": EVENING})
    assert warned(results, "1 would have been short even at full power from arrival; 1 had too little power under a")
    assert warned(results, "; 1 waited for the plan, a lower price or a lower peak, and then left sooner")


@pytest.mark.parametrize("limit", ["group", "shared"])
@pytest.mark.parametrize(("binds_car", "cause"), [(False, "1 waited for the plan"), (True, "1 had too little power")])
def test_only_a_limit_on_the_car_is_named_as_its_cause(scene, limit, binds_car, cause):
    scene.meters["load_kw"] = 18.0  # It fills the limit at all times.
    scene.cars((*stay("03 19:00", "03 21:00", 10, 10)[:4], local("2025-06-04 05:00"), 10))
    keys = {"step": "1h", "tariff": {"import_per_kwh": EVENING}}
    if limit == "group":
        group = {"devices": ["homes", "garage/C*"][: 1 + binds_car], "import_kw": 18.2}
        results = scene.run(LOAD, GARAGE, limits={"groups": {"house": group}}, **keys)
    else:
        shared = {"feeders": ["F0", "F2" if binds_car else "F1"], "import_kw": 18.2}
        devices = LOAD | {"bus": 1}, GARAGE | {"bus": 5}
        results = scene.run(*devices, net=islands(3), limits={"shared": {"west": shared}}, **keys)
    assert warned(results, cause)


def test_a_stay_that_is_too_brief_is_blamed_on_neither_a_limit_nor_the_peak(scene):
    scene.cars(stay("03 06:00", "03 07:00", 30, 10))
    scene.meters["load_kw"] = np.where(scene.meters.index.hour == 15, 90.0, 0)
    results = scene.run(LOAD, GARAGE, limits={"import_kw": 50}, tariff={"demand_per_kw": 1, "peak_so_far_kw": 90})
    (warning,) = [warning for warning in results.summary["warnings"] if "left short" in warning]
    assert warning.endswith("by 20.00 kWh in all: 1 would have been short even at full power from arrival.")


def test_a_limit_that_never_bound_is_not_blamed(scene):
    scene.cars((*stay("03 19:00", "03 21:00", 10, 11)[:4], local("2025-06-04 05:00"), 10))
    results = scene.run(GARAGE, limits={"import_kw": 12}, tariff={"import_per_kwh": EVENING})
    assert warned(results, "in all: 1 waited for the plan")


def test_a_busy_log_that_ended_long_before_the_run_is_refused(scene):
    scene.sessions = scene.sessions[pd.to_datetime(scene.sessions.arrival, utc=True) < local("2025-05-25")]
    assert len(scene.sessions) >= 20
    with pytest.raises(codispatch.InputError, match=r"sessions.csv does not cover the run.*Change start or days"):
        scene.run(GARAGE)


def test_putting_cars_off_past_the_end_escapes_neither_the_limit_nor_the_demand_charge(scene):
    scene.cars(stay("03 18:00", "04 06:00", 100, 50), stay("03 18:00", "04 06:00", 100, 50))
    tariff = {"import_per_kwh": 0.3, "demand_per_kw": 15}
    results = scene.run(GARAGE, tariff=tariff, forecast="perfect", step="1h", results={"baselines": True})
    # The least peak spreads 200 kWh over 12 h.
    costs = [results.summary["baselines"][way]["comparable_cost"] for way in ("coordinated", "foresight")]
    assert costs == pytest.approx([0.3 * 200 + 15 * 200 / 12] * 2, rel=1e-3)
    found = codispatch.compare(codispatch.load_study(scene.folder / "study.yaml"), vary={"limits.import_kw": [5, 20]})
    assert list(found.runs.undelivered_kwh[:2]) == pytest.approx([200 - 5 * 12, 0], abs=0.01)
    assert found.summary["cheapest"] == "import_kw 20"


def test_energy_that_is_stored_at_a_low_price_is_not_credited_at_a_high_one(scene):
    scene.meters["load_kw"] = 10.0
    night = {"periods": [{"hours": "22:00-24:00", "price": 0.1}], "otherwise": 0.4}
    store = battery(capacity_kwh=100, max_power_kw=50, efficiency=1, initial_soc=0, final_soc=1)
    summary = scene.run(LOAD, store, tariff={"import_per_kwh": night}, plan={"lookahead": "0h"}).summary
    assert summary["stored_change_kwh"] == pytest.approx(100, abs=0.01)
    assert summary["comparable_cost"] == pytest.approx(220 * 0.4 + 20 * 0.1, abs=0.01)


def test_the_grid_is_not_green_if_much_of_its_load_came_before_the_start(scene):
    scene.cars(stay("02 23:45", "03 05:00", 250, 50), stay("03 10:00", "03 12:00", 10, 10))
    results = scene.run(GARAGE, limits={"import_kw": 20})
    assert results.summary["left_out_kwh"] == pytest.approx(250 - 50 / 4)
    assert verdicts.cards(results)[2].grade == "mixed"
