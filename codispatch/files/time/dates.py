"""Parse one date, or one time of day, in any of its usual spellings."""

import re
from datetime import date
from functools import lru_cache
from math import nan
from typing import NamedTuple

from codispatch.model.timeline import DAY_S, HOUR_S

_MONTHS = (
    "JAN|JÄN|GEN|ENE", "FEB|FÉV|FEV", "MAR|MÄR|MRZ|MAA|MRT", "APR|AVR|ABR", "MAY|MAI|MEI|MAG|MAJ", "JUN|JUIN|GIU",
    "JUL|JUIL|LUG", "AUG|AOÛ|AOU|AGO", "SEP|SET", "OCT|OKT|OTT|OUT", "NOV", "DEC|DEZ|DÉC|DIC|DES",
)  # fmt: skip
_MONTH = rf"(?:{'|'.join(_MONTHS)})[A-Z]{{0,7}}\.?"
_DAY = r"[0-3]?\d"
_YEAR = r"(?:\d{4}|\d\d)"
WEEKDAY = r"(?:[A-Z]{2,10}\.?,? )?"
DATE = (
    rf"\d{{4}}[-/.年] ?(?:{_DAY}[-/.月] ?|{_MONTH}[-/ ]){_DAY}日?|{_DAY}[-/.] ?{_DAY}[-/.] ?{_YEAR}"
    rf"|{_DAY}(?:\.|ST|ND|RD|TH)?[-/ ]?{_MONTH},?[-/ ]?{_YEAR}|{_MONTH}[-/ ]{_DAY}(?:ST|ND|RD|TH)?,?[-/ ]{_YEAR}"
)
"""A pattern for a date in capitals, which both Python and Arrow understand."""

DATE_LIKE = re.compile(
    rf"'?(?:\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?,? )?{WEEKDAY}(?:{DATE})(?!\d|[,.]\d|-\d+(?![\d:]))"
    r"|(?:19|20)\d\d[01]\d[0-3]\d[T:_ ]\d",
    re.IGNORECASE,
)
CLOCK_LIKE = re.compile(r"[0-2]?\d(?::[0-5]\d|H[0-5]\d$| ?[AP]M$)", re.IGNORECASE)

_CLOCK = re.compile(
    r"\.?(?:(?:[T_:@,; -]+(?:AT |UM |KL\.? )?)(?P<hour>\d\d?)(?:[:.H]?(?P<minute>[0-5]\d)"
    r"(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?|(?= ?[AP]\.? ?M)|(?<=T\d\d))"
    r" ?(?:(?P<half>[AP])\.? ?M\.?|UHR|H)?)?"
    r" ?(?P<zone>[A-Z]{1,4})? ?(?:(?P<sign>[-+−])(?P<offset_h>[01]?\d)(?::?(?P<offset_min>[0-5]\d))?)?"
    r" ?(?:[(\[](?P<remark>[^()]{1,60})[)\]]|UTC)?"
)
_UTC = ("Z", "UTC", "GMT", "UT")
ABBREVIATIONS: dict[str, float] = {
    "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3,
    "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10, "JST": 9,
    "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "AKST": -9, "AKDT": -8,
}  # fmt: skip
"""The hours ahead of UTC that each usually stands for."""

_OFFSETS_H = dict.fromkeys(_UTC, 0.0) | ABBREVIATIONS
_EPOCH = date(1970, 1, 1).toordinal()


class Day(NamedTuple):
    """A date as days since 1970, under each order of its parts. It is NaN under an order that gives no valid date."""

    day_first: float = nan
    month_first: float = nan
    year_first: float = nan
    swapped: float = nan  # of a date that starts with its year, with day and month exchanged where that is possible
    early: bool = False  # whether a year such as 0014 was taken for 2014


class Clock(NamedTuple):
    """A time of day in seconds since midnight, and its offset from UTC. Each is NaN if it is not known."""

    seconds: float = nan
    offset_s: float = nan
    abbreviated: bool = False  # whether the offset is that of a name such as CET


def _days_since_1970(year: str, month: str, day: str) -> float:
    """Return the days since 1970, or NaN for no valid date. A year of two digits is from 1970 to 2069."""
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return nan
    number = int(year)
    if number < 100:
        number += 1900 if number >= 70 and len(year) == 2 else 2000
    try:
        return date(number, int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return nan


@lru_cache(maxsize=2**14)
def read_day(text: str) -> Day:
    """Parse a text that `DATE` matches, or one of eight digits."""
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"\d+", text)
    named = (number for number, names in enumerate(_MONTHS, start=1) if re.search(rf"(?<![A-Z])(?:{names})", text))
    month = next(map(str, named), None) if len(parts) == 2 else None
    early = any(len(part) == 4 and part.startswith("00") for part in parts)
    if month:
        year, day = parts if len(parts[0]) == 4 else parts[::-1]
        days = _days_since_1970(year, month, day)
        return Day(days, days, days, early=early)
    if len(parts) != 3:
        return Day()
    first, second, third = parts
    if len(first) == 4:
        days = _days_since_1970(first, second, third)
        return Day(days, days, days, swapped=_days_since_1970(first, third, second), early=early)
    year_first = _days_since_1970(first, second, third) if len(second) == len(third) == 2 else nan
    return Day(_days_since_1970(third, second, first), _days_since_1970(third, first, second), year_first, early=early)


@lru_cache(maxsize=2**14)
def read_clock(text: str) -> Clock:
    """Parse what follows the date in a stamp. An empty text is midnight."""
    match = _CLOCK.fullmatch(re.sub("  +", " ", text)) if len(text) < 120 else None
    if not match or (match["zone"] and match["zone"] not in _OFFSETS_H):
        return Clock()
    hour = int(match["hour"] or 0)
    if match["half"]:
        if hour > 12:
            return Clock()
        hour = hour % 12 + 12 * (match["half"] == "P")
    seconds = HOUR_S * hour + 60 * int(match["minute"] or 0) + float((match["second"] or "0").replace(",", "."))
    if seconds > DAY_S:
        return Clock()
    if match["sign"]:
        offset_s = HOUR_S * int(match["offset_h"]) + 60 * int(match["offset_min"] or 0)
        return Clock(seconds, offset_s if match["sign"] == "+" else -offset_s)
    zone = match["zone"] or match["remark"]
    if not zone:
        return Clock(seconds)
    return Clock(seconds, HOUR_S * _OFFSETS_H[zone], zone not in _UTC) if zone in _OFFSETS_H else Clock()
