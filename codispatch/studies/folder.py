"""Write and read a folder of results."""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from codispatch.model.cells import as_text
from codispatch.model.errors import CodispatchError, InputError
from codispatch.model.interrupts import uninterrupted
from codispatch.model.results import RESULTS_FORMAT, Results, with_tables
from codispatch.report.city_page import REPORT, pages
from codispatch.report.standings import PAGE_NAME, PAGES
from codispatch.studies.stored import StoredTable, store_tables

SUMMARY = "summary.json"
UNDER_WAY = ".codispatch-checkpoint"  # The folder of a run that has not ended.
_TABLES = ("feeders", "devices", "sessions", "plans", "issued", "ticks", "circuits", "groups", "shared", "geometry")
_OPTIONAL = ("devices", "ticks", "circuits", "groups", "shared", "geometry")
_TICK_POWERS = ("actual_kw", "fleet_kw", "generator_kw")
_RUNS = "runs.csv"


@dataclass(frozen=True)
class Kind:
    """What a command writes. It replaces only a folder of its own kind."""

    name: str  # in its summary
    title: str
    format: int
    guarded: tuple[str, ...]  # files that are someone else's if they come without a summary
    optional: tuple[str, ...] = ()  # files that must not outlive the summary that they came with

    @property
    def head(self) -> dict[str, Any]:
        """What its summary starts with."""
        return {"format": self.format, "kind": self.name}


def _files(tables: Iterable[str]) -> tuple[str, ...]:
    return tuple(f"{table}.parquet" for table in tables)


RUN = Kind("run", "a run", RESULTS_FORMAT, (REPORT, *_files(_TABLES)), optional=_files(_OPTIONAL))
SIZING = Kind("size", "a sizing", 1, (REPORT, _RUNS))
DAY_PLAN = Kind("plan", "a day's plan", 1, (REPORT, "schedule.csv"))
COMPARISON = Kind("compare", "a comparison", 1, (REPORT, _RUNS))
CIRCUIT = Kind("identify circuit", "an identification", 1, (REPORT, "circuit.yaml"))
SCALING = Kind("scale", "a scaling", 1, (REPORT, _RUNS))
_KINDS = {kind.name: kind for kind in (RUN, SIZING, DAY_PLAN, COMPARISON, CIRCUIT, SCALING)}


def require_writable(folder: Path, kind: Kind) -> None:
    """Called before a run, so that no work is lost to a wrong path. Leaves nothing behind."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"--out {folder}: {nearest} is a file. Name a folder.")
    try:
        tempfile.TemporaryDirectory(dir=nearest, prefix=".codispatch-").cleanup()
    except OSError as error:
        raise InputError(f"--out {folder}: cannot write to {nearest}: {error.strerror}. Name another folder.") from None
    try:
        _require_replaceable(folder, kind)
    except InputError as error:
        raise InputError(f"--out {error} It is left as it is: name another folder.") from None


def _require_replaceable(folder: Path, kind: Kind) -> None:
    if kind == RUN and ((folder / PAGES).is_symlink() or (folder / PAGES).is_file()):
        raise InputError(f"{folder}: {PAGES} there is a file or a link, and the report needs a folder of that name.")
    if os.path.lexists(folder / SUMMARY):
        _read_summary(folder, kind)
    elif kind == RUN and (folder / UNDER_WAY).is_dir():
        return  # That run found the folder free, and may have died while it moved its results in.
    elif taken := [name for name in kind.guarded if os.path.lexists(folder / name)]:
        raise InputError(f"{folder}: {taken[0]} there does not belong to {kind.title}.")


def save_results(results: Results, long: Mapping[str, Iterable[pd.DataFrame]], folder: Path) -> Results:
    """`long` has the batches of the tables that the results lack. Gives results that read those when they are used."""
    with staged(folder, RUN, None, results.summary) as staging:
        for table in _TABLES:
            if (frame := getattr(results, table)) is not None:
                frame.to_parquet(staging / f"{table}.parquet", index=False)
        stored = store_tables(long, staging)
        for name, page in pages(_for_the_page(results, stored)):
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(page, encoding="utf-8")
        for own in stored.values():
            own.close()  # Windows moves no open file.
    return with_tables(results, {table: StoredTable(folder / f"{table}.parquet") for table in long})


def _for_the_page(results: Results, stored: Mapping[str, StoredTable]) -> Results:
    """Of the ticks it shows only the events, which take a quarter of their memory."""
    ticks = stored["ticks"].read(without=_TICK_POWERS, as_codes=["feeder"]) if "ticks" in stored else None
    return with_tables(results, {**stored, "ticks": ticks})


def save_runs(runs: pd.DataFrame, page: str, summary: dict[str, Any], folder: Path, kind: Kind) -> None:
    with staged(folder, kind, page, summary) as staging:
        inert = runs.map(lambda cell: as_text(cell) if isinstance(cell, str) else cell)
        inert.to_csv(staging / _RUNS, index=False, float_format="%.10g")


@contextmanager
def staged(folder: Path, kind: Kind, page: str | None, summary: dict[str, Any]) -> Iterator[Path]:
    """A place for the tables, and for the page if none is given.

    Everything is written aside first, so that a failure leaves earlier results whole.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".codispatch-") as name:
            staging = Path(name)
            yield staging
            if page is not None:
                (staging / REPORT).write_text(page, encoding="utf-8")
            (staging / SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", "utf-8")
            _require_replaceable(folder, kind)  # Another command may have written here in the meantime.
            _move_into_place(staging, folder, kind)
    except OSError as error:
        raise CodispatchError(f"Cannot write the results to {folder}: {error.strerror or error}.") from None


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read a results folder."""
    folder = Path(folder)
    summary, tables = _read_summary(folder, RUN), {}
    for table in _TABLES:
        path = folder / f"{table}.parquet"
        try:
            tables[table] = None if table in _OPTIONAL and not path.exists() else pd.read_parquet(path)
        except (OSError, ValueError):
            raise InputError(f"{path} is missing or damaged. Run the study again.") from None
    return Results(**tables, summary=summary)


def _read_summary(folder: Path, kind: Kind) -> dict[str, object]:
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"{folder}: cannot read {SUMMARY}: {error.strerror}.") from None
    except ValueError:
        summary = None
    versioned = isinstance(summary, dict) and isinstance(summary.get("format"), int)
    if not versioned or (found := _KINDS.get(str(summary.get("kind")))) is None:
        raise InputError(f"{folder}: {SUMMARY} there is not one of codispatch, or is of a newer one.")
    if found != kind:
        raise InputError(f"{folder}: it holds the results of {found.title}, not of {kind.title}.")
    if summary["format"] > kind.format:
        raise InputError(
            f"{folder}: the results there have format {summary['format']}, which needs a newer codispatch."
        )
    return summary


def _move_into_place(staging: Path, folder: Path, kind: Kind) -> None:
    """The summary goes first and comes last, so that old and new files never pass for one run."""
    files = sorted(filter(Path.is_file, staging.rglob("*")), key=lambda path: path.name == SUMMARY)
    stale = [path for path in (folder / PAGES).glob("*") if kind == RUN and PAGE_NAME.fullmatch(path.name)]
    for path in files:
        with path.open("r+b") as file:
            os.fsync(file.fileno())
    with uninterrupted():
        for name in (SUMMARY, *kind.optional):
            (folder / name).unlink(missing_ok=True)
        for path in stale:
            path.unlink()
        for path in files:
            (target := folder / path.relative_to(staging)).parent.mkdir(exist_ok=True)
            path.replace(target)
        if stale and not any((folder / PAGES).iterdir()):
            (folder / PAGES).rmdir()
