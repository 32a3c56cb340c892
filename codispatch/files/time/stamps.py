"""From cells to stamps as they are written: a reading of a clock, and its offset from UTC if the file gives one."""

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

SPLIT = rf"(?i)^'?{WEEKDAY}?(?P<date>{DATE}|\d{{8}})(?P<rest>\D.*|)$"
"""A stamp's date, and all that follows it."""

_IN_DIGITS = r"^(?P<date>\d+[-/.]\d+[-/.]\d+)(?P<rest>[ T][ -~]*|)$"  # Most stamps are, and it is much quicker.
_CLOCK_FIRST = r"(?i)^(\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?),? (.*\d.*\d)$"
_COMPACT = r"((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))((?:[01]\d|2[0-4])(?:[0-5]\d){0,2})?"
_NO_DATE = r"(?:0000-00-00|0001-01-01|1899-12-3[01]|1900-01-01|9999-12-31).*|0"
_ORDERS = Day._fields[:3]
_LATEST_S = 7_258_118_400  # The start of 2200.
SERIALS = (25_569, 80_000)  # In a spreadsheet, 1970 and 2119.
_EARLIEST_EPOCH_S = 3e8


@dataclass(frozen=True, eq=False)
class Stamps(ArrayTable):
    """UTC is `wall_s - offset_s`. Each is NaN where the file does not give it."""

    wall_s: FloatArray
    offset_s: FloatArray
    length_s: FloatArray  # by the clock, to the end that a row states
    lines: IntArray


def no_stamp(column: Column) -> BoolArray:
    """Blanks, and what databases write in their place."""
    return column.blank | column.matches(_NO_DATE)


def read_stamps(columns: Sequence[Column], spec: TableFile, findings: Findings, *, daily: bool = False) -> list[Stamps]:
    """Stamps to the second, for columns of one table. Blanks are NaN, and so are cells that are reported as faults.

    A series that is `daily` has rows for every day, which hints at where the day stands in its dates.
    """
    stacked = pa.concat_arrays([column.cells for column in columns])
    whole = Column(columns[0].name, stacked, np.tile(columns[0].lines, len(columns)))
    blank = no_stamp(whole)
    whole = whole.where(~blank) if blank.any() else whole
    if spec.time_format:
        wall_s, offset_s = _by_format(whole, spec.time_format, findings)
        cause = f"does not fit {spec.time_format!r}. Correct the cell or `time_format`."
    else:
        wall_s, offset_s = _by_shape(whole, len(columns), spec, findings, daily=daily)
        cause = (
            "is no date and time in a known form. Write it like 2024-01-31 13:45, "
            "or describe it in `time_format`, such as '%d/%m/%y %H:%M'."
        )
    remote, unread = (wall_s < -DAY_S) | (wall_s >= _LATEST_S), np.isnan(wall_s) & ~blank
    wall_s, stamps = np.where(remote, np.nan, np.round(wall_s)), []
    for column, rows in zip(columns, np.split(np.arange(len(wall_s)), len(columns)), strict=True):
        column.fault(findings, unread[rows], cause)
        column.fault(findings, remote[rows], "is not between 1970 and 2199. Correct the year, or check `time_format`.")
        stamps.append(Stamps(wall_s[rows], offset_s[rows], np.full(len(rows), np.nan), column.lines))
    return stamps


def _by_format(column: Column, time_format: str, findings: Findings) -> tuple[FloatArray, FloatArray]:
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


def counts_time(cell: str) -> bool:
    """Whether a number could be a stamp: a spreadsheet's serial day, a Unix time, or a date without separators."""
    if not re.fullmatch(r"\d{5,19}(?:[.,]\d+)?|\d\.\d+[eE]\+?\d\d?", cell):
        return False
    return bool(re.fullmatch(_COMPACT, cell)) or bool(np.isfinite(_counted_s(np.array(float(cell.replace(",", "."))))))


def _counted_s(numbers: FloatArray) -> FloatArray:
    seconds = np.where((numbers >= SERIALS[0]) & (numbers < SERIALS[1]), (numbers - SERIALS[0]) * DAY_S, np.nan)
    for per_s in (1, 1e3, 1e6, 1e9):
        fits = (numbers >= _EARLIEST_EPOCH_S * per_s) & (numbers < _LATEST_S * per_s)
        seconds = np.where(fits, numbers / per_s, seconds)
    return seconds


def spelled_out(column: Column, findings: Findings) -> Column:
    """With the stamps that are numbers written as dates."""
    numeric = column.matches(r"\d{5,19}(?:[.,]\d+)?|\d\.\d+[eE]\+?\d\d?")
    if not numeric.any():
        return column
    if 10 * column.matches(_COMPACT).sum() > 9 * numeric.sum():
        return column.replaced(f"^{_COMPACT}$", r"\1T\2").replaced("T$", "")
    numbers = column.where(numeric, "0").replaced(",", ".").cells.cast(pa.float64()).to_numpy()
    seconds, serial = _counted_s(numbers), numbers < SERIALS[1]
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


