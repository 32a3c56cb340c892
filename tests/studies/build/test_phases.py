"""Which networks are solved in three phases, and on which phase each device and each driven row acts."""

from copy import deepcopy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import codispatch
from codispatch.model.errors import InputError
from codispatch.studies.build.prepare import prepare
from tests.networks import chain, street
from tests.scenes import GARAGE, LOAD, ROOF, battery, local

HOMES = LOAD | {"additional": True}
SHAPE = {"series": LOAD["series"]}


def prepared(scene, *devices, **keys):
    return prepare(codispatch.load_study(scene.write(*devices, **keys)))


def one_car_each(scene, count, *, power_kw=3.7):
    """Have the chargers C0, C1 and so on used in that order."""
    arrivals = local("2025-06-03 06:00") + pd.to_timedelta(np.arange(count), unit="min")
    scene.cars(*((time.isoformat(), local("2025-06-03 20:00").isoformat(), 10, power_kw) for time in arrivals))


def car_places(study):
    """By charger, the bus and the phase of the port through which its car draws."""
    (assembly,), ports = study.assemblies, study.feeders[0].wiring.ports
    port = assembly.chargers[0].sessions.port
    assert assembly.cars[0].phase.tolist() == ports.phase[port].tolist()
    return dict(zip(assembly.logs[0].charger, zip(ports.bus[port], ports.phase[port], strict=True), strict=True))


def kva_per_level(study):
    """By source, the power at each bus and phase."""
    return [
        {(bus, phase): kva for bus, phase, kva in np.broadcast(one.bus, one.phase, one.power_kva)}
        for one in study.feeders[0].wiring.allocations
    ]


def said(notes, words):
    return any(words in note for note in notes)


@pytest.mark.parametrize(
    ("device", "phases"),
    [
        (HOMES, 1),
        (HOMES | {"phase": "L2"}, 3),
        (ROOF | {"phase": "L1"}, 3),
        (battery(phase="L3"), 3),
        (GARAGE, 1),  # Its cars are one-phase only by their power.
        (GARAGE | {"phases": 3}, 1),
        (GARAGE | {"phases": 1}, 3),
        (GARAGE | {"phase": "L2"}, 3),
        (GARAGE | {"wiring": {"C0": "L2"}}, 3),
    ],
)
def test_a_device_that_is_stated_to_be_on_one_phase_makes_its_network_three_phase(scene, device, phases):
    one_car_each(scene, 2)
    study = prepared(scene, device | {"bus": 7}, net=street())
    assert study.feeders[0].wiring.network.phases == phases
    assert said(study.assumptions, "is solved in three phases") == (phases == 3)
    assert not said(study.warnings, "The phase of")


@pytest.mark.parametrize(("column", "entry", "phases"), [([3, 1], None, 3), ([3, None], None, 1), ([3, 3], 1, 1)])
def test_a_logs_column_of_phases_comes_before_the_entrys(scene, column, entry, phases):
    one_car_each(scene, 2)
    scene.sessions["phases"] = column
    study = prepared(scene, GARAGE | {"bus": 7, "phases": entry}, net=street())
    assert study.feeders[0].wiring.network.phases == phases


@pytest.mark.slow
def test_each_network_has_its_own_default(scene):
    networks = [{"source": "grid.json", "name": name} for name in "ab"] + [{"source": "grid.json", "phases": 3}]
    for bus, phases in ((["b/7"], [1, 3, 3]), (["a/loads"], [3, 1, 3]), ("loads", [3, 3, 3])):
        study = prepared(scene, ROOF | {"bus": bus, "phase": "L1"}, net=street(), network=networks)
        assert [feeder.wiring.network.phases for feeder in study.feeders] == phases


