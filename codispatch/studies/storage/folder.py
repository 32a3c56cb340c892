"""Claim a folder, write a command's results to it, and read a run's results back."""

import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from codispatch.model.csv_escaping import as_text
from codispatch.model.errors import CodispatchError, InputError
from codispatch.model.interrupts import uninterrupted
from codispatch.model.results import RESULTS_FORMAT, Results, with_tables
from codispatch.report.city.page import REPORT, pages
from codispatch.report.city.rankings import PAGE_NAME, PAGES
from codispatch.studies.storage import authorship
from codispatch.studies.storage.authorship import ALWAYS_WRITTEN, KEY_COLUMNS, SUMMARY, Version
from codispatch.studies.storage.lock import locked
from codispatch.studies.storage.parts import StoredTable, store_tables

UNDER_WAY = ".codispatch-checkpoint"
"""The folder of a run that has not ended. Further ones end in -2, -3 and so on."""
_STAGING = ".codispatch-staging"
_TICK_POWERS = ("actual_kw", "fleet_kw", "generator_kw")
_RUNS = "runs.csv"


@dataclass(frozen=True)
class Kind:
    """What a command writes. It replaces only results of the same kind."""

    name: str  # in its summary
    title: str
    format: int
    data_files: tuple[str, ...]  # those that it writes for every input

    @property
    def head(self) -> dict[str, Any]:
        """The keys that its summary starts with."""
        return {"format": self.format, "kind": self.name}

    @property
    def always_written(self) -> tuple[str, ...]:
        """The files that it writes for every input."""
        return (*self.data_files, REPORT, SUMMARY)

    def may_write(self, name: str) -> bool:
        """Return whether results of this kind can have a file of that name."""
        parent, _, page = name.partition("/")
        is_page = parent == PAGES and bool(PAGE_NAME.fullmatch(page))
        return name in self.always_written or (self == RUN and (is_page or name in table_files(KEY_COLUMNS)))


def table_files(tables: Iterable[str]) -> tuple[str, ...]:
    """Return the names of the tables' files."""
    return tuple(f"{table}.parquet" for table in tables)


RUN = Kind("run", "a run", RESULTS_FORMAT, table_files(ALWAYS_WRITTEN))
SIZING = Kind("size", "a sizing", 1, (_RUNS,))
DAY_PLAN = Kind("plan", "a day's plan", 1, ("schedule.csv",))
COMPARISON = Kind("compare", "a comparison", 1, (_RUNS,))
CIRCUIT = Kind("identify circuit", "an identification", 1, ("circuit.yaml",))
SCALING = Kind("scale", "a scaling", 1, (_RUNS,))
_KINDS = {kind.name: kind for kind in (RUN, SIZING, DAY_PLAN, COMPARISON, CIRCUIT, SCALING)}


@contextmanager
def claim(
    out: str | os.PathLike[str] | None, kind: Kind, inputs: Iterable[str | os.PathLike[str]] = ()
) -> Iterator["OutputFolder | None"]:
    """Hold `out` for one command, from before its work until its results are written. Yields None without `out`.

    `inputs` are the files that the command reads. Raises `InputError` if another command holds the folder, or if a
    file that may not be replaced has a name that the results always need.
    """
    if out is None:
        yield None
        return
    with locked(Path(out)):
        folder = OutputFolder(Path(out), kind, {Path(path).resolve() for path in inputs})
        folder.require_free(kind.always_written)
        yield folder


