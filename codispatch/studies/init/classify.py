"""Work out what each of a new user's files could be in a study: a load, PV, a charging log, prices and so on."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

from codispatch.files.inspection import Inspection, Kind, checked_entry, inspect_files, kind_of
from codispatch.files.series import series_table
from codispatch.files.table import headers
from codispatch.files.time.solar import LOAD, PV, names_pv
from codispatch.files.values.channels import number_columns
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import SeriesFile

Role = Literal["load", "pv", "chargers", "import_per_kwh", "export_per_kwh", "weather", "network"]

_TRIAL_UNITS = {"series": ("kWh", "kW", "MWh", "MW"), "prices": ("per_kWh", "cents_per_kWh", "per_MWh")}
_UNDECIDED = "TO DECIDE"


@dataclass(frozen=True, eq=False)
class Source:
    """Some files with their role in the study, the settings that read them, and the faults left to the user."""

    role: Role
    files: tuple[Path, ...]
    settings: dict[str, Any]
    inspection: Inspection | None = None
    faults: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()  # the file's other columns of numbers


def sources_of(files: Sequence[Path], zone: str) -> list[Source]:
    """Return the sources in the files. Files that are read alike and follow one another in time make one source."""
    checked_entry(SeriesFile, {"file": [str(file) for file in files]})
    alike: dict[str, list[Source]] = {}
    for file in dict.fromkeys(files):
        for source in _sources_in_file(file, zone):
            reading = {
                key: value for key, value in source.settings.items() if key not in ("date_order", "gaps", "sheet")
            }
            alike.setdefault(repr((source.role, reading)), []).append(source)
    return [source for group in alike.values() for source in _join_consecutive(group, zone)]


def _join_consecutive(group: list[Source], zone: str) -> list[Source]:
    """Return the group as one source, unless a file cannot be read or the next one overlaps most of it."""
    periods_s = sorted(
        source.inspection.period_s for source in group if source.inspection and source.inspection.period_s
    )
    if len(periods_s) < max(len(group), 2) or not group[0].inspection:
        return group
    if any(2 * (end_s - start_s) > end_s - begin_s for (begin_s, end_s), (start_s, _) in pairwise(periods_s)):
        return group
    files = tuple(source.files[0] for source in group)
    columns = {key: value for key, value in group[0].settings.items() if key in ("column", "export_column")}
    whole = _inspect_source(group[0].role, files, zone, columns, group[0].inspection.kind, group[0].unused)
    return [whole] if whole.inspection else group


def _sources_in_file(file: Path, zone: str) -> Iterator[Source]:
    """Yield the file as one source, or a source for each column if their headers tell their roles apart."""
    try:
        kind = kind_of({"file": str(file)})
    except InputError as error:
        network = "is a pandapower network" in str(error)
        yield Source("network", (file,), {}) if network else Source("load", (file,), {}, faults=error.faults)
        return
    if kind == "sessions":
        yield _inspect_source("chargers", (file,), zone, {}, kind)
        return
    names = []
    with suppress(InputError):
        names = [
            column.name for column in number_columns(series_table(checked_entry(SeriesFile, {"file": str(file)}))[0])
        ]
    whole_file = _inspect_source(
        _role(f"{file.stem} {names[0] if len(names) == 1 else ''}", kind), (file,), zone, {}, kind
    )
    if len(names) < 2 or "export_column" in whole_file.settings:
        yield whole_file
        return
    by_role: dict[Role, list[str]] = {}
    for name in names:
        column_kind = kind_of({"file": str(file), "column": name})
        is_price = column_kind == "prices" and not headers.says(name, r"cost\w*|\w*kosten|amount|total")
        if is_price or (
            column_kind == "series"
            and (headers.says(name, f"{PV}|{LOAD}") or name == whole_file.settings.get("column"))
        ):
            by_role.setdefault(_role(name, column_kind), []).append(name)
    if not by_role or any(len(columns) > 1 for columns in by_role.values()):
        yield whole_file
        return
    unused = tuple(name for name in names if [name] not in by_role.values())
    for role, (name,) in by_role.items():
        yield _inspect_source(
            role, (file,), zone, {"column": name}, "prices" if role.endswith("kwh") else "series", unused
        )


def _role(name: str, kind: Kind) -> Role:
    if kind == "prices":
        return "export_per_kwh" if headers.direction(name) < 0 else "import_per_kwh"
    if kind == "weather":
        return "weather"
    return "pv" if names_pv(name) else "load"


def _inspect_source(
    role: Role, files: tuple[Path, ...], zone: str, given: dict[str, Any], kind: Kind, unused: tuple[str, ...] = ()
) -> Source:
    """Read the files in a role. A fault is kept in the source, and not raised."""
    try:
        inspection = inspect_files(files, zone, given, kind)
    except InputError as error:
        # The layout and the period do not depend on the unit. The study cannot be loaded until that is filled in.
        for unit in _TRIAL_UNITS.get(kind, ()) if "`unit`" in str(error) else ():
            with suppress(InputError):
                inspection = inspect_files(files, zone, given | {"unit": unit}, kind)
                return Source(
                    role, files, _settings(inspection) | {"unit": _UNDECIDED}, inspection, error.faults, unused
                )
        return Source(role, files, given, faults=error.faults)
    return Source(role, files, _settings(inspection), inspection, (), unused)


def _settings(inspection: Inspection) -> dict[str, Any]:
    return {key: value for key, value in inspection.settings.items() if key != "file"}


def plain_name(file: Path) -> str:
    """Return a name for the file's entry that can be part of a dotted key in `--set`."""
    return re.sub(r"\W+", "_", file.name.partition(".")[0]).strip("_").lower()[:30] or "data"
