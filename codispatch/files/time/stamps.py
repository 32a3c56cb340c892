"""Read cells as stamps: the time on the wall clock, and its offset from UTC if the file gives one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from codispatch.files.findings import Findings
from codispatch.files.table.cells import Column
from codispatch.files.time.dates import DATE, WEEKDAY, Day, read_clock, read_day
from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, IntArray
from codispatch.model.schema.inputs import TableFile
from codispatch.model.timeline import DAY_S

DATE_AND_REST = rf"(?i)^'?{WEEKDAY}?(?P<date>{DATE}|\d{{8}})(?P<rest>\D.*|)$"
"""A stamp's date, and all that follows it."""

_IN_DIGITS = r"^(?P<date>\d+[-/.]\d+[-/.]\d+)(?P<rest>[ T][ -~]*|)$"  # Most stamps are, and it is much quicker.
_CLOCK_FIRST = r"(?i)^(\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?),? (.*\d.*\d)$"
_COMPACT = r"((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))((?:[01]\d|2[0-4])(?:[0-5]\d){0,2})?"
_NO_DATE = r"(?:0000-00-00|0001-01-01|1899-12-3[01]|1900-01-01|9999-12-31).*|0"
_ORDERS = Day._fields[:3]
_LATEST_S = 7_258_118_400  # The start of 2200.
_SERIALS = (25_569, 80_000)  # In a spreadsheet, 1970 and 2119.
_EARLIEST_EPOCH_S = 3e8
_JUMP_DAYS = 20


@dataclass(frozen=True, eq=False)
class Stamps(ArrayTable):
    """Stamps in seconds since 1970. UTC is `wall_s - offset_s`, and each is NaN where the file does not give it."""

    wall_s: FloatArray
    offset_s: FloatArray
    length_s: FloatArray  # by the clock, to the end that a row states
    lines: IntArray

    @property
    def sortable_s(self) -> FloatArray:
        """The stamps in UTC where they have an offset, and else as written. That is enough to order them."""
        return self.wall_s - np.nan_to_num(self.offset_s)


def lacks_stamp(column: Column) -> BoolArray:
    """Mark the blank cells, and those with a date that databases write in place of a blank."""
    return column.blank | column.matches(_NO_DATE)


def read_stamps(columns: Sequence[Column], spec: TableFile, findings: Findings, *, daily: bool = False) -> list[Stamps]:
    """Read columns of one table as stamps, to the second. Blanks are NaN, and so are cells reported as faults.

    A series that is `daily` has rows for every day, which hints at where the day stands in its dates.
    """
    stacked = pa.concat_arrays([column.cells for column in columns])
    all_cells = Column(columns[0].name, stacked, np.tile(columns[0].lines, len(columns)))
    blank = lacks_stamp(all_cells)
    all_cells = all_cells.where(~blank) if blank.any() else all_cells
    if spec.time_format:
        wall_s, offset_s = _parse_by_format(all_cells, spec.time_format, findings)
        cause = f"does not fit {spec.time_format!r}. Correct the cell or `time_format`."
    else:
        wall_s, offset_s = _parse_any_form(all_cells, len(columns), spec, findings, daily=daily)
        cause = (
            "is no date and time in a known form. Write it like 2024-01-31 13:45, "
            "or describe it in `time_format`, such as '%d/%m/%y %H:%M'."
        )
    out_of_range = (wall_s < -DAY_S) | (wall_s >= _LATEST_S)
    unread = np.isnan(wall_s) & ~blank
    wall_s = np.where(out_of_range, np.nan, np.round(wall_s))
    stamps = []
    for column, rows in zip(columns, np.split(np.arange(len(wall_s)), len(columns)), strict=True):
        column.fault(findings, unread[rows], cause)
        column.fault(
            findings, out_of_range[rows], "is not between 1970 and 2199. Correct the year, or check `time_format`."
        )
        stamps.append(Stamps(wall_s[rows], offset_s[rows], np.full(len(rows), np.nan), column.lines))
    return stamps


