"""Numbers with their unit, which may stand in the header, in each cell, in a column of its own or in a title."""

import re

import numpy as np

from codispatch.files import headers
from codispatch.files.cells import Column, Table
from codispatch.files.clock import Quantity
from codispatch.files.findings import Findings, listed
from codispatch.files.numbers import read_numbers
from codispatch.model.arrays import FloatArray
from codispatch.model.schema.inputs import ForecastFile, PowerFile, PriceFile, SeriesFile, ShapeFile

PLAUSIBLE_PER_KWH = 5

_MONEY = r"[€$£¢]|eur|usd|gbp|chf|dkk|nok|sek|ct?|p"
_UNIT = rf"(?i:(?:(?:{_MONEY}) ?/ ?)?[kmg]?(?:wh?|var?h?)|{_MONEY}|%|°c|w/m[2²]|m?[av])"
_WITH_UNIT = rf"^(?P<sign>[-−]?)(?P<money>[€$£]?) ?(?P<number>.*?\d)[ \x{{a0}}]?(?P<unit>{_UNIT})?$"
_SHOWS_UNIT = re.compile(rf"[-−]?[€$£].*|.*\d\s?{_UNIT}")
_UNIT_COLUMN = re.compile(r"(?:\w+ )?(?:units?|uom|\w*einheit|eenheid|unit[éeà]|unidad|enh?[eh]+[td])(?: of \w+)?")
_TITLE_UNIT = re.compile(
    r"(?im)(?:\bin|unit[sé]?|einheit|eenheid|[(\[]|(?<![\d\t])\t(?=[km]?wh?(?:\t|$)))"
    r"[ \t:=]{0,9}((?:[^\s(\[]{1,5} ?/ ?)?[km]?wh?)\b(?!/)"
)
_LABEL_UNIT = re.compile(rf"(?i)(?:^|[(\[]|(?<=[a-z])[_ ])((?:(?:{_MONEY}) ?/ ?)?(?:[km]wh?|wh|(?<!^)(?<! )w))[)\]]?$")
_ENERGY = r"energy|[eé]nergi[ea]|usage|volume|quantity|\w*menge|\w*verbrauch|verbruik|yield|\w*ertrag"
_MEASURED = 100  # A column with so many different values was not typed in.
_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)


def unit_column(table: Table) -> Column | None:
    found = (column for column in table.columns if _UNIT_COLUMN.fullmatch(headers.terms(column.name)))
    return table.kept("unit column", lambda: next(found, None))


def read_amounts(
    column: Column, table: Table, decimal: str | None, findings: Findings, *, own_cells: bool = False
) -> tuple[FloatArray, str]:
    """The numbers, and the column's name with any unit that its rows give. Mixed units are brought to the first.

    With `own_cells`, a column of units is not consulted.
    """
    units = None if own_cells or headers.units_in(column.name) else unit_column(table)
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


def without_sentinels(values: FloatArray, column: Column, findings: Findings) -> FloatArray:
    """Loggers write −999 or −9999 for no value. It is taken so if no other value comes near it."""
    marked = np.isin(values, _SENTINELS)
    if not marked.any() or (values[~marked] < values[marked].max() / 2).any():
        return values
    findings.warn(f"{values[marked][0]:g} in {column.name!r} is taken as a mark for no value.", column.lines[marked])
    return np.where(marked, np.nan, values)


def unit_of(
    name: str, values: FloatArray, table: Table, spec: SeriesFile, findings: Findings
) -> tuple[Quantity, float]:
    """What a column of this name measures, and the factor to kW, kWh or a price per kWh."""
    if not isinstance(spec, PowerFile | ForecastFile | PriceFile):
        return "level", 1.0
    is_price = isinstance(spec, PriceFile)
    read = headers.price_unit if is_price else headers.power_unit
    unit = read(name, spec.unit, findings)
    for place, stated in () if unit else (_label_unit(table), ("the title", title_unit(table))):
        if not unit and stated and is_price == headers.marks_money(stated):
            unit = read(stated, None, findings)
            findings.note(f"column {name!r} is read as {unit}, as {place} says. Set `unit` if it is not.")
    if not unit:
        sizes = np.abs(values[np.isfinite(values)])
        if doubt := _price_doubt(sizes * abs(spec.scale)) if is_price else _power_doubt(name, sizes, table, spec):
            raise findings.error(f"column {name!r} names no unit, and {doubt}")
        default = "a price per kWh" if is_price else "mean power in kW"
        findings.note(f"column {name!r} names no unit, and is read as {default}. Set `unit` if it is not.")
        findings.unit_guessed = True
    unit = unit or ("per_kWh" if is_price else "kW")
    # Columns in different units have no one setting.
    findings.settings["unit"] = unit if findings.settings.get("unit", unit) == unit else None
    if unit == "cents_per_kWh" and not spec.unit:
        if spec.scale == 0.01:
            raise findings.error(f"column {name!r} is read as cents already. Leave `scale` out.")
        findings.note(f"column {name!r} is in cents, and is divided by 100.")
    if is_price:
        return "level", headers.PER_KWH[unit]
    return "energy" if unit.endswith("h") else "power", headers.KILO[unit]


def _price_doubt(sizes: FloatArray) -> str:
    """Exchanges often name the currency alone, or not even that."""
    if not len(sizes) or sizes.mean() <= PLAUSIBLE_PER_KWH:
        return ""
    return f"{sizes.mean():.4g} on average may be no price per kWh. Set `unit` to per_MWh, cents_per_kWh or per_kWh."


def _power_doubt(name: str, sizes: FloatArray, table: Table, spec: SeriesFile) -> str:
    """What in the file speaks against mean power in kW, if anything does. With a `scale`, any size may be right."""
    if headers.says(name, _ENERGY) and not headers.says(name, r"power|\w*leistung"):
        return "seems to hold energy. Set `unit` to Wh, kWh or MWh, or to kW if it is power."
    if isinstance(spec, ShapeFile) or abs(spec.scale) != 1:
        return ""
    if headers.marks_other_quantity(name):
        return "seems to hold neither power nor energy. Check `column`, or set `unit`."
    if table.values:
        return "a row for each day mostly holds energy. Set `unit` to kWh, Wh or kW."
    if sizes.max(initial=0) >= 1000 and not (sizes % 1).any() and len(np.unique(sizes)) >= _MEASURED:
        return f"whole numbers up to {sizes.max():,.0f} may well be W or Wh. Set `unit` to W, Wh or kW."
    return ""


def _label_unit(table: Table) -> tuple[str, str | None]:
    """The unit that all rows give in a column of text, such as `kWh`, `Import (kWh)` or `sensor.power_w`."""

    def find() -> tuple[str, str | None]:
        for column in table.columns:
            if column.sample and all(map(_LABEL_UNIT.search, column.sample)):
                found = [_LABEL_UNIT.search(cell[:300]) for cell in column.distinct[0] if cell]
                if len({own and own[1].casefold() for own in found}) == 1 and found[0]:
                    return f"column {column.name!r}", found[0][1]
        return "", None

    return table.kept("label unit", find)


def title_unit(table: Table) -> str | None:
    """The one unit that the title gives for the values. `5 kW` there is a rating, and no such unit."""
    found = _TITLE_UNIT.findall(table.title)
    return found[0] if len({unit.casefold() for unit in found}) == 1 else None
