"""Write a site's history as CSV files, with a study that backtests it."""

import re
from contextlib import closing, suppress
from copy import deepcopy
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from codispatch.files.study import load_study, yaml_writer
from codispatch.files.time.intervals import HOLD_S
from codispatch.live.planning.feeder import group_reserves_a
from codispatch.live.planning.history import SiteHistory
from codispatch.live.site import LiveSite, connector_name
from codispatch.live.storage.database import Database, connect
from codispatch.live.storage.records import METER, MINUTE_S, measured_period_s
from codispatch.model.csv_escaping import as_text
from codispatch.model.errors import InputError
from codispatch.model.group_members import selects
from codispatch.model.schema.base import as_list, expand_user
from codispatch.model.timeline import DAY_S, Timeline, local_time, midnight_s
from codispatch.studies.build.prepare import prepare
from codispatch.studies.storage.lock import LOCK, locked

_EARLIER_S = 13 * 7 * DAY_S  # How much of the site file's own data files is exported, before the first recorded day.
_SERIES_OPTIONS = {"timezone": "UTC", "stamp": "start", "gaps": "hold"}  # The reader need infer nothing.
_DAYS_OF_HISTORY = (0, 7, 8, 14, 28)  # The days left to the forecast before the study's start, in the order tried.
_SESSION_COLUMNS = ("energy_kwh", "max_power_kw", "stated_kwh", "max_energy_kwh", "phases")

ChargerIds = dict[str, dict[str, str]]
"""The charger's id, by the entry's name and by the connector's name in the exported log."""


def export(site: LiveSite, out: Path) -> str:
    """Write the site's history and a study into a new folder. Return a sentence on what the study covers."""
    if not (database := site.live.database).is_file():
        raise InputError(f"{database} is not there, so nothing has been recorded. Run `codispatch serve` first.")
    try:
        with locked(out):
            if any(path.name != LOCK for path in out.iterdir()):
                raise InputError(f"--out {out}: the folder is not empty. Choose a new one.")
            with closing(connect(database)) as db:
                db.execute("BEGIN")  # One consistent view, although the site goes on writing.
                history = SiteHistory(site)
                minutes, days = _recorded_period(site, history, db)
                study = _with_absolute_files(deepcopy(site.content), site.folder)
                names = _write_data(site, history, db, minutes, study, out)
            _add_reserves(study, site)
            _name_connectors(study, names)
            return _write_study(study, days, out / "study.yaml", site.study.start)
    except OSError as error:
        raise InputError(f"--out {out}: cannot write there: {error.strerror}. Choose another folder.") from None


