"""How the loop reaches a device: read what it offers, apply a set-point, hear what it did."""

from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray, Rows, find, look_up
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

State = dict[str, FloatArray]


@dataclass(frozen=True, eq=False)
class Reading:
    flexibility: Flexibility
    latest: tuple[Series, ...] = ()  # of each of the device's sources: the last interval known, if there is one


@dataclass(frozen=True, eq=False)
class SetPoints(Rows):
    """Mean powers for one tick, in order of unit. A unit that is not named stays idle."""

    unit: IntArray
    power_kw: FloatArray
    reactive_kvar: FloatArray

    def of(self, units: IntArray) -> "SetPoints":
        return self.take(find(self.unit, units)[1])

    def powers(self, units: IntArray) -> tuple[FloatArray, FloatArray]:
        """The kW and the kvar of each of the units."""
        return look_up(self.unit, self.power_kw, units), look_up(self.unit, self.reactive_kvar, units)


@dataclass(frozen=True, eq=False)
class Delivery(Rows):
    """What units did in one tick."""

    unit: IntArray
    port: IntArray
    power_kw: FloatArray
    reactive_kvar: FloatArray
    energy_kwh: FloatArray
    uncontrolled_kw: FloatArray  # what the unit would have drawn had it never been controlled

    @classmethod
    def empty(cls) -> "Delivery":
        ids = np.zeros(0, dtype=np.int64)
        return cls(ids, ids, *[np.zeros(0)] * 4)


@dataclass(frozen=True, eq=False)
class Outcome:
    delivery: Delivery
    levels: FloatArray  # of the device's sources
    known_from_s: int  # when the measurements behind this outcome are complete


class Devices(Protocol):
    """One or more simulated devices of a kind. They hold the truth, and pass on only what is known."""

    kind: ClassVar[str]
    may_refuse: ClassVar[bool]
    """Whether they can fall short of a set-point within their offer. Those that can are served first."""

    @property
    def unit(self) -> IntArray:
        """The units that take set-points, in order."""

    @property
    def count(self) -> int:
        """How many devices these are. One device, such as a charger, may have many units over time."""

    def select(self, devices: IntArray) -> Self:
        """Some of the devices, by their positions in ascending order."""

    def device_ports(self) -> IntArray:
        """The port of each device that takes set-points."""

    def initial_state(self) -> State: ...

    def energy_kwh(self, state: State) -> FloatArray:
        """Of each unit."""

    def history(self, known_s: int) -> History: ...

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """The offer over a timeline that starts now, from what has happened up to `known_s`."""

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]: ...
