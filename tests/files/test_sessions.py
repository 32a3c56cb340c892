import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from codispatch.files.findings import Caution
from codispatch.files.sessions import read_sessions, read_stays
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
        "@09:00Z;@10:00Z;1;22;01;;20",
        "@08:00Z;@09:00Z;3;3,7;07;@08:00Z;",
    )
    assert list(log.charger) == ["07", "07", "01"]
    assert_array_equal(hours(log.arrival_s), [8, 9, 9])
    assert_array_equal(hours(log.departure_s), [9, 12, 10])
    assert_array_equal(log.energy_kwh, [3, 7.5, 1])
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
    assert note.endswith("2 in all, with 2.0 kWh.")


def test_a_stay_across_the_repeated_hour(read):
    log, _ = read(HEADER, "2024-10-27 02:45,2024-10-27 02:15,1,11,a", zone="Europe/Berlin")
    assert log.departure_s - log.arrival_s == 1800


def test_a_misspelt_optional_column_is_noted(read):
    assert "means 'stated_kwh'" in read(f"{HEADER},statd_kwh", "@08:00Z,@09:00Z,1,11,a,5")[1][0]


def test_every_wrong_row_is_named(read):
    with pytest.raises(InputError) as caught:
        read(
            HEADER,
            "@08:00,soon,1,11,a",
            "@08:00,@09:00,much,11,a",
            "@08:00,@09:00,1,0,a",
            "2024-03-31 02:30,2024-03-31 09:00,1,11,a",
            zone="Europe/Berlin",
        )
    assert sorted(fault.partition(":")[0] for fault in caught.value.faults) == [
        f"log.csv, line {n}" for n in range(2, 6)
    ]


def test_no_energy_is_lost_without_a_word(tmp_path):
    stays = "@08:00,@07:00,1", "@08:00,@09:00,-2", "@08:00,@09:00,", "@08:00,,4", "@10:00,@10:00,8", "@11:00,@13:00,16"
    text = "\n".join(["arrival,departure,kWh", *stays, "@11:00,0001-01-01 00:00,32", "@11:00,@12:00,0"])
    (path := tmp_path / "log.csv").write_text(text.replace("@", "2024-01-13 "))
    log, findings = read_stays(SessionsFile(file=path, max_power_kw=11), "UTC")
    assert_array_equal(log.energy_kwh, [16])
    assert findings.dropped == {"missing_field": 3, "departure_not_after_arrival": 2, "energy_not_positive": 2}
    assert findings.dropped_kwh == {"missing_field": 36, "departure_not_after_arrival": 9, "energy_not_positive": -2}
    assert any(isinstance(note, Caution) and "9.0 kWh" in note for note in findings.notes)


@pytest.mark.parametrize(
    ("stay", "warning"),
    [
        ("@08:00Z,2024-02-13T08:00Z,9,11,a", "more than 7 days"),
        ("@08:00Z,@09:00Z,90,11,a", "needs more than `max_power_kw`"),
        ("0024-01-13T08:00Z,0024-01-13T09:00Z,9,11,a", "year is below 100"),
    ],
)
def test_the_implausible_is_kept_with_a_warning(read, stay, warning):
    log, (note,) = read(HEADER, stay)
    assert hours(log.arrival_s) == 8
    assert isinstance(note, Caution)
    assert warning in note