def _recorded_period(site: LiveSite, history: SiteHistory, db: Database) -> tuple[Timeline, list[date]]:
    """Return the timeline of all minutes to write, and the latest run of whole days without a long gap."""
    zone = site.study.timezone
    days = list[date]()
    first_s, end_s = measured_period_s(db) or (0, MINUTE_S)
    start_s = midnight_s(local_time(first_s, zone).date(), zone)
    minutes = Timeline(start_s, MINUTE_S, (end_s - start_s) // MINUTE_S, zone)
    series = [history.series(db, name, minutes, HOLD_S) for name in (METER, *site.source_signs)]
    for day, part in reversed(minutes.days()):
        is_complete = part.end_s == midnight_s(date.fromordinal(day.toordinal() + 1), zone)
        if is_complete and not any(np.isnan(recorded.on(part)).any() for recorded in series):
            days.insert(0, day)
        elif days:
            break
    if not days:
        raise InputError(f"{site.live.database} holds no whole day yet. Export after the site has run through one.")
    earlier = _EARLIER_S // MINUTE_S if site.entries_with_history else 0
    return minutes.window(-earlier, earlier + minutes.steps), days


def _stamps(times_s: Any) -> Any:
    return pd.to_datetime(np.floor(times_s), unit="s", utc=True).strftime("%Y-%m-%dT%H:%M:%SZ")


def _write_data(
    site: LiveSite, history: SiteHistory, db: Database, minutes: Timeline, study: dict[str, Any], out: Path
) -> ChargerIds:
    """Write a CSV file for the meter and for each entry, and point `study` at these files.

    An entry of chargers that no car has come to is removed from the study.
    """

    def write_series(name: str, file: str) -> None:
        table = pd.DataFrame({"time": _stamps(minutes.starts_s), "power_kw": history.measured_kw(db, name, minutes)})
        table.loc[table.power_kw.first_valid_index() :].to_csv(out / file, index=False, float_format="%.4f")

    names: ChargerIds = {}
    write_series(METER, "meter.csv")
    for index, (entry, exported) in enumerate(zip(site.study.devices, list(study["devices"]), strict=True)):
        file = f"{index + 1}-{re.sub(r'[^A-Za-z0-9_-]', '_', entry.name)[:40]}.csv"
        if entry.kind != "chargers":
            write_series(entry.name, file)
            if entry.kind != "battery":
                exported["series"] = {"file": file, **_SERIES_OPTIONS}
            continue
        log, connectors = history.stays(db, entry.name, minutes.start_s)
        specs = {spec.id: spec for spec in site.chargers_of(entry.name)}
        ids = log.charger.tolist()
        labels = [
            as_text(connector_name(specs[charger], number) if number else charger)
            for charger, number in zip(ids, connectors, strict=True)
        ]
        times = {key: _stamps(getattr(log, f"{key}_s")) for key in ("arrival", "departure", "stated_departure")}
        table = pd.DataFrame(times | {"charger": labels} | {key: getattr(log, key) for key in _SESSION_COLUMNS})
        table.to_csv(out / file, index=False, float_format="%.6g")
        exported["sessions"] = {"file": file}
        names[entry.name] = dict(zip(labels, ids, strict=True))
        if not len(log):
            study["devices"].remove(exported)
    return names


def _with_absolute_files(part: Any, folder: Path) -> Any:
    """Return a copy of part of the site file in which every `file` key holds absolute paths."""
    if isinstance(part, list):
        return [_with_absolute_files(item, folder) for item in part]
    if not isinstance(part, dict):
        return part
    copy = {key: _with_absolute_files(value, folder) for key, value in part.items()}
    if isinstance(files := part.get("file"), str | list):
        paths = [str(folder / expand_user(Path(file))) for file in as_list(files)]
        copy["file"] = paths if isinstance(files, list) else paths[0]
    return copy


def _add_reserves(study: dict[str, Any], site: LiveSite) -> None:
    """Write the reserves of the `live` section into the study's limits."""
    study["limits"]["reserve_a"] = site.fixed_reserve_a
    reserves_a = group_reserves_a(site)
    for name, group in study["limits"].get("groups", {}).items():
        if str(name) in reserves_a:
            group["reserve_a"] = reserves_a[str(name)]


def _name_connectors(study: dict[str, Any], names: ChargerIds) -> None:
    """Rewrite `wiring` and the groups, which name chargers in a site file, to name the exported logs' connectors."""
    kept = [str(entry["name"]) for entry in study["devices"]]
    for entry in study["devices"]:
        if wiring := {str(charger): phase for charger, phase in entry.pop("wiring", {}).items()}:
            chargers = names[str(entry["name"])]
            entry["wiring"] = {label: wiring[charger] for label, charger in chargers.items() if charger in wiring}
    groups = study.get("limits", {}).get("groups", {})
    for name, group in list(groups.items()):
        items = [str(item) for item in group["devices"]]
        group["devices"] = [item for item in items if item in kept] + [
            f"{entry}/{label}"
            for entry, chargers in names.items()
            for label, charger in chargers.items()
            if entry not in items and any(selects(item, entry, charger) for item in items)
        ]
        if not group["devices"]:
            del groups[name]


def _write_study(study: dict[str, Any], days: list[date], path: Path, peak_month: date) -> str:
    """Write the study, starting on the first tried day for which its forecast has enough history.

    The tariff's `peak_so_far_kw` is kept only if the study starts in `peak_month`, for which it was stated.
    """

    def write_and_check(first: int, **changes: str) -> str:
        content: dict[str, Any] = study | {"start": days[first], "days": len(days) - first} | changes
        if content.get("tariff") and days[first].replace(day=1) != peak_month.replace(day=1):
            content["tariff"] = {key: value for key, value in content["tariff"].items() if key != "peak_so_far_kw"}
        yaml_writer().dump(content, path)
        prepare(load_study(path))
        return f"{path} backtests {days[first]} to {days[-1]}"

    for first in (skipped for skipped in _DAYS_OF_HISTORY if skipped < len(days)):
        with suppress(InputError):
            return f"{write_and_check(first)}."
    covered = write_and_check(0, forecast="perfect")
    return f"{covered}, with a perfect forecast: the history is too short for the site's own."
