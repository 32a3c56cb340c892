import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from codispatch.files.charging_log.reader import read_sessions, read_stays
from codispatch.files.findings import Caution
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
        (
            "@08:00Z,@09:00Z,90,11,a",
            "No control can serve such stays: 1 in all, with 90.0 kWh. They need up to 90.0 kW",
        ),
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
        "TransactionId,ChargePoint,Connector,UTCTransactionStart,UTCTransactionStop,ConnectedTime,Total kWh",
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


def day_stays(count, last_cells):
    """Write one stay a day from 08:00 to 12:00, followed by the cells that `last_cells` gives for its number."""
    return [f"2024-01-{n + 1:02} 08:00,2024-01-{n + 1:02} 12:00,{last_cells(n)}" for n in range(count)]


def twin_sockets(name):
    """Write a log of two stations whose two sockets are both in use each morning."""
    stays = [
        f"{station},{socket},2024-01-{day} 08:0{socket},2024-01-{day} 12:00,9,driver {day}{station}{socket}"
        for day in (13, 14, 15)
        for station in "AB"
        for socket in (1, 2)
    ]
    return f"Station,{name},arrival,departure,kWh,user", *stays


def test_a_french_connector_is_found_by_its_name(read):
    assert len(set(read(*twin_sockets("ID connecteur borne"), max_power_kw=11)[0].charger)) == 4


@pytest.mark.parametrize("name", ["Gniazdo", "Liitin", "x"])
def test_overlaps_that_a_column_explains_are_asked_about(read, name):
    with pytest.raises(InputError, match=rf"lines 3, 5, 7 .* `columns\.charger` to \['Station', '{name}'\]"):
        read(*twin_sockets(name), max_power_kw=11)
    for columns, chargers in ((["Station", name], 4), (["Station"], 2)):
        assert len(set(read(*twin_sockets(name), max_power_kw=11, columns={"charger": columns})[0].charger)) == chargers


def test_a_driver_does_not_explain_overlaps(read):
    header, *stays = (",".join(np.delete(line.split(","), 1)) for line in twin_sockets("x"))
    stays.append("A,2024-01-20 08:00,2024-01-20 12:00,9,driver 13A1")
    assert len(read(header, *stays, max_power_kw=11)[0]) == 13


def test_a_stay_that_was_exported_twice_counts_once(read):
    assert read(HEADER, *["@08:00Z,@09:00Z,5,11,a"] * 2)[0].energy_kwh.sum() == 5
    assert read(HEADER, *["@08:00Z,@09:00Z,5,11,"] * 2)[0].energy_kwh.sum() == 10  # Two buses of one timetable.


def test_each_column_without_a_unit_names_its_setting(read):
    lines = "arrival,departure,Energy,MaxPower,Requested energy", "@08:00,@09:00,7,300,40"
    with pytest.raises(InputError) as caught:
        read(*lines)
    assert all(f"Set `{key}`" in str(caught.value) for key in ("unit", "units.max_power_kw", "units.stated_kwh"))
    log, _ = read(*lines, unit="Wh", units={"max_power_kw": "W", "stated_kwh": "kWh"})
    assert (log.energy_kwh[0], log.max_power_kw[0], log.stated_kwh[0]) == pytest.approx((0.007, 0.3, 40))


def test_ocpp_readings_are_watt_hours_unless_they_cannot_be(read):
    header = "arrival,departure,meterStart,meterStop"
    assert read(header, "@08:00,@09:00,41000,48500", max_power_kw=11)[0].energy_kwh == 7.5
    for readings in ("41,48", "41000.5,48500.5"):
        with pytest.raises(InputError, match="Set `unit`"):
            read(header, f"@08:00,@09:00,{readings}", max_power_kw=11)


@pytest.mark.parametrize("code", [999.9, 9999, 65535, 4294967.295, -9999])
def test_error_codes_are_named_and_not_used(read, code):
    log, notes = read(HEADER, *day_stays(9, lambda n: f"{code if n == 2 else 10 + n},{code if n == 5 else 11},a"))
    assert_array_equal(log.energy_kwh, [10, 11, 13, 14, 15, 16, 17, 18])
    assert_array_equal(log.max_power_kw, 11)
    warnings = [note for note in notes if isinstance(note, Caution) and "far outside" in note]
    assert [note.partition(":")[0] for note in warnings] == ["log.csv, line 4", "log.csv, line 7"]


