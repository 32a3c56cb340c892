"""Tables from the formats that name their own columns: JSON and Parquet."""

import json
import re
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from codispatch.files.cells import Column, Table, check_size, tidy_name
from codispatch.files.container import Allowance
from codispatch.files.dates import DATE_LIKE
from codispatch.files.findings import Findings, listed

_DEEPEST = 12
_MOST_TITLE_LINES = 200
_Columns = dict[str, list[Any]]


def from_parquet(data: bytes, findings: Findings) -> Table:
    import pyarrow.parquet as pq

    try:
        about, allowance = pq.read_metadata(pa.BufferReader(data)), Allowance()
        check_size(about.num_rows, about.num_columns, findings)
        Allowance().spend(findings.name, sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups)))
        # A text that is stored once and used in every row is measured before it is written out.
        flat = [field.name for field in about.schema.to_arrow_schema() if not pa.types.is_nested(field.type)]
        stored = pq.ParquetFile(pa.BufferReader(data), read_dictionary=flat).read(flat, use_threads=False)
        lines, columns = np.arange(1, stored.num_rows + 1), []
        for name, cells in zip(stored.column_names, stored.columns, strict=True):
            for chunk in cells.chunks if pa.types.is_dictionary(cells.type) else ():
                lengths = pc.binary_length(chunk.dictionary.cast(pa.string())).take(chunk.indices)
                allowance.spend(findings.name, pc.sum(lengths).as_py() or 0)
            texts = pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null("").combine_chunks())
            texts.validate(full=True)
            columns.append(Column(tidy_name(name), texts, lines))
    except (pa.ArrowException, OSError, ValueError, KeyError):
        raise findings.error("the Parquet data is damaged or cut off. Write the file again.") from None
    return Table(tuple(columns), lines, point_is_decimal=True)


def is_json(text: str) -> bool:
    """Also if a comment stands above it, so that the error speaks of JSON."""
    return bool(re.match(r'\s*+(?:(?://|```).*\s*+)?(?:\{\s*["}]|\[\s*[\[{\]])', text))


def from_json(text: str, findings: Findings) -> dict[str, Table]:
    """Each set of records, by the keys that lead to it."""
    document = _document(text, findings)
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        raise findings.error("is a pandapower network. Name it under `network` in the study.")
    found = dict(_sets(document, "", findings, _DEEPEST))
    if not found:
        raise findings.error('holds no records. Write a list such as [{"time": "2024-01-31T13:45Z", "kw": 1.5}].')
    title = "\n".join(islice(_single_values(document, "", _DEEPEST), _MOST_TITLE_LINES))
    return {key: _table(columns, title, findings) for key, columns in found.items()}


def _single_values(value: Any, key: str, depth: int) -> Iterator[str]:
    """List the values that stand beside the records, such as a unit or a time zone, as `dotted.key: value`."""
    if _is_plain(value):
        yield f"{key}: {value}"[:1000]
    elif depth and isinstance(value, list) and len(value) == 1:
        yield from _single_values(value[0], key, depth - 1)
    elif depth and isinstance(value, dict):
        for name, inner in value.items():
            if not name[:1].isdigit():  # Stamps and row numbers are the keys of records.
                yield from _single_values(inner, f"{key}.{name}".lstrip("."), depth - 1)


