"""Split a pandapower network into one radial network per slack."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
import pandas as pd

from codispatch.grid.branches import Branches, BranchModel, branch_model
from codispatch.grid.library import PandapowerNet
from codispatch.grid.network import Elements, RadialNetwork, radial_limits
from codispatch.grid.unsupported import in_service, named, refusals
from codispatch.model.arrays import ComplexArray, FloatArray, IntArray
from codispatch.model.errors import InputError

DEFAULT_VOLTAGE_PU = (0.9, 1.1)


@dataclass(frozen=True, eq=False)
class Island:
    """The radial network that one slack supplies."""

    name: str
    ext_grid: int
    network: RadialNetwork


@dataclass(frozen=True)
class LimitOverrides:
    """Limits that replace the network's own."""

    min_voltage_pu: float | None = None
    max_voltage_pu: float | None = None
    max_loading_percent: float | None = None


def stated_voltage_limit_pu(limit_pu: FloatArray, *, upper: bool) -> FloatArray:
    """Put the default in place of limits that are empty, or 0 or 2, which pandapower fills in for "no limit"."""
    return np.where((limit_pu > 0) & (limit_pu < 2), limit_pu, DEFAULT_VOLTAGE_PU[upper])


def split_islands(net: PandapowerNet, overrides: LimitOverrides | None = None) -> list[Island]:
    """Return the island of each slack in service. Raise `InputError` with every loop and unsupported element."""
    overrides = overrides or LimitOverrides()
    faults = refusals(net)
    try:
        model = branch_model(net)
    except InputError as error:
        raise InputError(*(faults or error.faults)) from None
    if overrides.max_loading_percent is not None:
        max_loading = np.full(len(model.branches), overrides.max_loading_percent / 100)
        model = replace(model, branches=replace(model.branches, max_loading=max_loading))
    slacks = in_service(net, "ext_grid")
    slacks = slacks[slacks.bus.isin(list(model.inner_bus))]
    parents = _breadth_first_trees(model.branches, [model.inner_bus[bus] for bus in slacks.bus])
    conductors = model.branches.take(~model.branches.is_series_switch)
    faults += [*_faulty_branches(conductors), *(_loop_faults(conductors, parents) or model.faults)]
    faults += _shared_island_faults([int(index) for index in slacks.index], parents)
    if faults or slacks.empty:
        raise InputError(*faults or ["no ext_grid stands on a bus that is in service. Put one in service."])
    names = [name.strip() if isinstance(name, str) else "" for name in slacks.name]
    if not all(names) or len(set(names)) < len(names):
        names = [f"slack {index}" for index in slacks.index]
    return [
        Island(name, int(index), _radial_network(net, *part, float(slacks.vm_pu[index]), overrides))
        for name, index, part in zip(names, slacks.index, _island_models(model, parents), strict=True)
    ]


def _breadth_first_trees(branches: Branches, roots: list[int]) -> list[dict[int, int]]:
    """Return, for each root, the parent of every inner bus that it reaches, parents first. A root is its own parent."""
    graph = nx.Graph(branches.ends.tolist())
    graph.add_nodes_from(roots)
    return [{root: root} | dict(nx.bfs_predecessors(graph, root)) for root in roots]


def _faulty_branches(branches: Branches) -> list[str]:
    broken = ~np.isfinite(branches.admittance).all(axis=(1, 2))
    return [f"{name} has no valid impedance. Give it a length and values above 0." for name in branches.name[broken]]


def _loop_faults(branches: Branches, parents: list[dict[int, int]]) -> list[str]:
    """Name the branches that are in no tree, and parallel ones whose phase shifts drive a current around them."""
    closing = []
    parent = {bus: up for tree in reversed(parents) for bus, up in tree.items()}
    shift_into: dict[int, float] = {}
    for name, (from_bus, to_bus), shift in zip(
        branches.name, branches.ends.tolist(), branches.shift_degree, strict=True
    ):
        if from_bus not in parent or to_bus not in parent:
            continue
        if from_bus == to_bus or (parent[to_bus] != from_bus and parent[from_bus] != to_bus):
            closing.append(name)
            continue
        lower, shift = (to_bus, shift) if parent[to_bus] == from_bus else (from_bus, -shift)
        if abs((shift_into.setdefault(lower, shift) - shift + 180) % 360 - 180) > 1e-9:
            closing.append(name)
    if not closing:
        return []
    return [
        f"a loop is closed by {named('', closing).strip()}. The network must be radial: open a switch in each loop."
    ]


def _shared_island_faults(ext_grids: list[int], parents: list[dict[int, int]]) -> list[str]:
    """Name the slacks that supply the same buses."""
    groups = defaultdict(list)
    for ext_grid, parent in zip(ext_grids, parents, strict=True):
        groups[min(parent)].append(ext_grid)
    return [
        f"{named('ext_grid', group)} feed the same buses, which makes a loop. Open a switch between them."
        for group in groups.values()
        if len(group) > 1
    ]


