"""The interface between the control loop and a device: read its flexibility, apply a set-point, get the outcome."""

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
"""The named arrays that change as devices operate. A checkpoint stores them."""
_NO_STAY_OUTCOMES = StayOutcomes.empty()
_NO_PILOTS = Pilots.empty()


class Telemetry(NamedTuple):
    """The measurements of an equivalent-circuit battery at the end of the last tick. Missing ones are NaN."""

    unit: int
    soc: float
    current_a: float
    voltage_v: float


class Electrics(NamedTuple):
    """The true electrical quantities of an equivalent-circuit battery in one tick. No controller sees them."""

    unit: int
    soc: float
    current_a: float
    voltage_v: float  # at the tick's end
    lowest_v: float  # the lower of the voltages at the tick's start and end
    highest_v: float
    ramp_a_per_s: float


@dataclass(frozen=True, eq=False)
class Reading:
    """What devices report to their controller: their flexibility and their latest measurements."""

    flexibility: Flexibility
    latest: tuple[Series, ...] = ()  # the last known interval of each of the devices' sources, if there is one
    telemetry: tuple[Telemetry, ...] = ()
    generators: tuple[GeneratorOffer, ...] = ()
    stay_outcomes: StayOutcomes = _NO_STAY_OUTCOMES
    pilots: Pilots = _NO_PILOTS
    demands: tuple[tuple[IntArray, FloatArray], ...] = ()  # ports, and the uncontrolled power of their non-EV units


@dataclass(frozen=True, eq=False)
class SetPoints(ArrayTable):
    """The mean power that units are to take in one tick, sorted by unit. A unit without a row stays idle."""

    unit: IntArray
    power_kw: FloatArray
    reactive_kvar: FloatArray

    def of(self, units: IntArray) -> "SetPoints":
        """Return the rows of the given units."""
        return self.take(find(self.unit, units)[1])

    def powers(self, units: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the kW and the kvar of each given unit, or zero if it has no row."""
        return look_up(self.unit, self.power_kw, units), look_up(self.unit, self.reactive_kvar, units)


@dataclass(frozen=True, eq=False)
class Delivery(ArrayTable):
    """The power that units took in one tick, and their energy after it."""

    unit: IntArray
    port: IntArray
    power_kw: FloatArray
    reactive_kvar: FloatArray
    energy_kwh: FloatArray
    uncontrolled_kw: FloatArray  # what the unit would have drawn had it never been controlled
    wear_cost: FloatArray

    @classmethod
    def empty(cls) -> "Delivery":
        """Return a table without rows."""
        ids = np.zeros(0, dtype=np.int64)
        return cls(ids, ids, *[np.zeros(0)] * 5)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of one tick of some devices: what their units delivered, and what their sources measured."""

    delivery: Delivery
    levels: FloatArray  # the profile value of each of the devices' sources
    known_from_s: int  # when the measurements behind this outcome are complete
    levels_known_s: IntArray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # the same for each level
    missing: bool = False  # whether a level was not measured, and an earlier one replaces it
    electrics: tuple[Electrics, ...] = ()


class Devices(Protocol):
    """One or more simulated devices of one kind. They hold the true data, and report only what is known by then."""

    kind: ClassVar[str]
    may_refuse: ClassVar[bool]
    """Whether they can fall short of a set-point within their flexibility. An ideal controller sees when they do."""

    @property
    def unit(self) -> IntArray:
        """The units that take set-points, in ascending order."""

    @property
    def count(self) -> int:
        """The number of devices. One device, such as a charger, may have many units over time."""

    def select(self, devices: IntArray) -> Self:
        """Return the devices at the given positions, which are in ascending order."""

    def device_ports(self) -> IntArray:
        """Return the port of each device that takes set-points."""

    def initial_state(self) -> State:
        """Return the state at the start of a run."""

    def energy_kwh(self, state: State) -> FloatArray:
        """Return the energy of each unit in this state."""

    def history(self, known_s: int) -> History:
        """Return the measurements and charging sessions that are known at `known_s`."""

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Return the flexibility over a timeline that starts now, given what has happened up to `known_s`."""

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """Simulate one tick under the set-points, and return the new state and the outcome."""


class OneRowEach(ArrayTable):
    """A base class for `Devices` in which every row is one device with one unit."""

    port: IntArray

    @property
    def count(self) -> int:
        """The number of devices."""
        return len(self)

    def select(self, devices: IntArray) -> Self:
        """Return the devices at the given positions."""
        return self.take(devices)

    def device_ports(self) -> IntArray:
        """Return the port of each device."""
        return self.port

    def history(self, known_s: int) -> History:
        """Return an empty history, since nothing about such devices is forecast."""
        return History.join([])
