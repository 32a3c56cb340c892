"""Match the columns of a profile's wide file to the rows of a network's table."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from codispatch.files.meters import Meter, WideTable, plain_words, read_lookup
from codispatch.files.table.cells import tidy_name
from codispatch.model.errors import InputError
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.profiles import MetersFile, Profile


@dataclass(frozen=True, eq=False)
class MeteredRows:
    """The meters of one profile that have both a column and a row. The dictionaries are by the meter's name."""

    row: dict[str, int]
    active: dict[str, Meter]
    reactive: dict[str, Meter]
    active_table: WideTable
    reactive_table: WideTable
    labels: dict[int, str]  # what `by` gives for each row that the profile may drive, if anything
    without_column: list[str]  # the meters that the lookup table lists in vain
    unknown: list[str]  # the rows that it names, and that the profile does not have
    notes: list[str]  # on the lookup table


def match_meters(net: Any, profile: Profile) -> MeteredRows:
    """Find the row of each column. Only the header is judged here, and no values are read."""
    spec = profile.columns
    assert spec is not None
    table = net[profile.table]
    if unknown := ", ".join(str(element) for element in profile.elements or () if element not in table.index):
        raise InputError(f"the network has no {profile.table} {unknown}. Correct `elements`.")
    table = table[table.index.isin(profile.elements or table.index)]
    labels = _labels(table, spec, profile.table)
    rows_of_meter: dict[str, list[int]] = defaultdict(list)
    for row, label in labels.items():
        rows_of_meter[label].append(row)
    notes: list[str] = []
    label_of_meter: dict[str, str] = {}
    if spec.lookup:
        label_of_meter, notes = read_lookup(spec.lookup, profile.table)
        by_words = defaultdict(list)
        for row, label in labels.items():
            by_words[plain_words(label)].append(row)
        found = {
            meter: rows_of_meter.get(label) or by_words[plain_words(label)] for meter, label in label_of_meter.items()
        }
        rows_of_meter = {meter: rows for meter, rows in found.items() if rows}

    active_table, reactive_table = WideTable.open(spec), WideTable.open(spec.reactive_file())
    columns = active_table.value_columns()
    in_kvar = active_table.reactive_columns(rows_of_meter)
    active = active_table.meters(rows_of_meter, [column for column in columns if column not in in_kvar])
    if spec.reactive:
        taken = columns_of(active) if reactive_table.holds(spec) else set()
        in_kvar = [column for column in reactive_table.value_columns() if column not in taken]
    reactive = reactive_table.meters(active, in_kvar)
    return MeteredRows(
        row={meter: _only_row(table, rows_of_meter[meter], meter, profile) for meter in active},
        active=active,
        reactive=reactive,
        active_table=active_table,
        reactive_table=reactive_table,
        labels=labels,
        without_column=[meter for meter in rows_of_meter if meter not in active] if spec.lookup else [],
        unknown=[label for meter, label in label_of_meter.items() if meter not in rows_of_meter],
        notes=notes,
    )


def columns_of(meters: dict[str, Meter]) -> set[str]:
    """Return the names of all the meters' columns."""
    return {column for meter in meters.values() for column in (*meter.columns, *meter.exports)}


def with_metered_elements(net: Any, profiles: Sequence[Profile]) -> list[Profile]:
    """Return the profiles, with the rows that have a column as the `elements` of those with `columns`.

    Those come last, and have a `peak_scaling` of 0, since the rows' own power no longer counts. One with a fault keeps
    its `elements`. The fault is reported when its sources are added.
    """
    metered = []
    for profile in filter(lambda profile: profile.columns, profiles):
        elements = profile.elements
        with suppress(InputError):
            elements = tuple(match_meters(net, profile).row.values()) or elements
        metered.append(profile.model_copy(update={"elements": elements, "peak_scaling": 0.0}))
    return [*(profile for profile in profiles if not profile.columns), *metered]


def _labels(table: pd.DataFrame, spec: MetersFile, table_name: str) -> dict[int, str]:
    """Return the text that identifies each row, for those that have one."""
    if spec.by != "index" and spec.by not in table.columns:
        choices = suggestion(spec.by, ["index", *map(str, table.columns)])
        raise InputError(f"the network's table `{table_name}` has no column {spec.by!r}. {choices} Check `by`.")
    cells = table.index.to_series() if spec.by == "index" else table[spec.by].dropna()
    # A column of whole numbers with an empty cell is stored as floats.
    texts = (str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell) for cell in cells)
    return {row: label for row, label in zip(cells.index.tolist(), map(tidy_name, texts), strict=True) if label}


def _only_row(table: pd.DataFrame, rows: list[int], meter: str, profile: Profile) -> int:
    """Return the one row that a meter can mean. Of several, that is the one in service."""
    assert profile.columns is not None
    if len(rows) > 1:
        rows = [row for row in rows if table.in_service.eq(True)[row]] or rows[:1]
    if len(rows) > 1:
        raise InputError(
            f"the meter {meter!r} would count twice, since {profile.table} {rows[0]} and {rows[1]} have the same "
            f"{profile.columns.by}. Make that unique, choose with `elements`, or use a `lookup` with `by: index`."
        )
    return rows[0]
