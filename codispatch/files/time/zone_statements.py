"""Find what a file says about its time zone: in headers, stamps or a column, around the table, or in its name."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from itertools import zip_longest
from zoneinfo import ZoneInfo, available_timezones

from codispatch.files.table.cells import Column, Table, words
from codispatch.files.table.headers import says, terms
from codispatch.files.time.dates import ABBREVIATIONS, DATE
from codispatch.files.time.moments import start_or_end, untimed_columns
from codispatch.model.arrays import BoolArray
from codispatch.model.timeline import HOUR_S

_ZONE_KEY = r"time ?zone\w*|zeitzone|tijdzone|fuseau horaire|zona horaria|fuso orario|tz\w{0,4}"
_OFFSET_KEY = r"(?:utc|gmt|tz|time ?zone|time) ?offset"
_KEY = f"{_OFFSET_KEY}|{_ZONE_KEY}"
_ZONE_COLUMN = re.compile(rf"(?:\w+ )?(?:{_KEY})(?: \w+)?")
_ABOUT_TIME = rf"{_KEY}|times?(?! series)|timestamps?|stamps?|dates?|hours?|clock|\w*zeit\w*|tijd\w*|heures?"
_BOOKKEEPING = r"exported|generated|created|downloaded|printed|updated|retrieved|erstellt|exportiert"
_LOCAL = r"local\w*|ortszeit|lokal\w*|prevailing"
_ALL_YEAR = (
    r"local standard time|lst|normalzeit|winterzeit|winter ?time|wintertijd"
    r"|(?:no|not|without|ohne|keine)(?: \w+){0,2} (?:dst|daylight|summer ?time|sommerzeit)"
)
_SPELLED_OUT = {
    r"central european summer time": "CEST",
    r"central europe(?:an)?(?: standard)? time|mitteleuropäische\w* zeit": "CET",
    r"eastern european(?: standard)? time": "EET",
    r"western european(?: standard)? time": "WET",
    r"british summer time": "BST",
    r"greenwich mean time": "GMT",
    r"(?:coordinated )?universal time|zulu|(?<=time )z$|utc(?:time|date)\w*|\w*(?:time|date|stamp)utc": "UTC",
    r"aus(?:tralian)? eastern(?: standard)? time": "AEST",
    r"eastern(?: standard| daylight)? time": "EST",
    r"central(?: standard| daylight)? time": "CST",
    r"mountain(?: standard| daylight)? time": "MST",
    r"pacific(?: standard| daylight)? time": "PST",
    r"(?:eastern prevailing time|ept)": "EST EDT",
    r"(?:pacific prevailing time|ppt)": "PST PDT",
}
_ALSO_WORDS = {"WEST", "WET", "EST", "BST", "MST", "CST", "HST", "PST", "MDT", "CDT"}
"""These abbreviations have other meanings, and name a zone only in a text about time, or in brackets."""

_OTHER_ABBREVIATIONS = re.compile(
    r"(?:\bin |[(\[_]|^|(?i:time ))(IST|AST|ADT|NST|NDT|GST|KST|SAST|MSK|HKT|SGT|PKT|WIB|BRT|CLT|[ECW]AT|[ECMP]T)\b"
)
"""Several of these stand for more than one zone, so they are followed only if the study's zone has them."""
_CITY_TIME = re.compile(r"\bin ((?:[A-Z][a-z]+ ){1,2})[Tt]ime\b")
_NORTH_AMERICAN = {"ET": "EST", "CT": "CST", "MT": "MST", "PT": "PST"}

_HOURS = r"(?P<hours>\d\d?(?:\.\d+)?)(?::?(?P<minutes>[0-5]\d))?(?!\d)"
_NAMED_OFFSET = re.compile(rf"(?i)(?<![a-z])(?:UTC|GMT) ?(?P<sign>[-+−]) ?{_HOURS}(?![-_]\d)")
_BRACKETED_OFFSET = re.compile(r"[(\[](?P<sign>[-+−])(?P<hours>\d\d):?(?P<minutes>[0-5]\d)[)\]]")
_BARE_OFFSET = re.compile(r"(?:^|[\s:=])(?P<sign>[-+−]?)(?P<number>\d{1,5}(?:[.:]\d+)?)(?::00)? ?h?$")
_ZONE_NAME = re.compile(r"(?i)[a-z]+(?:/[\w+-]+){1,2}")
_SURELY_A_ZONE = re.compile(r"Z|(?:UTC|GMT)\S*|[CE]ES?T|[ECMP][SD]T|[-+]\d\d:\d\d|[A-Z][a-z]+/[A-Z][a-z][\w/]+")
_MOST_CELLS = 50


