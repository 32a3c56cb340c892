"""Turn stamped rows into a series: sort them, merge repeats, find each row's interval, and fill gaps."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from codispatch.files.findings import MOST_SHOWN, Findings
from codispatch.files.time.clock import Readings
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.schema.base import duration_text
from codispatch.model.schema.inputs import Duplicates
from codispatch.model.series import Series
from codispatch.model.timeline import END_OF_TIME_S, HOUR_S

HOLD_S = 2 * HOUR_S
"""How far into a gap the last value is held."""

MAX_INTERVALS = 50_000_000

_DUPLICATES_CURE = "Set `duplicates` to first, last, mean or sum."
_ON_CHANGE_CURE = " If each value holds until the next row, set `gaps` to unchanged."
_USUAL_STEPS_S = np.array([10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600])
_LEAST_RUN = 4
"""This many equal distances in a row are an interval, not gaps. Two suffice at either end of the file."""


def sort_and_merge(
    readings: Readings, findings: Findings, duplicates: Duplicates | None = None, *, cure: str = _DUPLICATES_CURE
) -> Readings:
    """Sort by time, and keep one row for each stamp. A value wins over a blank, and `duplicates` merges values."""
    readings = readings.take(np.lexsort((readings.lines, np.isnan(readings.values), readings.utc_s)))
    repeat = np.diff(readings.utc_s, prepend=-np.inf) == 0
    clash = repeat & (np.abs(np.diff(readings.values, prepend=np.nan)) > 0)
    if clash.any() and not duplicates:
        raise findings.error(
            f"the same time with different values. {cure} If many times are doubled, check `timezone`, `time_column`, "
            "`where` and `sheet`.",
            readings.lines[clash | np.roll(clash, -1)],
        )
    kept = readings.take(~repeat)
    if not duplicates:
        findings.drop("repeated", "dropped, as repeats of other rows.", readings.lines[repeat])
        return kept
    text = f"merged with a row of the same time, by `duplicates: {duplicates}`."
    findings.drop("repeated", text, readings.lines[repeat])
    merged = pd.Series(readings.values).groupby(readings.utc_s).agg(duplicates).to_numpy()
    return replace(kept, values=np.where(np.isnan(kept.values), np.nan, merged))


def snap_to_step(readings: Readings, findings: Findings) -> Readings:
    """Move sorted stamps onto a usual step if all are close to it, since loggers stamp a little early or late."""
    if len(readings) < 3:
        return readings
    step_s = _USUAL_STEPS_S[np.abs(_USUAL_STEPS_S - np.median(np.diff(readings.utc_s))).argmin()]
    jitter_s = readings.wall_s - np.round(readings.wall_s / step_s) * step_s
    close = np.abs(jitter_s).max() <= min(step_s / 5, 60)
    if not close or not jitter_s.any() or (np.diff(readings.utc_s - jitter_s) <= 0).any():
        return readings
    findings.note(
        f"the stamp is up to {np.abs(jitter_s).max():g} s off the file's step of {_in_words(step_s)}, "
        "and is moved onto it.",
        readings.lines[jitter_s != 0],
    )
    return replace(readings, utc_s=readings.utc_s - jitter_s, wall_s=readings.wall_s - jitter_s)


def intervals_s(
    readings: Readings, findings: Findings, *, at_end: bool, samples: bool = False
) -> tuple[IntArray, IntArray]:
    """Return the start and the length of each sorted row's interval.

    `samples` says that the values may be taken at any times, as a power can and an energy cannot.
    """
    if 2 * (readings.length_s > 0).sum() > len(readings):
        return readings.utc_s.astype(np.int64), _stated_lengths_s(readings, findings)
    if len(readings) < 2:
        raise findings.error("has only one stamp, which does not show the interval. Give at least two rows.")
    # Seen backwards, end stamps are start stamps.
    order = slice(None, None, -1 if at_end else 1)
    utc_s = readings.utc_s.astype(np.int64)
    lines = readings.lines[order]
    elapsed_s = np.diff(utc_s)[order]
    by_clock_s = np.diff(readings.wall_s).astype(np.int64)[order]
    # Days and other long intervals may follow the wall clock, and then stretch or shrink when it changes.
    follows_clock = by_clock_s.min() > HOUR_S and len(np.unique(by_clock_s)) < len(np.unique(elapsed_s))
    distance_s = by_clock_s if follows_clock else elapsed_s
    length_s = _regular_lengths_s(distance_s)
    off_grid = distance_s % length_s != 0
    if samples and len(readings) > 10 and 5 * off_grid.sum() > len(readings):
        findings.note(
            f"the stamps have no regular interval; each value holds until the next, up to {_in_words(HOLD_S)}."
        )
        length_s = np.minimum(np.append(elapsed_s, int(np.median(elapsed_s))), HOLD_S)[order]
        return utc_s - length_s * at_end, length_s
    if off_grid.any():
        raise findings.error(
            f"the stamp is off the file's interval of {_in_words(length_s[off_grid][0])}. "
            f"Correct it, or resample the file to a regular interval.{_ON_CHANGE_CURE * samples}",
            np.sort((lines[:-1] if at_end else lines[1:])[off_grid]),
        )
    _report_changes(length_s, lines, findings, _ON_CHANGE_CURE * samples)
    length_s = np.append(np.where(distance_s == length_s, elapsed_s, length_s), length_s[-1])[order]
    return utc_s - length_s * at_end, length_s


def _stated_lengths_s(readings: Readings, findings: Findings) -> IntArray:
    """Take the lengths that the rows give. By the wall clock, one that meets a clock change is an hour off.

    A row of infinite length holds until the next one, and the last such row holds for ever.
    """
    stated_s = readings.length_s
    usual_s = np.median(stated_s[stated_s > 0])
    to_next_s = np.diff(readings.utc_s, append=np.inf)
    by_clock_s = np.diff(readings.wall_s, append=np.inf)
    length_s = np.where(stated_s > 0, stated_s, np.minimum(usual_s, to_next_s))
    length_s = np.where((stated_s == by_clock_s) | np.isinf(stated_s), to_next_s, length_s)
    length_s[-1] = min(length_s[-1], END_OF_TIME_S - readings.utc_s[-1])
    findings.fault(
        "the interval reaches into the next row's. Correct it, or check `where`.",
        readings.lines[(length_s > to_next_s) & (length_s != to_next_s + HOUR_S)],
    )
    findings.raise_faults()
    return np.minimum(length_s, to_next_s).astype(np.int64)


def _regular_lengths_s(distance_s: IntArray) -> IntArray:
    """Return the interval that applies between each two stamps: that of the last regular run, or else of the next."""
    if (distance_s == distance_s[0]).all():
        return distance_s
    run = np.cumsum(np.diff(distance_s, prepend=0) != 0)
    run_length = np.bincount(run)[run]
    distinct_s, occurrences = np.unique(distance_s, return_counts=True)
    at_either_end = np.isin(run, run[[0, -1]]) & (run_length > 1) & (distance_s <= HOUR_S)
    regular = pd.Series(distance_s).where(
        (run_length >= _LEAST_RUN) | at_either_end | (distance_s == distinct_s[occurrences.argmax()])
    )
    last_s, next_s = regular.ffill().bfill().to_numpy(np.int64), regular.bfill().ffill().to_numpy(np.int64)
    return np.where(distance_s % last_s == 0, last_s, next_s)


def _report_changes(length_s: IntArray, lines: IntArray, findings: Findings, other_cure: str) -> None:
    """Note where the interval changes. Beyond an hour a change cannot be told from gaps, and is an error."""
    changes = np.sort(lines[1:-1][np.diff(length_s) != 0])
    between = " and ".join(map(_in_words, np.unique(length_s)[:MOST_SHOWN]))
    if len(changes) and length_s.max() > HOUR_S:
        raise findings.error(
            f"the interval changes between {between}. Resample the file, or add blank rows if values are missing."
            f"{other_cure}",
            changes,
        )
    findings.note(f"the interval changes between {between}; each part is read at its own.", changes)


def zero_in_gaps(starts_s: IntArray, length_s: IntArray, values: FloatArray) -> Series:
    """Return the series with zero for each blank and each absent row."""
    edges_s = np.union1d(starts_s, starts_s + length_s)
    filled = np.zeros(len(edges_s) - 1)
    filled[np.searchsorted(edges_s, starts_s)] = np.nan_to_num(values)
    return Series(edges_s, filled)


def hold_through_gaps(
    starts_s: IntArray, length_s: IntArray, values: FloatArray, lines: IntArray, findings: Findings
) -> Series:
    """Hold the last value through the start of each gap, which needs no later data. The rest stays NaN.

    Absent rows are added only as far as a value can be held. What remains of the gap is one interval.
    """
    absent_s = np.append(np.diff(starts_s) - length_s[:-1], 0)
    added = np.minimum(-(-absent_s // length_s), HOLD_S // length_s + 1)
    if not added.any() and not np.isnan(values).any():
        return Series(np.append(starts_s, starts_s[-1] + length_s[-1]), values)
    if len(added) + added.sum() > MAX_INTERVALS:
        raise findings.error(f"has more than {MAX_INTERVALS:,} intervals with its gaps. Resample it to longer ones.")
    row = np.repeat(np.arange(len(values)), added + 1)
    place_in_row = np.arange(len(row)) - np.searchsorted(row, row)
    edges_s = np.append(starts_s[row] + place_in_row * length_s[row], starts_s[-1] + length_s[-1])
    values = np.where(place_in_row == 0, values[row], np.nan)

    missing = np.isnan(values)
    last_known = np.maximum.accumulate(np.where(missing, 0, np.arange(len(values))))
    held = missing & ~missing[last_known] & (edges_s[1:] - edges_s[last_known + 1] <= HOLD_S)
    hours = np.diff(edges_s) / HOUR_S
    findings.note(
        f"gaps of {hours[missing].sum():g} h in all start at or after these rows. The last value is held for up to "
        f"{_in_words(HOLD_S)}, which fills {hours[held].sum():g} h; {hours[missing & ~held].sum():g} h stay missing.",
        lines[row[missing & ~np.append(False, missing[:-1])]],
    )
    return Series(edges_s, np.where(held, values[last_known], values), held if held.any() else None)


def _in_words(seconds: int) -> str:
    return duration_text(timedelta(seconds=int(seconds)))
