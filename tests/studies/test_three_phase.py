"""Three-phase and meshed runs from the study to the report, against pandapower's own load flows."""

import json
from copy import deepcopy
from hashlib import sha256

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import codispatch
from codispatch.grid.library import open_network, quiet_pandapower
from tests.networks import runpp, street
from tests.scenes import GARAGE, LOAD, ROOF, assert_same_results, battery, local
from tests.studies.storage.test_resume import UNDER_WAY, finish, stop

pytestmark = pytest.mark.usefixtures("check_only_extremes")
PHASES = ["L1", "L2", "L3"]
SMALL_ROOF = ROOF | {"series": ROOF["series"] | {"scale": 0.15}}


def runpp_3ph(net, powers):
    """Solve a copy of the network with further loads, each a bus, a phase and a power in kW."""
    net = deepcopy(net)
    for bus, phase, power_kw in powers:
        pp.create_asymmetric_load(net, bus, **{f"p_{'abc'[PHASES.index(phase)]}_mw": power_kw / 1000})
    net.trafo["mag0_percent"] = 1e12  # pandapower puts this in parallel with vk0_percent, even behind a delta.
    with quiet_pandapower():
        pp.runpp_3ph(net)
    return net


def voltages_at(results, time, column="voltage_pu"):
    return results.buses[results.buses.time == time].pivot(index="bus", columns="phase", values=column)[PHASES]


def test_pv_on_one_phase_of_a_balanced_network_breaks_a_limit_that_a_balanced_run_hides(scene, tmp_path):
    roof, keys = SMALL_ROOF | {"bus": 7, "phase": "L2"}, {"step": "1h", "limits": {"max_voltage_pu": 1.01}}
    results = scene.run(roof, net=street(), out=tmp_path / "out", **keys)
    noon = results.devices.loc[results.devices.power_kw.idxmin()]
    net = street()
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 4 * 0.32, 4 * 0.08, 0
    net = runpp_3ph(net, [(7, "L2", noon.power_kw)])
    # runpp_3ph stops at a tolerance of its own. The phases lie thousands of times as far apart.
    assert_allclose(voltages_at(results, noon.time), net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]], atol=1e-5)
    lines = results.branches.query("time == @noon.time and table == 'line'")
    assert_allclose(lines.loading_percent, net.res_line_3ph.loading_percent, atol=0.05)
    assert set(zip(results.violations.kind, results.violations.phase, strict=True)) == {("overvoltage", "L2")}
    assert results.extremes.query("table == 'bus' and index == 7").phase.tolist() == np.repeat(PHASES, 2).tolist()
    assert set(results.extremes.query("table != 'bus'").phase) == {"all"}
    assert set(results.devices.phase) == {"L2"}
    assert results.summary["study"]["phases"] == 3
    page = (tmp_path / "out" / "report.html").read_text()
    assert "grid.json, three-phase" in page
    assert "bus 7 on L2" in page
    pd.testing.assert_frame_equal(codispatch.load_results(tmp_path / "out").buses, results.buses)

    balanced = scene.run(roof, network={"source": "grid.json", "phases": 1}, **keys)
    assert balanced.violations.empty
    assert "phase" not in {*balanced.buses, *balanced.violations, *balanced.extremes, *balanced.devices}


@pytest.mark.slow
def test_the_zero_sequence_ratio_sets_how_far_one_phase_sags(scene):
    scene.meters["load_kw"] = 1.0
    drops = []
    for ratio in (1, 4):
        network = {"source": "grid.json", "zero_sequence_ratio": ratio}
        net = street()
        net.load["in_service"] = False
        results = scene.run(LOAD | {"bus": 7, "phase": "L1"}, net=net, network=network, step="1h")
        voltage_pu = voltages_at(results, results.buses.time[0]).L1
        drops.append(voltage_pu[1] - voltage_pu[7])
    loop_ohm = 0.36 * 0.32 * (2 + np.array([1, 4])) / 3  # (2 Z1 + Z0) / 3, over six cables of 60 m.
    assert_allclose(drops, 1000 * loop_ohm / (400**2 / 3), rtol=0.01)  # The hand calculation is linear.


