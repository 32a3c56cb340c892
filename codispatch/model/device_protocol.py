"""How the loop reaches a device: read what it offers, apply a set-point, hear what it did."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from codispatch.model.arrays import ArrayTable, FloatArray, IntArray, find, look_up
from codispatch.model.drivers import Pilots, StayOutcomes
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History
from codispatch.model.generation import GeneratorOffer
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline

State = dict[str, FloatArray]
_CERTAIN, _CONTINUOUS = StayOutcomes.empty(), Pilots.empty()


class Telemetry(NamedTuple):
    """What a battery with a circuit measured at the end of the last tick; NaN where it is missing."""

    unit: int
    soc: float
    current_a: float
    voltage_v: float


class Electrics(NamedTuple):
    """What truly happened to such a battery in a tick. No controller sees it."""

    unit: int
    soc: float
    current_a: float
    voltage_v: float  # at the end
    lowest_v: float  # of the start and the end
    highest_v: float
    ramp_a_per_s: float


@dataclass(frozen=True, eq=False)
class Reading:
    flexibility: Flexibility
    latest: tuple[Series, ...] = ()  # of each of the device's sources: the last interval known, if there is one
    telemetry: tuple[Telemetry, ...] = ()
    generators: tuple[GeneratorOffer, ...] = ()
    stay_outcomes: StayOutcomes = _CERTAIN
    pilots: Pilots = _CONTINUOUS
    demands: tuple[tuple[IntArray, FloatArray], ...] = ()  # ports, and what their units draw without control; no cars


@dataclass(frozen=True, eq=False)
class SetPoints(ArrayTable):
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
class Delivery(ArrayTable):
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
    levels_known_s: IntArray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # the same for each level
    missing: bool = False  # whether a level was not measured, and an earlier one stands in
    electrics: tuple[Electrics, ...] = ()


class Devices(Protocol):
    """One or more simulated devices of a kind. They hold the truth, and pass on only what is known."""

    kind: ClassVar[str]
    may_refuse: ClassVar[bool]
    """Whether they can fall short of a set-point within their offer. An ideal controller sees that they do."""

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


class OneRowEach(ArrayTable):
    """The part of `Devices` that is alike for kinds whose every row is one device with one unit."""

    port: IntArray

    @property
    def count(self) -> int:
        return len(self)

    def select(self, devices: IntArray) -> Self:
        return self.take(devices)

    def device_ports(self) -> IntArray:
        return self.port

    def history(self, known_s: int) -> History:
        """Return an empty history, since nothing about such devices is forecast."""
        return History.join([])
