"""Loads and PV: devices that follow a series."""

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
    """One series, which may stand for many consumers. The grid knows how its level spreads over the buses."""

    kind: ClassVar[str] = "Load"
    may_refuse: ClassVar[bool] = False
    follows_sun: ClassVar[bool] = False

    name: str
    series: Series
    kw_per_level: float = 1.0

    @property
    def unit(self) -> IntArray:
        return np.zeros(0, dtype=np.int64)

    @property
    def count(self) -> int:
        return 1

    def select(self, devices: IntArray) -> Self:
        return self

    def device_ports(self) -> IntArray:
        return self.unit

    def initial_state(self) -> State:
        return {}

    def energy_kwh(self, state: State) -> FloatArray:
        return np.zeros(0)

    def history(self, known_s: int) -> History:
        return History(
            (SourceHistory(self.name, self.series.known_at(known_s), self.follows_sun, self.kw_per_level),),
            Sessions.empty(),
        )

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """The first step's own level if `known_s` lies inside it, and otherwise the last one measured."""
        if known_s > timeline.start_s:
            latest = Series.over(timeline.window(0, 1), self.series.on(timeline.window(0, 1)))
        else:
            known = self.series.known_at(known_s)
            latest = Series(known.edges_s[-2:], known.values[-1:])
        return Reading(Flexibility.empty(timeline), (latest,))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        known_s, held = self.series.known_from_s(tick.end_s), self.series.is_held(tick.start_s, tick.end_s)
        return state, Outcome(Delivery.empty(), self.series.on(tick), known_s, np.array([known_s]), held)
