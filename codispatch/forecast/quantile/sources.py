"""From scenarios of a sum to scenarios of the sources in it."""

from collections.abc import Sequence

import numpy as np

from codispatch.forecast.calendar import Calendar
from codispatch.forecast.quantile.days import Days
from codispatch.forecast.reduction import with_mean
from codispatch.model.arrays import FloatArray, ratio
from codispatch.model.forecast import Measured
from codispatch.model.timeline import DAY_S, Timeline

_HALF_LIFE_DAYS, _UNLIKE = 10, 0.05
_OWN_DAYS = 14


def source_levels(
    sources: Sequence[Measured],
    total_kw: FloatArray,
    weights: FloatArray,
    window: Timeline,
    calendar: Calendar,
) -> FloatArray:
    """Levels (S, D, T) of loads, or of PV, that add up to `total_kw` (D, T) on the last T intervals of `window`.

    Each source has its usual level and, in each scenario, its own deviation of one recent day. What the sum then
    lacks is shared in proportion to the usual levels.
    """
    days = Days.by_sun(window) if sources[0].follows_sun else Days.by_clock(window, calendar)
    row, slot = np.divmod(days.cell[-total_kw.shape[1] :], DAY_S // window.step_s)
    tables = np.array([days.table(source.series.on(window)) for source in sources])
    known, rows = ~np.isnan(tables), np.arange(tables.shape[1])
    likeness = np.where(np.equal.outer(range(2), days.working), 1, _UNLIKE) * 2 ** (rows / _HALF_LIFE_DAYS)
    sums = (np.einsum("kr,srp->skp", likeness, part) for part in (np.where(known, tables, 0), known.astype(float)))
    by_kind = ratio(*sums, otherwise=0)
    usual = by_kind[:, days.working[row], slot]
    recent = rows[known.any(axis=(0, 2))][::-1][:_OWN_DAYS]
    own = np.nan_to_num(tables[:, recent] - by_kind[:, days.working[recent]])
    own = own[:, (np.arange(len(weights))[:, None] + row[0] - row) % len(recent), slot]
    own -= np.einsum("d,sdt->st", weights, own)[:, None]

    kw_per_level = np.array([source.kw_per_level for source in sources])
    signed = np.array([not sources[0].follows_sun and (table < 0).any() for table in tables])
    size = np.abs(usual) + (0 if sources[0].follows_sun else 1e-3 * np.abs(by_kind).mean(axis=(1, 2))[:, None])
    share = np.sign(kw_per_level)[:, None] * ratio(size, np.einsum("s,st->t", np.abs(kw_per_level), size), otherwise=0)
    levels, total_mean_kw = usual[:, None] + own, np.einsum("d,dt->t", weights, total_kw)
    mean = usual + share * (total_mean_kw - np.einsum("s,st->t", kw_per_level, usual))
    for _ in range(1 if len(sources) == 1 else 3):  # What one source cannot give up falls to the others.
        levels = levels + share[:, None] * (total_kw - np.einsum("s,sdt->dt", kw_per_level, levels))
        levels = with_mean(levels, weights, mean, signed=signed[:, None])
    return levels