SAME_STAYS = {
    "back end": (
        "TransactionId,ChargePoint,Connector,UTCTransactionStart,UTCTransactionStop,ConnectedTime,TotalEnergy",
        "71,a,1,@08:00,@10:30,2.5,7.5",
        "72,a,2,@09:00,2024-01-14T01:00,16,20",
    ),
    "city": (
        "Station Name,Start Date,End Date,Transaction Date,Total Duration (hh:mm:ss),Energy (kWh),GHG (kg),Port",
        "a,1/13/2024 8:00,1/13/2024 10:30,1/13/2024 10:31,2:30:00,7.5,3,1",
        "a,1/13/2024 9:00,1/14/2024 1:00,1/14/2024 1:01,16:00:00,20,8,2",
    ),
    "one date": (
        "Datum;Beginn;Ende;Lademenge (kWh);Ladepunkt",
        "13.01.24;08:00;10:30;7,5;a",
        "13.01.24;09:00;01:00;20;b",
    ),
    "dates, then times": (
        "StartDate,EndDate,StartTime,EndTime,Energy Wh,CPID",
        "13-Jan-24,13-Jan-24,8:00 AM,10:30 AM,7500,a",
        "13-Jan-24,14-Jan-24,9:00 AM,1:00 AM,20000,b",
    ),
    "duration": ("Plugged in,Duration,Consumption,EVSE ID", "@08:00,2h 30m,7.5 kWh,a", "@09:00,16:00:00,20 kWh,b"),
    "minutes, no charger": ("Start,Duration (min),kWh", "@08:00,150,7.5", "@09:00,960,20"),
    "days": ("Start,Duration (days),kiloWattHours", f"@08:00,{2.5 / 24},7.5", f"@09:00,{16 / 24},20"),
    "minutes and seconds": ("Start,Duration (mm:ss),kWh", "@08:00,150:00,7.5", "@09:00,960:00,20"),
    "days first": ("Start,Duration (dd:hh:mm),kWh", "@08:00,00:02:30,7.5", "@09:00,00:16:00,20"),
    "in and out": ("Time In,Time Out,kWh", "@08:00,@10:30,7.5", "@09:00,2024-01-14T01:00,20"),
    "meter values": (
        "startTimestamp,stopTimestamp,meterStart (Wh),meterStop (Wh),chargeBoxId",
        "1705132800000,1705141800000,41000,48500,a",
        "1705136400000,1705194000000,30000,50000,b",
    ),
    "records": (
        '{"_items": [{"connectionTime": "Sat, 13 Jan 2024 08:00:00 GMT", "kWhDelivered": 7.5,',
        '"disconnectTime": "Sat, 13 Jan 2024 10:30:00 GMT", "spaceID": "a", "userInputs": [{"kWhRequested": 9}]},',
        '{"connectionTime": "Sat, 13 Jan 2024 09:00:00 GMT", "doneChargingTime": "Sat, 13 Jan 2024 12:00:00 GMT",',
        '"kWhDelivered": 20, "disconnectTime": "Sun, 14 Jan 2024 01:00:00 GMT", "spaceID": "b", "userInputs": null}]}',
    ),
}


@pytest.mark.parametrize("form", SAME_STAYS)
def test_columns_are_found_by_their_usual_names(read, form):
    log, _ = read(*SAME_STAYS[form], max_power_kw=11)
    assert_array_equal(hours(log.arrival_s), [8, 9])
    assert_array_equal(hours(log.departure_s), [10.5, 25])
    assert_array_equal(log.energy_kwh, [7.5, 20])
    assert len(set(log.charger)) == 2


def test_the_study_maps_the_rest(read):
    lines = "day,a,b,c,d,e", "2024-01-13,08:00,@09:00,5000,x,1"
    with pytest.raises(InputError, match=r"columns\.energy_kwh"):
        read(*lines)
    columns = {"arrival": ["day", "a"], "departure": "b", "energy_kwh": "c", "charger": ["d", "e"]}
    with pytest.raises(InputError, match="Set `unit`"):
        read(*lines, columns=columns, max_power_kw=11)
    log, _ = read(*lines, columns=columns, unit="Wh", max_power_kw=11)
    assert (hours(log.arrival_s), hours(log.departure_s), log.energy_kwh, log.charger) == (8, 9, 5, "x/1")


