"""A series as a table of days, which may have gaps."""

import numpy as np
import pandas as pd

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.timeline import Timeline

_RARE, _HABITUAL = 0.05, 0.25


def by_day(values: FloatArray, per_day: int) -> FloatArray:
    """From shape (I,) to (days, per_day), padded with NaN."""
    return np.append(values, np.full(-len(values) % per_day, np.nan)).reshape(-1, per_day)


def days_known(values: FloatArray, per_day: int) -> int:
    """How often the worst measured time of day is known."""
    return int((~np.isnan(by_day(values, per_day))).sum(axis=0).min())


def without_dropouts(load: FloatArray, per_day: int) -> FloatArray:
    """In a load that is hardly ever near zero, an exact zero is a meter's failure, unless it is a daily habit."""
    known = load[~np.isnan(load)]
    if known.all() or not np.quantile(known, _RARE) > _RARE * known.mean() > 0:
        return load
    table = by_day(load, per_day)
    habitual = (table == 0).sum(axis=0) > _HABITUAL * (~np.isnan(table)).sum(axis=0)
    return np.where((load == 0) & ~np.resize(habitual, len(load)), np.nan, load)


def wall_clock_s(intervals: Timeline) -> IntArray:
    """What the local clock reads at each start."""
    stamps = pd.DatetimeIndex(intervals.starts_s.astype("datetime64[s]"), tz="UTC").tz_convert(intervals.zone)
    return stamps.tz_localize(None).to_numpy("datetime64[s]").astype(np.int64)
