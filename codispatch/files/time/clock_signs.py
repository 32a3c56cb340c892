"""Tell from the rows of a series whether its clock follows daylight saving time."""

from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto

import numpy as np
import pandas as pd

from codispatch.files.findings import Findings
from codispatch.files.table.cells import Table
from codispatch.files.table.numbers import read_numbers
from codispatch.files.time.clock import instants_s
from codispatch.files.time.solar import noon_shift_h, solar_days
from codispatch.files.time.stamps import Stamps
from codispatch.files.values.channels import number_columns
from codispatch.model.arrays import FloatArray
from codispatch.model.errors import InputError
from codispatch.model.timeline import DAY_S, HOUR_S

_MOST_COLUMNS = 8


class ClockBehaviour(Enum):
    """What the rows show about their clock, on the days when a zone's clocks change."""

    CHANGES = auto()
    """The rows skip or repeat the hour, fill the skipped one with placeholders, or have a solar noon that moves."""
    FIXED = auto()
    """There are measurements in the hour that the zone skips."""
    UNCHANGED_STAMPS = auto()
    """The stamps run straight through a change. So do those of a local export with the same hours on every day."""
    NONE = auto()
    """There are no rows at any change."""


def clock_behaviour(stamps: Stamps, table: Table, zone: str) -> ClockBehaviour:
    """Tell whether the stamps of the table's rows change with the clocks of the zone."""
    earliest_s, latest_s = instants_s(stamps, zone)
    local = np.isfinite(stamps.wall_s) & np.isnan(stamps.offset_s)
    wall_s, first_row, rows_per_stamp = np.unique(stamps.wall_s[local], return_index=True, return_counts=True)
    if len(wall_s) < 3 or (step_s := float(np.median(np.diff(wall_s)))) > HOUR_S:
        return ClockBehaviour.NONE
    utc_s = earliest_s[local][first_row]
    skipped = np.isnan(utc_s)
    repeated = utc_s < latest_s[local][first_row]
    distance_s = np.diff(wall_s)
    jumps = (distance_s > HOUR_S) & (np.diff(utc_s) <= 1.5 * step_s)
    # An end stamp may stand on the first moment of the skipped hour, or twice on the last of the repeated one.
    jumps_after_end = skipped[:-1] & ~np.append(False, skipped[:-2]) & (distance_s > HOUR_S)
    skipped[:-1] &= ~jumps_after_end
    usual_rows = np.quantile(rows_per_stamp, 0.25, method="lower")
    doubled = (repeated | np.append(False, repeated[:-1])) & (rows_per_stamp >= 2 * usual_rows)
    if doubled.any() or ((jumps | jumps_after_end).any() and not skipped.any()):
        return ClockBehaviour.CHANGES
    if not skipped.any() and not repeated[1:-1].any():
        return ClockBehaviour.NONE
    columns = [values[local] for values in _measurements(table)]
    return _by_values(stamps.wall_s[local], columns, wall_s[skipped], step_s, zone)


def _measurements(table: Table) -> Iterator[FloatArray]:
    """Read the first columns of numbers that vary, with zero for a blank. Their faults are reported elsewhere."""
    for column in number_columns(table)[:_MOST_COLUMNS]:
        with suppress(InputError):
            values = np.nan_to_num(read_numbers(column, table, None, Findings("")))
            if np.ptp(values) > 0:
                yield values


def _by_values(
    wall_s: FloatArray, columns: list[FloatArray], skipped_s: FloatArray, step_s: float, zone: str
) -> ClockBehaviour:
    """Judge a clock whose stamps run through a change, by the values in the skipped hour and by the solar noon."""
    measured = False
    for day_s in np.unique(skipped_s // DAY_S):
        hour_s = skipped_s[skipped_s // DAY_S == day_s]
        # End stamps have their placeholders one step later than start stamps.
        as_starts = np.isin(wall_s, hour_s)
        as_ends = np.isin(wall_s, hour_s + step_s)
        around = np.isin(wall_s, [hour_s[0] - step_s, hour_s[-1] + 2 * step_s])
        for values in columns:
            empty = not values[as_starts].any() or (as_ends.any() and not values[as_ends].any())
            if empty and around.any() and values[around].all():
                return ClockBehaviour.CHANGES
            measured |= not empty
    if measured:
        return ClockBehaviour.FIXED
    for values in columns:
        by_stamp = pd.Series(values).groupby(wall_s).sum()
        starts_s = by_stamp.index.to_numpy()
        days = solar_days(starts_s, np.minimum(np.diff(starts_s, append=np.inf), step_s), by_stamp.to_numpy())
        if days and noon_shift_h(days, zone) > 0.5:
            return ClockBehaviour.CHANGES
    return ClockBehaviour.UNCHANGED_STAMPS
