"""Find the rows of totals that no label marks, by adding up the rows around them."""

import numpy as np

from codispatch.files.findings import Findings
from codispatch.files.table.cells import Column, Table
from codispatch.files.table.numbers import AMOUNT, read_numbers
from codispatch.files.time.moments import moments, untimed_columns
from codispatch.model.arrays import BoolArray, FloatArray

_ROUNDING = 0.01  # A total is often summed before its terms are rounded.


def without_totals(table: Table, findings: Findings) -> Table:
    """Drop each row without a stamp in which a number sums the rows of its section, or of the whole table.

    Rows without a stamp at the table's end are dropped too, unless their numbers could be one more row of data.
    """
    unstamped = _unstamped(table)
    unstamped |= _daily_totals(table, unstamped)
    if not unstamped.any() or unstamped.all():
        return table
    is_sum = np.zeros(len(unstamped), dtype=bool)
    is_statistic = np.zeros(len(unstamped), dtype=bool)
    for column in untimed_columns(table):
        if column.mostly(AMOUNT.match) and not column.blank[unstamped].all():
            values = _numbers(column, table)
            is_sum |= _sum_rows(values, unstamped)
            is_statistic |= _unlike_data(values, unstamped)
    at_end = np.logical_and.accumulate(unstamped[::-1])[::-1]
    totals = unstamped & (is_sum | (at_end & is_statistic))
    findings.drop("footer", "skipped as a total of other rows.", table.lines[totals])
    return table.take(np.flatnonzero(~totals)) if totals.any() else table


def _unstamped(table: Table) -> BoolArray:
    """Mark the rows in which each point in time lacks its date or its time of day."""
    unstamped = np.ones(len(table.lines), dtype=bool)
    for moment in moments(table):
        unstamped &= np.any([~column.matches(r".*\d.*") for column in moment.sources], axis=0)
    return unstamped


def _daily_totals(table: Table, unstamped: BoolArray) -> BoolArray:
    """Mark the rows with only a date among stamps with a time of day, if most of them hold the sum of a section.

    Otherwise they are midnights, which spreadsheets write without their time.
    """
    date_only = ~unstamped
    for moment in moments(table):
        has_times = moment.date.mostly(lambda cell: ":" in cell)
        date_only &= has_times and ~moment.date.matches(r".*:.*")
    if date_only.any():
        for column in untimed_columns(table):
            if column.mostly(AMOUNT.match):
                is_sum = _sum_rows(_numbers(column, table), unstamped | date_only)
                if is_sum[date_only].mean() > 0.5:
                    return date_only
    return np.zeros_like(unstamped)


def _numbers(column: Column, table: Table) -> FloatArray:
    """Read the numbers without their unit. Their faults are left to the reader that uses the column."""
    return read_numbers(column.replaced(r"^[€$£] ?|\s?[^\d\s.,)-]+$", ""), table, None, Findings(""))


@np.errstate(over="ignore", invalid="ignore")
def _sum_rows(values: FloatArray, unstamped: BoolArray) -> BoolArray:
    """Mark the rows without a stamp that hold the sum of the section above or below them, or of all rows."""
    rows = np.flatnonzero(unstamped)
    running = np.cumsum(np.where(unstamped, 0, np.nan_to_num(values)))
    sections = np.diff(running[rows], prepend=0, append=running[-1])
    lengths = np.diff(rows, prepend=-1, append=len(values)) - 1
    sections[lengths < 2] = np.nan  # The next row often repeats a single value.
    is_sum = np.zeros(len(values), dtype=bool)
    for total in (sections[:-1], sections[1:], running[-1]):
        for shown in (total, np.round(total, 1), np.round(total)):
            is_sum[rows] |= np.isclose(values[rows], shown, rtol=_ROUNDING, atol=0)
    # Zero sums a night of PV, but is also its every value. It is a total only where other rows show the pattern.
    return is_sum if (is_sum & (values != 0)).any() else np.zeros(len(values), dtype=bool)


@np.errstate(over="ignore", invalid="ignore")
def _unlike_data(values: FloatArray, unstamped: BoolArray) -> BoolArray:
    """Mark the values that are the mean of the stamped rows, or are not strictly between their extremes."""
    data = values[~unstamped & np.isfinite(values)]
    if not len(data):
        return np.isfinite(values)
    return (values <= data.min()) | (values >= data.max()) | np.isclose(values, data.mean(), rtol=_ROUNDING, atol=0)
