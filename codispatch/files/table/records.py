"""Read tables from the formats that name their columns themselves: JSON, Parquet and pandas objects."""

import json
import re
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codispatch.files.findings import Findings
from codispatch.files.table.cells import Column, Table, check_size, tidy_name
from codispatch.files.table.container import ByteBudget
from codispatch.files.table.header_rows import numbered_names
from codispatch.files.time.dates import CLOCK_LIKE, DATE_LIKE
from codispatch.model.arrays import IntArray
from codispatch.model.schema.snapshots import TableSnapshot

_DEEPEST = 12
_MOST_TITLE_LINES = 200
_SAMPLE_RECORDS = 50
_OF_A_STAY = re.compile(r"(?i)connect|charg(?:er|e_?point|e_?box|ing)|session|transaction|arriv|evse|plug")
_Columns = dict[str, list[Any]]


def from_parquet(data: bytes, findings: Findings) -> Table:
    """Return the flat columns of a Parquet file, as text."""
    import pyarrow.parquet as pq

    try:
        metadata = pq.read_metadata(pa.BufferReader(data))
        budget = ByteBudget()
        check_size(metadata.num_rows, metadata.num_columns, findings)
        ByteBudget().spend(
            findings.name, sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
        )
        # A text that is stored once and used in every row is measured before it is written out.
        flat = [field.name for field in metadata.schema.to_arrow_schema() if not pa.types.is_nested(field.type)]
        stored = pq.ParquetFile(pa.BufferReader(data), read_dictionary=flat).read(flat, use_threads=False)
        lines = np.arange(1, stored.num_rows + 1)
        columns = []
        for name, cells in zip(stored.column_names, stored.columns, strict=True):
            for chunk in cells.chunks if pa.types.is_dictionary(cells.type) else ():
                lengths = pc.binary_length(chunk.dictionary.cast(pa.string())).take(chunk.indices)
                budget.spend(findings.name, pc.sum(lengths).as_py() or 0)
            columns.append(_text_column(name, cells, lines))
    except (pa.ArrowException, OSError, ValueError, KeyError):
        raise findings.error("the Parquet data is damaged or cut off. Write the file again.") from None
    return Table(tuple(columns), lines, point_is_decimal=True)


def from_snapshot(snapshot: TableSnapshot) -> Table:
    """Return a Series or a DataFrame as text. Its rows are numbered from 0, as `iloc` does."""
    stored = snapshot.content
    lines = np.arange(stored.num_rows)
    columns = [
        _text_column(name, cells, lines) for name, cells in zip(stored.column_names, stored.columns, strict=True)
    ]
    return Table(tuple(columns), lines, point_is_decimal=True)


def _text_column(name: str, cells: pa.ChunkedArray, lines: IntArray) -> Column:
    texts = pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null("").combine_chunks())
    texts.validate(full=True)
    return Column(tidy_name(name), texts, lines)


def is_json(text: str) -> bool:
    """Tell whether the text begins as JSON. A comment above it is passed over, so that the error speaks of JSON."""
    return bool(re.match(r'\s*+(?:(?://|```).*\s*+)?(?:\{\s*["}]|\[\s*[\[{\]])', text))


def from_json(text: str, findings: Findings) -> dict[str, Table]:
    """Return a table for each set of records in a JSON text, by the dotted keys that lead to it."""
    document = _parse_json(text, findings)
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        raise findings.error("is a pandapower network. Name it under `network` in the study.")
    record_sets = dict(_find_tables(document, "", findings, _DEEPEST))
    if not record_sets:
        raise findings.error('holds no records. Write a list such as [{"time": "2024-01-31T13:45Z", "kw": 1.5}].')
    title = "\n".join(islice(_single_values(document, "", _DEEPEST), _MOST_TITLE_LINES))
    return {key: _text_table(columns, title, findings) for key, columns in record_sets.items()}


def _single_values(value: Any, key: str, depth: int) -> Iterator[str]:
    """List the values that stand beside the records, such as a unit or a time zone, as `dotted.key: value`."""
    if _is_scalar(value):
        yield f"{key}: {value}"[:1000]
    elif depth and isinstance(value, list) and len(value) == 1:
        yield from _single_values(value[0], key, depth - 1)
    elif depth and isinstance(value, dict):
        for name, inner in value.items():
            if not name[:1].isdigit():  # Stamps and row numbers are the keys of records.
                yield from _single_values(inner, f"{key}.{name}".lstrip("."), depth - 1)


