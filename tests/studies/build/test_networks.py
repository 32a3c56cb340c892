"""A study's networks: changes to them, and several at once."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteShuntController, DiscreteTapControl
from pandapower.protection.protection_devices.fuse import Fuse
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pandapower.topology import create_nxgraph

import codispatch
from codispatch.agents.config import PandapowerReference
from codispatch.grid.library import quiet_pandapower
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.wiring import Unsupplied
from codispatch.studies.build.buses import StudyGrid
from codispatch.studies.build.prepare import prepare
from codispatch.studies.comparison.variants import RawStudy, vary_study
from codispatch.studies.storage.fingerprint import fingerprint
from tests.networks import chain, runpp, town, village
from tests.scenes import LOAD, PRICES, ROOF, battery, warned

BOTH = ["north.json", {"source": "town.json", "name": "south"}]
CHANGED = {"source": "ring.json", "open_switches": [7], "slack_voltage_pu": 1.04}
PROFILE = {"table": "load", "series": LOAD["series"]}


@pytest.fixture(scope="module")
def texts():
    north, ring = chain((0.1, 0.2)), chain((0.1, 0.2, 0.3))
    north.bus["name"] = ["source", "mill/east", "school"]
    pp.create_switch(ring, 3, pp.create_line_from_parameters(ring, 0, 3, 1, 0.4, 0.3, 200, 0.4), "l", index=7)
    return {name: pp.to_json(net) for name, net in {"north": north, "town": town(1, 2), "ring": ring}.items()}


@pytest.fixture
def scene(scene, texts):
    for name, text in texts.items():
        (scene.folder / f"{name}.json").write_text(text)
    return scene


@pytest.fixture(autouse=True)
def few_checks(monkeypatch):
    monkeypatch.setattr("codispatch.grid.validation._ALL_UP_TO", 0)
    monkeypatch.setattr("codispatch.grid.validation._SAMPLE", 1)


def prepared(scene, *devices, **keys):
    return prepare(codispatch.load_study(scene.write(*devices, **keys)))


def test_open_switches_and_the_slacks_voltage_act_as_in_pandapower(scene, texts):
    net = pp.from_json_string(texts["ring"])
    net.switch.loc[7, "closed"], net.ext_grid["vm_pu"] = False, 1.04
    feeders = scene.run(battery(bus=1, max_power_kw=0), network=CHANGED).feeders
    assert feeders.actual_kw[0] == pytest.approx(1000 * runpp(net).res_ext_grid.p_mw[0], abs=1e-4)
    assert feeders.min_voltage_pu[0] == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-8)


@pytest.mark.parametrize(
    ("keys", "closed"),
    [
        ({"close_switches": 0}, [True, False]),
        ({"close_switches": "all"}, [True, True]),
        ({"close_switches": "all", "open_switches": [1]}, [True, False]),
    ],
)
def test_switches_are_closed_as_the_study_says(scene, keys, closed):
    net = village()
    net.switch["closed"] = False
    (feeder,) = prepared(scene, net=net, network={"source": "grid.json"} | keys).feeders
    assert feeder.reference.net.switch.closed.tolist() == closed
    assert (4 in feeder.wiring.network.node_of_bus) == all(closed)


def test_closing_all_switches_of_a_network_without_any_gives_a_warning(scene):
    (warning,) = prepared(scene, network={"source": "north.json", "close_switches": "all"}).warnings
    assert "the network has no switches" in warning


@pytest.mark.slow
def test_a_network_among_others_runs_as_it_does_alone(scene):
    keys = {"step": "1h", "tolerance_kw": 1}
    alone = scene.run(ROOF | {"bus": "school"}, battery(bus=1), network="north.json", profiles=[PROFILE], **keys)
    both = scene.run(
        ROOF | {"bus": "north/school"},
        battery(bus=["north/mill/east", "south/1", "south/4"]),
        network=BOTH,
        profiles=[PROFILE | {"network": "north"}, PROFILE | {"network": "south", "elements": 0}],
        **keys,
    )
    rows = dict(list(both.feeders.groupby("feeder", sort=False)))
    assert list(rows) == ["north", "south/f0", "south/f1"]
    pd.testing.assert_frame_equal(rows["north"].drop(columns="feeder"), alone.feeders.drop(columns="feeder"))
    assert rows["south/f0"].network_kw.std() > 1
    assert rows["south/f1"].network_kw.tolist() == pytest.approx([200] * 24)
    assert both.devices[["device", "feeder", "bus"]].drop_duplicates().to_numpy().tolist() == [
        ["roof", "north", 2],
        ["b1.1", "north", 1],
        ["b1.2", "south/f0", 1],
        ["b1.3", "south/f1", 4],
    ]
    assert both.summary["pandapower_gap_kw"] < 0.01
    assert both.summary["study"]["network"] == "north, south"


@pytest.mark.parametrize(("bus", "expected"), [("loads", [[1, 2], [1], [3, 4]]), ("south/loads", [[], [1], [3, 4]])])
def test_loads_are_those_of_all_networks_or_of_one(scene, bus, expected):
    feeders = prepared(scene, battery(bus=bus), network=BOTH, profiles=[PROFILE]).feeders
    assert [feeder.wiring.ports.bus.tolist() for feeder in feeders] == expected
    assert [feeder.wiring.allocations[0].power_kva.real.sum() for feeder in feeders] == pytest.approx([300, 100, 200])
    assert not any(feeder.wiring.network.load_kva.any() for feeder in feeders)


def test_one_source_serves_twice_and_each_keeps_its_own_changes(scene):
    networks = [{"source": "north.json", "name": "a", "slack_voltage_pu": 1.05}, "north.json"]
    a, north = prepared(scene, network=networks, profiles=[PROFILE | {"network": "a"}]).feeders
    assert (a.wiring.network.slack_voltage_pu, north.wiring.network.slack_voltage_pu) == (1.05, 1)
    assert (a.wiring.network.load_kva.sum(), north.wiring.network.load_kva.real.sum()) == pytest.approx((0, 300))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"network": []}, "network: must not be empty"),
        ({"network": [["north.json"]]}, r"network\[0\]: must be a file, a name, or a mapping"),
        ({"network": ["north.json", "north.json"]}, "entries 0 and 1 are both called 'north'"),
        ({"network": ["north.json", {"source": "no.json"}]}, r"yaml:\d+: network\[1\].source: there is no file"),
        ({"network": CHANGED | {"open_switch": 7}}, "network.open_switch: unknown key. Did you mean 'open_switches'"),
        ({"network": [CHANGED | {"name": "a/b"}]}, r"network\[0\].name: must hold no '/'"),
        ({"network": CHANGED | {"slack_voltage_pu": 400}}, "network.slack_voltage_pu: must be at most 1.5"),
        ({"network": CHANGED | {"open_switches": [7, 8]}}, "network.open_switches: the network has no switch 8"),
        ({"network": CHANGED | {"close_switches": [8]}}, "network.close_switches: the network has no switch 8"),
        ({"network": CHANGED | {"close_switches": 7}}, "network.close_switches: switch 7 is in `open_switches` too"),
        ({"network": CHANGED | {"close_switches": "every"}}, "network.close_switches: must be `all`, or a list"),
        ({"network": CHANGED | {"close_switches": [1.5]}}, r"network.close_switches\[0\]: must be a whole number"),
        ({"network": CHANGED | {"phases": 2}}, "network.phases: .* Choose from 1 or 3"),
        ({"network": CHANGED | {"phases": True}}, "network.phases: must be a number"),
        ({"network": CHANGED | {"zero_sequence_ratio": 0}}, "network.zero_sequence_ratio: must be above 0"),
        ({"network": ["north.json", CHANGED | {"open_switches": 8}]}, r"network\[1\].open_switches: the network has"),
        ({"devices": [battery(bus=1)]}, "say in which the bus 1 lies, as in 'north/1'"),
        ({"devices": [battery(bus="soth/1")]}, "no network is named 'soth'. Did you mean 'south'"),
        ({"devices": [battery(bus="north/4")]}, "the network 'north' has no bus 4"),
        ({"profiles": [PROFILE | {"elements": 0}]}, "`elements` are those of one network"),
        ({"profiles": [PROFILE | {"network": "west"}]}, "no network is named 'west'"),
        ({"profiles": [PROFILE, PROFILE | {"network": "south"}]}, "load 0 of the network 'south' has a profile"),
    ],
)
def test_a_fault_is_named(scene, keys, expected):
    with pytest.raises(codispatch.InputError, match=expected):
        prepared(scene, **{"network": BOTH} | keys)


def test_unsupplied_power_counts_whether_or_not_a_profile_drives_it(scene):
    net = village()
    net.line.loc[1, "in_service"] = False
    found = prepared(scene, net=net, profiles=[PROFILE])
    assert found.unsupplied == Unsupplied(30, 0, ("load 1",))
    assert any("30 kW of load (load 1)" in warning for warning in found.warnings)
    with pytest.raises(codispatch.InputError, match="bus 4 is out of service, or cut off"):
        prepared(scene, battery(bus=4), network="grid.json")


@pytest.mark.parametrize(("switch", "split"), [(0, "feeder"), (1, "slack")])
def test_a_battery_charges_no_faster_than_a_switch_allows(scene, switch, split):
    net = village()
    net.switch.loc[switch, "in_ka"] = 0.12
    scene.meters["price_per_kwh"] = np.where(scene.meters.index.hour == 3, 0.01, 0.5)
    keys = {"step": "1h", "forecast": "perfect", "split": split, "tariff": {"import_per_kwh": PRICES}}
    results = scene.run(battery(bus=3, initial_soc=0.2), net=net, **keys)
    assert results.feeders.within_limits.all()
    pp.create_load(net, 3, results.devices.power_kw.max() / 1000, results.devices.reactive_kvar.max() / 1000)
    # Both switches carry the current of line 0. Plans stay up to 1 % inside a limit.
    assert 0.98 * 0.12 < runpp(net).res_line.i_ka[0] < 1.0001 * 0.12


def test_an_overloaded_switch_breaks_the_limits_and_is_named(scene):
    net = village()
    net.switch.loc[0, "in_ka"] = 0.05
    results = scene.run(net=net, step="1h")
    loading_percent = 100 * runpp(net).res_trafo.i_lv_ka[0] / 0.05
    assert not results.feeders.within_limits.any()
    assert warned(results, f"switch 0 at {loading_percent:.1f} % (limit 100)")


@pytest.mark.parametrize(("rating_ka", "profiles"), [(0.27, []), (99999, [PROFILE])])
def test_loads_in_kilowatts_are_refused_unless_they_are_scaled_down(scene, rating_ka, profiles):
    net = village()
    net.load["p_mw"], net.line["max_i_ka"] = 80.0, rating_ka
    with pytest.raises(codispatch.InputError, match=r"load 0, load 1: 160 MW would flow .* not in kW"):
        prepared(scene, net=net, profiles=profiles)
    net.load["scaling"] = 0.001
    assert prepared(scene, net=net, profiles=profiles).feeders


def test_a_profile_scales_the_power_that_a_stored_option_leaves_a_generator(scene):
    net = village()
    pp.create_sgen(net, 4, 0.05, max_p_mw=0.02)
    pp.set_user_pf_options(net, enforce_p_lims=True)
    feeder = prepared(scene, net=net, profiles=[{"table": "sgen", "series": ROOF["series"]}]).feeders[0]
    assert feeder.wiring.allocations[0].power_kva.real == pytest.approx([-20])


def test_a_network_loads_after_a_time_series_and_its_controllers_are_accounted_for(scene):
    net = village()
    with quiet_pandapower():
        ConstControl(net, "load", "p_mw", net.load.index, ["a", "b"], DFData(pd.DataFrame({"a": [0.02], "b": 0.01})))
        DiscreteTapControl(net, 0, 0.9, 1.1)
        OutputWriter(net, output_path=None).log_variable("res_bus", "vm_pu", eval_function=np.max, eval_name="highest")
        run_timeseries(net, [0], verbose=False)
        Fuse(net, 1, fuse_type="Siemens NH-2-400")
        pp.create_group(net, ["bus"], [[1, 2]])
        net["graph"] = create_nxgraph(net)
    with pytest.raises(codispatch.InputError, match=r"controller 0: a ConstControl's time series.*ignore_controllers"):
        prepared(scene, net=net, profiles=[PROFILE | {"elements": 0}])
    driven = prepared(scene, network="grid.json", profiles=[PROFILE])
    assert driven.feeders[0].wiring.network.tap_count == 1
    constant = prepared(scene, network={"source": "grid.json", "ignore_controllers": True})
    assert constant.feeders[0].wiring.network.load_kva.real.sum() == pytest.approx(20 + 10)


def test_any_other_controller_stops_the_study_unless_it_changes_nothing(scene):
    net = village()
    ConstControl(net, "load", "p_mw", 0)
    DiscreteShuntController(net, pp.create_shunt(net, 2, -0.01), 1.0)
    with pytest.raises(codispatch.InputError, match="network: controller 1: a controller is not run") as caught:
        prepared(scene, net=net)
    assert len(caught.value.faults) == 1


def test_overrides_variants_and_the_fingerprint_reach_into_a_network(scene):
    single = codispatch.load_study(scene.write(network="north.json"), {"network.slack_voltage_pu": 1.02})
    assert single.network.slack_voltage_pu == 1.02
    study = codispatch.load_study(scene.write(network=BOTH))
    variants = vary_study(RawStudy.of_study(study), {"network.south.slack_voltage_pu": [1.0, 1.03]}).variants
    assert [variant.study.network[1].slack_voltage_pu for variant in variants] == [1.0, 1.03]
    assert len({fingerprint(each)["network"] for each in (study, *(variant.study for variant in variants))}) == 3
    before = fingerprint(study)
    pp.to_json(town(2), str(scene.folder / "town.json"))
    assert [key for key, digest in fingerprint(study).items() if digest != before[key]] == ["the file town.json"]


def test_a_million_buses_find_their_thousand_feeders_after_a_site_is_cut():
    loads = pd.DataFrame({"bus": np.arange(5001), "in_service": True})
    nets = {name: {"load": loads, "asymmetric_load": loads[:0]} for name in "ab"}
    parts = [dict.fromkeys(range(10 * n, 10 * n + 10), 0) for n in range(500)] * 2
    site = replace(
        StudyGrid([], [], [], nets),
        names=list(map(str, range(1000))),
        networks=[replace(RadialNetwork.single_bus(), node_of_bus=part) for part in parts],
        references=[PandapowerReference(net, 0) for net in nets.values() for _ in range(500)],
    )
    buses = site.buses(("loads",)).take(np.arange(1_000_000) % 10_000)
    found = site.by_feeder(buses)
    assert [feeder for feeder, _ in found] == list(range(1000))
    assert all(len(at) == 1000 and (at % 10_000 // 10 == feeder).all() for feeder, at in found)
