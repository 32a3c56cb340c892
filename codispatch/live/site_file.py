"""Read a site file, and check that its study, chargers and Modbus devices fit together."""

import os
from copy import deepcopy
from dataclasses import replace
from datetime import date, datetime
from math import ceil, floor
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import ValidationError

from codispatch.files.study import parse_file, require_known_format
from codispatch.live.access import access_faults
from codispatch.live.modbus.faults import modbus_faults
from codispatch.live.site import DATA_KEYS, Faults, LiveSite
from codispatch.live.wiring import circuit_limits
from codispatch.model.errors import InputError
from codispatch.model.group_members import selects
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.devices import ChargersEntry
from codispatch.model.schema.faults import describe_faults, repeated_names
from codispatch.model.schema.live import LiveFile
from codispatch.model.schema.study import Origin, Study, place

_PLACEHOLDER_START = date(2000, 1, 1)


def load_site(path: str | os.PathLike[str], *, secrets: bool = True) -> LiveSite:
    """Read and check a site file. With `secrets=False` it is not to be served, and its access is not checked.

    Raises `InputError` with every fault of single keys, or else with every fault in how the keys fit together.
    """
    path = Path(path)
    content, lines = parse_file(path, "site", "timezone, devices and live")
    origin = Origin(str(path), lines)
    require_known_format(content, origin)
    live_section = {"live": content.pop("live")} if "live" in content else {}
    if isinstance(live := live_section.get("live"), dict) and live.get("meter") == "none":
        _add_load_of_no_meter(content, live, origin)
    study_keys, entries_with_history = _as_study(content, path)
    context = {"folder": path.parent, "origin": origin, "secrets": secrets}
    faults = list(repeated_names(study_keys, origin))
    validated: list[Any] = []
    for model, keys in ((Study, study_keys), (LiveFile, live_section)):
        try:
            validated.append(model.model_validate(keys, context=context))
        except ValidationError as error:
            faults += describe_faults(error, origin, model)
    if faults:
        raise InputError(*faults)
    study, live_file = validated
    site = LiveSite(study, live_file.live, entries_with_history, content=content, path=path.absolute())
    site = _with_grid_currents(site)
    conflicts = [*_unsupported(study), *_charger_faults(site), *modbus_faults(site)]
    conflicts += access_faults(site.live) if secrets else ()
    if conflicts := conflicts or [*_group_faults(site), *_safe_current_faults(site)]:  # These need the devices right.
        raise InputError(*(f"{place(study, *key)}: {cause}" for key, cause in conflicts))
    return _with_wiring_of_rotations(site)


def _add_load_of_no_meter(content: dict[str, Any], live: dict[str, Any], origin: Origin) -> None:
    """Give a site without a meter its residual load, which holds only the cars that cannot be controlled."""
    connected = list(map(str, modbus)) if isinstance(modbus := live.get("modbus"), dict) else []
    for index, entry in enumerate(_entries(content)):
        if entry.get("kind") == "load" and str(entry.get("name")) not in connected:
            cure = "Remove it, since live.reserve_a stands for it, or add it to live.modbus."
            raise InputError(f"{origin.place(('devices', index))}: without live.meter, nothing measures it. {cure}")
    if live.get("load_management") == "dynamic":
        raise InputError(f"{origin.place(('live', 'load_management'))}: dynamic needs live.meter. Use static.")
    if isinstance(content.get("devices"), list):
        content["devices"].append({"kind": "load", "name": "uncontrolled devices"})


def _with_grid_currents(site: LiveSite) -> LiveSite:
    """Return the site with each DC charger's ratings as the currents that it draws on each of three phases."""
    chargers = []
    for charger in site.live.chargers:
        if charger.max_kw is not None:
            a_per_kw = 1 / (3 * site.kw_per_a * charger.efficiency)
            max_a, safe_a = (floor(10 * power_kw * a_per_kw) / 10 for power_kw in (charger.max_kw, charger.safe_kw))
            charger = charger.model_copy(update={"max_a": max_a + 0.1, "safe_a": safe_a})
        chargers.append(charger)
    return replace(site, live=site.live.model_copy(update={"chargers": tuple(chargers)}))


