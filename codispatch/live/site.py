"""The description of a live site: a study whose entries are connected to real devices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from codispatch.model.ports import PHASES
from codispatch.model.schema.devices import BatteryEntry, ChargersEntry
from codispatch.model.schema.live import Charger, Live
from codispatch.model.schema.study import Key, Study

DATA_KEYS = {"load": "series", "pv": "series", "chargers": "sessions"}
"""The key that names an entry's data file, by the entry's kind."""

Faults = Iterator[tuple[Key, str]]
"""Each fault's place in the site file, and its cause and cure."""


@dataclass(frozen=True, eq=False)
class LiveSite:
    """A checked site file, as `site_file.load_site` returns it."""

    study: Study  # An entry without a data file names the site file as a placeholder.
    live: Live
    entries_with_history: frozenset[str]  # those that name a real file, with the history from before the database
    content: dict[str, Any]  # the file without `live`, and with the defaults in which a site differs from a study
    path: Path  # absolute

    @property
    def folder(self) -> Path:
        """The folder in which the site file's relative paths start."""
        return self.path.parent

    @property
    def step_s(self) -> int:
        """The length of a plan's step."""
        return int(self.study.step.total_seconds())

    @property
    def tick_s(self) -> int:
        """The interval at which the planner gives new set-points."""
        return int((self.study.tick or self.study.step).total_seconds())

    @property
    def period_s(self) -> float:
        """The interval at which the safety loop runs."""
        return self.live.period.total_seconds()

    @property
    def max_reading_age_s(self) -> float:
        """The age beyond which a Modbus device's last reading is not used, and the device counts as silent."""
        return 3 * self.period_s + 4

    @property
    def kw_per_a(self) -> float:
        """The power of one ampere on one phase."""
        return self.study.voltage_v / 1000

    @property
    def fuse_a(self) -> float:
        """The current limit of each phase. Without `limits.current_a`, each phase has a third of `limits.import_kw`."""
        limits = self.study.limits
        return (limits.import_kw or 0) / 3 / self.kw_per_a if limits.current_a is None else limits.current_a

    @property
    def fixed_reserve_a(self) -> float:
        """The current on each phase that chargers and batteries never get. Dynamic load management withholds none."""
        return self.live.reserve_a if self.live.load_management == "static" else 0.0

    @property
    def reserve_kw(self) -> float:
        """The power of `reserve_a` on three phases."""
        return 3 * self.live.reserve_a * self.kw_per_a

    @cached_property
    def charger_entries(self) -> dict[str, ChargersEntry]:
        """The entries of the kind `chargers`, by name."""
        return {entry.name: entry for entry in self.study.devices if isinstance(entry, ChargersEntry)}

    @cached_property
    def batteries(self) -> dict[str, BatteryEntry]:
        """The entries of the kind `battery`, by name."""
        return {entry.name: entry for entry in self.study.devices if isinstance(entry, BatteryEntry)}

    @cached_property
    def source_signs(self) -> dict[str, int]:
        """The sign with which each load (+1) and PV plant (−1) adds to the import, by name."""
        signs = {"load": 1, "pv": -1}
        return {entry.name: signs[entry.kind] for entry in self.study.devices if entry.kind in signs}

    @cached_property
    def residual_load(self) -> str:
        """The name of the load that stands for all that the site's meter measures and no other device does."""
        return next(name for name in self.source_signs if name not in self.live.modbus)

    @property
    def connectors(self) -> list[tuple[Charger, int]]:
        """Every connector, as its charger and its number from 1."""
        return [(charger, index + 1) for charger in self.live.chargers for index in range(charger.connectors)]

    def entry_of(self, charger: Charger) -> ChargersEntry:
        """Return the entry to which a charger belongs."""
        return self.charger_entries[charger.entry or next(iter(self.charger_entries))]

    def chargers_of(self, entry: str) -> list[Charger]:
        """Return the chargers that belong to an entry."""
        return [charger for charger in self.live.chargers if self.entry_of(charger).name == entry]

    def phases_at(self, charger: Charger) -> tuple[int, ...]:
        """Return the indices of the site's phases at a charger's L1, L2 and L3."""
        if charger.rotation:
            return tuple(map(PHASES.index, charger.rotation))
        entry = self.entry_of(charger)
        first = PHASES.index(entry.wiring.get(charger.id, entry.phase or "L1"))
        return first, (first + 1) % 3, (first + 2) % 3

    def with_options(self, port: int | None, *, watch_only: bool) -> "LiveSite":
        """Return the site with the command line's `--port` and `--watch-only` applied."""
        http = self.live.http if port is None else self.live.http.model_copy(update={"port": port})
        changes = {"http": http, "watch_only": watch_only or self.live.watch_only}
        return replace(self, live=self.live.model_copy(update=changes))


def connector_name(charger: Charger, number: int) -> str:
    """Return the name by which the API knows a connector: its charger's id, and its number if there are several."""
    return charger.id if charger.connectors == 1 else f"{charger.id}:{number}"
