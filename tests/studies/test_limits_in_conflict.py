"""The network's limits hold against pilots, the connection and the trackers, and cost nothing where they need not."""

import pandapower as pp
import pytest

from tests.networks import street
from tests.scenes import GARAGE, LOAD, PRICES, Scene, battery, local

pytestmark = pytest.mark.usefixtures("check_only_extremes")


@pytest.fixture
def scene(tmp_path):
    return Scene.make(tmp_path, history_days=8)


def stays(scene, energies_kwh, departure):
    arrival, departure = (local(f"2025-06-03 {time}").isoformat() for time in ("08:00", departure))
    scene.cars(*[(arrival, departure, energy_kwh, 7, departure, energy_kwh) for energy_kwh in energies_kwh])


def test_discrete_pilots_on_single_phases_keep_a_voltage_limit(scene):
    stays(scene, [30, 9, 4, 25, 12, 3], "13:00")
    garage = GARAGE | {"bus": [5, 6, 7], "phases": 1, "pilot": "discrete"}
    garage["wiring"] = {f"C{car}": f"L{car % 3 + 1}" for car in range(6)}
    results = scene.run(garage, net=street(), step="1h", limits={"min_voltage_pu": 0.965})
    assert results.feeders.uncontrolled_min_voltage_pu.min() < 0.96
    assert 0.965 - 1e-5 < results.feeders.min_voltage_pu.min() < 0.966
    assert results.sessions.delivered_kwh.sum() > 40


def test_a_battery_breaks_no_voltage_limit_for_an_import_limit_that_is_out_of_reach(scene):
    scene.meters.load_kw = [900 if (time.day, time.hour) == (3, 18) else 100 for time in scene.meters.index]
    devices = LOAD | {"bus": 0}, battery(bus=7, capacity_kwh=400, max_power_kw=100)
    feeders = scene.run(*devices, net=street(), step="1h", limits={"import_kw": 300, "max_voltage_pu": 1.02}).feeders
    assert feeders.fleet_kw[18] < -30
    assert feeders.max_voltage_pu.max() == pytest.approx(1.02, abs=1e-5)


def run_with_battery_at_the_transformer(scene, min_voltage_pu):
    net = street()
    pp.create_load(net, 7, 0.02)
    devices = LOAD | {"bus": 2}, battery(bus=1, capacity_kwh=300, max_power_kw=150)
    keys = {"step": "1h", "tariff": {"import_per_kwh": PRICES}, "limits": {"min_voltage_pu": min_voltage_pu}}
    return scene.run(*devices, net=net, **keys)


def test_no_energy_is_kept_for_a_voltage_that_reactive_power_can_hold(scene):
    free, limited = (run_with_battery_at_the_transformer(scene, limit_pu) for limit_pu in (0.8, 0.961))
    assert limited.feeders.uncontrolled_within_limits.all()
    assert limited.summary["comparable_cost"] == pytest.approx(free.summary["comparable_cost"], rel=0.02)


def test_an_empty_battery_that_wants_its_full_power_still_holds_the_voltage_up(scene):
    feeders = run_with_battery_at_the_transformer(scene, 0.9664).feeders
    assert not feeders.uncontrolled_within_limits.all()
    assert feeders.within_limits.all()


def test_the_receding_tracker_lets_cars_charge_early_under_a_voltage_limit(scene):
    stays(scene, [40, 40, 40], "22:00")
    keys = {"step": "1h", "tariff": {"import_per_kwh": PRICES}, "limits": {"min_voltage_pu": 0.975}}
    direct, receding = (
        scene.run(GARAGE | {"bus": 7}, net=street(), track=track, **keys).summary["undelivered_kwh"]
        for track in ("direct", "receding")
    )
    assert receding == pytest.approx(direct, abs=0.1)
