"""Write a site's history as CSV files, with a study that backtests it."""

import re
from contextlib import closing, suppress
from copy import deepcopy
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from ruamel.yaml import YAML

from codispatch.files.study import load_study
from codispatch.files.time.intervals import HOLD_S
from codispatch.live.planning.history import Archive
from codispatch.live.site import Site, outlet_name
from codispatch.live.storage.database import Database, connect
from codispatch.live.storage.records import METER, MINUTE_S, measured_span_s
from codispatch.model.cells import as_text
from codispatch.model.errors import InputError
from codispatch.model.group_members import selects
from codispatch.model.schema.base import as_list, expand_user
from codispatch.model.timeline import DAY_S, Timeline, local_time, midnight_s
from codispatch.studies.build.prepare import prepare
from codispatch.studies.storage.lock import LOCK, locked

_EARLIER_S = 13 * 7 * DAY_S
_AS_WRITTEN = {"timezone": "UTC", "stamp": "start", "gaps": "hold"}  # So that the reader has nothing to ask.
_DAYS_OF_HISTORY = (0, 7, 8, 14, 28)
_STAYS = ("energy_kwh", "max_power_kw", "stated_kwh", "max_energy_kwh", "phases")

Names = dict[str, dict[str, str]]
"""By entry, and by a connector's name in its log: the charger's id."""


def export(site: Site, out: Path) -> str:
    """Gives a sentence on what the study covers."""
    if not site.live.database.is_file():
        raise InputError(
            f"{site.live.database} is not there, so nothing has been recorded. Run `codispatch serve` first."
        )
    try:
        with locked(out):
            if any(path.name != LOCK for path in out.iterdir()):
                raise InputError(f"--out {out}: the folder is not empty. Choose a new one.")
            with closing(connect(site.live.database)) as db:
                db.execute("BEGIN")  # One view, although the site goes on writing.
                history = Archive(site)
                minutes, days = _recorded(site, history, db)
                study = _with_absolute_files(deepcopy(site.written), site.folder)
                names = _write_data(site, history, db, minutes, study, out)
            _name_connectors(study, names)
            return _write_study(study, days, out / "study.yaml", site.study.start)
    except OSError as error:
        raise InputError(f"--out {out}: cannot write there: {error.strerror}. Choose another folder.") from None


