"""Read a forecast that the user supplies: a single one, quantiles or scenarios. docs/forecasts.md gives the rules."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from codispatch.files.curves import place_curves
from codispatch.files.findings import Findings, listed
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, words
from codispatch.files.table.opening import open_table
from codispatch.files.table.titles import stated_units
from codispatch.files.time.clock import FIXED_CLOCK_CURE, Quantity, instants_s
from codispatch.files.time.end_stamps import require_stamp_side
from codispatch.files.time.series_stamps import read_times, zoned_stamps
from codispatch.files.time.stamps import Stamps
from codispatch.files.values.amounts import read_amounts
from codispatch.files.values.channels import value_column
from codispatch.files.values.outliers import without_codes, without_outliers
from codispatch.files.values.units import unit_of
from codispatch.model.arrays import FloatArray
from codispatch.model.given_forecast import Curves, GivenForecast
from codispatch.model.schema.inputs import ForecastFile
from codispatch.model.timeline import END_OF_TIME_S, HOUR_S

_QUANTILE = re.compile(
    r"(?<![a-z\d.,])(?:(?P<letter>percentile|quantile|[pq])[ _-]?)?"
    r"(?P<number>\d+(?:[.,]\d+)?)(?P<sign> ?%)?(?![a-z\d.,])"
)
_SCENARIO = re.compile(r"\b(?:s|scenario|member|sample) ?(\d+)\b")
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class _ForecastColumns:
    """The columns that hold a forecast, and for quantiles their probabilities in rising order."""

    kind: Literal["point", "quantiles", "scenarios"]
    columns: list[Column]
    probabilities: tuple[float, ...] = ()


def read_forecast(spec: ForecastFile, zone: str) -> tuple[GivenForecast, list[str]]:
    """Return the forecast as mean powers in kW, and notes on what was assumed. `zone` is the study's."""
    table, findings = open_table(spec)
    if not len(table.lines):
        raise findings.error("has a header but no rows. Export it again with its data.")
    issued = [column for column in table.columns if headers.marks_issue(column.name)]
    table = replace(table, columns=tuple(column for column in table.columns if column not in issued))
    stamps = None
    with findings.collecting_faults():
        issued_s = _issued_s(issued, table, spec, zone, findings)
    with findings.collecting_faults():
        stamps, zone, at_end = read_times(table, spec, zone, findings)
    with findings.collecting_faults():
        layout = _choose_columns(table, spec, findings)
        values, is_energy = _read_values(layout, table, stamps, spec, findings)
    findings.raise_faults()
    assert stamps is not None
    at_end = require_stamp_side(at_end, findings)

    by_issue = sorted(pd.Series(issued_s).groupby(issued_s).indices.items())
    issues = []
    for _, rows in by_issue:
        if len(rows) < 2:
            cure = "Give each forecast at least two rows, with the same `issued`."
            raise findings.error(f"a forecast of one row does not show its interval. {cure}", table.lines[rows])
        curves = place_curves(stamps.take(rows), values[:, rows], zone, findings, at_end=at_end)
        issues.append(Curves(curves.edges_s, curves.values / (np.diff(curves.edges_s) / HOUR_S if is_energy else 1)))
    findings.raise_faults()
    probabilities = np.array(layout.probabilities)
    if spec.scale < 0 and layout.kind == "quantiles":  # What was a low quantile is now a high one.
        probabilities = 1 - probabilities[::-1]
        issues = [replace(issue, values=issue.values[::-1]) for issue in issues]
    times_s = tuple(int(time_s) for time_s, _ in by_issue)
    return GivenForecast(findings.name, layout.kind, probabilities, times_s, tuple(issues)), findings.notes


def _issued_s(columns: list[Column], table: Table, spec: ForecastFile, zone: str, findings: Findings) -> FloatArray:
    """Return each row's time of issue. In the hour that clocks repeat it is the later, so that none is used early."""
    if not columns:
        findings.note("there is no column `issued`, so all its values count as known in advance.")
        return np.full(len(table.lines), -float(END_OF_TIME_S))
    if len(columns) > 1:
        raise findings.error(f"{columns[0].name!r} and {columns[1].name!r} both name the time of issue. Keep one.")
    stamps, zone = zoned_stamps(columns[0], table, spec, zone, findings)
    read = np.isfinite(stamps.wall_s)
    issued_s = instants_s(stamps, zone)[1]
    columns[0].fault(
        findings, read & np.isnan(issued_s), f"is in the hour that clocks skip in {zone}. {FIXED_CLOCK_CURE}"
    )
    if not spec.time_format and not columns[0].matches(r".*(?::|\d[T ]\d{4}).*").any():
        findings.note(f"{columns[0].name!r} has no time of day, and is read as the start of each day.")
    return issued_s


