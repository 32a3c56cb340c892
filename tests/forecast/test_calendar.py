"""Every region of the holidays package can be chosen, and every time zone gets its own country."""

from datetime import date
from importlib.resources import files

import holidays
import pytest

from codispatch.forecast.calendar import Calendar, region_of
from codispatch.model.errors import InputError


def test_every_subdivision_can_be_chosen_in_any_case():
    for country, subdivisions in holidays.list_supported_countries(include_aliases=False).items():
        for name in subdivisions:
            Calendar(f"{country}-{name}".lower())
    peace_festival = date(2025, 8, 8)
    assert Calendar("DE-Augsburg").is_holiday(peace_festival)
    assert not Calendar("DE-BY").is_holiday(peace_festival)


@pytest.mark.parametrize("region", ["MON", "DE-Ulm", "-"])
def test_an_unknown_region_is_refused(region):
    with pytest.raises(InputError, match="no holidays are known"):
        Calendar(region)


@pytest.mark.parametrize(
    "pairs",
    [
        {"US/Eastern": "US", "Asia/Calcutta": "IN", "Europe/Kiev": "UA", "GB": "GB", "Japan": "JP"},
        {"Europe/Oslo": "NO", "Europe/Amsterdam": "NL", "Iceland": "IS", "Africa/Asmera": "ER", "Pacific/Truk": "FM"},
        {"CET": "none", "EST": "none", "Etc/GMT+1": "none"},
    ],
    ids=["old names", "linked to another country", "no place"],
)
def test_a_zone_has_its_own_country(pairs):
    assert {zone: region_of(zone) for zone in pairs} == pairs


def test_only_the_zones_that_name_no_place_have_no_holidays():
    without = {zone for zone in (files("tzdata") / "zones").read_text().split() if region_of(zone) == "none"}
    times = {"CET", "MET", "EET", "WET", "EST", "MST", "HST", "EST5EDT", "CST6CDT", "MST7MDT", "PST8PDT", "Factory"}
    universal = {"UTC", "UCT", "Universal", "Zulu", "Greenwich"}
    assert {zone for zone in without if not zone.startswith(("Etc/", "GMT"))} == times | universal
