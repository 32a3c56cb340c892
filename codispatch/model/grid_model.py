"""The linearised power-flow model of a radial network, and its voltage and current limits."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import BoolArray, ComplexArray, FloatArray, IntArray

SEND_KW, SEND_KVAR, RECEIVE_KW, RECEIVE_KVAR, VOLTAGE_SQUARED = range(5)
"""The first axis of a grid state, whose second axis is the node.

Node 0 is the slack, and its sent power is the feeder's import. Every other node stands for itself and for the branch
that feeds it. Power is sent into the branch at its upper end, and received from it by the node.
"""

LOW_VOLTAGE, HIGH_VOLTAGE, SEND_CURRENT, RECEIVE_CURRENT = range(4)
"""The kinds of limit."""
FLOWS = {SEND_CURRENT: (SEND_KW, SEND_KVAR), RECEIVE_CURRENT: (RECEIVE_KW, RECEIVE_KVAR)}

ANY_HEAD_PU = (0.5, 1.5)
"""A band of voltage at the feeder's head that is finite, but so wide that it never binds."""
LEAST_VOLTAGE_SHARE = 1e-4  # Of the sensitivity at the most sensitive node.
_LEAST_FLOW_SHARE = 5e-3  # Of a port's power. Less is the effect of the voltage on the shunts.


@dataclass(frozen=True, eq=False)
class Tree:
    """The topology and the limits of a radial network of n nodes, parents first.

    A limit that does not apply is infinite.
    """

    parent: IntArray
    resistance_per_kw: FloatArray
    min_voltage_pu: FloatArray
    max_voltage_pu: FloatArray
    send_limit_kva: FloatArray  # the allowed current, as a power at 1 pu
    receive_limit_kva: FloatArray

    def tightened(self, margin_pu: float, margin_kva: float) -> "Tree":
        """Return the tree with its limits tightened by safety margins. A current limit loses at most 1 %."""
        send_kva, receive_kva = (
            np.maximum(kva - margin_kva, 0.99 * kva) for kva in (self.send_limit_kva, self.receive_limit_kva)
        )
        low_pu, high_pu = self.min_voltage_pu + margin_pu, self.max_voltage_pu - margin_pu
        return Tree(self.parent, self.resistance_per_kw, low_pu, high_pu, send_kva, receive_kva)

    def voltage_excess_pu(self, voltage_pu: FloatArray) -> FloatArray:
        """Return how far each voltage, shape (n, C), lies below its minimum and above its maximum. Shape (2, n, C)."""
        return np.stack([self.min_voltage_pu[:, None] - voltage_pu, voltage_pu - self.max_voltage_pu[:, None]])


@dataclass(frozen=True, eq=False)
class GridModel:
    """The AC load flow of C cases, and its sensitivity to the power at M ports, with the losses held constant.

        state(u) = state + sensitivity @ (u - point)

    This is the corrected DistFlow model of Stai et al. (2020), section 5.1: the correction terms are the difference
    between the AC state and the lossless one, so they never have to be formed.
    """

    tree: Tree
    point: FloatArray  # (2M, C) the operating point: the kW of every port, then the kvar
    state: FloatArray  # (5, n, C)
    sensitivity: FloatArray  # (5, n, 2M)
    converged: BoolArray  # (C,) where false, `state` is the lossless flow

    @property
    def ports(self) -> int:
        """The number of ports, M."""
        return len(self.point) // 2

    @property
    def import_kva(self) -> ComplexArray:
        """The feeder's import in each case, as kW + j kvar."""
        return self.state[SEND_KW, 0] + 1j * self.state[SEND_KVAR, 0]

    @property
    def load_and_losses_kw(self) -> FloatArray:
        """The import less the ports' power, in each case."""
        return self.import_kva.real - self.point[: self.ports].sum(axis=0)

    def predict(self, point: FloatArray) -> FloatArray:
        """Return the state that the linear model gives at another operating point."""
        return self.state + np.einsum("knm,mc->knc", self.sensitivity, point - self.point)

    def moved_to(self, point: FloatArray) -> "GridModel":
        """Return the same linear model, expressed about another operating point."""
        return replace(self, point=point, state=self.predict(point))

    def voltage_sensitivity(self) -> FloatArray:
        """Return each node's largest change of squared voltage per kW or kvar, or zero if no port affects it.

        Dividing a voltage limit by this expresses it in kW.
        """
        largest = np.abs(self.sensitivity[VOLTAGE_SQUARED]).max(axis=1, initial=0)
        return np.where(largest > LEAST_VOLTAGE_SHARE * largest.max(), largest, 0)

    def on_path(self) -> BoolArray:
        """Return a mask of the nodes whose branch carries power of some port."""
        return np.abs(self.sensitivity[RECEIVE_KW, :, : self.ports]).max(axis=1, initial=0) > _LEAST_FLOW_SHARE

    def excess_kw(self) -> FloatArray:
        """Return each kind of limit's violation in kW, shape (4, n, C). It is −∞ where the ports have no effect."""
        tree = self.tree
        excess_kw = np.full((4, *self.state.shape[1:]), -np.inf)
        if len(tree.parent) == 1:
            return excess_kw
        sensitivity = self.voltage_sensitivity()
        nodes = (sensitivity > 0) & np.isfinite(tree.min_voltage_pu)
        squared_pu = self.state[VOLTAGE_SQUARED, nodes]
        excess_kw[LOW_VOLTAGE, nodes] = (tree.min_voltage_pu[nodes, None] ** 2 - squared_pu) / sensitivity[nodes, None]
        excess_kw[HIGH_VOLTAGE, nodes] = (squared_pu - tree.max_voltage_pu[nodes, None] ** 2) / sensitivity[nodes, None]
        branches = self.on_path()
        excess_kw[SEND_CURRENT:, branches] = (self.apparent_kva() - self.apparent_limit_kva())[:, branches]
        return excess_kw

    def voltage_excess_pu(self) -> FloatArray:
        """Return how far each voltage lies below its minimum and above its maximum. Shape (2, n, C)."""
        return self.tree.voltage_excess_pu(np.sqrt(np.maximum(self.state[VOLTAGE_SQUARED], 0)))

    def head_band_pu(self) -> FloatArray:
        """Return the range of voltage at node 0 that keeps all nodes within limits at these flows. Shape (2, C)."""
        drop = self.state[VOLTAGE_SQUARED, 0] - self.state[VOLTAGE_SQUARED]
        lowest = (self.tree.min_voltage_pu.clip(0)[:, None] ** 2 + drop).max(axis=0)
        highest = (self.tree.max_voltage_pu[:, None] ** 2 + drop).min(axis=0)
        return np.sqrt(np.clip([lowest, highest], *np.square(ANY_HEAD_PU)))

    def apparent_limit_kva(self) -> FloatArray:
        """Return the apparent power allowed at the sending and receiving end: Stai's (6) and (7). Shape (2, n, C)."""
        voltage_pu = np.sqrt(np.maximum(self.state[VOLTAGE_SQUARED], 0.01))
        send_kva = self.tree.send_limit_kva[:, None] * voltage_pu[self.tree.parent]
        receive_kva = self.tree.receive_limit_kva[:, None] * voltage_pu
        return np.stack([send_kva, receive_kva])

    def apparent_kva(self) -> FloatArray:
        """Return the apparent power at the sending and the receiving end of each branch. Shape (2, n, C)."""
        return np.sqrt(self.state[SEND_KW:VOLTAGE_SQUARED:2] ** 2 + self.state[SEND_KVAR:VOLTAGE_SQUARED:2] ** 2)
