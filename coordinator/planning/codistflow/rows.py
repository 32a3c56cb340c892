"""Which of the network's limits enter the convex step. Few ever bind, so they are switched on as they come near."""

from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.grid_model import RECEIVE_KW, SEND_CURRENT, GridModel


def carried_share(grid: GridModel) -> FloatArray:
    """The share of each port's power that each node's branch carries, shape (n, M).

    It is 0 or 1 unless a port is spread over several buses. Rounding takes off what shunts add as the voltage moves.
    """
    return np.round(grid.sensitivity[RECEIVE_KW, :, : grid.ports], 2)


def flow_slope(grid: GridModel) -> FloatArray:
    """Each branch's largest share. Divided by this, a current row reads in kW of a port, as a voltage row does.

    It is 1 for a branch that carries no port's power, and so has no row.
    """
    share = np.abs(carried_share(grid)).max(axis=1, initial=0)
    return np.where(share > 0, share, 1)


@dataclass(eq=False)
class LimitRows:
    active: BoolArray  # (4, n, C), by kind, node and case

    @classmethod
    def none(cls, grid: GridModel) -> "LimitRows":
        return cls(np.zeros((4, *grid.state.shape[1:]), dtype=bool))

    def listed(self, kind: int) -> tuple[IntArray, IntArray, IntArray]:
        """For each row of a kind that is on: a number that is its own in every pass, its case and its node."""
        label = np.flatnonzero(self.active[kind].T)
        return label, *np.divmod(label, self.active.shape[1])

    def extend(self, grid: GridModel, *, near_kw: float, tolerance_kw: float) -> bool:
        """Switch on every broken row, and the nearest row of each kind and case if it is within `near_kw`.

        Rows are never switched off. Gives whether a broken one was missing.
        """
        excess_kw = grid.excess_kw()
        excess_kw[SEND_CURRENT:] /= flow_slope(grid)[:, None]
        broken = (excess_kw > tolerance_kw) & ~self.active
        kind, case = np.nonzero(excess_kw.max(axis=1) > -near_kw)
        self.active[kind, excess_kw[kind, :, case].argmax(axis=1), case] = True
        self.active |= broken
        return bool(broken.any())
