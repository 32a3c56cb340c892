import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from codispatch.grid.islands import split_islands
from codispatch.grid.library import open_network
from codispatch.grid.solver import load_flow_of
from tests.networks import assert_agrees_with_pandapower, chain, random_radial, runpp, scaled_flow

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
    state = scaled_flow(split_islands(net)[0].network, [1]).state
    assert_allclose(state.voltage_pu[:, 0], runpp(chain()).res_bus.vm_pu, atol=1e-8)


def network_for(load_flow):
    net = random_radial(1) if load_flow == "sweep" else open_network("cigre_mv")
    if load_flow != "sweep":
        net.switch["closed"] = True
    if load_flow == "generator":
        pp.create_gen(net, 5, 1.0, vm_pu=1.03)
    return split_islands(net, zero_sequence_ratio=4 if load_flow == "three-phase" else None)[0].network


every_load_flow = pytest.mark.parametrize("load_flow", ["sweep", "meshed", "generator", "three-phase"])


@every_load_flow
def test_a_batch_gives_what_each_case_gives_alone(load_flow):
    network = network_for(load_flow)
    factors = np.linspace(-1, 1.2, 150)  # Two full blocks of the sweep and a part of one.
    together = scaled_flow(network, factors).state.values
    for case in (0, 63, 64, 149):
        assert_allclose(together[:, [case]], scaled_flow(network, factors[[case]]).state.values, atol=1e-6)
    assert scaled_flow(network, []).state.values.shape == (len(together), 0)


@every_load_flow
def test_a_diverging_case_is_flagged_and_spoils_no_other(load_flow):
    network = network_for(load_flow)
    before = scaled_flow(network, [1]).state.values
    state, converged, _ = scaled_flow(network, [1, 1000, np.nan, 1])
    assert_array_equal(converged, [True, False, False, True])
    assert np.isnan(state.values[:, 1:3]).all()
    assert_allclose(state.values[:, [0, 3]], np.repeat(before, 2, axis=1), atol=1e-6)
    assert_array_equal(scaled_flow(network, [1]).state.values, before)


@every_load_flow
def test_the_sensitivity_is_the_gradient_of_the_lossless_flow(load_flow):
    network = network_for(load_flow)
    solver = load_flow_of(network)
    consumption = np.stack([network.load_kva.real, network.load_kva.imag])[:, :, None]
    more = np.zeros_like(consumption)
    more[0, 3], more[1, 5] = 700, -400
    change = solver.lossless(consumption + more).values - solver.lossless(consumption).values
    assert_allclose(solver.sensitivity(more).values, change, atol=1e-6)


@pytest.mark.parametrize("load_flow", ["meshed", "generator", "three-phase"])
def test_the_sensitivity_is_near_that_of_the_ac_load_flow_at_no_load(load_flow):
    network = network_for(load_flow)
    solver = load_flow_of(network)
    probes = np.eye(2 * len(network.load_kva)).reshape(2, len(network.load_kva), -1)  # 1 kW or 1 kvar at each terminal.
    numerical = (solver.solve(probes).state.values - solver.solve(-probes).state.values) / 2
    ours = solver.sensitivity(probes)
    flows = 2 * ours.flows
    assert ours.flow_kw.min() < -0.1  # A ring has flows that a load relieves.
    assert_allclose(ours.values[:flows], numerical[:flows], atol=0.01)
    assert_allclose(ours.voltage_squared, numerical[flows:], atol=0.01 * np.abs(numerical[flows:]).max())