def _parse_by_format(column: Column, time_format: str, findings: Findings) -> tuple[FloatArray, FloatArray]:
    """Return the wall-clock times and the offsets of stamps that are written in the study's `time_format`."""
    if "%" not in time_format:
        raise findings.error(f"`time_format` {time_format!r} has no strptime codes. Write it like '%d/%m/%Y %H:%M'.")
    next_day = column.matches(r".*[ T]24:00(?::00)?")
    column = column.where(~next_day, column.replaced("24:00", "00:00").cells)
    texts = column.where(column.matches(r".*\d.*")).cells.to_pandas()  # pandas takes "now" and "today" for dates.
    try:
        times = pd.to_datetime(texts, format=time_format, errors="coerce", utc=True).dt.tz_localize(None)
    except (ValueError, KeyError, re.error) as error:
        raise findings.error(f"`time_format` {time_format!r} is not valid ({error}). Correct its codes.") from None
    wall_s = (times.to_numpy("datetime64[ms]") - np.datetime64(0, "ms")) / np.timedelta64(1, "s") + DAY_S * next_day
    return wall_s, np.full(len(wall_s), 0.0 if re.search(r"%z|Z|UTC|GMT", time_format) else np.nan)


def is_numeric_stamp(cell: str) -> bool:
    """Tell whether a number could be a stamp: a spreadsheet's serial day, a Unix time, or a compact date."""
    if not re.fullmatch(r"\d{5,19}(?:[.,]\d+)?|\d\.\d+[eE]\+?\d\d?", cell):
        return False
    return bool(re.fullmatch(_COMPACT, cell)) or bool(
        np.isfinite(_numeric_stamps_s(np.array(float(cell.replace(",", ".")))))
    )


def _numeric_stamps_s(numbers: FloatArray) -> FloatArray:
    """Convert serial days and Unix times in s, ms, µs or ns to seconds since 1970. Their size tells them apart."""
    seconds = np.where((numbers >= _SERIALS[0]) & (numbers < _SERIALS[1]), (numbers - _SERIALS[0]) * DAY_S, np.nan)
    for per_s in (1, 1e3, 1e6, 1e9):
        fits = (numbers >= _EARLIEST_EPOCH_S * per_s) & (numbers < _LATEST_S * per_s)
        seconds = np.where(fits, numbers / per_s, seconds)
    return seconds


def numbers_as_dates(column: Column, findings: Findings) -> Column:
    """Return the column with its numeric stamps written as dates."""
    numeric = column.matches(r"\d{5,19}(?:[.,]\d+)?|\d\.\d+[eE]\+?\d\d?")
    if not numeric.any():
        return column
    if 10 * column.matches(_COMPACT).sum() > 9 * numeric.sum():
        return column.replaced(f"^{_COMPACT}$", r"\1T\2").replaced("T$", "")
    numbers = column.where(numeric, "0").replaced(",", ".").cells.cast(pa.float64()).to_numpy()
    seconds = _numeric_stamps_s(numbers)
    serial = numbers < _SERIALS[1]
    read = np.isfinite(seconds)
    if (read & serial).any():
        findings.note(f"the numbers in {column.name!r} are read as a spreadsheet's serial days, from 30 December 1899.")
        minutes_s = np.round(seconds / 60) * 60
        if np.abs(seconds - minutes_s)[read].max() < 5:  # Four decimals of a day are that coarse.
            seconds = minutes_s
    if (read & ~serial).any():
        findings.note(f"the numbers in {column.name!r} are read as Unix times, which are in UTC.")
    texts = pa.array(np.round(np.nan_to_num(seconds)).astype("datetime64[s]")).cast(pa.string())
    return column.where(~read, pc.binary_join_element_wise(texts, pc.if_else(serial, "", "Z"), ""))


def _parse_any_form(
    column: Column, column_count: int, spec: TableFile, findings: Findings, *, daily: bool
) -> tuple[FloatArray, FloatArray]:
    """Return the wall-clock times and the offsets of stamps in any known form, from `column_count` stacked columns.

    A long column has few different dates and times of day, so each is parsed once.
    """
    written = numbers_as_dates(column, findings)
    dates, clocks = written.groups(_IN_DIGITS)
    if (dates.blank & ~column.blank).any():
        written = written.replaced("[\\s\u00a0\u202f]+", " ").replaced(_CLOCK_FIRST, r"\2 \1")
        dates, clocks = written.groups(DATE_AND_REST)
    clock_texts, clock_of_row = clocks.distinct
    parsed_clocks = np.array([read_clock(text.upper()) for text in clock_texts]).reshape(-1, 3)
    clock_s, offset_s, abbreviated = parsed_clocks[clock_of_row].T
    valid = np.isfinite(clock_s) & ~column.blank
    if abbreviated[valid].all() and len(np.unique(offset_s[valid])) == 1:
        # Many write CET or EST all year, so one abbreviation throughout is treated like a zone in the header.
        offset_s = np.full(len(offset_s), np.nan)

    date_texts, date_of_row = dates.distinct
    parsed_dates = np.array([read_day(text.upper()) for text in date_texts]).reshape(-1, 5)
    *days_by_order, swapped, early = parsed_dates.T
    text = "the year is below 100, and is read as that year of this century: 0014 as 2014."
    findings.warn(text, np.unique(column.lines[early[date_of_row] > 0]))
    order = str(spec.date_order)
    if order not in _ORDERS:
        order = _detect_date_order(
            column, dates, parsed_dates, findings, daily=daily and np.nansum(clock_s % DAY_S) > 0
        )
    days = days_by_order[_ORDERS.index(order)][date_of_row]
    swapped = np.where(np.isnan(swapped[date_of_row]), days, swapped[date_of_row])
    if spec.date_order == "swapped":
        days = swapped
    elif not spec.date_order:
        _refuse_swapped(column, days, swapped, column_count, findings)
    return days * DAY_S + clock_s, offset_s


