"""A radial network as arrays. Per-unit values are on a base of 1 kVA, so that per-unit powers read in kW."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codispatch.grid.monitoring import Monitored
from codispatch.model.arrays import ArrayTable, BoolArray, ComplexArray, FloatArray, IntArray
from codispatch.model.grid_model import GridState, NetworkLimits
from codispatch.model.limits import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU
from codispatch.model.ports import ALL_PHASES

SEND_KW, RECEIVE_KW, SEND_KVAR, RECEIVE_KVAR, VOLTAGE_SQUARED = range(5)
"""The quantities in a radial network's state, each of which has a row for every node.

Node 0 is the slack, and its sent power is the feeder's import. Every other node stands for itself and for the branch
that feeds it. Power is sent into the branch at its upper end, and received from it by the node.
"""


def by_quantity(state: GridState) -> FloatArray:
    """Return a view of a radial network's state by quantity, node and case. Shape (5, n, C)."""
    return state.values.reshape(5, state.flows // 2, state.values.shape[1])


def radial_limits(
    parent: IntArray, voltage_pu: FloatArray, rating_kva: FloatArray, resistance_per_kw: FloatArray
) -> NetworkLimits:
    """Return a radial network's limits from those of its nodes. Both tables have shape (2, n).

    They hold the lowest and the highest voltage, and the allowed current at the sending and the receiving end.
    """
    return NetworkLimits(
        min_voltage_pu=voltage_pu[0],
        max_voltage_pu=voltage_pu[1],
        rating_kva=rating_kva.ravel(),
        flow_voltage=np.append(parent, np.arange(len(parent))),
        resistance_per_kw=np.append(np.zeros(len(parent)), resistance_per_kw),
    )


@dataclass(frozen=True, eq=False)
class Elements(ArrayTable):
    """The lines, transformers and impedances, and the switches with a rating. Several may feed the same node."""

    name: np.ndarray[tuple[int], np.dtype[np.str_]]
    node: IntArray
    # (E, 2, 2), from the node's voltage and the current in its branch's impedance, to the currents at both ends
    to_currents: ComplexArray
    rating_kva: FloatArray  # (E, 2) the rated current at each end, as a power at 1 pu; infinite if unrated
    max_loading: FloatArray  # as a share of the rating

    @property
    def is_rated(self) -> BoolArray:
        """Whether each element has a rating at either end."""
        return np.asarray(np.isfinite(self.rating_kva).any(axis=1))


@dataclass(frozen=True, eq=False)
class RadialNetwork:
    """A radial network of n nodes, parents first, with the slack as node 0. The branch into each other node is

    parent --[ratio : 1]--+--[impedance]--+-- node
                          |               |
                     upper_shunt     lower_shunt
    """

    parent: IntArray
    limits: NetworkLimits
    slack_voltage_pu: float
    ratio: FloatArray
    impedance: ComplexArray  # 0 for a rated switch between two buses
    upper_shunt: ComplexArray
    lower_shunt: ComplexArray
    bus_shunt: ComplexArray
    load_kva: ComplexArray  # the constant consumption of the network's own elements
    elements: Elements
    node_of_bus: dict[int, int]  # by pandapower's index; a closed switch without a rating joins its buses into one node
    phases = 1

    @classmethod
    def single_bus(cls) -> "RadialNetwork":
        """Return the network of a site that has only one bus, whose index is 0."""
        zero = np.zeros(1, dtype=complex)
        unlimited = np.full(1, np.inf)
        no_ids = np.zeros(0, dtype=np.int64)
        parent = np.zeros(1, dtype=np.int64)
        limits = radial_limits(parent, np.stack([-unlimited, unlimited]), np.stack([unlimited, unlimited]), np.zeros(1))
        elements = Elements(no_ids.astype(str), no_ids, np.zeros((0, 2, 2), complex), np.zeros((0, 2)), np.zeros(0))
        return cls(parent, limits, 1.0, np.ones(1), zero, zero, zero, zero, zero, elements, {0: 0})

    @cached_property
    def monitored(self) -> Monitored:
        """The buses by index, and then the branches by table and index, with their limits."""
        bus, node = np.array(sorted(self.node_of_bus.items()), dtype=np.int64).reshape(-1, 2).T
        names = map(str.split, self.elements.name.tolist())
        branches = sorted((table, int(index), row) for row, (table, index) in enumerate(names))
        index, row = np.array([branch[1:] for branch in branches], dtype=np.int64).reshape(-1, 2).T
        allowed = 100 * self.elements.max_loading[row]
        lower = np.append(self.limits.min_voltage_pu[node], np.full(len(row), -np.inf))
        upper = np.append(self.limits.max_voltage_pu[node], np.where(self.elements.is_rated[row], allowed, np.inf))
        return Monitored(
            table=np.array(["bus"] * len(bus) + [branch[0] for branch in branches]),
            index=np.append(bus, index),
            row=np.append(node, row),
            limit=np.column_stack([lower, upper]),
            tolerance=np.append(np.full(len(bus), VOLTAGE_TOLERANCE_PU), allowed * LOADING_TOLERANCE),
            phase=np.full(len(lower), ALL_PHASES),
        )

    def nodes(self, buses: IntArray) -> IntArray:
        """Return the node of each pandapower bus."""
        return np.array([self.node_of_bus[bus] for bus in buses.tolist()], dtype=np.int64)

    def loading(self, state: FloatArray) -> FloatArray:
        """Return each element's current as a share of its rating, at the worse end. Shape (E, C)."""
        node = self.elements.node
        lower_pu = np.sqrt(state[VOLTAGE_SQUARED, node])
        received = (state[RECEIVE_KW, node] - 1j * state[RECEIVE_KVAR, node]) * (1 / lower_pu)
        through = received + self.lower_shunt[node, None] * lower_pu
        current = np.einsum("eij,jec->eic", self.elements.to_currents, np.stack([lower_pu + 0j, through]))
        return (np.abs(current) / self.elements.rating_kva[:, :, None]).max(axis=1)
