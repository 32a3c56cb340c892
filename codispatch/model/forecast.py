"""What a forecaster is given, and what it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from codispatch.model.arrays import FloatArray
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Measured:
    """The past of one source: a load, a PV plant, or a profile on the network's own elements."""

    name: str
    series: Series
    follows_sun: bool  # rather than the clock


@dataclass(frozen=True, eq=False)
class History:
    """All that is known of a feeder's sources and cars at some instant."""

    sources: tuple[Measured, ...]
    sessions: Sessions

    @classmethod
    def join(cls, parts: Sequence["History"]) -> "History":
        sessions = Sessions.join([Sessions.empty(), *(part.sessions for part in parts)])
        sources = tuple(source for part in parts for source in part.sources)
        return cls(sources, sessions.take(np.argsort(sessions.unit)))


@dataclass(frozen=True, eq=False)
class Forecast:
    """D weighted scenarios of S sources over T steps, and of the cars that are yet to arrive.

    A source's level is the value of its series. Its kW and kvar at each bus are fixed multiples of that.
    """

    weights: FloatArray  # (D,), adding up to 1
    levels: FloatArray  # (S, D, T)
    arrivals: tuple[Sessions, ...]  # one table per scenario


class Forecaster(Protocol):
    sees_future: ClassVar[bool]
    """Whether its history runs to the end of the data, and cars' true departures and needs are known."""

    def forecast(self, history: History, timeline: Timeline, issued_s: int) -> Forecast:
        """Raises `InputError` if the history is too short."""
