"""Make a table from the rows of a text file or a worksheet: find its header, and leave out what is no data."""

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
from codispatch.model.arrays import ArrayTable, BoolArray, IntArray

SAMPLE_ROWS = 200

_NUMBER_LIKE = re.compile(r"[-+−]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?")
_NUMERIC_STAMP = r"[12]\d{9,18}(?:\.\d+)?|[3-5]\d{4}[.,]\d{4,}"
_SUMMARY = (
    r"(?i)\W*(?:(?:grand |sub-?|daily )?tota(?:ls?|al|le|lt)|sum(?:me|mary|ma)?|gesamt\w*|somme|average|mean|avg"
    r"|mittel\w*|min(?:imum)?|max(?:imum)?|count)\b.*"
)


@dataclass(frozen=True, eq=False)
class Sheet(ArrayTable):
    """Rows of any length, stored end to end in `cells`. No row is wholly empty."""

    cells: pa.StringArray
    starts: IntArray
    widths: IntArray
    used_widths: IntArray  # the number of cells up to the last that is not empty
    lines: IntArray

    @classmethod
    def of(cls, rows: pa.ListArray, lines: IntArray) -> "Sheet":
        """Make a sheet from rows of cells, trimming the cells and dropping the empty rows."""
        cells = pc.utf8_trim_whitespace(rows.flatten())
        edges = rows.offsets.to_numpy().astype(np.int64)
        if pc.any(pc.starts_with(cells, '="')).as_py():  # How some exports keep a spreadsheet off their cells.
            cells = pc.replace_substring_regex(cells, '^="(.*)"$', r"\1")
        filled = np.append(-1, np.flatnonzero(pc.binary_length(cells).to_numpy()))
        used_widths = filled[np.searchsorted(filled, edges[1:]) - 1] + 1 - edges[:-1]
        return cls(cells, edges[:-1], np.diff(edges), used_widths, lines).take(used_widths > 0)

    def row(self, row: int) -> list[str]:
        """Return the cells of one row, each cut to 300 characters."""
        start = self.starts[row]
        return [cell[:300] for cell in self.cells[start : start + self.widths[row]].to_pylist()]

    def column(self, place: int, name: str = "") -> Column:
        """Return the cells at one place in each row, blank where the row is too short."""
        absent = self.widths <= place
        if not absent.any():
            return Column(name, self.cells.take(self.starts + place), self.lines)
        return Column(name, self.cells.take(pa.array(self.starts + place, mask=absent)).fill_null(""), self.lines)


