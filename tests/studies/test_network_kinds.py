"""Whole runs on meshed and tap-controlled networks, against pandapower's own load flows and controllers."""

import shutil
from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose
from pandapower.control import DiscreteTapControl
from playwright.sync_api import sync_playwright

import codispatch
from codispatch.grid.library import open_network
from tests.live.peers import require
from tests.networks import chain, runpp, street
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, Scene, assert_same_results, battery, local, warned
from tests.studies.storage.test_resume import finish, stop

pytestmark = pytest.mark.usefixtures("check_only_extremes")


def replayed(net, results, **options):
    """Yield each step's time and the network as pandapower solves it, given only the devices' table."""
    net = deepcopy(net)
    buses = results.devices.bus.unique()
    added = pp.create_storages(net, buses, 0.0, 0.0)
    for time, step in results.devices.groupby("time"):
        by_bus = step.groupby("bus")[["power_kw", "reactive_kvar"]].sum().loc[buses]
        net.storage.loc[added, ["p_mw", "q_mvar"]] = by_bus.to_numpy() / 1000
        yield time, runpp(net, **options)


def regulated_street():
    net = street()
    taps = {"tap_side": "hv", "tap_min": -4, "tap_max": 4, "tap_step_percent": 0.5, "tap_changer_type": "Ratio"}
    net.trafo = net.trafo.assign(**taps, tap_pos=1, tap_neutral=0, sn_mva=0.15, vkr_percent=3)
    DiscreteTapControl(net, 0, 0.996, 1.004)
    return net


DEVICES = LOAD | {"bus": 2, "additional": True}, ROOF | {"bus": 2}, battery(bus=2, max_power_kw=30)
ARBITRAGE = {"tariff": {"import_per_kwh": PRICES}, "step": "1h"}


def test_taps_move_through_a_day_as_in_pandapowers_time_series(scene):
    results = scene.run(*DEVICES, net=regulated_street(), **ARBITRAGE)
    taps, buses = results.taps.set_index("time"), results.buses.set_index("time")
    for time, net in replayed(regulated_street(), results, run_control=True):
        assert taps.tap_pos[time] == net.trafo.tap_pos[0]
        assert_allclose(buses.voltage_pu[time], net.res_bus.vm_pu, atol=1e-6)
    assert taps.tap_pos.nunique() > 1
    assert results.summary["pandapower_gap_pu"] < 1e-6

    idle = scene.run(*DEVICES[:2], net=regulated_street(), **ARBITRAGE)
    assert taps.uncontrolled_tap_pos.tolist() == idle.taps.tap_pos.tolist() != taps.tap_pos.tolist()
    held = scene.run(*DEVICES[:2], network={"source": "grid.json", "ignore_controllers": True}, step="1h")
    assert held.taps is None


@pytest.mark.parametrize("seed", [1, 2])  # The mean schedules pass a limit at another tap; the battery's plan swings.
def test_codistflow_settles_and_curtails_enough_behind_a_tap_changer(tmp_path, seed):
    net = pp.create_empty_network()
    medium, busbar, roofs, homes = pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, medium)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_pos": 0, "tap_step_percent": 2}
    pp.create_transformer_from_parameters(
        net, medium, busbar, 0.16, 20, 0.4, 1.5, 6, 0.5, 0.2, tap_changer_type="Ratio", **taps
    )
    pp.create_lines(net, [busbar] * 2, [roofs, homes], 0.45, "NAYY 4x150 SE")
    DiscreteTapControl(net, 0, 0.99, 1.012)
    results = Scene.make(tmp_path, seed=seed).run(
        LOAD | {"bus": 3},
        ROOF | {"bus": 2, "curtailable": True, "series": ROOF["series"] | {"scale": 2.5}},
        battery(bus=3, capacity_kwh=120, max_power_kw=40),
        net=net,
        plan="codistflow",
        step="1h",
        tariff={"import_per_kwh": 0.3, "export_per_kwh": 0.06},
        limits={"min_voltage_pu": 0.95, "max_voltage_pu": 1.05},
    )
    assert results.plans.converged.all()
    assert results.summary["over_limit_steps"] == 0 < results.summary["uncontrolled"]["over_limit_steps"]


@pytest.mark.slow
def test_the_report_tells_of_the_taps_and_its_script_runs(scene, tmp_path):
    taps = scene.run(*DEVICES, net=regulated_street(), out=tmp_path / "out", **ARBITRAGE).taps
    errors = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=require(shutil.which("chromium"), "Chromium")).new_page()
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "out" / "report.html").as_uri())
        assert f"Its moves: {taps.tap_pos.diff().abs().sum():g} with control" in page.inner_text("#elements")
        assert page.locator(".tip").count() == page.locator("[data-readout]").count() < page.locator(".plot").count()
    assert not errors


