"""Water-filling: share a total among units with bounds."""

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.compilation import compiled


@compiled(error_model="numpy")
def water_fill(aim: FloatArray, weight: FloatArray, low: FloatArray, high: FloatArray, total: float) -> FloatArray:
    """Return the shares p within their bounds that add up to `total` and minimise Σ (p − aim)² / weight.

        p = clip(aim + θ * weight, low, high)

    The water level θ is common to all units. A total out of reach gives the nearer bounds. A unit without weight stays
    at its aim.

    The sum is piecewise linear in θ, so Newton's method ends on the exact answer. Until θ is bracketed, steps are held
    to a length that grows fourfold each time; after that, a step that would leave the bracket halves it instead.
    """
    shares = np.empty(len(aim))
    level, below, above = 0.0, -np.inf, np.inf  # θ and its bracket
    for attempt in range(1, 200):
        summed, slope, steepest, size = _fill(shares, aim, weight, low, high, level)
        missing = total - summed
        if abs(missing) <= 1e-13 * size or (slope == 0 and _all_at(shares, high if missing > 0 else low, weight)):
            break
        below, above = (level, above) if missing > 0 else (below, level)
        if above - below <= 1e-15 * abs(level):
            break
        newton = level + missing / (slope if np.isfinite(above - below) else max(slope, steepest / 4.0**attempt))
        if newton == level:
            break
        level = newton if below < newton < above else (below + above) / 2
    return shares


# Its sums may be reordered, which lets them vectorise.
@compiled(fastmath={"reassoc", "nsz", "contract"})
def _fill(
    shares: FloatArray, aim: FloatArray, weight: FloatArray, low: FloatArray, high: FloatArray, level: float
) -> tuple[float, float, float, float]:
    """Set the shares for a water level. Return their sum, its derivative in θ, that derivative's maximum, and Σ |p|."""
    summed, slope, steepest, size = 0.0, 0.0, 0.0, 0.0
    for j in range(len(aim)):
        unclipped, least, most, rate = aim[j] + level * weight[j], low[j], high[j], weight[j]
        share = unclipped if unclipped > least else least
        share = share if share < most else most
        shares[j] = share
        summed += share
        slope += rate if (unclipped > least) & (unclipped < most) else 0.0
        steepest += rate
        size += abs(share)
    return summed, slope, steepest, size


@compiled()
def _all_at(shares: FloatArray, bound: FloatArray, weight: FloatArray) -> bool:
    """Return whether every unit that has a weight is at its bound."""
    return not ((shares != bound) & (weight > 0)).any()
