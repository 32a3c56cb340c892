"""Networks beyond the sweep, against pandapower's `runpp`."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codispatch import InputError
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import split_islands
from codispatch.grid.library import open_network
from codispatch.grid.nodal_network import NodalNetwork
from codispatch.grid.options import option_faults
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.supply import circulation_warnings
from codispatch.grid.unsupported import reactive_limit_warnings
from codispatch.grid.validation import pandapower_gap
from codispatch.grid.wiring import BusAllocation, Cases, Wiring
from codispatch.model.ports import Ports
from tests.networks import assert_agrees_with_pandapower, chain, random_radial, runpp, scaled_flow, village


@pytest.mark.parametrize("name", ["mv_oberrhein", "cigre_mv", "simple_mv_open_ring_net", "example_multivoltage"])
def test_agrees_with_every_switch_closed(name):
    net = open_network(name)
    net.switch["closed"] = True
    (network,) = assert_agrees_with_pandapower(net)
    assert isinstance(network, NodalNetwork)
    assert not circulation_warnings(network)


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
    (network,) = assert_agrees_with_pandapower(net)
    (warning,) = circulation_warnings(network)
    assert warning.startswith("Even without any load, trafo")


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


def gap_to_pandapower(net, ratio=None):
    grid = FeederGrid(Wiring(split_islands(net, None, ratio)[0].network, (), Ports.at(net.load.bus.to_numpy(int)[:1])))
    gap = pandapower_gap(net, grid, Cases(np.zeros((0, 3)), np.array([[0.0, 7, -13], [0, 1, 2]])))
    assert gap.checked == 3
    return max(100 * gap.power_kw, 1e5 * gap.voltage_pu, gap.loading_percent * 100)  # Below 1 where they agree.


@pytest.mark.parametrize("rating_ka", [0.63, 99999])
@pytest.mark.parametrize("name", ["example_simple", "example_multivoltage"])
def test_rated_switches_change_no_voltage(name, rating_ka):
    net = open_network(name)
    net.switch["in_ka"] = rating_ka
    assert gap_to_pandapower(net) < 1


@pytest.mark.parametrize("ratio", [None, 4])
def test_a_rated_switch_in_a_ring_carries_what_the_line_beyond_it_does(ratio):
    net = chain()
    pp.create_line_from_parameters(net, 0, 3, 5.0, 0.4, 0.3, 200, 0.4)
    bay = pp.create_bus(net, 20)
    net.line.loc[0, "from_bus"] = bay
    pp.create_load(net, bay, 0.5)
    pp.create_switch(net, 0, bay, "b", in_ka=99999)
    network = split_islands(net, None, ratio)[0].network
    current_ka = 99999 * network.loading(scaled_flow(network, [1]).state)[network.elements.name == "switch 0", 0]
    through_mva = complex(*runpp(net).res_line.loc[0, ["p_from_mw", "q_from_mvar"]]) + 0.5
    assert current_ka == pytest.approx(abs(through_mva) / (np.sqrt(3) * 20))
    assert gap_to_pandapower(net, ratio) < 1


def coupled(first, second):
    net = chain()
    other = pp.create_bus(net, 20)
    pp.create_switch(net, 3, other, "b", in_ka=1.0)
    first(net, 3)
    second(net, other)
    return net


def generator(voltage_pu):
    return lambda net, bus: pp.create_gen(net, bus, 0.5, voltage_pu)


@pytest.mark.parametrize("first", [generator(1.0), pp.create_ext_grid])
def test_a_generator_may_share_a_busbar_with_another_or_with_a_slack(first):
    assert gap_to_pandapower(coupled(first, generator(1.0))) < 1


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        (generator(1.0), generator(1.01), "gen 0, gen 1: they hold one busbar at different voltages"),
        (pp.create_ext_grid, pp.create_ext_grid, "ext_grid 1, ext_grid 2: slacks on one busbar"),
    ],
)
def test_sources_that_contradict_each_other_are_refused_by_name(first, second, named):
    with pytest.raises(InputError, match=named):
        split_islands(coupled(first, second))


def test_a_generator_behind_no_reactance_diverges_without_an_error():
    net = chain()
    net.line[["x_ohm_per_km", "c_nf_per_km"]] = 0.0
    pp.create_gen(net, 3, 0.1, 1.0)
    assert not scaled_flow(split_islands(net)[0].network, [1]).converged.any()


def test_reactive_limits_that_nothing_keeps_are_pointed_out():
    net = chain()
    pp.create_gen(net, 2, 0.1)
    pp.create_gen(net, 3, 0.1, max_q_mvar=0.05)
    assert reactive_limit_warnings(net)[0].startswith("gen 1: ")


def test_the_check_sees_a_wrong_rating():
    net = chain()
    network = split_islands(net)[0].network
    network.elements.rating_kva[:] *= 1.1
    grid = FeederGrid(Wiring(network, (), Ports.at(np.array([3]))))
    assert pandapower_gap(net, grid, Cases(np.zeros((0, 1)), np.zeros((2, 1)))).loading_percent > 1
