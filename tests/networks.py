"""Networks for the tests."""

from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest

from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import split_islands
from codispatch.grid.library import quiet_pandapower
from codispatch.grid.solver import load_flow_of
from codispatch.grid.wiring import Cases, Wiring
from codispatch.model.ports import Ports
from codispatch.model.timeline import Timeline


def random_radial(seed, buses=12, *, rating_ka=0.4):
    """A 110/20/0.4 kV tree with sparse indices and every feature that the import must honour."""
    rng = np.random.default_rng(seed)
    with quiet_pandapower():
        net = pp.create_empty_network(sn_mva=rng.choice([1, 10, 100]))
        indices = iter(rng.permutation(10 * buses + 50))

        def bus(kv):
            return pp.create_bus(net, kv, index=int(next(indices)))

        def line(one, other):
            one, other = rng.permutation([one, other])
            return pp.create_line_from_parameters(
                net, one, other, rng.uniform(0.3, 3), rng.uniform(0.1, 0.5), rng.uniform(0.1, 0.4),
                rng.uniform(0, 300), rating_ka, g_us_per_km=rng.uniform(0, 1), parallel=int(rng.integers(1, 3)),
                df=rng.uniform(0.8, 1),
            )  # fmt: skip

        def trafo(high, low, mva, high_kv, low_kv):
            pp.create_transformer_from_parameters(
                net, high, low, mva, high_kv, low_kv, vkr_percent=rng.uniform(0.3, 1), vk_percent=rng.uniform(5, 12),
                pfe_kw=mva * rng.uniform(0, 1), i0_percent=0.2, shift_degree=150, tap_side=rng.choice(["hv", "lv"]),
                tap_neutral=0, tap_min=-3, tap_max=3, tap_pos=int(rng.integers(-2, 3)), tap_step_percent=1.5,
                tap_changer_type="Ratio",
            )  # fmt: skip

        high, medium = bus(110), [bus(20)]
        pp.create_ext_grid(net, high, vm_pu=rng.uniform(0.98, 1.04))
        for _ in range(rng.integers(1, 3)):
            trafo(high, medium[0], 25, 110, rng.choice([20, 20.5]))
        for _ in range(buses):
            up, new, kind = rng.choice(medium), bus(20), rng.random()
            if kind < 0.1:
                pp.create_switch(net, up, new, "b", z_ohm=rng.choice([0, 0.1]))
            elif kind < 0.2:
                pp.create_impedance(net, up, new, rft_pu=0.002, xft_pu=0.003, sn_mva=1)
            else:
                for _ in range(2 if kind < 0.3 else 1):
                    line(up, new)
            medium.append(new)
            pp.create_load(net, new, rng.uniform(0, 0.6), rng.uniform(-0.1, 0.2), scaling=rng.uniform(0.5, 1))
        low = bus(0.4)
        trafo(rng.choice(medium), low, 0.63, 20, 0.41)
        pp.create_load(net, low, 0.3, 0.05)
        trafo(above := bus(110), rng.choice(medium), 10, 110, 20)  # Fed from its low side.
        pp.create_load(net, above, 0.2)
        pp.create_load(net, high, 0.1)
        pp.create_load(net, low, 9, in_service=False)
        pp.create_sgen(net, rng.choice(medium), rng.uniform(0, 5), scaling=0.9)
        pp.create_storage(net, rng.choice(medium), rng.uniform(-0.3, 0.3), max_e_mwh=1)
        pp.create_shunt(net, rng.choice(medium), q_mvar=rng.uniform(-0.5, 0.5), p_mw=0.002)
        pp.create_switch(net, medium[-1], line(medium[0], medium[-1]), "l", closed=False)
        net.line.loc[line(medium[1], medium[-1]), "in_service"] = False
        pp.create_load(net, bus(20), 1)  # Not supplied.
    return net


def chain(loads_mw=(1.0, 1.0, 1.0), *, km=4.0, rating_ka=0.4, min_pu=0.9):
    """Bus 0 is the slack, and buses 1, 2, ... hang on it in a row of 20 kV cables."""
    with quiet_pandapower():
        net = pp.create_empty_network()
        pp.create_buses(net, len(loads_mw) + 1, 20, min_vm_pu=min_pu, max_vm_pu=1.1)
        pp.create_ext_grid(net, 0, name="main")
        for bus, load_mw in enumerate(loads_mw, start=1):
            pp.create_line_from_parameters(net, bus - 1, bus, km, 0.4, 0.3, 200, rating_ka)
            pp.create_load(net, bus, load_mw, 0.2 * load_mw)
    return net


