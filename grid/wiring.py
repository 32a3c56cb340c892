"""Where a feeder's devices connect to its network, and the records of its load flows. This needs only numpy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codispatch.grid.network import Network
from codispatch.grid.radial_network import RadialNetwork
from codispatch.model.arrays import ArrayTable, BoolArray, ComplexArray, FloatArray, IntArray
from codispatch.model.ports import ALL_PHASES, Ports


@dataclass(frozen=True, eq=False)
class BusAllocation:
    """The allocation of a source to buses: the power that one unit of its level consumes at each.

    An entry's power lies on its phase, or a third of it on each. A bus, and a row, may have several entries.
    """

    bus: IntArray
    power_kva: ComplexArray
    table: str | None = None  # for a profile, the network's table whose power it stands for
    rows: IntArray | None = None  # each entry's row in that table, if the level is their `scaling`
    phase: IntArray | int = ALL_PHASES  # 0 to 2, or ALL_PHASES; for all entries, or for each


@dataclass(frozen=True, eq=False)
class Wiring:
    """A network with the buses at which its sources and its ports connect."""

    network: Network
    allocations: tuple[BusAllocation, ...]  # one per source
    ports: Ports

    @cached_property
    def bus_voltages(self) -> IntArray:
        """The voltages that are reported: none of open line ends, and a slack's only if there is no other bus."""
        nodes = np.unique(list(self.network.node_of_bus.values()))
        is_slack = self.network.parent[nodes] == nodes
        return self.network.voltages_of(nodes if is_slack.all() else nodes[~is_slack]).ravel()


@dataclass(frozen=True, eq=False)
class Trunk:
    """The upstream network between a slack and the feeders into which its island was partitioned."""

    name: str
    island: RadialNetwork  # the full network, feeders included
    wiring: Wiring  # of the trunk alone, with a port at the head of each feeder, and no sources

    @property
    def is_bare(self) -> bool:
        """Whether the feeders connect directly to the slack."""
        return len(self.wiring.network.parent) == 1


@dataclass(frozen=True, eq=False)
class Cases:
    """The inputs of C load flows of a feeder."""

    levels: FloatArray  # (S, C) of its sources
    point: FloatArray  # (2M, C) the operating point of its ports
    head_pu: FloatArray | None = None  # (C,) the voltage at its head, if a trunk supplies it
    taps: IntArray | None = None  # (K, C) the positions of its tap changers, if they are not those of the tables

    def take(self, cases: IntArray) -> "Cases":
        """Return some of the cases."""
        head_pu = None if self.head_pu is None else self.head_pu[cases]
        taps = None if self.taps is None else self.taps[:, cases]
        return Cases(self.levels[:, cases], self.point[:, cases], head_pu, taps)


@dataclass(frozen=True, eq=False)
class Flows(ArrayTable):
    """A summary of the AC load flow in each of C cases. Figures are NaN where it diverged."""

    import_kva: ComplexArray
    loss_kw: FloatArray
    min_voltage_pu: FloatArray
    max_voltage_pu: FloatArray
    max_loading: FloatArray
    within_limits: BoolArray
    head_pu: FloatArray  # the voltage of node 0
    taps: IntArray  # (C, K) see `TapChangers`


@dataclass(frozen=True)
class LoadFlowMismatch:
    """The largest differences between our load flow and pandapower's."""

    checked: int = 0
    unchecked: int = 0  # cases that we solved and pandapower did not
    power_kw: float = 0.0  # at the slack, active or reactive
    voltage_pu: float = 0.0
    loading_percent: float = 0.0  # of any line or transformer


@dataclass(frozen=True)
class Unsupplied:
    """The rows in service that no slack supplies. Their power is `p_mw` times the network's own `scaling`."""

    load_kw: float = 0.0  # Includes motors and storage that charges.
    generation_kw: float = 0.0
    elements: tuple[str, ...] = ()  # Such as "load 3", or "north/load 3" in a study of several networks.

    def __add__(self, other: "Unsupplied") -> "Unsupplied":
        return Unsupplied(
            self.load_kw + other.load_kw, self.generation_kw + other.generation_kw, self.elements + other.elements
        )
