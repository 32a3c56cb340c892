"""Choose the cells that make up a series: one column, a sum of several, import less export, or some kinds of row."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from codispatch.files.findings import Findings, listed
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, words
from codispatch.files.table.numbers import AMOUNT
from codispatch.files.time.moments import moments, untimed_columns
from codispatch.files.time.stamps import Stamps
from codispatch.files.values.amounts import unit_columns
from codispatch.model.arrays import BoolArray
from codispatch.model.schema.base import suggestion
from codispatch.model.schema.inputs import PowerFile, PriceFile, SeriesFile

_LABELS = re.compile(
    r"|index|row|no|nr|unnamed 0|index level 0|(?:\w+ )?(?:id|number|nummer|code|flag)|ean|mpan|nmi|meter|customer"
    r"|postcode|quality|status|version|resolution|duration"
)
_RATE = r"t ?\d|\d|tarie?ff? ?\d|[hn]t|day|night|dag|nacht|tag|(?:off )?peak|low|high|normaa?l|dal|piek|h[pc]"


@dataclass(frozen=True, eq=False)
class Channel:
    """One term of a series' sum: a column, or the rows of one kind in it."""

    column: Column
    sign: int = 1  # -1 for an export
    kind: str = ""  # the label of its rows, if it is not the whole column
    rows: BoolArray | None = None

    @property
    def name(self) -> str:
        """The name by which messages call it."""
        return self.kind or self.column.name


def number_columns(table: Table) -> list[Column]:
    """Return the columns that could hold a series' values."""

    def find() -> list[Column]:
        others = [column for column in untimed_columns(table) if not _LABELS.fullmatch(headers.terms(column.name))]
        return [column for column in others if any(map(AMOUNT.match, column.sample)) and not _is_identifier(column)]

    return [table.values] if table.values else table.cached("numbers", find)


def _is_identifier(column: Column) -> bool:
    """Tell whether the column is a meter's or a customer's number: long, whole, and the same in many rows."""
    whole = all(re.fullmatch(r"'?\d{7,}", cell) for cell in column.sample)
    return whole and not headers.units_in(column.name) and 10 * len(column.distinct[0]) <= len(column.lines)


def _candidates(table: Table, spec: SeriesFile) -> list[Column]:
    """Return the columns among which the values are sought if the study names none."""
    timed = [column for name in spec.time_column or () for column in table.named(name)]
    if not timed and not moments(table):  # The stamps are then in a form of their own, which may look like a number.
        timed = [column for column in table.columns if headers.says(column.name, r"\w*time\w*|date")][:1]
    others = [column for column in untimed_columns(table) if column not in timed]
    return others if len(others) == 1 else [column for column in number_columns(table) if column not in timed]


def value_column(table: Table, name: str, spec: SeriesFile, findings: Findings) -> Column:
    """Return the column of that name or, without a name, the only column of numbers that can be meant."""
    if name:
        return table.column(name, findings, "Check `column`.")
    candidates = _candidates(table, spec)
    if not candidates:
        raise findings.error("no column holds numbers. Add the values, or name their column in `column`.")
    if len(candidates) > 1 and len(fitting := [column for column in candidates if _may_be_meant(column, spec)]) == 1:
        findings.note(f"the values are taken from {fitting[0].name!r}, since the other columns hold other quantities.")
        candidates = fitting
    elif len(candidates) > 1:
        names = listed([column.name for column in candidates])
        raise findings.error(f"the columns {names} all hold numbers. Choose one with `column`.")
    elif len(untimed_columns(table)) > 1 and not table.values:
        findings.note(f"the values are taken from {candidates[0].name!r}, the only named column of numbers.")
    return candidates[0]


def _may_be_meant(column: Column, spec: SeriesFile) -> bool:
    """Tell whether the column's name allows the quantity that the study wants from the file."""
    money = headers.marks_money(column.name)
    if isinstance(spec, PriceFile):
        return money or not headers.units_in(column.name)
    other = r"cost|kosten|charge|[km]?var?h?|voltage|current|frequency|hz|temp\w*|cos ?phi|power factor"
    is_other_quantity = money or (headers.says(column.name, other) and not headers.units_in(column.name))
    return not (isinstance(spec, PowerFile) and is_other_quantity)


def choose_channels(table: Table, spec: SeriesFile, stamps: Stamps | None, findings: Findings) -> list[Channel]:
    """Return the channels whose signed sum is the series. `stamps` is None if they could not be read."""
    exports = (spec.export_column if isinstance(spec, PowerFile) else None) or ()
    signs = dict.fromkeys(spec.column or (), 1) | dict.fromkeys(exports, -1)
    if exports and (not spec.column or len(signs) < len(spec.column) + len(exports)):
        raise findings.error("`export_column` is subtracted from `column`. Give both, and no name twice.")
    if not signs and isinstance(spec, PowerFile):
        signs = _import_and_export([column.name for column in _candidates(table, spec)], findings)
    channels = [
        channel for name, sign in signs.items() for channel in _channels_named(name, sign, table, spec, findings)
    ]
    if not channels:
        column = value_column(table, "", spec, findings)
        channels = [Channel(column)]
        if column.name and not table.values:
            findings.settings["column"] = column.name
    if len(channels) == 1 and channels[0].rows is None and stamps is not None:
        if directions := _rows_by_direction(channels[0].column, table, spec, findings):
            return directions
        _require_one_kind_of_row(channels[0].column, table, stamps, findings)
    return channels