@dataclass(frozen=True)
class ZoneStatement:
    """One place at which a file speaks of its zone. It is false if the text turns out to name none."""

    place: str
    text: str
    zones: tuple[str, ...] = ()  # names from the time zone database
    offsets_s: tuple[float, ...] = ()  # each of which may hold all year, or be one season's of a changing clock
    standard_time: bool = False  # whether it says that the clock never changes
    unknown: bool = False  # whether it names a zone that is not understood

    def __bool__(self) -> bool:
        return bool(self.zones or self.offsets_s or self.standard_time or self.unknown)


def zone_statements(column: Column, table: Table, file_name: str, study_zone: str) -> list[ZoneStatement]:
    """Collect what the file says about the zone of the stamps in this column.

    A zone that the column's header names overrules the rest, which may speak of other columns or of the site.
    """
    place = f"column {column.name!r}"
    header = _read_text(place, column.name, study_zone, about_time=True)
    if header.zones or (header.offsets_s == (0,) and says(column.name, "gmt")):
        return [header]
    stated = [header]
    for cell in column.sample[:1]:
        suffix = re.search(r"(?<=[\d ])[(\[]?([A-Za-z]{3,4})[)\]]?$", cell)
        stated.append(_read_text(place, suffix[1] if suffix else "", study_zone, about_time=True))
    for other in untimed_columns(table):
        if not _ZONE_COLUMN.fullmatch(terms(other.name)):
            stated.append(_read_text(f"column {other.name!r}", other.name, study_zone, about_time=False))
    stated.append(_read_text("the file's name", file_name, study_zone, about_time=False))
    stated = [statement for statement in stated if statement]
    stated += _in_zone_columns(table, study_zone)
    stated += _around_the_table(table.title, study_zone)
    if says(column.name, _LOCAL):  # UTC is then the zone of another column.
        return [statement for statement in stated if statement.zones != ("UTC",)]
    return stated


def names_clock(header: str, study_zone: str) -> bool:
    """Tell whether the header of a column of stamps says which clock they are on."""
    return says(header, _LOCAL) or bool(_read_text("", header, study_zone, about_time=True))


@cache
def seasonal_offsets_s(zone: str) -> dict[str, float]:
    """Return a zone's offsets from UTC in January and in July, by their abbreviations."""
    times = [datetime(2024, month, 15, tzinfo=ZoneInfo(zone)) for month in (1, 7)]
    return {f"{time:%Z}": offset.total_seconds() for time in times if (offset := time.utcoffset()) is not None}


@cache
def _zones_by_lower_name() -> dict[str, str]:
    return {zone.lower(): zone for zone in available_timezones()}


def row_zones(column: Column, table: Table, study_zone: str) -> Iterator[tuple[BoolArray, ZoneStatement]]:
    """Yield each zone with its rows, if the table gives the stamps of this column a zone that differs by row."""
    zone_columns = _zone_columns(table)
    if not any(len(_distinct_cells(zones)) > 1 for zones in zone_columns):
        return
    if _read_text("", column.name, study_zone, about_time=True).zones:
        return
    side = start_or_end(column.name) or 1
    fitting = [zones for zones in zone_columns if start_or_end(zones.name) == side] or zone_columns
    zones = max(fitting, key=lambda zones: len(_distinct_cells(zones)))
    for cell in _distinct_cells(zones):
        for statement in _read_key_value(f"column {zones.name!r}", zones.name, cell[:100], study_zone):
            yield zones.among([cell]), statement


def _zone_columns(table: Table) -> list[Column]:
    """Return the columns such as `timezone` or `utc_offset`. One named `zone` may hold price areas, so cells decide."""
    return [
        column
        for column in table.columns
        if _ZONE_COLUMN.fullmatch(terms(column.name))
        or (says(column.name, "zone|offset") and column.mostly(_SURELY_A_ZONE.fullmatch))
    ]


