"""What every kind of network has: nodes, branches, limits and constant load. This needs only numpy.

Per-unit values are on a base of 1 kVA, so that per-unit powers read in kW.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from codispatch.grid.monitoring import Monitored
from codispatch.model.arrays import ArrayTable, BoolArray, ComplexArray, FloatArray, IntArray
from codispatch.model.grid_model import GridState, NetworkLimits
from codispatch.model.limits import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from codispatch.model.ports import ALL_PHASES, phase_share


@dataclass(frozen=True, eq=False)
class Elements(ArrayTable):
    """The lines, transformers and impedances, and the switches with a rating.

    A three-winding transformer has a row for each winding, all under its name.
    """

    name: np.ndarray[tuple[int], np.dtype[np.str_]]
    ends: IntArray  # (E, 2) the upper node, which has the lower number, and the lower node
    rating_kva: FloatArray  # (E, 2) the rated current at each end, as a power at 1 pu; infinite if unrated
    max_loading: FloatArray  # as a share of the rating

    @property
    def node(self) -> IntArray:
        """The node at each element's lower end."""
        return self.ends[:, 1]

    @property
    def is_rated(self) -> BoolArray:
        """Whether each element has a rating at either end."""
        return np.asarray(np.isfinite(self.rating_kva).any(axis=1))

    @cached_property
    def first_row(self) -> IntArray:
        """The first row that has each row's name."""
        _, first, group = np.unique(self.name, return_index=True, return_inverse=True)
        return first[group]


@dataclass(frozen=True, eq=False)
class TapChangers:
    """K tap changers, each of which steps until the voltage at one node is within a band.

    Their positions, `taps`, count from those in the network's tables.
    """

    name: list[str]  # of each one's transformer
    table_position: IntArray
    node: IntArray
    band_pu: FloatArray  # (2, K)
    reach: IntArray  # (2, K) the lowest and the highest of `taps`
    raising_step: IntArray  # 1 or −1: the step that raises the voltage
    network_at: Callable[[tuple[int, ...]], "Network"]

    def steps(self, taps: IntArray, voltage_pu: FloatArray) -> IntArray:
        """Return the step that each controller takes, given its position and its voltage. Shapes are (K, C)."""
        wanted = 1 * (voltage_pu < self.band_pu[0, :, None]) - (voltage_pu > self.band_pu[1, :, None])
        return np.clip(taps + self.raising_step[:, None] * wanted, *self.reach[:, :, None]) - taps


class Connections(NamedTuple):
    """A sparse matrix from some entries' power to the network's terminals."""

    terminal: IntArray
    entry: IntArray
    share: FloatArray


@dataclass(frozen=True, eq=False)
class Network(ABC):
    """A network of n nodes, numbered outwards from its slacks.

    Load is connected at *terminals*. There is one for each node, and for each phase of it in a three-phase network,
    where terminals and voltages are numbered phase by phase.
    """

    parent: IntArray  # (n,) the next node on a path to a slack with the fewest branches; a slack is its own
    limits: NetworkLimits
    load_kva: ComplexArray  # the constant consumption of the network's own elements, at each terminal
    elements: Elements
    node_of_bus: dict[int, int]  # by pandapower's index; a closed switch without a rating joins its buses into one node
    tap_changers: TapChangers | None = field(default=None, kw_only=True)

    @property
    def phases(self) -> int:
        """The number of phases that the load flow tells apart: 1 if it is balanced, or 3."""
        return len(self.limits.min_voltage_pu) // len(self.parent)

    @property
    def tap_count(self) -> int:
        """The number of tap changers under control."""
        return len(self.tap_changers.node) if self.tap_changers else 0

    @property
    @abstractmethod
    def receiving_flow(self) -> IntArray:
        """The flow of the grid state at each element's lower end. Shape (phases, E)."""

    @abstractmethod
    def loading(self, state: GridState) -> FloatArray:
        """Return each element's current as a share of its rating, at the worse end and phase. Shape (E, C)."""

    def nodes(self, buses: IntArray) -> IntArray:
        """Return the node of each pandapower bus."""
        return np.array([self.node_of_bus[bus] for bus in buses.tolist()], dtype=np.int64)

    def voltages_of(self, nodes: IntArray) -> IntArray:
        """Return the voltages of the grid state that belong to some nodes. Shape (phases, nodes)."""
        return len(self.parent) * np.arange(self.phases)[:, None] + nodes

    def connections(self, buses: IntArray, phase: IntArray | int, *, in_tables: bool = False) -> Connections:
        """Connect an entry at each given bus and phase. Those `in_tables` stand for rows of the network itself."""
        phases = np.array([ALL_PHASES]) if self.phases == 1 else np.arange(3)
        share = phase_share(phases, np.broadcast_to(phase, len(buses)))
        on_phase, entry = np.nonzero(share)
        return Connections(self.voltages_of(self.nodes(buses))[on_phase, entry], entry, share[on_phase, entry])

    @cached_property
    def monitored(self) -> Monitored:
        """The buses by index and phase, and then the branches by table and index, with their limits."""
        bus, node = np.array(sorted(self.node_of_bus.items()), dtype=np.int64).reshape(-1, 2).T
        voltage = self.voltages_of(node).T.ravel()
        bus_phase = np.tile(np.arange(3), len(bus)) if self.phases == 3 else np.full(len(bus), ALL_PHASES)
        names = {row: self.elements.name[row].split() for row in self.elements.first_row.tolist()}
        branches = sorted((table, int(index), row) for row, (table, index) in names.items())
        index, row = np.array([branch[1:] for branch in branches], dtype=np.int64).reshape(-1, 2).T
        allowed = 100 * self.elements.max_loading[row]
        lower = np.append(self.limits.min_voltage_pu[voltage], np.full(len(row), -np.inf))
        upper = np.append(self.limits.max_voltage_pu[voltage], np.where(self.elements.is_rated[row], allowed, np.inf))
        return Monitored(
            table=np.array(["bus"] * len(voltage) + [branch[0] for branch in branches]),
            index=np.append(bus.repeat(self.phases), index),
            row=np.append(voltage, row),
            limit=np.column_stack([lower, upper]),
            tolerance=np.append(np.full(len(voltage), VOLTAGE_TOLERANCE_PU), allowed * LOADING_TOLERANCE),
            phase=np.append(bus_phase, np.full(len(row), ALL_PHASES)),
        )
