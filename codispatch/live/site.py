"""Read a site file: a study whose entries are connected to real devices."""

import os
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cached_property
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from codispatch.files.study import parse_file, repeated_names, require_known_format
from codispatch.files.study_faults import describe_faults
from codispatch.model.errors import InputError
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.devices import BatteryEntry, ChargersEntry
from codispatch.model.schema.live import Charger, Live, LiveFile, ModbusDevice
from codispatch.model.schema.study import Key, Origin, Study, place

DATA_KEYS = {"load": "series", "pv": "series", "chargers": "sessions"}
_NO_START = date(2000, 1, 1)

Faults = Iterator[tuple[Key, str]]


@dataclass(frozen=True, eq=False)
class Site:
    study: Study  # An entry without a file names the site file in its place.
    live: Live
    earlier: frozenset[str]  # the entries whose file is real, and holds earlier history
    written: dict[str, Any]  # the file without `live`, and with the defaults in which a site differs from a study
    folder: Path

    @property
    def step_s(self) -> int:
        return int(self.study.step.total_seconds())

    @property
    def tick_s(self) -> int:
        return int((self.study.tick or self.study.step).total_seconds())

    @property
    def period_s(self) -> float:
        return self.live.period.total_seconds()

    @property
    def silence_s(self) -> float:
        """After which a Modbus device's last reading counts no more."""
        return 3 * self.period_s + 4

    @property
    def kw_per_a(self) -> float:
        """On one phase."""
        return self.study.voltage_v / 1000

    @cached_property
    def garages(self) -> dict[str, ChargersEntry]:
        return {entry.name: entry for entry in self.study.devices if isinstance(entry, ChargersEntry)}

    @cached_property
    def batteries(self) -> dict[str, BatteryEntry]:
        return {entry.name: entry for entry in self.study.devices if isinstance(entry, BatteryEntry)}

    @cached_property
    def sources(self) -> dict[str, int]:
        """The sign with which each load and PV entry adds to the import."""
        signs = {"load": 1, "pv": -1}
        return {entry.name: signs[entry.kind] for entry in self.study.devices if entry.kind in signs}

    @cached_property
    def remainder(self) -> str:
        """The load that stands for all that the meter sees and no other device does."""
        return next(name for name in self.sources if name not in self.live.modbus)

    def entry_of(self, charger: Charger) -> ChargersEntry:
        return self.garages[charger.entry or next(iter(self.garages))]

    def chargers_of(self, entry: str) -> list[Charger]:
        return [charger for charger in self.live.chargers if self.entry_of(charger).name == entry]

    def with_options(self, port: int | None, *, watch_only: bool) -> "Site":
        """Those of the command line."""
        http = self.live.http if port is None else self.live.http.model_copy(update={"port": port})
        changes = {"http": http, "watch_only": watch_only or self.live.watch_only}
        return replace(self, live=self.live.model_copy(update=changes))


def outlet_name(charger: Charger, connector: int) -> str:
    return charger.id if charger.connectors == 1 else f"{charger.id}:{connector}"


def load_site(path: str | os.PathLike[str], *, secrets: bool = True) -> Site:
    """Raises `InputError` with every fault of the keys, or else with every fault in how they fit together."""
    from codispatch.live.wiring import wiring_faults

    path = Path(path)
    written, lines = parse_file(path, "site", "timezone, devices and live")
    origin = Origin(str(path), lines)
    require_known_format(written, origin)
    section = {"live": written.pop("live")} if "live" in written else {}
    data, earlier = _as_study(written, path)
    context, faults = {"folder": path.parent, "origin": origin, "secrets": secrets}, list(repeated_names(data, origin))
    parts: list[Any] = []
    for model, content in ((Study, data), (LiveFile, section)):
        try:
            parts.append(model.model_validate(content, context=context))
        except ValidationError as error:
            faults += describe_faults(error, origin, model)
    if faults:
        raise InputError(*faults)
    site = Site(parts[0], parts[1].live, earlier, written, path.parent.absolute())
    found = [*_unsupported(site.study), *_charger_faults(site), *_modbus_faults(site)] or list(wiring_faults(site))
    if found:
        raise InputError(*(f"{place(site.study, *key)}: {cause}" for key, cause in found))
    return site


def _as_study(written: dict[str, Any], path: Path) -> tuple[dict[str, Any], frozenset[str]]:
    """Adds a site's defaults to `written`. The copy also has stand-ins for what only a backtest needs."""
    written.setdefault("tick", "15s" if written.get("step") in ("1min", "60s") else "1min")
    listed = written["devices"] if isinstance(written.get("devices"), list) else []
    rows = [index for index, entry in enumerate(listed) if isinstance(entry, dict)]
    for index in rows:
        if listed[index].get("kind") == "chargers":
            listed[index].setdefault("pilot", "discrete")
    data: dict[str, Any] = {"start": _NO_START, "days": 1} | deepcopy(written)
    earlier = set()
    for entry in (data["devices"][index] for index in rows):
        if (key := DATA_KEYS.get(str(entry.get("kind")))) and key in entry:
            earlier.add(str(entry.get("name")))
        elif key:
            entry[key] = {"file": str(path.absolute())}
    return data, frozenset(earlier)


