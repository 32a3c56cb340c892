"""What a forecaster is given, and what it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import Timeline

PROBABILITIES = np.arange(1, 100) / 100
"""Of the quantiles of a `NetLoad`."""
DECILES = slice(9, None, 10)
PATHS = 400


@dataclass(frozen=True, eq=False)
class SourceHistory:
    """The past of one source: a load, a PV plant, or a profile on the network's own elements."""

    name: str
    series: Series
    follows_sun: bool  # rather than the clock
    kw_per_level: float = 1.0  # what it adds to the feeder's net load; negative for PV


@dataclass(frozen=True, eq=False)
class History:
    """All that is known of a feeder's sources and cars at some instant."""

    sources: tuple[SourceHistory, ...]
    sessions: Sessions

    @classmethod
    def join(cls, parts: Sequence["History"]) -> "History":
        sessions = Sessions.join([Sessions.empty(), *(part.sessions for part in parts)])
        sources = tuple(source for part in parts for source in part.sources)
        return cls(sources, sessions.take(np.argsort(sessions.unit)))


@dataclass(frozen=True, eq=False)
class NetLoad:
    """What the sum of a feeder's sources may be, without cars and losses. Quantiles never cross."""

    power_kw: FloatArray  # (99, T) quantiles
    energy_kwh: FloatArray  # (99, T) quantiles of the energy from the timeline's start to each step's end
    paths_kw: FloatArray  # (N, T) equally likely; their energy has those quantiles, and their power nearly so

    @classmethod
    def of_paths(cls, paths_kw: FloatArray, step_h: float) -> "NetLoad":
        ordered = np.sort([paths_kw, step_h * paths_kw.cumsum(axis=1)], axis=1)  # Faster than selecting 99 times.
        power_kw, energy_kwh = np.quantile(ordered, PROBABILITIES, axis=1).swapaxes(0, 1)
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
    warnings: tuple[str, ...] = ()  # without dates, so that many plans can share one


class Forecaster(Protocol):
    sees_future: ClassVar[bool]
    """Whether its history runs to the end of the data, and cars' true departures and needs are known."""

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        """Raises `InputError` if the history is too short."""


def draws_at(seed: int, issued_s: int) -> np.random.Generator:
    """A forecast's random numbers follow from the study's seed and its issue time alone."""
    return np.random.default_rng([seed % 2**64, issued_s % 2**64])
