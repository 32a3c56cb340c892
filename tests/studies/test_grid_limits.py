"""Plans and tracking keep voltages and currents within their limits, and give up the plan before the grid."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from tests.networks import chain, runpp
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, Scene, battery, device, error_kw, local, warned

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("check_only_extremes")]

PLANS = {
    "deterministic": {"method": "deterministic"},
    "codistflow": {"method": "codistflow"},
    "guided": {"method": "codistflow", "aggregate_above": 0},
}
TIGHT = {"current": {"rating_ka": 0.092}, "voltage": {"min_pu": 0.9695}}
LARGE = {"capacity_kwh": 3000, "max_power_kw": 1000}


def stay(arrival, departure, *others):
    return local(f"2025-06-03 {arrival}").isoformat(), local(f"2025-06-03 {departure}").isoformat(), *others


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("limit", TIGHT)
def test_plans_keep_the_limits_that_arbitrage_would_break(scene, limit, plan):
    keys = {"tariff": {"import_per_kwh": PRICES}, "forecast": "perfect", "step": "1h"}
    results = scene.run(battery(bus=3, **LARGE), net=chain(**TIGHT[limit]), plan=PLANS[plan], **keys)
    feeders, summary = results.feeders, results.summary
    assert summary["warnings"] == []
    assert error_kw(results).max() < 0.01
    assert summary["energy_cost"] < summary["uncontrolled"]["energy_cost"]
    if limit == "current":
        assert 99.9 < feeders.max_loading_percent.max() <= 100
    else:
        assert 0.9695 <= feeders.min_voltage_pu.min() < 0.9696


@pytest.mark.parametrize("limit", TIGHT)
def test_tracking_gives_up_a_plan_that_is_blind_to_the_grid(scene, limit):
    keys = {"tariff": {"import_per_kwh": PRICES}, "forecast": "perfect", "step": "1h"}
    results = scene.run(battery(bus=3, **LARGE), net=chain(**TIGHT[limit]), plan={"aggregation": "summed"}, **keys)
    assert warned(results, "a limit is expected to break")
    assert results.summary["over_limit_steps"] == 0
    assert error_kw(results).max() > 500


def test_a_safety_filter_whose_solver_fails_says_so(scene, monkeypatch):
    monkeypatch.setattr("codispatch.coordinator.tracking.safety_filter.SafetyFilter._solve", lambda *_: None)
    keys = {
        "tariff": {"import_per_kwh": PRICES},
        "forecast": "perfect",
        "step": "1h",
        "plan": {"aggregation": "summed"},
    }
    results = scene.run(battery(bus=3, **LARGE), net=chain(**TIGHT["current"]), **keys)
    assert results.summary["control"]["solver_failed"] == results.summary["over_limit_steps"] > 0
    assert warned(results, "solver failed")


@pytest.mark.parametrize("shards", [1, 2])
@pytest.mark.parametrize("rule", ["plan", "consistent", "least_laxity", "equal_share"])
@pytest.mark.representative
def test_a_battery_near_the_slack_covers_for_one_that_the_grid_holds_back(scene, rule, shards):
    """The load at the slack falls by 600 kW, and the far line can carry some 100 kW more."""
    scene.meters["load_kw"] = 800
    scene.meters.loc["2025-06-03 10:00":"2025-06-03 10:30", "load_kw"] = 200
    net = chain()
    net.line.loc[2, "max_i_ka"] = 0.033
    both = battery(name="near", bus=1, **LARGE), battery(name="far", bus=3, **LARGE)
    results = scene.run(LOAD | {"bus": 0}, *both, net=net, step="1h", disperse=rule, shards=shards)
    assert error_kw(results).max() < 0.01
    assert results.feeders.max_loading_percent.max() == pytest.approx(100, abs=0.01)
    assert results.feeders.max_loading_percent.max() <= 100
    assert 50 < device(results, "far").power_kw[local("2025-06-03 10:00")] < 150


@pytest.mark.parametrize("plan", PLANS)
def test_cars_get_all_that_the_grid_allows(scene, plan):
    """The far car asks for more than its line can carry in four hours. The near one is not behind that line."""
    net = chain((0.1, 0.1, 0.1))
    net.line.loc[2, "max_i_ka"] = 0.006
    scene.cars(stay("08:00", "12:00", 1000, 300))
    far, near = GARAGE | {"bus": 3}, GARAGE | {"name": "near", "bus": 1}
    results = scene.run(far, near, net=net, forecast="perfect", plan=PLANS[plan], step="1h")
    pp.create_load(net, 1, 0.25)
    car = pp.create_load(net, 3, 0)

    def overload(power_kw):
        net.load.loc[car, "p_mw"] = power_kw / 1000
        return runpp(net).res_line.loading_percent[2] - 100

    delivered_kwh = results.sessions.set_index("device").delivered_kwh
    assert delivered_kwh["near"] == pytest.approx(1000, abs=1e-3)
    assert delivered_kwh["garage"] == pytest.approx(4 * brentq(overload, 0, 300, xtol=0.01), rel=3e-3)
    assert results.summary["over_limit_steps"] == 0


def test_cars_that_no_plan_knows_do_not_crowd_a_line(scene):
    """The line leaves room for two at a time, and all four could wait until 15:00."""
    net = chain((0.1, 0.1, 0.1))
    net.line.loc[2, "max_i_ka"] = 0.009
    scene.cars(*[stay("08:00", "17:00", 200, 100, local("2025-06-03 17:00").isoformat(), 200)] * 4)
    results = scene.run(GARAGE | {"bus": 3}, net=net)
    assert results.summary["cars"]["short"] == results.summary["over_limit_steps"] == 0
    assert results.summary["uncontrolled"]["over_limit_steps"] > 0


@pytest.mark.parametrize("forecast", ["perfect", "similar_days"])
@pytest.mark.parametrize("plan", PLANS)
def test_pv_is_curtailed_only_when_the_battery_can_take_no_more(scene, plan, forecast):
    """The line carries some 300 kW, and the PV gives 500 kW for four hours."""
    scene.meters["pv_kw"] = 500.0 * np.isin(scene.meters.index.hour, range(10, 14))
    net = chain((0, 0, 0), km=0.5, rating_ka=0.3 / (20 * np.sqrt(3)))

    def curtailed_kwh(capacity_kwh):
        store = battery(bus=3, capacity_kwh=capacity_kwh, max_power_kw=400, efficiency=1, initial_soc=0)
        options = PLANS[plan] | ({} if plan == "deterministic" else {"band_margin": 0})
        roof = ROOF | {"bus": 3, "curtailable": True}
        results = scene.run(roof, store, net=net, forecast=forecast, plan=options, step="1h")
        assert results.summary["over_limit_steps"] == 0
        return results.feeders.curtailed_kw.sum()

    assert curtailed_kwh(1000) < 0.01
    assert curtailed_kwh(500) == pytest.approx(4 * 200 - 500, abs=10)


@pytest.mark.representative
def test_an_unexpected_overvoltage_goes_into_the_battery_before_pv_is_curtailed(scene):
    scene.meters["pv_kw"] = 0.0
    scene.meters.loc["2025-06-03 10:00":"2025-06-03 13:30", "pv_kw"] = 3000.0
    store = battery(bus=3, capacity_kwh=4000, max_power_kw=3000, efficiency=1, initial_soc=0)
    sink = battery(name="sink", bus=0, capacity_kwh=1e5, max_power_kw=1e5, initial_soc=0)
    roof = ROOF | {"bus": 3, "curtailable": True}
    net = chain((0, 0, 0))
    net.line["x_ohm_per_km"] = 1e-3  # Reactive power is then of no help.
    results = scene.run(roof, store, sink, net=net, limits={"max_voltage_pu": 1.015}, step="1h")
    curtails = results.feeders.set_index("time").curtailed_kw > 0.01
    assert results.feeders.max_voltage_pu.max() <= 1.015
    assert curtails.sum() == 2
    assert (device(results, "b1").energy_kwh[curtails] > 3999.9).all()
    assert error_kw(results).max() < 0.1


def test_codistflow_keeps_the_limit_of_a_group(scene):
    limits = {"groups": {"panel": {"devices": ["b1"], "import_kw": 10, "export_kw": 5}}}
    results = scene.run(LOAD, battery(), plan="codistflow", limits=limits, tariff={"import_per_kwh": PRICES})
    power_kw = device(results, "b1").power_kw
    assert -5 - 1e-9 <= power_kw.min() < -4.9
    assert power_kw.max() <= 10 + 1e-9


@settings(max_examples=5, phases=[Phase.generate])
@given(st.integers(0, 2**16), st.sampled_from(list(PLANS)), st.sampled_from(["plan", "least_laxity"]))
def test_no_limit_is_broken_that_idle_devices_would_keep(tmp_path_factory, seed, plan, rule):
    scene, rng = Scene.make(tmp_path_factory.mktemp("grid"), seed=seed), np.random.default_rng(seed)
    net = chain((0.02, 0.02, 0.02), km=40, rating_ka=0.4)
    net.line["c_nf_per_km"] = 0
    peak = pp.create_load(net, 3, scene.meters.load_kw.max() / 1000)
    runpp(net).load.drop(peak, inplace=True)
    net.line["max_i_ka"] = net.res_line.i_ka * rng.uniform(1.01, 1.3, 3)
    net.bus["min_vm_pu"] = net.res_bus.vm_pu.min() - rng.uniform(1e-5, 1e-3)
    devices = [battery(name=f"b{bus}", bus=bus, max_power_kw=rng.uniform(20, 200)) for bus in (1, 2, 3)]
    devices += [LOAD | {"bus": 3}, GARAGE | {"bus": 2}, ROOF | {"bus": 3, "curtailable": True}]
    keys = {"plan": PLANS[plan] | {"scenarios": 2}, "disperse": rule, "tariff": {"import_per_kwh": PRICES}}
    feeders = scene.run(*devices, net=net, step="1h", **keys).feeders
    assert feeders.max_loading_percent.max() <= 100
    assert feeders.min_voltage_pu.min() >= net.bus.min_vm_pu[0]


@pytest.mark.parametrize("forecast", ["perfect", "similar_days"])
@pytest.mark.parametrize("plan", PLANS)
def test_cars_that_stay_past_the_horizon_do_not_all_leave_their_charging_to_its_end(scene, plan, forecast):
    """They need 11.6 of their 14 hours at the limit, and the first plan ends two hours before they leave."""
    arrival, departure = local("2025-06-03 18:00").isoformat(), local("2025-06-04 08:00").isoformat()
    scene.cars(*[(arrival, departure, 40, 11, departure, 40)] * 6)
    keys = {"limits": {"import_kw": 20.7}, "tariff": {"import_per_kwh": PRICES}, "step": "1h"}
    results = scene.run(GARAGE, days=2, forecast=forecast, plan=PLANS[plan], **keys)
    filled = {"count": 6, "wanted_kwh": 240, "delivered_kwh": 240, "short": 0, "under_half": 0, "empty": 0}
    assert results.summary["cars"] == pytest.approx(filled)


def test_reactive_power_holds_a_voltage_that_the_plan_expects_to_be_too_low(scene):
    results = scene.run(battery(bus=3, capacity_kwh=1000, max_power_kw=1000), net=chain(min_pu=0.975), step="1h")
    assert warned(results, "a limit is expected to break")
    assert results.feeders.min_voltage_pu.min() >= 0.975


def test_a_groups_limit_goes_to_the_battery_that_the_grid_needs(scene):
    """The far line needs 300 kW of relief, which is more than half of what the two may give together."""
    scene.meters["load_kw"] = 100.0
    scene.meters.loc["2025-06-03 12:00":"2025-06-03 12:30", "load_kw"] = 1000
    net = chain((0, 0, 0), km=0.1)
    net.line.loc[2, "max_i_ka"] = 0.7 / (20 * np.sqrt(3))
    both = battery(name="near", bus=1, **LARGE), battery(name="far", bus=3, **LARGE)
    limits = {"groups": {"both": {"devices": ["near", "far"], "export_kw": 400}}}
    results = scene.run(LOAD | {"bus": 3}, *both, net=net, limits=limits, step="1h")
    assert results.summary["over_limit_steps"] == 0
    assert -400 <= results.feeders.fleet_kw.min() < -399.9


@pytest.mark.parametrize("plan", PLANS)
def test_a_voltage_that_is_out_anyway_holds_up_no_car_that_hardly_moves_it(scene, plan):
    net = chain(min_pu=0.99)
    net.line.loc[0, "length_km"] = 0.2
    scene.cars(stay("08:00", "12:00", 30, 11))
    results = scene.run(GARAGE | {"bus": 1}, net=net, forecast="perfect", plan=PLANS[plan], step="1h")
    assert results.summary["over_limit_steps"] == 24
    assert results.summary["cars"]["short"] == 0


@pytest.mark.parametrize("plan", PLANS)
def test_a_round_without_any_unit_plans_the_forecast(scene, plan):
    scene.cars((local("2025-05-20 10:00").isoformat(), local("2025-05-20 12:00").isoformat(), 5, 11))
    results = scene.run(GARAGE | {"bus": 2}, net=chain(), forecast="perfect", plan=PLANS[plan], step="1h")
    assert error_kw(results).max() < 1e-6


@pytest.mark.parametrize("plan", PLANS)
def test_free_energy_is_no_reason_to_curtail(scene, plan):
    keys = {"tariff": {"import_per_kwh": 0}, "forecast": "perfect", "plan": PLANS[plan], "step": "1h"}
    results = scene.run(LOAD, battery(), ROOF | {"curtailable": True}, **keys)
    assert results.summary["curtailed_kwh"] < 1e-3
