"""Open users' files as one table, whatever holds it: choose among sheets, join files, and keep them for reuse."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codispatch.files.findings import PART, Findings, listed
from codispatch.files.table import container, records, workbook
from codispatch.files.table.cells import Column, Table, check_size, joined, tidy_name, words
from codispatch.files.table.container import ByteBudget
from codispatch.files.table.header_rows import with_distinct_names
from codispatch.files.table.sheet import Sheet, table_of
from codispatch.files.table.text import from_text
from codispatch.files.table.totals import without_totals
from codispatch.files.time.moments import moments
from codispatch.model.errors import InputError
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.inputs import Files, TableFile
from codispatch.model.schema.snapshots import TableSnapshot

_CACHED_TABLES = 16  # A study often takes hundreds of columns from a few files.
_SMALL_BYTES = 2**20  # Such a file can be written twice within one tick of the clock that stamps it.
_FEW_ROWS = 3
_GARBLED_UNIT = re.compile(
    r"(?:[^\x00-\x7f\s]{2}|[(\[][^\x00-\x7f]{2,4}[ \d]+)[kKM]?[wW]h?\b"  # A multiple of several bytes, as in 万kW.
    r"|[˘ў][^\n]{0,9}kWh|\b[řŘшШцЦ]re\b|W/m[˛І]"  # ¢, øre, öre and W/m² in cp1250 and cp1251.  # noqa: RUF001
    r"|\b[ŁЈ]\b[^\n]{0,9}[kM]Wh"  # £ in the same two.
)


@dataclass(frozen=True, eq=False)
class _Part:
    """One table of a file: its only one, a sheet or a member of an archive. An unreadable one has only faults."""

    name: str
    table: Table | None
    findings: Findings
    hidden: bool = False


def _version(path: Path) -> Hashable:
    """Return all that tells whether a file has changed since it was parsed."""
    with container.opening(path):
        status = path.stat()
    digest = hashlib.sha256(container.read_bytes(path)).digest() if status.st_size < _SMALL_BYTES else None
    return status.st_ino, status.st_size, status.st_mtime_ns, digest


def open_table(spec: TableFile, wanted: Sequence[str] = ()) -> tuple[Table, Findings]:
    """Return the rows that a study's entry selects. `wanted` are names of columns, which may decide between sheets."""
    table, findings = read_table(spec.file, spec.sheet or (), wanted, spec.encoding)
    for name in (*wanted, *spec.where):
        _require_same_letters(name, table, findings)
    for name, values in spec.where.items():
        column = table.column(name, findings, "Check `where`.")
        texts, text_of_row = column.distinct
        for value in values:
            if value.casefold() not in map(str.casefold, texts):
                raise findings.error(f"no row has {value!r} in {name!r}. {suggestion(value, texts)} Check `where`.")
        chosen = {value.casefold() for value in values}
        rows = np.flatnonzero(np.array([cell.casefold() in chosen for cell in texts], dtype=bool)[text_of_row])
        table = table.take(rows)
    return table, findings


def _require_same_letters(name: str, table: Table, findings: Findings) -> None:
    """Point to the encoding if a column that the study names is there, but with other accented letters."""
    if name.isascii() or not re.search("[a-z]", name) or table.named(name):
        return
    pattern = re.sub(r"[^\x00-\x7f]", r"[^\\x00-\\x7f]{1,3}", re.escape(name))
    for column in table.columns:
        if re.match(pattern, column.name) and not words(column.name).startswith(words(name)):
            raise findings.error(
                f"there is no column {name!r}, but one reads as {column.name!r}. "
                "Set `encoding`, for example to utf-8, cp1252 or cp1250."
            )


def read_table(
    file: Path | Files | TableSnapshot,
    sheets: Sequence[str] = (),
    wanted: Sequence[str] = (),
    encoding: str | None = None,
) -> tuple[Table, Findings]:
    """Return the table in files or in an object. Faults of single rows are left in the findings, and not raised."""
    choice_findings = Findings(file.name)
    parts = []
    if isinstance(file, TableSnapshot):
        parts += _choose_parts([_snapshot_part(file)], sheets, wanted, choice_findings)
    else:
        paths = file if isinstance(file, Files) else (file,)
        for path, parsed in zip(paths, _parse_files(paths, tuple(map(_version, paths)), encoding), strict=True):
            parts += _choose_parts(parsed, sheets, wanted, choice_findings if len(paths) == 1 else Findings(path.name))
    whole = _join(tuple(parts), file.name) if len(parts) > 1 else parts[0]
    findings = whole.findings.empty_copy()
    findings.merge(choice_findings)
    findings.merge(whole.findings)
    if whole.table is None:
        raise InputError(*findings.faults)
    return whole.table, findings


