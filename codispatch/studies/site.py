"""A study's network, split into feeders, and the buses that its entries name."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from codispatch.agents.feeder import Reference
from codispatch.grid.network import RadialNetwork
from codispatch.model.arrays import IntArray
from codispatch.model.errors import InputError
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.devices import LOAD_BUSES
from codispatch.studies.findings import Findings

SINGLE_FEEDER = "site"


@dataclass(frozen=True, eq=False)
class Site:
    names: list[str]
    networks: list[RadialNetwork]
    references: list[Reference | None]
    net: Any = None  # pandapower's, if the study has a network

    @classmethod
    def single_bus(cls) -> "Site":
        return cls([SINGLE_FEEDER], [RadialNetwork.single_bus()], [None])

    def feeder_of(self, buses: IntArray) -> IntArray:
        """The feeder that supplies each bus, or −1."""
        feeder = np.full(len(buses), -1)
        for index, network in enumerate(self.networks):
            feeder[np.isin(buses, list(network.node_of_bus))] = index
        return feeder

    def by_feeder(self, buses: IntArray) -> list[tuple[int, IntArray]]:
        """Each feeder that supplies some of the buses, with their positions."""
        feeder = self.feeder_of(buses)
        return [(own, np.flatnonzero(feeder == own)) for own in np.unique(feeder[feeder >= 0]).tolist()]

    def buses(self, named: tuple[int | str, ...] | None) -> IntArray:
        """The indices of buses that are given by index, by name, or as all that have a load."""
        if self.net is None:
            if named is not None:
                raise InputError("there is no network, so there are no buses. Add `network`, or remove this key.")
            return np.zeros(1, dtype=np.int64)
        if named is None:
            raise InputError(f"a device on a network needs a bus. Give its index or name, or `{LOAD_BUSES}`.")
        found: list[int] = []
        faults: list[str] = []
        for bus in named:
            try:
                found += self._load_buses() if bus == LOAD_BUSES else [self._bus(bus)]
            except InputError as error:
                faults += error.faults
        if faults:
            raise InputError(*faults)
        return np.array(found, dtype=np.int64)

    def _load_buses(self) -> list[int]:
        buses = np.unique(self.net.load.bus[self.net.load.in_service].to_numpy(np.int64))
        if not (supplied := buses[self.feeder_of(buses) >= 0].tolist()):
            raise InputError("the network has no load in service. Name the buses.")
        return supplied

    def _bus(self, bus: int | str) -> int:
        table = self.net.bus
        if isinstance(bus, str):
            matches = table.index[table.name.astype(str) == bus].tolist()
            if not matches:
                raise InputError(
                    f"no bus is named {bus!r}. {suggestion(bus, [LOAD_BUSES, *table.name.dropna().astype(str)])}"
                )
            if len(matches) > 1:
                raise InputError(f"{len(matches)} buses are named {bus!r}. Give the index, such as {matches[0]}.")
            bus = int(matches[0])
        if bus not in table.index:
            nearest = sorted(sorted(table.index.tolist(), key=lambda index: abs(index - bus))[:3])
            raise InputError(f"the network has no bus {bus}. The nearest indices are {', '.join(map(str, nearest))}.")
        if self.feeder_of(np.array([bus]))[0] < 0:
            raise InputError(f"bus {bus} is out of service, or cut off from every slack. Choose another.")
        return bus


def open_site(findings: Findings) -> Site | None:
    """None if the network has faults. The rows that a profile drives count as no constant load."""
    study = findings.study
    if study.network is None:
        if study.limits.model_fields_set & {"min_voltage_pu", "max_voltage_pu", "max_loading_percent"}:
            findings.warnings.append("Without a network, the limits on voltage and loading do not apply.")
        return Site.single_bus()
    from codispatch.grid.islands import LimitOverrides, split_islands
    from codispatch.grid.library import open_network
    from codispatch.grid.support import cautions

    with findings.at("network"):
        net = open_network(study.network)
        for profile in study.profiles:
            table = net[profile.table]
            table.loc[table.index.isin(profile.elements or table.index), "scaling"] = 0.0
        limits = study.limits
        islands = split_islands(
            net, LimitOverrides(limits.min_voltage_pu, limits.max_voltage_pu, limits.max_loading_percent)
        )
        site = Site(
            names=[island.name for island in islands],
            networks=[island.network for island in islands],
            references=[Reference(net, island.ext_grid) for island in islands],
            net=net,
        )
        findings.warnings += cautions(net)
        if cut_off := int((site.feeder_of(net.load.bus[net.load.in_service].to_numpy(np.int64)) < 0).sum()):
            findings.warnings.append(f"No slack supplies {cut_off} of the network's loads. They are left out.")
        return site
    return None