def _unsupported(study: Study) -> Faults:
    if study.network or study.profiles:
        yield ("network" if study.network else "profiles",), "a live site is a single bus. Remove this key."
    if study.limits.feeders:
        yield ("limits", "feeders"), "a live site has one feeder. Move its limits up, into limits."
    if study.limits.current_a is None and study.limits.import_kw is None:
        yield ("limits",), "a live site needs a limit to guard. Set limits.current_a to the fuse's rating."
    for name in (name for name, group in study.limits.groups.items() if group.export_kw is not None):
        yield ("limits", "groups", name, "export_kw"), "a live site does not guard a group's export. Use current_a."
    now = datetime.now(ZoneInfo(study.timezone))
    offsets = (now.replace(month=month, day=1).utcoffset() for month in (1, 7))
    if any(offset and offset % study.step for offset in offsets):
        yield ("step",), f"live steps count from UTC, so this one misses midnight in {study.timezone}. Use 15min."
    if study.tick == study.step:
        yield ("tick",), "must be shorter than the step, since a real controller cannot see ahead. Use 1min."
    if study.forecast.method == "perfect":
        yield ("forecast", "method"), "perfect reads the future, which a live site cannot. Choose another."
    if not study.track.runs_live:
        yield ("track", "method"), f"{study.track.method} does not run live. Use direct or reschedule."
    if study.replan and "forecast" in study.replan.when:
        yield ("replan", "when"), "a live site does not watch for new forecasts. Use replan.every."
    for index, entry in enumerate(study.devices):
        if entry.kind not in ("load", "pv", "battery", "chargers"):
            yield ("devices", index, "kind"), f"a {entry.kind} cannot be run live. Remove it."
        for key in ("bus", "count", "circuit", "curtailable", "vehicle_to_grid_kwh"):
            if getattr(entry, key, None):
                yield ("devices", index, key), "a live site does not support this key. Remove it."
        if isinstance(entry, ChargersEntry) and entry.pilot is None:
            yield ("devices", index, "pilot"), "real chargers have a least current. Use discrete."


def _charger_faults(site: Site) -> Faults:
    names, first, used = list(site.garages), dict[str, int](), dict[str, list[str]]()
    for index, charger in enumerate(site.live.chargers):
        key = ("live", "chargers", index)
        if first.setdefault(charger.id, index) != index:
            yield (*key, "id"), f"chargers[{first[charger.id]}] has this id too. Give each its own."
        if not names:
            yield key, "devices has no entry of the kind chargers. Add one, such as {kind: chargers, name: garage}."
        elif charger.entry is None and len(names) > 1:
            yield (*key, "entry"), f"say to which entry it belongs. Choose from {', '.join(names)}."
        elif charger.entry not in (None, *names):
            yield (*key, "entry"), f"no chargers entry has this name. {suggestion(str(charger.entry), names)}"
        else:
            entry = site.entry_of(charger)
            used.setdefault(entry.name, []).append(charger.id)
            if entry.pilot and 0 < charger.safe_a < entry.pilot.min_a:
                yield (*key, "safe_a"), f"no car charges below {entry.pilot.min_a:g} A. Use that, or 0."
            if charger.phases == 1 and not entry.phase and charger.id not in entry.wiring:
                yield (*key, "phases"), f"its phase is not known. Give it in `wiring` or `phase` of {entry.name!r}."
    for index, own in enumerate(site.study.devices):
        if isinstance(own, ChargersEntry):
            if not (ids := used.get(own.name)):
                yield ("devices", index), "no charger belongs to this entry. Add one to live.chargers."
            for name in own.wiring.keys() - set(ids) if ids else ():
                yield ("devices", index, "wiring", name), f"no charger has this id. {suggestion(name, ids or [])}"


def _modbus_faults(site: Site) -> Faults:
    modbus, names = site.live.modbus, [*site.sources, *site.batteries]
    for name in modbus.keys() - set(names):
        cure = suggestion(name, names) if names else "Remove it."
        yield ("live", "modbus", name), f"no load, PV or battery has this name. {cure}"
    unmetered = []
    for index, entry in enumerate(site.study.devices):
        if entry.kind == "load" and entry.name not in modbus:
            unmetered.append(entry.name)
        elif entry.kind in ("pv", "battery") and entry.name not in modbus:
            yield ("devices", index), f"it is not connected. Add {entry.name!r} to live.modbus."
    if len(unmetered) != 1:
        cure = f"Add all but one of {', '.join(unmetered)} to live.modbus." if unmetered else ""
        cure = cure or "Add one, such as {kind: load, name: building}."
        yield ("devices",), f"one load must stand for all that only the site's meter sees. {cure}"
    yield from _register_faults(("live", "meter"), site.live.meter, ("current_a",))
    for name in modbus.keys() & site.batteries.keys():
        yield from _register_faults(("live", "modbus", name), modbus[name], ("soc", "set_power_kw", "revert_s"))


def _register_faults(key: Key, device: ModbusDevice, needed: tuple[str, ...]) -> Faults:
    if (registers := device.registers) is None:
        return
    for name in needed:
        if not getattr(registers, name):
            yield (*key, "registers", name), "this device needs the key. Add it, or remove `registers` for SunSpec."
    if len(registers.current_a) == 2:
        yield (*key, "registers", "current_a"), "give one register for each phase: one, or three."
    if len(registers.phase_power_kw) not in (0, len(registers.current_a)):
        yield (*key, "registers", "phase_power_kw"), "give one register for each of current_a, or none."
    for name in ("set_power_kw", "revert_s"):
        if (register := getattr(registers, name)) and register.table == "input":
            yield (*key, "registers", name, "table"), "an input register cannot be written. Use holding."
