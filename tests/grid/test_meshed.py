"""Networks beyond the sweep, against pandapower's `runpp`."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import split_islands
from codispatch.grid.library import open_network
from codispatch.grid.nodal_network import NodalNetwork
from codispatch.grid.options import option_faults
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.validation import pandapower_gap
from codispatch.grid.wiring import BusAllocation, Cases, Wiring
from codispatch.model.ports import Ports
from tests.networks import assert_agrees_with_pandapower, chain, random_radial, runpp, village


@pytest.mark.parametrize("name", ["mv_oberrhein", "cigre_mv", "simple_mv_open_ring_net", "example_multivoltage"])
def test_agrees_with_every_switch_closed(name):
    net = open_network(name)
    net.switch["closed"] = True
    (network,) = assert_agrees_with_pandapower(net)
    assert isinstance(network, NodalNetwork)


@pytest.mark.parametrize("name", ["example_simple", "example_multivoltage", "cigre_hv", "case118"])
def test_agrees_where_generators_hold_voltages(name):
    assert len(assert_agrees_with_pandapower(open_network(name))[0].held_node)


def test_only_the_island_with_a_loop_leaves_the_sweep():
    networks = assert_agrees_with_pandapower(open_network("lv_schutterwald"))
    assert sorted(type(network).__name__ for network in networks) == ["NodalNetwork", *["RadialNetwork"] * 13]


def test_agrees_on_a_file_of_an_old_pandapower(shared_data):
    assert_agrees_with_pandapower(open_network(str(shared_data / "networks" / "pandapower_example_1.6.1.json")))


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), buses=st.integers(4, 25))
def test_agrees_on_random_meshed_networks(seed, buses):
    net, rng = random_radial(seed, buses), np.random.default_rng(seed)
    supplied = runpp(net).res_bus.vm_pu.dropna().index
    medium = supplied[net.bus.vn_kv[supplied] == 20]
    for ends in rng.choice(medium, (3, 2)):  # The ends may be the same bus.
        pp.create_line_from_parameters(net, *ends, rng.uniform(1, 5), 0.3, 0.2, 200, 0.3)
    pp.create_ward(net, rng.choice(medium), 0.2, 0.1, 0.1, -0.2)
    pp.create_xward(net, rng.choice(medium), 0.2, 0.1, 0.1, 0.1, 5, 40, 1.0)
    assert_agrees_with_pandapower(net)


def test_two_slacks_at_different_voltages_and_angles_share_the_import():
    net = chain()
    pp.create_ext_grid(net, 3, vm_pu=1.004, va_degree=0.2)
    (network,) = assert_agrees_with_pandapower(net)
    assert len(network.source_pu) == 2


@pytest.mark.parametrize("shift_degree", [5, 150])
def test_parallel_transformers_with_different_shifts_drive_a_current_around(shift_degree):
    net = chain()
    low = pp.create_bus(net, 0.4)
    for shift in (shift_degree - 5, shift_degree):
        pp.create_transformer_from_parameters(net, 3, low, 0.4, 20, 0.4, 1, 4, 0, 0, shift_degree=shift)
    assert_agrees_with_pandapower(net)
    assert runpp(net).res_trafo.loading_percent.min() > 50


def test_a_three_winding_transformer_and_a_ward_stay_with_the_sweep():
    net = pp.create_empty_network()
    high, medium, low = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_ext_grid(net, high)
    pp.create_transformer3w(net, high, medium, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_switch(net, medium, 0, "t3", in_ka=0.8)
    pp.create_load(net, medium, 20, 5)
    pp.create_ward(net, low, 5, 1, 2, 1)
    (network,) = assert_agrees_with_pandapower(net)
    assert isinstance(network, RadialNetwork)
    assert runpp(net).res_trafo3w.loading_percent[0] > 80  # That of the 20 kV winding, not of the first.


def voltage_dependent():
    net = village()
    net.ext_grid["vm_pu"] = 0.95
    net.load[["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]] = 50, 30, 20, 10
    net.load["q_mvar"] = 0.3 * net.load.p_mw
    return net


def test_agrees_on_loads_that_depend_on_voltage():
    assert_agrees_with_pandapower(voltage_dependent())


def test_a_device_keeps_its_power_beside_a_load_that_depends_on_voltage():
    net = voltage_dependent()
    bus = net.load.bus.to_numpy(int)[-1:]
    meter = BusAllocation(bus, np.array([1 + 0j]), table="load")
    grid = FeederGrid(Wiring(split_islands(net)[0].network, (meter,), Ports.at(bus)))
    cases = Cases(np.array([[0.0, 0, 40]]), np.array([[0.0, 40, 0], [0, 0, 0]]))
    state, _, consumed_kw = grid.solve(cases)
    voltage_pu = state.voltage_pu[grid.wiring.network.nodes(net.load.bus.to_numpy())]
    factor = 0.5 * voltage_pu**2 + 0.3 * voltage_pu + 0.2
    assert consumed_kw - 1000 * net.load.p_mw.to_numpy() @ factor == pytest.approx([0, 40, 40 * factor[-1, 2]])
    assert factor[-1, 2] < 0.99
    gap = pandapower_gap(net, grid, cases)
    assert (gap.checked, gap.power_kw < 1e-3, gap.voltage_pu < 1e-7) == (3, True, True)


def test_the_check_copes_with_a_line_without_reactance_in_a_loop():
    net = chain()
    pp.create_line_from_parameters(net, 1, 3, 1, 0.3, 0, 0, 1)
    grid = FeederGrid(Wiring(split_islands(net)[0].network, (), Ports.at(np.array([3]))))
    gap = pandapower_gap(net, grid, Cases(np.zeros((0, 1)), np.array([[500.0], [0]])))
    assert (gap.checked, gap.voltage_pu < 1e-8) == (1, True)


@pytest.mark.parametrize("option", ["enforce_q_lims", "enforce_p_lims", "distributed_slack"])
def test_an_option_that_acts_on_generators_is_refused_by_name(option):
    net = chain()
    pp.set_user_pf_options(net, **{option: True})
    assert not list(option_faults(net))
    pp.create_gen(net, 2, 1)
    assert [fault.split()[4] for fault in option_faults(net)] == [f"{option}=True"]
