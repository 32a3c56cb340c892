import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

from codispatch.grid.islands import split_islands
from codispatch.grid.library import open_network, quiet_pandapower
from codispatch.grid.partition import cut_island, trunk_above
from codispatch.grid.sweep import Sweep
from tests.cities import substation


def loaded(cuts):
    return [cut for cut in cuts if cut.network.load_kva.any()]


def flow(network, load_kva, head_pu=None):
    state = Sweep(network).solve(np.stack([load_kva.real, load_kva.imag])[:, :, None], head_pu).state
    return state.import_kva[0], state.voltage_pu[:, 0]


@pytest.mark.parametrize("split", ["transformer", "feeder"])
@pytest.mark.parametrize("name", ["cigre_lv", "mv_oberrhein", "case33bw"])
def test_feeders_at_pandapowers_head_voltages_and_their_trunk_give_pandapowers_flow(name, split):
    net = open_network(name)
    with quiet_pandapower():
        pp.runpp(net, tolerance_mva=1e-10)
    for island in split_islands(net):
        every = cut_island(island.network, split)
        assert sorted(bus for cut in every for bus in cut.network.node_of_bus) == sorted(island.network.node_of_bus)
        bus_of_node = {node: bus for bus, node in island.network.node_of_bus.items()}
        trunk = trunk_above(island.network, loaded(every))
        at_heads_kva = np.zeros(len(trunk.ratio), dtype=complex)
        for cut in loaded(every):
            head, own = bus_of_node[cut.head], cut.network
            import_kva, voltage_pu = flow(own, own.load_kva, net.res_bus.vm_pu[[head]].to_numpy())
            assert_allclose(voltage_pu[[*own.node_of_bus.values()]], net.res_bus.vm_pu[[*own.node_of_bus]], atol=1e-8)
            at_heads_kva[trunk.node_of_bus[head]] += import_kva
        import_kva, voltage_pu = flow(trunk, at_heads_kva)
        assert import_kva == pytest.approx(1000 * complex(*net.res_ext_grid.loc[island.ext_grid]), abs=1e-3)
        assert_allclose(voltage_pu[[*trunk.node_of_bus.values()]], net.res_bus.vm_pu[[*trunk.node_of_bus]], atol=1e-8)


@pytest.mark.parametrize(
    ("split", "names"),
    [("transformer", ["bus 1", "trafo 0"]), ("feeder", ["bus 1", "bus 2", "line 1", "line 3", "line 5"])],
)
def test_a_feeder_is_named_for_its_first_branch_or_its_bus(split, names):
    net = substation()
    pp.create_loads(net, [1, 2, 4, 6, 8], 0.01)
    assert [cut.name for cut in loaded(cut_island(split_islands(net)[0].network, split))] == names


def test_without_a_transformer_feeders_part_at_the_first_fork_before_any_load():
    net = substation()
    net.trafo.in_service, net.ext_grid.bus = False, pp.create_bus(net, 0.4)
    pp.create_line(net, net.ext_grid.bus[0], 2, 0.01, "NAYY 4x150 SE")
    pp.create_loads(net, [4, 6, 8], 0.01)
    assert [cut.name for cut in loaded(cut_island(split_islands(net)[0].network, "feeder"))] == [
        f"line {n}" for n in (1, 3, 5)
    ]
