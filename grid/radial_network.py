"""A balanced radial network as arrays, for the backward/forward sweep. This needs only numpy."""

from dataclasses import dataclass

import numpy as np

from codispatch.grid.network import Elements, Network
from codispatch.model.arrays import ComplexArray, FloatArray, IntArray
from codispatch.model.grid_model import GridState, NetworkLimits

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
class RadialNetwork(Network):
    """A tree with the slack as node 0. Parallel elements are one branch, and the branch into each other node is

    parent --[ratio : 1]--+--[impedance]--+-- node
                          |               |
                     upper_shunt     lower_shunt
    """

    slack_voltage_pu: float
    ratio: FloatArray
    impedance: ComplexArray  # 0 for a rated switch between two buses
    upper_shunt: ComplexArray
    lower_shunt: ComplexArray
    bus_shunt: ComplexArray
    # (E, 2, 2), from an element's node's voltage and the current in its branch's impedance, to its currents
    to_currents: ComplexArray

    @classmethod
    def single_bus(cls) -> "RadialNetwork":
        """Return the network of a site that has only one bus, whose index is 0."""
        zero = np.zeros(1, dtype=complex)
        unlimited = np.full(1, np.inf)
        parent = np.zeros(1, dtype=np.int64)
        return cls(
            parent=parent,
            limits=radial_limits(parent, np.stack([-unlimited, unlimited]), np.stack([unlimited] * 2), np.zeros(1)),
            load_kva=zero,
            elements=Elements(np.zeros(0, dtype=str), np.zeros((0, 2), dtype=np.int64), np.zeros((0, 2)), np.zeros(0)),
            node_of_bus={0: 0},
            slack_voltage_pu=1.0,
            ratio=np.ones(1),
            impedance=zero,
            upper_shunt=zero,
            lower_shunt=zero,
            bus_shunt=zero,
            to_currents=np.zeros((0, 2, 2), dtype=complex),
        )

    @property
    def receiving_flow(self) -> IntArray:
        """The flow that each element's node receives, which parallel elements share. Shape (1, E)."""
        return len(self.parent) + self.elements.node[None]

    def loading(self, state: GridState) -> FloatArray:
        """Return each element's current as a share of its rating, at the worse end. Shape (E, C)."""
        node, flow = self.elements.node, self.receiving_flow[0]
        lower_pu = np.sqrt(state.voltage_squared[node])
        received = (state.flow_kw[flow] - 1j * state.flow_kvar[flow]) * (1 / lower_pu)
        through = received + self.lower_shunt[node, None] * lower_pu
        current = np.einsum("eij,jec->eic", self.to_currents, np.stack([lower_pu + 0j, through]))
        return (np.abs(current) / self.elements.rating_kva[:, :, None]).max(axis=1)
