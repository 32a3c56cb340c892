"""Working days and days off."""

from dataclasses import dataclass
from datetime import date
from functools import cache
from importlib.resources import files

import holidays

from codispatch.model.errors import InputError
from codispatch.model.schema.base import suggestion

NO_HOLIDAYS = "none"


@dataclass(frozen=True)
class Calendar:
    """`region` is a country's ISO 3166 code, optionally with a subdivision as in DE-BW, or "none"."""

    region: str = NO_HOLIDAYS
    days_off: frozenset[date] = frozenset()

    def __post_init__(self) -> None:
        if self.region != NO_HOLIDAYS:
            _holidays(self.region)

    def is_holiday(self, day: date) -> bool:
        return self.region != NO_HOLIDAYS and day in _holidays(self.region)

    def is_working_day(self, day: date) -> bool:
        if day in self.days_off:
            return False
        return day.weekday() < 5 if self.region == NO_HOLIDAYS else _holidays(self.region).is_working_day(day)


def region_of(zone: str) -> str:
    """The country that a time zone is named for, if its holidays are known."""
    for line in files("tzdata").joinpath("zoneinfo/zone.tab").read_text(encoding="utf-8").splitlines():
        fields = line.split("\t")
        if fields[2:3] == [zone] and hasattr(holidays, fields[0]):
            return fields[0]
    return NO_HOLIDAYS


@cache
def _holidays(region: str) -> holidays.HolidayBase:
    country, _, subdivision = region.upper().partition("-")
    try:
        return holidays.country_holidays(country, subdiv=subdivision or None)
    except NotImplementedError:
        known = holidays.list_supported_countries(include_aliases=False)
        choices = [f"{country}-{part}" for part in known[country]] if country in known else list(known)
        raise InputError(
            f"no holidays are known for {region!r}. Give a code such as DE or DE-BW, or none. "
            + suggestion(region, choices or [country])
        ) from None
