"""With several ticks a step, power that can wait leaves room under the network's limits for unmeasured load."""

import numpy as np
import pandapower as pp
import pytest

from tests.networks import chain, runpp
from tests.scenes import GARAGE, LOAD, battery, device, local

pytestmark = pytest.mark.usefixtures("check_only_extremes")

RATING_KA = 0.02
RATING_KW = np.sqrt(3) * 20_000 * RATING_KA
HOMES = LOAD | {"bus": 1}
LARGE = battery(bus=1, capacity_kwh=6000, max_power_kw=1500)
TARIFF = {name: {"file": "meters.csv", "column": "price_per_kwh"} for name in ("import_per_kwh", "export_per_kwh")}


def cable(**limits):
    """One cable without capacitance, so that its rating is all there for active power."""
    net = chain((0.0,), **{"rating_ka": RATING_KA} | limits)
    net.line["c_nf_per_km"] = 0.0
    return net


def run(scene, *devices, net=None, **keys):
    return scene.run(HOMES, *devices, net=net or cable(), **{"tick": "10min", "forecast": "similar_days"} | keys)


@pytest.fixture
def jumpy(scene):
    """The load is 200 or 300 kW at random. Energy is cheap for two hours of the night, and dear for two of the day."""
    hour = scene.meters.index.hour
    scene.meters["load_kw"] = np.random.default_rng(0).choice([200, 300], len(hour))
    scene.meters["price_per_kwh"] = np.select([hour // 2 == 1, hour // 2 == 9], [0.05, 0.6], 0.3)
    return scene


@pytest.mark.parametrize(
    ("limits", "keys"),
    [
        ({}, {}),
        ({}, {"track": "direct", "plan": "deterministic", "shards": 2}),
        ({}, {"forecast": "perfect", "step": "1h"}),  # Which knows only the mean of two measurements.
        ({"rating_ka": 0.4, "min_pu": 0.997}, {}),
    ],
)
def test_trading_breaks_no_limit_that_the_load_keeps(jumpy, limits, keys):
    jumpy.meters.loc["2025-06-03":, "load_kw"] *= 0.9  # The margin is met only to 5 %.
    pair = LARGE | {"count": 2, "capacity_kwh": 3000, "max_power_kw": 750}
    results = run(jumpy, pair, net=cable(**limits), tariff=TARIFF, **keys)
    assert results.violations.empty
    assert results.summary["comparable_cost"] < 0.9 * results.summary["uncontrolled"]["comparable_cost"]


def test_the_margin_is_the_last_weeks_largest_jump_in_either_direction(scene):
    """The load is constant but for a step of 100 kW three days ago. Larger ones are older, or have yet to come."""
    hour = scene.meters.index.hour
    scene.meters["price_per_kwh"] = np.select([hour // 2 == 1, hour // 2 == 9], [0.05, 0.6], 0.3)
    scene.meters["load_kw"] = 600
    scene.meters.loc["2025-05-31 12:00", "load_kw"] = 500
    scene.meters.loc[["2025-05-20 12:00+02:00", "2025-06-04 12:00+02:00"], "load_kw"] = 0
    import_kw = run(scene, LARGE, tariff=TARIFF).feeders.actual_kw
    # The margin is met to 5 %, and the voltage moves the rating by 0.3 %.
    assert import_kw.min() == pytest.approx(100 - RATING_KW, abs=7)
    # On the import's side the jump would take all the headroom, so a quarter of that is used.
    assert import_kw.max() == pytest.approx(600 + (RATING_KW - 600) / 4, abs=5)


@pytest.mark.parametrize("keys", [{"tick": "30min"}, {"forecast": "perfect"}])
def test_a_controller_that_knows_the_load_keeps_no_margin(jumpy, keys):
    feeders = run(jumpy, LARGE, tariff=TARIFF, **keys).feeders
    assert 99.9 < feeders.max_loading_percent.max() <= 100


@pytest.mark.parametrize(("energy_kwh", "can_wait"), [(900, True), (3700, False)])
def test_only_a_car_that_can_wait_keeps_the_margin(jumpy, energy_kwh, can_wait):
    """In eight hours the cable has room for 3,900 kWh, and for 3,100 kWh with the margin."""
    jumpy.meters.loc["2025-06-03":, "load_kw"] = 200
    departure = local("2025-06-03 09:00").isoformat()
    jumpy.cars((local("2025-06-03 01:00").isoformat(), departure, energy_kwh, 600, departure, energy_kwh))
    results = run(jumpy, GARAGE | {"bus": 1}, tariff=TARIFF)
    assert results.sessions.delivered_kwh.sum() == pytest.approx(energy_kwh, abs=1)
    assert (results.feeders.actual_kw.max() < RATING_KW - 90) == can_wait


def test_a_measured_overload_is_relieved_although_the_forecast_has_it_end(scene):
    """The evening's peak lasts an hour, and today half an hour longer."""
    scene.meters["load_kw"] = np.where(scene.meters.index.hour == 18, 800, 400)
    scene.meters.loc["2025-06-03 19:00", "load_kw"] = 800
    results = run(scene, LARGE)
    net = cable()
    pp.create_load(net, 1, (800 + device(results, "b1").power_kw[local("2025-06-03 19:00")]) / 1000)
    runpp(net)
    assert 99 < net.res_line.loading_percent[0] < 100.01  # And with no more energy than that takes.


def test_an_overload_that_the_plan_accepts_spends_no_more_energy(scene):
    """The battery is too small for the evening, which is the same every day. So the load is never a surprise."""
    scene.meters["load_kw"] = np.select(
        [scene.meters.index.hour // 2 == 8, scene.meters.index.hour == 18], [750, 950], 400
    )
    small, keys = LARGE | {"capacity_kwh": 200}, {"track": "direct", "plan": "deterministic"}
    ticked, ideal = (run(scene, small, tick=tick, **keys).feeders.set_index("time") for tick in ("10min", "30min"))
    evening = slice(local("2025-06-03 16:00"), local("2025-06-03 18:30"))
    assert ticked.actual_kw[evening].to_numpy() == pytest.approx(ideal.actual_kw[evening].to_numpy(), abs=5)


def test_the_margin_holds_in_a_ring(jumpy):
    """Two cables in a row lie beside the first, and carry a third of the power."""
    jumpy.meters.loc["2025-06-03":, "load_kw"] *= 0.9
    net = cable()
    middle = pp.create_bus(net, 20)
    for end in (0, 1):
        pp.create_line_from_parameters(net, end, middle, 4.0, 0.4, 0.3, 0, RATING_KA)
    results = run(jumpy, LARGE, net=net, tariff=TARIFF)
    assert results.violations.empty
    assert results.feeders.actual_kw.max() > 1.5 * RATING_KW - 130
