"""Find switches whose opening makes a meshed network radial."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from codispatch.grid.library import PandapowerNet
from codispatch.grid.unsupported import BRANCH_ENDS, SWITCHED_TABLE, in_service

_SHORTEST_KM = 1e-6  # A sparse matrix would drop a length of zero.


@dataclass(frozen=True)
class _Link:
    """A branch or a closed bus-bus switch."""

    from_bus: int
    to_bus: int
    length_km: float
    switch: int | None  # a switch that would open it
    fuses: bool = False  # whether the load flow treats its buses as one


def switches_to_open(net: PandapowerNet) -> list[int] | None:
    """Return switches that open every loop and every path between two slacks, and isolate no bus; or None.

    Each loop is opened as far from the slacks as its switches allow, which is where the least current flows if the load
    is even. Switches between buses are used only if those of lines and transformers do not suffice.
    """
    live = set(in_service(net, "bus").index.tolist())
    slacks = [bus for bus in in_service(net, "ext_grid").bus.tolist() if bus in live]
    links = _nearest_first([link for link in _links(net) if {link.from_bus, link.to_bus} <= live], slacks)
    switches = _spanning_tree_cuts(links, slacks, keep_fused=True)
    return _spanning_tree_cuts(links, slacks, keep_fused=False) if switches is None else switches


def _links(net: PandapowerNet) -> list[_Link]:
    """Return the branches and bus-bus switches that conduct."""
    links = []
    switches_of = defaultdict(list)
    opened = set()
    for row in net.switch.itertuples():
        if row.et != "b":
            switches_of[SWITCHED_TABLE[row.et], row.element].append(int(row.Index))
            opened |= set() if row.closed else {(SWITCHED_TABLE[row.et], row.element)}
        elif row.closed:
            links.append(_Link(int(row.bus), int(row.element), 0, int(row.Index), not getattr(row, "z_ohm", 0) > 0))
    for table, (from_bus, to_bus) in BRANCH_ENDS.items():
        for row in in_service(net, table).itertuples():
            if (table, row.Index) not in opened:
                ends = int(getattr(row, from_bus)), int(getattr(row, to_bus))
                switch = min(switches_of[table, row.Index], default=None)
                links.append(_Link(*ends, length_km=getattr(row, "length_km", 0), switch=switch))
    return links


def _nearest_first(links: list[_Link], slacks: list[int]) -> list[_Link]:
    """Return the links that a slack reaches, sorted by their distance from the nearest (Dijkstra)."""
    if not links or not slacks:
        return []
    link_buses = [bus for link in links for bus in (link.from_bus, link.to_bus)]
    buses, at = np.unique([*link_buses, *slacks], return_inverse=True)
    ends = at[: 2 * len(links)].reshape(-1, 2).astype(np.int32)
    graph = coo_array((np.fmax([link.length_km for link in links], _SHORTEST_KM), tuple(ends.T)), (len(buses),) * 2)
    distance_km = dijkstra(graph, directed=False, indices=at[2 * len(links) :], min_only=True)[ends].mean(axis=1)
    return [links[index] for index in np.argsort(distance_km, kind="stable") if np.isfinite(distance_km[index])]


def _spanning_tree_cuts(links: list[_Link], slacks: list[int], *, keep_fused: bool) -> list[int] | None:
    """Grow a spanning tree by Kruskal's algorithm, and return the switches of the links left out; or None.

    Links without a switch go first. A link in parallel with one of the tree closes no loop.
    """
    buses = [*slacks, *(end for link in links for end in (link.from_bus, link.to_bus))]
    node, reached = DisjointSet(buses), DisjointSet(buses)
    for link in links:
        if link.fuses and keep_fused:
            node.merge(link.from_bus, link.to_bus)
    if len({node[bus] for bus in slacks}) < len(slacks):
        return None
    for bus in slacks:
        reached.merge(node[slacks[0]], node[bus])
    kept = set()
    switches = []
    for link in sorted(links, key=lambda link: link.switch is not None):
        pair = frozenset((node[link.from_bus], node[link.to_bus]))
        if (link.fuses and keep_fused) or pair in kept:
            continue
        if reached.merge(node[link.from_bus], node[link.to_bus]):
            kept.add(pair)
        elif link.switch is None:
            return None
        else:
            switches.append(link.switch)
    return sorted(switches)