def _parse_json(text: str, findings: Findings) -> Any:
    """Parse JSON, keeping numbers as text. Several values in a row, as in JSON Lines, make a list."""

    def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        """Refuse a key with two values, of which the parser would keep only the last."""
        members = dict(pairs)
        for key, value in pairs if len(members) < len(pairs) else ():
            if members[key] != value:
                raise findings.error(f"one object has the key {key[:80]!r} twice. Rename one, or write a list.")
        return members

    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=unique_keys)
    values = []
    position = 0
    space = re.compile(r"\s*")
    try:
        while (position := space.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    except json.JSONDecodeError as error:
        raise findings.error(f"is not valid JSON at line {error.lineno}: {error.msg}. Export it again.") from None
    except RecursionError:
        raise findings.error("is nested too deeply. Write a plain list of records.") from None
    return values if len(values) > 1 else values[0]


def _find_tables(value: Any, key: str, findings: Findings, depth: int) -> Iterator[tuple[str, _Columns]]:
    """Search a JSON value for tables, and yield the columns of each with its dotted key."""
    if not depth or not value or not isinstance(value, list | dict):
        return
    if isinstance(value, list):
        if len(value) == 1 and (inner := dict(_find_tables(value[0], key, findings, depth - 1))):
            yield from inner.items()
        elif all(isinstance(record, dict) for record in value):
            yield from _tables_of_records(value, key, findings, depth)
        elif all(isinstance(row, list) for row in value):
            yield key, _rows_to_columns(value, [], findings)
    elif columns := _object_columns(value, findings):
        yield key, columns
    else:
        for name, inner in value.items():
            yield from _find_tables(inner, f"{key}.{name}".lstrip("."), findings, depth - 1)


def _tables_of_records(
    records: list[dict[str, Any]], key: str, findings: Findings, depth: int
) -> Iterator[tuple[str, _Columns]]:
    """Make a table of a list of records or, if they are days or meters that hold lists of readings, of those.

    Each reading gets the single values of its holder. A stay at a charger is a row itself, whatever lists it holds.
    """
    if any(map(_is_stay, records[:_SAMPLE_RECORDS])):
        yield key, _records_to_columns([_with_first_entries(record) for record in records], findings)
        return
    nested = list(dict.fromkeys(name for record in records for name, inner in record.items() if _is_readings(inner)))
    if not nested or not depth:
        yield key, _records_to_columns(records, findings)
        return
    for name in nested:
        readings: list[dict[str, Any]] = []
        for record in filter(lambda record: isinstance(record.get(name), list), records):
            holder = _flatten({field: value for field, value in record.items() if field not in nested})
            undated = {field: value for field, value in holder.items() if not _is_date(value)}
            check_size(len(readings) + len(record[name]), len(holder), findings)
            for reading in map(_as_record, record[name]):
                readings.append((undated if any(map(_is_date, reading.values())) else holder) | reading)
        yield from _tables_of_records(readings, f"{key}.{name}".lstrip("."), findings, depth - 1)


def _is_stay(record: dict[str, Any]) -> bool:
    """Tell whether the record has a start and an end, and a key that speaks of charging."""
    return sum(map(_is_date, record.values())) > 1 and any(map(_OF_A_STAY.search, record))


def _with_first_entries(record: dict[str, Any]) -> dict[str, Any]:
    """Keep the first entry of each inner list, such as what a driver stated on arrival."""
    return {name: value[:1] if isinstance(value, list) else value for name, value in record.items()}


def _is_readings(value: Any) -> bool:
    """Tell whether the value is a list of several entries that have a date or a time of day."""
    if not isinstance(value, list) or len(value) < 2 or _is_scalar(value[0]):
        return False
    return any(_is_date(cell) or CLOCK_LIKE.match(str(cell)) for cell in _as_record(value[0]).values())


def _as_record(entry: Any) -> dict[str, Any]:
    """Return a list's entry as a record. The cells of a plain row are called `column 1` and so on."""
    if isinstance(entry, list):
        return {f"column {place + 1}": cell for place, cell in enumerate(entry)}
    return entry if isinstance(entry, dict) else {}


def _is_date(value: Any) -> bool:
    """Tell whether the value is a date, or a Unix time in seconds or milliseconds."""
    return isinstance(value, str) and bool(DATE_LIKE.match(value) or re.fullmatch(r"1\d{9}(?:\d{3})?", value))


def _object_columns(value: dict[str, Any], findings: Findings) -> _Columns:
    """Return the columns of an object that is itself a table: named rows, a list per column, or values by stamp."""
    names = value.get("columns")
    rows = value.get("data")
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        index = value.get("index")
        indexed = {"index": index} if isinstance(index, list) and len(index) == len(rows) else {}
        return indexed | _rows_to_columns(rows, list(map(str, names)), findings)
    lists = {
        name: entries
        for name, entries in value.items()
        if isinstance(entries, list) and entries and _is_scalar(entries[0])
    }
    longest = max(map(len, lists.values()), default=0)
    lists = {name: entries for name, entries in lists.items() if len(entries) == longest}
    if len(lists) > 1 and longest > 1:
        return lists
    if all(DATE_LIKE.match(name) or re.fullmatch(r"\d{9,19}", name) for name in value):
        records = [row if isinstance(row, dict) else {"value": row} for row in value.values()]
        return {"time": list(value)} | _records_to_columns(records, findings)
    first = next(iter(value.values()))  # As pandas writes a frame: by column, and then by row.
    if not isinstance(first, dict) or not first or not all(name[:1].isdigit() for name in first):
        return {}
    if not all(isinstance(entries, dict) and entries.keys() == first.keys() for entries in value.values()):
        return {}
    return {"index": list(first)} | {name: [entries[row] for row in first] for name, entries in value.items()}


def _rows_to_columns(rows: list[list[Any]], names: list[str], findings: Findings) -> _Columns:
    """Turn rows into columns. Without `names`, a first row of words is the header."""
    width = max(map(len, rows), default=0)
    check_size(len(rows), width, findings)
    if not names and rows and all(isinstance(cell, str) and not re.match(r"[-\d]", cell) for cell in rows[0]):
        names = rows[0]
        rows = rows[1:]
    names = numbered_names(names)
    names = [*names, *(f"column {place + 1}" for place in range(len(names), width))]
    return {column[0]: list(column[1:]) for column in zip_longest(names, *rows)}


def _records_to_columns(records: list[dict[str, Any]], findings: Findings) -> _Columns:
    """Turn records into columns, with None where a record lacks a key."""
    flat = [_flatten(record) for record in records]
    names = dict.fromkeys(name for record in flat for name in record)
    check_size(len(flat), len(names), findings)
    return {name: [record.get(name) for record in flat] for name in names}


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _flatten(record: dict[str, Any], depth: int = _DEEPEST) -> dict[str, Any]:
    """Join inner keys by dots. The records of an inner list are numbered if there are several: `phases.2.kW`."""
    flat = {}
    for name, value in record.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            value = value[0] if len(value) == 1 else {str(place + 1): entry for place, entry in enumerate(value)}
        if _is_scalar(value):
            flat[name] = value
        elif isinstance(value, dict) and depth:
            flat |= {f"{name}.{key}": inner for key, inner in _flatten(value, depth - 1).items()}
    return flat


def _text_table(columns: _Columns, title: str, findings: Findings) -> Table:
    """Make a table of text cells from columns of JSON values."""
    lines = np.arange(1, len(next(iter(columns.values()), [])) + 1)
    check_size(len(lines), len(columns), findings)
    try:
        cells = [pa.array(list(map(_cell_text, entries)), pa.string()) for entries in columns.values()]
    except UnicodeError:
        raise findings.error("holds text that is not valid Unicode. Export it again.") from None
    named = [Column(tidy_name(name), entries, lines) for name, entries in zip(columns, cells, strict=True)]
    return Table(tuple(named), lines, point_is_decimal=True, title=title)


def _cell_text(value: Any) -> str:
    """Return a JSON value as a cell. Numbers are text already, and a nested value is only hinted at."""
    if value is None:
        return ""
    return str(value).strip() if isinstance(value, str | bool) else "[...]"
