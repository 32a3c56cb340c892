"""Read the log of a battery under test, with samples at any intervals. docs/identification.md gives the rules."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from codispatch.files.findings import Caution, Findings, listed
from codispatch.files.table.cells import Column, Table, words
from codispatch.files.table.numbers import read_numbers
from codispatch.files.table.opening import read_table
from codispatch.files.table.titles import stated_units
from codispatch.files.time.dates import DATE_LIKE
from codispatch.files.time.series_stamps import read_times
from codispatch.files.values.amounts import read_amounts
from codispatch.files.values.outliers import error_codes, outliers
from codispatch.files.values.units import unit_of
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import PowerFile, PowerUnit, SeriesFile

_NAMES = {
    "time": r".*\b(?:time|timestamp|elapsed|seconds|zeit)\b.*|t(?: \w+)?",
    "current": r".*\b(?:current|amps|amperes?|strom)\b.*|i(?: ?dc)?(?: [mk]?a)?",
    "voltage": r".*\b(?:voltage|volts?|spannung)\b.*|[uv](?: ?dc)?(?: [mk]?v)?",
    "power": r".*\b(?:power|leistung|[km]?w)\b.*|p",
    "soc": r".*\b(?:so ?c|state of charge)\b.*",
}
_SECONDS = {"s sec secs second seconds": 1, "ms millis milliseconds": 1e-3, "us μs": 1e-6, "ns": 1e-9}
_LONGER = {"min mins minute minutes": 60, "h hr hrs hour hours": 3600, "d day days": 86400}
_UNITS: dict[str, dict[str, float]] = {
    "time": _SECONDS | _LONGER,
    "current": {"a amp amps ampere amperes": 1, "μa ua": 1e-6, "ma milliamps milliamperes": 1e-3, "ka": 1e3},
    "voltage": {"v volt volts": 1, "mv millivolt millivolts": 1e-3, "kv": 1e3},
    "soc": {"pct percent": 0.01},
}
_UNIT_FACTORS = {
    quantity: {unit: factor for spellings, factor in units.items() for unit in spellings.split()}
    for quantity, units in _UNITS.items()
}
_FRACTION = r"(\d:\d\d:\d\d)[.,](\d+)"
_BRACKETED = re.compile(r"[\[(] ?([^][()]{1,8}?) ?[)\]]$")


@dataclass(frozen=True)
class LogLayout:
    """The user's options for reading a log. `columns` gives the header of a quantity whose name does not show it."""

    columns: Mapping[str, str] = field(default_factory=dict)
    positive: Literal["charge", "discharge"] = "charge"
    stamp: Literal["start", "end"] | None = None
    time_format: str | None = None
    decimal: Literal[".", ","] | None = None
    unit: PowerUnit | None = None  # of the power


@dataclass(frozen=True, eq=False)
class BatteryLog:
    """The samples of a battery test, with the time rising from 0.

    Values are in A, V and kW, and positive when charging. `soc` is a share, and is the only one that may be NaN.
    """

    name: str
    time_s: FloatArray
    values: dict[str, FloatArray]
    soc: FloatArray
    at_end: bool  # whether current and power hold up to their stamp
    notes: list[str]
    warnings: list[str]


def read_log(path: Path, quantities: Sequence[str], layout: LogLayout) -> BatteryLog:
    """Read the time and the required `quantities` of a log, and its state of charge if that is there."""
    table, findings = read_table(path)
    if len(table.lines) < 2:
        raise findings.error("has fewer than two rows. Export it again with its data.")
    values = {}
    soc = np.full(len(table.lines), np.nan)
    with findings.collecting_faults():
        time_s, at_end = _read_times(table, layout, findings)
    for quantity in quantities:
        with findings.collecting_faults():
            required = _required_column(table, quantity, layout, findings)
            values[quantity] = _read_values(required, quantity, table, layout, findings)
    with findings.collecting_faults():
        if column := _find_column(table, "soc", layout, findings):
            soc = _read_soc(column, table, layout, findings)
    findings.raise_faults()

    samples = np.array(list(values.values()))
    blank = np.isnan(samples).any(axis=0)
    findings.note(f"dropped, since the {' or '.join(quantities)} is blank.", table.lines[blank])
    rows = _rows_in_order(np.flatnonzero(~blank), time_s, samples, table.lines, findings)
    values = {quantity: column_values[rows] for quantity, column_values in values.items()}
    notes = [note for note in findings.notes if not isinstance(note, Caution)]
    warnings = [str(note) for note in findings.notes if isinstance(note, Caution)]
    elapsed_s = time_s[rows] - time_s[rows[0]]
    return BatteryLog(path.name, elapsed_s, values, soc=soc[rows], at_end=at_end, notes=notes, warnings=warnings)


def _terms(name: str) -> str:
    """Return the words of a header, with camel case split but units such as `mA` kept whole."""
    return words(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))


