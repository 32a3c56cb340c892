"""From rows of cells, as in a text file or a worksheet, to a table: find its header, and leave out what is no data."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codispatch.files.findings import Findings
from codispatch.files.table.cells import Column, Table, check_size
from codispatch.files.table.header_rows import Header, gives_units, read_header
from codispatch.files.time.dates import DATE, DATE_LIKE
from codispatch.model.arrays import BoolArray, IntArray

SAMPLE_ROWS = 200

_NUMBER_LIKE = re.compile(r"[-+−]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?")
_NUMERIC_STAMP = r"[12]\d{9,18}(?:\.\d+)?|[3-5]\d{4}[.,]\d{4,}"
_SUMMARY = (
    r"(?i)\W*(?:(?:grand |sub-?|daily )?tota(?:ls?|al|le|lt)|sum(?:me|mary|ma)?|gesamt\w*|somme|average|mean|avg"
    r"|mittel\w*|min(?:imum)?|max(?:imum)?|count)\b.*"
)


@dataclass(frozen=True, eq=False)
class Sheet:
    """Rows of any length, end to end in `cells`. None is wholly empty."""

    cells: pa.StringArray
    starts: IntArray
    widths: IntArray
    reach: IntArray  # how many cells there are up to the last that holds anything
    lines: IntArray

    @classmethod
    def of(cls, rows: pa.ListArray, lines: IntArray) -> "Sheet":
        cells, edges = pc.utf8_trim_whitespace(rows.flatten()), rows.offsets.to_numpy().astype(np.int64)
        if pc.any(pc.starts_with(cells, '="')).as_py():  # How some exports keep a spreadsheet off their cells.
            cells = pc.replace_substring_regex(cells, '^="(.*)"$', r"\1")
        filled = np.append(-1, np.flatnonzero(pc.binary_length(cells).to_numpy()))
        reach = filled[np.searchsorted(filled, edges[1:]) - 1] + 1 - edges[:-1]
        return cls(cells, edges[:-1], np.diff(edges), reach, lines).take(reach > 0)

    def take(self, rows: BoolArray | slice) -> "Sheet":
        return Sheet(self.cells, self.starts[rows], self.widths[rows], self.reach[rows], self.lines[rows])

    def row(self, row: int) -> list[str]:
        start = self.starts[row]
        return [cell[:300] for cell in self.cells[start : start + self.widths[row]].to_pylist()]

    def column(self, place: int, name: str = "") -> Column:
        absent = self.widths <= place
        if not absent.any():
            return Column(name, self.cells.take(self.starts + place), self.lines)
        return Column(name, self.cells.take(pa.array(self.starts + place, mask=absent)).fill_null(""), self.lines)


def table_of(sheet: Sheet, findings: Findings, *, separator: str | None = None, may_be_cut: bool = False) -> Table:
    """A worksheet has no separator."""
    if not len(sheet.lines):
        raise findings.error("has only empty cells. It needs a header line with the names of its columns.")
    check_size(1, int(sheet.widths.max()), findings)
    count = min(len(sheet.lines), SAMPLE_ROWS, max(30, 20_000 // int(sheet.widths.max())))
    sample = [sheet.row(row) for row in range(count)]
    top, dated = _header_row(sample)
    if top < 0:
        header = Header([f"column {place + 1}" for place in range(len(sample[0]))], {}, first_row=0)
        findings.note("has no header, so its columns are called 'column 1', 'column 2' and so on.")
    else:
        header = read_header(sample[: top + 1])
    names = header.names
    titles = header.first_row
    findings.drop("title", "skipped as a title above the header.", sheet.lines[:titles])
    check_size(len(sheet.lines), len(names), findings)

    last_line, body = sheet.lines[-1], sheet.take(slice(top + 1, None))
    body = body.take(~_repeats(body, sample[: top + 1]))
    remarks = _remarks(body, dated or _places_of_numeric_stamps(sample[top + 1 :]))
    findings.drop("footer", "skipped as a total, a remark or a footer.", body.lines[remarks])
    footers = [body.row(row) for row in np.flatnonzero(remarks)[-SAMPLE_ROWS:].tolist()]
    body = body.take(~remarks)
    cut = may_be_cut and len(body.lines) > 1 and body.lines[-1] == last_line
    if cut and body.widths[-1] < min(len(names), body.widths[:-1].min()):
        findings.fault("the file ends in the middle of a row. Copy it again, or delete the line.", body.lines[-1:])
    findings.fault(
        f"more cells than the header's {len(names)}. Put quotes around cells that hold a {separator!r}, "
        "or name the extra columns.",
        body.lines[body.reach > len(names)],
    )
    short = body.widths < max((place + 1 for place, name in enumerate(names) if name), default=0)
    findings.note(f"fewer cells than the header's {len(names)}; the last columns count as blank.", body.lines[short])
    columns = [body.column(place, name) for place, name in enumerate(names)]
    title = "\n".join("\t".join(row)[:1000] for row in [*sample[:titles], *footers])
    used = tuple(column for column in columns if column.name or column.sample)
    return Table(used, body.lines, separator in (",", None), title, aliases=header.aliases)


def _header_row(rows: list[list[str]]) -> tuple[int, list[int]]:
    """The nearest row of names above the data, or -1 if there is none; and the places of the data's dates."""
    filled = [sum(map(bool, row)) for row in rows]
    dated = [[place for place, cell in enumerate(row) if DATE_LIKE.match(cell)] for row in rows]
    worded = [not dated[n] and not any(map(_NUMBER_LIKE.fullmatch, row)) for n, row in enumerate(rows)]
    # Titles may hold dates too. They are the rows above the fullest row of words, if none of them is fuller.
    fullest = max(range(len(rows) - 1), key=lambda row: filled[row] * worded[row], default=0)
    is_header = worded[fullest] and filled[fullest] >= max(2, *filled[: fullest + 1]) and 2 * fullest < SAMPLE_ROWS
    data_above = any(dated[row][:1] == [0] and filled[row] == filled[fullest] for row in range(fullest))
    begin = fullest if is_header and not data_above else 0
    places = Counter(place for row in range(begin, len(rows)) for place in dated[row] if filled[row] > 1)
    if not places:
        top = begin if is_header else filled.index(max(filled))
        return top + (top + 1 < len(rows) and gives_units(rows[top + 1], rows[top])), []
    place, most = places.most_common(1)[0]
    first = next(row for row in range(begin, len(rows)) if place in dated[row] and len(rows[row]) > 1)
    found = [place for place, count in places.items() if 2 * count > most]
    above = [row for row in reversed(range(first)) if len(rows[row]) > 1 and not dated[row]]
    if not above:
        return (-1 if first == 0 else first - 1), found
    # A row with numbers may be data with a broken stamp, and is the header only if no row of words is as full.
    names = [row for row in above if worded[row] and filled[row] >= filled[above[0]]]
    return (above[0] if worded[above[0]] and 2 * filled[above[0]] >= filled[first] else [*names, *above][0]), found


