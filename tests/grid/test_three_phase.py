"""The three-phase load flow, against OpenDSS, pandapower and a hand calculation."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codispatch import InputError
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import split_islands
from codispatch.grid.library import open_network, quiet_pandapower
from codispatch.grid.unbalanced import zero_sequence_warnings
from codispatch.grid.validation import pandapower_gap
from codispatch.grid.wiring import Cases, Wiring
from codispatch.model.ports import Ports
from tests.networks import random_radial, runpp, scaled_flow, street, village


def three_phase(net, ratio=4):
    return split_islands(net, zero_sequence_ratio=ratio)[0].network


def by_bus_pu(network, state, buses):
    return state.voltage_pu[network.voltages_of(network.nodes(np.asarray(buses))), 0].T


def test_the_european_feeder_agrees_with_opendss(shared_data):
    oracle = pd.read_csv(shared_data / "networks" / "ieee_european_lv_566_opendss.csv", index_col=0)
    network = three_phase(open_network("ieee_european_lv_asymmetric"))
    state = scaled_flow(network, [1]).state
    assert_allclose(by_bus_pu(network, state, oracle.index), oracle, rtol=0, atol=1e-6)
    assert state.import_kva[0] == pytest.approx(59.4452 + 6.2158j, abs=1e-4)


def test_the_european_feeder_agrees_with_a_plain_runpp_3ph_but_for_the_magnetising_impedance():
    net = open_network("ieee_european_lv_asymmetric")
    network = three_phase(net)
    state = scaled_flow(network, [1]).state
    gaps_pu = []
    for mag0_percent in (100, 1e9):
        net.trafo["mag0_percent"] = mag0_percent
        with quiet_pandapower():
            pp.runpp_3ph(net)
        gaps_pu.append(
            np.abs(by_bus_pu(network, state, net.bus.index) - net.res_bus_3ph.filter(like="vm_")).max(axis=None)
        )
    assert gaps_pu[1] < 2e-5 < 5e-4 < gaps_pu[0] < 1e-3
    lines = np.char.startswith(network.elements.name, "line")
    assert_allclose(100 * network.loading(state)[lines, 0], net.res_line_3ph.loading_percent, atol=0.01)


@pytest.mark.parametrize("ratio", [1, 4])
def test_a_one_phase_load_by_hand(ratio):
    """With Z0 = 4 Z1, the loop is the phase and an equal neutral, whose drop raises the other two phases."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.2, 0, 0, 0.1)
    pp.create_asymmetric_load(net, 1, p_b_mw=0.01)
    network = three_phase(net, ratio)
    state = scaled_flow(network, [1]).state
    source_v, neutral_ohm = 400 / np.sqrt(3), 0.2 * (ratio - 1) / 3
    load_v = (source_v + np.sqrt(source_v**2 - 4 * 10_000 * (0.2 + neutral_ohm))) / 2
    current_a = 10_000 / load_v
    other_v = abs(source_v * np.exp(2j * np.pi / 3) - neutral_ohm * current_a)
    assert_allclose(source_v * by_bus_pu(network, state, [1])[0], [other_v, load_v, other_v])
    assert network.loading(state)[0, 0] == pytest.approx(current_a / 100)
    loss_kw = (0.2 + neutral_ohm) * current_a**2 / 1000
    assert state.import_kva[0] == pytest.approx(10 + loss_kw)
    limits = network.limits
    currents_squared = state.apparent_kva[:, 0] ** 2 / state.voltage_squared[limits.flow_voltage, 0]
    assert limits.resistance_per_kw @ currents_squared == pytest.approx(loss_kw)


@pytest.mark.parametrize("name", ["cigre_lv", "mv_oberrhein", "kerber_dorfnetz"])
def test_balanced_load_gives_the_balanced_result_on_every_phase(name):
    net = open_network(name)
    network = three_phase(net)
    buses = list(network.node_of_bus)
    expected_pu = runpp(net).res_bus.vm_pu[buses].to_numpy()
    assert_allclose(by_bus_pu(network, scaled_flow(network, [1]).state, buses).T, [expected_pu] * 3, atol=1e-6)


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), group=st.sampled_from([None, "Dyn5", "YNyn", "Yzn5"]), is_meshed=st.booleans())
def test_agrees_with_pandapower_on_random_networks(seed, group, is_meshed):
    net, rng = random_radial(seed), np.random.default_rng(seed)
    net.impedance["in_service"] = False
    net.trafo["vector_group"] = group
    net.ext_grid["s_sc_max_mva"] = rng.choice([np.nan, 500])
    supplied = runpp(net).res_bus.vm_pu.dropna().index
    if is_meshed:
        ends = rng.choice(supplied[net.bus.vn_kv[supplied] == 20], 2)
        pp.create_line_from_parameters(net, *ends, 3.0, 0.3, 0.2, 200, 0.3)
    pp.create_asymmetric_sgen(net, rng.choice(supplied), *rng.uniform(0, 0.01, 3), scaling=0.5)
    grid = FeederGrid(Wiring(three_phase(net), (), Ports.at(rng.choice(supplied, 3), np.array([0, 2, -1]))))
    gap = pandapower_gap(net, grid, Cases(np.zeros((0, 2)), rng.uniform(-10, 10, (6, 2))))
    assert gap.checked == 2
    assert gap.voltage_pu < 2e-5
    assert gap.power_kw < 0.01


