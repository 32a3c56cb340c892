"""Numbers with their unit, which may stand in each cell or in a column of its own."""

import re
from itertools import pairwise

import numpy as np

from codispatch.files.findings import Findings, listed
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, words
from codispatch.files.table.numbers import AMOUNT, read_numbers
from codispatch.files.table.titles import stated_units
from codispatch.model.arrays import FloatArray

_MONEY = r"[€$£¢]|eur|usd|gbp|chf|dkk|nok|sek|ct?|p"
_UNIT = rf"(?i:(?:(?:{_MONEY}) ?/ ?)?[kmg]?(?:wh?|var?h?)|{_MONEY}|%|°c|w/m[2²]|m?[av])"
_WITH_UNIT = rf"^(?P<sign>[-−]?)(?P<money>[€$£]?) ?(?P<number>.*?\d)[ \x{{a0}}]?(?P<unit>{_UNIT})?$"
_SHOWS_UNIT = re.compile(rf"[-−]?[€$£].*|.*\d\s?{_UNIT}")
_UNIT_COLUMN = re.compile(
    r"(?:\w+ ){0,2}(?:units?|uom|\w*einheit|eenheid|unit[éeà]|unidad|enh?[eh]+[td])(?: of \w+)?"
    r"(?: \d+(?:st|nd|rd|th))?"
)


def unit_columns(table: Table) -> list[Column]:
    """Return the columns that give each row's unit."""
    found = (column for column in table.columns if _UNIT_COLUMN.fullmatch(headers.terms(column.name)))
    return table.kept("unit columns", lambda: list(found))


def unit_column(table: Table, column: Column) -> Column | None:
    """Return the column that gives this one's unit: that named after it, the only one, or that on its right."""
    unassigned = []
    for units in unit_columns(table):
        subject = re.sub(r"\b(?:units?|uom|of|\d+(?:st|nd|rd|th))\b", "", headers.terms(units.name)).strip()
        described = [other for other in table.columns if subject and other is not units and _is_about(other, subject)]
        if any(other.name == column.name for other in described):
            return units
        if not described:
            unassigned.append(units)
    if len(unassigned) > 1:
        neighbours = pairwise(table.columns)
        unassigned = [units for left, units in neighbours if units in unassigned and left.name == column.name]
    return unassigned[0] if len(unassigned) == 1 else None


def _is_about(column: Column, subject: str) -> bool:
    return f" {subject} " in f" {words(column.name)} " and column.mostly(AMOUNT.match)


def read_amounts(
    column: Column, table: Table, decimal: str | None, findings: Findings, *, own_cells: bool = False
) -> tuple[FloatArray, str]:
    """The numbers, and the column's name with any unit that its rows give. Mixed units are brought to the first.

    With `own_cells`, a column of units is not consulted.
    """
    units = None if own_cells or headers.units_in(column.name) else unit_column(table, column)
    if any(map(_SHOWS_UNIT.fullmatch, column.sample)):
        sign, money, number, units = column.groups(_WITH_UNIT)
        units = units.where(~units.blank, money.cells)
        column = column.where(number.blank, number.where(sign.among([""]), number.replaced("^", "-").cells).cells)
    values = read_numbers(column, table, decimal, findings)
    if units is None:
        return values, column.name
    texts, which = units.distinct
    used = np.unique(which[np.isfinite(values) & ~units.blank]).tolist()
    if len({texts[index].casefold() for index in used}) > 1:
        known = {unit.casefold(): factor for unit, factor in headers.KILO.items()}
        kinds = {texts[index].casefold().endswith("h") for index in used}
        if len(kinds) > 1 or any(texts[index].casefold() not in known for index in used):
            found = listed([texts[index] for index in used])
            raise findings.error(f"column {column.name!r} mixes the units {found}. Choose the rows with `where`.")
        first = known[texts[used[0]].casefold()]
        values = values * np.array([known.get(text.casefold(), first) / first for text in texts])[which]
    return values, f"{column.name} [{texts[used[0]][:40]}]" if used else column.name


def title_unit(table: Table) -> str | None:
    """Return the one unit of power or energy that the title gives for the values."""
    found = [text for text in stated_units(table)[1] if headers.units_in(text) and not headers.marks_money(text)]
    return found[0] if len({text.casefold() for text in found}) == 1 else None