def test_limits_on_the_feeders_of_a_split_keep_a_network_balanced(scene):
    roof, keys = ROOF | {"bus": 7, "phase": "L2"}, {"net": street(), "split": "transformer"}
    assert prepared(scene, roof, **keys).is_three_phase
    study = prepared(scene, roof, limits={"feeders": {"trafo 0": {"import_kw": 50}}}, **keys)
    assert not study.is_three_phase
    assert said(study.warnings, "stays balanced, since `limits` name feeders of a `split`")


def test_a_phase_that_acts_on_no_load_flow_gives_a_warning(scene):
    roof, balanced = ROOF | {"phase": "L2"}, {"source": "grid.json", "phases": 1}
    study = prepared(scene, roof | {"bus": 7}, net=street("abcabc"), network=balanced)
    assert said(study.warnings, "'roof' is on one phase, but the load flow of the network is balanced")
    assert said(study.warnings, "sums the phases of asymmetric_load 0, 1")
    assert kva_per_level(study) == [{(7, -1): -1}]
    assert said(prepared(scene, roof).warnings, "The phase of 'roof' has no effect")
    assert not prepared(scene, roof, limits={"current_a": 200}).warnings
    elsewhere = {"groups": {"cellar": {"devices": ["homes"], "current_a": 200}}}
    assert said(prepared(scene, LOAD, roof, limits=elsewhere).warnings, "The phase of 'roof' has no effect")
    assert said(prepared(scene, GARAGE | {"bus": 7, "phase": "L2"}, net=street()).warnings, "charge on three phases")
    assert said(prepared(scene, roof | {"bus": 1}, net=chain()).warnings, "at a bus of 20 kV")


def test_chargers_take_the_phase_of_their_buses_load_or_else_each_in_turn(scene):
    net = street("cbaaaa")
    pp.create_asymmetric_load(net, 4, p_b_mw=0.001)  # Bus 4 now has loads on two phases,
    net.asymmetric_load.loc[3, ["p_b_mw", "p_c_mw"]] = 0.002  # bus 5 has one on all three,
    net.asymmetric_load.loc[4, "in_service"] = False  # and bus 6 has none.
    one_car_each(scene, 11)
    study = prepared(scene, GARAGE | {"bus": [2, 3, 4, 5, 6], "wiring": {"C10": "L1"}}, net=net)
    places = car_places(study)
    first, second = ([places[f"C{n}"] for n in range(start, start + 5)] for start in (0, 5))
    assert first == [(2, 2), (4, 0), (3, 1), (5, 1), (6, 2)]
    assert second == [(2, 2), (4, 1), (3, 1), (5, 2), (6, 0)]
    assert places["C10"] == (2, 0)
    assert said(study.assumptions, "one-phase load at their charger's bus, or else on L1, L2 and L3 in turn")
    one_car_each(scene, 4)
    assert car_places(prepared(scene, GARAGE | {"bus": [2, 3, 4, 5, 6]}, net=net)).items() <= places.items()


def test_chargers_at_one_bus_keep_l1_and_fast_cars_use_all_phases(scene):
    one_car_each(scene, 3)
    scene.sessions.loc[2, "max_power_kw"] = 11
    places = car_places(prepared(scene, GARAGE | {"bus": 3}, net=street("abcabc")))
    assert places == {"C0": (3, 0), "C1": (3, 0), "C2": (3, -1)}


def test_a_group_and_the_network_see_the_same_phase(scene):
    one_car_each(scene, 6)
    limits = {"groups": {"all": {"devices": ["garage"], "current_a": 20}}}
    study = prepared(scene, GARAGE | {"bus": "loads"}, net=street("abccba"), limits=limits)
    ports = study.feeders[0].wiring.ports
    assert sorted(car_places(study).values()) == [(2, 0), (3, 1), (4, 2), (5, 2), (6, 1), (7, 0)]
    assert (ports.limits.share == (ports.limits.phase[:, None] == ports.phase)).all()


