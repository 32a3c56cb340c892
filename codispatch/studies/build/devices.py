"""From the study's `devices` to simulated devices, dealt to their feeders."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from codispatch.agents.load import Load
from codispatch.agents.pv import PV, Inverters
from codispatch.grid.wiring import BusAllocation
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.errors import InputError
from codispatch.model.nesting import Nesting
from codispatch.model.ports import GENERATORS, NONE
from codispatch.model.schema.devices import AnyEntry, BatteryEntry, ChargersEntry, GeneratorEntry, LoadEntry, PVEntry
from codispatch.model.schema.extensions import Device
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline
from codispatch.studies.build.assembly import Assembly, ListedCars, Listing
from codispatch.studies.build.buses import Buses, StudyGrid
from codispatch.studies.build.charger_placement import assign_chargers
from codispatch.studies.build.chargers import Cars, read_cars
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.groups import phase_index
from codispatch.studies.build.plugin_devices import stores_of
from codispatch.studies.build.ratings import battery_maker, generators_of
from codispatch.studies.build.series import measured_series

MOST_DEVICES_IN_DETAIL = 10_000


@dataclass(frozen=True, eq=False)
class _Members:
    """Those of an entry's devices that stand on one feeder."""

    entry_index: int
    number: IntArray  # within the entry
    bus: IntArray
    alone: bool


