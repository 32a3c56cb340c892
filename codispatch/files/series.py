"""Users' series of power, energy and prices. docs/data-files.md gives the rules."""

import re
from dataclasses import replace

import numpy as np

from codispatch.files import headers
from codispatch.files.clock import Quantity, in_utc
from codispatch.files.findings import Findings
from codispatch.files.intervals import in_order, intervals_s, without_holes
from codispatch.files.numbers import read_numbers
from codispatch.files.stamps import Stamps, read_stamps
from codispatch.files.table import DATE_LIKE, Column, Table, read_table, words
from codispatch.model.arrays import FloatArray
from codispatch.model.schema.inputs import PowerFile, PriceFile, SeriesFile, WeatherFile
from codispatch.model.series import Series
from codispatch.model.timeline import HOUR_S

_CLOCK = re.compile(r"\d\d?:\d\d")
_AMOUNT = re.compile(r"[-+−(€$£ ]*[.,]?\d")
_TIME_WORDS = {"time", "date", "datetime", "timestamp", "start", "end"}
_ROW_NUMBERS = ("", "index", "id", "unnamed 0", "index level 0")
_UNIT_COLUMNS = ("unit", "units", "uom", "einheit", "eenheid")


def read_power(spec: PowerFile, zone: str) -> tuple[Series, list[str]]:
    """Mean power in kW, and sentences on what was assumed, filled or merged. `zone` is the study's."""
    return _read(spec, zone)


def read_prices(spec: PriceFile, zone: str) -> tuple[Series, list[str]]:
    """Prices per kWh, and sentences on what was assumed, filled or merged. `zone` is the study's."""
    return _read(spec, zone)


def read_weather(spec: WeatherFile, zone: str) -> tuple[Series, list[str]]:
    """Values in the file's own unit, and sentences on what was assumed, filled or merged. `zone` is the study's."""
    return _read(spec, zone)


def _read(spec: SeriesFile, zone: str) -> tuple[Series, list[str]]:
    table, findings = read_table(spec.file)
    if not len(table.lines):
        raise findings.error("has a header but no rows. Export it again with its data.")
    with findings.carrying_on():
        stamps, zone, at_end = read_times(table, spec, zone, findings)
    with findings.carrying_on():
        column = value_column(table, spec, findings)
        values = read_numbers(column, table, spec.decimal, findings)
        if column.blank().all():
            findings.fault(f"column {column.name!r} has no values. Check `column`.")
        quantity, factor = unit_of(column, table, spec, findings)
    findings.raise_faults()

    readings = in_order(in_utc(stamps, values, zone, findings, at_end=at_end, quantity=quantity), findings)
    starts_s, length_s = intervals_s(readings, findings, at_end=at_end)
    if quantity == "energy":
        _refuse_register(column, readings.values, findings)
    with np.errstate(over="ignore"):
        values = readings.values * factor * spec.scale / (length_s / HOUR_S if quantity == "energy" else 1)
    findings.fault("the value is too large. Correct it, or check `scale`.", readings.lines[np.isinf(values)])
    findings.raise_faults()
    return without_holes(starts_s, length_s, values, readings.lines, findings), findings.notes


def read_times(table: Table, spec: SeriesFile, zone: str, findings: Findings) -> tuple[Stamps, str, bool]:
    """The rows' stamps, the zone of those without an offset, and whether they end their interval."""
    times = _time_column(table, spec.time_column, findings)
    stamps, zone = zoned_stamps(times, spec, zone, findings)
    return stamps, zone, spec.stamp == "end" if spec.stamp else headers.marks_end(times.name)


def zoned_stamps(column: Column, spec: SeriesFile, zone: str, findings: Findings) -> tuple[Stamps, str]:
    column.fault(findings, column.blank(), "is no stamp. Fill it in, or delete the row.")
    stamps = read_stamps(column, spec.time_format, findings)
    if np.isnan(stamps.offset_s).any():
        zone = headers.stamp_zone(column.name, spec.timezone, zone, findings)
    return stamps, zone


