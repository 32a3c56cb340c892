"""Encodings, headers of several rows, totals, nested JSON, and the formats that are not read."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from codispatch import InputError, load_study
from codispatch.files.inspection import inspect_files
from codispatch.files.table.container import decode
from codispatch.files.table.opening import read_table
from tests.files import exports

HOURS = [f"2024-01-13 {hour:02}:00" for hour in range(24)]


@pytest.fixture
def inspect(tmp_path):
    def inspect(content, **settings):
        if isinstance(content, list):
            content = "\n".join(content) + "\n"
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return inspect_files([tmp_path / "data"], "UTC", settings).figures

    return inspect


def day_of(name, value="2"):
    return "\r\n".join([f"Time;{name}", *(f"{hour};{value}" for hour in HOURS)])


@pytest.mark.parametrize(
    ("name", "encodings"),
    [
        ("Zużycie [kWh]", ["cp1250"]),
        ("Мощность, кВт", ["cp1251"]),
        *((name, ["cp1252"]) for name in ("Preis (€/MWh)", "Überschuss Büro", "Temperatur (°C)")),
        ("Pris (øre/kWh)", []),
    ],
)
def test_names_survive_their_encoding(tmp_path, name, encodings):
    for encoding in (*encodings, "utf-8", "utf-8-sig", "utf-16", "utf-16-le"):
        (tmp_path / "data").write_bytes(day_of(name).encode(encoding))
        assert [column.name for column in read_table(tmp_path / "data")[0].columns] == ["Time", name], encoding


@pytest.mark.parametrize(("name", "per_kwh"), [("Pris (øre/kWh)", 0.02), ("Price (¢/kWh)", 0.02), ("£/MWh", 0.002)])
def test_a_misjudged_code_page_changes_no_price(inspect, name, per_kwh):
    content = day_of(name).encode("cp1252")
    with suppress(InputError):
        assert inspect(content)["mean"] == per_kwh
    assert inspect(content, encoding="cp1252")["mean"] == per_kwh


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk"])
def test_a_misjudged_code_page_hides_no_multiple(inspect, encoding):
    with pytest.raises(InputError, match="Set `encoding`"):
        inspect(day_of("(万kW)").encode(encoding))


def test_a_name_with_other_accents_points_to_the_encoding(inspect):
    content = day_of("Måler kW").encode("cp1252")
    with pytest.raises(InputError, match=r"reads as 'Mĺler kW'\. Set `encoding`"):
        inspect(content, column="Måler kW", encoding="cp1250")
    assert inspect(content, column="Måler kW", encoding="windows-1252")["total_kwh"] == 48


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_study_in_any_encoding(tmp_path, encoding):
    text = "name: Büro Süd\ntimezone: Europe/Berlin\nstart: 2024-01-13\ndays: 1\ndevices: []  # 5 € a day\n"
    (tmp_path / "study.yaml").write_bytes(text.encode(encoding))
    assert load_study(tmp_path / "study.yaml").name == "Büro Süd"


def test_a_name_above_the_row_of_types_and_units(inspect):
    header = ["Logger 7", ",INV,INV,INV", ",Metering.TotWhOut,Grid.W,Metering.DcWh", ",Analog,Analog,Analog"]
    rows = [f"13.01.2024 {hour:02}:00:00,{5_000_000 + 250 * hour},300,{7_000_000 + 260 * hour}" for hour in range(13)]
    lines = [*header, "DD.MM.YYYY hh:mm:ss,[Wh],[W],[Wh]", *rows]
    assert inspect(lines, column="Metering.TotWhOut")["total_kwh"] == pytest.approx(3)
    assert inspect(lines, column="Grid.W")["mean"] == pytest.approx(0.3)


@pytest.mark.parametrize("container", ["csv", "workbook"])
def test_repeated_names_are_told_apart_by_their_headings(inspect, container):
    rows = [["", "Hall", "", "Office", ""], ["Time", "kW", "kvar", "kW", "kvar"], *([t, 1, 7, 2, 8] for t in HOURS)]
    assert inspect(exports.CONTAINERS[container](rows), column="Office kW")["total_kwh"] == 48


def test_a_log_under_group_headings(inspect):
    lines = ["Arrival,,Departure,,", "Date,Time,Date,Time,kWh", "2024-01-13,22:00,2024-01-14,06:00,9"]
    result = inspect(lines)
    assert (result["first"], result["last_departure"]) == ("2024-01-13T22:00:00Z", "2024-01-14T06:00:00Z")


def test_repeated_names_without_headings_are_numbered(inspect):
    lines = ["Time,Power kW,Time,Power kW", *(f"{hour},1,{hour},2" for hour in HOURS)]
    for chosen in ({}, {"column": "Power kW"}):
        with pytest.raises(InputError, match=r"'Power kW \(1st\)', 'Power kW \(2nd\)'.*`column`"):
            inspect(lines, **chosen)
    assert inspect(lines, column="Power kW (2nd)")["total_kwh"] == 48


@pytest.mark.parametrize("container", ["csv", "german", "workbook", "json"])
@settings(max_examples=5, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_totals_without_a_label_never_count(tmp_path_factory, container, seed):
    random = np.random.default_rng(seed)
    energy_kwh = random.uniform(1, 9, (3, 8, 3)).round(2)
    label = ["", "Razem"][random.integers(2)]
    has_subtotals = random.integers(2)
    rows = [["Time", "A kWh", "B kWh", "C kWh"]]
    for hours, section in zip(np.reshape(HOURS, (3, 8)).tolist(), energy_kwh, strict=True):
        rows += [[hour, *values] for hour, values in zip(hours, section.tolist(), strict=True)]
        rows += [[label, *section.sum(axis=0).tolist()]] * has_subtotals
    rows.insert([1, len(rows)][random.integers(2)], [label, *energy_kwh.sum(axis=(0, 1)).tolist()])
    (path := tmp_path_factory.getbasetemp() / "totals").write_bytes(exports.CONTAINERS[container](rows))
    result = inspect_files([path], "UTC", {"column": "B kWh"}).figures
    assert (result["count"], result["total_kwh"]) == (24, pytest.approx(energy_kwh[..., 1].sum()))


def test_the_total_of_a_log_is_no_lost_stay(inspect):
    stays = [f"{hour},{hour[:-2]}30,0:30:00,{n + 1},a" for n, hour in enumerate(HOURS[:4])]
    result = inspect(
        ["arrival,departure,Duration,kWh,charger", *stays[:2], ",,1:00:00,3,a", *stays[2:], ",,2:00:00,10,"]
    )
    assert (result["total_kwh"], result["dropped"], result["dropped_kwh"]) == (10, {"footer": 2}, {})


@pytest.mark.parametrize("place", [5, 24])
def test_a_value_that_lost_its_stamp_is_no_total(inspect, place):
    rows = [f"{hour},{n}" for n, hour in enumerate(HOURS)]
    rows.insert(place, ",7")
    with pytest.raises(InputError, match=f"line {place + 2}"):
        inspect(["Time,kW", *rows])


def test_a_driver_called_max_is_no_summary(inspect):
    stays = [f"{name},{1705132800 + 9000 * n},{1705136400 + 9000 * n},5" for n, name in enumerate(["Jo", "Al", "Max"])]
    assert inspect(["driver,arrival,departure,kWh", *stays])["count"] == 3


def test_lists_of_one_shape_deep_in_json_are_joined(inspect):
    today, tomorrow = (
        [{"total": price, "tax": 0.1, "startsAt": f"2025-10-0{day}T{hour:02}:00:00.000+02:00"} for hour in range(24)]
        for day, price in ((7, 0.2), (8, 0.4))
    )
    prices = {"current": today[3], "today": today, "tomorrow": tomorrow}
    document = {"data": {"viewer": {"homes": [{"currentSubscription": {"priceInfo": prices}}]}}}
    result = inspect(json.dumps(document), column="total", unit="per_kWh")
    assert (result["count"], result["mean"]) == (48, pytest.approx(0.3))


@pytest.mark.parametrize("full_stamps", [True, False])
def test_every_reading_of_every_day_in_json_counts(inspect, full_stamps):
    days = [
        {"date": day, "readings": [{"time": f"{day} " * full_stamps + hour[-5:], "kWh": 2} for hour in HOURS]}
        for day in ("2024-01-13", "2024-01-14")
    ]
    assert inspect(json.dumps(days))["total_kwh"] == 96


def test_no_entry_of_an_inner_list_is_passed_over(inspect):
    records = json.dumps([{"time": hour, "phases": [{"kW": 1}, {"kW": 2}]} for hour in HOURS])
    with pytest.raises(InputError, match="Choose one with `column`"):
        inspect(records)
    assert inspect(records, column=["phases.1.kW", "phases.2.kW"])["mean"] == 3


def test_a_stay_with_a_list_of_meter_values_is_one_row(inspect):
    readings = [{"timestamp": hour, "value": 1} for hour in HOURS[8:10]]
    stay = {"connectorId": 1, "start": HOURS[8], "stop": HOURS[10], "kWh": 5, "meterValues": readings}
    assert inspect(json.dumps([stay, stay | {"connectorId": 2}]))["total_kwh"] == 10


def test_a_json_key_with_two_values_is_refused(inspect):
    with pytest.raises(InputError, match="the key 'kW' twice"):
        inspect('[{"time": "2024-01-13 00:00", "kW": 1, "kW": 2}]')


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("100,NEM12,202401150000,A,B\n200,1234567890,E1,E1,E1,N1,7,KWH,30,\n900\n", "NEM12.*Convert it to CSV"),
        ("200,1234567890,E1B1,E1,E1,N1,7,KWH,30,\n300,20240113,1,2\n", "NEM12.*Convert it to CSV"),
        ('<?xml version="1.0"?>\n<feed><value>1,2</value></feed>', "XML.*Convert it to CSV"),
        ("<!DOCTYPE html><html>Please log in</html>", "web page"),
        ("%PDF-1.7\n", "PDF.*CSV"),
        (exports.zipped({"mimetype": "", "content.xml": ""}), r"\.ods.*Save it as \.xlsx or CSV"),
        (exports.zipped({"[Content_Types].xml": "", "xl/workbook.bin": ""}), r"\.xlsb.*Save it as \.xlsx or CSV"),
    ],
    ids=["NEM12", "NEM12 without its first line", "XML", "HTML", "PDF", "ods", "xlsb"],
)
def test_a_format_that_is_not_read_is_named(inspect, content, message):
    with pytest.raises(InputError, match=message):
        inspect(content)


@pytest.mark.parametrize("name", ["c€/kWh", "−163", "Depot 🔋", "£/MWh", "Zużycie", "Мощность", "万kW"])
def test_valid_utf8_is_read_as_utf8(name):
    padded = f"Time\0\0\0\0\0;{name}\0\0\0\0\0\n"
    for text in (name, f"name: {name}\n", day_of(name), day_of("kW") * 500 + name, padded):
        assert decode("data", text.encode()) == (text, "utf-8")


@pytest.mark.parametrize("days", [1, 500])
def test_a_polish_header_survives_in_a_short_and_a_long_file(days):
    text = day_of("Zużycie") + day_of("kW") * (days - 1)
    assert decode("data", text.encode("cp1250"))[0] == text


@pytest.mark.parametrize("encoding", ["klingon", "hex"])
def test_an_unknown_encoding_is_refused(inspect, encoding):
    with pytest.raises(InputError, match="no known encoding"):
        inspect(day_of("kW"), encoding=encoding)
