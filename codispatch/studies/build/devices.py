"""Build simulated devices from the study's `devices`, each on the feeder that supplies its bus."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.load import Load
from codispatch.agents.plugin_device import Stores, StoreTerms
from codispatch.agents.pv import PV, Inverters
from codispatch.grid.wiring import BusAllocation
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.errors import CodispatchError, InputError
from codispatch.model.nesting import Nesting
from codispatch.model.ports import ALL_PHASES, GENERATORS, NONE, PHASES
from codispatch.model.schema.devices import AnyEntry, BatteryEntry, ChargersEntry, GeneratorEntry, LoadEntry, PVEntry
from codispatch.model.schema.extensions import Device, built_in_key, raised_in
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S, Timeline
from codispatch.studies.build.assembly import Assembly, ListedCars, Listing
from codispatch.studies.build.buses import Buses, StudyGrid
from codispatch.studies.build.chargers import Cars, assign_chargers, read_cars, wire_cars
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.limits import groups_by_phase, has_reserve
from codispatch.studies.build.network_profiles import profiled_rows
from codispatch.studies.build.network_rows import LOAD_TABLES, with_totals
from codispatch.studies.build.phases import phase_warnings
from codispatch.studies.build.ratings import battery_maker, generators_of
from codispatch.studies.build.series import measured_series

MOST_DEVICES_IN_DETAIL = 10_000


@dataclass(frozen=True, eq=False)
class _Members:
    """The devices of one entry that are on one feeder."""

    entry_index: int
    number: IntArray  # within the entry
    bus: IntArray
    alone: bool  # whether the entry has a single device, whose name then needs no number


class DeviceBuilder:
    """Adds each entry of the study to the assemblies of its feeders, and records faults in the diagnostics.

    `grid` is None if the network has faults. The data is then still read and checked.
    """

    def __init__(
        self, diagnostics: Diagnostics, grid: StudyGrid | None, run: Timeline, nesting: Nesting[str], first_gate_s: int
    ) -> None:
        self._diagnostics = diagnostics
        self._grid = grid
        self._run = run
        self._nesting = nesting
        self._first_gate_s = first_gate_s
        self._assemblies: list[Assembly] = []

    def build(self) -> list[Assembly]:
        """Return an assembly for each feeder."""
        study = self._diagnostics.study
        buses = [self._buses(index, entry) for index, entry in enumerate(study.devices)]
        detail = study.results.devices
        if detail is None:
            detail = sum(map(len, buses)) <= MOST_DEVICES_IN_DETAIL
        limits_phases = bool(groups_by_phase(study))
        networks = self._grid.networks if self._grid else []
        self._assemblies = [Assembly(detail, by_phase=limits_phases or network.phases == 3) for network in networks]
        kinds: dict[str, Callable[[int, Any, Buses], None]] = {
            "load": self._add_sources,
            "pv": self._add_sources,
            "battery": self._add_batteries,
            "chargers": self._add_chargers,
            "generator": self._add_generators,
        }
        for index, entry in enumerate(study.devices):
            kinds.get(entry.kind, self._add_stores)(index, entry, buses[index])
            if self._grid:
                self._diagnostics.warnings += phase_warnings(self._diagnostics, self._grid, index, buses[index])
        return self._assemblies

    def _group_and_phase(self, assembly: Assembly, entry: LoadEntry | PVEntry | BatteryEntry) -> dict[str, int]:
        return {"group": self._nesting.innermost.get(entry.name, NONE), "phase": _phase_of(assembly, entry)}

    def _separate_entry(self, index: int) -> int:
        """Return the number of an entry of storage if it needs ports of its own, as under a reserve, or else NONE."""
        return index if has_reserve(self._diagnostics.study) else NONE

    def _buses(self, index: int, entry: AnyEntry | Device) -> Buses:
        """Return the bus of each of an entry's devices, spread evenly over those named. It is empty after a fault."""
        with self._diagnostics.at("devices", index, "bus"):
            if self._grid:
                buses = self._grid.buses(entry.bus)
                count = getattr(entry, "count", None) or len(buses)
                return buses.take(np.arange(count) * len(buses) // count)
        return Buses.of()

    def _by_feeder(self, index: int, buses: Buses) -> Iterator[tuple[Assembly, _Members]]:
        for feeder, number in self._grid.by_feeder(buses) if self._grid else []:
            yield self._assemblies[feeder], _Members(index, number, buses.bus[number], alone=len(buses) == 1)

    def _add_sources(self, index: int, entry: LoadEntry | PVEntry, buses: Buses) -> None:
        with self._diagnostics.at("devices", index, "series"):
            series = measured_series(self._diagnostics, entry.series, self._run, kind=entry.kind)
            name = f"{entry.name!r} ({entry.series.file.name})"
            self._diagnostics.sources[entry.name] = name, 1.0
            source, per_level_kva = Load(name, series), complex(1)
            if isinstance(entry, LoadEntry):
                per_level_kva = complex(1, np.tan(np.arccos(entry.power_factor)))
                if self._grid and self._grid.nets and not entry.additional:
                    self._diagnostics.warnings += _double_count_warnings(self._grid, entry, buses)
            elif np.nansum(series.values) < 0:
                raise InputError("a PV series is positive, but this one is mostly negative. Add `scale: -1`.")
            else:
                source, per_level_kva = PV(name, series), complex(-1)
            for assembly, members in self._by_feeder(index, buses):
                place = self._group_and_phase(assembly, entry)
                allocation = BusAllocation(members.bus, np.full(len(members.bus), per_level_kva), phase=place["phase"])
                number = assembly.add_source(source, allocation, group=place["group"])
                curtailable = isinstance(entry, PVEntry) and entry.curtailable
                meter, share = _add_inverters(assembly, members, number, series, place) if curtailable else (NONE, 0.0)
                _add_listing(
                    assembly, entry, members, meter=meter, share=share, source=number, per_level_kva=per_level_kva
                )

    def _add_batteries(self, index: int, entry: BatteryEntry, buses: Buses) -> None:
        with self._diagnostics.at("devices", index, "circuit"):
            make_batteries = battery_maker(self._diagnostics, entry)
            for assembly, members in self._by_feeder(index, buses):
                meter = assembly.new_meters(len(members.bus))
                place = self._group_and_phase(assembly, entry)
                port = assembly.ports(members.bus, **place, entry=self._separate_entry(index))
                assembly.batteries.append(make_batteries(assembly.new_units(meter), port))
                assembly.storage_meters += np.unique(meter).tolist()
                _add_listing(assembly, entry, members, meter=meter)
                assembly.circuit_names += assembly.listings[-1].name.tolist() if entry.circuit else []

    def _add_stores(self, index: int, entry: Device, buses: Buses) -> None:
        """Add the devices of a plug-in kind."""
        with self._diagnostics.at("devices", index):
            for assembly, members in self._by_feeder(index, buses):
                meter = assembly.new_meters(len(members.bus))
                group = self._nesting.innermost.get(entry.name, NONE)
                port = assembly.ports(members.bus, group=group, entry=self._separate_entry(index))
                assembly.stores.append(
                    _plugin_stores(entry, members.number, assembly.new_units(meter), port, self._run)
                )
                _add_listing(assembly, entry, members, meter=meter)

    def _add_generators(self, index: int, entry: GeneratorEntry, buses: Buses) -> None:
        for assembly, members in self._by_feeder(index, buses):
            meter = assembly.new_meters(len(members.bus))
            unit, port = assembly.new_units(meter), assembly.ports(members.bus, source=GENERATORS)
            assembly.generators.append(generators_of(self._diagnostics, entry, unit, port))
            _add_listing(assembly, entry, members, meter=meter)

    def _add_chargers(self, index: int, entry: ChargersEntry, buses: Buses) -> None:
        """Spread the log's chargers over the entry's buses, and add their stays to each feeder."""
        with self._diagnostics.at("devices", index, "sessions"):
            cars = read_cars(self._diagnostics, entry, self._run, first_gate_s=self._first_gate_s)
            if not self._grid or not len(buses):
                return
            place = assign_chargers(cars.log, len(buses))
            cars = wire_cars(self._diagnostics, cars, self._grid, buses)
            listed_number = np.cumsum(cars.during) - 1
            stays_by_feeder = dict(self._grid.by_feeder(buses.take(place)))
            for feeder, places in self._grid.by_feeder(buses):
                assembly = self._assemblies[feeder]
                rows = stays_by_feeder.get(feeder, place[:0])
                if len(buses) > 1:
                    self._add_idle_ports(feeder, entry, buses.bus[places])
                if len(rows) or len(buses) == 1:
                    rows = rows[np.argsort(place[rows], kind="stable")]  # Meters rise with the units.
                    used, member_of_stay = np.unique(place[rows], return_inverse=True) if len(rows) else (places, rows)
                    members = _Members(index, used, buses.bus[used], alone=len(buses) == 1)
                    self._add_cars(assembly, members, cars.take(rows), member_of_stay, listed_number[rows])

    def _add_idle_ports(self, feeder: int, entry: ChargersEntry, buses: IntArray) -> None:
        """Add the ports that an entry's cars might use, or a plan's zones would tell which are yet to be used.

        In a three-phase network those are four at each bus, so they are left out for a planner without zones.
        """
        assert self._grid is not None
        phases = [ALL_PHASES]
        if self._grid.networks[feeder].phases == 3:
            phases = [ALL_PHASES, *range(3)] if built_in_key(self._diagnostics.study.plan, "zones") else []
        for phase in phases:
            self._assemblies[feeder].ports(buses, group=self._nesting.innermost.get(entry.name, NONE), phase=phase)

    def _add_cars(
        self, assembly: Assembly, members: _Members, cars: Cars, member_of_stay: IntArray, number: IntArray
    ) -> None:
        """Add some stays to a feeder. A member is all the entry's chargers at one bus."""
        meter = assembly.new_meters(len(members.bus))
        bus = members.bus[member_of_stay]
        during = cars.during
        unit = assembly.new_units(meter[member_of_stay])
        port = assembly.ports(bus, group=cars.groups(self._nesting), phase=cars.phase)
        assembly.chargers.append(cars.chargers(unit, port))
        assembly.logs.append(cars.log)
        assembly.cars.append(
            ListedCars(
                cars.entry.name, cars.log.take(during), unit[during], bus[during], cars.phase[during], number[during]
            )
        )
        _add_listing(assembly, cars.entry, members, meter=meter)


def _phase_of(assembly: Assembly, entry: AnyEntry | Device) -> int:
    """Return the index of a load's, a PV plant's or a battery's phase, if it has one and the feeder can tell."""
    phase = None if isinstance(entry, ChargersEntry) else built_in_key(entry, "phase")
    return PHASES.index(phase) if phase and assembly.by_phase else ALL_PHASES


def _double_count_warnings(grid: StudyGrid, entry: LoadEntry, buses: Buses) -> Iterator[str]:
    """Warn if a load stands where the network has one that the study does not drive, since both may be one customer."""
    for position, table in product(np.unique(buses.net).tolist(), LOAD_TABLES):
        loads = with_totals(grid.net_at(position)[table], table)
        loads = loads[loads.in_service.astype(bool) & loads.bus.isin(buses.bus[buses.net == position])]
        power_kw = 1000 * (loads.p_mw * loads.scaling + profiled_rows(loads).reindex(loads.index, fill_value=0))
        if len(rows := loads.index[power_kw != 0]):
            yield (
                f"The load {entry.name!r} comes on top of the {power_kw.sum():,.6g} kW that {grid.called(position)} "
                f"has at the same bus ({table} {', '.join(map(str, rows[:5]))}{', ...' * (len(rows) > 5)}). If it "
                "meters that load, it is counted twice: give it in `profiles` instead. If not, set `additional: true`."
            )


def _add_inverters(
    assembly: Assembly, members: _Members, source: int, series: Series, place: dict[str, int]
) -> tuple[IntArray, FloatArray]:
    """Add one curtailable inverter for the PV plants at each bus. Return each plant's meter, and its share of it."""
    buses, bus_position, plants = np.unique(members.bus, return_inverse=True, return_counts=True)
    meter = assembly.new_meters(len(buses))
    unit, port = assembly.new_units(meter), assembly.ports(buses, source=source, **place)
    assembly.inverters.append(Inverters(unit, port, plants.astype(float), series))
    return meter[bus_position], 1 / plants[bus_position]


def _add_listing(
    assembly: Assembly,
    entry: AnyEntry | Device,
    members: _Members,
    *,
    meter: IntArray | int = NONE,
    share: FloatArray | float = 1.0,
    source: int = NONE,
    per_level_kva: complex = 0,
) -> None:
    """Add the members to the devices that the results list."""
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
            phase=np.full(count, _phase_of(assembly, entry)),
        )
    )


