"""Take the last excess out of nearly optimal schedules, so that limits hold exactly and not only to a tolerance.

These sweeps see no cost but the squared excess over limits that are drawn in by a margin. Units therefore move by
about as much as the excess, and the cost changes as little. If that does not help, floors give way in their order.
"""

import numpy as np

from codispatch.coordinator.exact.coupling import Coupling
from codispatch.coordinator.exact.shard import Report, Shard, Shards
from codispatch.coordinator.exact.sweep import Hinges, Signal, Smooth
from codispatch.model.arrays import BoolArray, FloatArray

_CLEARANCE = 1e-13  # Of the power behind a node. It lets a limit hold in whatever order the powers are added up.
_WIDEST_MARGIN = 1e-4  # Of the same.
_PATIENCE = 12  # Rounds in which the excess must halve.
_MOST_ROUNDS = 300
_FLOORS_HELD = np.array([[1.0, 1.0], [1.0, 0.0], [0.0, 0.0]])


def mend(shards: Shards, coupling: Coupling, report: Report, exempt: BoolArray) -> tuple[Report, int]:
    """Returns the new sums and the rounds taken. Where `exempt`, shape (G + 1, T), an excess only must not grow."""
    tree, rounds, flow_kw = coupling.tree, 0, coupling.flow_kw(report)
    lowest_kw = np.minimum(tree.lowest_kw, np.where(exempt, flow_kw, coupling.high_kw))
    highest_kw = np.maximum(tree.highest_kw, np.where(exempt, flow_kw, coupling.low_kw))
    can_hold = (lowest_kw == tree.lowest_kw) & (highest_kw == tree.highest_kw)
    scale_kw = coupling.size_kw[:, None] + np.abs(tree.load_kw)
    room_kw = np.where(can_hold, (highest_kw - lowest_kw) / 2, 0)
    clearance_kw = np.minimum(_CLEARANCE * scale_kw, room_kw - _CLEARANCE * scale_kw)

    def excess(report: Report) -> FloatArray:
        flow_kw = coupling.flow_kw(report)
        beyond_kw = np.maximum(flow_kw - highest_kw, lowest_kw - flow_kw)
        beyond_kw += np.where(report.power_kw == 0, np.minimum(clearance_kw, 0), clearance_kw)
        return np.where(can_hold, np.maximum(beyond_kw, 0), 0).max(axis=1)

    excess_kw = excess(report)
    for held in _FLOORS_HELD:
        history: list[float] = []
        while excess_kw.any() and len(history) < _MOST_ROUNDS:
            history.append(float((excess_kw / coupling.size_kw).max()))
            if len(history) > _PATIENCE and history[-1] > history[-1 - _PATIENCE] / 2:
                break
            margin_kw = np.minimum(excess_kw / 2, _WIDEST_MARGIN * coupling.size_kw)[:, None] + 2 * clearance_kw
            margin_kw = np.clip(margin_kw, 0, room_kw)
            signal = _signal(coupling, report, lowest_kw + margin_kw, highest_kw - margin_kw)
            penalty = held * 1e3 * min(history[-1] + _CLEARANCE, 1) * len(tree.parent)
            report = Report.total(shards.each(Shard.sweep, signal, coupling.size_kw, penalty, True))
            excess_kw, rounds = excess(report), rounds + 1
    return report, rounds


def _signal(coupling: Coupling, report: Report, lowest_kw: FloatArray, highest_kw: FloatArray) -> Signal:
    """The price of each node is its excess, as a share of the power behind it."""
    nodes, steps = lowest_kw.shape
    level_kw = np.stack([highest_kw, lowest_kw], axis=1).reshape(-1, steps)
    bounded, upper = np.isfinite(level_kw), np.tile([True, False], nodes)[:, None]
    hinges = Hinges(
        node=np.repeat(np.arange(nodes), 2),
        level_kw=np.where(bounded, level_kw, 0),
        low=np.where(bounded & ~upper, -np.inf, 0),
        high=np.where(bounded & upper, np.inf, 0),
        multiplier=np.zeros_like(level_kw),
        stiffness=np.repeat(1 / coupling.size_kw, 2),
    )
    free = Smooth(np.zeros(steps), np.zeros(steps), np.zeros(steps), 0.0, np.nan)
    curvature = np.repeat(1 / coupling.size_kw[:, None], steps, axis=1)
    return Signal(coupling.tree.parent, coupling.flow_kw(report), free, hinges, curvature, 0.0)
