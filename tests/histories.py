"""Synthetic histories of loads and PV, for the tests of forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

from codispatch.model.forecast import SourceHistory
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline
from tests.scenes import ZONE, local

NOW = "2025-06-03 12:00"  # A Tuesday.
P10, P50, P90 = 9, 49, 89


def seconds(time):
    return int(local(time).timestamp())


def later(time, **span):
    return str(pd.Timestamp(time) + pd.Timedelta(**span))


def series(value_of, *, days, at=NOW, days_after=3, interval="1h"):
    """It runs on past `at`, as the data of a study does."""
    stamps = pd.date_range(local(later(at, days=-days)), local(later(at, days=days_after)), freq=interval)
    values = np.array(np.broadcast_to(value_of(stamps[:-1]), len(stamps) - 1), dtype=float)
    return Series(stamps.asi8 // 10**9, values)


def load(value_of, name="'homes'", **span):
    return SourceHistory(name, series(value_of, **span), False)


def pv(value_of, name="'roof'", **span):
    return SourceHistory(name, series(value_of, **span), True, -1.0)


def changed(source, since, until, change):
    starts_s, values = source.series.edges_s[:-1], source.series.values
    inside = (starts_s >= seconds(since)) & (starts_s < seconds(until))
    return replace(source, series=Series(source.series.edges_s, np.where(inside, change(values), values)))


def horizon(start=NOW, hours=24, step_s=3600):
    return Timeline(seconds(start), step_s, hours * 3600 // step_s, ZONE)


def assert_same(one, other):
    assert_array_equal(one.net_load.paths_kw, other.net_load.paths_kw)
    assert_array_equal(one.levels, other.levels)
    assert_array_equal(one.weights, other.weights)
    assert one.warnings == other.warnings


def says(found, words):
    return any(words in warning for warning in found.warnings)


def shocks(stamps, seed=0):
    return np.random.default_rng(seed).standard_normal(len(stamps))


def wandering(stamps, seed=0):
    """AR(1) around 50, with a coefficient of 0.8 and shocks of 1."""
    return 50 + lfilter([1], [1, -0.8], shocks(stamps, seed))


def sunshine(stamps, seed=1):
    hour = stamps.tz_convert("UTC").hour.to_numpy()
    return np.where((hour >= 5) & (hour < 17), np.clip(14 + 3 * (wandering(stamps, seed) - 50), 0, 20), 0)


SHAPES = {
    "wandering": wandering,
    "idle": lambda _: 0,
    "signed": lambda stamps: wandering(stamps) - 50,
    "spikes": lambda stamps: 1e4 * (shocks(stamps) > 2.5),
    "tiny": lambda stamps: 1e-6 * np.exp(2 * shocks(stamps)),
    "switched on": lambda stamps: wandering(stamps) * (stamps > local(later(NOW, days=-1))),
    "switched off": lambda stamps: wandering(stamps) * (stamps < local(later(NOW, days=-4))),
}
