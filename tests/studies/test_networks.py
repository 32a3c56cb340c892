"""A study's networks: changes to them, and several at once."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import codispatch
from codispatch.agents.feeder import Reference
from codispatch.grid.network import RadialNetwork
from codispatch.studies.fingerprint import fingerprint
from codispatch.studies.prepare import prepare
from codispatch.studies.site import Site
from codispatch.studies.variants import Draft, vary_study
from tests.networks import chain, runpp, town
from tests.scenes import LOAD, ROOF, battery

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


def test_the_cure_for_a_loop_works(scene):
    with pytest.raises(codispatch.InputError, match="a loop is closed") as caught:
        prepared(scene, network="ring.json")
    switches = re.search(r"open_switches: \[(\d+)\]", str(caught.value))[1]
    assert len(prepared(scene, network={"source": "ring.json", "open_switches": switches}).feeders) == 1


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
    assert [feeder.wiring.spreads[0].power_kva.real.sum() for feeder in feeders] == pytest.approx([300, 100, 200])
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
        ({"network": ["north.json", "ring.json"]}, r"network\[1\]: a loop is closed"),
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


def cut_off_town():
    """Two chains of 100 kW loads: buses 0 to 1 and buses 2 to 4. Bus 4 also has a motor and two generators."""
    net = town(1, 2)
    net.load.loc[2, "scaling"] = 0.5
    pp.create_motor(net, 4, pn_mech_mw=0.018, cos_phi=0.9, efficiency_percent=90)
    pp.create_sgen(net, 4, 0.03)
    pp.create_load(net, 4, -0.01)
    pp.create_load(net, 4, 5, in_service=False)
    pp.create_switch(net, 3, 2, "l", index=6)
    return net


@pytest.mark.parametrize(
    ("table", "index", "column", "load_kw", "cause"),
    [
        ("line", 2, "in_service", 50 + 20, "line 2 is out of service"),
        ("switch", 6, "closed", 50 + 20, "switch 6 is open"),
        ("bus", 4, "in_service", 50 + 20, "bus 4 is out of service"),
        ("ext_grid", 1, "in_service", 100 + 50 + 20, "ext_grid 1 is out of service"),
    ],
)
def test_unsupplied_power_is_counted_and_its_cause_is_named(scene, table, index, column, load_kw, cause):
    net = cut_off_town()
    net[table].loc[index, column] = False
    pp.to_json(net, str(scene.folder / "cut.json"))
    found = prepared(scene, network="cut.json", profiles=[PROFILE])
    assert (found.unsupplied.load_kw, found.unsupplied.generation_kw) == pytest.approx((load_kw, 30 + 10))
    assert found.unsupplied.elements[-4:] == ("load 2", "load 3", "motor 0", "sgen 0")
    assert any(f"{load_kw} kW of load" in note and f"cause: {cause}." in note for note in found.warnings)
    with pytest.raises(codispatch.InputError, match="bus 4 is out of service, or cut off"):
        prepared(scene, battery(bus=4), network="cut.json")


def test_overrides_variants_and_the_fingerprint_reach_into_a_network(scene):
    single = codispatch.load_study(scene.write(network="north.json"), {"network.slack_voltage_pu": 1.02})
    assert single.network.slack_voltage_pu == 1.02
    study = codispatch.load_study(scene.write(network=BOTH))
    variants = vary_study(Draft.of_study(study), {"network.south.slack_voltage_pu": [1.0, 1.03]}).variants
    assert [variant.study.network[1].slack_voltage_pu for variant in variants] == [1.0, 1.03]
    assert len({fingerprint(own)["network"] for own in (study, *(variant.study for variant in variants))}) == 3
    before = fingerprint(study)
    pp.to_json(town(2), str(scene.folder / "town.json"))
    assert [key for key, digest in fingerprint(study).items() if digest != before[key]] == ["the file town.json"]


def test_a_million_buses_find_their_thousand_feeders_after_a_site_is_cut():
    nets = {name: SimpleNamespace(load=pd.DataFrame({"bus": np.arange(5001), "in_service": True})) for name in "ab"}
    parts = [dict.fromkeys(range(10 * n, 10 * n + 10), 0) for n in range(500)] * 2
    site = replace(
        Site([], [], [], nets),
        names=list(map(str, range(1000))),
        networks=[replace(RadialNetwork.single_bus(), node_of_bus=part) for part in parts],
        references=[Reference(net, 0) for net in nets.values() for _ in range(500)],
    )
    buses = site.buses(("loads",)).take(np.arange(1_000_000) % 10_000)
    found = site.by_feeder(buses)
    assert [feeder for feeder, _ in found] == list(range(1000))
    assert all(len(at) == 1000 and (at % 10_000 // 10 == feeder).all() for feeder, at in found)
