import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from codispatch.files.sessions import read_sessions
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import SessionsFile

HEADER = "arrival,departure,energy_kwh,max_power_kw,charger"
MIDNIGHT_S = 1_705_104_000  # 13 January 2024, UTC.


@pytest.fixture
def read(tmp_path):
    def read(*lines, zone="UTC", **settings):
        path = tmp_path / "log.csv"
        path.write_text("\n".join(lines).replace("@", "2024-01-13T"))
        return read_sessions(SessionsFile(file=path, **settings), zone)

    return read


def hours(times_s):
    return (times_s - MIDNIGHT_S) / 3600


def test_stays_are_sorted_stably_with_blanks_as_nan(read):
    log, notes = read(
        "Arrival;Departure;Energy (kWh);max_power_kw;charger;Stated departure;stated_kwh",
        "@10:00+01:00;@12:00Z;7,5;11;07;@11:00Z;NA",
        "@09:00Z;@10:00Z;0;22;01;;20",
        "@08:00Z;@09:00Z;3;3,7;07;@08:00Z;",
    )
    assert list(log.charger) == ["07", "07", "01"]
    assert_array_equal(hours(log.arrival_s), [8, 9, 9])
    assert_array_equal(hours(log.departure_s), [9, 12, 10])
    assert_array_equal(log.energy_kwh, [3, 7.5, 0])
    assert_array_equal(log.max_power_kw, [3.7, 11, 22])
    assert_array_equal(hours(log.stated_departure_s), [np.nan, 11, np.nan])
    assert_array_equal(log.stated_kwh, [np.nan, np.nan, 20])
    assert notes == ["log.csv, line 4: the stated departure is not after the arrival, and counts as blank."]


def test_a_log_without_rows_is_empty(read, tmp_path):
    log, notes = read("Garage", HEADER)
    assert (len(log), len(notes)) == (0, 1)
    pd.DataFrame(columns=HEADER.split(",")).to_parquet(tmp_path / "log.parquet")
    assert len(read_sessions(SessionsFile(file=tmp_path / "log.parquet"), "UTC")[0]) == 0


def test_the_study_supplies_a_missing_power(read):
    log, _ = read(HEADER, "@08:00,@09:00,1,,a", "@09:00,@10:00,1,22,a", max_power_kw=11)
    assert_array_equal(log.max_power_kw, [11, 22])
    lines = "arrival,departure,energy_kwh,charger", "@08:00,@09:00,1,a"
    assert_array_equal(read(*lines, max_power_kw=11)[0].max_power_kw, [11])
    with pytest.raises(InputError, match="set `max_power_kw`"):
        read(*lines)


def test_overlaps_are_kept_and_noted(read):
    stays = "@08:00Z,@18:00Z,1,11,a", "@09:00Z,@10:00Z,1,11,a", "@11:00Z,@12:00Z,1,11,a", "@11:00Z,@12:00Z,1,11,b"
    log, (note,) = read(HEADER, *stays)
    assert len(log) == 4
    assert note.startswith("log.csv, lines 3, 4: the car arrives while")


def test_a_stay_across_the_repeated_hour(read):
    log, _ = read(HEADER, "2024-10-27 02:45,2024-10-27 02:15,1,11,a", zone="Europe/Berlin")
    assert log.departure_s - log.arrival_s == 1800


def test_a_misspelt_optional_column_is_noted(read):
    assert "means 'stated_kwh'" in read(f"{HEADER},statd_kwh", "@08:00Z,@09:00Z,1,11,a,5")[1][0]


def test_every_wrong_row_is_named(read):
    with pytest.raises(InputError) as caught:
        read(
            HEADER,
            "@08:00,@07:00,1,11,a",
            "@08:00,@09:00,-1,11,a",
            "@08:00,@09:00,,11,a",
            "@08:00,@09:00,1,0,a",
            "@08:00,,1,11,a",
            "2024-03-31 02:30,2024-03-31 09:00,1,11,a",
            "0014-01-13 08:00,@09:00,1,11,a",
            zone="Europe/Berlin",
        )
    assert sorted(fault.partition(":")[0] for fault in caught.value.faults) == [
        f"log.csv, line {n}" for n in range(2, 9)
    ]


def test_a_missing_column_names_the_nearest(read):
    with pytest.raises(InputError, match="Did you mean 'energy'"):
        read(HEADER.replace("energy_kwh", "energy"), "@08:00,@09:00,1,11,a")


def test_dates_without_times_are_refused(read):
    with pytest.raises(InputError, match="no time of day"):
        read(HEADER, "2024-01-13,2024-01-14,1,11,a")