class Builder:
    """Faults go to the findings. With a faulty network, which leaves no site, the data is still read and checked."""

    def __init__(
        self,
        diagnostics: Diagnostics,
        site: StudyGrid | None,
        run: Timeline,
        nesting: Nesting[str],
        *,
        first_gate_s: int,
        foresight: bool,
    ) -> None:
        self._diagnostics, self._site, self._run = diagnostics, site, run
        self._nesting, self._first_gate_s, self._foresight = nesting, first_gate_s, foresight
        self._assemblies: list[Assembly] = []

    def build(self) -> list[Assembly]:
        study = self._diagnostics.study
        buses = [self._buses(index, entry) for index, entry in enumerate(study.devices)]
        detail = (
            sum(map(len, buses)) <= MOST_DEVICES_IN_DETAIL if study.results.devices is None else study.results.devices
        )
        self._assemblies = [Assembly(detail) for _ in (self._site.names if self._site else [])]
        kinds: dict[str, Callable[[int, Any, Buses], None]] = {
            "load": self._add_sources,
            "pv": self._add_sources,
            "battery": self._add_batteries,
            "chargers": self._add_chargers,
            "generator": self._add_generators,
        }
        for index, entry in enumerate(study.devices):
            kinds.get(entry.kind, self._add_stores)(index, entry, buses[index])
        return self._assemblies

    def _place(self, entry: LoadEntry | PVEntry | BatteryEntry) -> dict[str, int]:
        group = self._nesting.innermost.get(entry.name, NONE)
        return {"group": group, "phase": phase_index(self._diagnostics.study, entry.phase)}

    def _buses(self, index: int, entry: AnyEntry | Device) -> Buses:
        """The bus of each of an entry's devices; none if they cannot be placed."""
        with self._diagnostics.at("devices", index, "bus"):
            if self._site:
                buses = self._site.buses(entry.bus)
                count = getattr(entry, "count", None) or len(buses)
                return buses.take(np.arange(count) * len(buses) // count)
        return Buses.of()

    def _by_feeder(self, index: int, buses: Buses) -> Iterator[tuple[Assembly, _Members]]:
        for feeder, number in self._site.by_feeder(buses) if self._site else []:
            yield self._assemblies[feeder], _Members(index, number, buses.bus[number], alone=len(buses) == 1)

    def _add_sources(self, index: int, entry: LoadEntry | PVEntry, buses: Buses) -> None:
        with self._diagnostics.at("devices", index, "series"):
            series = measured_series(self._diagnostics, entry.series, self._run, kind=entry.kind)
            name = f"{entry.name!r} ({entry.series.file.name})"
            self._diagnostics.sources[entry.name] = name, 1.0
            source, per_level_kva = Load(name, series), complex(1)
            if isinstance(entry, LoadEntry):
                per_level_kva = complex(1, np.tan(np.arccos(entry.power_factor)))
            elif np.nansum(series.values) < 0:
                raise InputError("a PV series is positive, but this one is mostly negative. Add `scale: -1`.")
            else:
                source, per_level_kva = PV(name, series), complex(-1)
            for assembly, members in self._by_feeder(index, buses):
                spread, place = BusAllocation(members.bus, np.full(len(members.bus), per_level_kva)), self._place(entry)
                number = assembly.add_source(source, spread, **place)
                curtailable = isinstance(entry, PVEntry) and entry.curtailable
                meter, share = _add_inverters(assembly, members, number, series, place) if curtailable else (NONE, 0.0)
                _list(assembly, entry, members, meter=meter, share=share, source=number, per_level_kva=per_level_kva)

    def _add_batteries(self, index: int, entry: BatteryEntry, buses: Buses) -> None:
        with self._diagnostics.at("devices", index, "circuit"):
            make = battery_maker(self._diagnostics, entry)
            for assembly, members in self._by_feeder(index, buses):
                meter = assembly.new_meters(len(members.bus))
                assembly.batteries.append(
                    make(assembly.new_units(meter), assembly.ports(members.bus, **self._place(entry)))
                )
                assembly.storage_meters += np.unique(meter).tolist()
                _list(assembly, entry, members, meter=meter)
                assembly.circuit_names += assembly.listings[-1].name.tolist() if entry.circuit else []

    def _add_stores(self, index: int, entry: Device, buses: Buses) -> None:
        with self._diagnostics.at("devices", index):
            for assembly, members in self._by_feeder(index, buses):
                meter = assembly.new_meters(len(members.bus))
                port = assembly.ports(members.bus, group=self._nesting.innermost.get(entry.name, NONE))
                assembly.stores.append(stores_of(entry, members.number, assembly.new_units(meter), port, self._run))
                _list(assembly, entry, members, meter=meter)

    def _add_generators(self, index: int, entry: GeneratorEntry, buses: Buses) -> None:
        for assembly, members in self._by_feeder(index, buses):
            meter = assembly.new_meters(len(members.bus))
            unit, port = assembly.new_units(meter), assembly.ports(members.bus, source=GENERATORS)
            assembly.generators.append(generators_of(self._diagnostics, entry, unit, port))
            _list(assembly, entry, members, meter=meter)

    def _add_chargers(self, index: int, entry: ChargersEntry, buses: Buses) -> None:
        with self._diagnostics.at("devices", index, "sessions"):
            cars = read_cars(
                self._diagnostics, entry, self._run, first_gate_s=self._first_gate_s, foresight=self._foresight
            )
            if not self._site or not len(buses):
                return
            place, number = assign_chargers(cars.log, len(buses)), np.cumsum(cars.during) - 1
            stays = dict(self._site.by_feeder(buses.take(place)))
            for feeder, places in self._site.by_feeder(buses):
                assembly, rows = self._assemblies[feeder], stays.get(feeder, place[:0])
                if len(buses) > 1:  # Or a plan's zones would tell at which of them a charger is yet to be used.
                    assembly.ports(buses.bus[places], group=self._nesting.innermost.get(entry.name, NONE))
                if len(rows) or len(buses) == 1:
                    rows = rows[np.argsort(place[rows], kind="stable")]  # Meters rise with the units.
                    used, at = np.unique(place[rows], return_inverse=True) if len(rows) else (places, rows)
                    members = _Members(index, used, buses.bus[used], alone=len(buses) == 1)
                    self._add_cars(assembly, members, cars.take(rows), at, number[rows])

    def _add_cars(self, assembly: Assembly, members: _Members, cars: Cars, at: IntArray, number: IntArray) -> None:
        """A member is the chargers at one bus, and `at` gives that of each stay."""
        meter, bus, during = assembly.new_meters(len(members.bus)), members.bus[at], cars.during
        unit = assembly.new_units(meter[at])
        port = assembly.ports(bus, group=cars.groups(self._nesting), phase=cars.phase)
        assembly.chargers.append(cars.chargers(unit, port))
        assembly.logs.append(cars.log)
        assembly.cars.append(
            ListedCars(cars.entry.name, cars.log.take(during), unit[during], bus[during], number[during])
        )
        _list(assembly, cars.entry, members, meter=meter)


def _add_inverters(
    assembly: Assembly, members: _Members, source: int, series: Series, place: dict[str, int]
) -> tuple[IntArray, FloatArray]:
    """Gives each plant's meter, and its share of it."""
    buses, at, plants = np.unique(members.bus, return_inverse=True, return_counts=True)
    meter = assembly.new_meters(len(buses))
    unit, port = assembly.new_units(meter), assembly.ports(buses, source=source, **place)
    assembly.inverters.append(Inverters(unit, port, plants.astype(float), series))
    return meter[at], 1 / plants[at]


def _list(
    assembly: Assembly,
    entry: AnyEntry | Device,
    members: _Members,
    *,
    meter: IntArray | int = NONE,
    share: FloatArray | float = 1.0,
    source: int = NONE,
    per_level_kva: complex = 0,
) -> None:
    count = len(members.bus)
    assembly.listings.append(
        Listing(
            order=np.stack([np.full(count, members.entry_index), members.number], axis=1),
            name=np.array([entry.name if members.alone else f"{entry.name}.{n + 1}" for n in members.number]),
            kind=np.full(count, entry.kind),
            bus=members.bus,
            meter=np.broadcast_to(meter, count),
            meter_share=np.broadcast_to(share, count),
            source=np.full(count, source),
            per_level_kva=np.full(count, per_level_kva, dtype=complex),
        )
    )
