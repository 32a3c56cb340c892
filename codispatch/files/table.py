"""A file as named columns of text cells, each row with its line number. Nothing is interpreted here."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from codispatch.files.container import MAX_BYTES, decode, read_bytes, unpack
from codispatch.files.findings import Findings
from codispatch.model.arrays import BoolArray, IntArray
from codispatch.model.schema.base import suggestion

DATE_LIKE = re.compile(
    r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}(?![\d,.])|\d{8}T\d|\d{1,2}\.?[- /][a-z]{3,9}\.?[- /]\d\d"
    r"|[a-z]{3,9}\.? \d{1,2},? \d{4}",
    re.IGNORECASE,
)
_NUMBER_LIKE = re.compile(r"[-+−]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?")
_UNIT_LIKE = re.compile(r"-?|(?:\S+ ?/ ?)?[km]?(?:wh?|var?h?)|w/m[2²]|°c|[%av€$£]|eur|utc", re.IGNORECASE)

_MISSING = ["", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "nat", "null", "none"]
_SEPARATORS = "\t;|,"  # The comma is last, because it also occurs inside numbers.
_SAMPLE_ROWS = 200
_TEXT = "string[pyarrow]"


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: pd.Series
    lines: IntArray

    def blank(self) -> BoolArray:
        return self.cells.str.lower().isin(_MISSING).to_numpy(bool)

    def matches(self, pattern: str) -> BoolArray:
        return self.cells.str.fullmatch(f"(?:{pattern})").to_numpy(bool)

    def sample(self) -> list[str]:
        """The first cells that are not blank."""
        return list(self.cells[~self.blank()][:_SAMPLE_ROWS])

    def fault(self, findings: Findings, rows: BoolArray, text: str) -> None:
        """Report the rows, if there are any. The text continues a sentence that starts with the first one's cell."""
        if rows.any():
            cell = self.cells.iloc[int(rows.argmax())]
            shown = repr(cell[:60]) if cell else "the blank"
            findings.fault(f"{shown} in column {self.name!r} {text}", self.lines[rows])


@dataclass(frozen=True, eq=False)
class Table:
    columns: tuple[Column, ...]
    lines: IntArray
    point_is_decimal: bool
    """Whether the format itself settles that 1.234 is a little more than one."""

    def named(self, name: str) -> list[Column]:
        """The columns with exactly this name or, failing that, with the same words."""
        exact = [column for column in self.columns if column.name == name]
        return exact or [column for column in self.columns if words(column.name) == words(name)]

    def column(self, name: str, findings: Findings, cure: str) -> Column:
        found = self.named(name)
        if len(found) > 1:
            raise findings.error(f"{len(found)} columns are called {name!r}. Rename all but one.")
        if not found:
            nearest = suggestion(name, [column.name for column in self.columns if column.name])
            raise findings.error(f"there is no column {name!r}. {nearest} {cure}")
        return found[0]


