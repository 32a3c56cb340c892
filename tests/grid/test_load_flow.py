from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from codispatch.grid.islands import split_islands
from codispatch.grid.library import open_network
from codispatch.grid.load_flow import load_flow, lossless_flow, sensitivity
from codispatch.grid.network import SEND_KVAR, SEND_KW, VOLTAGE_SQUARED
from tests.networks import chain, random_radial, runpp

KERBER = [
    "kerber_landnetz_freileitung_1",
    "kerber_landnetz_freileitung_2",
    "kerber_landnetz_kabel_1",
    "kerber_landnetz_kabel_2",
    "kerber_dorfnetz",
    "kerber_vorstadtnetz_kabel_1",
    "kerber_vorstadtnetz_kabel_2",
    "kb_extrem_landnetz_freileitung_trafo",
    "kb_extrem_vorstadtnetz_trafo_1",
]


def scaled_flow(network, factors):
    load_kva = network.load_kva[:, None] * np.asarray(factors)
    return load_flow(network, load_kva.real, load_kva.imag)


def assert_agrees_with_pandapower(net, **options):
    islands = split_islands(net)
    reference = runpp(deepcopy(net), **options)
    assert sum(len(island.network.node_of_bus) for island in islands) == reference.res_bus.vm_pu.count()
    for island in islands:
        network = island.network
        state, converged = scaled_flow(network, [1])
        assert converged.all()
        voltage_pu = np.sqrt(state[VOLTAGE_SQUARED, list(network.node_of_bus.values()), 0])
        assert_allclose(voltage_pu, reference.res_bus.vm_pu[list(network.node_of_bus)], rtol=0, atol=1e-6)
        slack_kva = 1000 * reference.res_ext_grid.loc[island.ext_grid, ["p_mw", "q_mvar"]].to_numpy(float)
        assert_allclose(state[[SEND_KW, SEND_KVAR], 0, 0], slack_kva, rtol=0, atol=0.01)
        for name, loading in zip(network.elements.name, network.loading(state)[:, 0], strict=True):
            table, index = name.split()
            if table != "impedance" and np.isfinite(reference[f"res_{table}"].loading_percent[int(index)]):
                assert 100 * loading == pytest.approx(reference[f"res_{table}"].loading_percent[int(index)], abs=1e-3)


@pytest.mark.parametrize("name", ["mv_oberrhein", "cigre_mv", "cigre_lv", "case33bw", *KERBER])
def test_agrees_on_the_networks_of_pandapower(name):
    assert_agrees_with_pandapower(open_network(name))


@pytest.mark.parametrize("name", ["case533mt_hi_converted.json", "mv_oberrhein_2.1.0.json"])
def test_agrees_on_published_files(shared_data, name):
    assert_agrees_with_pandapower(open_network(str(shared_data / "networks" / name)))


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), buses=st.integers(2, 25))
def test_agrees_on_random_radial_networks(seed, buses):
    net = random_radial(seed, buses)
    for kind, table, end in (("l", "line", "to_bus"), ("t", "trafo", "hv_bus"), ("t", "trafo", "lv_bus")):
        pp.create_switch(net, net[table][end].iloc[0], net[table].index[0], kind)
    net.switch["in_ka"] = 0.1
    assert_agrees_with_pandapower(net)


def test_agrees_on_a_line_without_reactance():
    net = chain()
    net.line.loc[1, "x_ohm_per_km"] = 0
    assert_agrees_with_pandapower(net, init="flat")


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi", "switch_rx_ratio": 1, "consider_line_temperature": True, "enforce_p_lims": True},
        {"neglect_open_switch_branches": True, "voltage_depend_loads": False, "calculate_voltage_angles": False},
    ],
)
def test_honours_the_options_stored_with_the_network(options):
    net = random_radial(3)
    net.line["temperature_degree_celsius"] = 80.0
    net.sgen["max_p_mw"] = net.sgen.p_mw / 2
    net.load["const_z_p_percent"] = 0.0 if options.get("voltage_depend_loads", True) else 50.0
    pp.set_user_pf_options(net, **options)
    assert_agrees_with_pandapower(net)


def test_empty_cells_in_rows_out_of_service_change_nothing():
    net = chain()
    pp.create_load(net, 1, np.nan, in_service=False)
    line = pp.create_line_from_parameters(net, 1, 3, 0, np.nan, 0, 0, 0, in_service=False)
    net.line.loc[line, "to_bus"] = 99
    state, _ = scaled_flow(split_islands(net)[0].network, [1])
    assert_allclose(np.sqrt(state[VOLTAGE_SQUARED, :, 0]), runpp(chain()).res_bus.vm_pu, atol=1e-8)


def test_a_batch_gives_what_each_case_gives_alone():
    network = split_islands(random_radial(1))[0].network
    factors = np.linspace(-1, 2, 150)  # Two full blocks and a part of one.
    together, _ = scaled_flow(network, factors)
    for case in (0, 63, 64, 149):
        assert_allclose(together[:, :, case], scaled_flow(network, factors[[case]])[0][:, :, 0], atol=1e-6)


def test_a_diverging_case_is_flagged_and_spoils_no_other():
    network = split_islands(chain())[0].network
    before, _ = scaled_flow(network, [1])
    state, converged = scaled_flow(network, [1, 1000, np.nan, 1])
    assert_array_equal(converged, [True, False, False, True])
    assert np.isnan(state[:, :, 1:3]).all()
    assert_allclose(state[:, :, [0, 3]], np.repeat(before, 2, axis=2), atol=1e-6)
    assert_array_equal(scaled_flow(network, [1])[0], before)


def test_the_sensitivity_is_the_gradient_of_the_lossless_flow():
    network = split_islands(random_radial(2))[0].network
    power_kw, reactive_kvar = network.load_kva.real[:, None].copy(), network.load_kva.imag[:, None].copy()
    before = lossless_flow(network, power_kw, reactive_kvar)
    power_kw[3] += 700
    reactive_kvar[5] -= 400
    change = lossless_flow(network, power_kw, reactive_kvar) - before
    assert_allclose(sensitivity(network, np.array([3, 5])) @ [700, 0, 0, -400], change[:, :, 0], atol=1e-6)
