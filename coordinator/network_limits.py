"""A network's voltage and current limits, as limits on weighted sums of the ports' active power."""

from dataclasses import dataclass

import numpy as np

from codispatch.model.arrays import ArrayTable, FloatArray, IntArray, ratio
from codispatch.model.grid_model import (
    LEAST_VOLTAGE_SHARE,
    RECEIVE_KVAR,
    RECEIVE_KW,
    SEND_KVAR,
    SEND_KW,
    VOLTAGE_SQUARED,
    GridModel,
)
from codispatch.model.ports import Ports

_DECIMALS = 3  # Of a share. What is rounded away comes back with the losses, as a correction.
_MOST_AT_ONCE = 12
_STEEPEST = 4.0  # How many times faster than in the model a limit may be neared.


@dataclass(frozen=True, eq=False)
class LinearisedLimits(ArrayTable):
    """K limits over C cases. The flow through limit k is `share[k] @ power`, with the power of the M ports.

    Reactive power and losses are held still. A voltage counts in kW at the port that moves it most.
    """

    share: FloatArray  # (K, M) from 0 to 1
    lowest_kw: FloatArray  # (K, C)
    highest_kw: FloatArray  # (K, C)

    @classmethod
    def of_network(cls, grid: GridModel) -> "LinearisedLimits":
        """The rows and their order depend on the network alone. Limits with the same shares are one row."""
        own_pu = grid.tree.min_voltage_pu[:, None], grid.tree.max_voltage_pu[:, None]
        every = cls.join([_voltages(grid, np.arange(len(grid.tree.parent)), *own_pu), _currents(grid)])
        every = every.take((every.share.sum(axis=1) > 0) & np.isfinite(every.highest_kw[:, 0]))
        share, row = np.unique(every.share, axis=0, return_inverse=True)
        highest_kw = np.full((len(share), grid.point.shape[1]), np.inf)
        lowest_kw = -highest_kw
        np.maximum.at(lowest_kw, row, every.lowest_kw)
        np.minimum.at(highest_kw, row, every.highest_kw)
        flow_kw = np.einsum("km,mc->kc", share, grid.point[: grid.ports])
        return cls(share, flow_kw + np.minimum(lowest_kw, highest_kw), flow_kw + highest_kw)

    @classmethod
    def of_voltages(
        cls, grid: GridModel, nodes: IntArray, least_pu: FloatArray, most_pu: FloatArray
    ) -> "LinearisedLimits":
        """For limits of shape (nodes, C), in place of the network's own."""
        rows = _voltages(grid, nodes, least_pu, most_pu)
        return rows.beside(-grid.point[: grid.ports])

    @classmethod
    def of_groups(cls, ports: Ports, cases: int) -> "LinearisedLimits":
        limits, zero = ports.limits, np.zeros((len(ports.limits), cases))
        return cls(limits.share, zero - limits.export_kw, zero + limits.import_kw)

    def flow_kw(self, power_kw: FloatArray) -> FloatArray:
        return np.einsum("km,m...->k...", self.share, power_kw)

    def excess_kw(self, power_kw: FloatArray) -> FloatArray:
        """Negative inside the limits. Shape (K, C)."""
        flow_kw = self.flow_kw(power_kw)
        return np.maximum(flow_kw - self.highest_kw, self.lowest_kw - flow_kw)

    def beside(self, power_kw: FloatArray) -> "LinearisedLimits":
        """What is left for other power."""
        flow_kw = self.flow_kw(power_kw)
        return LinearisedLimits(self.share, self.lowest_kw - flow_kw, self.highest_kw - flow_kw)

    def steadied(self, idle: "LinearisedLimits", power_kw: FloatArray) -> "LinearisedLimits":
        """Where these limits, taken at `power_kw`, are broken, move them to the secant from the `idle` ones.

        Losses grow with the flow, so holding them still would overstate the cut that is needed.
        """
        flow_kw, bounds_kw = self.flow_kw(power_kw), []
        for sign, bound_kw, idle_kw in ((-1, self.lowest_kw, idle.lowest_kw), (1, self.highest_kw, idle.highest_kw)):
            steepness = 1 + ratio(idle_kw - bound_kw, flow_kw, otherwise=0).clip(0, _STEEPEST - 1)
            bounds_kw.append(
                np.where(sign * (flow_kw - bound_kw) > 0, flow_kw + (bound_kw - flow_kw) / steepness, bound_kw)
            )
        return LinearisedLimits(self.share, np.minimum(*bounds_kw), bounds_kw[1])

    def within(self, other: "LinearisedLimits") -> "LinearisedLimits":
        highest_kw = np.minimum(self.highest_kw, other.highest_kw)
        return LinearisedLimits(
            self.share, np.minimum(np.maximum(self.lowest_kw, other.lowest_kw), highest_kw), highest_kw
        )

    def to_watch(self, power_kw: FloatArray, watched: IntArray) -> IntArray:
        """A few broken rows that are not yet watched, such that keeping them is likely to keep the others too.

        Neighbouring voltages break together. Each choice therefore counts the relief that it brings to the rest.
        """
        excess_kw, chosen = self.excess_kw(power_kw), list[int]()
        excess_kw[watched] = 0
        while len(chosen) < _MOST_AT_ONCE and (excess_kw > 0).any():
            chosen.append(row := int(excess_kw.max(axis=1).argmax()))
            overlap = self.flow_kw(self.share[row])
            excess_kw -= np.outer(overlap / overlap[row], np.maximum(excess_kw[row], 0))
        return np.array(chosen, dtype=np.int64)


def _voltages(grid: GridModel, nodes: IntArray, least_pu: FloatArray, most_pu: FloatArray) -> LinearisedLimits:
    """With the bounds counted from the present flow, as in `_currents`."""
    drop = np.maximum(-grid.sensitivity[VOLTAGE_SQUARED, nodes, : grid.ports], 0)
    steepest = drop.max(axis=1, initial=0)
    moved = steepest > LEAST_VOLTAGE_SHARE * grid.voltage_sensitivity().max()
    per_kw, voltage = steepest[moved, None], grid.state[VOLTAGE_SQUARED, nodes[moved]]
    return LinearisedLimits(
        share=np.round(drop[moved] / per_kw, _DECIMALS),
        lowest_kw=(voltage - most_pu[moved] ** 2) / per_kw,
        highest_kw=(voltage - least_pu[moved] ** 2) / per_kw,
    )


def _currents(grid: GridModel) -> LinearisedLimits:
    """Stai et al. (2020), equations (6) and (7), solved for the active power."""
    active_kw, reactive_kvar = grid.state[[SEND_KW, RECEIVE_KW]], grid.state[[SEND_KVAR, RECEIVE_KVAR]]
    most_kw = np.sqrt(np.maximum(grid.apparent_limit_kva() ** 2 - reactive_kvar**2, 0))
    return LinearisedLimits(
        share=np.round(grid.sensitivity[RECEIVE_KW, :, : grid.ports]).clip(0, 1) + 0.0,
        lowest_kw=(-most_kw - active_kw).max(axis=0),
        highest_kw=(most_kw - active_kw).min(axis=0),
    )
