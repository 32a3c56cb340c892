"""Turn the paths of a sum into scenarios of the sources in it."""

from collections.abc import Sequence

import numpy as np

from codispatch.forecast.net_load import net_kw
from codispatch.model.arrays import FloatArray, IntArray, ratio
from codispatch.model.forecast import SourceHistory

_LEAST_SHARE = 1e-3  # Of its range, by which a load shares in a rise at a time when it is usually off.
_SUN_MARGIN = 1.1  # PV shares in a rise by its distance from this multiple of its brightest like day.


def typical_paths(paths_kw: FloatArray, count: int) -> IntArray:
    """Sort paths, shape (N, T), by their energy, and return the index of the middle one of `count` equal groups."""
    middles = (2 * np.arange(count) + 1) * len(paths_kw) // (2 * count)
    return np.argsort(paths_kw.sum(axis=1), kind="stable")[middles]


def scenarios_kw(paths_kw: FloatArray, chosen: IntArray) -> FloatArray:
    """Return the chosen paths, with the mean of all paths and within their range. Shape (D, T)."""
    mean_kw = paths_kw.mean(axis=0)
    deviations_kw = paths_kw[chosen] - paths_kw[chosen].mean(axis=0)
    room_kw = np.where(deviations_kw > 0, paths_kw.max(axis=0), paths_kw.min(axis=0)) - mean_kw
    return mean_kw + deviations_kw * np.clip(ratio(room_kw, deviations_kw, otherwise=1).min(axis=0), 0, 1)


def levels_with_sum(sources: Sequence[SourceHistory], like_days: FloatArray, total_kw: FloatArray) -> FloatArray:
    """Move the like days of loads, or of PV, shape (S, D, T), so that they add up to `total_kw`, shape (D, T).

    Each source thus keeps what set it apart from the others on that day. A fall is shared in proportion to the levels,
    so that none turns negative unless it has been so before. A rise goes by the loads' usual levels, or by what
    PV lacks of a bright day.
    """
    kw_per_level = np.array([source.kw_per_level for source in sources])
    ranges = [(np.nanmin(source.series.values), np.nanmax(source.series.values)) for source in sources]
    lowest, highest = np.transpose(ranges)[..., None, None]
    direction = np.sign(kw_per_level)[:, None, None]
    missing_kw = total_kw - net_kw(sources, like_days)
    magnitude = np.abs(like_days)
    if sources[0].follows_sun:
        rise, signed_fall = _SUN_MARGIN * magnitude.max(axis=1, keepdims=True) - like_days, magnitude
    else:
        rise = magnitude.mean(axis=1, keepdims=True) + _LEAST_SHARE * (highest - lowest)
        signed_fall = magnitude + rise
    share = np.where(direction * missing_kw > 0, rise, np.where(lowest < 0, signed_fall, magnitude))
    moved = ratio(missing_kw, np.einsum("s,sdt->dt", np.abs(kw_per_level), share), otherwise=0)
    levels = like_days + direction * share * moved
    return np.where(lowest < 0, levels, np.maximum(levels, 0))
