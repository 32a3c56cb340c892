"""Tables of named columns whose cells are still text. Each row keeps its line number in the file."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codispatch.files.findings import Findings, listed
from codispatch.model.arrays import BoolArray, IntArray
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.size import MAX_CELLS, MAX_COLUMNS

Result = TypeVar("Result")

_MISSING = (
    r"|-|--|---|–|—|.|?|*|na|n/a|n.a.|n.a|n/e|n.v.|k.a.|nd|n.d.|#n/a|#nv|#n/b|#value!|#wert!|#div/0!|<na>|nan|nat"
    r"|#ref!|#num!|#name?|#null!|null|(null)|\n|nil|none|missing|no data|undefined|unknown|unavailable"
)
_BLANKS = pa.array(_MISSING.split("|"))
_SAMPLE_CELLS = 40
_LONGEST_NAME = 300


@dataclass(frozen=True, eq=False)
class Column:
    """A named column of text cells, with the line number of each."""

    name: str
    cells: pa.StringArray
    lines: IntArray

    @cached_property
    def blank(self) -> BoolArray:
        """A mask of the cells that are empty, or hold a word for no value such as `NA`."""
        return _is_blank(self.cells)

    @cached_property
    def sample(self) -> list[str]:
        """The first cells that are not blank."""
        first = self.cells[:_SAMPLE_CELLS]
        if _is_blank(first).any():
            first = self.cells.take(np.flatnonzero(~self.blank)[:_SAMPLE_CELLS])
        return [cell[:_LONGEST_NAME] for cell in first.to_pylist()]

    @cached_property
    def distinct(self) -> tuple[list[str], IntArray]:
        """The distinct cells, and for each row the index of its cell among them."""
        coded = self.cells.dictionary_encode()
        return coded.dictionary.to_pylist(), coded.indices.to_numpy().astype(np.int64)

    def mostly(self, test: Callable[[str], object]) -> bool:
        """Tell whether at least half of the sample passes the test."""
        return 2 * sum(bool(test(cell)) for cell in self.sample) >= max(len(self.sample), 1)

    def matches(self, pattern: str) -> BoolArray:
        """Mark the cells that match the regular expression in full."""
        return pc.match_substring_regex(self.cells, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)

    def among(self, texts: Sequence[str]) -> BoolArray:
        """Mark the cells that equal one of the texts."""
        return pc.is_in(self.cells, pa.array(texts, pa.string())).to_numpy(zero_copy_only=False)

    def replaced(self, pattern: str, replacement: str) -> "Column":
        """Return the column with each match of the regular expression replaced."""
        return replace(self, cells=pc.replace_substring_regex(self.cells, pattern, replacement))

    def groups(self, pattern: str) -> list["Column"]:
        """Return a column for each named group of the pattern, blank where the cell does not match."""
        return [replace(self, cells=part.fill_null("")) for part in pc.extract_regex(self.cells, pattern).flatten()]

    def where(self, rows: BoolArray, otherwise: pa.StringArray | str = "") -> "Column":
        """Return the column with the cells outside `rows` replaced by `otherwise`."""
        return replace(self, cells=pc.if_else(rows, self.cells, otherwise))

    def take(self, rows: IntArray) -> "Column":
        """Return the column with only the given rows."""
        return Column(self.name, self.cells.take(rows), self.lines[rows])

    def fault(self, findings: Findings, rows: BoolArray, text: str) -> None:
        """Report the rows, if there are any. The text continues a sentence that starts with the first one's cell."""
        if rows.any():
            cell = self.cells[int(rows.argmax())].as_py()
            shown = repr(cell[:60]) if cell else "the blank"
            findings.fault(f"{shown} in column {self.name!r} {text}", self.lines[rows])


def _is_blank(cells: pa.StringArray) -> BoolArray:
    return pc.is_in(pc.ascii_lower(cells), _BLANKS).to_numpy(zero_copy_only=False)


def joined(columns: Sequence[Column], separator: str = " ") -> Column:
    """Return one column whose cells are those of the columns, side by side."""
    cells = pc.binary_join_element_wise(*(column.cells for column in columns), separator)
    return Column(" ".join(column.name for column in columns), cells, columns[0].lines)


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a file, and the text that stands around them."""

    columns: tuple[Column, ...]
    lines: IntArray
    point_is_decimal: bool
    """Whether the format itself implies that 1.234 is a little more than one."""
    title: str = ""
    """All that the file says around the table, line by line.

    These are the lines above the header and the remarks and footers below it, with tabs between their cells;
    the single values beside JSON records, as `dotted.key: value`; and a worksheet's name, as `sheet: name`.
    """
    values: Column | None = None  # the column of values, if the layout leaves no doubt about it
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """By a column's name, the other names by which it can be chosen, such as the headings above it."""
    without_meter: Mapping[str, str] = field(default_factory=dict)
    """By a column's name, what is left of it without the name of its meter, if the study says which that is."""
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def cached(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Compute a result once, and reuse it for all the series that are read from this table."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def unit_text(self, column: Column) -> str:
        """Return the part of a column's name that may state its unit."""
        return self.without_meter.get(column.name, column.name)

    def named(self, name: str) -> list[Column]:
        """Find the columns with exactly this name or, failing that, with the same words in their name or an alias."""
        wanted = words(name)
        return (
            [column for column in self.columns if column.name == name]
            or [column for column in self.columns if words(column.name) == wanted]
            or [column for column in self.columns if wanted in map(words, self.aliases.get(column.name, ()))]
        )

    def column(self, name: str, findings: Findings, cure: str) -> Column:
        """Return the one column of that name, or raise an error that ends with `cure`."""
        matching = self.named(name)
        if len(matching) > 1:
            names = listed([column.name for column in matching])
            raise findings.error(f"{name!r} may mean the columns {names}. Give one of these names. {cure}")
        if not matching:
            nearest = suggestion(name, [column.name for column in self.columns if column.name])
            raise findings.error(f"there is no column {name!r}. {nearest} {cure}")
        return matching[0]

    def take(self, rows: IntArray) -> "Table":
        """Return the table with only the given rows."""
        columns = tuple(column.take(rows) for column in self.columns)
        values = columns[self.columns.index(self.values)] if self.values else None
        return replace(self, columns=columns, lines=self.lines[rows], values=values)

    def blank_column(self, name: str) -> Column:
        """Return a column of empty cells that is as long as the table."""
        return Column(name, pa.repeat("", len(self.lines)), self.lines)


@lru_cache(maxsize=2 * MAX_COLUMNS)
def words(name: str) -> str:
    """Return the words of a header, in lower case and without punctuation."""
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def tidy_name(name: str) -> str:
    """Return a name of limited length, with single spaces and without control characters."""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in name[:_LONGEST_NAME]).split())


def check_size(rows: int, columns: int, findings: Findings) -> None:
    """Refuse a table with more cells or columns than a file may have."""
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise findings.error(
            f"holds more than {MAX_CELLS:,} cells or {MAX_COLUMNS:,} columns. Keep only the columns and days needed."
        )