def words(name: str) -> str:
    """A header without its case and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def read_table(path: Path) -> tuple[Table, Findings]:
    """The table, and what was found on the way. Faults of single rows are left in the findings, not raised."""
    table, found = _parse(path.name, read_bytes(path))
    return table, Findings(found.name, found.row_word, list(found.faults), list(found.notes))


@lru_cache(maxsize=1)  # A study often takes many columns from one file.
def _parse(name: str, data: bytes) -> tuple[Table, Findings]:
    data = unpack(name, data)
    if data.startswith(b"PAR1"):
        findings = Findings(name, "row")
        return _from_parquet(data, findings), findings
    findings = Findings(name)
    return _from_text(decode(name, data), findings), findings


def _from_parquet(data: bytes, findings: Findings) -> Table:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        if 8 * file.metadata.num_rows * file.metadata.num_columns > MAX_BYTES:
            raise findings.error(f"holds more than {MAX_BYTES // 8:,} cells. Keep only the columns and days needed.")
        stored = file.read()
        lines = np.arange(1, stored.num_rows + 1)
        columns = [
            Column(name.strip(), pd.Series(cells.cast(pa.string()).fill_null(""), dtype=_TEXT).str.strip(), lines)
            for name, cells in zip(stored.column_names, stored.columns, strict=True)
            if not pa.types.is_nested(cells.type)
        ]
    except (pa.ArrowException, OSError, ValueError):
        raise findings.error("the Parquet data is damaged or cut off. Write the file again.") from None
    return Table(tuple(columns), lines, point_is_decimal=True)


def _from_text(text: str, findings: Findings) -> Table:
    if not text.strip():
        raise findings.error("is empty. It needs a header line with the names of its columns.")
    separator = _separator(text, findings)
    rows, lines = _rows(text, separator, findings)
    top = _header_row(rows[:_SAMPLE_ROWS], findings)
    header = rows[top - 1 : top + 1] if top and _gives_units(rows[top], rows[top - 1]) else [rows[top]]
    findings.note("skipped as a title above the header.", np.array(lines[: top + 1 - len(header)]))
    names = [_name(*parts) for parts in zip(*header, strict=True)]
    if len(rows) > top + 2 and len(rows[-1]) < min(map(len, rows[top:-1])) and text[-1] not in "\r\n":
        findings.fault("the file ends in the middle of a row. Copy it again, or delete the line.", np.array(lines[-1:]))
    body = [row for row in range(top + 1, len(rows)) if rows[row] != rows[top]]  # Joined exports repeat the header.
    rows, row_lines = [rows[row] for row in body], np.array(lines)[body]
    _check_widths(rows, row_lines, len(names), findings, separator)
    cells = zip_longest(names, *rows, fillvalue="")
    columns = [
        Column(name, pd.Series(pa.array(column[1:], pa.string()), dtype=_TEXT).str.strip(), row_lines)
        for name, column in zip(names, cells, strict=False)
    ]
    return Table(tuple(columns), row_lines, point_is_decimal=separator == ",")


def _separator(text: str, findings: Findings) -> str:
    """The separator that gives the most lines the same number of cells."""
    sample = text[: 2**20].splitlines()[:_SAMPLE_ROWS]

    def agreeing(separator: str) -> int:
        widths = Counter(re.sub(r'"[^"]*"', "", line).count(separator) for line in sample)
        return max((count for width, count in widths.items() if width), default=0)

    best = max(_SEPARATORS, key=agreeing)
    if not agreeing(best):
        raise findings.error("has only one column. Separate the columns by commas, semicolons, tabs or |.")
    return best


def _rows(text: str, separator: str, findings: Findings) -> tuple[list[list[str]], list[int]]:
    """The rows that hold anything, and the line on which each starts."""
    # Spaces after a closing quote would count as a broken quote.
    text = re.sub(rf'" +(?=[{separator}\r\n]|$)', '"', text)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, strict=True)
    rows, lines, line = [], [], 1
    try:
        for row in reader:
            if "".join(row).strip():
                rows.append(row)
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise findings.error(
            "a quote is not closed, or a cell is far too long. Mend the line, or export the file again as CSV.",
            np.array([line]),
        ) from None
    if not rows:
        raise findings.error("has only empty cells. It needs a header line with the names of its columns.")
    return rows, lines


def _header_row(rows: list[list[str]], findings: Findings) -> int:
    """The nearest row of names above the first dated row. Without dates, the first of the widest rows."""
    rows = [[cell.strip() for cell in row] for row in rows]
    filled = [sum(map(bool, row)) for row in rows]
    dated = [[place for place, cell in enumerate(row) if DATE_LIKE.match(cell)] for row in rows]
    places = Counter(place for row, found in enumerate(dated) for place in found if filled[row] > 1)
    if not places:
        return filled.index(max(filled))
    place = places.most_common(1)[0][0]
    first = next(row for row, found in enumerate(dated) if place in found and len(rows[row]) > 1)
    above = [row for row in reversed(range(first)) if len(rows[row]) > 1 and not dated[row]]
    if not above:
        raise findings.error("has no header. Add a first line with the names of the columns.")
    # A row with numbers may be data with a broken stamp, and is the header only if no row of words is as full.
    worded = [row for row in above if not any(map(_NUMBER_LIKE.fullmatch, rows[row]))]
    return worded[0] if worded and filled[worded[0]] >= filled[above[0]] else above[0]


def _gives_units(row: list[str], above: list[str]) -> bool:
    """Whether the row is a line of units under a line of names."""
    units = all(_UNIT_LIKE.fullmatch(cell.strip(" []()")) for cell in row)
    return units and len(row) == len(above) and all(name.strip() for name in above[1:])


def _name(name: str, unit: str = "") -> str:
    """A column's name, followed by its unit unless it ends in that already."""
    if not f" {words(name)}".endswith(f" {words(unit)}".rstrip()):
        name = f"{name} {unit}"
    return " ".join(name.split())


def _check_widths(rows: list[list[str]], lines: IntArray, width: int, findings: Findings, separator: str) -> None:
    long = np.array([len(row) > width and bool("".join(row[width:]).strip()) for row in rows], dtype=bool)
    findings.fault(
        f"more cells than the header's {width}. Put quotes around cells that hold a {separator!r}, "
        "or name the extra columns.",
        lines[long],
    )
    short = np.array([len(row) < width for row in rows], dtype=bool)
    findings.note(f"fewer cells than the header's {width}; the last columns count as blank.", lines[short])
