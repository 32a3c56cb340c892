"""Read what a column's name says: its unit, its direction, and which end of the interval it stamps."""

import re
from functools import lru_cache

from codispatch.files.table.cells import words

KILO = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "Wh": 1e-3, "kWh": 1.0, "MWh": 1e3}
"""Factors to kW or kWh."""
PER_KWH = {"per_kWh": 1.0, "per_MWh": 1e-3, "cents_per_kWh": 0.01}  # Factors to a price per kWh.

_UNITS = {unit.lower(): unit for unit in KILO}
_FOREIGN = r"[gt]wh?|[km]?var?h|[km]va|[km]?var|[kmg]j|joules?|\w*btu|therms?|kcal|m[3³]"
_PER_AREA = r"[km]?wh? ?(?:per )?m ?[2²]"
_UNCLEAR = r"[km]?wp|per [km]?wh|[km]?wh? (?:per )?(?:h|hrs?|hours?)|[km]?wh per (?:d|day)"
_UNCLEAR_ALONE = r"va|hp|amps|amperes?|volts?"
_RATING = r"(?i)(?<![^\W_])(?:\d+|\d+[.,]\d+ ?|\d+ (?=[km]wp))[km]w[hp]?(?![^\W_])"
_MILLIWATT = r"(?<![A-Za-z])mWh?(?![A-Za-z])"
_MULTIPLE = (
    r"(?i)[\[(] ?[x×]? ?(?:10+|0[.,]0*1|10\^\d|1[,.]000) ?[km]?wh? ?[)\]]|[万千]|thousand|million|\btsd\b"
    r"|(?<![^\W_])[x×*] ?(?:10+|0[.,]0*1|1[,.]000)\b"
)
_SPELLINGS = {
    r"(?i)(?<![^\W_])([km])[ _-](wh?)(?![^\W_])": r"\1\2",  # As a change of case to words leaves kWh.
    r"(?i)\bк ?вт": "kW",
    r"(?i)\bмвт": "MW",
    r"(?i)\bвт": "W",
    r"W[ ·⋅*.-]?ч\b": "Wh",
    r"(?i)(?<![a-z])([km]?w)[·⋅*-](?:h|hrs?|hours?)(?![a-z])": r"\1h",
    r"(?i)([km]wh)(?:rs?|s|el?)(?![a-z])": r"\1",
    r"(?i)(?<![a-z])([km]w)(?:el?|[ad]c)(?![a-z])": r"\1",
    r"(?<=[A-Z]{3})([KM]WH?)(?![A-Za-z])": r" \1",
    r"(?i)(?<=power)w(?![a-z])|(?<=energy)wh(?![a-z])": r" \g<0>",
}
_BRACKETED = r"\[ ?[^\W\d_]{1,5} ?\]|\((?:[AVJ]|°\w)\)"
MONEY = (
    r"eur|euro|usd|gbp|chf|dkk|nok|sek|aud|cad|pln|czk|\w*price\w*|\w*preis\w*|prijs|prix|pris|precio|prezzo|lmp|rrp"
)
_START = r"start\w*|begin\w*|anfang\w*|from|von|ab|van|fra|från|d[ée]but|inicio|inizio|desde"
_END = (
    r"end(?:s|e|ed|ing|time|date|zeit\w*|datum)?|eind\w*|until|to|till?|stop\w*|bis|tot|fine?|hasta|slut\w*|finish\w*"
)
_IMPORT = (
    r"import\w*|from grid|grid supply|offtake|purchased?|delivered|consumption|consumed|\w*bezug|verbrauch|afname"
    r"|levering|verbruik|pr[ée]l[èe]vement|soutirage|consommation|prelievo|1 8 \d|1 29 0"
)
_EXPORT = (
    r"export\w*|to grid|feed ?in|sold|returned|received|\w*einspeisung|inje[ck]ti\w+|teruglevering|immissione"
    r"|2 8 \d|2 29 0"
)


@lru_cache(maxsize=2**15)
def terms(name: str) -> str:
    """Return the words of a name, with `intervalEnd`, `UTCStart` and `loadkWh` split and units abbreviated."""
    for spelling, usual in _SPELLINGS.items():
        name = re.sub(spelling, usual, name)
    unit = r"(?<![A-Z])([kKM][wW][hH]?|W[hH]|[kKM]VA[rR]?h?|SoC)(?![a-z])"
    name = re.sub(unit, lambda match: f" {match[0].lower()} ", name)
    name = words(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name))
    spelled = r"\b(?:(kilo|mega|giga) ?)?watts?(?: ?(h|hrs?|hours?|stunden?))?\b"
    return re.sub(spelled, lambda match: f"{(match[1] or '')[:1]}w{'h' * bool(match[2])}", name)


def says(name: str, pattern: str) -> bool:
    """Tell whether some whole words of the name match the regular expression."""
    return bool(re.search(rf"\b(?:{pattern})\b", terms(name)))


def marks_end(name: str) -> bool:
    """Tell whether the name speaks of an end, and not of a start."""
    return says(name, _END) and not marks_start(name)


def marks_start(name: str) -> bool:
    """Tell whether the name speaks of a start."""
    return says(name, _START)


def marks_issue(name: str) -> bool:
    """Tell whether the name is that of a forecast's time of issue."""
    return says(name, "issued?")


def marks_utc(name: str) -> bool:
    """Tell whether the name says UTC or GMT."""
    return says(name, "utc|gmt")


def marks_money(name: str) -> bool:
    """Tell whether the name speaks of a price or a currency."""
    return says(name, MONEY) or bool(re.search(r"(?i)[€$£¢]|/ ?[km]wh", name)) or says(name, "per [km]wh")


def direction(name: str) -> int:
    """Return 1 for what is drawn from the grid, -1 for what is fed into it, and 0 if the name does not say."""
    return -1 if says(name, _EXPORT) else int(says(name, _IMPORT))


def units_in(name: str) -> set[str]:
    """Return the units of `KILO` that the name contains."""
    return {_UNITS[term] for term in terms(name).split() if term in _UNITS}


def without_rating(name: str) -> str:
    """Remove the size of a plant, as in `Wallbox 11kW` or `PV 5 kWp`, which says nothing about the values' unit."""
    return name if names_multiple(name) else re.sub(_RATING, " ", name)


def names_multiple(name: str) -> bool:
    """Tell whether the name gives a factor with its unit, as in `(1000 kWh)` or `MWh x 1000`."""
    return bool(units_in(name) and re.search(_MULTIPLE, name))


def names_foreign_unit(name: str) -> bool:
    """Tell whether the name gives a unit that is not in `KILO`, such as GW, kvar or 1000 kWh."""
    is_foreign = says(name, _PER_AREA) or (says(name, _FOREIGN) and not units_in(name))
    return is_foreign or names_multiple(name) or bool(re.search(_MILLIWATT, name))


def names_unclear_unit(name: str) -> bool:
    """Tell whether the name gives something that may be a unit, but is no clear one of power or energy."""
    unknown = not units_in(name) and (re.search(_BRACKETED, name) or says(name, _UNCLEAR_ALONE))
    unclear = says(name.replace("/", " per "), f"{_UNCLEAR}|{_FOREIGN}")
    return bool(unknown or unclear or marks_money(name) or "%" in name)
