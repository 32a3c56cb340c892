"""The `Devices` of a live site. They offer what a snapshot shows, and their `apply` only notes the set-points."""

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
class ProcessImage:
    """The inputs and outputs of the live devices, as in a PLC: the planner writes measurements and reads set-points."""

    snapshot: Snapshot
    energy_kwh: dict[int, float] = field(default_factory=dict)  # by unit
    absent: set[int] = field(default_factory=set)  # the units that cannot be controlled now
    set_points_kw: dict[int, float] = field(default_factory=dict)  # by unit


@dataclass(frozen=True, eq=False)
class LiveUnits:
    """Live batteries or cars. Their simulated `model` computes their flexibility, from the measured energy."""

    kind: ClassVar[str] = "Live"
    may_refuse: ClassVar[bool] = False

    model: Devices
    image: ProcessImage

    @property
    def unit(self) -> IntArray:
        """The model's units."""
        return self.model.unit

    @property
    def count(self) -> int:
        """The model's number of devices."""
        return self.model.count

    def select(self, devices: IntArray) -> Self:
        """Return some of the devices, by their positions."""
        return replace(self, model=self.model.select(devices))

    def device_ports(self) -> IntArray:
        """Return the port of each device."""
        return self.model.device_ports()

    def initial_state(self) -> State:
        """Return an empty state, since a live device's state is measured."""
        return {}

    def energy_kwh(self, state: State) -> FloatArray:
        """Return each unit's measured energy."""
        return np.array([self.image.energy_kwh[unit] for unit in self.unit.tolist()], dtype=float)

    def history(self, known_s: int) -> History:
        """Return the model's history, from which forecasts are made."""
        return self.model.history(known_s)

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Return the model's flexibility at the snapshot's time, without the units that cannot be controlled."""
        measured = dict.fromkeys(self.model.initial_state(), self.energy_kwh(state))
        reading = self.model.read(measured, timeline, self.image.snapshot.now_s)
        units = reading.flexibility
        return replace(reading, flexibility=units.take(~np.isin(units.unit, list(self.image.absent))))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """Note the set-points for the safety loop. Nothing is simulated."""
        self.image.set_points_kw |= zip(set_points.unit.tolist(), set_points.power_kw.tolist(), strict=True)
        return state, Outcome(Delivery.empty(), np.zeros(0), tick.end_s)


@dataclass(frozen=True, eq=False)
class LiveSource(LiveUnits):
    """A load or a PV plant, which is expected to stay at its latest reading through the tick."""

    name: str

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Return the latest reading as the next tick's power. A source has no flexibility."""
        return Reading(Flexibility.empty(timeline), (Series.over(timeline.window(0, 1), self._measured_kw()),))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """Return the latest reading as the tick's outcome."""
        return state, Outcome(Delivery.empty(), self._measured_kw(), tick.end_s, np.array([tick.end_s]))

    def _measured_kw(self) -> FloatArray:
        return np.array([self.image.snapshot.sources_kw[self.name]])
