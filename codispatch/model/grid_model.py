"""A radial network, linearised at given injections."""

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
"""A band of voltage that asks for nothing, and is finite."""
LEAST_VOLTAGE_SHARE = 1e-4  # Of the slope at the most sensitive node.
_LEAST_FLOW_SHARE = 5e-3  # Of a port's power. Less is the effect of the voltage on the shunts.


@dataclass(frozen=True, eq=False)
class Tree:
    """The shape and the limits of a network of n nodes, parents first. A limit that does not apply is infinite."""

    parent: IntArray
    resistance_per_kw: FloatArray
    min_voltage_pu: FloatArray
    max_voltage_pu: FloatArray
    send_limit_kva: FloatArray  # the allowed current, as a power at 1 pu
    receive_limit_kva: FloatArray

    def tightened(self, margin_pu: float, margin_kva: float) -> "Tree":
        """With tighter limits. A current's loses at most 1 %."""
        send_kva, receive_kva = (
            np.maximum(kva - margin_kva, 0.99 * kva) for kva in (self.send_limit_kva, self.receive_limit_kva)
        )
        low_pu, high_pu = self.min_voltage_pu + margin_pu, self.max_voltage_pu - margin_pu
        return Tree(self.parent, self.resistance_per_kw, low_pu, high_pu, send_kva, receive_kva)

    def voltage_excess_pu(self, voltage_pu: FloatArray) -> FloatArray:
        """How far each voltage, shape (n, C), lies below its minimum and above its maximum. Shape (2, n, C)."""
        return np.stack([self.min_voltage_pu[:, None] - voltage_pu, voltage_pu - self.max_voltage_pu[:, None]])


@dataclass(frozen=True, eq=False)
class GridModel:
    """The AC state of C cases, and how it moves with the power of M ports while the losses stand still.

        state(u) = state + slope @ (u - point)

    This is the corrected DistFlow model of Stai et al. (2020), section 5.1: the correction terms are the difference
    between the AC state and the lossless one, so they never have to be formed.
    """

    tree: Tree
    point: FloatArray  # (2M, C) kW of every port, then kvar
    state: FloatArray  # (5, n, C)
    sensitivity: FloatArray  # (5, n, 2M)
    converged: BoolArray  # (C,) where false, `state` is the lossless flow

    @property
    def ports(self) -> int:
        return len(self.point) // 2

    @property
    def import_kva(self) -> ComplexArray:
        return self.state[SEND_KW, 0] + 1j * self.state[SEND_KVAR, 0]

    @property
    def load_and_losses_kw(self) -> FloatArray:
        """The import less the ports' power: the load and the losses."""
        return self.import_kva.real - self.point[: self.ports].sum(axis=0)

    def predict(self, point: FloatArray) -> FloatArray:
        return self.state + np.einsum("knm,mc->knc", self.sensitivity, point - self.point)

    def moved_to(self, point: FloatArray) -> "GridModel":
        """The same model, stated at another point."""
        return replace(self, point=point, state=self.predict(point))

    def voltage_sensitivity(self) -> FloatArray:
        """Each node's largest change of squared voltage per kW or kvar. Divided by this, a voltage row reads in kW.

        It is zero where no port has a say.
        """
        slope = np.abs(self.sensitivity[VOLTAGE_SQUARED]).max(axis=1, initial=0)
        return np.where(slope > LEAST_VOLTAGE_SHARE * slope.max(), slope, 0)

    def on_path(self) -> BoolArray:
        """The nodes whose branch carries power of some port."""
        return np.abs(self.sensitivity[RECEIVE_KW, :, : self.ports]).max(axis=1, initial=0) > _LEAST_FLOW_SHARE

    def excess_kw(self) -> FloatArray:
        """How far each kind of limit is passed, shape (4, n, C). It is −∞ for a limit that the ports cannot move."""
        if len(self.tree.parent) == 1:
            return np.full((4, *self.state.shape[1:]), -np.inf)
        tree, voltage, slope, path = self.tree, self.state[VOLTAGE_SQUARED], self.voltage_sensitivity(), self.on_path()
        excess_kw, moved = np.full((4, *voltage.shape), -np.inf), (slope > 0) & np.isfinite(tree.min_voltage_pu)
        excess_kw[LOW_VOLTAGE, moved] = (tree.min_voltage_pu[moved, None] ** 2 - voltage[moved]) / slope[moved, None]
        excess_kw[HIGH_VOLTAGE, moved] = (voltage[moved] - tree.max_voltage_pu[moved, None] ** 2) / slope[moved, None]
        excess_kw[SEND_CURRENT:, path] = (self.apparent_kva() - self.apparent_limit_kva())[:, path]
        return excess_kw

    def voltage_excess_pu(self) -> FloatArray:
        return self.tree.voltage_excess_pu(np.sqrt(np.maximum(self.state[VOLTAGE_SQUARED], 0)))

    def head_band_pu(self) -> FloatArray:
        """The least and the most voltage at node 0 that keep every other's limits at these flows. Shape (2, C)."""
        drop, tree = self.state[VOLTAGE_SQUARED, 0] - self.state[VOLTAGE_SQUARED], self.tree
        least = (tree.min_voltage_pu.clip(0)[:, None] ** 2 + drop).max(axis=0)
        return np.sqrt(
            np.clip([least, (tree.max_voltage_pu[:, None] ** 2 + drop).min(axis=0)], *np.square(ANY_HEAD_PU))
        )

    def apparent_limit_kva(self) -> FloatArray:
        """The apparent power that the sending and receiving end may carry, Stai's (6) and (7). Shape (2, n, C)."""
        voltage_pu = np.sqrt(np.maximum(self.state[VOLTAGE_SQUARED], 0.01))
        tree = self.tree
        return np.stack(
            [tree.send_limit_kva[:, None] * voltage_pu[tree.parent], tree.receive_limit_kva[:, None] * voltage_pu]
        )

    def apparent_kva(self) -> FloatArray:
        """The apparent power at the sending and the receiving end. Shape (2, n, C)."""
        return np.sqrt(self.state[SEND_KW:VOLTAGE_SQUARED:2] ** 2 + self.state[SEND_KVAR:VOLTAGE_SQUARED:2] ** 2)
