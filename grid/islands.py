"""Split a pandapower network into islands: the parts that no closed branch joins, each with its slacks."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
import pandas as pd

from codispatch.grid.branch_model import Branches, BranchModel, IslandModel
from codispatch.grid.branches import branch_model
from codispatch.grid.library import PandapowerNet
from codispatch.grid.network import Network
from codispatch.grid.tap_control import branches_by_taps, tap_controllers, with_tap_changers
from codispatch.grid.unbalanced import three_phase_faults
from codispatch.grid.unsupported import in_service, listed, refusals
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.errors import InputError

DEFAULT_VOLTAGE_PU = (0.9, 1.1)


@dataclass(frozen=True, eq=False)
class Island:
    """The network that one slack supplies, or several together. It is named for the first."""

    name: str
    ext_grid: int
    network: Network


@dataclass(frozen=True)
class LimitOverrides:
    """Limits that replace the network's own."""

    min_voltage_pu: float | None = None
    max_voltage_pu: float | None = None
    max_loading_percent: float | None = None


def stated_voltage_limit_pu(limit_pu: FloatArray, *, upper: bool) -> FloatArray:
    """Put the default in place of limits that are empty, or 0 or 2, which pandapower fills in for "no limit"."""
    return np.where((limit_pu > 0) & (limit_pu < 2), limit_pu, DEFAULT_VOLTAGE_PU[upper])


def split_islands(
    net: PandapowerNet,
    overrides: LimitOverrides | None = None,
    zero_sequence_ratio: float | None = None,
    *,
    to_be_cut: bool = False,
) -> list[Island]:
    """Return the islands that a slack in service supplies. Raise `InputError` with every unsupported element.

    With a `zero_sequence_ratio`, for the lines that lack that data, the networks have three phases. An island that
    has `to_be_cut` into feeders stays a `RadialNetwork` even if parallel transformers in it differ in ratio.
    """
    overrides = overrides or LimitOverrides()
    faults = [*refusals(net), *(three_phase_faults(net) if zero_sequence_ratio is not None else ())]
    try:
        model = branch_model(net, None if faults else zero_sequence_ratio)
    except InputError as error:
        raise InputError(*(faults or error.faults)) from None
    if overrides.max_loading_percent is not None:
        max_loading = np.full(len(model.branches), overrides.max_loading_percent / 100)
        model = replace(model, branches=replace(model.branches, max_loading=max_loading))
    slacks = in_service(net, "ext_grid")
    slacks = slacks[slacks.bus.isin(list(model.inner_bus))]
    faults += _faulty_branches(model.branches.take(model.branches.conducts))
    faults += _conflicting_sources(net, model)
    if faults or slacks.empty:
        raise InputError(*faults or ["no ext_grid stands on a bus that is in service. Put one in service."])
    parents = _breadth_first_trees(model.branches, {index: model.inner_bus[bus] for index, bus in slacks.bus.items()})
    names = [name.strip() if isinstance(name, str) else "" for name in slacks.name[list(parents)]]
    if not all(names) or len(set(names)) < len(names):
        names = [f"slack {index}" for index in parents]
    controllers = tap_controllers(net)
    by_steps = branches_by_taps(net, controllers, lambda moved: branch_model(moved, zero_sequence_ratio).branches)
    islands = _island_models(net, model, list(parents.values()), overrides)
    return [
        Island(
            name, int(index), with_tap_changers(replace(island, sweeps_unequal_ratios=to_be_cut), controllers, by_steps)
        )
        for name, index, island in zip(names, parents, islands, strict=True)
    ]


def _breadth_first_trees(branches: Branches, slack_buses: dict[int, int]) -> dict[int, dict[int, int]]:
    """Return the parent of every inner bus of each island, parents first, by the island's first `ext_grid`.

    A slack is its own parent.
    """
    graph = nx.Graph(branches.ends.tolist())
    graph.add_nodes_from(slack_buses.values())
    component_of = {bus: number for number, buses in enumerate(nx.connected_components(graph)) for bus in buses}
    slacks_in = defaultdict(list)
    for ext_grid, bus in slack_buses.items():
        slacks_in[component_of[bus]].append(ext_grid)
    trees = {}
    for ext_grids in slacks_in.values():
        upstream = -1 - ext_grids[0]  # One more node, which feeds all slacks of the island.
        graph.add_edges_from((upstream, slack_buses[ext_grid]) for ext_grid in ext_grids)
        trees[ext_grids[0]] = {bus: bus if up == upstream else up for bus, up in nx.bfs_predecessors(graph, upstream)}
    return trees


