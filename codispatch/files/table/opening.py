"""Open users' files as one table, whatever holds it: choose among sheets, join files, and keep them for reuse."""

import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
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
from codispatch.files.table.container import Allowance
from codispatch.files.table.header_rows import with_distinct_names
from codispatch.files.table.sheet import Sheet, table_of
from codispatch.files.table.text import from_text
from codispatch.files.table.totals import without_totals
from codispatch.files.time.moments import moments
from codispatch.model.errors import InputError
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.inputs import Files, TableFile

_CACHED_TABLES = 16  # A study often takes hundreds of columns from a few files.
_SMALL_BYTES = 2**20  # Such a file can be written twice within one tick of the clock that stamps it.
_FEW_ROWS = 3
_GARBLED_UNIT = re.compile(
    r"(?:[^\x00-\x7f\s]{2}|[(\[][^\x00-\x7f]{2,4}[ \d]+)[kKM]?[wW]h?\b"  # A multiple of several bytes, as in 万kW.
    r"|[˘ў][^\n]{0,9}kWh|\b[řŘшШцЦ]re\b|W/m[˛І]"  # ¢, øre, öre and W/m² in cp1250 and cp1251.  # noqa: RUF001
)


@dataclass(frozen=True, eq=False)
class _Part:
    """A file's only table, a sheet or a member of an archive. One that cannot be read has no table, but faults."""

    name: str
    table: Table | None
    findings: Findings
    hidden: bool = False


@dataclass(frozen=True)
class _FileVersion:
    """A file, with all that tells whether it has changed since it was parsed."""

    path: Path
    inode: int
    size: int
    modified_ns: int
    digest: bytes | None

    @classmethod
    def of(cls, path: Path) -> "_FileVersion":
        with container.opening(path):
            status = path.stat()
        digest = hashlib.sha256(container.read_bytes(path)).digest() if status.st_size < _SMALL_BYTES else None
        return cls(path, status.st_ino, status.st_size, status.st_mtime_ns, digest)


def open_table(spec: TableFile, wanted: Sequence[str] = ()) -> tuple[Table, Findings]:
    """The rows that a study's entry selects. `wanted` are names of columns, which may decide between sheets."""
    table, findings = read_table(spec.file, spec.sheet or (), wanted, spec.encoding)
    for name in (*wanted, *spec.where):
        _require_same_letters(name, table, findings)
    for name, values in spec.where.items():
        column = table.column(name, findings, "Check `where`.")
        found, which = column.distinct
        for value in values:
            if value.casefold() not in map(str.casefold, found):
                raise findings.error(f"no row has {value!r} in {name!r}. {suggestion(value, found)} Check `where`.")
        chosen = {value.casefold() for value in values}
        rows = np.flatnonzero(np.array([cell.casefold() in chosen for cell in found], dtype=bool)[which])
        table = table.take(rows)
    return table, findings


def _require_same_letters(name: str, table: Table, findings: Findings) -> None:
    """Point to the encoding if a column that the study names is there, but with other accented letters."""
    if name.isascii() or table.named(name):
        return
    pattern = re.sub(r"[^\x00-\x7f]", r"[^\\x00-\\x7f]{1,3}", re.escape(name))
    for column in table.columns:
        if (
            re.match(pattern, column.name)
            and not words(column.name).startswith(words(name))
            and re.search("[a-z]", name)
        ):
            raise findings.error(
                f"there is no column {name!r}, but one reads as {column.name!r}. "
                "Set `encoding`, for example to utf-8, cp1252 or cp1250."
            )


def read_table(
    file: Path | Files, sheets: Sequence[str] = (), wanted: Sequence[str] = (), encoding: str | None = None
) -> tuple[Table, Findings]:
    """The table, and what was found on the way. Faults of single rows are left in the findings, not raised."""
    paths = file if isinstance(file, Files) else (file,)
    choice = Findings(file.name)
    parts = []
    for path, parsed in zip(paths, _parse_files(tuple(map(_FileVersion.of, paths)), encoding), strict=True):
        parts += _chosen(parsed, sheets, wanted, choice if len(paths) == 1 else Findings(path.name))
    whole = _join(tuple(parts), file.name) if len(parts) > 1 else parts[0]
    findings = whole.findings.fresh()
    findings.adopt(choice)
    findings.adopt(whole.findings)
    if whole.table is None:
        raise InputError(*findings.faults)
    return whole.table, findings


