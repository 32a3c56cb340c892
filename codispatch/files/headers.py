"""What a column's name says: its unit, its time zone, and which end of the interval it stamps."""

import re

from codispatch.files.findings import Findings
from codispatch.files.table import words

KILO = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "Wh": 1e-3, "kWh": 1.0, "MWh": 1e3}
"""Factors to kW or kWh."""

_SPELLED = {"watt": "W", "kilowatt": "kW", "megawatt": "MW"}
_UNITS = {unit.lower(): unit for unit in KILO} | _SPELLED | {f"{word}s": unit for word, unit in _SPELLED.items()}
_NOT_ACTIVE_POWER = re.compile(
    r"\b(?:[gt]wh?|[km]?var?h?|[km]?wp|w ?m ?[2²]|per [km]?wh|[km]?wh (?:per )?h|\w*watt hours?)\b"
)
_MONEY = {"eur", "usd", "gbp", "chf", "dkk", "nok", "sek", "aud", "price"}
_CENTS = {"c", "ct", "cts", "cent", "cents", "eurocent", "p", "pence", "rp", "rappen", "øre", "öre", "ore"}
_END = {"end", "ends", "ending", "ended", "endtime", "until", "to", "stop", "bis", "ende", "tot", "fin"}
_START = {"start", "starts", "starting", "starttime", "begin", "beginning", "from", "von", "beginn", "van"}


def _terms(name: str) -> list[str]:
    """The words of a name, with those of `intervalEnd`, `HourUTC` and `loadkWh` apart."""
    name = re.sub(r"(?<![A-Z])([kKM][wW][hH]?|W[hH])(?![a-z])", lambda unit: f" {unit[0].lower()} ", name)
    return words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).split()


def marks_end(name: str) -> bool:
    return not _END.isdisjoint(_terms(name)) and not marks_start(name)


def marks_start(name: str) -> bool:
    return not _START.isdisjoint(_terms(name))


def marks_issue(name: str) -> bool:
    return not {"issued", "issue"}.isdisjoint(_terms(name))


def marks_utc(name: str) -> bool:
    return not {"utc", "gmt"}.isdisjoint(_terms(name))


def stamp_zone(name: str, setting: str | None, study_zone: str, findings: Findings) -> str:
    """The zone of stamps that have no offset, in the column of this name."""
    if setting:
        return setting
    if re.search(r"(?:UTC|GMT) ?[-+−] ?[0:]*[1-9]", name, re.IGNORECASE):
        raise findings.error(f"column {name!r} names an offset, which may or may not hold in summer. Set `timezone`.")
    if marks_utc(name):
        return "UTC"
    findings.note(f"stamps without an offset are read as {study_zone} time. Set `timezone` if they are not.")
    return study_zone


def power_unit(name: str, setting: str | None, findings: Findings) -> str | None:
    """One of `KILO`, or None if neither the study nor the header gives a unit."""
    terms = _terms(name)
    named = {_UNITS[term] for term in terms if term in _UNITS}
    foreign = _NOT_ACTIVE_POWER.search(" ".join(terms)) or not _MONEY.isdisjoint(terms) or re.search("[€$£%]", name)
    if not setting and (foreign or len(named) > 1):
        raise findings.error(f"column {name!r} names no single unit of power or energy. Check `column`, or set `unit`.")
    return _chosen(name, named, setting, findings)


def price_unit(name: str, setting: str | None, findings: Findings) -> str | None:
    """`per_kWh` or `per_MWh`, or None if neither the study nor the header gives a unit."""
    terms = _terms(name)
    named = {f"per_{_UNITS[term]}" for term in terms if term in _UNITS}
    if not setting and (len(named) > 1 or named - {"per_kWh", "per_MWh"}):
        raise findings.error(f"column {name!r} is not clearly a price per kWh or MWh. Check `column`, or set `unit`.")
    if not setting and ("¢" in name or not _CENTS.isdisjoint(terms)):
        raise findings.error(f"column {name!r} seems to be in cents. Set `unit`, and `scale: 0.01` if it is.")
    return _chosen(name, named, setting, findings)


def _chosen(name: str, named: set[str], setting: str | None, findings: Findings) -> str | None:
    if setting and named and setting not in named:
        findings.note(f"column {name!r} is read as {setting}, as `unit` says, although its name says otherwise.")
    return setting or next(iter(named), None)