@lru_cache(maxsize=_CACHED_TABLES)
def _snapshot_part(snapshot: TableSnapshot) -> _Part:
    findings = Findings(snapshot.name, "position")
    table = with_distinct_names(records.from_snapshot(snapshot))
    table = replace(table, values=table.columns[-1]) if snapshot.kind == "Series" else table
    return _Part("", without_totals(table, findings), findings)


@lru_cache(maxsize=_CACHED_TABLES)
def _parse_files(paths: tuple[Path, ...], versions: Hashable, encoding: str | None) -> list[list[_Part]]:
    """Parse the files of one table, which share one budget of bytes. Their `versions` only keep the cache fresh."""
    budget = ByteBudget()
    return [list(_find_parts(path.name, "", container.read_bytes(path), budget, encoding)) for path in paths]


def _find_parts(file: str, member: str, data: bytes, budget: ByteBudget, encoding: str | None) -> Iterator[_Part]:
    """Find the tables in a file, or in the `member` of an archive. The content decides the format."""

    def part(name: str, row_word: str, read: Callable[[Findings], Table], *, hidden: bool = False) -> _Part:
        name = tidy_name("/".join(filter(None, (member, name))))
        findings = Findings(f"{file} ({name})" if name else file, row_word)
        findings.merge(file_findings)
        table = None
        with findings.collecting_faults():
            table = without_totals(with_distinct_names(read(findings)), findings)
        return _Part(name, table, findings, hidden)

    file_findings = Findings(f"{file} ({tidy_name(member)})" if member else file)
    data = container.unpack(file_findings.name, data, ByteBudget(budget.used - len(data)) if member else budget)
    budget.spend(file_findings.name, len(data) if member else 0)
    members = container.members(file_findings.name, data, budget) if data.startswith((b"PK\3\4", b"PK\5\6")) else None
    if data.startswith(workbook.OLD_EXCEL) or workbook.is_workbook(members or {}):
        for name, sheet, hidden in workbook.sheets(data, members or {}, budget, file_findings):
            yield part(name, "row", partial(_worksheet_table, name, sheet), hidden=hidden)
    elif members is not None:
        if member:
            raise file_findings.error("is an archive within an archive, which is not read. Unpack it.")
        for name in sorted(members):
            yield from _find_parts(file, name, members[name], budget, encoding)
    elif data.startswith(b"PAR1"):
        yield part("", "row", partial(records.from_parquet, data))
    else:
        try:
            text = _decoded(data, encoding, file_findings)
            tables = records.from_json(text, file_findings) if records.is_json(text) else {}
        except InputError as error:  # An archive may hold a manual or a picture beside its data.
            yield _Part(tidy_name(member), None, replace(file_findings, faults=list(error.faults)))
            return
        if not tables:
            yield part("", "line", partial(from_text, text))
        for name, table in tables.items():
            yield part(name if len(tables) > 1 else "", "record", partial(lambda parsed, _: parsed, table))


def _decoded(data: bytes, encoding: str | None, findings: Findings) -> str:
    """Return a file's text, and note which code page was assumed. A garbled unit stops the read."""
    if data.startswith(b"%PDF"):
        raise findings.error("is a PDF document, which is not read. Export the data as CSV or .xlsx.")
    text, used_encoding = container.decode(findings.name, data, encoding)
    if encoding or used_encoding.startswith("utf") or text.isascii():
        return text
    if garbled := _GARBLED_UNIT.search(text):
        raise findings.error(
            f"a unit reads as {garbled[0]!r} in {used_encoding}, which may not be the file's encoding. "
            "Set `encoding`, for example to cp1252, utf-8, shift_jis or gbk."
        )
    findings.note(f"is read in the encoding {used_encoding}. Set `encoding` if its letters look wrong.")
    return text


def _worksheet_table(name: str, sheet: Sheet, findings: Findings) -> Table:
    """Return a worksheet's table, with the sheet's name added to its title."""
    table = table_of(sheet, findings)
    return replace(table, title=f"{table.title}\nsheet: {name}".lstrip("\n"))


def _named_parts(parts: list[_Part], sheets: Sequence[str], findings: Findings) -> list[_Part]:
    """Return the parts that the study's `sheet` names."""
    names = [part.name for part in parts]
    if names == [""]:
        raise findings.error("has no sheets. Leave `sheet` out.")
    for sheet in sheets:
        if not any(_is_called(name, sheet) for name in names):
            raise findings.error(f"there is no sheet {sheet!r}. {suggestion(sheet, names)} Check `sheet`.")
    return [part for part in parts if any(_is_called(part.name, sheet) for sheet in sheets)]


