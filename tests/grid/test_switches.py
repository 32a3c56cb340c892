"""The loading of switches between buses, for which pandapower knows no current."""

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

from codispatch.grid.islands import split_islands
from codispatch.grid.partition import cut_island
from tests.networks import runpp, scaled_flow, village


def currents_ka(net):
    """The current of each rated switch, after a check that the ratings have moved no voltage."""
    network = split_islands(net)[0].network
    state = scaled_flow(network, [1]).state
    voltage_pu = state.voltage_pu[network.nodes(net.bus.index.to_numpy()), 0]
    assert_allclose(voltage_pu, runpp(net, tolerance_mva=1e-11).res_bus.vm_pu, atol=1e-9)
    loading = dict(zip(network.elements.name, network.loading(state)[:, 0], strict=True))
    return {index: loading[f"switch {index}"] * rating_ka for index, rating_ka in net.switch.in_ka.dropna().items()}


def test_a_main_breaker_carries_the_transformers_current_less_the_load_before_it():
    net = village()
    net.switch.loc[0, "in_ka"] = 0.1
    pp.create_load(net, 1, 0.05)
    assert currents_ka(net) == {0: pytest.approx(net.res_line.i_from_ka[0])}


def test_the_breakers_of_parallel_cables_carry_each_its_cables_current():
    net = village()
    bay = pp.create_bus(net, 0.4)
    breaker = pp.create_switch(net, bay, 2, "b", in_ka=0.1)
    cable = pp.create_line_from_parameters(net, bay, 3, 0.3, 0.2, 0.08, 260, 0.27)
    assert currents_ka(net) == {breaker: pytest.approx(net.res_line.i_from_ka[cable])}


def test_a_rated_coupler_between_parallel_transformers_carries_the_difference_of_their_loads():
    net = village()
    pp.create_transformer_from_parameters(net, 0, 2, 0.4, 20, 0.4, 1, 4, 0, 0)
    pp.create_load(net, 1, 0.05)
    net.switch.loc[0, "in_ka"] = 0.4
    network = split_islands(net)[0].network
    loading = network.loading(scaled_flow(network, [1]).state)[network.elements.name == "switch 0", 0]
    runpp(net)
    through_mva = -complex(*net.res_trafo.loc[0, ["p_lv_mw", "q_lv_mvar"]]) - 0.05
    assert 0.4 * loading == pytest.approx(abs(through_mva) / (np.sqrt(3) * 0.4 * net.res_bus.vm_pu[1]), rel=1e-5)


@pytest.mark.parametrize("split", ["transformer", "feeder"])
def test_a_rating_moves_no_cut(split):
    net = village()
    pp.create_line_from_parameters(net, 1, pp.create_bus(net, 0.4), 0.1, 0.2, 0.08, 260, 0.27)

    def feeders():
        cuts = cut_island(split_islands(net)[0].network, split)
        return {cut.name: sorted(cut.network.node_of_bus) for cut in cuts if len(cut.below)}

    unrated = feeders()
    net.switch["in_ka"] = 0.2
    assert feeders() == unrated
