"""Reshape a table with a row for each day and a column for each interval into one with a row for each interval."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from codispatch.files.findings import Findings
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, check_size
from codispatch.files.table.container import ByteBudget
from codispatch.files.time.dates import read_clock
from codispatch.files.time.moments import has_clock, moments
from codispatch.model.timeline import DAY_S

_CLOCK = r"\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?"
_TIMED = re.compile(rf"(?i)(?P<before>\D*)(?P<label>{_CLOCK}(?: ?(?:-|–|to) ?{_CLOCK})?)(?P<after>\D*)")
_NUMBERED = re.compile(r"(?P<before>\D*)(?P<label>\d{1,3})(?P<after>\D*)")
_PER_DAY = (24, 25, 48, 50, 96, 100, 288, 300)


def unstack_days(table: Table, findings: Findings) -> Table | None:
    """Reshape a table whose columns are the intervals of a day. Return None for any other table."""
    intervals = _interval_columns(table, _TIMED)
    is_numbered = len(intervals) < 4
    if is_numbered:
        intervals = _interval_columns(table, _NUMBERED)
        numbers = [int(match["label"]) for match in intervals.values()]
        if len(numbers) not in _PER_DAY or (np.diff(numbers) != 1).any() or numbers[0] > 1:
            return None
    dates = moments(table)
    if len(dates) != 1 or dates[0].clock or dates[0].period or has_clock(dates[0].date):
        return None
    days = len(table.lines)
    others = [column for column in table.columns if column not in intervals]
    check_size(days * len(intervals), len(others) + 2, findings)
    ByteBudget().spend(findings.name, len(intervals) * sum(column.cells.nbytes for column in others))

    day, interval = np.divmod(np.arange(days * len(intervals)), len(intervals))
    cells = pa.concat_arrays([column.cells for column in intervals]).take(interval * days + day)
    first_column, first_match = next(iter(intervals.items()))
    shared_words = f"{first_match['before']} {first_match['after']}".strip()
    values = Column(f"value {shared_words}" if headers.units_in(shared_words) else "value", cells, table.lines[day])
    if is_numbered:
        name, labels = "period", list(map(str, numbers))
    else:
        name, labels = _times_of_day([match["label"] for match in intervals.values()], shared_words)
    times = Column(name, pa.array(labels).take(interval), values.lines)
    findings.note(
        f"each row is read as a day, and the {len(intervals)} columns from {first_column.name!r} on as its intervals"
        f"{', named by their end' if headers.marks_end(name) else ''}."
    )
    columns = (*(column.take(day) for column in others), times, values)
    long = replace(table, columns=columns, lines=values.lines, values=values, title=f"{table.title}\n{shared_words}")
    if not is_numbered:
        return long
    # Only the day on which clocks go back has a 25th hour, and the day on which they go forward has no 24th.
    filled = ~values.blank.reshape(days, -1)
    up_to_last_value = np.maximum.accumulate(filled[:, ::-1], axis=1)[:, ::-1]
    return long.take(np.flatnonzero(up_to_last_value)) if filled.any() else long


def _interval_columns(table: Table, pattern: re.Pattern[str]) -> dict[Column, re.Match[str]]:
    """Return the largest set of columns whose names differ only in the time of day or the number."""
    alike: dict[tuple[str, str], dict[Column, re.Match[str]]] = {}
    for column in table.columns:
        if match := pattern.fullmatch(column.name):
            # The hour that clocks repeat may have two columns, such as 02:00 A and 02:00 B.
            after = re.sub(r"^ ?[ABab*]$", "", match["after"])
            alike.setdefault((match["before"], after), {})[column] = match
    return max(alike.values(), key=len, default={})


def _times_of_day(labels: list[str], shared_words: str) -> tuple[str, list[str]]:
    """Return a name for the column of times, and the times. If the last is the next midnight, all are ends."""
    first_s, last_s = (read_clock(f" {label.upper()}").seconds for label in (labels[0], labels[-1]))
    if first_s > 0 and last_s % DAY_S == 0:
        return "interval end", [*labels[:-1], "24:00"]
    return "interval end" if headers.marks_end(shared_words) else "interval time", labels
