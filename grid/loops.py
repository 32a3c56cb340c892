"""Find switches whose opening makes a meshed network radial."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from codispatch.grid.library import PandapowerNet
from codispatch.grid.unsupported import BusLink, connections, in_service

_SHORTEST_KM = 1e-6  # A sparse matrix would drop a length of zero.


def switches_to_open(net: PandapowerNet) -> list[int] | None:
    """Return switches that open every loop and every path between two slacks, and isolate no bus; or None.

    Each loop is opened as far from the slacks as its switches allow, which is where the least current flows if the load
    is even. Switches between buses are used only if those of lines and transformers do not suffice.
    """
    live = set(in_service(net, "bus").index.tolist())
    slacks = [bus for bus in in_service(net, "ext_grid").bus.tolist() if bus in live]
    conducting = [link for link in connections(net) if not link.interruption and live.issuperset(link.buses)]
    links = _nearest_first(conducting, slacks)
    switches = _spanning_tree_cuts(links, slacks, keep_fused=True)
    return _spanning_tree_cuts(links, slacks, keep_fused=False) if switches is None else switches


def _nearest_first(links: list[BusLink], slacks: list[int]) -> list[BusLink]:
    """Return the links that a slack reaches, sorted by their distance from the nearest (Dijkstra)."""
    if not links or not slacks:
        return []
    link_buses = [bus for link in links for bus in link.buses]
    buses, at = np.unique([*link_buses, *slacks], return_inverse=True)
    ends = at[: 2 * len(links)].reshape(-1, 2).astype(np.int32)
    graph = coo_array((np.fmax([link.length_km for link in links], _SHORTEST_KM), tuple(ends.T)), (len(buses),) * 2)
    distance_km = dijkstra(graph, directed=False, indices=at[2 * len(links) :], min_only=True)[ends].mean(axis=1)
    return [links[index] for index in np.argsort(distance_km, kind="stable") if np.isfinite(distance_km[index])]


def _spanning_tree_cuts(links: list[BusLink], slacks: list[int], *, keep_fused: bool) -> list[int] | None:
    """Grow a spanning tree by Kruskal's algorithm, and return the switches of the links left out; or None.

    Links without a switch go first. A link in parallel with one of the tree closes no loop.
    """
    buses = [*slacks, *(end for link in links for end in link.buses)]
    node, reached = DisjointSet(buses), DisjointSet(buses)
    for link in links:
        if link.fuses and keep_fused:
            node.merge(*link.buses)
    if len({node[bus] for bus in slacks}) < len(slacks):
        return None
    for bus in slacks:
        reached.merge(node[slacks[0]], node[bus])
    kept = set()
    switches = []
    for link in sorted(links, key=lambda link: link.switch is not None):
        ends = [node[bus] for bus in link.buses]
        pair = frozenset(ends)
        if (link.fuses and keep_fused) or pair in kept:
            continue
        if reached.merge(*ends):
            kept.add(pair)
        elif link.switch is None:
            return None
        else:
            switches.append(link.switch)
    return sorted(switches)
