"""From cells to stamps as they are written: a reading of a clock, and its offset from UTC if the file gives one."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from codispatch.files.findings import Findings
from codispatch.files.table import Column
from codispatch.model.arrays import BoolArray, FloatArray, IntArray, Rows
from codispatch.model.timeline import DAY_S, HOUR_S

_STAMP = (
    r"^(?P<date>\d{8}|\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}"
    r"|\d{1,2}\.?[- /][A-Z]{3,9}\.?[- /]\d{4}|[A-Z]{3,9}\.? \d{1,2},? \d{4})"
    r"(?:(?:T|,? )(?P<hour>\d\d?):?(?P<minute>[0-5]\d)(?::?(?P<second>[0-5]\d(?:\.\d+)?))? ?(?P<half>AM|PM)?"
    r" ?(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<offset_h>[01]?\d)(?::?(?P<offset_min>[0-5]\d))?)?)?$"
)
_CLEAR_DATES = ("%Y-%m-%d", "%Y%m%d", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y")
_LATEST_S = 7_258_118_400  # The start of 2200.


@dataclass(frozen=True, eq=False)
class Stamps(Rows):
    """UTC is `wall_s - offset_s`. Either is NaN where the file does not give it."""

    wall_s: FloatArray
    offset_s: FloatArray
    lines: IntArray


def read_stamps(column: Column, time_format: str | None, findings: Findings) -> Stamps:
    """Stamps to the second. Blank cells are NaN, and so are those that are reported as faults."""
    if time_format:
        wall_s, offset_s = _by_format(column, time_format, findings)
        cause = f"does not fit {time_format!r}. Correct the cell or `time_format`."
    else:
        wall_s, offset_s = _by_shape(column, findings)
        cause = (
            "is no date and time in a known form. Write it like 2024-01-31 13:45, "
            "or describe it in `time_format`, such as '%d/%m/%y %H:%M'."
        )
    column.fault(findings, np.isnan(wall_s) & ~column.blank(), cause)
    remote = (wall_s < 0) | (wall_s >= _LATEST_S)
    column.fault(findings, remote, "is not between 1970 and 2199. Correct the year, or check `time_format`.")
    return Stamps(np.where(remote, np.nan, np.round(wall_s)), offset_s, column.lines)


def _seconds(texts: pd.Series, time_format: str) -> FloatArray:
    texts = texts.where(texts.str.contains(r"\d"), "")  # pandas takes "now" and "today" for dates.
    times = pd.to_datetime(texts, format=time_format, errors="coerce", utc=True).dt.tz_localize(None)
    return (times.to_numpy("datetime64[ms]") - np.datetime64(0, "ms")) / np.timedelta64(1, "s")


def _by_format(column: Column, time_format: str, findings: Findings) -> tuple[FloatArray, FloatArray]:
    if "%" not in time_format:
        raise findings.error(f"`time_format` {time_format!r} has no strptime codes. Write it like '%d/%m/%Y %H:%M'.")
    next_day = column.matches(r".*[ T]24:00(?::00)?")
    cells = column.cells.where(~next_day, column.cells.str.replace("24:00", "00:00"))
    try:
        wall_s = _seconds(cells, time_format) + DAY_S * next_day
    except (ValueError, KeyError, re.error) as error:
        raise findings.error(f"`time_format` {time_format!r} is not valid ({error}). Correct its codes.") from None
    in_utc = re.search(r"%z|Z|UTC|GMT", time_format)
    return wall_s, np.full(len(wall_s), 0.0 if in_utc else np.nan)


def _by_shape(column: Column, findings: Findings) -> tuple[FloatArray, FloatArray]:
    """Split off the clock and the offset, which pandas cannot mix freely, and leave the dates to it."""
    cells = column.cells.str.upper().str.replace("[ \u00a0\u202f]+", " ", regex=True)
    parts = pc.extract_regex(pa.array(cells), _STAMP)

    def text(name: str) -> pd.Series:
        return pd.Series(pc.struct_field(parts, name).fill_null(""), dtype=cells.dtype)

    def has(name: str, value: str) -> BoolArray:
        return (text(name) == value).to_numpy(bool)

    def number(name: str) -> FloatArray:
        return np.asarray(pa.array(text(name).where(~has(name, ""), "0")).cast(pa.float64()))

    hour = number("hour")
    hour = np.where(has("half", ""), hour, np.where(hour <= 12, hour % 12 + 12 * has("half", "PM"), np.nan))
    clock_s = HOUR_S * hour + 60 * number("minute") + number("second")
    offset_s = np.where(has("sign", "-"), -1, 1) * (HOUR_S * number("offset_h") + 60 * number("offset_min"))
    wall_s = _midnights_s(text("date"), column, findings) + np.where(clock_s <= DAY_S, clock_s, np.nan)
    return wall_s, np.where(has("utc", "") & has("sign", ""), np.nan, offset_s)


def _midnights_s(dates: pd.Series, column: Column, findings: Findings) -> FloatArray:
    which, distinct = dates.factorize()
    distinct = pd.Series(distinct).str.replace(r"[-/., ]+", "-", regex=True)
    clear_s = np.fmax.reduce([_seconds(distinct, form) for form in _CLEAR_DATES])[which]
    day_first_s, month_first_s = (_seconds(distinct, form)[which] for form in ("%d-%m-%Y", "%m-%d-%Y"))
    day_first, month_first = np.isfinite(day_first_s), np.isfinite(month_first_s)
    if (day_first & ~month_first).any() == (month_first & ~day_first).any():
        column.fault(
            findings,
            day_first & month_first & (day_first_s != month_first_s),
            "may have the day or the month first. Set `time_format`, such as '%d/%m/%Y %H:%M' or '%m/%d/%Y %H:%M'.",
        )
    return np.fmax(clear_s, day_first_s if day_first.sum() >= month_first.sum() else month_first_s)
