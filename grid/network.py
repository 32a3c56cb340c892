"""A radial network as arrays. Per-unit values are on a base of 1 kVA, so that per-unit powers read in kW."""

from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import ArrayTable, ComplexArray, FloatArray, IntArray
from codispatch.model.grid_model import RECEIVE_KVAR, RECEIVE_KW, VOLTAGE_SQUARED, Tree


@dataclass(frozen=True, eq=False)
class Elements(ArrayTable):
    """The lines, transformers and impedances, and the switches with a rating. Several may feed the same node."""

    name: np.ndarray[tuple[int], np.dtype[np.str_]]
    node: IntArray
    # (E, 2, 2), from the node's voltage and the current in its branch's impedance, to the currents at both ends
    to_currents: ComplexArray
    rating_kva: FloatArray  # (E, 2) the rated current at each end, as a power at 1 pu; infinite if unrated
    max_loading: FloatArray  # as a share of the rating


@dataclass(frozen=True, eq=False)
class RadialNetwork:
    """A radial network of n nodes, parents first, with the slack as node 0. The branch into each other node is

    parent --[ratio : 1]--+--[impedance]--+-- node
                          |               |
                     upper_shunt     lower_shunt
    """

    tree: Tree
    slack_voltage_pu: float
    ratio: FloatArray
    impedance: ComplexArray  # 0 for a rated switch between two buses
    upper_shunt: ComplexArray
    lower_shunt: ComplexArray
    bus_shunt: ComplexArray
    load_kva: ComplexArray  # the constant consumption of the network's own elements
    elements: Elements
    node_of_bus: dict[int, int]  # by pandapower's index; a closed switch without a rating joins its buses into one node

    @classmethod
    def single_bus(cls) -> "RadialNetwork":
        """Return the network of a site that has only one bus, whose index is 0."""
        zero = np.zeros(1, dtype=complex)
        unlimited = np.full(1, np.inf)
        no_ids = np.zeros(0, dtype=np.int64)
        tree = Tree(np.zeros(1, dtype=np.int64), np.zeros(1), -unlimited, unlimited, unlimited, unlimited)
        elements = Elements(no_ids.astype(str), no_ids, np.zeros((0, 2, 2), complex), np.zeros((0, 2)), np.zeros(0))
        return cls(tree, 1.0, np.ones(1), zero, zero, zero, zero, zero, elements, {0: 0})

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