def _find_column(table: Table, quantity: str, layout: LogLayout, findings: Findings) -> Column | None:
    """Return the column of a quantity, by the user's option or by its usual names, if there is one."""
    if quantity in layout.columns:
        return table.column(layout.columns[quantity], findings, f"Check --column {quantity}.")
    matching = [column for column in table.columns if re.fullmatch(_NAMES[quantity], _terms(column.name))]
    if len(matching) > 1:
        names = listed([column.name for column in matching])
        raise findings.error(f"the columns {names} may all be the {quantity}. Choose with --column {quantity}=NAME.")
    return matching[0] if matching else None


def _required_column(table: Table, quantity: str, layout: LogLayout, findings: Findings) -> Column:
    if column := _find_column(table, quantity, layout, findings):
        return column
    names = listed([column.name for column in table.columns])
    raise findings.error(f"none of the columns {names} is named as the {quantity}. Give --column {quantity}=NAME.")


def _stated_factor(column: Column, quantity: str, table: Table) -> float | None:
    """Return the factor of the unit in the header or, failing that, in a legend or the title."""
    factors = _UNIT_FACTORS[quantity]
    legend, general = stated_units(table, column)
    for text in (column.name, *legend, *general):
        # Only a prefixed unit is sure to be one: the A of `current_mA_A` names a string.
        named = [factors[term] for term in _terms(text).split() if term in factors]
        if named:
            return named[-1] if quantity == "time" else next((factor for factor in named if factor != 1), 1)
    return None


def _amounts(column: Column, table: Table, layout: LogLayout, findings: Findings) -> tuple[FloatArray, Column]:
    """Return the numbers, and the column with its cells' unit added to its name."""
    values, name = read_amounts(column, table, layout.decimal, findings, use_unit_column=False)
    return values, replace(column, name=name)


def _read_values(column: Column, quantity: str, table: Table, layout: LogLayout, findings: Findings) -> FloatArray:
    """Read a current in A, a voltage in V or a power in kW. Error codes become NaN."""
    numbers, named = _amounts(column, table, layout, findings)
    if quantity == "power":
        factor = _power_factor(column, named.name, table, layout, findings)
    else:
        factor = _electrical_factor(named, quantity, table, findings)
    codes = error_codes(numbers)
    # A twentieth, since a test may well draw thousands of amperes between long rests.
    faulty, unclear = outliers(np.where(codes, np.nan, np.abs(numbers) * factor / 20))
    column.fault(findings, unclear, "is far outside the rest of the log. Correct the cell or leave it blank.")
    text = f"the {quantity} is far outside the rest of the log, like an error code, and counts as blank."
    findings.warn(text, column.lines[codes | faulty])
    values = np.where(codes | faulty, np.nan, numbers * factor)
    if quantity == "voltage":
        column.fault(findings, values <= 0, "is not above 0. Correct the cell or leave it blank.")
        return values
    return values if layout.positive == "charge" else -values


def _power_factor(column: Column, name: str, table: Table, layout: LogLayout, findings: Findings) -> float:
    """Return the factor to kW, by the rules for a study's series but with errors that name the command's options."""
    spec = PowerFile.model_construct(file=Path(findings.name), unit=layout.unit)
    try:
        quantity, factor = unit_of(column, name, table, spec, findings.empty_copy())
    except InputError:  # Its advice is for a study, which has other settings.
        quantity = "power"
        factor = None
    if quantity == "power" and factor:
        return factor
    if quantity == "energy":
        raise findings.error(f"column {name!r} is not in W, kW or MW. Give --column power=NAME.")
    if layout.unit:
        raise findings.error(f"--unit is {layout.unit}, but the file gives another unit for {name!r}. Leave it out.")
    raise findings.error(
        f"column {name!r} has no clear unit of power. Give --unit W, kW or MW, or check --column power."
    )


def _electrical_factor(column: Column, quantity: str, table: Table, findings: Findings) -> float:
    """Return the factor to A or V, which hold where the file states no unit."""
    factor = _stated_factor(column, quantity, table)
    unit = match[1] if (match := _BRACKETED.search(column.name)) else ""
    if re.search(r"\d ?m?[AV]|%", unit) or words(unit) in ("ah", "mah", "c", "pu", "p u"):
        raise findings.error(
            f"column {column.name!r} is in no known unit of {quantity}. Give --column {quantity}=NAME."
        )
    if factor is None:
        findings.note(f"column {column.name!r} names no unit, and is read as {'A' if quantity == 'current' else 'V'}.")
    return factor or 1


def _read_soc(column: Column, table: Table, layout: LogLayout, findings: Findings) -> FloatArray:
    """Read the state of charge as a share, with NaN for blanks and error codes."""
    soc, column = _amounts(column, table, layout, findings)
    codes = error_codes(soc)
    findings.warn("the state of charge is an error code, and counts as blank.", column.lines[codes])
    soc = np.where(codes, np.nan, soc)
    factor = 0.01 if "%" in column.name else _stated_factor(column, "soc", table)
    if factor is None and (soc > 1.5).sum() > np.isfinite(soc).sum() / 2:
        findings.note(f"column {column.name!r} is read as per cent.")
        factor = 0.01
    soc = soc * (factor or 1)
    column.fault(findings, np.abs(soc - 0.5) > 0.55, "is no state of charge. Give 0 to 1, or per cent throughout.")
    return soc