def _plugin_stores(entry: Device, members: IntArray, unit: IntArray, port: IntArray, run: Timeline) -> Stores:
    """Build the stores of a device kind from another package. Try its first day, so that most faults show early."""
    with _plugin_errors(entry):
        initial_kwh = _checked_array(entry.initial_kwh(members.copy()), "initial_kwh", members.shape)
    _plugin_terms(entry, members, run.window(0, DAY_S // run.step_s))
    return Stores(unit, port, members, initial_kwh, partial(_plugin_terms, entry))


def _plugin_terms(entry: Device, members: IntArray, timeline: Timeline) -> StoreTerms:
    """Ask a plug-in for its members' bounds over a timeline, and check them."""
    times = pd.to_datetime(timeline.starts_s, unit="s", utc=True).tz_convert(timeline.zone)
    with _plugin_errors(entry):
        given = vars(entry.bounds(members.copy(), times)).copy()
        efficiency = _checked_array(given.pop("efficiency"), "efficiency", members.shape)
        shape = len(members), timeline.steps
        terms = StoreTerms(
            **{name: _checked_array(values, name, shape) for name, values in given.items()}, efficiency=efficiency
        )
        rules = {
            "power_min_kw ≤ 0 ≤ power_max_kw": (terms.power_min_kw <= 0) & (terms.power_max_kw >= 0),
            "0 ≤ energy_min_kwh ≤ energy_max_kwh": (terms.energy_min_kwh >= 0)
            & (terms.energy_min_kwh <= terms.energy_max_kwh),
            "use_kw ≥ 0": terms.use_kw >= 0,
            "0 < efficiency ≤ 1": (efficiency > 0) & (efficiency <= 1),
        }
        if broken := [rule for rule, holds in rules.items() if not holds.all()]:
            raise ValueError(f"its bounds must keep {' and '.join(broken)}")
    return terms


def _checked_array(given: object, name: str, shape: tuple[int, ...]) -> FloatArray:
    """Return a plug-in's answer as finite numbers of the given shape."""
    values = np.asarray(given, dtype=float)
    try:
        values = np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {values.shape}, which does not broadcast to {shape}") from None
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is not finite")
    return values.copy()


@contextmanager
def _plugin_errors(entry: Device) -> Iterator[None]:
    """Turn any exception of a plug-in into an `InputError` that names its entry."""
    try:
        yield
    except CodispatchError:
        raise
    except Exception as error:
        cause = raised_in(entry, error)
        raise InputError(
            f"the {entry.kind} {entry.name!r} fails ({cause}). Check its keys, and its package."
        ) from error