def test_the_check_sees_a_wrong_zero_sequence():
    net = village()
    wrong = replace(three_phase(net, 3.5), zero_sequence_ratio=4)
    grid = FeederGrid(Wiring(wrong, (), Ports.at(net.load.bus.to_numpy(int)[-1:], 0)))
    assert pandapower_gap(net, grid, Cases(np.zeros((0, 1)), np.array([[7.0], [0]]))).voltage_pu > 2e-4


def weak_source(net):
    net.ext_grid["s_sc_max_mva"] = 5.0


def dead_end(net):
    pp.create_line_from_parameters(net, 7, pp.create_bus(net, 0.4, in_service=False), 0.1, 0.3, 0.1, 0, 0.2)


def zeros_for_unknown(net):
    net.trafo[["vk0_percent", "vkr0_percent"]] = 0.0


@pytest.mark.parametrize("homes", ["", "aaaaab"])
@pytest.mark.parametrize(
    "change", [weak_source, dead_end, zeros_for_unknown, lambda net: pp.create_shunt(net, 5, -0.03)]
)
def test_the_check_agrees_on_less_usual_data(change, homes):
    net = street(homes)
    change(net)
    grid = FeederGrid(Wiring(three_phase(net), (), Ports.at(np.array([7]), 0)))
    gap = pandapower_gap(net, grid, Cases(np.zeros((0, 1)), np.array([[7.0], [0]])))
    assert (gap.checked, gap.voltage_pu < 1e-5, gap.power_kw < 1e-3, gap.loading_percent < 0.01) == (
        1,
        True,
        True,
        True,
    )


def test_the_check_sees_a_wrong_source_impedance():
    net = street("aaaaab")
    weak_source(net)
    network = three_phase(net)
    network.source_admittance[0] *= 2
    grid = FeederGrid(Wiring(network, (), Ports.at(np.array([7]), 0)))
    assert pandapower_gap(net, grid, Cases(np.zeros((0, 1)), np.zeros((2, 1)))).voltage_pu > 1e-4


@pytest.mark.parametrize(("group", "ohm"), [("Dyn", 0.05), ("YNyn", 0.05 * (20 / 0.4) ** 2)])
def test_a_neutral_resistor_drops_the_voltage_by_its_current(group, ohm):
    net, voltage_pu = street("aaaaaa"), []
    net.asymmetric_load["scaling"] = 0.01
    for resistor_ohm in (0, ohm):
        net.trafo = net.trafo.assign(vector_group=group, shift_degree=0.0, rn_ohm=resistor_ohm)
        network = three_phase(net)
        voltage_pu.append(by_bus_pu(network, scaled_flow(network, [1]).state, [1])[0, 0])
    assert voltage_pu[0] - voltage_pu[1] == pytest.approx(0.05 * 180 / (400**2 / 3), rel=0.01)


def test_typical_values_are_named_and_given_ones_are_not():
    assert zero_sequence_warnings(open_network("ieee_european_lv_asymmetric"), 4) == []
    lines, trafos = zero_sequence_warnings(village(), 3)
    assert "line 0" in lines
    assert "3 times" in lines
    assert "trafo 0" in trafos


@pytest.mark.parametrize(
    ("table", "columns", "named"),
    [
        ("trafo", {"vector_group": "foo"}, "trafo 0: the vector_group is unknown"),
        ("trafo", {"vector_group": "Yy0"}, "trafo 0: a low-voltage winding without a neutral"),
        ("trafo", {"vector_group": "Yyn0"}, "trafo 0: the zero-sequence impedance of a Yyn"),
        ("trafo", {"vk0_percent": 1.0, "vkr0_percent": 2.0}, "trafo 0: vkr0_percent is above"),
        ("line", {"r0_ohm_per_km": "0,8"}, "r0_ohm_per_km must be a number"),
        ("load", {"const_z_p_percent": 10.0}, "a load that depends on voltage is not supported in a three-phase"),
        ("asymmetric_load", {"type": "delta"}, "asymmetric_load 0: a connection in delta"),
        ("gen", {"in_service": True}, "gen 0: a generator that controls voltage"),
    ],
)
def test_what_has_no_three_phase_model_is_refused_by_name(table, columns, named):
    net = village()
    pp.create_asymmetric_load(net, 3, 0.001)
    pp.create_gen(net, 3, 0.01, in_service=False)
    net[table] = net[table].assign(**columns)
    with pytest.raises(InputError, match=named):
        three_phase(net)
    assert split_islands(net)
