"""Zones, end stamps, the sun, logs of changes and doubled stamps: each is read rightly, or one setting is asked for."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from codispatch.cli.main import main
from codispatch.files.charging_log.reader import read_sessions
from codispatch.files.inspection import inspect_files
from codispatch.files.series import read_power, read_prices, read_pv
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import PowerFile, PriceFile, SessionsFile
from tests.files import exports

BERLIN = "Europe/Berlin"


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def seconds(text):
    return int(pd.Timestamp(text).timestamp())


def table(stamps, values=None, header="time,kW"):
    values = 1 + np.arange(len(stamps)) % 7 if values is None else values
    return "\n".join([header, *(f"{stamp},{value}" for stamp, value in zip(stamps, values, strict=True))]) + "\n"


def hours(first, count, step="h"):
    return pd.date_range(first, periods=count, freq=step)


JULY = table(hours("2025-07-10 12:00", 3))
RECORDS = [{"time": f"2025-07-10T{hour}:00", "kW": hour} for hour in (12, 13, 14)]

# The file, the study's zone, and the hour in UTC of the first stamp, which reads 12:00.
STATED = {
    "metadata table": ("lat,utc_offset_seconds,timezone\n48.0,0,GMT\n\n" + JULY, "Europe/London", 12),
    "metadata table with a zone": ("lat,utc_offset_seconds,timezone\n35.0,32400,Asia/Tokyo\n\n" + JULY, BERLIN, 3),
    "key and value": ("Time zone,US/Eastern\nSite,North\n" + JULY, BERLIN, 16),
    "title": ("Load of site 4 (UTC)\n" + JULY, BERLIN, 12),
    "comment": ("# all stamps in GMT\n" + JULY, BERLIN, 12),
    "footer": (JULY + "\nAll times are UTC.\n", BERLIN, 12),
    "PVGIS": (JULY.replace("2025-07-10 ", "20250710:").replace(":00:00", "00") + "\nPVGIS (c) EU\n", BERLIN, 12),
    "json": (json.dumps({"meta": {"timeZone": "Asia/Tokyo"}, "data": RECORDS}), BERLIN, 3),
    "json offset": (json.dumps({"utc_offset_seconds": 3600, "data": RECORDS}), BERLIN, 11),
    "sheet": (exports.workbook({"Load UTC": [list(RECORDS[0]), *(list(r.values()) for r in RECORDS)]}), BERLIN, 12),
    "header of the values": (JULY.replace("kW", "kW (UTC)"), BERLIN, 12),
    "column": (JULY.replace("time,", "time,tz,").replace(":00,", ":00,+02:00,"), BERLIN, 10),
    "summer time": (JULY.replace("time", "time (CEST)"), "UTC", 10),
    "both seasons": (JULY.replace("time", "MTU (CET/CEST)"), "UTC", 10),
    "half an hour": (JULY.replace("time", "time (UTC+05:30)"), BERLIN, 6.5),
    "standard time": ("Times are in local standard time\n" + JULY, BERLIN, 11),
    "the study's abbreviation": (JULY.replace(":00,", ":00 CST,"), "Asia/Shanghai", 4),
    "the header overrules the site": ("Time zone: Asia/Tokyo\n" + JULY.replace("time", "time_utc"), BERLIN, 12),
    "time of export": ("Exported 2025-08-01 09:00 UTC\n" + JULY, BERLIN, 10),
    "a name that is no zone": ("Substation WEST\n" + JULY, BERLIN, 10),
    "a column called zone": (JULY.replace("time,", "time,zone,").replace(":00,", ":00,UTC,"), BERLIN, 12),
    "a price area": (JULY.replace("time,", "time,zone,").replace(":00,", ":00,WEST,"), "America/New_York", 16),
    "the study's city": ("Times are in Moscow time\n" + JULY, "Europe/Moscow", 9),
    "local": ("Time zone: local\n" + JULY, BERLIN, 10),
}


@pytest.mark.parametrize("form", STATED)
def test_a_stated_zone_is_followed(write, form):
    content, zone, hour = STATED[form]
    series, _ = read_power(PowerFile(file=write(content)), zone)
    assert series.edges_s[0] == seconds("2025-07-10T00:00Z") + 3600 * hour


@pytest.mark.parametrize(
    ("content", "zone"),
    [
        (JULY.replace("time", "time (CET)"), BERLIN),
        (JULY.replace("time", "time UTC+1"), BERLIN),
        (JULY.replace("time", "time (GMT)"), "Europe/London"),
        (JULY.replace(":00,", ":00 EST,"), "America/New_York"),
        ("Times in Eastern Standard Time\n" + JULY, "America/New_York"),
        (JULY.replace("time", "time (IST)"), BERLIN),
        ("Times are in Moscow time\n" + JULY, BERLIN),
        ("Time zone: Romance\n" + JULY, BERLIN),
        ("Time zone: Asia/Tokyo\n" + JULY + "\nAll times are UTC.", BERLIN),
    ],
)
def test_a_zone_with_two_meanings_is_asked_about(write, content, zone):
    with pytest.raises(InputError, match="Set `timezone`"):
        read_power(PowerFile(file=write(content)), zone)
    series, _ = read_power(PowerFile(file=write(content), timezone="Etc/GMT-1"), zone)
    assert series.edges_s[0] == seconds("2025-07-10T11:00Z")


@pytest.mark.parametrize("day", ["2025-03-29", "2025-10-25"])
@pytest.mark.parametrize("clock", [BERLIN, "Etc/GMT-1"])
def test_a_clock_change_shows_what_an_abbreviation_means(write, day, clock):
    utc = hours(f"{day}T12:00Z", 30)
    path = write(table(utc.tz_convert(clock).tz_localize(None), header="time (CET),kW"))
    if "10" in day and clock != BERLIN:  # A local export may give the repeated hour once, too.
        with pytest.raises(InputError, match=r"Set `timezone` to Europe/Berlin .* or Etc/GMT-1"):
            read_power(PowerFile(file=path), BERLIN)
    else:
        assert_array_equal(read_power(PowerFile(file=path), BERLIN)[0].edges_s[:-1], utc.as_unit("s").asi8)


def test_a_charging_log_follows_its_stated_zone(write):
    stay = "arrival,departure,energy_kwh\n2025-07-10 08:00,2025-07-10 10:00,5\n"
    log, _ = read_sessions(SessionsFile(file=write(stay + "\nTimes in UTC"), max_power_kw=11), BERLIN)
    assert (log.arrival_s[0], log.departure_s[0]) == (seconds("2025-07-10T08:00Z"), seconds("2025-07-10T10:00Z"))
    with pytest.raises(InputError, match="Set `timezone`"):
        read_sessions(SessionsFile(file=write(stay.replace("ture", "ture (CET)")), max_power_kw=11), BERLIN)


def test_unmarked_stamps_that_ignore_a_clock_change_are_asked_about(write):
    with pytest.raises(InputError, match=r"straight through .* Set `timezone`"):
        read_power(PowerFile(file=write(table(hours("2025-10-26", 8)))), BERLIN)
    # Zeros in the skipped hour are placeholders only if another column shows it.
    load_and_pv = ["3,0", "4,0", "0,0", "5,0", "6,1"]
    path = write(table(hours("2025-03-30", 5), load_and_pv, "time,load_kw,pv_kw"))
    assert len(read_power(PowerFile(file=path, column="pv_kw"), BERLIN)[0].values) == 4
    path = write(path.read_text().replace("0,0,0", "0,2,0"))
    with pytest.raises(InputError, match=r"line 4: .*`timezone`"):
        read_power(PowerFile(file=path, column="pv_kw"), BERLIN)


@pytest.mark.parametrize(
    ("parts", "first"),
    [
        ([hours("2025-02-03 01:00", 24)], "2025-02-02T23:00Z"),
        ([hours("2025-02-03 00:15", 96, "15min")[::-1]], "2025-02-02T23:00Z"),
        ([hours("2025-02-01 01:00", 40)], "2025-01-31T23:00Z"),
        ([hours("2025-02-02T23:30Z", 48, "30min")], "2025-02-02T23:00Z"),
        ([hours("2025-02-03 10:00", 15), hours("2025-02-04 01:00", 24)], "2025-02-03T08:00Z"),
    ],
)
def test_stamps_that_look_like_ends_are_asked_about(write, parts, first):
    files = [write(table(stamps), f"{number}.csv") for number, stamps in enumerate(parts)]
    with pytest.raises(InputError, match="Set `stamp`"):
        read_power(PowerFile(file=files), BERLIN)
    as_ends, as_starts = (read_power(PowerFile(file=files, stamp=stamp), BERLIN)[0] for stamp in ("end", "start"))
    assert as_ends.edges_s[0] == seconds(first)
    assert as_ends.edges_s[1] == as_starts.edges_s[0]


@pytest.mark.parametrize("stamp", [None, "end"])
@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("date,hour,kW", [f"2025-02-03,{hour}" for hour in range(1, 25)]),
        ("time,kW", [f"2025-02-03 {hour:02}:00" for hour in range(1, 25)]),
        ("time,kW", [f"2025-02-03 {hour % 24:02}:00" for hour in range(1, 25)]),
    ],
)
def test_hours_up_to_the_close_of_a_day_are_ends(write, header, stamps, stamp):
    series, _ = read_power(PowerFile(file=write(table(stamps, range(24), header)), stamp=stamp), "UTC")
    assert series.edges_s[0] == seconds("2025-02-03T00:00Z")
    assert_array_equal(series.values, range(24))


def test_the_numbers_of_some_hours_of_a_day_are_asked_about(write):
    path = write(table([f"2025-02-03,{hour}" for hour in range(8, 17)], header="date,hour,kW"))
    with pytest.raises(InputError, match="Set `stamp`"):
        read_power(PowerFile(file=path), "UTC")
    for stamp, first in (("start", "08:00"), ("end", "07:00")):
        assert read_power(PowerFile(file=path, stamp=stamp), "UTC")[0].edges_s[0] == seconds(f"2025-02-03T{first}Z")


def test_whole_days_in_utc_and_running_totals_need_no_stamp(write):
    days_in_utc = write(table(hours("2025-02-03T00:00Z", 24)))  # In Berlin, from 01:00 to midnight.
    assert read_power(PowerFile(file=days_in_utc), BERLIN)[0].edges_s[0] == seconds("2025-02-03T00:00Z")
    totals = write(table(hours("2025-02-03 01:00", 24), 5000 + np.arange(24), "time,Meter reading kWh"))
    assert_array_equal(read_power(PowerFile(file=totals), BERLIN)[0].values, 1)


def roof_kw(utc, latitude, longitude, azimuth=0):
    """Beam and diffuse light on a roof of 35°. Its azimuth is 0 towards the equator and 90 towards the west."""
    middle = utc + (utc[1] - utc[0]) / 2
    declination = np.radians(23.45) * np.sin(2 * np.pi * (284 + middle.dayofyear.to_numpy()) / 365)
    angle = np.radians(15 * (middle.hour + middle.minute / 60 - 12).to_numpy() + longitude)
    latitude, tilt, azimuth = np.radians([latitude, 35, azimuth])
    up = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(angle)
    south = np.sin(latitude) * np.cos(declination) * np.cos(angle) - np.cos(latitude) * np.sin(declination)
    across = np.sign(latitude) * south * np.cos(azimuth) + np.cos(declination) * np.sin(angle) * np.sin(azimuth)
    beam = np.maximum(up * np.cos(tilt) + across * np.sin(tilt), 0) * 0.7 ** (np.maximum(up, 0.01) ** -0.678)
    return np.where(up > 0, 10 * beam + np.sqrt(np.abs(up)), 0).round(3)


SITES = {
    "Munich": (BERLIN, 48.1, 11.6),
    "Vigo": ("Europe/Madrid", 42.2, -8.7),
    "Kashgar": ("Asia/Shanghai", 39.5, 76),
    "Boston": ("US/Eastern", 42.4, -71),
    "Sydney": ("Australia/Sydney", -33.9, 151.2),
}


@pytest.mark.parametrize("site", SITES)
def test_pv_on_the_legal_clock_passes_whichever_way_it_faces(write, site):
    zone, *place = SITES[site]
    for day, azimuth, step in (
        ("06-10", -90, "h"),
        ("06-10", 90, "30min"),
        ("12-10", -90, "30min"),
        ("12-10", 90, "h"),
    ):
        utc = hours(f"2025-{day}T05:00Z", 100, step)
        path = write(table(utc.tz_convert(zone).tz_localize(None), roof_kw(utc, *place, azimuth)))
        assert read_pv(PowerFile(file=path, stamp="start"), zone)[0].edges_s[0] == utc[0].timestamp()


@pytest.mark.parametrize(("site", "day"), [*((site, "06-10") for site in SITES), ("Munich", "12-10")])
def test_pv_in_unmarked_utc_is_asked_about(write, site, day):
    zone, *place = SITES[site]
    utc = hours(f"2025-{day}T00:00Z", 288, "15min")
    path = write(table(utc.tz_localize(None), roof_kw(utc, *place), "time,pv_kw"))
    with pytest.raises(InputError, match=r"solar noon .* Set `timezone`"):
        read_pv(PowerFile(file=path), zone)
    with pytest.raises(InputError, match="solar noon"):
        inspect_files([path], zone)
    assert read_pv(PowerFile(file=path, timezone="UTC"), zone)[0].edges_s[0] == utc[0].timestamp()


def test_noon_must_move_with_the_clocks(write):
    utc = hours("2025-03-20T00:00Z", 960, "30min")
    power_kw = roof_kw(utc, 52, 10)
    fixed = utc.tz_convert("Etc/GMT-1").tz_localize(None)
    with pytest.raises(InputError, match="noon does not move"):
        read_pv(PowerFile(file=write(table(fixed[power_kw > 0], power_kw[power_kw > 0])), gaps="zero"), BERLIN)
    # A local export with 48 slots on every day has zeros in the skipped hour, as a fixed clock would.
    local = pd.Series(power_kw, utc.tz_convert(BERLIN).tz_localize(None)).asfreq("30min", fill_value=0)
    assert_allclose(read_pv(PowerFile(file=write(table(local.index, local))), BERLIN)[0].values, power_kw)


def test_generators_that_are_not_solar_pass(write):
    stamps = hours("2025-06-10", 96)
    wind_kw = np.maximum(np.cumsum(np.random.default_rng(3).normal(size=96)), 0)
    evening_chp_kw = 50 * ((stamps.hour >= 15) & (stamps.hour < 23))
    for power_kw in (wind_kw, evening_chp_kw):
        series, _ = read_pv(PowerFile(file=write(table(stamps, power_kw))), BERLIN, surely_pv=False)
        assert_allclose(series.values, power_kw)


HEATER = ["00:00:00", "01:02:00", "06:32:00", "13:10:30", "17:40:30", "23:00:00"], [0, 2, 0, 3, 0, 0.001]


def test_power_logged_on_change_keeps_its_energy(write):
    stamps = [f"2025-03-03T{time}Z" for time in HEATER[0]]
    said = inspect_files([write(table(stamps, HEATER[1], "last_changed,kW"))], BERLIN)
    assert said.figures["total_kwh"] == pytest.approx(2 * 5.5 + 3 * 4.5, abs=1e-3)  # Less the last row's 1 W.
    assert said.series.known_at(seconds("2025-03-03T03:00Z")).values[-1] == 2
    path = write(table(stamps, HEATER[1]))
    with pytest.raises(InputError, match="`gaps` to unchanged"):
        inspect_files([path], BERLIN)
    assert inspect_files([path], BERLIN, {"gaps": "unchanged"}).figures["total_kwh"] == said.figures["total_kwh"]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(runs=st.lists(st.integers(1, 20), max_size=6), stamp=st.sampled_from(["start", "end"]))
def test_omitted_repeats_are_put_back(tmp_path_factory, runs, stamp):
    energy_kwh = np.repeat(np.arange(len(runs) + 2) % 3, [1, *runs, 1])
    stamps = hours("2025-03-03T06:00Z", len(energy_kwh), "15min")
    changed = np.diff(energy_kwh, prepend=-1) != 0
    path = tmp_path_factory.getbasetemp() / "changes.csv"
    path.write_text(table(stamps[changed], energy_kwh[changed], "time,kWh"))
    series, _ = read_power(PowerFile(file=path, gaps="unchanged", stamp=stamp, cumulative=False), BERLIN)
    assert_array_equal(series.values, 4 * energy_kwh)
    assert series.edges_s[int(stamp == "end")] == stamps[0].timestamp()


def test_a_hole_is_asked_about_in_prices_and_is_an_outage_in_a_meter(write):
    kept = np.r_[0:10, 16:24]
    stamps = hours("2025-03-03", 24)[kept]
    path = write(table(stamps, kept, "time,EUR/MWh"))
    with pytest.raises(InputError, match=r"line 11: .*`gaps` to unchanged"):
        read_prices(PriceFile(file=path), BERLIN)
    series, _ = read_prices(PriceFile(file=path, gaps="unchanged"), BERLIN)
    assert_allclose(1000 * series.values, [*range(10), *[9] * 6, *range(16, 24)])
    assert inspect_files([write(table(stamps, kept))], BERLIN).figures["missing_h"] == 4


@pytest.mark.parametrize(
    "text",
    [
        "valid_from,valid_to,ct/kWh\n2024-04-01T00:00Z,,24\n2024-01-01T06:00Z,2024-04-01T00:00Z,28",
        "from,to,ct/kWh\n2024-01-01,2024-03-31,28\n2024-04-01,9999-12-31,24",
        "valid_from,ct/kWh\n2024-01-01,28\n2024-04-01,24",
        "from,to,ct/kWh\n2024-01-01,,28\n2024-04-01,,24",
    ],
)
def test_a_rate_without_an_end_holds_for_ever(write, text, capsys):
    main(["inspect", str(write(text)), "--kind", "prices"])
    assert "the last rate has no end" in capsys.readouterr().out
    series, _ = read_prices(PriceFile(file=write(text)), "UTC")
    days_s = np.array([seconds(f"{day}T00:00Z") for day in ("2024-03-31", "2024-04-01", "2150-01-01")])
    assert_allclose(series.means(days_s, 86400), [0.28, 0.24, 0.24])


@pytest.mark.parametrize(("duplicates", "value"), [("first", 2), ("last", 6), ("mean", 4), ("sum", 8)])
def test_a_doubled_stamp_is_resolved_by_one_setting(write, duplicates, value):
    path = write(table(hours("2025-03-03", 3)[[0, 1, 1, 2]], [1, 2, 6, 3]))
    with pytest.raises(InputError, match=r"lines 3, 4: .*Set `duplicates`"):
        read_power(PowerFile(file=path), BERLIN)
    assert_array_equal(read_power(PowerFile(file=path, duplicates=duplicates), BERLIN)[0].values, [1, value, 3])
