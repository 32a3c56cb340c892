"""Named columns of text cells, each row with its line number. Nothing is interpreted here."""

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

Kept = TypeVar("Kept")

_MISSING = (
    r"|-|--|---|–|—|.|?|*|na|n/a|n.a.|n.a|n/e|n.v.|k.a.|nd|n.d.|#n/a|#nv|#n/b|#value!|#wert!|#div/0!|<na>|nan|nat"
    r"|#ref!|#num!|#name?|#null!|null|(null)|\n|nil|none|missing|no data|undefined|unknown|unavailable"
)
_BLANKS = pa.array(_MISSING.split("|"))
_SAMPLE = 40
_LONGEST_NAME = 300


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: pa.StringArray
    lines: IntArray

    @cached_property
    def blank(self) -> BoolArray:
        return _is_blank(self.cells)

    @cached_property
    def sample(self) -> list[str]:
        """The first cells that are not blank."""
        first = self.cells[:_SAMPLE]
        if _is_blank(first).any():
            first = self.cells.take(np.flatnonzero(~self.blank)[:_SAMPLE])
        return [cell[:_LONGEST_NAME] for cell in first.to_pylist()]

    @cached_property
    def distinct(self) -> tuple[list[str], IntArray]:
        """The different cells, and which of them each row holds."""
        coded = self.cells.dictionary_encode()
        return coded.dictionary.to_pylist(), coded.indices.to_numpy().astype(np.int64)

    def mostly(self, test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in self.sample) >= max(len(self.sample), 1)

    def matches(self, pattern: str) -> BoolArray:
        return pc.match_substring_regex(self.cells, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)

    def among(self, texts: Sequence[str]) -> BoolArray:
        return pc.is_in(self.cells, pa.array(texts, pa.string())).to_numpy(zero_copy_only=False)

    def replaced(self, pattern: str, by: str) -> "Column":
        return replace(self, cells=pc.replace_substring_regex(self.cells, pattern, by))

    def groups(self, pattern: str) -> list["Column"]:
        """A column for each named group of the pattern, blank where the cell does not match."""
        return [replace(self, cells=part.fill_null("")) for part in pc.extract_regex(self.cells, pattern).flatten()]

    def where(self, rows: BoolArray, otherwise: pa.StringArray | str = "") -> "Column":
        return replace(self, cells=pc.if_else(rows, self.cells, otherwise))

    def take(self, rows: IntArray) -> "Column":
        return Column(self.name, self.cells.take(rows), self.lines[rows])

    def fault(self, findings: Findings, rows: BoolArray, text: str) -> None:
        """Report the rows, if there are any. The text continues a sentence that starts with the first one's cell."""
        if rows.any():
            cell = self.cells[int(rows.argmax())].as_py()
            shown = repr(cell[:60]) if cell else "the blank"
            findings.fault(f"{shown} in column {self.name!r} {text}", self.lines[rows])


def _is_blank(cells: pa.StringArray) -> BoolArray:
    return pc.is_in(pc.ascii_lower(cells), _BLANKS).to_numpy(zero_copy_only=False)


def joined(columns: Sequence[Column], between: str = " ") -> Column:
    cells = pc.binary_join_element_wise(*(column.cells for column in columns), between)
    return Column(" ".join(column.name for column in columns), cells, columns[0].lines)


@dataclass(frozen=True, eq=False)
class Table:
    columns: tuple[Column, ...]
    lines: IntArray
    point_is_decimal: bool
    """Whether the format itself settles that 1.234 is a little more than one."""
    title: str = ""
    """All that the file says around the table, line by line.

    These are the lines above the header and the remarks and footers below it, with tabs between their cells;
    the single values beside JSON records, as `dotted.key: value`; and a worksheet's name, as `sheet: name`.
    """
    values: Column | None = None  # if the layout leaves no doubt about them
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """By a column's name, the other names by which it can be chosen, such as the headings above it."""
    _kept: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Work something out once for all the series that are read from this table."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def named(self, name: str) -> list[Column]:
        """Find the columns with exactly this name or, failing that, with the same words in their name or an alias."""
        wanted = words(name)
        return (
            [column for column in self.columns if column.name == name]
            or [column for column in self.columns if words(column.name) == wanted]
            or [column for column in self.columns if wanted in map(words, self.aliases.get(column.name, ()))]
        )

    def column(self, name: str, findings: Findings, cure: str) -> Column:
        found = self.named(name)
        if len(found) > 1:
            names = listed([column.name for column in found])
            raise findings.error(f"{name!r} may mean the columns {names}. Give one of these names. {cure}")
        if not found:
            nearest = suggestion(name, [column.name for column in self.columns if column.name])
            raise findings.error(f"there is no column {name!r}. {nearest} {cure}")
        return found[0]

    def take(self, rows: IntArray) -> "Table":
        columns = tuple(column.take(rows) for column in self.columns)
        values = columns[self.columns.index(self.values)] if self.values else None
        return replace(self, columns=columns, lines=self.lines[rows], values=values)

    def filled_with(self, name: str, text: str = "") -> Column:
        return Column(name, pa.repeat(text, len(self.lines)), self.lines)


@lru_cache(maxsize=2 * MAX_COLUMNS)
def words(name: str) -> str:
    """A header without its case and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def tidy_name(name: str) -> str:
    return " ".join("".join(sign if sign.isprintable() else " " for sign in name[:_LONGEST_NAME]).split())


def check_size(rows: int, columns: int, findings: Findings) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise findings.error(
            f"holds more than {MAX_CELLS:,} cells or {MAX_COLUMNS:,} columns. Keep only the columns and days needed."
        )
