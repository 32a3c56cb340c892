"""A row for each day with a column for each slot, turned into a row for each slot."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from codispatch.files.findings import Findings
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, check_size
from codispatch.files.table.container import Allowance
from codispatch.files.time.dates import read_clock
from codispatch.files.time.moments import has_clock, moments
from codispatch.model.timeline import DAY_S

_CLOCK = r"\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?"
_TIMED = re.compile(rf"(?i)(?P<before>\D*)(?P<slot>{_CLOCK}(?: ?(?:-|–|to) ?{_CLOCK})?)(?P<after>\D*)")
_NUMBERED = re.compile(r"(?P<before>\D*)(?P<slot>\d{1,3})(?P<after>\D*)")
_PER_DAY = (24, 25, 48, 50, 96, 100, 288, 300)


def by_slot(table: Table, findings: Findings) -> Table:
    """Any other table stays as it is."""
    timed = _slots(table, _TIMED)
    slots = timed if len(timed) >= 4 else _slots(table, _NUMBERED)
    numbers = [] if slots is timed else [int(found["slot"]) for found in slots.values()]
    if slots is not timed and (len(slots) not in _PER_DAY or (np.diff(numbers) != 1).any() or numbers[0] > 1):
        return table
    dates = [moment for moment in moments(table) if not (moment.clock or moment.period or has_clock(moment.date))]
    if len(dates) != 1 or len(moments(table)) > 1:
        return table
    days, others = len(table.lines), [column for column in table.columns if column not in slots]
    check_size(days * len(slots), len(others) + 2, findings)
    Allowance().spend(findings.name, len(slots) * sum(column.cells.nbytes for column in others))

    day, slot = np.divmod(np.arange(days * len(slots)), len(slots))
    cells = pa.concat_arrays([column.cells for column in slots]).take(slot * days + day)
    first = next(iter(slots.values()))
    around = f"{first['before']} {first['after']}".strip()
    values = Column(f"value {around}" if headers.units_in(around) else "value", cells, table.lines[day])
    name, labels = ("period", list(map(str, numbers))) if numbers else _clocks([own["slot"] for own in slots.values()])
    if headers.marks_end(around) and not numbers:
        name = "slot end"
    columns = (
        *(column.take(day) for column in others),
        Column(name, pa.array(labels).take(slot), values.lines),
        values,
    )
    findings.note(
        f"each row is read as a day, and the {len(slots)} columns from {next(iter(slots)).name!r} on as its slots"
        f"{', named by their end' * (name == 'slot end')}."
    )
    long = replace(table, columns=columns, lines=values.lines, values=values, title=f"{table.title}\n{around}")
    if numbers:  # Only the day on which clocks go back has a 25th hour, and the day on which they go on has no 24th.
        filled = ~values.blank.reshape(days, -1)
        used = np.maximum.accumulate(filled[:, ::-1], axis=1)[:, ::-1]
        return long.take(np.flatnonzero(used)) if used.any() else long
    return long


def _slots(table: Table, pattern: re.Pattern[str]) -> dict[Column, re.Match[str]]:
    """The largest set of columns whose names differ only in the slot."""
    alike: dict[tuple[str, str], dict[Column, re.Match[str]]] = {}
    for column in table.columns:
        if found := pattern.fullmatch(column.name):
            # The hour that clocks repeat may have two columns, such as 02:00 A and 02:00 B.
            after = re.sub(r"^ ?[ABab*]$", "", found["after"])
            alike.setdefault((found["before"], after), {})[column] = found
    return max(alike.values(), key=len, default={})


def _clocks(labels: list[str]) -> tuple[str, list[str]]:
    """A day's last column may be the next midnight, and then each column is named by its end."""
    first_s, last_s = (read_clock(f" {label.upper()}").seconds for label in (labels[0], labels[-1]))
    if first_s > 0 and last_s % DAY_S == 0:
        return "slot end", [*labels[:-1], "24:00"]
    return "slot time", labels