def test_a_stay_without_a_charger_may_take_its_drivers_own(read):
    lines = "arrival,departure,kWh,shared,user", "@08:00,@09:00,1,NA,a", "@10:00,@11:00,1,S,a", "@12:00,@13:00,1,,"
    log, _ = read(*lines, columns={"charger": "shared", "driver": "user"}, max_power_kw=11)
    assert list(log.charger) == ["a", "S", "unnamed 1"]


def test_a_spreadsheets_error_in_the_first_column_is_no_comment(read):
    _, (note,) = read(HEADER, "@08:00Z,@09:00Z,1,11,a", "#REF!,#REF!,5,11,a", "@10:00Z,@11:00Z,1,11,a")
    assert note.endswith("1 in all, with 5.0 kWh.")


def test_two_likely_columns_are_asked_about(read):
    with pytest.raises(InputError, match=r"'AC kWh', 'DC kWh' may each be .* `columns\.energy_kwh`"):
        read("arrival,departure,AC kWh,DC kWh", "@08:00,@09:00,5,4.5")


def test_the_order_of_dates_is_shown_by_any_column_or_asked_for(read):
    log, _ = read(HEADER, "12/01/2024 20:00,13/01/2024 06:00,5,11,a")
    assert hours(log.arrival_s) == -4
    lines = HEADER, "01/02/2024 08:00,01/02/2024 09:00,5,11,a", "02/02/2024 08:00,02/02/2024 09:00,5,11,a"
    with pytest.raises(InputError, match="`date_order`"):
        read(*lines)
    assert hours(read(*lines, date_order="month_first")[0].arrival_s[0]) == 8 - 11 * 24


def test_dates_that_a_spreadsheet_swapped_are_asked_about(read):
    days = "2024-02-27", "2024-02-28", "2024-01-03", "2024-02-03", "2024-03-03"
    lines = HEADER, *(f"{day} 08:00,{day} 09:00,5,11,a" for day in days)
    with pytest.raises(InputError, match="swapped"):
        read(*lines)
    assert_array_equal(np.diff(read(*lines, date_order="swapped")[0].arrival_s) / 86400, [1, 2, 1, 1])


def test_a_state_of_charge_stands_in_for_a_blank_request(read):
    header = f"{HEADER},stated_kwh,capacity_kwh,arrival_soc,target_soc [%],max_energy_kwh,phases"
    stays = (
        "@08:00,@09:00,1,11,a,,60,0.25,75,,1",
        "@09:00,@10:00,1,11,a,7,60,0.25,75,9,3",
        "@10:00,@11:00,1,11,a,,50,20%,60,,",
    )
    log, _ = read(header, *stays)
    assert log.stated_kwh == pytest.approx([30, 7, 20])
    assert_array_equal(log.max_energy_kwh, [np.nan, 9, np.nan])
    assert_array_equal(log.phases, [1, 3, np.nan])
    assert_array_equal(read(header, *stays, max_energy_kwh=40)[0].max_energy_kwh, [40, 9, 40])
    with pytest.raises(InputError, match="'20' in column 'arrival_soc' is no state of charge"):
        read(header, stays[2].replace("%", ""))


def test_an_unclaimed_stay_states_nothing(read):
    header = f"{HEADER},estimated_departure,requested_energy (kWh),claimed"
    log, _ = read(header, "@08:00,@09:00,1,11,a,@09:00,1,False", "@09:00,@10:00,1,11,a,@12:00,5,True")
    assert_array_equal(log.stated_kwh, [np.nan, 5])
    assert_array_equal(hours(log.stated_departure_s), [np.nan, 12])


def test_a_log_of_nothing_but_dropped_rows_is_refused(read):
    with pytest.raises(InputError, match="none of its rows is a stay"):
        read(HEADER, "@09:00,@08:00,1,11,a")


def test_dates_without_times_are_refused(read):
    with pytest.raises(InputError, match="no time of day"):
        read(HEADER, "2024-01-13,2024-01-14,1,11,a")
