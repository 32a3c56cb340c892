"""Split scenarios of a sum of loads, or of PV, among the sources in it."""

from collections.abc import Sequence

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.day_grid import DayGrid
from codispatch.forecast.reduction import with_mean
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.forecast import SourceHistory
from codispatch.model.timeline import DAY_S, Timeline

_HALF_LIFE_DAYS = 10
_UNLIKE = 0.05  # The weight of a day of the other kind.
_DEVIATION_DAYS = 14


def source_levels(
    sources: Sequence[SourceHistory],
    total_kw: FloatArray,
    weights: FloatArray,
    window: Timeline,
    calendar: Calendar,
) -> FloatArray:
    """Return levels (S, D, T) of loads, or of PV, that add up to `total_kw` (D, T) on `window`'s last T intervals.

    Each source has its usual level and, in each scenario, its own deviation of one recent day. What the sum then
    lacks is shared in proportion to the usual magnitudes.
    """
    days = DayGrid.by_sun(window) if sources[0].follows_sun else DayGrid.by_clock(window, calendar)
    row, time_of_day = np.divmod(days.cell[-total_kw.shape[1] :], DAY_S // window.step_s)
    tables = np.array([days.table(source.series.on(window)) for source in sources])
    known = ~np.isnan(tables)
    rows = np.arange(tables.shape[1])
    likeness = np.where(np.equal.outer(range(2), days.working), 1, _UNLIKE) * 2 ** (rows / _HALF_LIFE_DAYS)
    filled = np.where(known, tables, 0)
    *sums, counts = (np.einsum("kr,srp->skp", likeness, part) for part in (filled, np.abs(filled), known.astype(float)))
    by_kind, magnitudes = (ratio(part, counts, otherwise=0) for part in sums)
    usual = by_kind[:, days.working[row], time_of_day]
    recent = rows[known.any(axis=(0, 2))][::-1][:_DEVIATION_DAYS]
    deviation = np.nan_to_num(tables[:, recent] - by_kind[:, days.working[recent]])
    deviation = deviation[:, (np.arange(len(weights))[:, None] + row[0] - row) % len(recent), time_of_day]
    deviation -= np.einsum("d,sdt->st", weights, deviation)[:, None]

    kw_per_level = np.array([source.kw_per_level for source in sources])
    signed = np.array([not sources[0].follows_sun and (table < 0).any() for table in tables])
    floor = 0 if sources[0].follows_sun else 1e-3 * magnitudes.mean(axis=(1, 2))[:, None]
    magnitude = magnitudes[:, days.working[row], time_of_day] + floor
    share = _shares(kw_per_level, magnitude)
    levels = usual[:, None] + deviation
    mean = usual
    total_mean_kw = np.einsum("d,dt->t", weights, total_kw)
    for _ in range(3):  # A source that reaches zero leaves the rest to the others.
        mean = mean + _shares(kw_per_level, magnitude) * (total_mean_kw - np.einsum("s,st->t", kw_per_level, mean))
        exhausted = (mean < 0) & ~signed[:, None]
        mean, magnitude = np.where(exhausted, 0, mean), np.where(exhausted, 0, magnitude)
    for _ in range(1 if len(sources) == 1 else 3):  # What one source cannot give up falls to the others.
        levels = levels + share[:, None] * (total_kw - np.einsum("s,sdt->dt", kw_per_level, levels))
        levels = with_mean(levels, weights, mean, signed=signed[:, None])
    return levels


def _shares(kw_per_level: FloatArray, magnitude: FloatArray) -> FloatArray:
    """Return how far each level moves, in proportion to `magnitude`, for the sum to rise by 1 kW. Shape (S, T)."""
    return np.sign(kw_per_level)[:, None] * ratio(
        magnitude, np.einsum("s,st->t", np.abs(kw_per_level), magnitude), otherwise=0
    )
