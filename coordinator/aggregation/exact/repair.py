"""Feasibility repair: take the last excess out of nearly optimal schedules, so that limits hold exactly.

These sweeps see no cost but the squared excess over limits that are drawn in by a margin. Units therefore move by
about as much as the excess, and the cost changes as little. If that does not help, floors give way in their order.
"""

import numpy as np

from codispatch.coordinator.aggregation.exact.multipliers import Coupling
from codispatch.coordinator.aggregation.exact.shard import ScheduleSums, Shard, Shards
from codispatch.coordinator.aggregation.exact.sweep import Hinges, PriceSignal, SmoothCost
from codispatch.model.arrays import BoolArray, FloatArray

_CLEARANCE = 1e-13  # Of the power behind a node. It lets a limit hold in whatever order the powers are added up.
_WIDEST_MARGIN = 1e-4  # Of the same.
_IMMEASURABLE_KW = 1e-8
_PATIENCE = 12  # Rounds in which the excess must halve.
_MOST_ROUNDS = 300
_FLOORS_HELD = np.array([[1.0, 1.0], [1.0, 0.0], [0.0, 0.0]])


def repair_limits(
    shards: Shards, coupling: Coupling, sums: ScheduleSums, exempt: BoolArray, *, last_resort: bool
) -> tuple[ScheduleSums, int, bool]:
    """Sweep until the limits hold or nothing helps. Return the new sums, the rounds, and whether they hold.

    Where `exempt`, shape (G + 1, T), an excess only must not grow. Unless this is the `last_resort`, floors give way
    only by amounts that nobody could measure.
    """
    band, rounds = _Band(coupling, sums, exempt), 0
    excess_kw = band.excess_kw(sums)
    for held in _FLOORS_HELD:
        history: list[float] = []
        while excess_kw.any() and len(history) < _MOST_ROUNDS:
            history.append(float((excess_kw / coupling.size_kw).max()))
            if len(history) > _PATIENCE and history[-1] > history[-1 - _PATIENCE] / 2:
                break
            # A stronger pull of the floors than this would cost digits of the schedules.
            penalty = held * 1e3 * len(excess_kw) * (history[-1] + _CLEARANCE)
            signal = _signal(coupling, sums, *band.tightened_kw(excess_kw))
            sums = ScheduleSums.total(shards.each(Shard.sweep, signal, coupling.size_kw, penalty, True))
            excess_kw, rounds = band.excess_kw(sums), rounds + 1
        if not last_resort and excess_kw.max() > _IMMEASURABLE_KW:
            break
    return sums, rounds, not excess_kw.any()


class _Band:
    """The limits, widened where they are exempt or beyond the units' power. Tables have shape (G + 1, T)."""

    def __init__(self, coupling: Coupling, sums: ScheduleSums, exempt: BoolArray) -> None:
        self._coupling = coupling
        nodes, flow_kw = coupling.nodes, coupling.flow_kw(sums)
        self._lowest_kw = np.minimum(nodes.lowest_kw, np.where(exempt, flow_kw, coupling.high_kw))
        self._highest_kw = np.maximum(nodes.highest_kw, np.where(exempt, flow_kw, coupling.low_kw))
        self._can_hold = (self._lowest_kw == nodes.lowest_kw) & (self._highest_kw == nodes.highest_kw)
        self._half_width_kw = np.where(self._can_hold, (self._highest_kw - self._lowest_kw) / 2, 0)
        rounding_kw = _CLEARANCE * (coupling.size_kw[:, None] + np.abs(nodes.load_kw))
        # Where the units can only just keep a limit, or both limits are the same, rounding must be let pass.
        spare_kw = np.minimum(self._highest_kw - coupling.low_kw, coupling.high_kw - self._lowest_kw)
        self._clearance_kw = np.where(
            np.minimum(self._half_width_kw, spare_kw) > 4 * rounding_kw, rounding_kw, -rounding_kw
        )

    def excess_kw(self, sums: ScheduleSums) -> FloatArray:
        """Return each node's worst excess. Idle units need no clearance."""
        flow_kw = self._coupling.flow_kw(sums)
        beyond_kw = np.maximum(flow_kw - self._highest_kw, self._lowest_kw - flow_kw)
        beyond_kw += np.where(sums.power_kw == 0, np.minimum(self._clearance_kw, 0), self._clearance_kw)
        return np.where(self._can_hold, np.maximum(beyond_kw, 0), 0).max(axis=1)

    def tightened_kw(self, excess_kw: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the limits less a margin, which ends the excess after a finite number of sweeps."""
        margin_kw = np.minimum(excess_kw / 2, _WIDEST_MARGIN * self._coupling.size_kw)[:, None] + 2 * self._clearance_kw
        margin_kw = np.clip(margin_kw, 0, self._half_width_kw)
        return self._lowest_kw + margin_kw, self._highest_kw - margin_kw


def _signal(coupling: Coupling, sums: ScheduleSums, lowest_kw: FloatArray, highest_kw: FloatArray) -> PriceSignal:
    """Return the prices of a repair: each node's excess, as a share of the power behind it."""
    count, steps = lowest_kw.shape
    curvature = np.repeat(1 / coupling.size_kw[:, None], steps, axis=1)
    level_kw = np.stack([highest_kw, lowest_kw], axis=1).reshape(-1, steps)
    bounded, upper = np.isfinite(level_kw), np.tile([True, False], count)[:, None]
    hinges = Hinges(
        node=np.repeat(np.arange(count), 2),
        level_kw=np.where(bounded, level_kw, 0),
        low=np.where(bounded & ~upper, -np.inf, 0),
        high=np.where(bounded & upper, np.inf, 0),
        multiplier=np.zeros_like(level_kw),
        stiffness=np.repeat(curvature, 2, axis=0),
    )
    no_cost = SmoothCost(np.zeros(steps), np.zeros(steps), np.zeros(steps), 0.0, 0, np.nan)
    zero = np.zeros_like(curvature)
    return PriceSignal(coupling.nodes.paths, coupling.flow_kw(sums), no_cost, hinges, zero, curvature, zero[0])