def _recorded(site: Site, history: Archive, db: Database) -> tuple[Timeline, list[date]]:
    """All minutes to write, and the latest run of days without a long gap."""
    zone, days = site.study.timezone, list[date]()
    first_s, end_s = measured_span_s(db) or (0, MINUTE_S)
    start_s = midnight_s(local_time(first_s, zone).date(), zone)
    minutes = Timeline(start_s, MINUTE_S, (end_s - start_s) // MINUTE_S, zone)
    series = [history.series(db, name, minutes, HOLD_S) for name in (METER, *site.sources)]
    for day, part in reversed(minutes.days()):
        whole = part.end_s == midnight_s(date.fromordinal(day.toordinal() + 1), zone)
        if whole and not any(np.isnan(own.on(part)).any() for own in series):
            days.insert(0, day)
        elif days:
            break
    if not days:
        raise InputError(f"{site.live.database} holds no whole day yet. Export after the site has run through one.")
    earlier = _EARLIER_S // MINUTE_S * bool(site.earlier)
    return minutes.window(-earlier, earlier + minutes.steps), days


def _stamps(times_s: Any) -> Any:
    return pd.to_datetime(np.floor(times_s), unit="s", utc=True).strftime("%Y-%m-%dT%H:%M:%SZ")


def _write_data(
    site: Site, history: Archive, db: Database, minutes: Timeline, study: dict[str, Any], out: Path
) -> Names:
    """One file for each entry. An entry of chargers that no car has come to is left out of the study."""

    def write_series(name: str, file: str) -> None:
        table = pd.DataFrame({"time": _stamps(minutes.starts_s), "power_kw": history.measured_kw(db, name, minutes)})
        table.loc[table.power_kw.first_valid_index() :].to_csv(out / file, index=False, float_format="%.4f")

    names: Names = {}
    write_series(METER, "meter.csv")
    for index, (entry, written) in enumerate(zip(site.study.devices, list(study["devices"]), strict=True)):
        file = f"{index + 1}-{re.sub(r'[^A-Za-z0-9_-]', '_', entry.name)[:40]}.csv"
        if entry.kind != "chargers":
            write_series(entry.name, file)
            written |= {} if entry.kind == "battery" else {"series": {"file": file, **_AS_WRITTEN}}
            continue
        log, connectors = history.stays(db, entry.name, minutes.start_s)
        specs, ids = {spec.id: spec for spec in site.chargers_of(entry.name)}, log.charger.tolist()
        cells = [as_text(outlet_name(specs[own], n) if n else own) for own, n in zip(ids, connectors, strict=True)]
        times = {key: _stamps(getattr(log, f"{key}_s")) for key in ("arrival", "departure", "stated_departure")}
        table = pd.DataFrame(times | {"charger": cells} | {key: getattr(log, key) for key in _STAYS})
        table.to_csv(out / file, index=False, float_format="%.6g")
        written["sessions"], names[entry.name] = {"file": file}, dict(zip(cells, ids, strict=True))
        if not len(log):
            study["devices"].remove(written)
    return names


def _with_absolute_files(part: Any, folder: Path) -> Any:
    if isinstance(part, list):
        return [_with_absolute_files(own, folder) for own in part]
    if not isinstance(part, dict):
        return part
    own = {key: _with_absolute_files(value, folder) for key, value in part.items()}
    if isinstance(files := part.get("file"), str | list):
        own["file"] = [str(folder / expand_user(Path(one))) for one in as_list(files)]
        own["file"] = own["file"] if isinstance(files, list) else own["file"][0]
    return own


def _name_connectors(study: dict[str, Any], names: Names) -> None:
    """A backtest knows the connectors in its logs, where the site file names chargers."""
    kept = [str(entry["name"]) for entry in study["devices"]]
    for entry in study["devices"]:
        if wiring := {str(key): phase for key, phase in entry.pop("wiring", {}).items()}:
            entry["wiring"] = {cell: wiring[own] for cell, own in names[str(entry["name"])].items() if own in wiring}
    groups = study.get("limits", {}).get("groups", {})
    for name, group in list(groups.items()):
        patterns = [str(own) for own in group["devices"]]
        group["devices"] = [own for own in patterns if own in kept] + [
            f"{entry}/{cell}"
            for entry, cells in names.items()
            for cell, charger in cells.items()
            if entry not in patterns and any(selects(own, entry, charger) for own in patterns)
        ]
        if not group["devices"]:
            del groups[name]


def _write_study(study: dict[str, Any], days: list[date], path: Path, peak_month: date) -> str:
    """It starts as soon as its forecast has history enough. The site's peak so far holds for one month alone."""

    def written(first: int, **changes: str) -> str:
        yaml = YAML(typ="safe", pure=True)
        yaml.representer.sort_base_mapping_type_on_output = False
        own: dict[str, Any] = study | {"start": days[first], "days": len(days) - first} | changes
        if own.get("tariff") and days[first].replace(day=1) != peak_month.replace(day=1):
            own["tariff"] = {key: value for key, value in own["tariff"].items() if key != "peak_so_far_kw"}
        yaml.dump(own, path)
        prepare(load_study(path))
        return f"{path} backtests {days[first]} to {days[-1]}"

    for first in (own for own in _DAYS_OF_HISTORY if own < len(days)):
        with suppress(InputError):
            return f"{written(first)}."
    return f"{written(0, forecast='perfect')}, with a perfect forecast: the history is too short for the site's own."
