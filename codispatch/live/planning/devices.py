"""The `Devices` of a live site. They offer what a snapshot shows, and their `apply` only notes what is wished."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from codispatch.live.planning.messages import Snapshot
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.device_protocol import Delivery, Devices, Outcome, Reading, SetPoints, State
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline


@dataclass(eq=False)
class Board:
    """Where the devices find what is measured, and leave what is wished."""

    snapshot: Snapshot
    energy_kwh: dict[int, float] = field(default_factory=dict)  # by unit
    absent: set[int] = field(default_factory=set)  # the units that cannot be steered now
    wishes_kw: dict[int, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class LiveUnits:
    """Batteries or cars. The simulated kind states their offer, from the measured energy."""

    kind: ClassVar[str] = "Live"
    may_refuse: ClassVar[bool] = False

    model: Devices
    board: Board

    @property
    def unit(self) -> IntArray:
        return self.model.unit

    @property
    def count(self) -> int:
        return self.model.count

    def select(self, devices: IntArray) -> Self:
        return replace(self, model=self.model.select(devices))

    def device_ports(self) -> IntArray:
        return self.model.device_ports()

    def initial_state(self) -> State:
        return {}

    def energy_kwh(self, state: State) -> FloatArray:
        return np.array([self.board.energy_kwh[unit] for unit in self.unit.tolist()], dtype=float)

    def history(self, known_s: int) -> History:
        return self.model.history(known_s)

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        measured = dict.fromkeys(self.model.initial_state(), self.energy_kwh(state))
        reading = self.model.read(measured, timeline, self.board.snapshot.now_s)
        units = reading.flexibility
        return replace(reading, flexibility=units.take(~np.isin(units.unit, list(self.board.absent))))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        self.board.wishes_kw |= zip(set_points.unit.tolist(), set_points.power_kw.tolist(), strict=True)
        return state, Outcome(Delivery.empty(), np.zeros(0), tick.end_s)


@dataclass(frozen=True, eq=False)
class LiveSource(LiveUnits):
    """A load or a PV plant, which is expected to stay at its latest reading through the tick."""

    name: str

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        return Reading(Flexibility.empty(timeline), (Series.over(timeline.window(0, 1), self._level()),))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        return state, Outcome(Delivery.empty(), self._level(), tick.end_s, np.array([tick.end_s]))

    def _level(self) -> FloatArray:
        return np.array([self.board.snapshot.sources_kw[self.name]])