def _with_wiring_of_rotations(site: LiveSite) -> LiveSite:
    """Return the site with each rotated charger in its entry's `wiring`, from which plans take a car's phase."""
    devices = []
    for entry, written in zip(site.study.devices, site.content["devices"], strict=True):
        if wiring := {spec.id: spec.rotation[0] for spec in site.chargers_of(entry.name) if spec.rotation}:
            written["wiring"] = wiring = site.charger_entries[entry.name].wiring | wiring
            entry = entry.model_copy(update={"wiring": wiring})
        devices.append(entry)
    return replace(site, study=site.study.model_copy(update={"devices": tuple(devices)}))


def _as_study(content: dict[str, Any], path: Path) -> tuple[dict[str, Any], frozenset[str]]:
    """Add a site's defaults to `content`. Return a copy that is a valid study, and the entries that name a data file.

    The copy has placeholders for what only a backtest needs: the period and the missing data files.
    """
    content.setdefault("tick", "15s" if content.get("step") in ("1min", "60s") else "1min")
    for entry in _entries(content):
        if entry.get("kind") == "chargers":
            entry.setdefault("pilot", "discrete")
    study_keys: dict[str, Any] = {"start": _PLACEHOLDER_START, "days": 1} | deepcopy(content)
    with_history = set()
    for entry in _entries(study_keys):
        if (key := DATA_KEYS.get(str(entry.get("kind")))) and key in entry:
            with_history.add(str(entry.get("name")))
        elif key:
            entry[key] = {"file": str(path.absolute())}
    return study_keys, frozenset(with_history)