def table_of(sheet: Sheet, findings: Findings, *, separator: str | None = None, may_be_cut: bool = False) -> Table:
    """Return the table in a sheet, with its titles and footers set apart.

    `separator` is None for a worksheet. `may_be_cut` says that the text has no line end after its last row.
    """
    if not len(sheet.lines):
        raise findings.error("has only empty cells. It needs a header line with the names of its columns.")
    check_size(1, int(sheet.widths.max()), findings)
    sample_size = min(len(sheet.lines), SAMPLE_ROWS, max(30, 20_000 // int(sheet.widths.max())))
    sample = [sheet.row(row) for row in range(sample_size)]
    header_row, date_places = _header_row(sample)
    if header_row < 0:
        header = Header([f"column {place + 1}" for place in range(len(sample[0]))], {}, first_row=0)
        findings.note("has no header, so its columns are called 'column 1', 'column 2' and so on.")
    else:
        header = read_header(sample[: header_row + 1])
    names = header.names
    title_rows = header.first_row
    findings.drop("title", "skipped as a title above the header.", sheet.lines[:title_rows])
    check_size(len(sheet.lines), len(names), findings)

    last_line = sheet.lines[-1]
    body = sheet.take(np.arange(header_row + 1, len(sheet)))
    body = body.take(~_repeated_headers(body, sample[: header_row + 1]))
    remarks = _remark_rows(body, date_places or _places_of_numeric_stamps(sample[header_row + 1 :]))
    findings.drop("footer", "skipped as a total, a remark or a footer.", body.lines[remarks])
    footers = [body.row(row) for row in np.flatnonzero(remarks)[-SAMPLE_ROWS:].tolist()]
    body = body.take(~remarks)

    ends_unfinished = may_be_cut and len(body.lines) > 1 and body.lines[-1] == last_line
    if ends_unfinished and body.widths[-1] < min(len(names), body.widths[:-1].min()):
        findings.fault("the file ends in the middle of a row. Copy it again, or delete the line.", body.lines[-1:])
    findings.fault(
        f"more cells than the header's {len(names)}. Put quotes around cells that hold a {separator!r}, "
        "or name the extra columns.",
        body.lines[body.used_widths > len(names)],
    )
    short = body.widths < max((place + 1 for place, name in enumerate(names) if name), default=0)
    findings.note(f"fewer cells than the header's {len(names)}; the last columns count as blank.", body.lines[short])

    columns = [body.column(place, name) for place, name in enumerate(names)]
    title = "\n".join("\t".join(row)[:1000] for row in [*sample[:title_rows], *footers])
    used = tuple(column for column in columns if column.name or column.sample)
    return Table(used, body.lines, point_is_decimal=separator in (",", None), title=title, aliases=header.aliases)


def _header_row(rows: list[list[str]]) -> tuple[int, list[int]]:
    """Return the nearest row of names above the data, or -1 if there is none, and the places of the data's dates."""
    filled = [sum(map(bool, row)) for row in rows]
    dates = [[place for place, cell in enumerate(row) if DATE_LIKE.match(cell)] for row in rows]
    only_words = [not dates[index] and not any(map(_NUMBER_LIKE.fullmatch, row)) for index, row in enumerate(rows)]

    # Titles may hold dates too. They are the rows above the fullest row of words, if none of them is fuller.
    fullest = max(range(len(rows) - 1), key=lambda row: filled[row] * only_words[row], default=0)
    is_fullest_so_far = filled[fullest] >= max(2, *filled[: fullest + 1])
    is_header = only_words[fullest] and is_fullest_so_far and 2 * fullest < SAMPLE_ROWS
    has_data_above = any(dates[row][:1] == [0] and filled[row] == filled[fullest] for row in range(fullest))
    begin = fullest if is_header and not has_data_above else 0
    date_counts = Counter(place for row in range(begin, len(rows)) for place in dates[row] if filled[row] > 1)
    if not date_counts:
        name_row = begin if is_header else filled.index(max(filled))
        has_unit_row = name_row + 1 < len(rows) and gives_units(rows[name_row + 1], rows[name_row])
        return name_row + has_unit_row, []

    main_place, most_dates = date_counts.most_common(1)[0]
    date_places = [place for place, count in date_counts.items() if 2 * count > most_dates]
    first_data = next(row for row in range(begin, len(rows)) if main_place in dates[row] and len(rows[row]) > 1)
    above = [row for row in reversed(range(first_data)) if len(rows[row]) > 1 and not dates[row]]
    if not above:
        return first_data - 1, date_places
    nearest = above[0]
    if only_words[nearest] and 2 * filled[nearest] >= filled[first_data]:
        return nearest, date_places
    # A row with numbers may be data with a broken stamp, and is the header only if no row of words is as full.
    return next((row for row in above if only_words[row] and filled[row] >= filled[nearest]), nearest), date_places


def _repeated_headers(body: Sheet, above: list[list[str]]) -> BoolArray:
    """Mark the rows that repeat the header or a title, as they do in exports that were pasted together."""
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


def _remark_rows(body: Sheet, date_places: list[int]) -> BoolArray:
    """Mark totals and comments anywhere, and at the end any other rows of text. A row with a stamp is never one."""
    first = body.column(0)
    remark = first.matches(f"#.*|{_SUMMARY}") & ~first.blank  # Such as #N/A.
    if remark.any():
        for place in date_places:
            remark &= ~body.column(place).matches(rf"(?i).*(?:{DATE}|\d:\d\d).*|{_NUMERIC_STAMP}")
        if not date_places and 2 * remark.sum() > len(remark):  # Those are names, such as `Total 1` or `#4`.
            remark[:] = False
    for row in range(len(remark) - 1, max(len(remark) - SAMPLE_ROWS, 0), -1):
        cells = body.row(row)
        stamps = [cells[place] for place in date_places if place < len(cells)]
        filled = [cell for cell in cells if cell]
        summary = any(re.fullmatch(_SUMMARY, cell) for cell in filled)
        if any(DATE_LIKE.match(cell) or re.fullmatch(_NUMERIC_STAMP, cell) for cell in stamps):
            break
        if not summary and any(re.fullmatch(r"\d[^a-z]*", cell) for cell in stamps):
            break
        if date_places and all(map(_NUMBER_LIKE.fullmatch, filled)):
            continue  # Only its numbers can tell whether it is a total, or a row that has lost its stamp.
        lone_text = len(filled) == 1 and not _NUMBER_LIKE.fullmatch(filled[0])
        if not (summary or lone_text or (date_places and (len(filled) <= 2 or any(stamps)))):
            break
        remark[row] = True
    return remark
