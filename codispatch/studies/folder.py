"""Write and read a results folder."""

import json
import os
import tempfile
from pathlib import Path

import pandas as pd

from codispatch.model.errors import CodispatchError, InputError
from codispatch.model.interrupts import uninterrupted
from codispatch.model.results import RESULTS_FORMAT, Results
from codispatch.report.page import render

SUMMARY, REPORT = "summary.json", "report.html"
_TABLES = ("feeders", "devices", "sessions", "plans", "issued")
_OPTIONAL = "devices"


def require_writable(folder: Path) -> None:
    """Called before a run, so that no work is lost to a wrong path. Leaves nothing behind."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"--out {folder}: {nearest} is a file. Name a folder.")
    try:
        tempfile.TemporaryDirectory(dir=nearest, prefix=".codispatch-").cleanup()
    except OSError as error:
        raise InputError(f"--out {folder}: cannot write to {nearest}: {error.strerror}. Name another folder.") from None
    if (folder / SUMMARY).exists():
        try:
            _read_summary(folder)
        except InputError as error:
            raise InputError(f"--out {error} It is left as it is: name another folder.") from None


def save_results(results: Results, folder: Path) -> None:
    """Write everything aside first, so that a failure leaves earlier results whole."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".codispatch-") as name:
            staging = Path(name)
            for table in _TABLES:
                if (frame := getattr(results, table)) is not None:
                    frame.to_parquet(staging / f"{table}.parquet", index=False)
            (staging / REPORT).write_text(render(results), encoding="utf-8")
            (staging / SUMMARY).write_text(json.dumps(results.summary, indent=2, allow_nan=False) + "\n", "utf-8")
            _move_into_place(staging, folder)
    except OSError as error:
        raise CodispatchError(f"Cannot write the results to {folder}: {error.strerror or error}.") from None


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read a results folder."""
    folder = Path(folder)
    summary, tables = _read_summary(folder), {}
    for table in _TABLES:
        path = folder / f"{table}.parquet"
        try:
            tables[table] = None if table == _OPTIONAL and not path.exists() else pd.read_parquet(path)
        except (OSError, ValueError):
            raise InputError(f"{path} is missing or damaged. Run the study again.") from None
    return Results(**tables, summary=summary)


def _read_summary(folder: Path) -> dict[str, object]:
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"{folder}: cannot read {SUMMARY}: {error.strerror}.") from None
    except ValueError:
        summary = None
    if not isinstance(summary, dict) or not isinstance(summary.get("format"), int) or "mismatch_kwh" not in summary:
        raise InputError(f"{folder}: {SUMMARY} there is not one of codispatch.")
    if summary["format"] > RESULTS_FORMAT:
        raise InputError(
            f"{folder}: the results there have format {summary['format']}, which needs a newer codispatch."
        )
    return summary


def _move_into_place(staging: Path, folder: Path) -> None:
    """The summary goes first and comes last, so that old and new files never pass for one run."""
    files = sorted(staging.iterdir(), key=lambda path: path.name == SUMMARY)
    for path in files:
        with path.open("r+b") as file:
            os.fsync(file.fileno())
    with uninterrupted():
        (folder / SUMMARY).unlink(missing_ok=True)
        (folder / f"{_OPTIONAL}.parquet").unlink(missing_ok=True)
        for path in files:
            path.replace(folder / path.name)
