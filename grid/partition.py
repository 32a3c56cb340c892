"""Partition an island into feeders and the trunk, which is the upstream network that supplies them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from codispatch.grid.radial_network import RadialNetwork, radial_limits
from codispatch.grid.sweep import Sweep
from codispatch.model.arrays import BoolArray, IntArray


@dataclass(frozen=True, eq=False)
class Cut:
    """One feeder of a partition: the subtree below one branch, or else the devices at one bus of the trunk."""

    name: str  # that of the branch or of the bus
    head: int  # the island's node that feeds it, which is node 0 of `network`
    below: IntArray  # the island's nodes that are the other nodes of `network`
    network: RadialNetwork


def cut_island(island: RadialNetwork, at: Literal["transformer", "feeder"]) -> list[Cut]:
    """Partition the island above its lowest transformers, or below their busbars. Every bus is in one feeder."""
    parent = island.parent
    in_trunk = _trunk_nodes(island, at)
    top = np.arange(len(parent))  # The highest node of each node's feeder.
    for node in np.flatnonzero(~in_trunk).tolist():
        top[node] = node if in_trunk[parent[node]] else top[parent[node]]
    no_load_pu = Sweep(island).lossless(np.zeros((2, len(parent), 1))).voltage_pu[:, 0]
    buses = _buses_at(island)
    order = np.argsort(top, kind="stable")
    cuts = []
    for nodes in np.split(order, np.flatnonzero(np.diff(top[order])) + 1):
        first = int(nodes[0])
        if in_trunk[first] and not buses[first]:
            continue
        head, below = (first, nodes[:0]) if in_trunk[first] else (int(parent[first]), nodes)
        feeder = replace(_subnetwork(island, head, below, buses), slack_voltage_pu=float(no_load_pu[head]))
        if len(below):
            name = str(feeder.elements.name[feeder.elements.node == 1][0])
            feeder = replace(feeder, node_of_bus={bus: node for bus, node in feeder.node_of_bus.items() if node})
        else:
            name = f"bus {min(buses[head])}"
            feeder = replace(feeder, load_kva=island.load_kva[[head]])
        cuts.append(Cut(name=name, head=head, below=below, network=feeder))
    return cuts


def trunk_above(island: RadialNetwork, cuts: Sequence[Cut]) -> RadialNetwork:
    """Return the island without the given feeders, which between them have all its load."""
    left = np.ones(len(island.ratio), dtype=bool)
    left[np.concatenate([[0], *(cut.below for cut in cuts)])] = False
    trunk = _subnetwork(island, 0, np.flatnonzero(left), _buses_at(island))
    return replace(trunk, load_kva=0 * trunk.load_kva, bus_shunt=np.append(island.bus_shunt[0], trunk.bus_shunt[1:]))


def _buses_at(island: RadialNetwork) -> list[list[int]]:
    """Return the pandapower buses at each node."""
    buses: list[list[int]] = [[] for _ in island.ratio]
    for bus, node in island.node_of_bus.items():
        buses[node].append(bus)
    return buses


def _trunk_nodes(island: RadialNetwork, at: str) -> BoolArray:
    """Mark the trunk. Buses that an ideal switch joins count as one, so that a switch's rating moves no cut."""
    parent = island.parent
    elements = island.elements
    top = np.arange(len(parent))
    for node in np.flatnonzero(island.impedance == 0).tolist():
        top[node] = top[parent[node]]
    tops, busbar = np.unique(top, return_inverse=True)
    transformed = np.isin(tops, elements.node[np.char.startswith(elements.name, "trafo")])
    has_load = np.bincount(busbar, island.load_kva != 0) > 0
    return _trunk_busbars(busbar[parent[tops]], transformed, has_load, at)[busbar]


def _trunk_busbars(parent: IntArray, transformed: BoolArray, has_load: BoolArray, at: str) -> BoolArray:
    """Mark the busbars above any transformer. For `feeder`, also mark the busbar that each transformer feeds."""
    in_trunk = np.arange(len(parent)) == 0
    for node in range(len(parent) - 1, 0, -1):
        in_trunk[parent[node]] |= in_trunk[node] or transformed[node]
    if at == "feeder":
        in_trunk |= transformed
        # The busbar may lie a cable further on.
        children = np.bincount(parent[1:], minlength=len(parent))
        passes_on = (children == 1) & ~has_load
        beyond = in_trunk.copy()
        for node in np.flatnonzero(~in_trunk).tolist():
            beyond[node] = beyond[parent[node]] and passes_on[parent[node]]
        in_trunk |= beyond & (children > 1)
        for node in range(len(parent) - 1, 0, -1):
            in_trunk[parent[node]] |= in_trunk[node]
    return in_trunk


def _subnetwork(island: RadialNetwork, head: int, below: IntArray, buses: Sequence[Sequence[int]]) -> RadialNetwork:
    """Return the network of the nodes `below`, with `head` as a slack that has no branch, load, shunt or limit."""
    nodes = np.append(head, below)
    parent = np.append(0, nodes.searchsorted(island.parent[below]))
    limits = island.limits

    def select(column: Any, at_head: float) -> Any:
        return np.append(at_head, column[below])

    is_below = np.isin(island.elements.node, below)
    elements = island.elements.take(is_below)
    return RadialNetwork(
        parent=parent,
        limits=radial_limits(
            parent,
            voltage_pu=np.stack([select(limits.min_voltage_pu, -np.inf), select(limits.max_voltage_pu, np.inf)]),
            rating_kva=np.stack([select(at_end, np.inf) for at_end in np.split(limits.rating_kva, 2)]),
            resistance_per_kw=select(island.impedance.real, 0),
        ),
        slack_voltage_pu=island.slack_voltage_pu,
        ratio=select(island.ratio, 1),
        impedance=select(island.impedance, 0),
        upper_shunt=select(island.upper_shunt, 0),
        lower_shunt=select(island.lower_shunt, 0),
        bus_shunt=select(island.bus_shunt, 0),
        load_kva=select(island.load_kva, 0),
        elements=replace(elements, ends=nodes.searchsorted(elements.ends)),
        to_currents=island.to_currents[is_below],
        node_of_bus={bus: place for place, node in enumerate(nodes.tolist()) for bus in buses[node]},
    )