def test_a_lorry_among_cars_is_no_error_code(read):
    log, _ = read(HEADER, *day_stays(9, lambda n: "700,400,a" if n == 2 else "10,11,a"))
    assert (log.energy_kwh.sum(), log.max_power_kw.max()) == (780, 400)


@pytest.mark.parametrize(
    "placeholder",
    ["2099-12-31 23:59", "9999-12-31 23:59", "2999-01-01", "1970-01-01 00:00", "12/31/1969 19:00", "2038-01-19 03:14"],
)
def test_a_placeholder_is_a_missing_time(tmp_path, placeholder):
    text = f"""{HEADER},stated_departure
        2024-01-13 08:00,{placeholder},5,11,a,
        2024-01-14 08:00,2024-01-14 12:00,7,11,a,{placeholder}"""
    (path := tmp_path / "log.csv").write_text(text)
    log, findings = read_stays(SessionsFile(file=path), "UTC")
    assert (log.energy_kwh.tolist(), findings.dropped) == ([7], {"missing_field": 1})
    assert np.isnan(log.stated_departure_s).all()
    assert [note.partition(":")[0] for note in findings.notes if "placeholder" in note] == [
        "log.csv, line 2",
        "log.csv, line 3",
    ]
    assert np.isnan(read_stays(SessionsFile(file=path), "UTC", ongoing=True)[0].departure_s[0])


def test_a_trace_of_energy_beyond_the_rating_leaves_no_car_short(read):
    log, notes = read(HEADER, *day_stays(9, lambda n: f"{44.5 if n == 2 else 30},11,a"))
    assert log.energy_kwh[2] == pytest.approx(4 * 11)
    assert any("line 4" in note and "0.50 kWh" in note for note in notes)


def test_a_setting_that_the_file_contradicts_is_refused(tmp_path):
    rows = "arrival,departure,Energy,Max power (kW)\n2024-01-13 08:00,2024-01-13 12:00,9000,11\n"
    (path := tmp_path / "log.csv").write_text(f"Energy: delivered energy (Wh)\n{rows}")
    assert read_sessions(SessionsFile(file=path), "UTC")[0].energy_kwh == pytest.approx([9])
    with pytest.raises(InputError, match=r"`unit` is kWh, .* says '\(Wh\)'. Leave `unit` out"):
        read_sessions(SessionsFile(file=path, unit="kWh"), "UTC")
    with pytest.raises(InputError, match=r"Leave `units\.max_power_kw` out"):
        read_sessions(SessionsFile(file=path, units={"max_power_kw": "W"}), "UTC")


@pytest.mark.parametrize(("energy_kwh", "stays"), [(655.35, 3), (327.67, 3), (480, 4)])
def test_a_full_register_is_no_energy_but_a_lorry_is(read, energy_kwh, stays):
    rows = [f"@08:00Z,@12:00Z,{kwh},350,{place}" for place, kwh in enumerate((12, 20, 35, energy_kwh))]
    log, notes = read(HEADER, *rows)
    assert len(log) == stays
    assert any("line 5" in note and "far outside" in note for note in notes) == (stays == 3)


def test_each_row_may_have_its_zone(read):
    lines = (
        "Start,Start Time Zone,End,End Time Zone,energy_kwh,max_power_kw",
        "@08:00,UTC,@12:00,CET,9,11",
        "@08:00,EST,@12:00,EST,9,11",
        "@08:00,CST,@12:00,America/Denver,9,11",
    )
    log, _ = read(*lines, zone="Europe/Berlin")
    assert_array_equal(hours(log.arrival_s), [8, 13, 14])
    assert_array_equal(hours(log.departure_s), [11, 17, 19])
    assert_array_equal(hours(read(*lines, timezone="UTC")[0].arrival_s), [8, 8, 8])