def _by_shape(
    column: Column, stacked: int, spec: TableFile, findings: Findings, *, daily: bool
) -> tuple[FloatArray, FloatArray]:
    """A long column has few different dates and times of day, so each is read once."""
    written = spelled_out(column, findings)
    dates, clocks = written.groups(_IN_DIGITS)
    if (dates.blank & ~column.blank).any():
        written = written.replaced("[\\s\u00a0\u202f]+", " ").replaced(_CLOCK_FIRST, r"\2 \1")
        dates, clocks = written.groups(SPLIT)
    texts, which = clocks.distinct
    clock_s, offset_s, abbreviated = np.array([read_clock(text.upper()) for text in texts]).reshape(-1, 3)[which].T
    read = np.isfinite(clock_s) & ~column.blank
    if abbreviated[read].all() and len(np.unique(offset_s[read])) == 1:
        # Many write CET or EST all year, so one abbreviation throughout is settled like a zone in the header.
        offset_s = np.full(len(offset_s), np.nan)

    texts, which = dates.distinct
    readings = np.array([read_day(text.upper()) for text in texts]).reshape(-1, 5)
    early = np.unique(column.lines[readings[which, 4] > 0])
    findings.warn("the year is below 100, and is read as that year of this century: 0014 as 2014.", early)
    order = str(spec.date_order)
    if order not in _ORDERS:
        order = _order(column, dates, readings, findings, daily=daily and np.nansum(clock_s % DAY_S) > 0)
    days = readings[which, _ORDERS.index(order)]
    swapped = np.where(np.isnan(readings[which, 3]), days, readings[which, 3])
    if spec.date_order == "swapped":
        days = swapped
    elif not spec.date_order:
        _refuse_swapped(column, days, swapped, stacked, findings)
    return days * DAY_S + clock_s, offset_s


def _order(column: Column, dates: Column, readings: FloatArray, findings: Findings, *, daily: bool) -> str:
    """The order under which most rows have a date, if it is the only one or the others scatter the dates."""
    texts, which = dates.distinct
    days = dict(zip(_ORDERS, readings.T, strict=False))
    counts = {order: int(np.isfinite(own)[which].sum()) for order, own in days.items()}
    likely = [order for order in _ORDERS if counts[order] and 10 * counts[order] >= 9 * max(counts.values())]
    if not likely or all(np.array_equal(days[_ORDERS[0]], own, equal_nan=True) for own in days.values()):
        return _ORDERS[0]
    span = {order: np.nanmax(days[order]) - np.nanmin(days[order]) for order in likely}
    others = [span[order] for order in likely if order != "year_first"]
    if "year_first" in likely and others:  # Two-digit years: mistaking the days for them scatters the dates.
        if span["year_first"] > 10 * min(others):
            likely.remove("year_first")
        elif 10 * span["year_first"] < min(others):
            likely = ["year_first"]
    best = [order for order in likely if counts[order] == max(map(counts.__getitem__, likely))]
    findings.settings["date_order"] = best[0]
    doubtful = np.ptp([np.nan_to_num(days[order]) for order in best], axis=0) > 0
    if not doubtful.any():
        return best[0]
    unbroken = [order for order in best if daily and span[order] + 1 == len(set(days[order])) > 1]
    dotted = "day_first" in best and all("." in text for text, doubt in zip(texts, doubtful, strict=True) if doubt)
    if dotted and (not unbroken or "day_first" in unbroken):
        text = f"{texts[int(doubtful.argmax())]} is read with the day first, because of its dots."
        findings.note(f"{text} Set `date_order` if that is wrong.")
        return "day_first"
    parts = " or ".join(f"the {order.removesuffix('_first')}" for order in best)
    cure = f"Set `date_order` to {' or '.join(best)}, or give `time_format`."
    hint = f" Only with {unbroken[0]} do the days follow one another." if len(unbroken) == 1 else ""
    column.fault(findings, doubtful[which], f"may have {parts} first. {cure}{hint}")
    return best[0]


def _refuse_swapped(column: Column, days: FloatArray, swapped: FloatArray, stacked: int, findings: Findings) -> None:
    """A spreadsheet that expects the other order swaps day and month where it can. The rows then jump to and fro."""
    changed = np.abs(days - swapped) > 0
    if len(np.unique(days[changed])) < 2:
        return
    written, mended = (
        np.diff(own[np.isfinite(own)]) for own in (days.reshape(stacked, -1).T, swapped.reshape(stacked, -1).T)
    )
    weeks = 20
    if (
        min(written.max(), -written.min()) > weeks
        and 3 * (np.abs(mended) > weeks).sum() < (np.abs(written) > weeks).sum()
    ):
        column.fault(
            findings,
            changed,
            "seems to have day and month swapped, as a spreadsheet does up to the 12th: as written, the rows jump "
            "by months. Set `date_order` to swapped to undo that, or to year_first to read the dates as written.",
        )