def _read_times(table: Table, layout: LogLayout, findings: Findings) -> tuple[FloatArray, bool]:
    """Return each row's time in seconds, and whether it marks the end of the row's interval."""
    name = layout.columns.get("time")
    candidates = [table.column(name, findings, "Check --column time.")] if name else table.columns
    given_factor = _UNIT_FACTORS["time"].get(layout.time_format or "")
    has_dates = any(DATE_LIKE.match(cell) for column in candidates for cell in column.sample[:3])
    if not given_factor and (layout.time_format or has_dates):
        return _read_stamps(table, layout, findings)
    column = _required_column(table, "time", layout, findings)
    if column.matches(".*:.*").any():
        raise findings.error(f"column {column.name!r} has no date in a known form. Give --time-format, as '%H:%M:%S'.")
    column.fault(findings, column.blank, "is no time. Fill it in, or delete the row.")
    times = read_numbers(column, table, layout.decimal, findings)
    findings.raise_faults()
    stated_factor = _stated_factor(column, "time", table)
    if given_factor and stated_factor not in (None, given_factor):
        raise findings.error(f"column {column.name!r} names another unit than --time-format. Leave that out.")
    is_unix_time = times.min() > 1e9 and times.max() < 4e9  # From 2001 to 2096, in seconds.
    factor = given_factor or stated_factor or (1 if is_unix_time else None)
    if not factor:
        raise findings.error(f"column {column.name!r} names no unit. Give --time-format s, ms, min, h or d.")
    if np.abs(times).max() * factor > 1e11:
        raise findings.error(f"column {column.name!r} runs to thousands of years. Check its unit.")
    return times * factor, layout.stamp == "end"


def _read_stamps(table: Table, layout: LogLayout, findings: Findings) -> tuple[FloatArray, bool]:
    """Read stamps as seconds, of which only the differences matter, and tell whether they end their interval.

    The reader of stamps works to the second, so fractions are taken off first and added back.
    """
    named = layout.columns.get("time")
    with_fractions = [column for column in table.columns if column.matches(f".*{_FRACTION}.*").any()]
    to_the_second = [
        column.replaced(_FRACTION, r"\1") if column in with_fractions else column for column in table.columns
    ]
    spec = SeriesFile.model_construct(
        file=Path(findings.name),
        timezone="UTC",
        time_column=(named,) if named else None,
        stamp=layout.stamp,
        time_format=layout.time_format and re.sub("[.,]%f", "", layout.time_format),
    )
    if spec.time_format and not re.search("%[yY]", spec.time_format):  # The reader takes no stamp without a year.
        clock = _required_column(table, "time", layout, findings)
        index = table.columns.index(clock)
        to_the_second[index] = to_the_second[index].replaced("^(.)", r"2000 \1")
        spec = spec.model_copy(update={"time_format": f"%Y {spec.time_format}", "time_column": (clock.name,)})
    stamps, _, at_end = read_times(replace(table, columns=tuple(to_the_second)), spec, "UTC", findings)
    time_s = stamps.sortable_s
    if named and (chosen := table.named(named)[0]).matches(".*:.*").any():
        with_fractions = [chosen]
    for column in with_fractions[:1]:
        (digits,) = column.groups(r"\d:\d\d:\d\d[.,](?P<digits>\d+)")
        time_s = (time_s - time_s[0]) + digits.replaced(r"^(\d*)$", r"0.\1").cells.to_numpy(False).astype(float)
    return time_s, bool(at_end)


def _rows_in_order(
    rows: IntArray, time_s: FloatArray, samples: FloatArray, lines: IntArray, findings: Findings
) -> IntArray:
    """Return the rows from first to last without repeats, and stop if the time does not rise.

    Rows are never sorted: that would shuffle two tests, or the two passes of an autumn hour, into one another.
    """
    if np.sign(np.diff(time_s[rows])).sum() < 0:
        rows = rows[::-1]
    first = np.unique(np.vstack([time_s, samples])[:, rows], axis=1, return_index=True)[1]
    findings.note("dropped as repeated.", lines[np.delete(rows, first)])
    rows = rows[np.sort(first)]
    step_s = np.diff(time_s[rows])
    findings.fault(
        "the time goes back. Sort the rows, give each test a file of its own, or add offsets if the clock changed.",
        lines[rows[1:][step_s < 0]],
    )
    findings.fault(
        "the time is that of the row before, with other values. Export finer stamps, or elapsed seconds.",
        lines[rows[1:][step_s == 0]],
    )
    if len(rows) < 2:
        findings.fault("has fewer than two rows with values. Export it again with its data.")
    findings.raise_faults()
    return rows
