"""The barrier variables of the interior-point method, four positive numbers for each row, and their Newton steps.

A row has a slack s and an excess ξ with g − ξ + s = 0, and their duals z and y with y + z = weight + square * ξ. The
central path is s z = ξ y = μ. A state has shape (4, rows), and so has a step.
"""

import numpy as np

from codispatch.coordinator.aggregation.exact.compiled import kernel
from codispatch.model.arrays import BoolArray, FloatArray

SLACK, EXCESS, DUAL, EXCESS_DUAL = range(4)  # s, ξ, z, y

_LEAST_SLACK = 1.0  # Of a constraint, at the start.
_HARD_WEIGHT = 1e7  # Of a constraint, as a multiple of the first μ. The solver checks in the end that it was enough.


def centred(g: FloatArray, weight: FloatArray, square: FloatArray, hard: BoolArray, mu: float) -> FloatArray:
    """Return a state near the central path. A constraint starts with some slack, even if that leaves a residual."""
    g, weight = np.where(hard, np.minimum(g, -_LEAST_SLACK), g), np.where(hard, _HARD_WEIGHT * mu, weight)
    beyond = np.maximum(g, 0)
    half_width = mu / (weight + square * beyond)
    larger = np.sqrt(g * g / 4 + half_width * half_width) + np.abs(g) / 2
    smaller = half_width * half_width / larger  # The difference of the same two terms would cancel.
    slack, excess = half_width + np.where(g > 0, [smaller, larger], [larger, smaller])
    return np.stack([slack, excess, mu / slack, mu / excess + square * (excess - beyond)])


@kernel
def set_stiffness(state: FloatArray, square: FloatArray, regularisation: float, stiffness: FloatArray) -> None:
    """Set each row's stiffness θ = dz/dg. The `regularisation` caps it, which shortens a step and moves no minimum."""
    s, xi, z, y = state[SLACK], state[EXCESS], state[DUAL], state[EXCESS_DUAL]
    for row in range(len(s)):
        stiffness[row] = 1 / (s[row] / z[row] + xi[row] / (y[row] + square[row] * xi[row]) + regularisation)


@kernel
def set_targets(step: FloatArray, mu: float, corrector_share: float, targets: FloatArray) -> None:
    """Set the targets of s z and ξ y: μ, less a share of the second-order terms of Mehrotra's predictor step."""
    for row in range(step.shape[1]):
        targets[0, row] = mu - corrector_share * step[SLACK, row] * step[DUAL, row]
        targets[1, row] = mu - corrector_share * step[EXCESS, row] * step[EXCESS_DUAL, row]


@kernel
def dual_step(
    state: FloatArray, square: FloatArray, stiffness: FloatArray, g: FloatArray, targets: FloatArray, dz: FloatArray
) -> None:
    """Set `dz` to the step of z for the case that x stays where it is."""
    xi, z, y = state[EXCESS], state[DUAL], state[EXCESS_DUAL]
    for row in range(len(z)):
        curved = square[row] * xi[row]
        new_excess = (targets[1, row] + curved * xi[row]) / (y[row] + curved)
        dz[row] = stiffness[row] * (g[row] + targets[0, row] / z[row] - new_excess)


@kernel
def complete_step(state: FloatArray, square: FloatArray, targets: FloatArray, dz: FloatArray, step: FloatArray) -> None:
    """Set the steps of all four variables from that of z, by back-substitution."""
    s, xi, z, y = state[SLACK], state[EXCESS], state[DUAL], state[EXCESS_DUAL]
    for row in range(len(s)):
        step[SLACK, row] = (targets[0, row] - s[row] * dz[row]) / z[row] - s[row]
    for row in range(len(s)):
        step[EXCESS, row] = (targets[1, row] + xi[row] * (dz[row] - y[row])) / (y[row] + square[row] * xi[row])
    for row in range(len(s)):
        step[DUAL, row], step[EXCESS_DUAL, row] = dz[row], square[row] * step[EXCESS, row] - dz[row]


@kernel
def longest_step(state: FloatArray, step: FloatArray, length: float) -> float:
    """Return the longest step, up to `length`, that leaves nothing negative."""
    for part in range(4):
        for row in range(state.shape[1]):
            if state[part, row] + length * step[part, row] < 0:
                length = -state[part, row] / step[part, row]
    return length


@kernel
def gap_after(state: FloatArray, step: FloatArray, length: float) -> float:
    """Return the duality gap Σ (s z + ξ y) after a step of some length."""
    total = 0.0
    for row in range(state.shape[1]):
        s, z = state[SLACK, row] + length * step[SLACK, row], state[DUAL, row] + length * step[DUAL, row]
        xi, y = (
            state[EXCESS, row] + length * step[EXCESS, row],
            state[EXCESS_DUAL, row] + length * step[EXCESS_DUAL, row],
        )
        total += s * z + xi * y
    return total


@kernel
def infeasibility(state: FloatArray, g: FloatArray) -> float:
    """Return Σ z |g − ξ + s|: the rows' residuals, priced at their duals."""
    total = 0.0
    for row in range(len(g)):
        total += state[DUAL, row] * abs(g[row] - state[EXCESS, row] + state[SLACK, row])
    return total
