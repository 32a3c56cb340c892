"""A study's networks, split into feeders, and the buses that its entries name."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from heapq import nsmallest
from typing import Any

import numpy as np

from codispatch.agents.config import PandapowerReference
from codispatch.grid.network import Network
from codispatch.grid.radial_network import RadialNetwork
from codispatch.grid.wiring import Unsupplied
from codispatch.model.arrays import ArrayTable, BoolArray, IntArray
from codispatch.model.errors import InputError
from codispatch.model.ports import ALL_PHASES
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.devices import LOAD_BUSES
from codispatch.model.schema.networks import SEPARATOR
from codispatch.studies.build.diagnostics import Diagnostics
from codispatch.studies.build.network_rows import load_buses, one_phase_load_phases

SINGLE_FEEDER = "site"
GIVEN_SCALING = "given_scaling"
"""The column that keeps, in a table with a profile, the `scaling` that each row had before it was driven."""
_MOST_FAULTS = 10  # Of one list of buses. Each searches the network for a suggestion.


@dataclass(frozen=True, eq=False)
class Buses(ArrayTable):
    """Some buses, which may lie in different networks."""

    net: IntArray  # the position of each one's network in the study
    bus: IntArray  # its index there

    @classmethod
    def of(cls, bus: Any = (), net: int = 0) -> "Buses":
        """Return the given buses of one network."""
        return cls(np.full(len(bus), net), np.array(bus, dtype=np.int64))


@dataclass(frozen=True, eq=False)
class StudyGrid:
    """A study's networks as feeders, with the look-up of the buses that its entries name.

    The three lists have an item for each feeder. A feeder's reference tells which pandapower network it lies in.
    """

    names: list[str]
    networks: list[Network]
    references: list[PandapowerReference | None]
    nets: dict[str, Any] = field(default_factory=dict)  # pandapower's, by name, in the study's order
    unsupplied: Unsupplied = field(default_factory=Unsupplied)

    @classmethod
    def single_bus(cls) -> "StudyGrid":
        """Return the grid of a study without a network: one feeder of one bus."""
        return cls([SINGLE_FEEDER], [RadialNetwork.single_bus()], [None])

    def feeder_of(self, buses: Buses) -> IntArray:
        """Return the feeder that supplies each bus, or −1."""
        pairs = zip(buses.net.tolist(), buses.bus.tolist(), strict=True)
        return np.array([self._feeder_of_bus[net].get(bus, -1) for net, bus in pairs], dtype=np.int64)

    def by_feeder(self, buses: Buses) -> list[tuple[int, IntArray]]:
        """Return each feeder that supplies some of the buses, with their positions in `buses`."""
        feeder_of_bus = self.feeder_of(buses)
        order = np.argsort(feeder_of_bus, kind="stable")
        feeders, first = np.unique(feeder_of_bus[order], return_index=True)
        groups = zip(feeders.tolist(), np.split(order, first)[1:], strict=True)
        return [(feeder, positions) for feeder, positions in groups if feeder >= 0]

    def buses(self, named: tuple[int | str, ...] | None) -> Buses:
        """Return the buses that an entry names: by index, by name, or as all that have a load.

        Each may follow the name of its network.
        """
        if not self.nets:
            if named is not None:
                raise InputError("there is no network, so there are no buses. Add `network`, or remove this key.")
            return Buses.of([0])
        if named is None:
            raise InputError(f"a device on a network needs a bus. Give its index or name, or `{LOAD_BUSES}`.")
        pairs: list[tuple[int, int]] = []
        faults: list[str] = []
        for bus in named:
            try:
                pairs += self._resolve(bus)
            except InputError as error:
                faults += error.faults
                if len(faults) >= _MOST_FAULTS:
                    break
        if faults:
            raise InputError(*faults)
        return Buses(*np.array(pairs, dtype=np.int64).T)

    def load_phases(self, buses: Buses) -> IntArray:
        """Return the phase of the network's one-phase loads at each bus, or ALL_PHASES if there is no single one."""
        by_net = {net: one_phase_load_phases(self.net_at(net)) for net in np.unique(buses.net).tolist()}
        pairs = zip(buses.net.tolist(), buses.bus.tolist(), strict=True)
        return np.array([by_net[net].get(bus, ALL_PHASES) for net, bus in pairs], dtype=np.int64)

    def is_three_phase(self, buses: Buses) -> BoolArray:
        """Return whether the network at each of some supplied buses is solved in three phases."""
        return np.array([self.networks[feeder].phases == 3 for feeder in self.feeder_of(buses).tolist()], dtype=bool)

    def position(self, name: str) -> int:
        """Return the position of a network in the study."""
        if name not in self._positions:
            raise InputError(f"no network is named {name!r}. {suggestion(name, list(self.nets))}")
        return self._positions[name]

    def net_at(self, position: int) -> Any:
        """Return the pandapower network at a position in the study."""
        return self.nets[self._net_names[position]]

    def called(self, position: int) -> str:
        """Return the words by which a message names a network."""
        return f"the network {self._net_names[position]!r}" if len(self.nets) > 1 else "the network"

    @cached_property
    def _net_names(self) -> list[str]:
        return list(self.nets)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.nets)}

    @cached_property
    def _feeder_of_bus(self) -> list[dict[int, int]]:
        """The feeder of each supplied bus, for each network."""
        positions = {id(net): position for position, net in enumerate(self.nets.values())}
        tables: list[dict[int, int]] = [{} for _ in range(len(self.nets) or 1)]
        for feeder, (network, reference) in enumerate(zip(self.networks, self.references, strict=True)):
            tables[positions[id(reference.net)] if reference else 0].update(dict.fromkeys(network.node_of_bus, feeder))
        return tables

    @cached_property
    def _buses_by_name(self) -> dict[tuple[int, str], list[int]]:
        buses = defaultdict(list)
        for position, net in enumerate(self.nets.values()):
            for bus, name in net.bus.name.dropna().items():
                buses[position, str(name)].append(int(bus))
        return dict(buses)

    def _resolve(self, bus: int | str) -> list[tuple[int, int]]:
        if bus == LOAD_BUSES:
            return self._load_buses(range(len(self.nets)))
        net, local_name = self._split_name(bus)
        if local_name == LOAD_BUSES:
            return self._load_buses(range(net, net + 1))
        return [(net, self._bus_index(net, local_name))]

    def _split_name(self, bus: int | str) -> tuple[int, int | str]:
        """Split a reference to a bus into the network's position and the rest. A bus's name may hold the separator."""
        name, separator, rest = str(bus).partition(SEPARATOR)
        if len(self.nets) == 1 and (not separator or name not in self.nets or (0, bus) in self._buses_by_name):
            return 0, bus
        if not separator:
            example = f"{self._net_names[0]}{SEPARATOR}{bus}"
            raise InputError(f"there are several networks, so say in which the bus {bus!r} lies, as in {example!r}.")
        return self.position(name), int(rest) if rest.isdecimal() and len(rest) < 19 else rest

    def _load_buses(self, nets: range) -> list[tuple[int, int]]:
        buses = ((net, bus) for net in nets for bus in load_buses(self.net_at(net)))
        if not (supplied := [(net, bus) for net, bus in buses if bus in self._feeder_of_bus[net]]):
            owner = f"{self.called(nets[0])} has no" if len(nets) == 1 else "no network has a"
            raise InputError(f"{owner} load in service. Name the buses.")
        return supplied

    def _bus_index(self, net: int, bus: int | str) -> int:
        """Return the index of a supplied bus that is given by name or index."""
        of = f" of {self.called(net)}" if len(self.nets) > 1 else ""
        if isinstance(bus, str):
            matches = self._buses_by_name.get((net, bus))
            if not matches:
                names = [LOAD_BUSES, *self.net_at(net).bus.name.dropna().astype(str)]
                raise InputError(f"no bus{of} is named {bus!r}. {suggestion(bus, names)}")
            if len(matches) > 1:
                raise InputError(f"{len(matches)} buses{of} are named {bus!r}. Give the index, such as {matches[0]}.")
            bus = matches[0]
        if bus in self._feeder_of_bus[net]:
            return bus
        if bus in (indices := self.net_at(net).bus.index.tolist()):
            raise InputError(f"bus {bus}{of} is out of service, or cut off from every slack. Choose another.")
        nearest = ", ".join(map(str, sorted(nsmallest(3, indices, key=lambda index: abs(index - bus)))))
        raise InputError(f"{self.called(net)} has no bus {bus}. The nearest indices are {nearest}.")


def open_grid(diagnostics: Diagnostics) -> StudyGrid | None:
    """Return the study's feeders, or None if a network has faults.

    With several networks, each feeder's name starts with that of its network.
    """
    study = diagnostics.study
    faults = len(diagnostics.faults)
    if study.network is None:
        if study.limits.model_fields_set & {"min_voltage_pu", "max_voltage_pu", "max_loading_percent"}:
            diagnostics.warnings.append("Without a network, the limits on voltage and loading do not apply.")
        return StudyGrid.single_bus()
    from codispatch.studies.build.networks import open_networks

    opened = list(open_networks(diagnostics))
    if len(diagnostics.faults) > faults:
        return None
    names = []
    networks = []
    references = list[PandapowerReference | None]()
    for network in opened:
        for island in network.islands:
            full_name = network.name if len(network.islands) == 1 else network.name + SEPARATOR + island.name
            names.append(island.name if len(opened) == 1 else full_name)
            networks.append(island.network)
            references.append(PandapowerReference(network.net, island.ext_grid))
    unsupplied = sum((network.unsupplied for network in opened), Unsupplied())
    return StudyGrid(names, networks, references, {network.name: network.net for network in opened}, unsupplied)
