"""Read numbers with their unit, which may stand in each cell or in a column of units."""

import re
from itertools import pairwise

import numpy as np

from codispatch.files.findings import Findings, listed
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table, words
from codispatch.files.table.numbers import AMOUNT, read_numbers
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
    columns = (
        column
        for column in table.columns
        if _UNIT_COLUMN.fullmatch(headers.terms(column.name))
        and not (table.without_meter and column.mostly(AMOUNT.match))  # A meter may be called `Cooling unit`.
    )
    return table.cached("unit columns", lambda: list(columns))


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
    """Tell whether the column holds numbers and has the subject's words in its name."""
    return f" {subject} " in f" {words(column.name)} " and column.mostly(AMOUNT.match)


def read_amounts(
    column: Column, table: Table, decimal: str | None, findings: Findings, *, use_unit_column: bool = True
) -> tuple[FloatArray, str]:
    """Return the numbers, and the column's name with any unit that its rows give. Mixed units become the first."""
    units = unit_column(table, column) if use_unit_column and not headers.units_in(table.unit_text(column)) else None
    if any(map(_SHOWS_UNIT.fullmatch, column.sample)):
        sign, money, number, units = column.groups(_WITH_UNIT)
        units = units.where(~units.blank, money.cells)
        signed_number = number.where(sign.among([""]), number.replaced("^", "-").cells)
        column = column.where(number.blank, signed_number.cells)
    values = read_numbers(column, table, decimal, findings)
    if units is None:
        return values, column.name
    texts, text_of_row = units.distinct
    used = [texts[index] for index in np.unique(text_of_row[np.isfinite(values) & ~units.blank])]
    spellings = {text.casefold() for text in used}
    if len(spellings) > 1:
        factors = {unit.casefold(): factor for unit, factor in headers.KILO.items()}
        mixes_power_and_energy = len({unit.endswith("h") for unit in spellings}) > 1
        if mixes_power_and_energy or not spellings <= factors.keys():
            text = f"column {column.name!r} mixes the units {listed(used)}. Choose the rows with `where`."
            raise findings.error(text)
        first = factors[used[0].casefold()]
        values = values * np.array([factors.get(text.casefold(), first) / first for text in texts])[text_of_row]
    return values, f"{column.name} [{used[0][:40]}]" if used else column.name
