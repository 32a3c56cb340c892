"""Convert wall-clock stamps to UTC, through the hour that spring skips and the one that autumn repeats."""

from dataclasses import dataclass, replace
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from codispatch.files.findings import Findings
from codispatch.files.time.stamps import Stamps
from codispatch.model.arrays import ArrayTable, BoolArray, FloatArray, IntArray
from codispatch.model.timeline import DAY_S, HOUR_S

Quantity = Literal["power", "energy", "register", "level"]
"""What a series measures. A register is a meter's running total; a level is a price or a temperature, never a sum."""

FIXED_CLOCK_CURE = "If the file's clock never changes, set `timezone` to UTC or a fixed zone such as Etc/GMT-1 (UTC+1)."


@dataclass(frozen=True, eq=False)
class Readings(ArrayTable):
    """The rows of a series, with their stamps both in UTC and as written."""

    utc_s: FloatArray
    wall_s: FloatArray
    values: FloatArray
    length_s: FloatArray  # NaN unless the row states its end
    lines: IntArray


def instants_s(stamps: Stamps, zone: str) -> tuple[FloatArray, FloatArray]:
    """Return the earliest and the latest instant that each stamp can mean. They differ only in a repeated hour.

    Both are NaN in a skipped hour.
    """
    utc_s = stamps.wall_s - stamps.offset_s
    local = np.isfinite(stamps.wall_s) & np.isnan(stamps.offset_s)
    if not local.any():
        return utc_s, utc_s.copy()
    # Offsets and their changes fall on quarter-hours, so each quarter-hour is looked up once.
    quarters_s, quarter_of_row = np.unique(stamps.wall_s[local] // 900 * 900, return_inverse=True)
    earliest_s, latest_s = utc_s.copy(), utc_s.copy()
    # The offsets of a day before and a day after are the only candidates.
    candidates_s = np.array([offsets_s(quarters_s + shift_s, zone) for shift_s in (-DAY_S, DAY_S)])
    changing = np.flatnonzero(candidates_s[0] != candidates_s[1])
    for offset_s in candidates_s if len(changing) else ():  # A candidate is wrong if the zone lacks it at that time.
        wrong = offsets_s(quarters_s[changing] - offset_s[changing], zone) != offset_s[changing]
        offset_s[changing[wrong]] = np.nan
    earliest_s[local] = stamps.wall_s[local] - np.fmax(*candidates_s)[quarter_of_row]
    latest_s[local] = stamps.wall_s[local] - np.fmin(*candidates_s)[quarter_of_row]
    return earliest_s, latest_s


def offsets_s(utc_s: FloatArray, zone: str) -> FloatArray:
    """Return the zone's offset from UTC at each instant."""
    times = pd.DatetimeIndex(utc_s.astype("int64").astype("datetime64[s]"), tz="UTC")
    return times.tz_convert(ZoneInfo(zone)).tz_localize(None).as_unit("s").asi8 - np.trunc(utc_s)


def in_utc(
    stamps: Stamps, values: FloatArray, zone: str, findings: Findings, *, at_end: bool, quantity: Quantity
) -> Readings:
    """Place the rows of a series in UTC.

    A row in the skipped hour is dropped, and a row that stands for both passes through the repeated hour becomes two.
    """
    if np.sign(np.diff(stamps.wall_s)).sum() < 0:
        stamps = stamps.take(np.arange(len(values))[::-1])
        values = values[::-1]
    first_s, second_s = instants_s(stamps, zone)
    # An end stamp at the moment of a change may be written in the old offset or in the new.
    before_s = instants_s(replace(stamps, wall_s=stamps.wall_s - 1), zone) if at_end else (first_s - 1, second_s - 1)
    in_repeated_hour = before_s[0] < before_s[1]
    placeholder = np.isnan(before_s[0]) & np.isin(first_s, before_s[0] + 1)
    first_s, second_s = np.fmin(first_s, before_s[0] + 1), np.fmax(second_s, before_s[1] + 1)
    readings = Readings(first_s, wall_s=stamps.wall_s, values=values, length_s=stamps.length_s, lines=stamps.lines)

    skipped = np.isnan(first_s) | placeholder
    has_value = skipped & (np.nan_to_num(values) != 0)
    if has_value.any():
        raise findings.error(
            f"a value in the hour that clocks skip in {zone}. {FIXED_CLOCK_CURE} "
            "If stamps end their interval, set `stamp`.",
            stamps.lines[has_value],
        )
    text = f"dropped, as zeros or blanks in the hour that {zone} skips. {FIXED_CLOCK_CURE}"
    findings.drop("skipped_hour", text, stamps.lines[skipped])

    second_pass, both_passes = _assign_passes(readings, second_s, in_repeated_hour, findings)
    is_sum = quantity == "energy" or (quantity == "power" and bool((values[skipped] == 0).any()))
    meaning = "the sum of both hours, and shared equally" if is_sum else "valid for both hours"
    if quantity == "register":
        values = np.where(both_passes, np.nan, values)
        meaning = "unknown, so the energy around it is spread evenly"
    text = f"the hour that {zone} repeats is given once; taken as {meaning}. {FIXED_CLOCK_CURE}"
    findings.note(text, stamps.lines[both_passes])
    values = np.where(both_passes & is_sum, values / 2, values)
    readings = replace(readings, utc_s=np.where(second_pass, second_s, first_s), values=values)
    return Readings.join([readings.take(~skipped), replace(readings, utc_s=second_s).take(both_passes)])


def _assign_passes(
    readings: Readings, second_s: FloatArray, inside: BoolArray, findings: Findings
) -> tuple[BoolArray, BoolArray]:
    """Mark the rows of the second pass through a repeated hour, and those that stand for both passes.

    `inside` marks the rows of a repeated hour, without the end stamp at which that hour begins.
    """
    wall_s = readings.wall_s
    second_pass, both_passes = np.zeros((2, len(wall_s)), dtype=bool)
    ambiguous = np.flatnonzero(readings.utc_s < second_s)
    if not len(ambiguous):
        return second_pass, both_passes
    is_hourly_or_finer = len(np.unique(wall_s)) > 1 and np.median(np.diff(np.unique(wall_s))) <= HOUR_S
    years = (wall_s[ambiguous] - wall_s[ambiguous].min() + 30 * DAY_S) // (365.25 * DAY_S)
    for year in np.unique(years):
        rows = ambiguous[years == year]
        repeated = pd.Index(wall_s[rows]).duplicated()
        steps_back = np.flatnonzero(np.diff(wall_s[rows]) <= 0)
        continues_after = wall_s.max() > wall_s[rows].max()
        if len(steps_back) == 1 and (repeated.any() or (np.diff(rows) == 1).all()):  # One pass after the other.
            second_pass[rows[steps_back[0] + 1 :]] = True
        elif not repeated.any():  # The hour is given once.
            begins_before = wall_s.min() < wall_s[rows].min() or not inside[rows].all()
            passes = both_passes if begins_before else second_pass
            passes[rows] = inside[rows] & continues_after & is_hourly_or_finer
            continue
        elif (np.diff(wall_s[rows]) >= 0).all():  # The two passes are interleaved.
            second_pass[rows] = repeated
            second_pass[rows[-1]] |= not inside[rows[0]] and continues_after
        else:
            raise findings.error(
                "the rows of the hour that clocks repeat are out of order, so the two hours cannot be told apart. "
                "Put them in order of time, or add offsets to the stamps.",
                readings.lines[rows],
            )
        findings.note("the hour that clocks repeat is taken in the order of the rows.", readings.lines[rows])
    return second_pass, both_passes