def _distinct_cells(column: Column) -> list[str]:
    return [cell for cell in column.where(~column.blank).distinct[0][:_MOST_CELLS] if cell]


def _in_zone_columns(table: Table, study_zone: str) -> Iterator[ZoneStatement]:
    """Yield the statements in the cells of the columns of zones."""
    for column in _zone_columns(table):
        for cell in _distinct_cells(column):
            yield from _read_key_value(f"column {column.name!r}", column.name, cell[:100], study_zone)


def _around_the_table(title: str, study_zone: str) -> Iterator[ZoneStatement]:
    """Read the lines above and below the table. A line of names may have its values in the next line."""
    place = "the text around the table"
    lines = title.splitlines()
    for line, next_line in zip_longest(lines, lines[1:], fillvalue=""):
        cells = line.split("\t")
        keys = [cell for cell in cells if _ZONE_COLUMN.fullmatch(terms(cell))]
        names_only = len(cells) > 1 and not any(_is_followed_by_value(key, cells, study_zone) for key in keys)
        if keys and names_only and len(cells) == len(next_line.split("\t")):
            for key, value in zip(cells, next_line.split("\t"), strict=True):
                yield from _read_key_value(place, key, value, study_zone) if key in keys else ()
        elif (pair := re.fullmatch(r"([^:=\t;,]*)[:=\t;,]\s*(.*)", line)) and _is_zone_key(pair[1], pair[2]):
            yield from _read_key_value(place, pair[1], pair[2].strip(), study_zone)
        elif "PVGIS" in line:  # It writes all its hourly series in UTC, and does not say so.
            yield ZoneStatement(place, "PVGIS", zones=("UTC",))
        elif statement := _read_text(place, _without_time_of_export(line), study_zone, says(line, _ABOUT_TIME)):
            yield statement


def _is_zone_key(text: str, value: str) -> bool:
    """Tell whether the text is a key whose value is a time zone or an offset."""
    if says(text, "zone") and _SURELY_A_ZONE.fullmatch(value.strip()):
        return True
    return bool(re.search(rf"\b(?:{_KEY})(?: \w+)?$", terms(text)))


def _is_followed_by_value(key: str, cells: list[str], study_zone: str) -> bool:
    """Tell whether the cell after a key is its value, and not the next of a line of names."""
    value = "".join(cells[cells.index(key) + 1 :][:1])
    return says(value, _LOCAL) or any(
        not statement.unknown for statement in _read_key_value("", key, value, study_zone)
    )


def _without_time_of_export(line: str) -> str:
    """Remove the stamp from a line such as `Exported 2024-02-01 10:00 UTC`, whose zone is not that of the data."""
    if not says(line, _BOOKKEEPING):
        return line
    return re.sub(rf"(?i)(?:{DATE})\D{{1,4}}\d\d?:\d\d[\d:.]*(?: ?[AP]M)?\s?\(?[A-Z]{{3,4}}(?:[-+][\d:]+)?", " ", line)


def _read_key_value(place: str, key: str, value: str, study_zone: str) -> Iterator[ZoneStatement]:
    """Read the value of a key such as `timezone` or `utc_offset`. One that is not understood is a statement too."""
    text = f"{key.strip('# ')}: {value}"
    bare = _BARE_OFFSET.fullmatch(value)
    if bare and says(key, "seconds?|secs?|s"):  # A program wrote it, and has applied it to every stamp.
        zone = fixed_zone(_sign(bare) * float(bare["number"].partition(":")[0]))
        yield ZoneStatement(place, text, zones=(zone,), unknown=not zone)
    elif bare:
        offsets_s = _bare_offset_s(bare, study_zone)
        yield ZoneStatement(place, text, offsets_s=offsets_s, unknown=not offsets_s)
    elif statement := _read_text(place, "UTC" if value == "Z" else value, study_zone, about_time=True):
        yield statement
    elif words(study_zone.rpartition("/")[2]) in words(value):
        yield ZoneStatement(place, text, zones=(study_zone,))
    elif words(value) not in ("", "none", "null", "auto") and not says(value, _LOCAL):
        yield ZoneStatement(place, text, unknown=True)


