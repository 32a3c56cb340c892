"""Loads, which follow a measured series.

A load offers no flexibility and ignores set-points. It reports its history and its latest level, as far as its meter
has made them known.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.device_protocol import Delivery, Outcome, Reading, SetPoints, State
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History, SourceHistory
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Load:
    """One series, which may stand for many consumers. The network's wiring allocates its level to the buses."""

    kind: ClassVar[str] = "Load"
    may_refuse: ClassVar[bool] = False
    follows_sun: ClassVar[bool] = False

    name: str
    series: Series
    kw_per_level: float = 1.0

    @property
    def unit(self) -> IntArray:
        """No units, since a load takes no set-point."""
        return np.zeros(0, dtype=np.int64)

    @property
    def count(self) -> int:
        """One, however many consumers the series stands for."""
        return 1

    def select(self, devices: IntArray) -> Self:
        """Return the load itself, which cannot be divided."""
        return self

    def device_ports(self) -> IntArray:
        """Return no ports, since the network places the load."""
        return self.unit

    def initial_state(self) -> State:
        """Return an empty state."""
        return {}

    def energy_kwh(self, state: State) -> FloatArray:
        """Return no energies, since a load has no units."""
        return np.zeros(0)

    def history(self, known_s: int) -> History:
        """Return the series as far as it is known at a time."""
        source = SourceHistory(self.name, self.series.known_at(known_s), self.follows_sun, self.kw_per_level)
        return History((source,), Sessions.empty())

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Report the first step's level if `known_s` lies inside that step, and otherwise the last one measured."""
        if known_s > timeline.start_s:
            latest = Series.over(timeline.window(0, 1), self.series.on(timeline.window(0, 1)))
        else:
            known = self.series.known_at(known_s)
            latest = Series(known.edges_s[-2:], known.values[-1:])
        return Reading(Flexibility.empty(timeline), (latest,))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """Report the tick's level, when its measurement arrives, and whether an earlier one stands in for it."""
        known_s = self.series.known_from_s(tick.end_s)
        missing = self.series.is_held(tick.start_s, tick.end_s)
        return state, Outcome(Delivery.empty(), self.series.on(tick), known_s, np.array([known_s]), missing)