def _mostly(pattern: re.Pattern[str], column: Column) -> bool:
    sample = column.sample()
    return 2 * sum(bool(pattern.match(cell)) for cell in sample) >= max(len(sample), 1)


def _dated(table: Table) -> list[Column]:
    """The columns that look like stamps or, failing that, are named so."""
    dated = [column for column in table.columns if _mostly(DATE_LIKE, column)]
    return dated or [column for column in table.columns if _TIME_WORDS.intersection(words(column.name).split())][:1]


def _time_column(table: Table, name: str | None, findings: Findings) -> Column:
    found = [table.column(name, findings, "Check `time_column`.")] if name else _dated(table)
    if not found:
        raise findings.error("no column holds dates. Name it in `time_column`, and its form in `time_format`.")
    if len(found) == 2 and headers.marks_start(found[0].name) and headers.marks_end(found[1].name):
        found = found[:1]
    if len(found) > 1:
        names = ", ".join(repr(column.name) for column in found)
        raise findings.error(f"the columns {names} all hold dates. Choose one with `time_column`.")
    # A column of bare dates takes its clock from the next one.
    dates = found[0]
    for clock in table.columns[table.columns.index(dates) + 1 :][:1]:
        if not dates.matches(".*:.*").any() and _mostly(_CLOCK, clock):
            clock.fault(findings, clock.blank(), "is no time of day. Fill it in, or delete the row.")
            return replace(dates, name=f"{dates.name} {clock.name}", cells=dates.cells + " " + clock.cells)
    return dates


def value_column(table: Table, spec: SeriesFile, findings: Findings) -> Column:
    if spec.column:
        return table.column(spec.column, findings, "Check `column`.")
    times = table.named(spec.time_column) if spec.time_column else []
    times += _dated(table) + [column for column in table.columns if _mostly(_CLOCK, column)]
    others = [column for column in table.columns if column not in times]
    if len(others) > 1:
        others = [
            column
            for column in others
            if words(column.name) not in _ROW_NUMBERS and any(map(_AMOUNT.match, column.sample()))
        ]
        if len(others) == 1:
            findings.note(f"the values are taken from {others[0].name!r}, the only named column of numbers.")
    if not others:
        raise findings.error("no column holds numbers. Add the values, or name their column in `column`.")
    if len(others) > 1:
        names = ", ".join(repr(column.name) for column in others[:15]) + (", ..." if len(others) > 15 else "")
        raise findings.error(f"the columns {names} all hold numbers. Choose one with `column`.")
    return others[0]


def unit_of(column: Column, table: Table, spec: SeriesFile, findings: Findings) -> tuple[Quantity, float]:
    """What the column measures, and the factor to kW, kWh or a price per kWh."""
    if not isinstance(spec, PowerFile | PriceFile):
        return "level", 1.0
    is_price = isinstance(spec, PriceFile)
    unit = (headers.price_unit if is_price else headers.power_unit)(column.name, spec.unit, findings)
    if not unit:
        for other in table.columns:
            if words(other.name) in _UNIT_COLUMNS:
                raise findings.error(f"column {other.name!r} gives the unit row by row, which is not read. Set `unit`.")
        default = "a price per kWh" if is_price else "mean power in kW"
        findings.note(f"column {column.name!r} names no unit, and is read as {default}. Set `unit` if it is not.")
    if is_price:
        return "level", 1e-3 if unit == "per_MWh" else 1.0
    unit = unit or "kW"
    return "energy" if unit.endswith("h") else "power", headers.KILO[unit]


def _refuse_register(column: Column, energy: FloatArray, findings: Findings) -> None:
    """A meter's running total never falls, often rises, and is far larger than its steps."""
    energy = energy[np.isfinite(energy)]
    if len(energy) < 24 or energy.min() < 0:
        return
    rise = np.diff(energy)
    if rise.min() >= 0 and np.mean(rise > 0) > 0.2 and energy[0] / 10 > rise.max():
        findings.fault(
            f"column {column.name!r} only ever rises, like a meter's running total. "
            "Give the energy of each interval, which is the difference between readings."
        )
