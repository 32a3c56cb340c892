"""Collect a feeder's devices, and number its units, ports and meters."""

from dataclasses import dataclass, field

import numpy as np

from codispatch.grid.wiring import Spread
from codispatch.model.arrays import BoolArray, ComplexArray, FloatArray, IntArray, Rows
from codispatch.model.devices.protocol import Devices
from codispatch.model.sessions import ChargingLog

NO_SOURCE = NO_METER = -1


@dataclass(frozen=True, eq=False)
class Listing(Rows):
    """The devices as the results list them. Each is read from a meter, or follows from a source's level."""

    order: IntArray  # (N, 2) the entry in the study, and the member of its population
    name: np.ndarray[tuple[int], np.dtype[np.str_]]
    kind: np.ndarray[tuple[int], np.dtype[np.str_]]
    bus: IntArray
    meter: IntArray
    source: IntArray
    per_level_kva: ComplexArray
    stores: BoolArray  # whether its energy is stored, rather than delivered

    @classmethod
    def empty(cls) -> "Listing":
        ids, text = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=str)
        return cls(ids.reshape(0, 2), text, text, ids, ids, ids, ids.astype(complex), ids.astype(bool))


@dataclass(frozen=True, eq=False)
class ListedCars:
    device: str
    log: ChargingLog
    unit: IntArray


@dataclass(eq=False)
class Assembly:
    """With `detail`, every listed device has a meter. Without it, there is one for each entry."""

    detail: bool
    sources: list[Devices] = field(default_factory=list)
    spreads: list[Spread] = field(default_factory=list)
    controlled: list[Devices] = field(default_factory=list)
    listings: list[Listing] = field(default_factory=list)
    cars: list[ListedCars] = field(default_factory=list)
    port_of_bus: dict[int, int] = field(default_factory=dict)
    unit_meter: IntArray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    storage_meters: list[int] = field(default_factory=list)
    stored_kwh: FloatArray = field(default_factory=lambda: np.zeros(3))  # at the start, the least and the most
    batteries: int = 0
    meters: int = 0

    def add_source(self, source: Devices, spread: Spread) -> int:
        self.sources.append(source)
        self.spreads.append(spread)
        return len(self.sources) - 1

    def ports(self, buses: IntArray) -> IntArray:
        return np.array([self.port_of_bus.setdefault(bus, len(self.port_of_bus)) for bus in buses.tolist()], np.int64)

    def new_meters(self, devices: int) -> IntArray:
        """The meter of each of an entry's devices."""
        meter = self.meters + (np.arange(devices) if self.detail else np.zeros(devices, dtype=np.int64))
        self.meters = int(meter[-1]) + 1
        return meter

    def new_units(self, meter: IntArray) -> IntArray:
        first = len(self.unit_meter)
        self.unit_meter = np.concatenate([self.unit_meter, meter])
        return first + np.arange(len(meter))