def _choose_columns(table: Table, spec: ForecastFile, findings: Findings) -> _ForecastColumns:
    """Choose the forecast's columns. `column` names a single one, or the words that a set of them has in common."""
    name, *more = spec.column or ("",)
    if more:
        raise findings.error("a forecast's columns cannot be summed. Give one name in `column`.")
    if name and table.named(name):
        return _ForecastColumns("point", [value_column(table, name, spec, findings)])
    common = f" {words(name)} " if name else " "
    columns = [column for column in table.columns if common in f" {words(column.name)} "]
    quantiles = [
        (probability, column) for column in columns if (probability := _probability(column.name, findings)) is not None
    ]
    scenarios = [(int(match[1]), column) for column in columns if (match := _SCENARIO.search(words(column.name)))]
    if quantiles and scenarios:
        raise findings.error(
            f"{quantiles[0][1].name!r} is a quantile, and {scenarios[0][1].name!r} a scenario. "
            "Keep one kind, or give the word that its columns have in common in `column`."
        )
    if not (keyed := sorted(quantiles or scenarios, key=lambda pair: pair[0])):
        with findings.collecting_faults():
            return _ForecastColumns("point", [value_column(table, name, spec, findings)])
        raise findings.error("no column is named as a quantile (p10, q0.9) or as a scenario (s1, s2).")
    for (key, first), (next_key, second) in pairwise(keyed):
        if key == next_key:
            raise findings.error(
                f"{first.name!r} and {second.name!r} are the same {'quantile' if quantiles else 'scenario'}. "
                "Give the word that this source's columns have in common in `column`."
            )
    chosen = [column for _, column in keyed]
    keys = tuple(float(key) for key, _ in keyed)
    if quantiles and not (keys[0] < 0.5 < keys[-1] or keys == (0.5,)):
        raise findings.error("the quantiles must lie on both sides of the median, as p10 and p90 do. Add one.")
    kind = "quantiles" if quantiles else "scenarios"
    findings.note(f"read as {kind}: {listed([column.name for column in chosen], most=9)}.")
    if len(chosen) == 1:
        return _ForecastColumns("point", chosen)
    return _ForecastColumns("quantiles", chosen, keys) if quantiles else _ForecastColumns("scenarios", chosen)


def _probability(name: str, findings: Findings) -> float | None:
    """Return the probability in a name such as p10, 10 %, q10, q0.1, 0.1 or median, and None for any other."""
    if "median" in words(name).split():
        return 0.5
    for match in _QUANTILE.finditer(name.casefold()):
        letter = (match["letter"] or " ")[0]
        fraction = bool(re.match("0[.,]", match["number"]))
        number = float(match["number"].replace(",", "."))
        if letter == " " and not (match["sign"] or fraction):
            continue
        doubtful = fraction if letter == "p" else letter == "q" and bool(re.fullmatch("[1-9]", match["number"]))
        probability = number if fraction and not match["sign"] else number / 100
        if (doubtful and not match["sign"]) or not 0 < probability < 1:
            raise findings.error(
                f"column {name!r} names no clear probability between 0 and 1. Write it like p10 or q0.1, or remove it."
            )
        return round(probability, 9)
    return None


def _read_values(
    layout: _ForecastColumns, table: Table, stamps: Stamps | None, spec: ForecastFile, findings: Findings
) -> tuple[FloatArray, bool]:
    """Return the values in kW or kWh, of shape (K, rows), and whether they are energies."""
    columns = layout.columns
    amounts = [read_amounts(column, table, spec.decimal, findings) for column in columns]
    values = np.array([numbers for numbers, _ in amounts])
    blank = np.array([column.blank for column in columns])
    if blank.all():
        findings.fault(f"column {columns[0].name!r} has no values. Check `column`.")
    for column, is_blank in zip(columns, blank, strict=True):
        column.fault(
            findings, is_blank & ~blank.all(axis=0), "leaves its row incomplete. Fill it in, or delete the row."
        )
    quantity, factor = _unit(columns, [name for _, name in amounts], table, spec, findings)
    name = columns[0].name if len(columns) == 1 else f"{columns[0].name} to {columns[-1].name}"
    values = without_codes(values, np.broadcast_to(table.lines, values.shape), name, spec, findings)
    if stamps is not None:
        values = without_outliers(values, factor, quantity, stamps, name, spec, findings)
    values[:, np.isnan(values).any(axis=0)] = np.nan
    if layout.kind == "quantiles":
        crossing = np.diff(values, axis=0) < -_ROUNDING * np.abs(values[1:])
        for lower, higher, rows in zip(columns, columns[1:], crossing, strict=False):
            cure = "Sort each row. A quantile is the value that is not exceeded with its probability, so p90 is high."
            higher.fault(findings, rows, f"is below {lower.name!r}, but quantiles cannot cross. {cure}")
        values = np.maximum.accumulate(values, axis=0)
    with np.errstate(over="ignore"):
        values = values * (factor or 1) * spec.scale
    findings.fault("the value is too large. Correct it, or check `scale`.", table.lines[np.isinf(values).any(axis=0)])
    return values, quantity == "energy"


def _unit(
    columns: list[Column], names: list[str], table: Table, spec: ForecastFile, findings: Findings
) -> tuple[Quantity, float | None]:
    """Return the quantity and the factor that all columns share. One column's unit holds for those that name none."""
    # The per cent sign of a quantile would pass for a unit.
    plain = [(column, name.replace("%", "").strip()) for column, name in zip(columns, names, strict=True)]
    named = [
        (column, name)
        for column, name in plain
        if headers.units_in(name) or headers.names_foreign_unit(name) or stated_units(table, column)[0]
    ]
    units = {unit_of(column, name, table, spec, findings) for column, name in named or plain[:1]}
    if len(units) > 1:
        raise findings.error("its columns name different units. Write them all in one.")
    return units.pop()
