"""The forecaster's interface: the history that goes in, and the scenarios that come out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import Timeline

PROBABILITIES = np.arange(1, 100) / 100
"""The probabilities of the quantiles of a `NetLoad`."""
DECILES = slice(9, None, 10)
"""Selects the 10 % to 90 % quantiles from those."""
PATHS = 400
"""The number of sample paths that represent a forecast's distribution."""
_MOST_NAMES = 5


@dataclass(frozen=True, eq=False)
class SourceHistory:
    """The measured series of one source: a load, a PV plant, or a profile on the network's own elements."""

    name: str
    series: Series
    follows_sun: bool  # whether its daily pattern keeps to solar time when the clocks change
    kw_per_level: float = 1.0  # what it adds to the feeder's net load; negative for PV, and 0 for reactive power


def source_names(sources: Sequence[SourceHistory]) -> str:
    """Return the names of the first few sources for a message, and the number of the others."""
    more = [f"{len(sources) - _MOST_NAMES} more"] if len(sources) > _MOST_NAMES else []
    return " and ".join([*(source.name for source in sources[:_MOST_NAMES]), *more])


@dataclass(frozen=True, eq=False)
class History:
    """All that is known of a feeder's sources and charging sessions at some instant."""

    sources: tuple[SourceHistory, ...]
    sessions: Sessions

    @classmethod
    def join(cls, parts: Sequence["History"]) -> "History":
        """Merge the histories of several sets of devices. Sessions are sorted by unit."""
        sessions = Sessions.join([Sessions.empty(), *(part.sessions for part in parts)])
        sources = tuple(source for part in parts for source in part.sources)
        return cls(sources, sessions.take(np.argsort(sessions.unit)))


@dataclass(frozen=True, eq=False)
class NetLoad:
    """The forecast distribution of the sum of a feeder's sources, without cars and losses. Quantiles never cross."""

    power_kw: FloatArray  # (99, T) quantiles
    energy_kwh: FloatArray  # (99, T) quantiles of the energy from the timeline's start to each step's end
    paths_kw: FloatArray  # (N, T) equally likely; their energy has those quantiles, and their power nearly so

    @classmethod
    def of_paths(cls, paths_kw: FloatArray, step_h: float) -> "NetLoad":
        """Return the empirical distribution of equally likely paths, shape (N, T)."""
        ordered = np.sort([paths_kw, step_h * paths_kw.cumsum(axis=1)], axis=1)
        # This is np.quantile, with one sort for all 99 probabilities.
        rank = PROBABILITIES * (len(paths_kw) - 1)
        below, above = ordered[:, np.floor(rank).astype(int)], ordered[:, np.ceil(rank).astype(int)]
        power_kw, energy_kwh = below + (rank % 1)[:, None] * (above - below)
        return cls(power_kw, energy_kwh, paths_kw)


@dataclass(frozen=True, eq=False)
class Forecast:
    """D weighted scenarios of S sources over T steps, and of the cars that are yet to arrive.

    A source's level is the value of its series. Its kW and kvar at each bus are fixed multiples of that.
    """

    weights: FloatArray  # (D,), adding up to 1
    levels: FloatArray  # (S, D, T)
    arrivals: tuple[Sessions, ...]  # one table per scenario
    net_load: NetLoad | None = None  # from a forecaster that knows more of the spread than its scenarios show
    warnings: tuple[str, ...] = ()  # without dates, so that the same warning of many plans is shown once


class Forecaster(Protocol):
    """A method of forecasting."""

    sees_future: ClassVar[bool]
    """Whether its history runs to the end of the data, and cars' true departures and needs are known."""

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        """Forecast the timeline as of `issued_s`. Raise `InputError` if the history is too short."""


def draws_at(seed: int, issued_s: int) -> np.random.Generator:
    """Return a forecast's random generator, which depends only on the study's seed and the issue time."""
    return np.random.default_rng([seed % 2**64, issued_s % 2**64])
