"""Which cells make up a series: one column, the sum of several, import less export, or some kinds of row."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from codispatch.files.findings import Findings, listed
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, words
from codispatch.files.table.numbers import AMOUNT
from codispatch.files.time.moments import moments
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
    """A column, or one kind of row in it. The channels of one name take turns, as day and night registers do."""

    name: str
    column: Column
    sign: int = 1
    kind: str = ""
    rows: BoolArray | None = None


def number_columns(table: Table) -> list[Column]:
    """Those that could hold a series' values."""

    def find() -> list[Column]:
        others = [column for column in _untimed(table) if not _LABELS.fullmatch(headers.terms(column.name))]
        return [column for column in others if any(map(AMOUNT.match, column.sample)) and not _identifies(column)]

    return [table.values] if table.values else table.kept("numbers", find)


def _identifies(column: Column) -> bool:
    """A meter's or a customer's number is long, whole, and the same in many rows."""
    whole = all(re.fullmatch(r"'?\d{7,}", cell) for cell in column.sample)
    return whole and not headers.units_in(column.name) and 10 * len(column.distinct[0]) <= len(column.lines)


def _untimed(table: Table) -> list[Column]:
    timed = {column for moment in moments(table) for column in moment.sources}
    return [column for column in table.columns if column not in timed]


def _candidates(table: Table, spec: SeriesFile) -> list[Column]:
    timed = [column for name in spec.time_column or () for column in table.named(name)]
    if not timed and not moments(table):  # The stamps are then in a form of their own, which may look like a number.
        timed = [column for column in table.columns if headers.says(column.name, r"\w*time\w*|date")][:1]
    others = [column for column in _untimed(table) if column not in timed]
    return others if len(others) == 1 else [column for column in number_columns(table) if column not in timed]


def value_column(table: Table, name: str, spec: SeriesFile, findings: Findings) -> Column:
    """The column of that name or, without one, the only column of numbers that can be meant."""
    if name:
        return table.column(name, findings, "Check `column`.")
    found = _candidates(table, spec)
    if not found:
        raise findings.error("no column holds numbers. Add the values, or name their column in `column`.")
    if len(found) > 1 and len(fitting := [column for column in found if _may_be_meant(column, spec)]) == 1:
        findings.note(f"the values are taken from {fitting[0].name!r}, since the other columns hold other quantities.")
        found = fitting
    elif len(found) > 1:
        names = listed([column.name for column in found])
        raise findings.error(f"the columns {names} all hold numbers. Choose one with `column`.")
    elif len(_untimed(table)) > 1 and not table.values:
        findings.note(f"the values are taken from {found[0].name!r}, the only named column of numbers.")
    return found[0]


def _may_be_meant(column: Column, spec: SeriesFile) -> bool:
    money = headers.marks_money(column.name)
    if isinstance(spec, PriceFile):
        return money or not headers.units_in(column.name)
    other = r"cost|kosten|charge|[km]?var?h?|voltage|current|frequency|hz|temp\w*|cos ?phi|power factor"
    known = money or (headers.says(column.name, other) and not headers.units_in(column.name))
    return not (isinstance(spec, PowerFile) and known)


def choose_channels(table: Table, spec: SeriesFile, stamps: Stamps | None, findings: Findings) -> list[Channel]:
    exports = (spec.export_column if isinstance(spec, PowerFile) else None) or ()
    signs = dict.fromkeys(spec.column or (), 1) | dict.fromkeys(exports, -1)
    if exports and (not spec.column or len(signs) < len(spec.column) + len(exports)):
        raise findings.error("`export_column` is subtracted from `column`. Give both, and no name twice.")
    if not signs and isinstance(spec, PowerFile):
        signs = _import_and_export([column.name for column in _candidates(table, spec)], findings)
    channels = [channel for name, sign in signs.items() for channel in _called(name, sign, table, spec, findings)]
    if not channels:
        column = value_column(table, "", spec, findings)
        channels = [Channel(column.name, column)]
        findings.settings |= {} if table.values or not column.name else {"column": column.name}
    if len(channels) == 1 and channels[0].rows is None and stamps is not None:
        return _by_direction(channels[0].column, table, spec, stamps, findings) or channels
    return channels


