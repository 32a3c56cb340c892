from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import split_islands
from codispatch.grid.library import quiet_pandapower
from codispatch.grid.subnet import subnet
from codispatch.grid.validation import pandapower_gap, sample
from codispatch.grid.wiring import BusAllocation, Cases, Wiring
from codispatch.model.ports import Ports
from tests.networks import chain, random_radial, runpp, town

NET = chain()
WIRING = Wiring(
    split_islands(NET)[0].network, (BusAllocation(np.array([3]), np.array([1 + 0.2j])),), Ports.at(np.array([2]))
)


def test_the_check_sees_a_wrong_model():
    levels, point = np.array([[100.0, 900]]), np.array([[50.0, -300], [0, 200]])
    wrong = replace(WIRING, network=replace(WIRING.network, impedance=1.01 * WIRING.network.impedance))
    right_gap, wrong_gap = (pandapower_gap(NET, FeederGrid(wiring), Cases(levels, point)) for wiring in (WIRING, wrong))
    assert right_gap.checked == 2
    assert right_gap.power_kw < 1e-3 < 0.1 < wrong_gap.power_kw
    assert right_gap.voltage_pu < 1e-9 < 1e-5 < wrong_gap.voltage_pu


def test_stored_solver_options_and_empty_cells_neither_weaken_nor_break_the_check():
    net = deepcopy(NET)
    pp.create_shunt(net, 1, 0)
    net.shunt["step_dependency_table"] = net.load["const_z_p_percent"] = net.ext_grid["va_degree"] = np.nan
    solver = {"algorithm": "gs", "max_iteration": 1, "tolerance_mva": 1, "init_vm_pu": "results"}
    pp.set_user_pf_options(net, **solver, only_v_results=True, distributed_slack=True, check_connectivity=False)
    wiring = replace(WIRING, network=split_islands(net)[0].network)
    gap = pandapower_gap(net, FeederGrid(wiring), Cases(np.array([[900.0]]), np.array([[50.0], [0]])))
    assert gap.checked == 1
    assert gap.power_kw < 1e-3


def test_the_sample_of_a_large_run_has_its_worst_steps_and_none_that_diverged():
    levels = np.zeros((1, 1000))
    levels[0, [0, 333, 777]] = 1e7, 4000, -9000
    flows = FeederGrid(WIRING).measure(Cases(levels, np.zeros((2, 1000))))
    cases = set(sample(flows, 4).tolist())
    assert {333, 777} < cases
    assert 0 not in cases
    assert len(cases) < 50
    assert sample(flows.take(np.arange(1, 97)), 4).tolist() == list(range(96))


def test_one_of_very_many_islands_is_checked_at_its_worst_steps_alone():
    levels = np.zeros((1, 96))
    levels[0, [0, 33, 77]] = 1e7, 4000, -9000
    flows = FeederGrid(WIRING).measure(Cases(levels, np.zeros((2, 96))))
    assert len(sample(flows, 80, islands=20)) == 95
    assert sample(flows, 84, islands=21).tolist() == [33, 77]
    assert not len(sample(flows.take(np.arange(1)), 84, islands=21))


@pytest.mark.parametrize("seed", [0, 1])
def test_an_island_cut_out_of_a_network_has_the_load_flow_that_it_had_there(seed):
    net = random_radial(seed)
    with quiet_pandapower():
        own, other = net.bus.index[net.bus.vn_kv == 20][0], pp.create_buses(net, 2, 20)
        pp.create_ext_grid(net, other[0], vm_pu=1.05)
        cable, tie = pp.create_lines_from_parameters(net, [other[0], own], [other[1]] * 2, 9.0, 0.4, 0.3, 300, 0.4)
        pp.create_load(net, other[1], 2)
        pp.create_switch(net, other[1], tie, "l", closed=False)
        pp.create_switch(net, other[0], cable, "l")
        pp.create_switch(net, own, other[0], "b", closed=False)
        pp.create_gen(net, other[1], 1, in_service=False)
    before = deepcopy(runpp(net, calculate_voltage_angles=False))
    for island in split_islands(net):
        buses = list(island.network.node_of_bus)
        part = runpp(subnet(net, buses), calculate_voltage_angles=False)
        assert set(part.load.bus) <= set(buses)
        assert_allclose(part.res_bus.vm_pu[buses], net.res_bus.vm_pu[buses], atol=1e-6)  # pandapower's tolerance.
        assert_allclose(part.res_ext_grid, net.res_ext_grid.loc[[island.ext_grid]], atol=1e-5)
    assert pp.toolbox.nets_equal(net, before)


def test_the_check_sees_a_bus_that_our_model_left_out():
    net = town(2, 2)
    wiring = Wiring(split_islands(net)[1].network, (), Ports.at(np.array([4])))
    case = np.zeros((0, 1)), np.array([[50.0], [0]])
    assert pandapower_gap(net, FeederGrid(wiring), Cases(*case)).voltage_pu < 1e-9
    with quiet_pandapower():
        pp.create_line_from_parameters(net, 5, pp.create_bus(net, 20), 1.0, 0.4, 0.3, 0, 0.4)  # It draws no current.
    assert pandapower_gap(net, FeederGrid(wiring), Cases(*case)).voltage_pu > 0.9
