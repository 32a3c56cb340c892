"""Decide the unit of a column, from what the file states anywhere and from the study's `unit`."""

import re
from dataclasses import dataclass, replace

from codispatch.files.findings import Findings
from codispatch.files.table import headers
from codispatch.files.table.cells import Column, Table
from codispatch.files.table.titles import stated_multiplier, stated_units
from codispatch.files.time.clock import Quantity
from codispatch.files.values import money
from codispatch.files.values.amounts import unit_column, unit_columns
from codispatch.files.values.channels import number_columns
from codispatch.model.schema.inputs import ForecastFile, PowerFile, PriceFile, SeriesFile, ShapeFile
from codispatch.model.schema.snapshots import TableSnapshot

_LABEL_UNIT = re.compile(r"(?i)(?:^|[(\[]|(?<=[a-z])[_ ])((?:[^\s(\[_]{1,5} ?/ ?)?(?:[km]wh?|wh|(?<!^)(?<! )w))[)\]]?$")
_FACTORS = headers.KILO | headers.PER_KWH
IN_NAME = "its name"
IN_LEGEND = "the legend"


@dataclass(frozen=True)
class UnitStatement:
    """What one place in a file says about a column's unit."""

    place: str
    text: str
    allowed: frozenset[str]
    """The values of `unit` that agree with it."""
    unit: str | None
    """The unit that it states, unless it leaves that open."""

    def __str__(self) -> str:
        return f"{self.place} says {self.text!r}"


def unit_of(
    column: Column, name: str, table: Table, spec: SeriesFile, findings: Findings
) -> tuple[Quantity, float | None]:
    """Return what a column measures, and the factor to kW, kWh or a price per kWh.

    `name` is the column's name with any unit that its rows give. The factor is None for weather, and for a shape
    without a unit.
    """
    if not isinstance(spec, PowerFile | ForecastFile | PriceFile):
        return "level", None
    is_price = isinstance(spec, PriceFile)
    statements = unit_statements(column, name, table, is_price=is_price)
    unit = spec.unit or agreed_unit(statements)
    is_series = isinstance(spec.file, TableSnapshot) and spec.file.kind == "Series"
    if is_series and (spec.unit or not isinstance(spec, ShapeFile)):
        unit = spec.unit or _unit_of_series(statements, findings, is_price=is_price)
    elif spec.unit:
        _check_setting(spec, name, statements, findings)
    elif not unit and isinstance(spec, ShapeFile):
        return "power", None
    elif not unit:
        raise findings.error(f"column {name!r} {_missing_unit_text(statements, is_price=is_price)}")
    elif statements[0].place != IN_NAME:
        findings.note(f"column {name!r} is read as {unit}, as {statements[0].place} says.")
    assert unit
    multiplier = table.cached("multiplier", lambda: stated_multiplier(table))
    if multiplier and "scale" not in spec.model_fields_set:
        raise findings.error(
            f"the file says {multiplier!r}, which may or may not be included in column {name!r}. "
            f"Set `scale` to the factor that gives {unit}, or to 1 if the values include it."
        )
    # Columns in different units have no one setting.
    findings.settings["unit"] = unit if findings.settings.get("unit", unit) == unit else None
    if unit == "cents_per_kWh" and not spec.unit:
        if spec.scale == 0.01:
            raise findings.error(f"column {name!r} is read as cents already. Leave `scale` out.")
        findings.note(f"column {name!r} is in cents, and is divided by 100.")
    if is_price:
        return "level", headers.PER_KWH[unit]
    return "energy" if unit.endswith("h") else "power", headers.KILO[unit]


def _unit_of_series(statements: list[UnitStatement], findings: Findings, *, is_price: bool) -> str:
    """Return the unit of a pandas Series for which the study sets none: kW, or a price per kWh.

    A Series keeps its name through arithmetic, as in `frame.p_mw * 1000`. So a name that speaks of another unit may
    be out of date, and only `unit` can decide.
    """
    unit = "per_kWh" if is_price else "kW"
    if any(unit not in statement.allowed or statement.unit not in (None, unit) for statement in statements):
        raise findings.error(
            f"a Series is read as {unit}, but its name suggests another unit, and pandas keeps a name when values are "
            f"converted. Set `unit` to that of the values, as in {{'file': series, 'unit': '{unit}'}}."
        )
    if not any(statement.unit for statement in statements):
        findings.note(f"is read as {unit}. Set `unit` if it is not.")
    return unit


def states_money(column: Column, table: Table) -> bool:
    """Tell whether the column's name, or the unit that the file gives for it, is that of a price."""
    legend, general = stated_units(table, column)
    units = unit_column(table, column)
    beside = legend or (units.sample[:1] if units else []) or general
    unit_is_money = bool(beside) and all(map(headers.marks_money, beside))
    return headers.marks_money(column.name) or (unit_is_money and not headers.units_in(column.name))


def unit_statements(column: Column, name: str, table: Table, *, is_price: bool) -> list[UnitStatement]:
    """Collect what the file says about the column's unit, with the most specific statement first."""
    read = _price_statement if is_price else _power_statement
    legend, general = stated_units(table, column)
    in_name = read(IN_NAME, name.replace(column.name, table.unit_text(column), 1))
    specific = [in_name and replace(in_name, text=name), *(read(IN_LEGEND, f"({text})") for text in legend)]
    places = [*_row_units(table, column), *(("the title", text) for text in general)]
    table_wide = [read(place, f"({text})") for place, text in places if is_price == _is_money(text)]
    statements = [statement for statement in specific if statement]
    stated = next((statement.unit for statement in statements if statement.unit), None)
    if stated and len(number_columns(table)) > 1:  # What is said of the whole table may be meant for another column.
        return statements
    if is_price and not stated and len(number_columns(table)) == 1:  # As with `"currency": "EUR", "unit": "MWh"`.
        energies = [read(place, text) for place, text in places if not _is_money(text) and headers.units_in(text)]
        table_wide += [replace(statement, unit=None) for statement in energies if statement and not any(table_wide)]
    # A report on energy may well list power.
    return statements + [
        statement for statement in table_wide if statement and not (stated and _other_quantity(stated, statement.unit))
    ]