def _called(name: str, sign: int, table: Table, spec: SeriesFile, findings: Findings) -> list[Channel]:
    """A column, with or without its unit; or the rows whose label is the name, or begins with it."""
    if table.named(name):
        return [Channel(name, table.column(name, findings, "Check `column`."), sign)]
    unitless = [own for own in table.columns if words(re.split(r"[\[(]", own.name)[0]) == words(name)]
    if len(unitless) == 1:
        return [Channel(name, unitless[0], sign)]
    for label in _labels(table):
        kinds, which = label.distinct
        found = [index for index, kind in enumerate(kinds) if words(kind) == words(name)]
        found = found or [index for index, kind in enumerate(kinds) if words(kind).startswith(f"{words(name)} ")]
        if len(found) > 1:
            if not all(re.fullmatch(_RATE, words(kinds[index])[len(words(name)) + 1 :]) for index in found):
                meant = listed([kinds[index] for index in found])
                raise findings.error(f"{name!r} may mean the rows {meant}. Name those to sum in `column`.")
            findings.note(f"{name!r} is the sum of the rows {listed([kinds[index] for index in found])}.")
        if found:
            if len(values := _candidates(table, spec)) != 1:
                raise findings.error(
                    f"{name!r} is a kind of row, with the columns {listed([own.name for own in values])}. "
                    f"Name one of them in `column`, and set `where` to {{{label.name}: {name}}}."
                )
            return [Channel(name, values[0], sign, kinds[index], which == index) for index in found]
    kinds = [kind for label in _labels(table) if 1 < len(label.distinct[0]) < 100 for kind in label.distinct[0]]
    nearest = suggestion(name, [own for own in (*(column.name for column in table.columns), *kinds) if own])
    raise findings.error(f"there is no column {name!r}. {nearest} Check `column`.")


def _labels(table: Table) -> list[Column]:
    """The columns that may say what a row holds."""

    def find() -> list[Column]:
        taken = {*number_columns(table), *unit_columns(table)}
        return [column for column in _untimed(table) if column not in taken and column.sample]

    return table.kept("labels", find)


def _import_and_export(names: list[str], findings: Findings) -> dict[str, int]:
    """The sign of each name, if they are nothing but a meter's two directions, in one rate or several."""
    signs = {name: headers.direction(name) for name in names}
    if set(signs.values()) != {1, -1} or len(signs) < len(names) or any(map(headers.marks_money, names)):
        return {}
    imports, exports = ([name for name in names if signs[name] == sign] for sign in (1, -1))
    for own in (imports, exports):
        rates = {re.sub(rf"\b(?:{_RATE})\b", "#", headers.terms(name)) for name in own}
        if len(own) > 1 and (len(rates) > 1 or any(headers.says(name, r"\d 0") for name in own)):
            return {}  # A total beside its parts would count twice.
    text = f"read as {listed(imports)} less {listed(exports)}. Set `column` to take only some."
    findings.note(text, column=imports, export_column=exports)
    return signs


def repeats(stamps: Stamps) -> bool:
    """Whether many stamps have several rows."""
    read_s = (stamps.wall_s - np.nan_to_num(stamps.offset_s))[np.isfinite(stamps.wall_s)]
    return 0 < 5 * len(pd.unique(read_s)) <= 4 * len(read_s)


def _by_direction(column: Column, table: Table, spec: SeriesFile, stamps: Stamps, findings: Findings) -> list[Channel]:
    """Rows of import and of export give the net. Rows of other kinds at the same times need a choice."""
    for label in _labels(table) if isinstance(spec, PowerFile) else ():
        kinds, which = label.distinct
        if len(kinds) <= 8 and (signs := _import_and_export(kinds, findings)):
            if len(_candidates(table, spec)) > 1:
                del findings.settings["column"], findings.settings["export_column"]
            return [Channel(str(signs[own]), column, signs[own], own, which == n) for n, own in enumerate(kinds)]
    if not table.kept(("repeats", id(stamps)), lambda: repeats(stamps)):
        return []
    moment = pd.factorize(stamps.wall_s, use_na_sentinel=False)[0]
    times = moment.max() + 1
    # A column that tells such rows apart has about as many values as a stamp has rows.
    keys = [own for own in _untimed(table) if own is not column and 1 < len(own.distinct[0]) <= 4 * len(moment) / times]
    apart = [len(pd.unique(moment + times * key.distinct[1])) for key in keys]
    if keys and 4 * max(apart) >= 5 * times and len(stamps) > 12:
        key = keys[int(np.argmax(apart))]
        kinds = key.distinct[0]
        raise findings.error(
            f"has rows for each {key.name!r}: {listed(kinds)}. Choose with `where`, such as "
            f"{{{key.name}: {kinds[0]!r}}}{', or name those to sum in `column`' * (key in _labels(table))}."
        )
    return []
