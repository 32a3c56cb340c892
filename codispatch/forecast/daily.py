"""Helpers for daily seasonality: a series as a table with one row per day, which may have gaps."""

import numpy as np
import pandas as pd

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

_RARE = 0.05  # A load is rarely near zero if it is below this share of its mean for at most this share of the time.
_HABITUAL = 0.25  # A zero at the same time on more than this share of the days is real.


def usual_interval_s(series: Series) -> int:
    """Return the median length of the series' latest intervals, or 0 if it is empty."""
    return int(np.median(np.diff(series.edges_s[-100:]))) if len(series.values) else 0


def known_first(table: FloatArray) -> FloatArray:
    """Move each column's known values to its top, in their order, and its NaN to the bottom."""
    return np.take_along_axis(table, np.argsort(np.isnan(table), axis=0, kind="stable"), axis=0)


def by_day(values: FloatArray, per_day: int) -> FloatArray:
    """Reshape a series into a table of shape (days, per_day), padded with NaN."""
    return np.append(values, np.full(-len(values) % per_day, np.nan)).reshape(-1, per_day)


def days_known(values: FloatArray, per_day: int) -> int:
    """Return the number of days with a value, at the time of day that has the fewest."""
    return int((~np.isnan(by_day(values, per_day))).sum(axis=0).min())


def without_dropouts(load: FloatArray, per_day: int) -> FloatArray:
    """Replace a meter's dropouts by NaN: exact zeros in a load that is rarely near zero, unless they recur daily."""
    known = load[~np.isnan(load)]
    if known.all() or not np.quantile(known, _RARE) > _RARE * known.mean() > 0:
        return load
    table = by_day(load, per_day)
    habitual = (table == 0).sum(axis=0) > _HABITUAL * (~np.isnan(table)).sum(axis=0)
    return np.where((load == 0) & ~np.resize(habitual, len(load)), np.nan, load)


def wall_clock_s(intervals: Timeline) -> IntArray:
    """Return the local clock's reading at each interval's start, in seconds since its 1970."""
    stamps = pd.DatetimeIndex(intervals.starts_s.astype("datetime64[s]"), tz="UTC").tz_convert(intervals.zone)
    return stamps.tz_localize(None).to_numpy("datetime64[s]").astype(np.int64)
