"""The profile that is nearest to a given one and changes by at most so much from step to step."""

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.compilation import compiled

_SHARP = 1e-9  # Of the profile's range: a threshold so small that the Huber loss is the absolute distance.


def within_ramp_limit(
    power_kw: FloatArray, max_ramp_kw: float, previous_kw: float | None, threshold_kw: FloatArray | float = 0.0
) -> FloatArray:
    """Return the nearest profile that keeps the limit, also from `previous_kw` into its first step.

    The distance is the Huber loss with a slope of one: quadratic up to `threshold_kw` in each step, and linear beyond.
    So a threshold of zero gives the least absolute distance, and an infinite one the least squares.
    """
    with_previous_kw = np.append([] if previous_kw is None else previous_kw, power_kw)
    if np.abs(np.diff(with_previous_kw)).max(initial=0) <= max_ramp_kw:
        return power_kw
    low_kw, range_kw = with_previous_kw.min(), np.ptp(with_previous_kw)
    threshold = np.maximum(np.full(len(power_kw), threshold_kw) / range_kw, _SHARP)
    threshold = np.where(np.isinf(threshold), 1.0, threshold)
    best_kw = low_kw + range_kw * _best_levels((power_kw - low_kw) / range_kw, max_ramp_kw / range_kw, threshold)
    before_kw = best_kw[0] if previous_kw is None else previous_kw
    for step, level_kw in enumerate(best_kw.tolist()):
        best_kw[step] = before_kw = min(max(level_kw, before_kw - max_ramp_kw), before_kw + max_ramp_kw)
    return best_kw


@compiled()
def _best_levels(wanted: FloatArray, max_ramp: float, threshold: FloatArray) -> FloatArray:
    """Return the level in each step that is best for it and all later steps, by dynamic programming.

    All values lie between 0 and 1. The derivative of the cost-to-go is piecewise linear, and is kept at its knots.
    """
    steps = len(wanted)
    best = np.empty(steps)
    knots, slopes = np.empty(4 * steps + 2), np.zeros(4 * steps + 2)
    knots[0], knots[1], count = -1.0, 2.0, 2
    for step in range(steps - 1, -1, -1):
        for corner in (wanted[step] - threshold[step], wanted[step] + threshold[step]):
            if knots[0] < corner < knots[count - 1]:
                _insert(knots, slopes, count, corner)
                count += 1
        for k in range(count):
            slopes[k] += min(max((knots[k] - wanted[step]) / threshold[step], -1.0), 1.0)
        above = 1
        while slopes[above] < 0:
            above += 1
        share = slopes[above - 1] / (slopes[above - 1] - slopes[above])
        best[step] = knots[above - 1] + share * (knots[above] - knots[above - 1])
        # From the step before, every level within one ramp of the best is as good as it.
        for k in range(count - 1, above - 1, -1):
            knots[k + 2], slopes[k + 2] = knots[k] + max_ramp, slopes[k]
        for k in range(above):
            knots[k] -= max_ramp
        knots[above], knots[above + 1] = best[step] - max_ramp, best[step] + max_ramp
        slopes[above] = slopes[above + 1] = 0.0
        count += 2
    return best


@compiled()
def _insert(knots: FloatArray, slopes: FloatArray, count: int, knot: float) -> None:
    """Add a knot between the first and the last, without changing the function."""
    k = count
    while knots[k - 1] >= knot:
        knots[k], slopes[k] = knots[k - 1], slopes[k - 1]
        k -= 1
    share = (knot - knots[k - 1]) / (knots[k + 1] - knots[k - 1])
    knots[k], slopes[k] = knot, slopes[k - 1] + share * (slopes[k + 1] - slopes[k - 1])