def _is_money(text: str) -> bool:
    return headers.marks_money(text) or money.names_hundredths(text)


def _other_quantity(unit: str, other: str | None) -> bool:
    """Tell whether one unit is of power and the other of energy, or the other is unknown."""
    return unit in headers.KILO and (other is None or unit.endswith("h") != other.endswith("h"))


def _power_statement(place: str, text: str) -> UnitStatement | None:
    """Read a text as a statement about a unit of power or energy. Return None if it makes none."""
    said = headers.without_rating(text)
    named = headers.units_in(said)
    if headers.names_foreign_unit(said):
        return UnitStatement(place, text, frozenset(), None)
    if headers.names_unclear_unit(said):
        return UnitStatement(place, text, frozenset(headers.KILO), None) if place == IN_NAME or named else None
    return UnitStatement(place, text, frozenset(named), min(named) if len(named) == 1 else None) if named else None


def _price_statement(place: str, text: str) -> UnitStatement | None:
    """Read a text as a statement about a unit of price. Return None if it makes none."""
    allowed, unit = money.price_units(text)
    says_nothing = len(allowed) == len(headers.PER_KWH) and not headers.units_in(text)
    return None if says_nothing else UnitStatement(place, text, frozenset(allowed), unit)


def _row_units(table: Table, column: Column) -> list[tuple[str, str]]:
    """Find the units in a column of units, or the one that all rows give in labels such as `Import (kWh)`."""

    def in_labels() -> list[tuple[str, str]]:
        for labels in table.columns:
            if labels.sample and labels not in unit_columns(table) and all(map(_LABEL_UNIT.search, labels.sample)):
                matches = [_LABEL_UNIT.search(cell[:300]) for cell in labels.distinct[0] if cell]
                if len({match and match[1].casefold() for match in matches}) == 1 and matches[0]:
                    return [(f"column {labels.name!r}", matches[0][1])]
        return []

    def in_currency_columns() -> list[tuple[str, str]]:
        currencies = [other for other in table.columns if headers.says(other.name, "currency|währung")]
        return [(f"column {currency.name!r}", currency.sample[0]) for currency in currencies if currency.sample]

    if units := unit_column(table, column):
        # With no unit in the header, `read_amounts` has applied these row by row.
        texts = units.where(~column.blank).sample if headers.units_in(table.unit_text(column)) else []
        return [(f"column {units.name!r}", text) for text in dict.fromkeys(texts)]
    return table.cached("units in labels", lambda: in_labels() + in_currency_columns())


def agreed_unit(statements: list[UnitStatement]) -> str | None:
    """Return the one unit that all statements agree on, if some statement is complete."""
    stated = {statement.unit for statement in statements if statement.unit}
    if not stated:
        return None
    allowed = frozenset.intersection(*(statement.allowed for statement in statements))
    if len(allowed) == 1:  # As when the header says `per kWh`, and the title `in cents`.
        return min(allowed)
    return stated.pop() if len(stated) == 1 and stated <= allowed and statements[0].unit else None


def _missing_unit_text(statements: list[UnitStatement], *, is_price: bool) -> str:
    """Say why the statements give no unit, and which setting decides."""
    choices = "per_kWh, cents_per_kWh or per_MWh" if is_price else "W, kW or MW for power, or Wh, kWh or MWh for energy"
    if not statements:
        return f"has no unit. Set `unit` to {choices}."
    said = ", and ".join(map(str, statements))
    if not all(statement.allowed for statement in statements):
        return f"is in another unit: {said}. Check `column`, or set `unit` and a `scale` that converts to it."
    return f"has no single known unit: {said}. Check `column`. Set `unit` to {choices}."


def _check_setting(
    spec: PowerFile | ForecastFile | PriceFile, name: str, statements: list[UnitStatement], findings: Findings
) -> None:
    """Refuse a `unit` that the file contradicts. Where the file contradicts itself, `unit` chooses."""
    complete = [statement for statement in statements if statement.unit and spec.unit in statement.allowed]
    if any(statement.unit == spec.unit for statement in complete) and agreed_unit(statements) is None:
        return
    against = next((statement for statement in statements if spec.unit not in statement.allowed), None)
    if against is None or not spec.unit:
        return
    if isinstance(spec, PowerFile) and spec.cumulative and spec.unit == f"{against.unit}h":
        return  # A running total is energy, though exports often label it kW.
    fault = f"`unit` is {spec.unit}, but for column {name!r} {against}."
    if not against.allowed:
        if "scale" not in spec.model_fields_set:
            raise findings.error(f"{fault} Check `column`, or set a `scale` that converts the values to {spec.unit}.")
        return
    stated = against.unit or min(against.allowed)
    cure = "Leave `unit` out." if against.unit else f"Set `unit` to {' or '.join(sorted(against.allowed))}."
    factor = "" if _other_quantity(stated, spec.unit) else f" by {_FACTORS[spec.unit] / _FACTORS[stated]:g}"
    raise findings.error(f"{fault} {cure} If the file is mislabelled, also correct its values{factor} with `scale`.")