def _detect_date_order(
    column: Column, dates: Column, parsed_dates: FloatArray, findings: Findings, *, daily: bool
) -> str:
    """Return the order under which most rows have a date, if it is the only one or the others scatter the dates."""
    texts, date_of_row = dates.distinct
    days = dict(zip(_ORDERS, parsed_dates.T, strict=False))
    counts = {order: int(np.isfinite(order_days)[date_of_row].sum()) for order, order_days in days.items()}
    likely = [order for order in _ORDERS if counts[order] and 10 * counts[order] >= 9 * max(counts.values())]
    if not likely or all(np.array_equal(days[_ORDERS[0]], order_days, equal_nan=True) for order_days in days.values()):
        return _ORDERS[0]
    spread_days = {order: np.nanmax(days[order]) - np.nanmin(days[order]) for order in likely}
    others = [spread_days[order] for order in likely if order != "year_first"]
    if "year_first" in likely and others:  # Two-digit years: mistaking the days for them scatters the dates.
        if spread_days["year_first"] > 10 * min(others):
            likely.remove("year_first")
        elif 10 * spread_days["year_first"] < min(others):
            likely = ["year_first"]
    best = [order for order in likely if counts[order] == max(map(counts.__getitem__, likely))]
    findings.settings["date_order"] = best[0]
    doubtful = np.ptp([np.nan_to_num(days[order]) for order in best], axis=0) > 0
    if not doubtful.any():
        return best[0]
    unbroken = [order for order in best if daily and spread_days[order] + 1 == len(set(days[order])) > 1]
    dotted = "day_first" in best and all("." in text for text, doubt in zip(texts, doubtful, strict=True) if doubt)
    if dotted and (not unbroken or "day_first" in unbroken):
        text = f"{texts[int(doubtful.argmax())]} is read with the day first, because of its dots."
        findings.note(f"{text} Set `date_order` if that is wrong.")
        return "day_first"
    parts = " or ".join(f"the {order.removesuffix('_first')}" for order in best)
    cure = f"Set `date_order` to {' or '.join(best)}, or give `time_format`."
    hint = f" Only with {unbroken[0]} do the days follow one another." if len(unbroken) == 1 else ""
    column.fault(findings, doubtful[date_of_row], f"may have {parts} first. {cure}{hint}")
    return best[0]


def _refuse_swapped(
    column: Column, days: FloatArray, swapped: FloatArray, column_count: int, findings: Findings
) -> None:
    """Report dates that jump to and fro by months, unless day and month are swapped back.

    A spreadsheet that expects the other order swaps the two wherever the day is 12 or less.
    """
    changed = np.abs(days - swapped) > 0
    if len(np.unique(days[changed])) < 2:
        return
    by_row = [dates.reshape(column_count, -1).T for dates in (days, swapped)]
    written_steps, swapped_steps = (np.diff(dates[np.isfinite(dates)]) for dates in by_row)
    jumps_both_ways = min(written_steps.max(), -written_steps.min()) > _JUMP_DAYS
    if jumps_both_ways and 3 * (np.abs(swapped_steps) > _JUMP_DAYS).sum() < (np.abs(written_steps) > _JUMP_DAYS).sum():
        text = (
            "seems to have day and month swapped, as a spreadsheet does up to the 12th: as written, the rows jump "
            "by months. Set `date_order` to swapped to undo that, or to year_first to read the dates as written."
        )
        column.fault(findings, changed, text)
