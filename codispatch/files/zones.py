"""The zone of stamps without an offset: by their header, a column beside them, the title, or else the study."""

import re
from datetime import datetime
from functools import lru_cache
from math import isnan
from zoneinfo import ZoneInfo, available_timezones

from codispatch.files.cells import Table
from codispatch.files.dates import OFFSETS_H, read_clock
from codispatch.files.findings import Findings, listed
from codispatch.files.headers import marks_utc, says, terms
from codispatch.model.timeline import HOUR_S

_EUROPEAN = {"cet|cest|mez|mesz": "Europe/Brussels", "eet|eest": "Europe/Helsinki", "wet|west": "Europe/Lisbon"}
_AMERICAN = {"eastern": "EST", "central": "CST", "mountain": "MST", "pacific": "PST"}
_ZONE_COLUMN = re.compile(r"(?:\w+ )?(?:time ?zone|zeitzone|tz|(?:utc|gmt|tz) offset)")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+−]?)(\d\d?(?::?[0-5]\d)?)")
_FIRST_CELLS = 50

_known_zones = lru_cache(available_timezones)


def stamp_zone(name: str, table: Table, setting: str | None, study_zone: str, findings: Findings) -> str:
    """Of the stamps in the column of this name."""
    if setting:
        return setting
    stated = re.search(r"(?im)\b(?:time ?zone|zeitzone|times? (?:are|in|is))\b(.*)$", table.title)
    zone = _named(name, f"column {name!r}", study_zone, findings, quiet_utc=True)
    zone = zone or _beside(table, study_zone, findings)
    zone = zone or _named(stated[1] if stated else "", "the title", study_zone, findings)
    if not zone:
        findings.note(f"stamps without an offset are read as {study_zone} time. Set `timezone` if they are not.")
    findings.settings["timezone"] = zone or study_zone
    return zone or study_zone


def _named(text: str, place: str, study_zone: str, findings: Findings, *, quiet_utc: bool = False) -> str:
    if named := [zone for zone in dict.fromkeys(re.findall(r"[A-Z]\w+/[\w/+-]+", text)) if zone in _known_zones()]:
        if len(named) > 1:
            raise findings.error(f"{place} names the zones {listed(named)}. Choose with `where`, or set `timezone`.")
        zone = named[0]
    elif re.search(r"(?:UTC|GMT) ?[-+−] ?[0:]*[1-9]|(?:UTC|GMT) ?/ ?BST", text, re.IGNORECASE):
        raise findings.error(f"{place} names an offset, which may or may not hold in summer. Set `timezone`.")
    elif marks_utc(text):
        zone = "UTC"
    elif not (zone := next((zone for short, zone in _EUROPEAN.items() if says(text, short)), "")):
        short = re.findall(r"(?<![A-Za-z])[A-Z]{3,4}(?![A-Za-z])", text) + terms(text).upper().split()[-1:]
        short += [own for region, own in _AMERICAN.items() if says(text, f"{region} (?:standard |daylight )?time")]
        _check_offsets({own: HOUR_S * OFFSETS_H[own] for own in short if own in OFFSETS_H}, place, study_zone, findings)
    if zone and not (zone == "UTC" and quiet_utc):
        findings.note(f"stamps are read as {zone} time, as {place} suggests. Set `timezone` if they are not.")
    return zone


def _beside(table: Table, study_zone: str, findings: Findings) -> str:
    """By a column that gives each row's zone, or its offset."""
    column = next((own for own in table.columns if _ZONE_COLUMN.fullmatch(terms(own.name)) and own.sample), None)
    if column is None:
        return ""
    cells, place = [cell[:60] for cell in column.distinct[0][:_FIRST_CELLS]], f"column {column.name!r}"
    offsets_s = {cell: offset_s for cell in cells if (offset_s := _offset_s(cell)) is not None}
    if offsets_s and not any(offsets_s.values()):
        return _named("UTC", place, study_zone, findings)
    if offsets_s and not any(says(cell, short) for cell in offsets_s for short in _EUROPEAN):
        _check_offsets(offsets_s, place, study_zone, findings)
        return ""
    return _named(" ".join(cells), place, study_zone, findings)


def _offset_s(cell: str) -> float | None:
    if found := _OFFSET.fullmatch(cell):
        cell = (found[1] or "+") + found[2]
    offset_s = read_clock(f" 00:00 {cell.upper()}").offset_s
    return None if isnan(offset_s) else offset_s


def _check_offsets(offsets_s: dict[str, float], place: str, study_zone: str, findings: Findings) -> None:
    """Publishers write EST for New York's clock in summer too, so such a name can only contradict a zone."""
    own = (datetime(2024, month, 15, tzinfo=ZoneInfo(study_zone)).utcoffset() for month in (1, 7))
    if not set(offsets_s.values()) <= {offset.total_seconds() for offset in own if offset is not None}:
        raise findings.error(
            f"{place} names {listed(list(offsets_s))}, which is not the time in {study_zone}. Set `timezone`."
        )