def _island_models(model: BranchModel, parents: list[dict[int, int]]) -> Iterator[tuple[BranchModel, IntArray]]:
    """Yield each island's model, with its inner buses renumbered as nodes, and the parent of each node."""
    island, node = np.full((2, len(model.shunt)), -1)
    for number, parent in enumerate(parents):
        island[list(parent)] = number
        node[list(parent)] = np.arange(len(parent))
    node_of_bus = defaultdict[int, dict[int, int]](dict)
    for bus, inner_bus in model.inner_bus.items():
        node_of_bus[island[inner_bus]][bus] = int(node[inner_bus])
    rows = defaultdict[int, list[int]](list)
    for row, number in enumerate(island[model.branches.ends[:, 0]].tolist()):
        rows[number].append(row)
    for number, parent in enumerate(parents):
        inner = list(parent)
        branches = model.branches.take(np.array(rows[number], dtype=np.int64))
        branches = replace(branches, ends=node[branches.ends])
        part = BranchModel(branches, node_of_bus[number], shunt=model.shunt[inner], load_kva=model.load_kva[inner])
        yield part, node[list(parent.values())]


def _radial_network(
    net: PandapowerNet, model: BranchModel, parent: IntArray, slack_pu: float, overrides: LimitOverrides
) -> RadialNetwork:
    """Reduce an island's model to one π equivalent, behind an ideal transformer, into each node."""
    node_of_bus = model.inner_bus
    branches = _pointing_down(model.branches)
    conductors = branches.take(~branches.is_series_switch)

    # Parallel elements add up. Whatever their ratios differ by ends up in the shunts.
    admittance = np.zeros((len(parent), 2, 2), dtype=np.complex128)
    np.add.at(admittance, conductors.ends[:, 1], conductors.admittance)
    ratio = np.ones(len(parent))
    ratio[conductors.ends[:, 1]] = conductors.tap
    series: ComplexArray = -admittance[:, 0, 1] * ratio
    impedance = np.append(0, 1 / series[1:])
    elements = _elements(branches, ratio, impedance)
    impedance[conductors.ends[conductors.is_ideal, 1]] = 0
    voltage_pu = [
        _voltage_limit_pu(net, node_of_bus, len(parent), overrides.min_voltage_pu, upper=False),
        _voltage_limit_pu(net, node_of_bus, len(parent), overrides.max_voltage_pu, upper=True),
    ]
    return RadialNetwork(
        parent=parent,
        limits=radial_limits(parent, np.array(voltage_pu), _branch_limits_kva(branches, admittance), impedance.real),
        slack_voltage_pu=slack_pu,
        ratio=ratio,
        impedance=impedance,
        upper_shunt=admittance[:, 0, 0] * ratio**2 - series,
        lower_shunt=admittance[:, 1, 1] - series,
        bus_shunt=model.shunt,
        load_kva=model.load_kva,
        elements=elements,
        node_of_bus=node_of_bus,
    )


def _pointing_down(branches: Branches) -> Branches:
    """Turn an island's branches so that the upper end of each is its from-end."""
    flip = branches.ends[:, 0] > branches.ends[:, 1]
    return replace(
        branches,
        ends=np.sort(branches.ends, axis=1),
        admittance=np.where(flip[:, None, None], branches.admittance[:, ::-1, ::-1], branches.admittance),
        tap=np.where(flip, 1 / branches.tap, branches.tap),
        shift_degree=np.where(flip, -branches.shift_degree, branches.shift_degree),
        rating_kva=np.where(flip[:, None], branches.rating_kva[:, ::-1], branches.rating_kva),
    )


def _elements(branches: Branches, ratio: FloatArray, impedance: ComplexArray) -> Elements:
    """State each element's currents by the voltage v of its node and the current i in the impedance above that.

    The voltage at the upper end is ratio * (v + impedance * i). The result holds for an ideal switch too, whichever
    impedance stands in for it.
    """
    node = branches.ends[:, 1]
    upper_voltage = np.stack([ratio[node], ratio[node] * impedance[node]], axis=1)
    lower_voltage = np.broadcast_to([1.0, 0.0], upper_voltage.shape)
    to_currents = branches.admittance @ np.stack([upper_voltage, lower_voltage], axis=1)
    return Elements(branches.name, node, to_currents, branches.rating_kva, branches.max_loading)


def _branch_limits_kva(branches: Branches, admittance: ComplexArray) -> FloatArray:
    """Return the flow at each end at which the first of a branch's elements reaches its limit. Shape (2, n).

    Parallel elements are taken to share the current by their series admittance, which is exact for equal ones.
    """
    node = branches.ends[:, 1]
    share = np.abs(branches.admittance[:, 0, 1] / admittance[node, 0, 1])
    limit_kva = np.full((len(admittance), 2), np.inf)
    np.minimum.at(limit_kva, node, branches.rating_kva * (branches.max_loading / share)[:, None])
    return limit_kva.T


def _voltage_limit_pu(
    net: PandapowerNet, node_of_bus: dict[int, int], nodes: int, override: float | None, *, upper: bool
) -> FloatArray:
    """Return the strictest voltage limit among each node's buses. The slack and open line ends have none."""
    by_bus: FloatArray | float | None = override
    if by_bus is None:
        column = net.bus.reindex(index=list(node_of_bus), columns=["max_vm_pu" if upper else "min_vm_pu"]).iloc[:, 0]
        by_bus = stated_voltage_limit_pu(pd.to_numeric(column, errors="coerce").to_numpy(float), upper=upper)
    none = np.inf if upper else -np.inf
    limit_pu = np.full(nodes, none)
    (np.minimum if upper else np.maximum).at(limit_pu, list(node_of_bus.values()), by_bus)
    limit_pu[0] = none
    return limit_pu
