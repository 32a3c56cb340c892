"""Our load flow against power-grid-model's and pandapower's, on the same cases and on one core."""

import time
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import power_grid_model as pgm

from codispatch.grid.islands import split_islands
from codispatch.grid.library import PandapowerNet, quiet_pandapower
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.sweep import Sweep
from codispatch.model.arrays import ComplexArray, FloatArray

_PANDAPOWER_CASES = 30
_OHM = 1000.0  # The base impedance at 1 kV and 1 kVA.


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least CPU time in seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        result = work()
        seconds.append(time.process_time() - started)
    return min(seconds), result


def large_feeder(buses: int = 1000) -> PandapowerNet:
    """A random tree of 20 kV cables with 8 MW of load."""
    rng, below = np.random.default_rng(0), np.arange(1, buses)
    with quiet_pandapower():
        net = pp.create_empty_network()
        pp.create_buses(net, buses, vn_kv=20)
        pp.create_ext_grid(net, 0)
        above = np.maximum(below - rng.integers(1, 40, len(below)), 0)
        pp.create_lines_from_parameters(net, above, below, 0.2, 0.16, 0.11, 250, 0.4)
        pp.create_loads(net, below, p_mw=(power_mw := rng.uniform(0, 16 / buses, len(below))), q_mvar=0.3 * power_mw)
    return net


def seconds_per_case(net: PandapowerNet, cases: int) -> dict[str, float]:
    """Each case scales all of the network's loads and generators. Raises if the flows differ."""
    factor, seconds = np.random.default_rng(0).uniform(0.3, 1.1, cases), {"ours": 0.0, "power-grid-model": 0.0}
    seconds["pandapower"], slack_kva = _pandapower(net, factor[:_PANDAPOWER_CASES])
    for island in split_islands(net):
        load_kva = island.network.load_kva[:, None] * factor
        ours, (state, *_) = timed(partial(Sweep(island.network).solve, np.stack([load_kva.real, load_kva.imag])), 5)
        theirs, voltage_pu, import_kva = _power_grid_model(island.network, load_kva)
        seconds["ours"] += ours / cases
        seconds["power-grid-model"] += theirs / cases
        our_kva = state.import_kva
        np.testing.assert_allclose(voltage_pu, state.voltage_pu, rtol=0, atol=1e-6)
        np.testing.assert_allclose(import_kva, our_kva, rtol=0, atol=0.01)
        np.testing.assert_allclose(slack_kva[island.ext_grid], our_kva[:_PANDAPOWER_CASES], rtol=0, atol=0.01)
    return seconds


def _pandapower(net: PandapowerNet, factor: FloatArray) -> tuple[float, dict[int, ComplexArray]]:
    """Compiled, and recycling all that a change of load leaves valid. Only `runpp` is timed."""
    net, seconds, flows = deepcopy(net), 0.0, []
    scaling = {table: net[table].scaling.copy() for table in ("load", "sgen")}
    run = partial(pp.runpp, net, recycle={"bus_pq": True, "trafo": False, "gen": False})
    timed(run, 2)
    for one in factor:
        for table, own in scaling.items():
            net[table]["scaling"] = one * own
        seconds += timed(run)[0]
        flows.append(1000 * (net.res_ext_grid.p_mw + 1j * net.res_ext_grid.q_mvar).to_numpy())
    return seconds / len(factor), dict(zip(net.res_ext_grid.index, np.transpose(flows), strict=True))


def _power_grid_model(network: RadialNetwork, load_kva: ComplexArray) -> tuple[float, FloatArray, ComplexArray]:
    """One batch by the faster of its exact methods, at its default tolerance. It is not asked for branch flows, which
    ours gives. Gives the seconds, the voltages and the import."""
    nodes, loaded = len(network.ratio), np.flatnonzero(network.load_kva)
    shunt = (network.upper_shunt + network.lower_shunt)[1:] / _OHM
    impedance, load_id = _OHM * network.impedance[1:], 2 * nodes + loaded
    model = pgm.PowerGridModel({
        "node": _table("node", nodes, id=np.arange(nodes), u_rated=1000),
        "generic_branch": _table(
            "generic_branch", nodes - 1, id=nodes + np.arange(1, nodes), from_node=network.parent[1:],
            to_node=np.arange(1, nodes), from_status=1, to_status=1, r1=impedance.real, x1=impedance.imag,
            g1=shunt.real, b1=shunt.imag, k=network.ratio[1:], theta=0,
        ),
        "sym_load": _table("sym_load", len(loaded), id=load_id, node=loaded, status=1, type=0),
        "source": _table("source", 1, id=nodes, node=0, status=1, u_ref=network.slack_voltage_pu, sk=1e15),
    })  # fmt: skip
    power_va = 1000 * load_kva[loaded].T
    update = {"sym_load": {"p_specified": power_va.real.copy(), "q_specified": power_va.imag.copy()}}
    wanted = {"node": ["u_pu"], "source": ["p", "q"]}
    batch = partial(model.calculate_power_flow, update_data=update, output_component_types=wanted, threading=-1)
    runs = [timed(partial(batch, calculation_method=name), 3) for name in ("iterative_current", "newton_raphson")]
    seconds, found = min(runs, key=lambda run: run[0])
    return seconds, found["node"]["u_pu"].T, (found["source"]["p"] + 1j * found["source"]["q"])[:, 0] / 1000


def _table(component: str, rows: int, **columns: Any) -> np.ndarray:
    table = pgm.initialize_array("input", component, rows)
    for name, column in columns.items():
        table[name] = column
    return table
