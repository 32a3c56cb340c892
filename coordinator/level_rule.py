"""Share a total among bounded units."""

import numba
import numpy as np

from codispatch.model.arrays import FloatArray


def level_rule(aim: FloatArray, weight: FloatArray, low: FloatArray, high: FloatArray, total: float) -> FloatArray:
    """The shares p within their bounds that add up to `total` and minimise Σ (p − aim)² / weight.

        p = clip(aim + θ * weight, low, high)

    A total out of reach gives the nearer bounds. A unit without weight stays at its aim.
    """
    return _level(*(np.ascontiguousarray(column, dtype=float) for column in (aim, weight, low, high)), float(total))


@numba.njit(cache=True, error_model="numpy")  # type: ignore[untyped-decorator]
def _level(aim: FloatArray, weight: FloatArray, low: FloatArray, high: FloatArray, total: float) -> FloatArray:
    """Newton steps on θ, inside a bracket that bisection falls back on. The sum is piecewise linear in θ."""
    below, above, size = 0.0, 0.0, 0.0
    for j in range(len(aim)):
        size += abs(low[j]) + abs(high[j])
        if weight[j] > 0:
            below = min(below, (low[j] - aim[j]) / weight[j])
            above = max(above, (high[j] - aim[j]) / weight[j])
    level, shares = 0.0, np.empty(len(aim))
    for _ in range(200):
        missing, slope = total, 0.0
        for j in range(len(aim)):
            free = aim[j] + level * weight[j]
            shares[j] = min(max(free, low[j]), high[j])
            missing -= shares[j]
            slope += weight[j] if low[j] < free < high[j] else 0.0
        if missing > 0:
            below = level
        else:
            above = level
        if abs(missing) <= 1e-13 * size or above - below <= 1e-15 * abs(level):
            break
        newton = level + missing / slope
        level = newton if below < newton < above else (below + above) / 2
    return shares
