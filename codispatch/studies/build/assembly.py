"""A feeder's devices as they are collected, with the numbers of its units, ports and meters."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from codispatch.agents.battery import Batteries
from codispatch.agents.charger import Chargers
from codispatch.agents.equivalent_circuit_battery import EquivalentCircuitBatteries
from codispatch.agents.load import Load
from codispatch.grid.wiring import BusAllocation
from codispatch.model.arrays import ArrayTable, ComplexArray, FloatArray, IntArray
from codispatch.model.device_protocol import Devices
from codispatch.model.ports import ALL_PHASES, NONE
from codispatch.model.sessions import ChargingLog


@dataclass(frozen=True, eq=False)
class Listing(ArrayTable):
    """The devices as the results list them.

    A device's power is its share of a meter, plus its source's profile value times `per_level_kva`.
    """

    order: IntArray  # (N, 2) the entry in the study, and the member of its population
    name: np.ndarray[tuple[int], np.dtype[np.str_]]
    kind: np.ndarray[tuple[int], np.dtype[np.str_]]
    bus: IntArray
    meter: IntArray  # or NONE
    meter_share: FloatArray
    source: IntArray  # or NONE
    per_level_kva: ComplexArray
    phase: IntArray  # 0 to 2, or ALL_PHASES, as for chargers, whose cars each have their own

    @classmethod
    def empty(cls) -> "Listing":
        """Return a listing without devices."""
        ids = np.zeros(0, dtype=np.int64)
        text = np.zeros(0, dtype=str)
        return cls(ids.reshape(0, 2), text, text, ids, ids, np.zeros(0), ids, ids.astype(complex), ids)


@dataclass(frozen=True, eq=False)
class ListedCars:
    """The stays of one entry on one feeder that the results list, with the unit, the bus and the phase of each."""

    device: str
    log: ChargingLog
    unit: IntArray
    bus: IntArray
    phase: IntArray
    number: IntArray  # among the entry's listed stays on all feeders


@dataclass(eq=False)
class Assembly:
    """One feeder's devices, to which the study's entries are added one by one.

    With `detail`, every listed device has a meter. Without it, there is one meter for each entry.
    """

    detail: bool
    by_phase: bool  # whether the load flow or a limit tells the phases apart; otherwise every device is on ALL_PHASES
    sources: list[Devices] = field(default_factory=list)
    allocations: list[BusAllocation] = field(default_factory=list)
    batteries: list[Batteries] = field(default_factory=list)
    chargers: list[Chargers] = field(default_factory=list)
    logs: list[ChargingLog] = field(default_factory=list)  # of the chargers, with their history
    inverters: list[Devices] = field(default_factory=list)
    stores: list[Devices] = field(default_factory=list)  # of kinds from other packages
    generators: list[Devices] = field(default_factory=list)
    circuit_names: list[str] = field(default_factory=list)  # of the batteries that have one, in order of unit
    listings: list[Listing] = field(default_factory=list)
    cars: list[ListedCars] = field(default_factory=list)
    storage_meters: list[int] = field(default_factory=list)
    port_of: dict[tuple[int, ...], int] = field(default_factory=dict)  # by bus, group, phase, source and entry
    source_groups: list[int] = field(default_factory=list)  # the innermost limited group of each source, or NONE
    unit_meters: list[IntArray] = field(default_factory=list)
    units: int = 0
    meters: int = 0

    @property
    def controlled(self) -> list[Devices]:
        """The devices that the shards control. Plain batteries are joined into one table for speed, as are chargers."""
        plain = [table for table in self.batteries if not isinstance(table, EquivalentCircuitBatteries)]
        batteries = [Batteries.join(plain)] if plain else []
        chargers = [Chargers.join(self.chargers)] if self.chargers else []
        return [*batteries, *self.circuits, *chargers, *self.inverters, *self.stores]

    @property
    def can_act(self) -> bool:
        """Whether any device can change its power. A battery of no size, as in a sizing, cannot."""
        has_battery = any(batteries.apparent_kva.any() for batteries in self.batteries)
        return bool(has_battery or self.chargers or self.inverters or self.stores or self.generators)

    @property
    def circuits(self) -> list[EquivalentCircuitBatteries]:
        """The batteries that have an equivalent-circuit model."""
        return [table for table in self.batteries if isinstance(table, EquivalentCircuitBatteries)]

    def stored_kwh(self, which: Literal["initial_kwh", "min_kwh", "max_kwh"]) -> float:
        """Return the sum of one energy rating over all batteries."""
        return float(sum(getattr(batteries, which).sum() for batteries in self.batteries))

    def add_source(self, source: Load, allocation: BusAllocation, *, group: int = NONE) -> int:
        """Add a load or a PV plant at the buses of `allocation`, and return its number."""
        self.source_groups.append(group)
        self.sources.append(replace(source, kw_per_level=float(allocation.power_kva.real.sum())))
        self.allocations.append(allocation)
        return len(self.sources) - 1

    def ports(
        self,
        buses: IntArray,
        *,
        group: IntArray | int = NONE,
        phase: IntArray | int = ALL_PHASES,
        source: int = NONE,
        entry: int = NONE,
    ) -> IntArray:
        """Return the port of each device. Devices alike in bus, group, phase and source share one.

        Those that are given the number of their `entry` share no port with any other entry.
        """
        columns = np.broadcast_arrays(buses, group, phase, source, entry)
        keys = zip(*(column.tolist() for column in columns), strict=True)
        return np.array([self.port_of.setdefault(key, len(self.port_of)) for key in keys], dtype=np.int64)

    def new_meters(self, devices: int) -> IntArray:
        """Add the meters for an entry's devices, and return the meter of each device."""
        meter = self.meters + (np.arange(devices) if self.detail else np.zeros(devices, dtype=np.int64))
        self.meters = int(meter[-1]) + 1
        return meter

    def new_units(self, meter: IntArray) -> IntArray:
        """Add a unit behind each of the given meters, and return the units' numbers."""
        self.unit_meters.append(meter)
        self.units += len(meter)
        return np.arange(self.units - len(meter), self.units)