def _faulty_branches(branches: Branches) -> list[str]:
    broken = np.unique(branches.name[~np.isfinite(branches.admittance).all(axis=(1, 2))])
    return [f"{name} has no valid impedance. Give it a length and values above 0." for name in broken]


def _conflicting_sources(net: PandapowerNet, model: BranchModel) -> Iterator[str]:
    """Name the slacks and generators on one busbar whose set-points differ, or whose currents are undefined."""
    on_busbar = defaultdict(list)
    for table in ("ext_grid", "gen"):
        for index, bus, voltage_pu in in_service(net, table)[["bus", "vm_pu"]].itertuples():
            if (inner_bus := model.inner_bus.get(bus)) is not None:
                on_busbar[model.buses.busbar[inner_bus]].append((table, index, inner_bus, voltage_pu))
    for sources in on_busbar.values():
        names = listed(f"{table} {index}" for table, index, _, _ in sources)
        slack_buses = [inner_bus for table, _, inner_bus, _ in sources if table == "ext_grid"]
        if len({voltage_pu for *_, voltage_pu in sources}) > 1:
            yield f"{names}: they hold one busbar at different voltages. Give them the same vm_pu."
        elif len(set(slack_buses)) > 1 or (len(slack_buses) > 1 and model.zero_sequence_ratio is not None):
            yield f"{names}: slacks on one busbar leave its currents undefined. Keep one ext_grid of them in service."


def _island_models(
    net: PandapowerNet, model: BranchModel, parents: list[dict[int, int]], overrides: LimitOverrides
) -> Iterator[IslandModel]:
    """Yield each island's model, with its inner buses renumbered as nodes."""
    island, node = np.full((2, len(model.buses)), -1)
    for number, parent in enumerate(parents):
        island[list(parent)] = number
        node[list(parent)] = np.arange(len(parent))
    node_of_bus = defaultdict[int, dict[int, int]](dict)
    for bus, inner_bus in model.inner_bus.items():
        node_of_bus[island[inner_bus]][bus] = int(node[inner_bus])
    rows = defaultdict[int, list[int]](list)
    for row, number in enumerate(island[model.branches.ends[:, 0]].tolist()):
        rows[number].append(row)
    low_pu = _voltage_limit_pu(net, model, overrides.min_voltage_pu, upper=False)
    high_pu = _voltage_limit_pu(net, model, overrides.max_voltage_pu, upper=True)
    for number, parent in enumerate(parents):
        inner: IntArray = np.array(list(parent))
        branches = model.branches.take(np.array(rows[number], dtype=np.int64))
        yield IslandModel(
            branches=replace(branches, ends=node[branches.ends]),
            buses=model.buses.take(inner),
            inner_bus=node_of_bus[number],
            zero_sequence_ratio=model.zero_sequence_ratio,
            parent=node[list(parent.values())],
            voltage_limit_pu=np.stack([low_pu[inner], high_pu[inner]]),
        )


def _voltage_limit_pu(net: PandapowerNet, model: BranchModel, override: float | None, *, upper: bool) -> FloatArray:
    """Return the strictest voltage limit among the buses of each inner bus. Slacks and open line ends have none."""
    by_bus: FloatArray | float | None = override
    if by_bus is None:
        column = net.bus.reindex(index=list(model.inner_bus), columns=["max_vm_pu" if upper else "min_vm_pu"])
        by_bus = stated_voltage_limit_pu(pd.to_numeric(column.iloc[:, 0], errors="coerce").to_numpy(float), upper=upper)
    none = np.inf if upper else -np.inf
    limit_pu = np.full(len(model.buses), none)
    (np.minimum if upper else np.maximum).at(limit_pu, list(model.inner_bus.values()), by_bus)
    limit_pu[~np.isnan(model.buses.source_pu)] = none
    return limit_pu