def test_limits_on_the_feeders_of_a_split_hold_the_taps_and_say_so(scene):
    limits = {"feeders": {"trafo 0": {"import_kw": 500}}}
    results = scene.run(*DEVICES, net=regulated_street(), split="transformer", limits=limits, step="1h")
    assert warned(results, "controller 0: each tap stays at its tap_pos")
    assert results.taps is None


@pytest.mark.slow
def test_taps_are_where_they_were_after_a_resume_and_on_ray(scene, tmp_path, monkeypatch):
    monkeypatch.setattr("codispatch.studies.storage.run_directory.MOST_APART_S", 0)
    path = scene.write(*DEVICES, net=regulated_street(), days=2, **ARBITRAGE | {"tick": "30min"})
    study = codispatch.load_study(path)
    whole = codispatch.run(study)
    assert whole.taps.tap_pos[23] != 1
    stop(study, tmp_path / "out", 1)
    assert_same_results(finish(study, tmp_path / "out")[0], whole)
    assert codispatch.run(codispatch.load_study(path, {"placement": "actors"})).taps.equals(whole.taps)


@pytest.mark.parametrize("plan", ["hedged", pytest.param("codistflow", marks=pytest.mark.slow)])
def test_control_keeps_the_lines_of_a_ring_that_cars_would_overload(scene, plan):
    net = chain((0.3, 0.3, 0.3), rating_ka=0.035)
    pp.create_line_from_parameters(net, 0, 3, 6.0, 0.2, 0.4, 200, 0.025)
    arrival, departure = (local(time).isoformat() for time in ("2025-06-03 08:00", "2025-06-03 22:00"))
    scene.cars(*[(arrival, departure, 2000, 700, departure, 2000)] * 3)
    results = scene.run(GARAGE | {"bus": [1, 2, 3]}, net=net, plan=plan, forecast="perfect", **ARBITRAGE)
    assert results.feeders.uncontrolled_max_loading_percent.max() > 120
    assert results.summary["cars"]["short"] == 0
    assert 99 < max(solved.res_line.loading_percent.max() for _, solved in replayed(net, results)) < 100.01


def test_the_power_balance_holds_with_loads_that_depend_on_voltage(scene):
    net = street()
    net.load["const_z_p_percent"] = 100.0
    results = scene.run(*DEVICES, net=net, **ARBITRAGE)
    expected_kw = [
        1000 * (solved.load.p_mw * solved.res_bus.vm_pu[solved.load.bus].to_numpy() ** 2).sum()
        for _, solved in replayed(net, results)
    ]
    assert_allclose(results.feeders.network_kw, expected_kw, rtol=1e-3)  # pandapower scales the devices too.
    assert np.ptp(results.feeders.network_kw) > 0.1
    assert results.summary["pandapower_gap_pu"] < 1e-6


def test_split_leaves_a_meshed_island_whole_and_cuts_the_other(scene):
    net = open_network("mv_oberrhein")
    for switch in net.switch.index[~net.switch.closed]:
        trial = deepcopy(net)
        trial.switch.loc[switch, "closed"] = True
        if len(list(pp.topology.connected_components(pp.topology.create_nxgraph(trial)))) == 2:
            break
    results = scene.run(network={"source": "mv_oberrhein", "close_switches": [int(switch)]}, split="feeder", step="1h")
    (whole,) = [name for name in results.summary["feeders"] if name.startswith("External Grid")]
    assert warned(results, f"stays one feeder: {whole!r}")
    assert len(results.summary["feeders"]) > 2
    assert_allclose(results.buses.groupby("bus").voltage_pu.first(), runpp(trial).res_bus.vm_pu.sort_index(), atol=1e-6)


def charge_three_cars(scene, net, bus, *, power_kw):
    arrival, departure = (local(time).isoformat() for time in ("2025-06-03 08:00", "2025-06-03 22:00"))
    scene.cars(*[(arrival, departure, 3 * power_kw, power_kw, departure, 3 * power_kw)] * 3)
    results = scene.run(GARAGE | {"bus": bus}, net=net, forecast="perfect", **ARBITRAGE)
    assert results.feeders.uncontrolled_max_loading_percent.max() > 110
    assert results.feeders.max_loading_percent.max() < 100.01
    assert results.summary["cars"]["short"] == 0


def test_control_keeps_a_thin_tie_that_carries_a_thousandth_of_the_cars_power(scene):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 20, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 3.5, 0.2, 0.12, 0, 0.4)
    pp.create_transformers_from_parameters(net, [0, 1], [2, 3], 0.4, 20, 0.4, 1, 4, 0, 0)
    pp.create_line_from_parameters(net, 2, 3, 0.2, 0.32, 0.08, 0, 0.1)
    pp.create_load(net, 3, 0.28)
    charge_three_cars(scene, net, 1, power_kw=3000)


def test_control_counts_the_current_that_circulates_between_transformers_of_unequal_ratio(scene):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformers_from_parameters(net, [0, 0], [1, 1], 0.1, 20, np.array([0.4, 0.415]), 1, 4, 0, 0)
    charge_three_cars(scene, net, 1, power_kw=70)