@lru_cache(maxsize=_CACHED_TABLES)
def _parse_files(files: tuple[_FileVersion, ...], encoding: str | None) -> list[list[_Part]]:
    """Parse the files of one table, which share one allowance of bytes."""
    allowance = Allowance()
    return [_parse(file.path, allowance, encoding) for file in files]


def _parse(path: Path, allowance: Allowance, encoding: str | None) -> list[_Part]:
    return list(_parts(path.name, "", container.read_bytes(path), allowance, encoding))


def _parts(file: str, member: str, data: bytes, allowance: Allowance, encoding: str | None) -> Iterator[_Part]:
    """Find the tables in a file, or in the `member` of an archive. The content decides the format."""

    def part(name: str, row_word: str, read: Callable[[Findings], Table], *, hidden: bool = False) -> _Part:
        name = tidy_name("/".join(filter(None, (member, name))))
        findings = Findings(f"{file} ({name})" if name else file, row_word)
        findings.adopt(whole)
        table = None
        with findings.carrying_on():
            table = without_totals(with_distinct_names(read(findings)), findings)
        return _Part(name, table, findings, hidden)

    whole = Findings(f"{file} ({tidy_name(member)})" if member else file)
    data = container.unpack(whole.name, data, Allowance(allowance.used - len(data)) if member else allowance)
    allowance.spend(whole.name, len(data) if member else 0)
    members = container.members(whole.name, data, allowance) if data.startswith((b"PK\3\4", b"PK\5\6")) else None
    if data.startswith(workbook.OLD_EXCEL) or workbook.is_workbook(members or {}):
        for name, sheet, hidden in workbook.sheets(data, members or {}, allowance, whole):
            yield part(name, "row", partial(_worksheet_table, name, sheet), hidden=hidden)
    elif members is not None:
        if member:
            raise whole.error("is an archive within an archive, which is not read. Unpack it.")
        for name in sorted(members):
            yield from _parts(file, name, members[name], allowance, encoding)
    elif data.startswith(b"PAR1"):
        yield part("", "row", partial(records.from_parquet, data))
    else:
        try:
            if data.startswith(b"%PDF"):
                raise whole.error("is a PDF document, which is not read. Export the data as CSV or .xlsx.")
            text, used_encoding = container.decode(whole.name, data, encoding)
            if not encoding and not used_encoding.startswith("utf"):
                _report_code_page(text, used_encoding, whole)
            tables = records.from_json(text, whole) if records.is_json(text) else None
        except InputError as error:  # An archive may hold a manual or a picture beside its data.
            yield _Part(tidy_name(member), None, replace(whole, faults=list(error.faults)))
            return
        if tables is None:
            yield part("", "line", partial(from_text, text))
        for name, table in (tables or {}).items():
            yield part(name if len(tables or {}) > 1 else "", "record", partial(lambda parsed, _: parsed, table))


def _report_code_page(text: str, code_page: str, findings: Findings) -> None:
    """Say which code page was assumed. Digits are the same in all of them, but the signs of a unit are not."""
    if text.isascii():
        return
    if garbled := _GARBLED_UNIT.search(text):
        raise findings.error(
            f"a unit reads as {garbled[0]!r} in {code_page}, which may not be the file's encoding. "
            "Set `encoding`, for example to cp1252, utf-8, shift_jis or gbk."
        )
    findings.note(f"is read in the encoding {code_page}. Set `encoding` if its letters look wrong.")


def _worksheet_table(name: str, sheet: Sheet, findings: Findings) -> Table:
    table = table_of(sheet, findings)
    return replace(table, title=f"{table.title}\nsheet: {name}".lstrip("\n"))