def test_a_planner_with_zones_has_the_same_ports_whichever_chargers_are_used(scene):
    ports = []
    for count in (1, 9):
        one_car_each(scene, count)
        study = prepared(scene, GARAGE | {"bus": "loads", "phases": 1}, net=street(), plan="codistflow")
        ports.append([*study.assemblies[0].port_of])
    assert ports[0] == ports[1]


@pytest.mark.parametrize("table", ["asymmetric_load", "load"])
def test_a_series_drives_asymmetric_rows_each_on_its_own_phases(scene, table):
    net = street("abcabc")
    net.asymmetric_load.loc[0, "p_c_mw"] = 0.002
    pp.create_asymmetric_sgen(net, 7, p_b_mw=0.004)
    profiles = [{"table": table, "elements": [0, 1]} | SHAPE, {"table": "sgen", "series": ROOF["series"]}]
    study = prepared(scene, net=net, profiles=profiles)
    assert kva_per_level(study) == [pytest.approx({(2, 0): 3 + 1j, (2, 2): 2, (3, 1): 3 + 1j}), {(7, 1): -4}]
    wiring = study.feeders[0].wiring
    assert [(one.table, one.rows.tolist()) for one in wiring.allocations] == [
        ("asymmetric_load", [0, 0, 1]),
        ("asymmetric_sgen", [0]),
    ]
    assert wiring.network.load_kva.sum() == pytest.approx(4 * (3 + 1j))


def test_asymmetric_rows_beside_balanced_ones_need_their_own_profile(scene):
    net = street("abcabc")
    pp.create_load(net, 1, 0.01)
    profiles = [{"table": "load"} | SHAPE]
    assert said(prepared(scene, net=net, profiles=profiles).warnings, "Add a profile with `table: asymmetric_load`")
    net.load["in_service"] = False
    with pytest.raises(InputError, match=r"no load in service to drive\. Set `table: asymmetric_load`"):
        prepared(scene, net=net, profiles=profiles)


def test_a_meter_is_shared_among_the_phases_as_its_rows_power_is(scene):
    net = street("abcabc")
    net.asymmetric_load = net.asymmetric_load[:2].assign(p_c_mw=0.001)
    columns = {"M2 [kW]": scene.meters.load_kw, "M3 [kW]": scene.meters.load_kw, "M3 [kvar]": scene.meters.pv_kw}
    pd.DataFrame(columns).to_csv(scene.folder / "wide.csv")
    (scene.folder / "lookup.csv").write_text("meter,load\nM2,home 2\nM3,home 3\n")
    profiles = [{"table": "load", "columns": {"file": "wide.csv", "lookup": {"file": "lookup.csv"}}}]
    assert kva_per_level(prepared(scene, net=net, profiles=profiles)) == [
        pytest.approx({(2, 0): 0.75 + 0.25j, (2, 2): 0.25}),
        pytest.approx({(3, 1): 0.75, (3, 2): 0.25}),
        pytest.approx({(3, 1): 0.75j, (3, 2): 0.25j}),
    ]
    placeholder = deepcopy(net)
    placeholder.asymmetric_load.loc[0, ["p_a_mw", "p_c_mw"]] = 0.0
    with pytest.raises(InputError, match=r"the phases of 'M2' are not known.* Give p_a_mw"):
        prepared(scene, net=placeholder, profiles=profiles)
    balanced = prepared(scene, net=net, profiles=profiles, network={"source": "grid.json", "phases": 1})
    assert kva_per_level(balanced)[0] == pytest.approx({(2, -1): 1 + 0.25j})


def test_a_load_on_top_of_an_asymmetric_row_may_count_twice(scene):
    keys = {"net": street("abcabc")}
    assert said(prepared(scene, LOAD | {"bus": 3}, **keys).warnings, "3 kW that the network has at the same bus (asym")
    assert not prepared(scene, LOAD | {"bus": 3}, profiles=[{"table": "load"} | SHAPE], **keys).warnings[1:]
