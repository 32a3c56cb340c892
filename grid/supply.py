"""Find the loads and generators that the network cannot supply: those cut off, and those far too large for it."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from codispatch.grid.library import PandapowerNet
from codispatch.grid.network import Network
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.solver import load_flow_of
from codispatch.grid.unsupported import connections, in_service, listed, named
from codispatch.grid.wiring import Unsupplied
from codispatch.model.ports import ALL_PHASES

_BEYOND_DOUBT = 100  # No study asks for so many times what a branch can carry, but a load of 10 % in kW does.
_COLLAPSE_DROP = 0.5  # The lossless drop of the squared voltage at which a resistive line collapses.


def nominal_consumption(net: PandapowerNet, factors: Mapping[str, pd.Series]) -> pd.DataFrame:
    """List the `bus` and `power_kw` of each load and generator in service that has any power, by name.

    `factors` multiply the power of some rows, by table.
    """
    tables = []
    for table in ("load", "motor", "storage", "sgen", "gen", "ward", "xward", "asymmetric_load", "asymmetric_sgen"):
        rows = in_service(net, table)
        power_mw = rows.filter(regex="^p(_[abc]|s)?_mw$").sum(axis=1)
        if table == "motor":
            power_mw = rows.pn_mech_mw * rows.loading_percent / rows.efficiency_percent
        factor = rows.get("scaling", 1) * (factors[table].reindex(rows.index, fill_value=1) if table in factors else 1)
        sign = -1 if table.endswith("gen") else 1
        columns = {"bus": rows.bus.to_numpy(int), "power_kw": sign * 1000 * (power_mw * factor).to_numpy(float)}
        tables.append(pd.DataFrame(columns, index=[f"{table} {index}" for index in rows.index]))
    return pd.concat(tables).query("power_kw != 0")


def oversize_faults(network: Network, consumption: pd.DataFrame) -> list[str]:
    """Name the rows of `nominal_consumption` that are so large for an island that they cannot be in MW."""
    rows = consumption[consumption.bus.isin(network.node_of_bus)]
    nodes = network.nodes(rows.bus.to_numpy())
    count, elements = len(network.parent), network.elements
    terminal, entry, share = network.connections(rows.bus.to_numpy(), ALL_PHASES)
    power_kw = np.bincount(terminal, share * rows.power_kw.to_numpy()[entry], minlength=len(network.load_kva))
    change = load_flow_of(network).sensitivity(np.stack([power_kw, 0 * power_kw])[:, :, None])
    flow_kw = np.abs(change.flow_kw[network.receiving_flow, 0].sum(axis=0))
    drop = np.abs(change.voltage_squared[elements.node, 0])
    rating_kva = np.bincount(elements.node, elements.rating_kva.min(axis=1), minlength=count)[elements.node]
    overload = np.maximum(flow_kw / rating_kva, drop / _COLLAPSE_DROP)
    overload[flow_kw < 1e-3 * flow_kw.max(initial=0)] = 0  # A spur shares the drop, and is not its cause.
    if not (overload > _BEYOND_DOUBT).any():
        return []
    worst = int(np.argmax(overload))
    is_below = np.arange(count) == elements.node[worst]
    for node in range(elements.node[worst] + 1, count):
        is_below[node] = is_below[network.parent[node]]
    is_below |= not is_below[nodes].any()  # In a loop, the load may lie on either side.
    below_kw = rows.power_kw[is_below[nodes]].abs()
    largest = below_kw[below_kw >= below_kw.max() / _BEYOND_DOUBT].sort_values(ascending=False, kind="stable")
    branch = elements.name[worst]
    return [
        f"{listed(largest.index)}: {flow_kw[worst] / 1000:,.6g} MW would flow through {branch}, over {_BEYOND_DOUBT} "
        "times what the network can carry. Give p_mw in MW, not in kW, or correct the ratings and impedances."
    ]


def circulation_warnings(network: Network) -> list[str]:
    """Name the branch that is overloaded most without any load, if there is one in a network that may have loops."""
    if isinstance(network, RadialNetwork):
        return []
    loading = network.loading(load_flow_of(network).solve(np.zeros((2, len(network.load_kva), 1))).state)[:, 0]
    if not (loading > 1).any():
        return []
    return [
        f"Even without any load, {network.elements.name[np.argmax(loading)]} carries {100 * loading.max():,.0f} % of "
        "its rating. Check the transformers' shift_degree and taps around each loop, and the vm_pu and va_degree of "
        "the slacks and generators."
    ]


def total_unsupplied(cut_off: pd.DataFrame, prefix: str) -> Unsupplied:
    """Add up some rows of `nominal_consumption`. Each counts as load or as generation by its sign."""
    return Unsupplied(
        load_kw=float(cut_off.power_kw.clip(lower=0).sum()),
        generation_kw=float(cut_off.power_kw.clip(upper=0).abs().sum()),
        elements=tuple(prefix + name for name in cut_off.index),
    )


def unsupplied_warning(net: PandapowerNet, cut_off: pd.DataFrame, supplied: Collection[int]) -> str:
    """Name the power, the elements and the likely cause for some rows of `nominal_consumption`."""
    total = total_unsupplied(cut_off, "")
    powers_kw = {"load": total.load_kw, "generation": total.generation_kw}
    amounts = " and ".join(f"{power_kw:,.6g} kW of {kind}" for kind, power_kw in powers_kw.items() if power_kw)
    causes = _causes(net, set(cut_off.bus), supplied)
    cause = "; ".join(causes[:6]) or f"no branch leads from a slack to {named('bus', cut_off.bus.unique())}"
    return (
        f"No slack supplies {amounts} ({listed(total.elements)}), which the results leave out. Likely cause: {cause}. "
        "Restore the supply, or set in_service to False for what is meant to be off."
    )


def _causes(net: PandapowerNet, cut_off: set[int], supplied: Collection[int]) -> list[str]:
    """List what is out of service or open at the edge of the dead areas in which the given buses lie."""
    links = list(connections(net))
    areas = DisjointSet(bus for bus in net.bus.index if bus not in supplied)
    for connection in links:
        if all(bus in areas for bus in connection.buses):
            areas.merge(*connection.buses)
    dead = set().union(*(areas.subset(root) for root in {areas[bus] for bus in cut_off}))
    slacks = net.ext_grid[net.ext_grid.bus.isin(dead) & ~net.ext_grid.in_service.astype(bool)]
    buses = net.bus[net.bus.index.isin(dead) & ~net.bus.in_service.astype(bool)]
    at_edge = [connection for connection in links if len(dead.intersection(connection.buses)) == 1]
    return [
        *(f"ext_grid {index} is out of service" for index in slacks.index),
        *(f"bus {index} is out of service" for index in buses.index),
        # Open switches come last, since a healthy network has some too.
        *sorted(filter(None, (edge.interruption for edge in at_edge)), key=lambda cause: cause.startswith("switch")),
    ]
