"""From scenarios of a sum to scenarios of the sources in it."""

from collections.abc import Sequence

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.quantile.days import Days
from codispatch.forecast.reduction import with_mean
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.forecast import SourceHistory
from codispatch.model.timeline import DAY_S, Timeline

_HALF_LIFE_DAYS, _UNLIKE = 10, 0.05
_OWN_DAYS = 14


def source_levels(
    sources: Sequence[SourceHistory],
    total_kw: FloatArray,
    weights: FloatArray,
    window: Timeline,
    calendar: Calendar,
) -> FloatArray:
    """Levels (S, D, T) of loads, or of PV, that add up to `total_kw` (D, T) on the last T intervals of `window`.

    Each source has its usual level and, in each scenario, its own deviation of one recent day. What the sum then
    lacks is shared in proportion to the usual magnitudes.
    """
    days = Days.by_sun(window) if sources[0].follows_sun else Days.by_clock(window, calendar)
    row, slot = np.divmod(days.cell[-total_kw.shape[1] :], DAY_S // window.step_s)
    tables = np.array([days.table(source.series.on(window)) for source in sources])
    known, rows = ~np.isnan(tables), np.arange(tables.shape[1])
    likeness = np.where(np.equal.outer(range(2), days.working), 1, _UNLIKE) * 2 ** (rows / _HALF_LIFE_DAYS)
    filled = np.where(known, tables, 0)
    *sums, counts = (np.einsum("kr,srp->skp", likeness, part) for part in (filled, np.abs(filled), known.astype(float)))
    by_kind, magnitudes = (ratio(part, counts, otherwise=0) for part in sums)
    usual = by_kind[:, days.working[row], slot]
    recent = rows[known.any(axis=(0, 2))][::-1][:_OWN_DAYS]
    own = np.nan_to_num(tables[:, recent] - by_kind[:, days.working[recent]])
    own = own[:, (np.arange(len(weights))[:, None] + row[0] - row) % len(recent), slot]
    own -= np.einsum("d,sdt->st", weights, own)[:, None]

    kw_per_level = np.array([source.kw_per_level for source in sources])
    signed = np.array([not sources[0].follows_sun and (table < 0).any() for table in tables])
    floor = 0 if sources[0].follows_sun else 1e-3 * magnitudes.mean(axis=(1, 2))[:, None]
    size = magnitudes[:, days.working[row], slot] + floor
    share, levels = _shares(kw_per_level, size), usual[:, None] + own
    mean, total_mean_kw = usual, np.einsum("d,dt->t", weights, total_kw)
    for _ in range(3):  # A source that reaches zero leaves the rest to the others.
        mean = mean + _shares(kw_per_level, size) * (total_mean_kw - np.einsum("s,st->t", kw_per_level, mean))
        spent = (mean < 0) & ~signed[:, None]
        mean, size = np.where(spent, 0, mean), np.where(spent, 0, size)
    for _ in range(1 if len(sources) == 1 else 3):  # What one source cannot give up falls to the others.
        levels = levels + share[:, None] * (total_kw - np.einsum("s,sdt->dt", kw_per_level, levels))
        levels = with_mean(levels, weights, mean, signed=signed[:, None])
    return levels


def _shares(kw_per_level: FloatArray, size: FloatArray) -> FloatArray:
    """By how much each level moves for the sum to rise by 1 kW, in proportion to `size`. Shape (S, T)."""
    return np.sign(kw_per_level)[:, None] * ratio(size, np.einsum("s,st->t", np.abs(kw_per_level), size), otherwise=0)