@dataclass(frozen=True)
class OutputFolder:
    """A claimed folder. It replaces or deletes a file only if codispatch wrote it and it has not changed since."""

    path: Path
    kind: Kind
    inputs: Collection[Path]

    def require_free(self, names: Iterable[str]) -> None:
        """Raise `InputError` if a file that must be kept has one of these names."""
        try:
            self._require_free(names, self._written())
        except InputError as error:
            raise InputError(*(f"--out {fault}" for fault in error.faults)) from None
        except OSError as error:
            cause = f"cannot read {error.filename}: {error.strerror}"
            raise InputError(f"--out {self.path}: {cause}. Name another folder.") from None

    def save_results(self, results: Results, long: Mapping[str, Iterable[pd.DataFrame]]) -> Results:
        """Write a run. `long` has the batches of the tables that the results lack.

        Returns results that read those tables when they are first used.
        """
        with self.staged(None, results.summary) as staging:
            for table in KEY_COLUMNS:
                if (frame := getattr(results, table)) is not None:
                    frame.to_parquet(staging / f"{table}.parquet", index=False)
            stored = store_tables(long, staging)
            for name, page in pages(_for_the_page(results, stored)):
                (staging / name).parent.mkdir(exist_ok=True)
                (staging / name).write_text(page, encoding="utf-8")
            for stored_table in stored.values():
                stored_table.close()  # Windows moves no open file.
        return with_tables(results, {table: StoredTable(self.path / f"{table}.parquet") for table in long})

    def save_runs(self, runs: pd.DataFrame, page: str, summary: dict[str, Any]) -> None:
        """Write a comparison, a sizing or a scaling."""
        with self.staged(page, summary) as staging:
            inert = runs.map(lambda cell: as_text(cell) if isinstance(cell, str) else cell)
            inert.to_csv(staging / _RUNS, index=False, float_format="%.10g")

    @contextmanager
    def staged(self, page: str | None, summary: dict[str, Any]) -> Iterator[Path]:
        """Yield a folder for the tables, and for the report if `page` is None, and then publish all its files.

        Everything is written aside first, so that a failure leaves earlier results whole.
        """
        staging = self.path / _STAGING
        try:
            shutil.rmtree(staging, ignore_errors=True)  # A command that was killed may have left it.
            staging.mkdir()
            yield staging
            if page is not None:
                (staging / REPORT).write_text(page, encoding="utf-8")
            (staging / SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", "utf-8")
            self._publish(staging)
        except OSError as error:
            raise CodispatchError(f"Cannot write the results to {self.path}: {error.strerror or error}.") from None
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def _publish(self, staging: Path) -> None:
        """Move the staged files into the folder, or into a new subfolder if a file has come in their way."""
        new = set()
        for path in filter(Path.is_file, staging.rglob("*")):
            authorship.sync_file(path)
            new.add(authorship.version_of(staging, path.relative_to(staging).as_posix()))
        new_names = {version.name for version in new}
        try:
            written = self._written()
            old = self._require_free(new_names, written)
        except InputError as error:
            aside = first_unused(self.path / "new-results")
            authorship.write_record(new, staging, staging)
            staging.rename(aside)
            raise CodispatchError(f"{error}\nThe new results are complete, and lie in {aside}.") from None
        stale = self._replaceable({version.name for version in written} - new_names, written)
        with uninterrupted():
            # While files move, the record lists both versions, so that a crash leaves none of them unknown. The
            # summary goes first and comes last, so that old and new files never pass for one result.
            authorship.write_record(old | stale | new, self.path, staging)
            for name in (SUMMARY, *(version.name for version in stale)):
                (self.path / name).unlink(missing_ok=True)
            for name in (*sorted(new_names - {SUMMARY}), SUMMARY):
                (self.path / name).parent.mkdir(exist_ok=True)
                (staging / name).replace(self.path / name)
            authorship.write_record(new, self.path, staging)
            if any(version.name.startswith(f"{PAGES}/") for version in stale):
                with suppress(OSError):  # It stays unless it is empty.
                    (self.path / PAGES).rmdir()

    def _written(self) -> set[Version]:
        """Return the files that codispatch is known to have written here. Refuse another kind or format of summary."""
        summary = None
        if os.path.lexists(self.path / SUMMARY):
            try:
                summary = _read_summary(self.path, self.kind)
            except InputError as error:
                raise InputError(f"{error} It is left as it is: name another folder.") from None
        versions = authorship.read_record(self.path)
        if versions is None and summary is not None:
            versions = authorship.recognised_versions(self.path, summary, self.kind.always_written)
        return {version for version in versions or () if self.kind.may_write(version.name)}

    def _replaceable(self, names: Collection[str], written: set[Version]) -> set[Version]:
        """Return the named files that are still as codispatch wrote them, and that the command does not read."""
        return written & {
            authorship.version_of(self.path, name)
            for name in {version.name for version in written}.intersection(names)
            if authorship.is_plain_file(self.path, name) and (self.path / name).resolve() not in self.inputs
        }

    def _require_free(self, names: Iterable[str], written: set[Version]) -> set[Version]:
        """Raise `InputError` unless each name is unused or may be replaced. Return the files to be replaced."""
        names = set(names)
        replaceable = self._replaceable(names, written)
        causes = []
        for name in sorted(names - {version.name for version in replaceable}):
            if not os.path.lexists(self.path / name):
                continue
            if (self.path / name).resolve() in self.inputs:
                causes.append(f"{name} there is an input, and the results need its name.")
            elif any(version.name == name for version in written):
                causes.append(f"{name} there has been changed since codispatch wrote it.")
            else:
                causes.append(f"{name} there does not belong to {self.kind.title}, or has been changed.")
        page_folder = self.path / PAGES
        if any(name.startswith(f"{PAGES}/") for name in names) and (page_folder.is_symlink() or page_folder.is_file()):
            causes = [f"{PAGES} there is a file or a link, and the report needs a folder of that name.", *causes]
        if causes:
            cure = "It is left as it is: move it away, or name another folder."
            raise InputError(*(f"{self.path}: {cause} {cure}" for cause in causes))
        return replaceable


def first_unused(path: Path) -> Path:
    """Return the path itself if nothing is there, or else the first free one that ends in -2, -3 and so on."""
    numbered = (path if number == 1 else path.with_name(f"{path.name}-{number}") for number in count(1))
    return next(candidate for candidate in numbered if not os.path.lexists(candidate))


def _for_the_page(results: Results, stored: Mapping[str, StoredTable]) -> Results:
    """Return the results as the report needs them. Of the ticks it shows only the events, a quarter of their memory."""
    ticks = stored["ticks"].read(without=_TICK_POWERS, as_codes=["feeder"]) if "ticks" in stored else None
    return with_tables(results, {**stored, "ticks": ticks})


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read a results folder."""
    folder = Path(folder)
    summary = _read_summary(folder, RUN)
    tables: dict[str, Any] = dict.fromkeys(KEY_COLUMNS)
    for table in authorship.tables_of(folder, summary):
        path = folder / f"{table}.parquet"
        if table not in ALWAYS_WRITTEN and not path.exists():
            continue
        if authorship.has_key_columns(folder, table):
            with suppress(OSError, ValueError):
                tables[table] = pd.read_parquet(path)
        if tables[table] is None:
            raise InputError(f"{path} is missing or damaged. Move it away if it is there, and run the study again.")
    return Results(**tables, summary=summary)


def _read_summary(folder: Path, kind: Kind) -> dict[str, Any]:
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"{folder}: cannot read {SUMMARY}: {error.strerror}.") from None
    except ValueError:
        summary = None
    versioned = isinstance(summary, dict) and isinstance(summary.get("format"), int)
    if not versioned or (stored_kind := _KINDS.get(str(summary.get("kind")))) is None:
        raise InputError(f"{folder}: {SUMMARY} there is not one of codispatch, or is of a newer one.")
    if stored_kind != kind:
        raise InputError(f"{folder}: it holds the results of {stored_kind.title}, not of {kind.title}.")
    if summary["format"] > kind.format:
        raise InputError(
            f"{folder}: the results there have format {summary['format']}, which needs a newer codispatch."
        )
    return summary