def _channels_named(name: str, sign: int, table: Table, spec: SeriesFile, findings: Findings) -> list[Channel]:
    """Return the column of that name, with or without its unit, or else the rows whose label is or begins with it."""
    if table.named(name):
        return [Channel(table.column(name, findings, "Check `column`."), sign)]
    unitless = [candidate for candidate in table.columns if words(re.split(r"[\[(]", candidate.name)[0]) == words(name)]
    if len(unitless) == 1:
        return [Channel(unitless[0], sign)]
    for label in _label_columns(table):
        kinds, kind_of_row = label.distinct
        matching = [index for index, kind in enumerate(kinds) if words(kind) == words(name)]
        matching = matching or [index for index, kind in enumerate(kinds) if words(kind).startswith(f"{words(name)} ")]
        if len(matching) > 1:
            if not all(re.fullmatch(_RATE, words(kinds[index])[len(words(name)) + 1 :]) for index in matching):
                meant = listed([kinds[index] for index in matching])
                raise findings.error(f"{name!r} may mean the rows {meant}. Name those to sum in `column`.")
            findings.note(f"{name!r} is the sum of the rows {listed([kinds[index] for index in matching])}.")
        if matching:
            if len(values := _candidates(table, spec)) != 1:
                raise findings.error(
                    f"{name!r} is a kind of row, with the columns {listed([candidate.name for candidate in values])}. "
                    f"Name one of them in `column`, and set `where` to {{{label.name}: {name}}}."
                )
            return [Channel(values[0], sign, kinds[index], kind_of_row == index) for index in matching]
    kinds = [kind for label in _label_columns(table) if 1 < len(label.distinct[0]) < 100 for kind in label.distinct[0]]
    nearest = suggestion(
        name, [candidate for candidate in (*(column.name for column in table.columns), *kinds) if candidate]
    )
    raise findings.error(f"there is no column {name!r}. {nearest} Check `column`.")


def _label_columns(table: Table) -> list[Column]:
    """Return the columns that may say what a row holds."""

    def find() -> list[Column]:
        taken = {*number_columns(table), *unit_columns(table)}
        return [column for column in untimed_columns(table) if column not in taken and column.sample]

    return table.cached("labels", find)


def _import_and_export(names: list[str], findings: Findings) -> dict[str, int]:
    """Return the sign of each name, if they are nothing but a meter's two directions, in one rate or several."""
    signs = {name: headers.direction(name) for name in names}
    if set(signs.values()) != {1, -1} or len(signs) < len(names) or any(map(headers.marks_money, names)):
        return {}
    imports, exports = ([name for name in names if signs[name] == sign] for sign in (1, -1))
    for group in (imports, exports):
        rates = {re.sub(rf"\b(?:{_RATE})\b", "#", headers.terms(name)) for name in group}
        if len(group) > 1 and (len(rates) > 1 or any(headers.says(name, r"\d 0") for name in group)):
            return {}  # A total beside its parts would count twice.
    text = f"read as {listed(imports)} less {listed(exports)}. Set `column` to take only some."
    findings.note(text, column=imports, export_column=exports)
    return signs


def has_repeated_stamps(stamps: Stamps) -> bool:
    """Tell whether many stamps have several rows."""
    read_s = stamps.sortable_s[np.isfinite(stamps.wall_s)]
    return 0 < 5 * len(pd.unique(read_s)) <= 4 * len(read_s)


def _rows_by_direction(column: Column, table: Table, spec: SeriesFile, findings: Findings) -> list[Channel]:
    """Return a channel for each kind of row, if a column labels the rows as import and export."""
    for label in _label_columns(table) if isinstance(spec, PowerFile) else ():
        kinds, kind_of_row = label.distinct
        if len(kinds) <= 8 and (signs := _import_and_export(kinds, findings)):
            if len(_candidates(table, spec)) > 1:  # The labels alone would not tell which column to read.
                del findings.settings["column"], findings.settings["export_column"]
            return [Channel(column, signs[kind], kind, kind_of_row == index) for index, kind in enumerate(kinds)]
    return []


def _require_one_kind_of_row(column: Column, table: Table, stamps: Stamps, findings: Findings) -> None:
    """Stop if stamps have several rows that another column tells apart, as for several meters or price areas."""
    if len(stamps) <= 12 or not table.cached(("repeats", id(stamps)), lambda: has_repeated_stamps(stamps)):
        return
    stamp_ids = pd.factorize(stamps.wall_s, use_na_sentinel=False)[0]
    stamp_count = stamp_ids.max() + 1
    # A column that tells such rows apart has about as many values as a stamp has rows.
    most_kinds = 4 * len(stamps) / stamp_count
    keys = [key for key in untimed_columns(table) if key is not column and 1 < len(key.distinct[0]) <= most_kinds]
    pair_counts = [len(pd.unique(stamp_ids + stamp_count * key.distinct[1])) for key in keys]
    if keys and 4 * max(pair_counts) >= 5 * stamp_count:
        key = keys[int(np.argmax(pair_counts))]
        kinds = key.distinct[0]
        other_cure = ", or name those to sum in `column`" if key in _label_columns(table) else ""
        raise findings.error(
            f"has rows for each {key.name!r}: {listed(kinds)}. Choose with `where`, such as "
            f"{{{key.name}: {kinds[0]!r}}}{other_cure}."
        )