def _entries(content: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the well-formed items of `devices`, in a file that has not been validated yet."""
    devices = content.get("devices")
    return [entry for entry in devices if isinstance(entry, dict)] if isinstance(devices, list) else []


def _unsupported(study: Study) -> Faults:
    """Yield a fault for each key of a study that a live site cannot honour."""
    if study.network or study.profiles:
        yield ("network" if study.network else "profiles",), "a live site is a single bus. Remove this key."
    if study.limits.feeders:
        yield ("limits", "feeders"), "a live site has one feeder. Move its limits up, into limits."
    if study.limits.current_a is None and study.limits.import_kw is None:
        yield ("limits",), "a live site needs a limit to keep. Set limits.current_a to the fuse's rating."
    for name in (name for name, group in study.limits.groups.items() if group.export_kw is not None):
        yield ("limits", "groups", name, "export_kw"), "a live site does not limit a group's export. Use current_a."
    if study.limits.reserve_a is not None:
        yield ("limits", "reserve_a"), "this key is for backtests. A site file has it as live.reserve_a."
    for name in (name for name, group in study.limits.groups.items() if group.reserve_a is not None):
        cause = f"this key is for backtests. A site file has it as live.group_reserve_a.{name}."
        yield ("limits", "groups", name, "reserve_a"), cause
    now = datetime.now(ZoneInfo(study.timezone))
    offsets = (now.replace(month=month, day=1).utcoffset() for month in (1, 7))
    if any(offset and offset % study.step for offset in offsets):
        yield ("step",), f"live steps count from UTC, so this one misses midnight in {study.timezone}. Use 15min."
    if study.tick == study.step:
        yield ("tick",), "must be shorter than the step, since a real controller cannot see ahead. Use 1min."
    if study.forecast.method == "perfect":
        yield ("forecast", "method"), "perfect reads the future, which a live site cannot. Choose another."
    if not study.track.runs_live:
        yield ("track", "method"), f"{study.track.method} does not run live. Use economic, direct or reschedule."
    if study.replan and "forecast" in study.replan.when:
        yield ("replan", "when"), "a live site does not look for new forecasts. Use replan.every."
    for index, entry in enumerate(study.devices):
        if entry.kind not in ("load", "pv", "battery", "chargers"):
            yield ("devices", index, "kind"), f"a {entry.kind} cannot be run live. Remove it."
        for key in ("bus", "count", "circuit", "curtailable", "vehicle_to_grid_kwh"):
            if getattr(entry, key, None):
                yield ("devices", index, key), "a live site does not support this key. Remove it."
        if isinstance(entry, ChargersEntry) and entry.pilot is None:
            yield ("devices", index, "pilot"), "real chargers have a minimum current. Use discrete."


def _charger_faults(site: LiveSite) -> Faults:
    """Yield the faults in how `live.chargers` and the entries of the kind `chargers` refer to each other."""
    names = list(site.charger_entries)
    first_index = dict[str, int]()
    ids_by_entry = dict[str, list[str]]()
    for index, charger in enumerate(site.live.chargers):
        key = ("live", "chargers", index)
        if (first := first_index.setdefault(charger.id, index)) != index:
            yield (*key, "id"), f"chargers[{first}] has this id too. Give each its own."
        if not names:
            yield key, "devices has no entry of the kind chargers. Add one, such as {kind: chargers, name: garage}."
        elif charger.entry is None and len(names) > 1:
            yield (*key, "entry"), f"say to which entry it belongs. Choose from {', '.join(names)}."
        elif charger.entry not in (None, *names):
            yield (*key, "entry"), f"no chargers entry has this name. {suggestion(str(charger.entry), names)}"
        else:
            entry = site.entry_of(charger)
            ids_by_entry.setdefault(entry.name, []).append(charger.id)
            if entry.pilot and 0 < charger.safe_a < (min_a := entry.pilot.min_a):
                min_kw = ceil(30 * min_a * site.kw_per_a * charger.efficiency) / 10
                name, least = ("safe_kw", f"{min_kw:g} kW") if charger.is_dc else ("safe_a", f"{min_a:g} A")
                yield (*key, name), f"no car charges below {least}. Use that, or 0."
            if charger.rotation and entry.wiring.get(charger.id, charger.rotation[0]) != charger.rotation[0]:
                yield (*key, "rotation"), f"`wiring` of {entry.name!r} gives its L1 another phase. Remove that."
            if charger.phases == 1 and not entry.phase and charger.id not in entry.wiring:
                yield (*key, "phases"), f"its phase is not known. Give it in `wiring` or `phase` of {entry.name!r}."
    for index, device in enumerate(site.study.devices):
        if isinstance(device, ChargersEntry) and (ids := ids_by_entry.get(device.name)):
            for name in device.wiring.keys() - set(ids):
                yield ("devices", index, "wiring", name), f"no charger has this id. {suggestion(name, ids)}"
        elif isinstance(device, ChargersEntry):
            yield ("devices", index), "no charger belongs to this entry. Add one to live.chargers."


def _group_faults(site: LiveSite) -> Faults:
    """Yield the faults in the groups' members and reserves."""
    groups = site.study.limits.groups
    for name in site.live.group_reserve_a.keys() - groups.keys():
        cure = suggestion(name, list(groups)) if groups else "Remove it."
        yield ("live", "group_reserve_a", name), f"limits.groups has no such group. {cure}"
    known: list[tuple[str, str | None]] = [(entry.name, None) for entry in site.study.devices]
    known += [(site.entry_of(charger).name, charger.id) for charger in site.live.chargers]
    for name, group in groups.items():
        key = ("limits", "groups", name, "devices")
        pv = [item for item in group.devices if site.source_signs.get(item) == -1]
        if pv and site.batteries.keys() & set(group.devices):
            yield key, f"a group has no meter, so a battery could discharge on top of {pv[0]!r}. Take one of them out."
        for item in group.devices:
            if not any(selects(item, entry, charger) for entry, charger in known):
                names = [entry if charger is None else f"{entry}/{charger}" for entry, charger in known]
                yield key, f"{item!r} is no entry of devices, and no charger of one. {suggestion(item, names)}"
            elif site.source_signs.get(item) == 1 and name not in site.live.group_reserve_a:
                yield key, f"the load {item!r} needs a reserve in this group. Set live.group_reserve_a.{name}."


def _safe_current_faults(site: LiveSite) -> Faults:
    """Yield one fault for each circuit whose limit is exceeded when all chargers fall back to their safe currents."""
    circuits = circuit_limits(site)
    safe_a = np.array([charger.safe_a for charger, _ in site.connectors] + [0.0] * len(site.batteries))
    rows = zip(circuits.keys, circuits.weight @ safe_a, circuits.reserve_a, circuits.limit_a, strict=True)
    yield from {
        key: f"the safe currents add up to {sum_a:g} A, and with the reserve of {reserve_a:g} A that is above the "
        f"limit of {limit_a:.4g} A. Lower the chargers' safe_a or safe_kw, or the reserve."
        for key, sum_a, reserve_a, limit_a in rows
        if sum_a + reserve_a > limit_a + 1e-9
    }.items()
