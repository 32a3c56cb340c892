"""Tell the files that codispatch wrote into a folder from those that a user put there or has changed since.

A hidden record lists what was written. Folders of the first release have none, and a copy may have lost it. Their
files are recognised by the summary and by their contents.
"""

import hashlib
import json
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow.parquet as pq

from codispatch.report.city.rankings import page_paths

RECORD = ".codispatch-files.json"
SUMMARY = "summary.json"

ALWAYS_WRITTEN = ("feeders", "sessions", "plans", "issued")
KEY_COLUMNS = {
    "feeders": {"time", "feeder", "plan_kw", "actual_kw"},
    "devices": {"time", "device", "feeder", "kind", "bus", "power_kw", "reactive_kvar", "energy_kwh"},
    "sessions": {"arrival", "departure", "device", "feeder", "wanted_kwh", "delivered_kwh"},
    "plans": {"feeder", "issued", "kind", "solver"},
    "issued": {"feeder", "issued", "time", "role", "plan_kw"},
    "ticks": {"time", "feeder", "actual_kw", "fallback"},
    "circuits": {"time", "device", "feeder", "soc", "current_a", "voltage_v"},
    "groups": {"time", "feeder", "group", "phase", "power_kw", "uncontrolled_kw", "within_limits"},
    "shared": {"time", "name", "kind", "plan_kw", "actual_kw"},
    "geometry": {"network", "kind", "name", "element", "x", "y"},
    "buses": {"time", "bus", "voltage_pu", "uncontrolled_voltage_pu"},
    "branches": {"time", "table", "index", "loading_percent", "uncontrolled_loading_percent"},
    "violations": {"controlled", "table", "index", "name", "kind", "start", "end", "worst", "limit"},
    "extremes": {"table", "index", "name", "kind", "limit", "worst", "uncontrolled_worst"},
    "taps": {"time", "feeder", "table", "index", "tap_pos", "uncontrolled_tap_pos"},
}
"""Every table of a run, with columns that it has had in every release."""

_PAGE_TITLE = " · codispatch</title>".encode()
_COPYING_S = 60  # Copying a folder may give its files times that are this far apart.


class Version(NamedTuple):
    """A file with the contents that it had at some moment. The name is its path within the folder."""

    name: str
    size_b: int
    sha256: str


def file_digest(path: Path) -> str:
    """Return the SHA-256 digest of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def version_of(folder: Path, name: str) -> Version:
    """Return the present version of a file in a folder."""
    return Version(name, (folder / name).stat().st_size, file_digest(folder / name))


def is_plain_file(folder: Path, name: str) -> bool:
    """Return whether it is a regular file that no link leads to. codispatch writes no links, so one is the user's."""
    path = folder / name
    return path.is_file() and path.resolve() == folder.resolve() / name


def read_record(folder: Path) -> set[Version] | None:
    """Return the versions that the folder's record lists, or None if it has no readable record."""
    try:
        listed = json.loads((folder / RECORD).read_text(encoding="utf-8"))["files"]
        return {Version(str(entry["name"]), entry["size_b"], entry["sha256"]) for entry in listed}
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_record(versions: Iterable[Version], folder: Path, staging: Path) -> None:
    """Replace the record in one step, by way of a file in `staging`."""
    listed = [version._asdict() for version in sorted(versions)]
    (staging / RECORD).write_text(json.dumps({"files": listed}, indent=1), encoding="utf-8")
    sync_file(staging / RECORD)
    (staging / RECORD).replace(folder / RECORD)
    sync_folder(folder)


def sync_file(path: Path) -> None:
    """Make a file's contents survive a power cut."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Make a folder's list of files survive a power cut."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def recognised_versions(folder: Path, summary: Mapping[str, Any], always_written: Iterable[str]) -> set[Version]:
    """Return the files that belong to the summary, in a folder without a record."""
    names = set(always_written)
    if summary["kind"] == "run":
        names = {name for name in names if not name.endswith(".parquet")}
        names |= {f"{table}.parquet" for table in tables_of(folder, summary) if has_key_columns(folder, table)}
        names |= set(page_paths(summary.get("feeders", {})))
    latest_s = (folder / SUMMARY).stat().st_mtime + _COPYING_S

    def is_unchanged(path: Path) -> bool:
        # The summary is written last, so a file that is newer has been edited.
        return path.stat().st_mtime <= latest_s and (path.suffix != ".html" or _PAGE_TITLE in path.read_bytes())

    return {version_of(folder, name) for name in names if is_plain_file(folder, name) and is_unchanged(folder / name)}


def tables_of(folder: Path, summary: Mapping[str, Any]) -> list[str]:
    """Return the tables that a run wrote. A summary of the first release lists none, but rules most of them out."""
    if "tables" in summary:
        return [table for table in KEY_COLUMNS if table in summary["tables"]]
    study = summary.get("study", {})
    feeders = set(summary.get("feeders", {}))
    possible = {
        "devices": True,
        "groups": True,
        "ticks": study.get("tick_s") != study.get("step_s"),
        "circuits": bool(summary.get("circuits")),
        "shared": bool((summary.get("city") or {}).get("shared")),
        "geometry": len(feeders) > 1,
    }
    present = [table for table, is_possible in possible.items() if is_possible and has_key_columns(folder, table)]
    if "groups" in present:
        named = pq.read_table(folder / "groups.parquet", columns=["feeder"])["feeder"].unique().to_pylist()
        if not feeders.issuperset(named):
            present.remove("groups")
    return [*ALWAYS_WRITTEN, *present]


def has_key_columns(folder: Path, table: str) -> bool:
    """Return whether a table's file can be read and has the columns that mark it as one of a run."""
    try:
        return KEY_COLUMNS[table] <= set(pq.read_schema(folder / f"{table}.parquet").names)
    except (OSError, ValueError):
        return False
