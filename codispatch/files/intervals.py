"""From stamped rows to a series without holes: each row's interval, repeats and gaps."""

from datetime import timedelta

import numpy as np
import pandas as pd

from codispatch.files.clock import Readings
from codispatch.files.findings import SHOWN, Findings
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.schema.base import duration_text
from codispatch.model.series import Series
from codispatch.model.timeline import HOUR_S

HOLD_S = 2 * HOUR_S
"""How far into a gap the last value is held."""

MAX_INTERVALS = 50_000_000

_RUN = 4
"""This many equal distances in a row are an interval, not gaps. Two suffice at either end of the file."""


def in_order(readings: Readings, findings: Findings) -> Readings:
    """Sort by time, and keep one row for each stamp. A value wins over a blank."""
    readings = readings.take(np.lexsort((np.isnan(readings.values), readings.utc_s)))
    repeat = np.diff(readings.utc_s, prepend=-np.inf) == 0
    clash = repeat & (np.abs(np.diff(readings.values, prepend=np.nan)) > 0)
    if clash.any():
        raise findings.error(
            "the same time with different values. Keep one row for each time, and check `time_column` and `timezone`.",
            readings.lines[clash | np.roll(clash, -1)],
        )
    findings.note("dropped, as repeats of other rows.", readings.lines[repeat])
    return readings.take(~repeat)


def intervals_s(readings: Readings, findings: Findings, *, at_end: bool) -> tuple[IntArray, IntArray]:
    """The start and the length of each sorted row's interval."""
    if len(readings) < 2:
        raise findings.error("has only one stamp, which does not show the interval. Give at least two rows.")
    # Seen backwards, end stamps are start stamps.
    order = slice(None, None, -1 if at_end else 1)
    utc_s, lines = readings.utc_s.astype(np.int64), readings.lines[order]
    elapsed_s, by_clock_s = np.diff(utc_s)[order], np.diff(readings.wall_s).astype(np.int64)[order]
    # Days and other long intervals may follow the wall clock, and then stretch or shrink when it changes.
    follows_clock = by_clock_s.min() > HOUR_S and len(np.unique(by_clock_s)) < len(np.unique(elapsed_s))
    distance_s = by_clock_s if follows_clock else elapsed_s
    length_s = _lengths_s(distance_s)
    if (off_grid := distance_s % length_s != 0).any():
        raise findings.error(
            f"the stamp is off the file's interval of {_text(length_s[off_grid][0])}. "
            "Correct it, or resample the file to a regular interval.",
            np.sort((lines[:-1] if at_end else lines[1:])[off_grid]),
        )
    _report_changes(length_s, lines, findings)
    length_s = np.append(np.where(distance_s == length_s, elapsed_s, length_s), length_s[-1])[order]
    return utc_s - length_s * at_end, length_s


def _lengths_s(distance_s: IntArray) -> IntArray:
    """The interval in force at each distance between two stamps: that of the last regular run, or of the next."""
    run = np.cumsum(np.diff(distance_s, prepend=0) != 0)
    count = np.bincount(run)[run]
    distinct_s, times = np.unique(distance_s, return_counts=True)
    outer = np.isin(run, run[[0, -1]]) & (count > 1) & (distance_s <= HOUR_S)
    regular = pd.Series(distance_s).where((count >= _RUN) | outer | (distance_s == distinct_s[times.argmax()]))
    last_s, next_s = regular.ffill().bfill().to_numpy(np.int64), regular.bfill().ffill().to_numpy(np.int64)
    return np.where(distance_s % last_s == 0, last_s, next_s)


def _report_changes(length_s: IntArray, lines: IntArray, findings: Findings) -> None:
    changes = np.sort(lines[1:-1][np.diff(length_s) != 0])
    between = " and ".join(map(_text, np.unique(length_s)[:SHOWN]))
    if len(changes) and length_s.max() > HOUR_S:
        raise findings.error(
            f"the interval changes between {between}. Resample the file, or add blank rows if values are missing.",
            changes,
        )
    findings.note(f"the interval changes between {between}; each part is read at its own.", changes)


def without_holes(
    starts_s: IntArray, length_s: IntArray, values: FloatArray, lines: IntArray, findings: Findings
) -> Series:
    """Hold the last value through the start of each gap, which needs no later data. The rest stays NaN.

    Absent rows are added only as far as a value can be held. What remains of the gap is one interval.
    """
    absent_s = np.append(np.diff(starts_s) - length_s[:-1], 0)
    added = np.minimum(-(-absent_s // length_s), HOLD_S // length_s + 1)
    if len(added) + added.sum() > MAX_INTERVALS:
        raise findings.error(f"has more than {MAX_INTERVALS:,} intervals with its gaps. Resample it to longer ones.")
    row = np.repeat(np.arange(len(values)), added + 1)
    slot = np.arange(len(row)) - np.searchsorted(row, row)
    edges_s = np.append(starts_s[row] + slot * length_s[row], starts_s[-1] + length_s[-1])
    values = np.where(slot == 0, values[row], np.nan)

    missing = np.isnan(values)
    last = np.maximum.accumulate(np.where(missing, 0, np.arange(len(values))))
    held = missing & ~missing[last] & (edges_s[1:] - edges_s[last + 1] <= HOLD_S)
    hours = np.diff(edges_s) / HOUR_S
    findings.note(
        f"gaps of {hours[missing].sum():g} h in all start at or after these rows. The last value is held for up to "
        f"{_text(HOLD_S)}, which fills {hours[held].sum():g} h; {hours[missing & ~held].sum():g} h stay missing.",
        lines[row[missing & ~np.append(False, missing[:-1])]],
    )
    return Series(edges_s, np.where(held, values[last], values), held if held.any() else None)


def _text(seconds: int) -> str:
    return duration_text(timedelta(seconds=int(seconds)))
