"""What each of a new user's files could be in a study."""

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
    """What was found in some files, and the faults that the user must settle first."""

    role: Role
    files: tuple[Path, ...]
    settings: dict[str, Any]
    found: Inspection | None = None
    faults: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()  # the file's other columns of numbers


def sources_of(files: Sequence[Path], zone: str) -> list[Source]:
    """Files that are read alike and follow one another in time make one source."""
    checked_entry(SeriesFile, {"file": [str(file) for file in files]})
    alike: dict[str, list[Source]] = {}
    for file in dict.fromkeys(files):
        for source in _in_file(file, zone):
            reading = {key: own for key, own in source.settings.items() if key not in ("date_order", "gaps", "sheet")}
            alike.setdefault(repr((source.role, reading)), []).append(source)
    return [source for group in alike.values() for source in _joined(group, zone)]


def _joined(group: list[Source], zone: str) -> list[Source]:
    spans_s = sorted(source.found.span_s for source in group if source.found and source.found.span_s)
    if len(spans_s) < max(len(group), 2) or not group[0].found:
        return group
    if any(2 * (end_s - start_s) > end_s - begin_s for (begin_s, end_s), (start_s, _) in pairwise(spans_s)):
        return group
    files = tuple(source.files[0] for source in group)
    columns = {key: own for key, own in group[0].settings.items() if key in ("column", "export_column")}
    whole = _read(group[0].role, files, zone, columns, group[0].found.kind, group[0].unused)
    return [whole] if whole.found else group


def _in_file(file: Path, zone: str) -> Iterator[Source]:
    try:
        kind = kind_of({"file": str(file)})
    except InputError as error:
        network = "is a pandapower network" in str(error)
        yield Source("network", (file,), {}) if network else Source("load", (file,), {}, faults=error.faults)
        return
    if kind == "sessions":
        yield _read("chargers", (file,), zone, {}, kind)
        return
    names = []
    with suppress(InputError):
        names = [
            column.name for column in number_columns(series_table(checked_entry(SeriesFile, {"file": str(file)}))[0])
        ]
    whole = _read(_role(f"{file.stem} {names[0] if len(names) == 1 else ''}", kind), (file,), zone, {}, kind)
    if len(names) < 2 or "export_column" in whole.settings:
        yield whole
        return
    by_role: dict[Role, list[str]] = {}
    for name in names:
        own = kind_of({"file": str(file), "column": name})
        is_price = own == "prices" and not headers.says(name, r"cost\w*|\w*kosten|amount|total")
        if is_price or (
            own == "series" and (headers.says(name, f"{PV}|{LOAD}") or name == whole.settings.get("column"))
        ):
            by_role.setdefault(_role(name, own), []).append(name)
    if not by_role or any(len(own) > 1 for own in by_role.values()):
        yield whole
        return
    unused = tuple(name for name in names if [name] not in by_role.values())
    for role, (name,) in by_role.items():
        yield _read(role, (file,), zone, {"column": name}, "prices" if role.endswith("kwh") else "series", unused)


def _role(name: str, kind: Kind) -> Role:
    if kind == "prices":
        return "export_per_kwh" if headers.direction(name) < 0 else "import_per_kwh"
    if kind == "weather":
        return "weather"
    return "pv" if names_pv(name) else "load"


def _read(
    role: Role, files: tuple[Path, ...], zone: str, given: dict[str, Any], kind: Kind, unused: tuple[str, ...] = ()
) -> Source:
    try:
        found = inspect_files(files, zone, given, kind)
    except InputError as error:
        # The layout and the period do not depend on the unit. The study cannot be loaded until that is filled in.
        for unit in _TRIAL_UNITS.get(kind, ()) if "`unit`" in str(error) else ():
            with suppress(InputError):
                found = inspect_files(files, zone, given | {"unit": unit}, kind)
                return Source(role, files, _settings(found) | {"unit": _UNDECIDED}, found, error.faults, unused)
        return Source(role, files, given, faults=error.faults)
    return Source(role, files, _settings(found), found, (), unused)


def _settings(found: Inspection) -> dict[str, Any]:
    return {key: value for key, value in found.settings.items() if key != "file"}


def plain_name(file: Path) -> str:
    """Fit for a dotted key in `--set`."""
    return re.sub(r"\W+", "_", file.name.partition(".")[0]).strip("_").lower()[:30] or "data"
