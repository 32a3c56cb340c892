"""Identify a battery's parameters from tests: the signal to apply, the equivalent circuit and the loss resistance."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError
from threadpoolctl import threadpool_limits

from codispatch.coordinator.identification.prbs import prbs
from codispatch.files.battery_logs import BatteryLog, LogLayout, read_log
from codispatch.files.circuits import write_circuit
from codispatch.model.errors import InputError
from codispatch.model.schema.base import Duration, Number, Positive, Section, Whole
from codispatch.model.schema.circuits import MOST_BRANCHES
from codispatch.model.schema.faults import fault_sentence
from codispatch.model.timeline import HOUR_S
from codispatch.report import identification as circuit_page
from codispatch.studies.identify.circuit import circuit_ranges, fit_ranges
from codispatch.studies.identify.resistance import losses_of
from codispatch.studies.storage import folder

_USUAL_SEEDS = range(100)
_Path = str | os.PathLike[str]
_Checked = TypeVar("_Checked", bound=Section)


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """The result of an identification.

    `table` has a row for each tick of a signal, each sample that a circuit was fitted to, or each round trip.
    """

    table: pd.DataFrame
    summary: dict[str, Any]


class _SignalOptions(Section, frozen=True):
    power_kw: Positive = Field(le=1e9)
    hours: Number = Field(ge=0.1, le=100)
    tick: Duration
    seed: Whole = Field(ge=0)


class _LogOptions(Section, frozen=True):
    columns: dict[str, str]
    positive: Literal["charge", "discharge"]
    stamp: Literal["start", "end"] | None
    time_format: str | None
    decimal: Literal[".", ","] | None
    unit: Literal["W", "kW", "MW"] | None = None
    branches: Annotated[Whole, Field(ge=1, le=MOST_BRANCHES)] | None = None
    ranges: tuple[Annotated[Number, Field(gt=0, le=1)], ...] | None = None
    max_power_kw: Positive = 1


def identify_signal(
    *, power_kw: float, hours: float = 3, tick: str | timedelta = "1s", seed: int = 0, out: _Path | None = None
) -> Identification:
    """Return a pseudo-random binary test signal of ±`power_kw`, whose energy adds up to zero. `out` is a CSV file."""
    options = _checked(_SignalOptions, power_kw=power_kw, hours=hours, tick=tick, seed=seed)
    if not timedelta(seconds=1) <= options.tick <= timedelta(minutes=1):
        raise InputError(f"--tick: must be from 1s to 1min, not {tick}.")
    tick_s = options.tick.seconds
    levels = prbs(2 * round(options.hours * HOUR_S / tick_s / 2), tick_s, np.random.default_rng(options.seed))
    table = _signal_table(options.power_kw * levels, tick_s)
    energy_kwh = np.cumsum(levels) * options.power_kw * tick_s / HOUR_S
    summary = {
        "hours": len(levels) * tick_s / HOUR_S,
        "tick_s": tick_s,
        "switches": int(np.count_nonzero(np.diff(levels))),
        "above_start_kwh": float(energy_kwh.max()),
        "below_start_kwh": float(abs(energy_kwh.min())),
    }
    if out is not None:
        _write_signal(table, options.seed, Path(out))
    return Identification(table, summary)


def _signal_table(power_kw: Any, tick_s: int) -> pd.DataFrame:
    return pd.DataFrame({"time_s": tick_s * np.arange(len(power_kw)), "power_kw": power_kw})


def _signal_text(table: pd.DataFrame) -> str:
    return table.to_csv(index=False, float_format="%.12g", lineterminator="\n")


def _is_generated_signal(path: Path, seeds: Sequence[int]) -> bool:
    """Return whether the file holds exactly what one of the seeds gives for its length, tick and power."""
    try:
        table = pd.read_csv(path, dtype={"time_s": int, "power_kw": float}, usecols=["time_s", "power_kw"])
    except (ValueError, OverflowError):
        return False
    if len(table) < 2 or len(table) % 2 or not 1 <= (tick_s := int(table.time_s[1])) <= 60:
        return False
    for seed in seeds:
        power_kw = abs(table.power_kw[0]) * prbs(len(table), tick_s, np.random.default_rng(seed))
        if np.array_equal(power_kw, table.power_kw):
            return path.read_text(encoding="utf-8", errors="replace") == _signal_text(_signal_table(power_kw, tick_s))
    return False


def _write_signal(table: pd.DataFrame, seed: int, path: Path) -> None:
    """Write a signal, over no file but an earlier signal.

    A signal has no folder to keep a record in, so an earlier one is recognised by generating it again.
    """
    try:
        if path.is_file() and path.stat().st_size and not _is_generated_signal(path, [seed, *_USUAL_SEEDS]):
            raise InputError(
                f"--out {path}: this file is not known as a test signal that codispatch wrote. It is left as it is: "
                "move it away, or name another file."
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(_signal_text(table), encoding="utf-8")
    except OSError as error:
        raise InputError(f"--out {path}: cannot write it: {error.strerror}. Name another file.") from None


def identify_circuit(
    logs: _Path | Sequence[_Path],
    *,
    branches: int | None = None,
    ranges: Sequence[float] | None = None,
    columns: Mapping[str, str] | None = None,
    positive: Literal["charge", "discharge"] = "charge",
    stamp: Literal["start", "end"] | None = None,
    time_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    out: _Path | None = None,
) -> Identification:
    """Fit the equivalent circuit to logs of current and voltage, in each range of the state of charge that has data.

    `ranges` lists the states of charge at which ranges end. `columns` gives the headers of "time", "current", "voltage"
    or "soc". `out` is a folder for circuit.yaml, summary.json and report.html.

    Raises `InputError` with the faults of all logs, or if no range can be fitted.
    """
    layout = {"columns": columns or {}, "positive": positive, "stamp": stamp, "time_format": time_format}
    options = _checked(_LogOptions, **layout, decimal=decimal, branches=branches, ranges=ranges)
    if any(low >= high for low, high in pairwise(options.ranges or ())):
        raise InputError("--ranges: the states of charge must rise, as in 0.2,0.4,0.6,0.8.")
    paths = [logs] if isinstance(logs, str | os.PathLike) else logs
    with folder.claim(out, folder.CIRCUIT, paths) as claimed:
        with threadpool_limits(1):  # Where another core is busy, threads make the fits six times as slow.
            table, figures = fit_ranges(
                _read_logs(paths, ("current", "voltage"), options), options.ranges, options.branches
            )
        summary = folder.CIRCUIT.head | figures
        if claimed:
            with claimed.staged(circuit_page.render(table, summary), summary) as staging:
                write_circuit(circuit_ranges(summary), staging / "circuit.yaml")
    return Identification(table, summary)


def identify_resistance(
    log: _Path,
    *,
    max_power_kw: float,
    columns: Mapping[str, str] | None = None,
    positive: Literal["charge", "discharge"] = "charge",
    stamp: Literal["start", "end"] | None = None,
    time_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    unit: Literal["W", "kW", "MW"] | None = None,
) -> Identification:
    """Estimate `resistance_pu` and the equivalent `efficiency` as medians over the round trips in a log of power.

    `columns` gives the headers of "time", "power" or "soc", and `unit` is that of the power if the log states none.
    Raises `InputError` if the log has no round trip.
    """
    layout = {"columns": columns or {}, "positive": positive, "stamp": stamp, "time_format": time_format}
    options = _checked(_LogOptions, **layout, decimal=decimal, unit=unit, max_power_kw=max_power_kw)
    return Identification(*losses_of(_read_logs([log], ("power",), options)[0], options.max_power_kw))


def _checked(model: type[_Checked], **arguments: Any) -> _Checked:
    """Validate a command's arguments, and name each fault by its flag."""
    try:
        return model.model_validate(arguments)
    except ValidationError as error:
        faults = [
            f"--{str(finding['loc'][0]).replace('_', '-')}: {fault_sentence(finding, finding['loc'], model)}"
            for finding in error.errors()
        ]
        raise InputError(*faults) from None


def _read_logs(paths: Sequence[_Path], quantities: tuple[str, ...], options: _LogOptions) -> list[BatteryLog]:
    known = ("time", *quantities, "soc")
    if unknown := [name for name in options.columns if name not in known]:
        raise InputError(f"--column {unknown[0]}: no such quantity is read. Choose from {', '.join(known)}.")
    if not paths:
        raise InputError("There is no log. Name at least one file.")
    layout = LogLayout(
        options.columns, options.positive, options.stamp, options.time_format, options.decimal, options.unit
    )
    logs, faults = [], list[str]()
    for path in dict.fromkeys(map(Path, paths)):
        try:
            logs.append(read_log(path, quantities, layout))
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*map(_with_options, faults))
    return logs


def _with_options(fault: str) -> str:
    """Replace the study keys that the shared readers name in a fault with this command's flags."""
    options = {"time_column": "--column time=NAME", "time_format": "--time-format", "decimal": "--decimal"}
    for setting, option in (options | {"file": "the path"}).items():
        fault = fault.replace(f"`{setting}`", option)
    return fault
