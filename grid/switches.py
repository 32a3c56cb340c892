"""Find where the current of each rated switch can be read.

pandapower fuses the two buses of a closed switch without impedance, and so knows no current for it. Such a switch
becomes a branch of its own here, unless it only leads to one of several parallel branches.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import networkx as nx
import pandas as pd

from codispatch.grid.library import PandapowerNet
from codispatch.grid.unsupported import AT_A_BUS, BRANCH_ENDS, SWITCHED_TABLE, connections, in_service


@dataclass(frozen=True)
class SeriesSwitch:
    """A switch that carries the current of a branch at one of its ends."""

    index: int
    branch: str
    end: int | None  # as in `BRANCH_ENDS`, or None for the end with the larger current
    rating_ka: float


@dataclass(frozen=True)
class RatedSwitches:
    """The closed switches with an `in_ka`, except for those with an impedance, which are branches to pandapower."""

    in_series: list[SeriesSwitch] = field(default_factory=list)
    ideal_branches: list[int] = field(default_factory=list)


def rated_switches(net: PandapowerNet) -> RatedSwitches:
    """Classify the rated switches of a network from which the rows out of service have been dropped."""
    switches = RatedSwitches()
    rated = net.switch[net.switch.closed & (net.switch.in_ka > 0)]
    for switch in rated[rated.et.isin(["l", "t", "t3"])].itertuples():
        table = SWITCHED_TABLE[switch.et]
        # Like pandapower, take a line's larger current, and a transformer's on the side of the switch.
        buses = [net[table].at[switch.element, end] for end in BRANCH_ENDS[table]]
        end = None if table == "line" else buses.index(switch.bus)
        switches.in_series.append(SeriesSwitch(switch.Index, f"{table} {switch.element}", end, switch.in_ka))
    fused = rated[(rated.et == "b") & (rated.z_ohm == 0) & (rated.bus != rated.element)]
    if len(fused):
        _classify_fused(net, fused, switches)
    return switches


def _classify_fused(net: PandapowerNet, fused: pd.DataFrame, switches: RatedSwitches) -> None:
    """Add each bus-bus switch to `switches`: in series with a branch if that spares a loop, else as a branch."""
    graph = nx.MultiGraph(connection.buses for connection in connections(net) if not connection.interruption)
    graph.add_nodes_from(net.bus.index)
    graph.remove_nodes_from(net.bus.index[~net.bus.in_service])
    slacks = [bus for bus in net.ext_grid.bus if bus in graph]
    supplied = set().union(*(nx.node_connected_component(graph, bus) for bus in slacks))
    bridges = {frozenset(buses) for buses in nx.bridges(graph)}
    bays = _Bays(net)
    for switch in fused[fused.bus.isin(supplied) & fused.element.isin(supplied)].itertuples():
        is_bridge = frozenset((switch.bus, switch.element)) in bridges
        if not is_bridge and (branch_end := bays.branch_end_behind(switch.Index, switch.bus, switch.element)):
            switches.in_series.append(SeriesSwitch(switch.Index, *branch_end, switch.in_ka))
        else:
            switches.ideal_branches.append(switch.Index)


class _Bays:
    """A search for switches that lead to one branch and to nothing else, as the breaker of a parallel cable does."""

    def __init__(self, net: PandapowerNet) -> None:
        closed = net.switch[net.switch.closed & (net.switch.et == "b")]
        ideal = closed[closed.z_ohm == 0]
        self._fused = nx.MultiGraph()
        self._fused.add_edges_from(zip(ideal.bus, ideal.element, ideal.index, strict=True))
        self._occupied = {bus for table in (*AT_A_BUS, "ext_grid") for bus in in_service(net, table).bus}
        self._branch_ends = defaultdict(list)
        branches = {table: net[table][list(ends)] for table, ends in BRANCH_ENDS.items()}
        for table, rows in (branches | {"switch": closed.loc[closed.z_ohm > 0, ["bus", "element"]]}).items():
            for index, *buses in rows.itertuples():
                for end, bus in enumerate(buses):
                    self._branch_ends[bus].append((f"{table} {index}", end))

    def branch_end_behind(self, switch: int, from_bus: int, to_bus: int) -> tuple[str, int] | None:
        """Return the branch and its end that are alone on one side of a bus-bus switch, if there is one."""
        opened = nx.restricted_view(self._fused, [], [(from_bus, to_bus, switch)])
        for bus, opposite in ((from_bus, to_bus), (to_bus, from_bus)):
            side = nx.node_connected_component(opened, bus)
            ends = [end for member in side for end in self._branch_ends[member]]
            if opposite not in side and len(ends) == 1 and self._occupied.isdisjoint(side):
                return ends[0]
        return None