@pytest.mark.slow
def test_control_keeps_each_phase_of_the_european_feeder_with_one_phase_cars_and_pv(scene):
    arrival, departure = (local(time).isoformat() for time in ("2025-06-03 08:00", "2025-06-03 23:00"))
    scene.cars(*[(arrival, departure, 14, 7, departure, 14)] * 55)
    devices = GARAGE | {"bus": "loads", "phases": 1}, SMALL_ROOF | {"bus": [34, 70], "phase": "L1"}
    limits = {"min_voltage_pu": 0.97}
    results = scene.run(*devices, network="ieee_european_lv_asymmetric", step="1h", limits=limits, forecast="perfect")
    assert set(results.violations.controlled) == {False}
    assert results.summary["cars"]["short"] == 0
    assert not [warning for warning in results.summary["warnings"] if "pandapower" in warning]

    net = open_network("ieee_european_lv_asymmetric")
    homes = net.asymmetric_load.set_index("bus")[["p_a_mw", "p_b_mw", "p_c_mw"]].set_axis(PHASES, axis=1).idxmax(axis=1)
    assert results.sessions.set_index("bus").phase.to_dict() == homes.to_dict()
    worst = results.feeders.time[results.feeders.min_voltage_pu.idxmin()]
    rows = results.devices[results.devices.time == worst]
    phase = rows.phase.where(rows.kind == "pv", rows.bus.map(homes))
    solved = runpp_3ph(net, zip(rows.bus, phase, rows.power_kw, strict=True))
    # Our set-point lies behind the source's impedance, as in OpenDSS, and that of runpp_3ph before it.
    assert_allclose(voltages_at(results, worst), solved.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]], atol=5e-5)


def test_a_network_with_its_switches_closed_is_run_and_drawn(scene, tmp_path):
    net = street()
    pp.create_switch(net, 7, pp.create_line_from_parameters(net, 1, 7, 0.1, 0.32, 0.08, 0, 0.2), "l", closed=False)
    network = {"source": "grid.json", "close_switches": "all"}
    results = scene.run(net=net, network=network, step="1h", out=tmp_path / "out")
    net.switch["closed"] = True
    assert_allclose(results.buses.groupby("bus").voltage_pu.first(), runpp(net).res_bus.vm_pu, atol=1e-6)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "The network is meshed" in page
    assert all(f"<title>line {line}:" in page for line in net.line.index)


@pytest.mark.slow
@pytest.mark.parametrize("began_balanced", [False, True])
def test_a_run_ends_with_the_phases_that_it_began_with(scene, tmp_path, monkeypatch, began_balanced):
    """The release before had only balanced load flows, whatever a device's `phase`."""
    monkeypatch.setattr("codispatch.studies.storage.run_directory.MOST_APART_S", 0)
    out, path = tmp_path / "out", scene.write(battery(bus=7, phase="L2", max_power_kw=5), net=street(), days=2)
    began = codispatch.load_study(path, {"network.phases": 1} if began_balanced else {})
    stop(began, out, 1)
    if began_balanced:
        with np.load(out / UNDER_WAY / "state.npz") as archive:
            arrays = dict(archive)
        head = json.loads(arrays["head"].tobytes())
        del head["defaults"]["network"]["phases"]
        head["study"]["network"] = sha256(b'"the file grid.json"').hexdigest()
        np.savez(out / UNDER_WAY / "state.npz", **arrays | {"head": np.frombuffer(json.dumps(head).encode(), np.uint8)})
    resumed, left = finish(codispatch.load_study(path), out)
    assert left == 1
    if began_balanced:
        assert "network.phases: 1" in resumed.summary["assumptions"].pop(0)
    assert resumed.summary["study"]["phases"] == (1 if began_balanced else 3)
    assert_same_results(codispatch.run(began), resumed)
