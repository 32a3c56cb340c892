"""Which of the network's limits enter the convex step. Few ever bind, so they are switched on as they come near."""

from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray
from codispatch.model.grid_model import RECEIVE_KVAR, RECEIVE_KW, SEND_KVAR, SEND_KW, VOLTAGE_SQUARED, GridModel

LOW_VOLTAGE, HIGH_VOLTAGE, SEND_CURRENT, RECEIVE_CURRENT = range(4)
FLOWS = {SEND_CURRENT: (SEND_KW, SEND_KVAR), RECEIVE_CURRENT: (RECEIVE_KW, RECEIVE_KVAR)}

_LEAST_VOLTAGE_SHARE = 1e-4  # Of the slope at the most sensitive node.


def voltage_slope(grid: GridModel) -> FloatArray:
    """Each node's largest change of squared voltage per kW or kvar. Divided by this, a voltage row reads in kW.

    It is zero where no port has a say.
    """
    slope = np.abs(grid.slope[VOLTAGE_SQUARED]).max(axis=1, initial=0)
    return np.where(slope > _LEAST_VOLTAGE_SHARE * slope.max(), slope, 0)


def carried_share(grid: GridModel) -> FloatArray:
    """The share of each port's power that each node's branch carries, shape (n, M).

    It is 0 or 1 unless a port is spread over several buses. Rounding takes off what shunts add as the voltage moves.
    """
    return np.round(grid.slope[RECEIVE_KW, :, : grid.ports], 2)


def flow_slope(grid: GridModel) -> FloatArray:
    """Each branch's largest share. Divided by this, a current row reads in kW of a port, as a voltage row does."""
    return np.abs(carried_share(grid)).max(axis=1, initial=0)


def on_path(grid: GridModel) -> BoolArray:
    """The nodes whose branch carries power of some port."""
    return flow_slope(grid) > 0


@dataclass(eq=False)
class LimitRows:
    active: BoolArray  # (4, n, C), by kind, node and case

    @classmethod
    def none(cls, grid: GridModel) -> "LimitRows":
        return cls(np.zeros((4, *grid.state.shape[1:]), dtype=bool))

    def extend(self, grid: GridModel, *, near_kw: float, tolerance_kw: float) -> bool:
        """Switch on every broken row, and the nearest row of each kind and case if it is within `near_kw`.

        Rows are never switched off. Gives whether a broken one was missing.
        """
        excess_kw = _excess_kw(grid)
        broken = (excess_kw > tolerance_kw) & ~self.active
        nearest = excess_kw.argmax(axis=1, keepdims=True) == np.arange(excess_kw.shape[1])[:, None]
        self.active |= broken | (nearest & (excess_kw > -near_kw))
        return bool(broken.any())


def _excess_kw(grid: GridModel) -> FloatArray:
    """How far each limit is passed, shape (4, n, C). It is −∞ for a limit that the ports cannot move."""
    tree, voltage, slope = grid.tree, grid.state[VOLTAGE_SQUARED], voltage_slope(grid)
    excess_kw = np.full((4, *voltage.shape), -np.inf)
    moved = (slope > 0) & np.isfinite(tree.min_voltage_pu)
    excess_kw[LOW_VOLTAGE, moved] = (tree.min_voltage_pu[moved, None] ** 2 - voltage[moved]) / slope[moved, None]
    excess_kw[HIGH_VOLTAGE, moved] = (voltage[moved] - tree.max_voltage_pu[moved, None] ** 2) / slope[moved, None]
    path = on_path(grid)
    excess_kw[SEND_CURRENT:, path] = (grid.apparent_kva() - grid.radius_kva())[:, path] / flow_slope(grid)[path, None]
    return excess_kw