def _choose_parts(parts: list[_Part], sheets: Sequence[str], wanted: Sequence[str], findings: Findings) -> list[_Part]:
    """Return the parts that `sheets` names or, without any, the visible ones that have dates and share one header."""
    if not parts:
        raise findings.error("is empty. Export it again with its data.")
    if sheets:
        return _named_parts(parts, sheets, findings)
    if len(parts) == 1:
        return parts
    by_header: dict[frozenset[str], list[_Part]] = {}
    row_counts: Counter[frozenset[str]] = Counter()
    for part in parts:
        if part.table and not part.hidden and len(part.table.columns) > 1 and moments(part.table):
            header = frozenset(words(column.name) for column in part.table.columns)
            by_header.setdefault(header, []).append(part)
            row_counts[header] += len(part.table.lines)
    headers = [header for header in by_header if header.issuperset(map(words, wanted))] or list(by_header)
    headers = [header for header in headers if row_counts[header] > _FEW_ROWS] or headers
    taken = [part.name for header in headers for part in by_header[header]]
    others = [part.name for part in parts if part.name not in taken]
    if not headers:
        raise findings.error(f"none of {listed(others)} has a column of dates. Choose with `sheet`.")
    if len(headers) > 1:
        raise findings.error(f"{listed(taken)} hold different tables. Choose with `sheet`.")
    findings.note(f"read from {listed(taken)}{f', and not from {listed(others)}' if others else ''}.", sheet=taken)
    for part in parts:
        if not part.table and part.name.lower().endswith(".csv"):
            findings.warn(f"{part.name!r} is left out, since it cannot be read. Name it in `sheet` to see why.")
    return by_header[headers[0]]


def _is_called(name: str, sheet: str) -> bool:
    """Tell whether a sheet's name equals the study's, or matches it as a wildcard pattern."""
    return name.casefold() == sheet.casefold() or fnmatchcase(name.casefold(), sheet.casefold())


@lru_cache(maxsize=_CACHED_TABLES)
def _join(parts: tuple[_Part, ...], name: str) -> _Part:
    """Stack the parts by the names of their columns. Exports often overlap, so repeated rows are dropped."""
    findings = Findings(name, parts[0].findings.row_word, tuple(part.findings.name for part in parts))
    for part in parts:
        findings.merge(part.findings)
    tables = [part.table for part in parts if part.table]
    if len(tables) < len(parts):
        return _Part("", None, findings)
    lines = np.concatenate([table.lines + PART * index for index, table in enumerate(tables)])
    by_key = [_by_key(table) for table in tables]
    names = {key: column.name for keyed in by_key for key, column in keyed.items()}
    check_size(len(lines), len(names), findings)
    ByteBudget().spend(name, sum(column.cells.nbytes for table in tables for column in table.columns))
    columns = []
    for key, header in names.items():
        if header and (lacking := [part for part, keyed in zip(parts, by_key, strict=True) if key not in keyed]):
            findings.warn(f"column {header!r} is not in {lacking[0].findings.name}, and counts as blank there.")
        pieces = [keyed.get(key) or table.blank_column(header) for table, keyed in zip(tables, by_key, strict=True)]
        columns.append(Column(header, pa.concat_arrays([piece.cells for piece in pieces]), lines))
    titles = "\n".join(dict.fromkeys(table.title for table in tables))
    aliases = {name: others for table in tables for name, others in table.aliases.items()}
    table = Table(tuple(columns), lines, all(table.point_is_decimal for table in tables), titles, aliases=aliases)
    if columns and len(lines):
        content_ids = pc.dictionary_encode(joined(columns, "\0").cells).indices.to_numpy()
        first_lines = lines[np.unique(content_ids, return_index=True)[1]][content_ids]
        repeat = first_lines // PART < lines // PART
        findings.drop("repeated", "dropped, as repeats of rows in an earlier file or sheet.", lines[repeat])
        table = table.take(np.flatnonzero(~repeat)) if repeat.any() else table
    return _Part("", table, findings)


def _by_key(table: Table) -> dict[tuple[str, int], Column]:
    """Index the columns by the words of their name, and by their order among those with the same words."""
    keyed = {}
    seen: Counter[str] = Counter()
    for column in table.columns:
        name = words(column.name)
        seen[name] += 1
        keyed[name, seen[name]] = column
    return keyed