def _chosen(parts: list[_Part], sheets: Sequence[str], wanted: Sequence[str], findings: Findings) -> list[_Part]:
    names = [part.name for part in parts]
    if not parts:
        raise findings.error("is empty. Export it again with its data.")
    if sheets:
        if names == [""]:
            raise findings.error("has no sheets. Leave `sheet` out.")
        for sheet in sheets:
            if not any(_is_called(name, sheet) for name in names):
                raise findings.error(f"there is no sheet {sheet!r}. {suggestion(sheet, names)} Check `sheet`.")
        return [part for part in parts if any(_is_called(part.name, sheet) for sheet in sheets)]
    if len(parts) == 1:
        return parts
    alike: dict[frozenset[str], list[_Part]] = {}
    rows: dict[frozenset[str], int] = {}
    for part in parts:
        if part.table and not part.hidden and len(part.table.columns) > 1 and moments(part.table):
            header = frozenset(words(column.name) for column in part.table.columns)
            alike.setdefault(header, []).append(part)
            rows[header] = rows.get(header, 0) + len(part.table.lines)
    headers = [header for header in alike if header.issuperset(map(words, wanted))] or list(alike)
    headers = [header for header in headers if rows[header] > _FEW_ROWS] or headers
    if len(headers) != 1:
        found = [part.name for header in headers for part in alike[header]]
        cause = f"{listed(found)} hold different tables" if found else f"none of {listed(names)} has a column of dates"
        raise findings.error(f"{cause}. Choose with `sheet`.")
    chosen = alike[headers[0]]
    taken = [part.name for part in chosen]
    others = [part.name for part in parts if part not in chosen]
    findings.note(f"read from {listed(taken)}{f', and not from {listed(others)}' if others else ''}.", sheet=taken)
    for part in parts:
        if not part.table and part.name.lower().endswith(".csv"):
            findings.warn(f"{part.name!r} is left out, since it cannot be read. Name it in `sheet` to see why.")
    return chosen


def _is_called(name: str, sheet: str) -> bool:
    return name.casefold() == sheet.casefold() or fnmatchcase(name.casefold(), sheet.casefold())


@lru_cache(maxsize=_CACHED_TABLES)
def _join(parts: tuple[_Part, ...], name: str) -> _Part:
    """One under the other, by the names of their columns. Exports often overlap, so repeats of earlier parts go."""
    findings = Findings(name, parts[0].findings.row_word, tuple(part.findings.name for part in parts))
    for part in parts:
        findings.adopt(part.findings)
    tables = [part.table for part in parts if part.table]
    if len(tables) < len(parts):
        return _Part("", None, findings)
    lines = np.concatenate([table.lines + PART * index for index, table in enumerate(tables)])
    by_key = [_by_key(table) for table in tables]
    names = {key: column.name for keyed in by_key for key, column in keyed.items()}
    check_size(len(lines), len(names), findings)
    Allowance().spend(name, sum(column.cells.nbytes for table in tables for column in table.columns))
    columns = []
    for key, header in names.items():
        if header and (lacking := [part for part, keyed in zip(parts, by_key, strict=True) if key not in keyed]):
            findings.warn(f"column {header!r} is not in {lacking[0].findings.name}, and counts as blank there.")
        pieces = [(keyed.get(key) or table.filled_with("")).cells for table, keyed in zip(tables, by_key, strict=True)]
        columns.append(Column(header, pa.concat_arrays(pieces), lines))
    titles = "\n".join(dict.fromkeys(table.title for table in tables))
    aliases = {name: others for table in tables for name, others in table.aliases.items()}
    table = Table(tuple(columns), lines, all(table.point_is_decimal for table in tables), titles, aliases=aliases)
    if columns and len(lines):
        which = pc.dictionary_encode(joined(columns, "\0").cells).indices.to_numpy()
        repeat = lines[np.unique(which, return_index=True)[1]][which] // PART < lines // PART
        findings.drop("repeated", "dropped, as repeats of rows in an earlier file or sheet.", lines[repeat])
        table = table.take(np.flatnonzero(~repeat)) if repeat.any() else table
    return _Part("", table, findings)


def _by_key(table: Table) -> dict[tuple[str, int], Column]:
    """Columns with the same words are told apart by their order."""
    keyed: dict[tuple[str, int], Column] = {}
    seen: dict[str, int] = {}
    for column in table.columns:
        name = words(column.name)
        seen[name] = seen.get(name, 0) + 1
        keyed[name, seen[name]] = column
    return keyed
