"""Name a table's columns from a header of one or more rows: group headings, names and units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from codispatch.files.table.cells import Column, Table, tidy_name, words
from codispatch.files.time.dates import DATE_LIKE

_UNIT_LIKE = re.compile(
    r"-?|(?:\S{1,9} ?/ ?)?[km]?(?:wh?|var?h?|ah?|[sv])|w/m[2²]|m/s|°?c|[%€$£h]|hz|eur|utc|sec|min|units?"
    r"|[dmy./-]{8,10}(?: hh:mm(?::ss)?)?|hh:mm(?::ss)?",
    re.IGNORECASE,
)
_MOST_HEADING_ROWS = 8


@dataclass(frozen=True)
class Header:
    """The names of a table's columns, and the row at which its header begins."""

    names: list[str]
    aliases: dict[str, tuple[str, ...]]  # by a column's name, the other names by which it can be chosen
    first_row: int  # The rows above it are titles.


def read_header(rows: list[list[str]]) -> Header:
    """Name the columns from the rows above the data, of which the last holds the names or their units.

    Where names repeat, the headings above them are put in front, as far as they tell the columns apart.
    """
    has_units = len(rows) > 1 and gives_units(rows[-1], rows[-2])
    name_row = len(rows) - 1 - has_units
    names = rows[name_row]
    units = rows[-1] if has_units else [""] * len(names)
    headings = _heading_rows(rows[:name_row], len(names))
    first_row = name_row
    for distance, heading in enumerate(headings, start=1):
        grouped = _under_headings(names, heading)
        if _count_distinct(grouped) > _count_distinct(names):
            names = grouped
            first_row = name_row - distance
    full_names = [_with_unit(name, unit) for name, unit in zip(names, units, strict=True)]
    aliases = {}
    for place, name in enumerate(full_names):
        parts = [row[place] for row in (rows[name_row], *headings) if row[place]]
        aliases[name] = (names[place], *parts, *(_with_unit(part, units[place]) for part in parts))
    return Header(full_names, aliases, first_row)


def gives_units(row: list[str], above: list[str]) -> bool:
    """Tell whether the row is a line of units under a line of names."""
    units = all(_UNIT_LIKE.fullmatch(cell.strip(" []()")) for cell in row)
    return units and len(row) == len(above) and all(name for name, unit in zip(above[1:], row[1:], strict=True) if unit)


def with_distinct_names(table: Table) -> Table:
    """Give each named column a unique name, and keep the shared one as its alias.

    Stamps that are repeated beside each column of values are kept once. Times of day stay as they are: a table with a
    column for each interval of the day has the hour that clocks repeat twice.
    """
    first_by_name = {column.name: column for column in reversed(table.columns)}
    kept = [column for column in table.columns if not _repeats_stamps(column, first_by_name[column.name])]
    aliases = dict(table.aliases)
    columns = []
    for column, name in zip(kept, numbered_names([column.name for column in kept]), strict=True):
        if name == column.name or not column.name or re.search(r"\d:\d\d", column.name):
            columns.append(column)
        else:
            without_unit = re.split(r"[\[(]", column.name)[0]
            aliases[name] = (column.name, without_unit, *table.aliases.get(column.name, ()))
            columns.append(replace(column, name=name))
    return replace(table, columns=tuple(columns), aliases=aliases)


def numbered_names(names: Sequence[str]) -> list[str]:
    """Number the names that repeat, as `Power (1st)` and `Power (2nd)`. A plain number would pass for a tariff's."""
    counts = Counter(names)
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        ending = "th" if 11 <= seen[name] % 100 <= 13 else {1: "st", 2: "nd", 3: "rd"}.get(seen[name] % 10, "th")
        numbered.append(f"{name} ({seen[name]}{ending})" if counts[name] > 1 else name)
    return numbered


def _repeats_stamps(column: Column, first: Column) -> bool:
    """Tell whether the column is a copy of the stamps in the first column of its name."""
    return column is not first and column.mostly(DATE_LIKE.match) and column.cells.equals(first.cells)


def _heading_rows(above: list[list[str]], width: int) -> list[list[str]]:
    """Collect the rows that may hold headings, nearest first. A title in the first cell alone ends them."""
    headings = []
    for row in reversed(above[-_MOST_HEADING_ROWS:]):
        if not any(row[1:]) or any(row[width:]) or row[0].endswith(":"):
            break
        headings.append(row[:width] + [""] * (width - len(row)))
    return headings


def _under_headings(names: list[str], heading: list[str]) -> list[str]:
    """Put its heading in front of each name, except in the stamps' first column if its name is not repeated.

    A merged cell is stored in its first column, and so a heading holds until the next.
    """
    groups = list(heading)
    for place in range(1, len(groups)):
        groups[place] = groups[place] or groups[place - 1]
    grouped = [f"{group} {name}".strip() if name else "" for group, name in zip(groups, names, strict=True)]
    return grouped if names[0] in names[1:] else [names[0], *grouped[1:]]


def _count_distinct(names: list[str]) -> int:
    """Count the different names that are not empty."""
    return len(set(filter(None, names)))


def _with_unit(name: str, unit: str) -> str:
    """Append the unit to a column's name, unless it ends in that already."""
    if unit and not (words(unit) and f" {words(name)}".endswith(f" {words(unit)}")) and not name.endswith(unit):
        name = f"{name} {unit}"
    return tidy_name(name.removeprefix("# "))
