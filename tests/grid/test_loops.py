from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest
from pandapower.topology import unsupplied_buses

from codispatch.grid.islands import split_islands
from codispatch.grid.loops import switches_to_open
from codispatch.model.errors import InputError
from tests.networks import chain, random_radial, town


def tie(net, one, other, km=4.0):
    return pp.create_switch(net, one, pp.create_line_from_parameters(net, one, other, km, 0.4, 0.3, 0, 0.4), "l")


@pytest.mark.parametrize("seed", range(4))
def test_the_switches_make_a_meshed_network_radial_and_cut_no_bus_off(seed):
    net, rng = random_radial(seed), np.random.default_rng(100 + seed)
    assert switches_to_open(net) == []
    before = unsupplied_buses(net)
    for _ in range(8):
        tie(net, *rng.choice(sorted(set(net.bus.index[net.bus.vn_kv == 20]) - before), 2, replace=False))
    with pytest.raises(InputError, match="a loop"):
        split_islands(net)
    net.switch.loc[switches_to_open(net), "closed"] = False
    assert unsupplied_buses(net) == before
    split_islands(net)


def test_a_ring_is_cut_opposite_its_slack():
    net = chain((0.1,) * 4)
    switches = [pp.create_switch(net, line, line, "l") for line in range(4)] + [tie(net, 4, 0)]
    assert switches_to_open(net) == [switches[2]]


def test_two_slacks_are_parted_by_a_line_or_else_by_a_bus_switch():
    net = town(2, 2)
    coupled = deepcopy(net)
    switch, coupler = tie(net, 2, 5), pp.create_switch(coupled, 2, 5, "b")
    assert (switches_to_open(net), switches_to_open(coupled)) == ([switch], [coupler])


def test_a_loop_without_a_switch_has_no_answer():
    net = chain()
    pp.create_line_from_parameters(net, 0, 3, 1, 0.4, 0.3, 0, 0.4)
    assert switches_to_open(net) is None