def runpp(net, **options):
    with quiet_pandapower():
        pp.runpp(net, **options)
    return net


def town(*lengths):
    """A chain with its own slack for each of the lengths: the feeders "f0", "f1" and so on."""
    with quiet_pandapower():
        net = pp.create_empty_network()
        for number, length in enumerate(lengths):
            buses = pp.create_buses(net, length + 1, 20)
            pp.create_ext_grid(net, buses[0], name=f"f{number}")
            pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 2.0, 0.4, 0.3, 200, 0.4)
            pp.create_loads(net, buses[1:], 0.1)
    return net


def village():
    """Slack 0 at 20 kV, a transformer to bus 1, switch 0 to busbar 2, and cables on to the loads at buses 3 and 4."""
    with quiet_pandapower():
        net = pp.create_empty_network()
        pp.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4])
        pp.create_ext_grid(net, 0)
        pp.create_transformer_from_parameters(
            net, 0, 1, 0.4, 20, 0.4, vkr_percent=1, vk_percent=4, pfe_kw=0.9, i0_percent=0.3, tap_side="hv",
            tap_neutral=0, tap_min=-2, tap_max=2, tap_pos=-1, tap_step_percent=2.5, tap_changer_type="Ratio",
        )  # fmt: skip
        pp.create_switch(net, 1, 2, "b")
        pp.create_lines_from_parameters(net, [2, 3], [3, 4], 0.1, 0.2, 0.08, 260, 0.27)
        pp.create_switch(net, 2, 0, "l")
        pp.create_loads(net, [3, 4], 0.03, 0.005)
    return net


def scaled_flow(network, factors):
    """The load flow with all of a network's own power scaled by each factor."""
    load_kva = network.load_kva[:, None] * np.asarray(factors, dtype=float)
    return load_flow_of(network).solve(np.stack([load_kva.real, load_kva.imag]))


def assert_agrees_with_pandapower(net, **options):
    """Compare every voltage, every island's import and every loading with a plain `runpp`."""
    islands = split_islands(net)
    reference = runpp(deepcopy(net), **options)
    assert sum(len(island.network.node_of_bus) for island in islands) == reference.res_bus.vm_pu.count()
    for island in islands:
        network, buses = island.network, list(island.network.node_of_bus)
        grid = FeederGrid(Wiring(network, (), Ports.at(np.zeros(0, dtype=np.int64))))
        flows, record = grid.record(Cases(np.zeros((0, 1)), np.zeros((0, 1))), Timeline(0, 900, 1, "UTC"), None)
        slack_kva = 1000 * reference.res_ext_grid[net.ext_grid.bus.isin(buses)].sum()
        assert flows.import_kva[0] == pytest.approx(slack_kva.p_mw + 1j * slack_kva.q_mvar, abs=0.01)
        for table, index, ours in zip(network.monitored.table, network.monitored.index, record.extreme[0], strict=True):
            if table == "bus":
                assert ours == pytest.approx(reference.res_bus.vm_pu[index], abs=1e-6)
            elif table not in ("impedance", "xward"):
                theirs = reference[f"res_{table}"].loading_percent[index]
                assert not theirs > 0 or ours == pytest.approx(theirs, abs=1e-3), (table, index)
    return [island.network for island in islands]


def street(load_phases=""):
    """Slack 0 at 20 kV, a Dyn transformer to bus 1, and cables on to buses 2 to 7, each with a home of 3 kW.

    The homes are balanced rows of `load`, unless `load_phases` gives each one's phase, as in "abcaab".
    """
    with quiet_pandapower():
        net = pp.create_empty_network()
        pp.create_buses(net, 8, [20] + [0.4] * 7)
        pp.create_ext_grid(net, 0, s_sc_max_mva=1e4, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
        pp.create_transformer_from_parameters(
            net, 0, 1, 0.25, 20, 0.4, vkr_percent=1, vk_percent=4, pfe_kw=0, i0_percent=0, shift_degree=150,
            vector_group="Dyn", vk0_percent=4, vkr0_percent=1, mag0_percent=100, mag0_rx=0, si0_hv_partial=0.9,
        )  # fmt: skip
        pp.create_lines_from_parameters(net, range(1, 7), range(2, 8), 0.06, 0.32, 0.08, 0, 0.2)
        for bus in range(2, 8):
            if load_phases:
                power = {f"p_{load_phases[bus - 2]}_mw": 0.003, f"q_{load_phases[bus - 2]}_mvar": 0.001}
                pp.create_asymmetric_load(net, bus, **power, name=f"home {bus}")
            else:
                pp.create_load(net, bus, 0.003, 0.001, name=f"home {bus}")
    return net