def _sign(match: re.Match[str]) -> int:
    return -1 if match["sign"] in ("-", "−") else 1


def _hours_s(match: re.Match[str]) -> float:
    """Return the size of an offset that is matched as hours and minutes."""
    return HOUR_S * float(match["hours"]) + 60 * int(match["minutes"] or 0)


def _bare_offset_s(match: re.Match[str], study_zone: str) -> tuple[float, ...]:
    """Read 1, -5, 5.5, +01:00 or 0100. Minutes and seconds are written with either sign, so they only confirm."""
    number = match["number"]
    hours = re.fullmatch(_HOURS, number)
    if hours and _hours_s(hours) <= 14 * HOUR_S and not (number.isdigit() and len(number) == 3):
        return (_sign(match) * _hours_s(hours),)
    size = float(number.partition(":")[0])
    offsets_s = seasonal_offsets_s(study_zone).values()
    return tuple(offset_s for offset_s in offsets_s if abs(offset_s) in (size, 60 * size))


def _read_text(place: str, text: str, study_zone: str, about_time: bool) -> ZoneStatement:
    """Find the zones, offsets and abbreviations in a text. One that is `about_time` may also name them less clearly."""
    known = _zones_by_lower_name()
    zones = [known[name.lower()] for name in _ZONE_NAME.findall(text) if name.lower() in known]
    rest = _ZONE_NAME.sub(lambda name: " " if name[0].lower() in known else name[0], text)
    offsets = [*_NAMED_OFFSET.finditer(rest), *_BRACKETED_OFFSET.finditer(rest)]
    offsets_s = [_sign(match) * _hours_s(match) for match in offsets if _hours_s(match) <= 14 * HOUR_S]
    rest = _NAMED_OFFSET.sub(lambda match: " " if _hours_s(match) <= 14 * HOUR_S else match[0], rest)

    study_offsets_s = seasonal_offsets_s(study_zone)
    for name in _abbreviations(rest, about_time):
        if name == "UTC":
            zones.append("UTC")
        else:
            offsets_s.append(study_offsets_s.get(name, HOUR_S * ABBREVIATIONS[name]))
    standard_time = about_time and says(text, _ALL_YEAR)
    unknown = False
    if about_time and not (zones or offsets_s or standard_time or says(text, _LOCAL)):
        names = [_NORTH_AMERICAN.get(name, name) for name in _OTHER_ABBREVIATIONS.findall(rest)]
        cities = [words(city) for city in _CITY_TIME.findall(rest)]
        unknown = not {*names, *cities} <= {*study_offsets_s, words(study_zone.rpartition("/")[2])}
    shown = " ".join(text.split())[:80]
    return ZoneStatement(
        place, shown, tuple(dict.fromkeys(zones)), tuple(dict.fromkeys(offsets_s)), standard_time, unknown
    )


def _abbreviations(text: str, about_time: bool) -> Iterator[str]:
    """Find UTC and the names in `ABBREVIATIONS`, also where they are spelled out."""
    wording = re.sub(_OFFSET_KEY, " ", terms(text))
    for phrase, abbreviation in _SPELLED_OUT.items():
        wording = re.sub(rf"\b(?:{phrase})\b", abbreviation, wording) if about_time else wording
    for word in wording.split():
        name = word.upper()
        if name in _ALSO_WORDS:
            in_capitals = word == name or bool(re.search(rf"(?<![A-Z]){name}(?![A-Za-z])", text))
            ends_header = text.endswith((f"_{word}", f" {word}"))
            bracketed = bool(re.search(rf"[(\[/]{name}[)\]/]", text))
            if bracketed or (about_time and (in_capitals or ends_header)):
                yield name
        elif name in ("UTC", *ABBREVIATIONS):
            yield name


def fixed_zone(offset_s: float) -> str:
    """Return a zone that keeps this offset all year, or an empty text if there is none."""
    hours = offset_s / HOUR_S
    if hours % 1:
        return {4.5: "Asia/Kabul", 5.5: "Asia/Kolkata", 5.75: "Asia/Kathmandu", 9.5: "Australia/Darwin"}.get(hours, "")
    if not -12 <= hours <= 14:
        return ""
    return f"Etc/GMT{-hours:+.0f}" if hours else "UTC"  # The database writes these with the opposite sign.
