"""Working days and days off."""

from dataclasses import dataclass
from datetime import date
from functools import cache
from importlib.resources import files

import holidays

from codispatch.model.errors import InputError
from codispatch.model.schema.base import suggestion

NO_HOLIDAYS = "none"

# The tz database links these old names to a zone in another country that keeps the same time.
_LINKED_ABROAD = {
    "Africa/Asmera": "ER",
    "Africa/Timbuktu": "ML",
    "America/Coral_Harbour": "CA",
    "America/Virgin": "VI",
    "Antarctica/South_Pole": "AQ",
    "Atlantic/Jan_Mayen": "SJ",
    "Iceland": "IS",
    "Pacific/Johnston": "UM",
    "Pacific/Ponape": "FM",
    "Pacific/Truk": "FM",
    "Pacific/Yap": "FM",
}
# These are linked to a city too, but name a time that several countries keep.
_NAMES_OF_TIMES = ("CET", "MET", "EET", "WET", "EST", "MST", "HST", "EST5EDT", "CST6CDT", "MST7MDT", "PST8PDT")


@dataclass(frozen=True)
class Calendar:
    """The working days of a region.

    `region` is a country's ISO 3166 code, optionally with a subdivision as in DE-BW, or "none".
    """

    region: str = NO_HOLIDAYS
    days_off: frozenset[date] = frozenset()

    def __post_init__(self) -> None:
        if self.region != NO_HOLIDAYS:
            _holidays(self.region)

    def is_holiday(self, day: date) -> bool:
        """Return whether the day is a public holiday in the region."""
        return self.region != NO_HOLIDAYS and day in _holidays(self.region)

    def is_working_day(self, day: date) -> bool:
        """Return whether the day is neither on a weekend, nor a public holiday, nor one of `days_off`."""
        if day in self.days_off:
            return False
        return day.weekday() < 5 if self.region == NO_HOLIDAYS else _holidays(self.region).is_working_day(day)


def region_of(zone: str) -> str:
    """Return the country that a time zone is named for, or "none" if there is none with known holidays."""
    country = _countries_by_zone().get(zone, "")
    return country if hasattr(holidays, country) else NO_HOLIDAYS


@cache
def _countries_by_zone() -> dict[str, str]:
    """Read each zone's country from the tz database. An old name, such as Asia/Calcutta, gets that of its new one."""
    folder = files("tzdata") / "zoneinfo"
    zones = [line.split("\t") for line in (folder / "zone.tab").read_text("utf-8").splitlines() if line[:1] != "#"]
    links = [line.split() for line in (folder / "tzdata.zi").read_text("utf-8").splitlines() if line[:2] == "L "]
    countries = {name: country for country, _, name, *_ in zones}
    linked = {name: countries.get(target, "") for _, target, name in links if name not in _NAMES_OF_TIMES}
    return linked | _LINKED_ABROAD | countries


@cache
def _holidays(region: str) -> holidays.HolidayBase:
    """Look up the holidays of a region, whose code may be written in any case."""
    country, _, subdivision = region.upper().partition("-")
    try:
        national = holidays.country_holidays(country)
    except (NotImplementedError, TypeError):  # The package also has constants with names such as MON.
        raise _unknown_region(region, list(holidays.list_supported_countries(include_aliases=False))) from None
    if not subdivision:
        return national
    spellings = {name.upper(): name for name in (*national.subdivisions_aliases, *national.subdivisions)}
    if subdivision not in spellings:
        raise _unknown_region(region, [f"{country}-{name}" for name in national.subdivisions] or [country])
    return holidays.country_holidays(country, subdiv=spellings[subdivision])


def _unknown_region(region: str, choices: list[str]) -> InputError:
    return InputError(
        f"no holidays are known for {region!r}. Give a code such as DE or DE-BW, or none. {suggestion(region, choices)}"
    )
