"""Tap changers, against pandapower's own controllers."""

from copy import deepcopy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandapower.control import ContinuousTapControl, DiscreteTapControl

from codispatch.agents.grid_agent import GridAgent
from codispatch.grid.controllers import controller_notes
from codispatch.grid.islands import split_islands
from codispatch.grid.library import open_network
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.wiring import Cases, Wiring
from codispatch.model.ports import Ports
from codispatch.model.schema.snapshots import snapshot
from tests.networks import runpp


def substation(*, transformers=1, **tap):
    net = pp.create_empty_network()
    high, busbar, end = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, high)
    for _ in range(transformers):
        pp.create_transformer(net, high, busbar, "25 MVA 110/20 kV")
    net.trafo = net.trafo.assign(**tap)
    pp.create_line_from_parameters(net, busbar, end, 2.0, 0.1, 0.1, 250, 1.0)
    pp.create_load(net, end, 0.0)
    return net


def three_windings():
    net = pp.create_empty_network()
    high, medium, low = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_ext_grid(net, high)
    pp.create_transformer3w(net, high, medium, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, medium, 0.0)
    DiscreteTapControl(net, 0, 0.99, 1.01, side="mv", element="trafo3w")
    return net


def controlled(net, *bands):
    for index, band in enumerate(bands or [(0.99, 1.01)]):
        DiscreteTapControl(net, index, *band)
    return net


def both_by_one_controller():
    net = substation(transformers=2)
    DiscreteTapControl.from_tap_step_percent(net, [0, 1], 1.01)
    return net


def ring():
    net = controlled(substation())
    middle = pp.create_bus(net, 20)
    pp.create_lines_from_parameters(net, [1, 2], [middle] * 2, 3.0, 0.1, 0.1, 250, 1.0)
    return net


NETWORKS = {
    "plain": lambda: controlled(substation(tap_pos=2)),
    "tap on the low side": lambda: controlled(substation(tap_side="lv")),
    "counting down": lambda: controlled(substation(tap_step_percent=-1.5)),
    "at the end of its range": lambda: controlled(substation(tap_min=-1, tap_max=1)),
    "parallel, with different bands": lambda: controlled(substation(transformers=2), (0.99, 1.01), (0.97, 1.03)),
    "parallel, and one shifts the phase": lambda: controlled(substation(transformers=2, tap_step_degree=30.0)),
    "one controller for two": both_by_one_controller,
    "three windings": three_windings,
    "ring": ring,
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_series_of_loads_moves_the_taps_as_in_pandapower(name):
    net = NETWORKS[name]()
    network = split_islands(open_network(snapshot(net)))[0].network
    agent = GridAgent(Wiring(network, (), Ports.at(net.load.bus.to_numpy(int))), None)
    table = "trafo3w" if len(net.trafo3w) else "trafo"
    positions = []
    for load_mva in np.array([0, 8, 22, 16, 8, -14, -6, 8]) * (1 + 0.6j):
        net.load[["p_mw", "q_mvar"]] = load_mva.real, load_mva.imag
        runpp(net, run_control=True)
        point = 1000 * np.array([[load_mva.real], [load_mva.imag]])
        expected_pu = agent.linearise(np.zeros((0, 1)), point).state.voltage_pu
        taps = agent.move_taps(np.zeros(0), point[:, 0], 0 * point[:, 0])[:, :1]
        cases = Cases(np.zeros((0, 1)), point, taps=taps)
        changers = network.tap_changers
        assert (changers.table_position + taps[:, 0]).tolist() == net[table].tap_pos[: network.tap_count].tolist()
        assert_allclose(agent.voltages_pu(cases, net.bus.index.to_numpy())[:, 0], net.res_bus.vm_pu, atol=1e-6)
        assert_allclose(expected_pu[network.nodes(net.bus.index.to_numpy()), 0], net.res_bus.vm_pu, atol=1e-6)
        highest_percent = np.nanmax([net[f"res_{kind}"].loading_percent.max() for kind in (table, "line")])
        assert 100 * agent.measure(cases).max_loading[0] == pytest.approx(highest_percent, abs=1e-3)
        positions.append(int(taps[0, 0]))
    assert len(set(positions)) >= 3
    assert isinstance(network, RadialNetwork) == (name != "ring" and len(net.trafo) < 2)


def test_a_tap_stays_where_it_is_while_the_voltage_is_in_its_band():
    network = split_islands(open_network(snapshot(controlled(substation(), (0.98, 1.02)))))[0].network
    agent = GridAgent(Wiring(network, (), Ports.at(np.array([2]))), None)
    taps = [agent.move_taps(np.zeros(0), np.array([0.0, kvar]), np.zeros(2))[0].tolist() for kvar in (3e3, 7e3, 3e3)]
    assert taps == [[0, 0], [-1, 0], [-1, 0]]  # The second of each is the case without control.


def test_a_continuous_controller_moves_by_whole_steps_and_says_so():
    net = substation()
    ContinuousTapControl(net, 0, 1.02)
    assert runpp(net, run_control=True).trafo.tap_pos[0] % 1  # As a notebook may leave it.
    net = open_network(snapshot(net))
    faults, warnings = controller_notes(net, {})
    assert not faults
    assert "whole steps" in warnings[0]
    agent = GridAgent(Wiring(split_islands(net)[0].network, (), Ports.at(np.array([2]))), None)
    voltage_pu = agent.linearise(np.zeros((0, 9)), np.outer([1, 0.5], np.linspace(-2e4, 2e4, 9))).state.voltage_pu[1]
    assert np.abs(voltage_pu - 1.02).max() < 0.0085


def test_a_band_narrower_than_a_step_is_pointed_out_and_ends_no_run():
    net = open_network(snapshot(controlled(substation(), (1.004, 1.006))))
    assert "narrower than a step" in controller_notes(net, {})[1][0]
    agent = GridAgent(Wiring(split_islands(net)[0].network, (), Ports.at(np.array([2]))), None)
    assert abs(agent.linearise(np.zeros((0, 1)), np.zeros((2, 1))).state.voltage_pu[1, 0] - 1.005) < 0.015


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"tap_changer_type": None}, "the tap of trafo 0 changes no voltage"),
        ({"tap_max": np.nan}, "trafo 0 needs a tap_step_percent"),
        ({"tap_neutral": np.nan}, "a tap_neutral"),
        ({"tap_changer_type": pd.NA}, "changes no voltage"),
    ],
)
def test_a_controller_that_cannot_act_is_refused_by_name(change, named):
    net = controlled(substation())
    net.trafo = net.trafo.assign(**change)
    (fault,), _ = controller_notes(open_network(snapshot(deepcopy(net))), {})
    assert fault.startswith("controller 0: ")
    assert named in fault
