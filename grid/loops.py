"""Find switches whose opening makes a meshed network radial."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from codispatch.grid.library import PandapowerNet
from codispatch.grid.support import BRANCH_ENDS, SWITCHED_TABLE, in_service

_SHORTEST_KM = 1e-6  # A sparse matrix would drop a length of zero.


@dataclass(frozen=True)
class _Link:
    one: int
    other: int
    length_km: float
    switch: int | None  # one that would cut it
    fuses: bool = False  # whether its buses are one to the load flow


def switches_to_open(net: PandapowerNet) -> list[int] | None:
    """Those that cut every loop, and every path between two slacks, and no bus off. None if no switches can.

    Each loop is cut as far from the slacks as its switches allow, which is where the least current flows if the load
    is even. Switches between buses are used only if those of lines and transformers do not suffice.
    """
    live = set(in_service(net, "bus").index.tolist())
    slacks = [bus for bus in in_service(net, "ext_grid").bus.tolist() if bus in live]
    links = _nearest_first([link for link in _links(net) if {link.one, link.other} <= live], slacks)
    found = _cut(links, slacks, keep_fused=True)
    return _cut(links, slacks, keep_fused=False) if found is None else found


def _links(net: PandapowerNet) -> list[_Link]:
    links, switches_of, opened = [], defaultdict(list), set()
    for row in net.switch.itertuples():
        if row.et != "b":
            switches_of[SWITCHED_TABLE[row.et], row.element].append(int(row.Index))
            opened |= set() if row.closed else {(SWITCHED_TABLE[row.et], row.element)}
        elif row.closed:
            links.append(_Link(int(row.bus), int(row.element), 0, int(row.Index), not getattr(row, "z_ohm", 0) > 0))
    for table, (one, other) in BRANCH_ENDS.items():
        for row in in_service(net, table).itertuples():
            if (table, row.Index) not in opened:
                ends, switch = (int(getattr(row, one)), int(getattr(row, other))), switches_of[table, row.Index]
                links.append(_Link(*ends, getattr(row, "length_km", 0), min(switch, default=None)))
    return links


def _nearest_first(links: list[_Link], slacks: list[int]) -> list[_Link]:
    """The links that a slack reaches."""
    if not links or not slacks:
        return []
    buses, at = np.unique([*(end for link in links for end in (link.one, link.other)), *slacks], return_inverse=True)
    ends = at[: 2 * len(links)].reshape(-1, 2).astype(np.int32)
    graph = coo_array((np.fmax([link.length_km for link in links], _SHORTEST_KM), tuple(ends.T)), (len(buses),) * 2)
    distance_km = dijkstra(graph, directed=False, indices=at[2 * len(links) :], min_only=True)[ends].mean(axis=1)
    return [links[index] for index in np.argsort(distance_km, kind="stable") if np.isfinite(distance_km[index])]


def _cut(links: list[_Link], slacks: list[int], *, keep_fused: bool) -> list[int] | None:
    """Kruskal's tree, from the links that cannot be cut outwards. A link beside one of the tree is no loop."""
    buses = [*slacks, *(end for link in links for end in (link.one, link.other))]
    node, reached = DisjointSet(buses), DisjointSet(buses)
    for link in links:
        if link.fuses and keep_fused:
            node.merge(link.one, link.other)
    if len({node[bus] for bus in slacks}) < len(slacks):
        return None
    for bus in slacks:
        reached.merge(node[slacks[0]], node[bus])
    kept, switches = set(), []
    for link in sorted(links, key=lambda link: link.switch is not None):
        pair = frozenset((node[link.one], node[link.other]))
        if (link.fuses and keep_fused) or pair in kept:
            continue
        if reached.merge(node[link.one], node[link.other]):
            kept.add(pair)
        elif link.switch is None:
            return None
        else:
            switches.append(link.switch)
    return sorted(switches)