def _document(text: str, findings: Findings) -> Any:
    """Numbers stay text, as in any other file. Several values in a row, as in JSON Lines, make a list."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    values, position, space = [], 0, re.compile(r"\s*")
    try:
        while (position := space.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    except json.JSONDecodeError as error:
        raise findings.error(f"is not valid JSON at line {error.lineno}: {error.msg}. Export it again.") from None
    except RecursionError:
        raise findings.error("is nested too deeply. Write a plain list of records.") from None
    return values if len(values) > 1 else values[0]


def _sets(value: Any, key: str, findings: Findings, depth: int) -> Iterator[tuple[str, _Columns]]:
    if not depth or not value or not isinstance(value, list | dict):
        return
    if isinstance(value, list):
        if len(value) == 1 and (inner := dict(_sets(value[0], key, findings, depth - 1))):
            yield from inner.items()
        elif all(isinstance(record, dict) for record in value):
            yield key, _by_column(value, findings)
        elif all(isinstance(row, list) for row in value):
            yield key, _from_rows(value, [], findings)
    elif columns := _columns(value, findings):
        yield key, columns
    else:
        for name, inner in value.items():
            yield from _sets(inner, f"{key}.{name}".lstrip("."), findings, depth - 1)


def _columns(value: dict[str, Any], findings: Findings) -> _Columns:
    """Of an object that is itself a table: named rows, a list for each column, or values by their stamps."""
    names, rows = value.get("columns"), value.get("data")
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        index = value.get("index")
        own = {"index": index} if isinstance(index, list) and len(index) == len(rows) else {}
        return own | _from_rows(rows, list(map(str, names)), findings)
    lists = {name: own for name, own in value.items() if isinstance(own, list) and own and _is_plain(own[0])}
    longest = max(map(len, lists.values()), default=0)
    if len(lists := {name: own for name, own in lists.items() if len(own) == longest}) > 1 and longest > 1:
        return lists
    if all(DATE_LIKE.match(name) or re.fullmatch(r"\d{9,19}", name) for name in value):
        records = [own if isinstance(own, dict) else {"value": own} for own in value.values()]
        return {"time": list(value)} | _by_column(records, findings)
    first = next(iter(value.values()))  # As pandas writes a frame: by column, and then by row.
    if not isinstance(first, dict) or not first or not all(name[:1].isdigit() for name in first):
        return {}
    if not all(isinstance(own, dict) and own.keys() == first.keys() for own in value.values()):
        return {}
    return {"index": list(first)} | {name: [own[row] for row in first] for name, own in value.items()}


def _from_rows(rows: list[list[Any]], names: list[str], findings: Findings) -> _Columns:
    width = max(map(len, rows), default=0)
    check_size(len(rows), width, findings)
    if not names and rows and all(isinstance(cell, str) and not re.match(r"[-\d]", cell) for cell in rows[0]):
        names, rows = rows[0], rows[1:]
    if len(set(names)) < len(names):
        raise findings.error(f"some of the columns {listed(names)} have the same name. Rename all but one.")
    names = [*names, *(f"column {place + 1}" for place in range(len(names), width))]
    return {column[0]: list(column[1:]) for column in zip_longest(names, *rows)}


def _by_column(records: list[dict[str, Any]], findings: Findings) -> _Columns:
    flat = [_flat(record) for record in records]
    names = dict.fromkeys(name for record in flat for name in record)
    check_size(len(flat), len(names), findings)
    return {name: [record.get(name) for record in flat] for name in names}


def _is_plain(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _flat(record: dict[str, Any], depth: int = _DEEPEST) -> dict[str, Any]:
    """Inner keys are joined by dots. Of an inner list, such as a driver's entries, the first record counts."""
    flat = {}
    for name, value in record.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            value = value[0]
        if _is_plain(value):
            flat[name] = value
        elif isinstance(value, dict) and depth:
            flat |= {f"{name}.{key}": inner for key, inner in _flat(value, depth - 1).items()}
    return flat


def _table(columns: _Columns, title: str, findings: Findings) -> Table:
    lines = np.arange(1, len(next(iter(columns.values()), [])) + 1)
    check_size(len(lines), len(columns), findings)
    try:
        cells = [pa.array(list(map(_text, own)), pa.string()) for own in columns.values()]
    except UnicodeError:
        raise findings.error("holds text that is not valid Unicode. Export it again.") from None
    named = [Column(tidy_name(name), own, lines) for name, own in zip(columns, cells, strict=True)]
    return Table(tuple(named), lines, point_is_decimal=True, title=title)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    return "" if value is None else str(value) if isinstance(value, bool) else "[...]"
