"""Where the iteration starts: in the middle of the bounds, or at a waypoint of the pass before."""

import numpy as np

from codispatch.coordinator.planning.codistflow.program import WarmStart
from codispatch.coordinator.planning.codistflow.structured import barrier
from codispatch.coordinator.planning.codistflow.structured.penalties import PenaltyRows
from codispatch.model.arrays import FloatArray, find

_LEAST_MU = 100.0  # With less, hard cases stall at the boundary.


def first_mu(rows: PenaltyRows) -> float:
    """The barrier must outweigh the costs at first, also those of limits that are passed by far."""
    smooth, tangent = rows.smooth, rows.tangent(rows.smooth.guess)
    penalty = np.where((tangent.excess > 0) & ~rows.hard, rows.weight + rows.square * tangent.excess, 0)
    force = 2 * (smooth.quadratic @ smooth.guess) + smooth.linear + rows.pull(tangent, penalty)
    return max(_LEAST_MU, float(np.abs(force).max()))


def centred(rows: PenaltyRows, x: FloatArray, mu: float) -> FloatArray:
    return barrier.centred(rows.tangent(x).excess, rows.weight, rows.square, rows.hard, mu)


def waypoint(rows: PenaltyRows, x: FloatArray, mu: float, state: FloatArray) -> WarmStart:
    parts = _by_block(rows, state.copy())
    return WarmStart(x, mu, {name: (label, parts[name]) for name, label in rows.labels.items()})


def resumed(rows: PenaltyRows, start: WarmStart) -> FloatArray | None:
    """Each row's state at the waypoint; a new row is centred. None if a new limit is broken there: that is too far."""
    state, new = centred(rows, start.x, start.mu), np.ones((1, rows.rows), dtype=bool)
    states, news = _by_block(rows, state), _by_block(rows, new)
    for name in rows.labels.keys() & start.rows.keys():
        label, before = start.rows[name]
        known, position = find(label, rows.labels[name])
        states[name][:, known], news[name][:, known] = before[:, position], False
    broken = new[0] & (rows.square > 0) & (rows.tangent(start.x).excess > 0)
    return None if broken.any() else state


def _by_block(rows: PenaltyRows, values: np.ndarray) -> dict[str, np.ndarray]:
    """Views of the columns that belong to each block."""
    ends = np.cumsum([len(label) for label in rows.labels.values()])
    return dict(zip(rows.labels, np.split(values, ends[:-1], axis=1), strict=True))