def _repeats(body: Sheet, above: list[list[str]]) -> BoolArray:
    """Joined exports repeat their header and their titles."""
    repeated = body.column(0).among([row[0] for row in above])
    if repeated.any():
        repeated &= body.column(1).among([row[1] if len(row) > 1 else "" for row in above])
    for row in np.flatnonzero(repeated).tolist():
        repeated[row] = body.row(row) in above
    return repeated


def _places_of_numeric_stamps(rows: list[list[str]]) -> list[int]:
    """Find the columns that mostly hold Unix times or spreadsheet serials."""
    places = Counter(place for row in rows for place, cell in enumerate(row) if re.fullmatch(_NUMERIC_STAMP, cell))
    return [place for place, count in places.items() if 2 * count > len(rows)]


def _remarks(body: Sheet, dated: list[int]) -> BoolArray:
    """Totals and comments anywhere, and at the end any other rows of text. A row with a stamp is never one."""
    first = body.column(0)
    remark = first.matches(f"#.*|{_SUMMARY}") & ~first.blank  # Such as #N/A.
    if remark.any():
        for place in dated:
            remark &= ~body.column(place).matches(rf"(?i).*(?:{DATE}|\d:\d\d).*|{_NUMERIC_STAMP}")
        if not dated and 2 * remark.sum() > len(remark):  # Those are names, such as `Total 1` or `#4`.
            remark[:] = False
    for row in range(len(remark) - 1, max(len(remark) - SAMPLE_ROWS, 0), -1):
        cells = body.row(row)
        stamps, filled = [cells[place] for place in dated if place < len(cells)], [cell for cell in cells if cell]
        summary = any(re.fullmatch(_SUMMARY, cell) for cell in filled)
        if any(DATE_LIKE.match(cell) or re.fullmatch(_NUMERIC_STAMP, cell) for cell in stamps):
            break
        if not summary and any(re.fullmatch(r"\d[^a-z]*", cell) for cell in stamps):
            break
        if dated and all(map(_NUMBER_LIKE.fullmatch, filled)):
            continue  # Only its numbers can tell whether it is a total, or a row that has lost its stamp.
        lone_text = len(filled) == 1 and not _NUMBER_LIKE.fullmatch(filled[0])
        if not (summary or lone_text or (dated and (len(filled) <= 2 or any(stamps)))):
            break
        remark[row] = True
    return remark
