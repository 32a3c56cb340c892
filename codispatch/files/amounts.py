"""Numbers with their unit, which may stand in the header, in each cell, in a column of its own or in a title."""

import re

import numpy as np

from codispatch.files import headers
from codispatch.files.cells import Column, Table
from codispatch.files.clock import Quantity
from codispatch.files.findings import Findings, listed
from codispatch.files.numbers import read_numbers
from codispatch.model.arrays import FloatArray
from codispatch.model.schema.inputs import ForecastFile, PowerFile, PriceFile, SeriesFile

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
_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)


def unit_column(table: Table) -> Column | None:
    found = (column for column in table.columns if _UNIT_COLUMN.fullmatch(headers.terms(column.name)))
    return table.kept("unit column", lambda: next(found, None))


def read_amounts(column: Column, table: Table, decimal: str | None, findings: Findings) -> tuple[FloatArray, str]:
    """The numbers, and the column's name with any unit that its rows give. Mixed units are brought to the first."""
    units = None if headers.units_in(column.name) else unit_column(table)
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


def unit_of(name: str, table: Table, spec: SeriesFile, findings: Findings) -> tuple[Quantity, float]:
    """What a column of this name measures, and the factor to kW, kWh or a price per kWh."""
    if not isinstance(spec, PowerFile | ForecastFile | PriceFile):
        return "level", 1.0
    is_price = isinstance(spec, PriceFile)
    read = headers.price_unit if is_price else headers.power_unit
    unit = read(name, spec.unit, findings)
    if not unit and (stated := title_unit(table)) and is_price == headers.marks_money(stated):
        unit = read(stated, None, findings)
        findings.note(f"column {name!r} is read as {unit}, as the title says. Set `unit` if it is not.")
    if not unit:
        if not is_price and headers.says(name, "energy|energie|energia|énergie"):
            raise findings.error(f"column {name!r} holds energy, but in no stated unit. Set `unit` to Wh, kWh or MWh.")
        default = "a price per kWh" if is_price else "mean power in kW"
        findings.note(f"column {name!r} names no unit, and is read as {default}. Set `unit` if it is not.")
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


def check_price(per_kwh: FloatArray, name: str, findings: Findings) -> None:
    """Exchanges often name the currency alone. In these currencies, no kWh costs several units on average."""
    strong = headers.says(name, "eur|euro|usd|gbp|chf|aud|cad") or re.search("[€$£]", name)
    sizes = np.abs(per_kwh[np.isfinite(per_kwh)])
    if strong and not headers.units_in(name) and len(sizes) and sizes.mean() > PLAUSIBLE_PER_KWH:
        findings.fault(
            f"column {name!r} names no unit, and {sizes.mean():.4g} on average is hardly a price per kWh. "
            "Set `unit` to per_MWh, cents_per_kWh or per_kWh."
        )


def title_unit(table: Table) -> str | None:
    """The one unit that the title gives for the values. `5 kW` there is a rating, and no such unit."""
    found = _TITLE_UNIT.findall(table.title)
    return found[0] if len({unit.casefold() for unit in found}) == 1 else None
