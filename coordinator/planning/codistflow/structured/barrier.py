"""The four positive numbers that the interior-point method keeps for each row, and their steps.

A row has a slack s and an excess ξ with g − ξ + s = 0, and their duals z and y with y + z = weight + square * ξ. The
central path is s z = ξ y = μ. A state has shape (4, rows), and so has a step.
"""

import numpy as np

from codispatch.coordinator.aggregation.exact.compiled import kernel
from codispatch.model.arrays import BoolArray, FloatArray

SLACK, EXCESS, DUAL, SPARE = range(4)  # s, ξ, z, y

_LEAST_SLACK = 1.0  # Of a constraint, at the start.
_HARD_WEIGHT = 1e7  # Of a constraint, as a multiple of the first μ. The solver checks in the end that it was enough.


def centred(g: FloatArray, weight: FloatArray, square: FloatArray, hard: BoolArray, mu: float) -> FloatArray:
    """A state near the central path. A constraint starts with some slack, even if its equation is then unmet."""
    g, weight = np.where(hard, np.minimum(g, -_LEAST_SLACK), g), np.where(hard, _HARD_WEIGHT * mu, weight)
    beyond = np.maximum(g, 0)
    half_width = mu / (weight + square * beyond)
    larger = np.sqrt(g * g / 4 + half_width * half_width) + np.abs(g) / 2
    smaller = half_width * half_width / larger  # The difference of the same two terms would cancel.
    slack, excess = half_width + np.where(g > 0, [smaller, larger], [larger, smaller])
    return np.stack([slack, excess, mu / slack, mu / excess + square * (excess - beyond)])


@kernel
def stiffen(state: FloatArray, square: FloatArray, give: float, stiffness: FloatArray) -> None:
    """θ: how much z rises with g. `give` caps it, which shortens a step and moves no minimum."""
    s, xi, z, y = state[SLACK], state[EXCESS], state[DUAL], state[SPARE]
    for row in range(len(s)):
        stiffness[row] = 1 / (s[row] / z[row] + xi[row] / (y[row] + square[row] * xi[row]) + give)


@kernel
def aim(step: FloatArray, mu: float, trust: float, targets: FloatArray) -> None:
    """What s z and ξ y are to become: μ, less a share of the products that a predicted step leaves out."""
    for row in range(step.shape[1]):
        targets[0, row] = mu - trust * step[SLACK, row] * step[DUAL, row]
        targets[1, row] = mu - trust * step[EXCESS, row] * step[SPARE, row]


@kernel
def push(
    state: FloatArray, square: FloatArray, stiffness: FloatArray, g: FloatArray, targets: FloatArray, dz: FloatArray
) -> None:
    """The step of z if x stood still."""
    xi, z, y = state[EXCESS], state[DUAL], state[SPARE]
    for row in range(len(z)):
        curved = square[row] * xi[row]
        new_excess = (targets[1, row] + curved * xi[row]) / (y[row] + curved)
        dz[row] = stiffness[row] * (g[row] + targets[0, row] / z[row] - new_excess)


@kernel
def complete(state: FloatArray, square: FloatArray, targets: FloatArray, dz: FloatArray, step: FloatArray) -> None:
    """The whole step, from that of z."""
    s, xi, z, y = state[SLACK], state[EXCESS], state[DUAL], state[SPARE]
    for row in range(len(s)):
        step[SLACK, row] = (targets[0, row] - s[row] * dz[row]) / z[row] - s[row]
    for row in range(len(s)):
        step[EXCESS, row] = (targets[1, row] + xi[row] * (dz[row] - y[row])) / (y[row] + square[row] * xi[row])
    for row in range(len(s)):
        step[DUAL, row], step[SPARE, row] = dz[row], square[row] * step[EXCESS, row] - dz[row]


@kernel
def longest(state: FloatArray, step: FloatArray, length: float) -> float:
    """The longest step, up to `length`, that leaves nothing negative."""
    for part in range(4):
        for row in range(state.shape[1]):
            if state[part, row] + length * step[part, row] < 0:
                length = -state[part, row] / step[part, row]
    return length


@kernel
def gap_after(state: FloatArray, step: FloatArray, length: float) -> float:
    """Σ (s z + ξ y)"""
    total = 0.0
    for row in range(state.shape[1]):
        s, z = state[SLACK, row] + length * step[SLACK, row], state[DUAL, row] + length * step[DUAL, row]
        xi, y = state[EXCESS, row] + length * step[EXCESS, row], state[SPARE, row] + length * step[SPARE, row]
        total += s * z + xi * y
    return total


@kernel
def imbalance(state: FloatArray, g: FloatArray) -> float:
    """Σ z |g − ξ + s|: what the rows' unmet equations are worth."""
    total = 0.0
    for row in range(len(g)):
        total += state[DUAL, row] * abs(g[row] - state[EXCESS, row] + state[SLACK, row])
    return total
