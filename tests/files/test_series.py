import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codispatch.files.series import read_power, read_prices
from codispatch.files.table import container
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import PowerFile, PriceFile

PLAIN = "time,load_kw\n2024-01-13 00:00,1.5\n2024-01-13 00:30,-2.25\n2024-01-13 01:00,1200\n"
MIDNIGHT_S = 1_705_104_000  # 13 January 2024, UTC.


@pytest.fixture
def read(tmp_path):
    def read(content, *, prices=False, **settings):
        path = tmp_path / "meter.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if prices:
            return read_prices(PriceFile(file=path, **settings), "UTC")
        return read_power(PowerFile(file=path, **settings), "UTC")

    return read


def rows(minutes, values, header="time,load_kw", separator=","):
    stamps = (pd.Timestamp("2024-01-13") + pd.Timedelta(minutes=minute) for minute in minutes)
    return "\n".join([header, *(f"{stamp}{separator}{value}" for stamp, value in zip(stamps, values, strict=True))])


def assert_series(series, minutes, values):
    assert_array_equal(series.edges_s, MIDNIGHT_S + 60 * np.array(minutes))
    assert_allclose(series.values, values, rtol=1e-12)  # Only the rounding of a unit's factor.


SAME_AS_PLAIN = {
    "plain": PLAIN,
    "windows": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": PLAIN.replace("\n", "\r"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "cp1252": PLAIN.replace("load", "Bezug_Süd").encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "xz": lzma.compress(PLAIN.encode()),
    "decimal comma": PLAIN.replace(",", ";").replace(".", ",").replace("1200", "1.200,0"),
    "thousands": PLAIN.replace("1200", '"1,200"'),
    "bars and spaces": PLAIN.replace(",", " | ").upper(),
    "title": "Meter export\nMeter,4711\nExported,2024-02-01\n\n" + PLAIN.replace("\n", "\n,\n\n"),
    "repeated": PLAIN + PLAIN,
    "any order": rows([60, 0, 30], [1200, 1.5, -2.25]),
    "row numbers": ",time,kW\n0,2024-01-13,1.5\n1,2024-01-13 00:30,-2.25\n2,2024-01-13 01:00,1.2e3",
    "offsets": "t,kW\n2024-01-13T00:00Z,1.5\n2024-01-13T06:00:00.000+05:30,-2.25\n2024-01-12 17:00-0800,1200",
    "day first": PLAIN.replace("2024-01-13", "13.01.2024"),
    "month first": "t,kW\n1/13/2024 12:00 AM,1.5\n1/13/2024 12:30 AM,-2.25\n1/13/2024 1:00 AM,1200",
    "month name": PLAIN.replace("2024-01-13", "13 Jan 2024"),
    "24:00": PLAIN.replace("2024-01-13 00:00", "2024-01-12 24:00"),
    "date and time apart": PLAIN.replace("time", "date,time").replace(" ", ","),
    "end stamps": rows([30, 60, 90], [1.5, -2.25, 1200], "IntervalEnd,kW"),
    "energy": rows([0, 30, 60], [750, -1125, 600_000], "time,Energy [Wh]"),
    "line of units": rows([0, 30, 60], [1500, -2250, 1_200_000], "time,load\n,[W]"),
    "no header": rows([0, 30, 60], ["1.5 kW", "-2.25 kW", "1200 kW"]).partition("\n")[2],
    "padded cells": PLAIN.replace("1.5", "1.5\0\0"),
    "dotted times": "Date;Time;kW\n13.1.2024;0.00;1,5\n13.1.2024;0.30;-2,25\n13.1.2024;1.00;1200",
    "table above it": "Meter,Kind,Unit\n7a,load,W\n" + rows([0, 30, 60], [1500, -2250, 1_200_000], "time,value"),
    "spaces": PLAIN.replace(",", " "),
    "each line in quotes": "".join(f'"{line}"\n' for line in PLAIN.splitlines()),
    "cyrillic": PLAIN.replace("time,load_", "Время измерения,Потребление электроэнергии ").encode("cp1251"),
    "dated title": "From,01.01.2024\nTo,31.01.2024\n" + PLAIN.replace("\n2", "\n7,2").replace("time", "id,time"),
    "unit in the title": "Unit: W\n" + rows([0, 30, 60], [1500, -2250, 1_200_000], "time,load"),
    "footer": PLAIN + "Total,1199.25\n\nExported on 2024-02-01 by Netz AG",
    "units in the cells": rows([0, 30, 60], ["1500 W", "-2.25 kW", "1.2 MW"], "time,load"),
    "unit by row": rows([0, 30, 60], ["0.75,kWh", "-1125,Wh", "600,kWh"], "time,value,unit"),
    "accounts": PLAIN.replace("-2.25", "(2.25)"),
    "cost beside it": rows([0, 30, 60], ["1.5,0.2", "-2.25,0", "1200,180"], "time,load_kw,Cost (EUR)"),
    "blank direction": rows([0, 30, 60], ["1.5,", ",2.25", "1200,"], "time,Bezug kW,Einspeisung kW"),
    "direction by row": rows([0, 30, 60], ["Import,1.5", "Export,2.25", "Import,1200"], "time,flow,kW"),
    "late logger": PLAIN.replace(":00,", ":00:03,").replace(":30,", ":29:58,"),
    "zone in the title": "Time zone: Asia/Tokyo\n" + rows([540, 570, 600], [1.5, -2.25, 1200]),
    "abbreviated zone": rows([60, 90, 120], [1.5, -2.25, 1200]).replace(":00,", ":00 CET,"),
    "calendar": "Year,Month,Day,Hour,Minute,kW\n2024,1,13,0,0,1.5\n2024,1,13,0,30,-2.25\n2024,1,13,1,0,1200",
    "unit in a label": rows([0, 30, 60], [f"Import (Wh),{wh}" for wh in (750, -1125, 6e5)], "time,Read type,value"),
    "unit in any column": rows([0, 30, 60], ["0.75,kWh", "-1.125,kWh", "600,kWh"], "time,Määrä,Yksikkö"),
    "unit in a sensor": rows([0, 30, 60], [f"sensor.grid_w,{w}" for w in (1500, -2250, 1.2e6)], "t,entity,state"),
    "rating in a label": rows([0, 30, 60], [f"Roof 5 MW,{kw}" for kw in (1.5, -2.25, 1200)], "time,plant,load kW"),
    "zone in a column": rows([540, 570, 600], [f"Asia/Tokyo,{kw}" for kw in (1.5, -2.25, 1200)], "time,Time zone,kW"),
    "times without a colon": "Date,Time,kW\n20240113,0000,1.5\n20240113,30,-2.25\n20240113,100,1200",
    "megawatts": rows([0, 30, 60], [0.0015, -0.00225, 1.2], "time,demandMW"),
}


@pytest.mark.parametrize("form", SAME_AS_PLAIN)
def test_forms_of_one_series(read, form):
    assert_series(read(SAME_AS_PLAIN[form])[0], [0, 30, 60, 90], [1.5, -2.25, 1200])


def test_parquet_with_a_zoned_index(read):
    index = pd.date_range("2024-01-13 01:00", periods=3, freq="30min", tz="Europe/Berlin")
    series, _ = read(pd.DataFrame({"load_kw": [1.234, np.nan, 2.345]}, index).to_parquet())
    assert_series(series, [0, 30, 60, 90], [1.234, 1.234, 2.345])


def test_settings_say_what_the_header_does_not(read):
    text = "a;b;Load\n24/01/13 01:30;7;1.500\n24/01/13 02:00;7;2.000"
    settings = {"time_column": "A", "time_format": "%y/%m/%d %H:%M", "timezone": "Europe/Paris", "stamp": "end"}
    series, notes = read(text, column="load", unit="Wh", decimal=",", scale=-1, **settings)
    assert_series(series, [0, 30, 60], [-3, -4])
    assert notes == []


def test_only_assumptions_are_noted(read):
    assert read(PLAIN, timezone="UTC")[1] == []
    (zone,) = read(PLAIN)[1]
    assert "`timezone`" in zone


@pytest.mark.parametrize(
    ("names", "power_kw"),
    [
        (
            [
                "kW·h",
                "load (kW-hr)",
                "kWhr",
                "KWHs used",
                "TOTALKWH",
                "kiloWattHours",
                "Import K Wh",
                "energy_k_wh",
                "кВт·ч",
            ],
            8,
        ),
        (["output (MWe)", "P [MWel]", "LOADMW", "Mega watts"], 2000),
        (["activepowerw", "Вт"], 0.002),
        (["kWac", "low voltage kW"], 2),
    ],
)
def test_spellings_of_units(read, names, power_kw):
    for name in names:
        assert read(rows([0, 15], [2, 1], f"time,{name}"), encoding="utf-8")[0].values[0] == pytest.approx(power_kw), (
            name
        )


@pytest.mark.parametrize("name", ["kW/h", "load (1000 kWh)", "実績(万kW)", "load (p.u.)", "current_A", "Usage"])
def test_a_name_that_speaks_against_kw_is_asked_about(read, name):
    with pytest.raises(InputError, match="`unit`"):
        read(rows([0, 15], [2, 1], f"time,{name}"))


def test_unread_stamps_are_not_taken_for_repeats(read):
    with pytest.raises(InputError) as caught:
        read("Date/Time,kW\n" + "\n".join(f"01/20 {hour}:00,1" for hour in range(20)))
    assert len(caught.value.faults) == 1


@pytest.mark.parametrize(
    ("name", "per_kwh"),
    [("eur_per_kwh", 4), ("Preis [€/MWh]", 0.004), ("$/MWHr", 0.004), ("p/kWh", 0.04)],
)
def test_price_units(read, name, per_kwh):
    assert_series(read(rows([0, 15], [4, -4], f"time,{name}"), prices=True)[0], [0, 15, 30], [per_kwh, -per_kwh])


@pytest.mark.parametrize("name", ["price in cents", "SpotPriceEUR", "RRP", "EUR/MW"])
def test_prices_in_no_clear_unit_are_asked_about(read, name):
    with pytest.raises(InputError, match="`unit`"):
        read(rows([0, 15], [30, 31], f"time,{name}"), prices=True)


def test_cents_are_not_converted_twice(read):
    text = rows([0, 15], [30, 31], "time,ct/kWh")
    with pytest.raises(InputError, match="Leave `scale` out"):
        read(text, prices=True, scale=0.01)


def test_a_gap_is_held_for_two_hours_whether_blank_or_absent(read):
    blank, notes = read(rows(range(0, 420, 60), ["", 1, 2, "NA", "-", "null", 9]), timezone="UTC")
    absent, _ = read(rows([0, 60, 120, 360], ["", 1, 2, 9]))
    for series in (blank, absent):
        assert_series(series, range(0, 480, 60), [np.nan, 1, 2, 2, 2, np.nan, 9])
    assert "fills 2 h; 2 h stay missing" in notes[0]


def test_later_rows_do_not_change_earlier_values(read):
    values = [1, 2, "", "", "", "", "", "", 7, "", 3]
    whole, _ = read(rows(range(0, 330, 30), values))
    for count in range(2, len(values)):
        assert_array_equal(read(rows(range(0, 30 * count, 30), values[:count]))[0].values, whole.values[:count])


def test_a_stray_stamp_years_away_costs_one_interval(read):
    series, _ = read(PLAIN + "2124-01-13 00:00,5")
    assert_array_equal(series.values, [1.5, -2.25, *[1200] * 5, np.nan, 5])


@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize("lengths", [[30] * 4 + [15] * 8, [15] * 4 + [30] * 8, [15] * 9 + [60] * 3, [30, 30, 15]])
def test_a_change_of_interval_keeps_each_rows_energy(read, lengths, stamp):
    lengths = lengths + lengths[-1:] * 2 if stamp == "start" else lengths[:1] + lengths + lengths[-1:]
    edges = np.cumsum([0, *lengths])
    text = rows(edges[:-1] if stamp == "start" else edges[1:], [1] * len(lengths), "time,kWh")
    series, notes = read(text, stamp=stamp)
    assert_series(series, edges, 60 / np.array(lengths))
    assert "interval changes" in notes[-1]


REFUSED = {
    "empty": ("", "is empty"),
    "binary": (bytes(range(256)), "neither text, a workbook nor Parquet"),
    "cut zip": (b"PK\x03\x04rest", "cut off"),
    "cut workbook": (b"\xd0\xcf\x11\xe0rest", "workbook is damaged"),
    "cut json": ('[{"time": "2024-01-13", "kw": 1}, {"ti', "not valid JSON at line 1"),
    "cut gzip": (gzip.compress(PLAIN.encode())[:-12], "cut off"),
    "cut parquet": (b"PAR1rest", "cut off"),
    "open quote": (PLAIN.replace("-2.25", '"2'), "line 3: a quote is not closed"),
    "cut row": (PLAIN + "2024-01-1", "line 5: the file ends in the middle"),
    "no rows": ("time,load_kw", "no rows"),
    "one row": (rows([0], [1]), "at least two rows"),
    "bare decimal comma": (PLAIN.replace(".", ","), "lines 2, 3: more cells"),
    "day or month": (PLAIN.replace("2024-01-13", "02/01/2024"), "day or the month first. Set `date_order`"),
    "short year": (PLAIN.replace("2024-01-13", "24-01-13"), "`time_format`"),
    "broken first stamp": (PLAIN.replace("2024-01-13 00:00", "now"), "line 2: 'now'"),
    "decimal or thousands": (rows([0, 15], ["1.234", "2.345"], "time;kW", ";"), "Set `decimal`"),
    "two marks": (rows([0, 15, 30], ["1.5", "2,5", "3.5"], "time;kW", ";"), "line 3: .* decimal mark"),
    "two columns": (rows([0, 15], ["1,2", "3,4"], "time,load_kw,pv"), "Choose one with `column`"),
    "infinite": (rows([0, 15, 30], [1, "-inf", "1e999"]), "lines 3, 4: .* infinite"),
    "all blank": (rows([0, 15], ["", ""]), "has no values"),
    "reactive": (PLAIN.replace("kw", "kvar"), "`unit`"),
    "unknown unit": (PLAIN.replace("_kw", " [kJ]"), "`unit`"),
    "energy in no unit": (PLAIN.replace("load_kw", "energy"), "`unit`"),
    "units by row": (rows([0, 15], ["1,kWh", "2,kvarh"], "time,value,unit"), "mixes the units .* `where`"),
    "two meters": (rows(sorted([*range(9)] * 2), ["a,1", "b,2"] * 9, "time,site,kW"), "each 'site'.* `where`"),
    "two stamps": (rows([0, 15], ["2024-02-01 08:00,1", "2024-02-01 09:00,2"], "a,b,kW"), "`time_column`"),
    "clash": (PLAIN + "2024-01-13 00:30,7", "lines 3, 5: the same time with different values"),
    "off the interval": (rows([0, 15, 30, 45, 52, 60], range(6)), "lines 6, 7: .* interval of 15min"),
    "register or ramp": (rows(range(30), range(30), "time,kWh"), "Set `cumulative`"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, form):
    content, message = REFUSED[form]
    with pytest.raises(InputError, match=f"^meter.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("time_format", ["%Q", "%d %d", "mixed", "%H:%M"])
def test_an_unusable_time_format_is_named(read, time_format):
    with pytest.raises(InputError, match="`time_format`"):
        read(PLAIN, time_format=time_format)


def test_all_faults_come_together_with_repeats_counted(read):
    with pytest.raises(InputError) as caught:
        read(rows(range(9), ["x"] * 9) + "\n\n2024-02-30 00:00,1")
    stamp, number = caught.value.faults
    assert stamp.startswith("meter.csv, line 12: '2024-02-30 00:00' in column 'time'")
    assert number.startswith("meter.csv, lines 2, 3, 4 and 6 more: 'x' in column 'load_kw'")


def test_a_missing_column_names_the_nearest(read):
    with pytest.raises(InputError, match="Did you mean 'load_kw'"):
        read(PLAIN, column="laod_kw")


def test_the_size_limit_applies_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(container, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="holds more than"):
        read(gzip.compress(PLAIN.encode() * 100))


def test_a_file_that_has_gone(tmp_path):
    path = tmp_path / "meter.csv"
    path.touch()
    spec = PowerFile(file=path)
    path.unlink()
    with pytest.raises(InputError, match="cannot be opened"):
        read_power(spec, "UTC")


def test_ranges_of_whole_hours_beside_a_meters_number(read):
    text = "MPRN;;Hours;kW\n" + "".join(
        f"10001234567;13-01-2024;{n:02} - {(n + 1) % 24:02};{n % 3}\n" for n in range(24)
    )
    assert_series(read(text)[0], range(0, 1500, 60), np.arange(24) % 3)


def test_no_value_may_mean_none(read):
    text = rows([0, 15, 30, 45, 90], [4, "", 2, 2, 1])
    assert_series(read(text, gaps="zero")[0], [0, 15, 30, 45, 60, 90, 105], [4, 0, 2, 2, 0, 1])
    with pytest.raises(InputError, match="Set `gaps` to zero"):
        read(rows(range(0, 120, 15), [4, "", 2, "", 1, "", 3, 3]))


def test_a_loggers_mark_for_no_value_is_a_gap(read):
    assert_series(read(rows([0, 15, 30], [4, -9999, -2]))[0], [0, 15, 30, 45], [4, 4, -2])
    assert_series(read(rows([0, 15, 30], [4, -999, -980]))[0], [0, 15, 30, 45], [4, -999, -980])


def test_stated_ends_give_each_rows_length(read):
    text = "from,to,kWh\n@00:00,@06:00,6\n@06:00,@06:15,1\n@12:00,@12:30,1".replace("@", "2024-01-13 ")
    assert_series(read(text, gaps="zero")[0], [0, 360, 375, 720, 750], [1, 4, 0, 2])


def test_samples_at_any_times_hold_until_the_next(read):
    minutes = np.cumsum([0, 7, 3, 11, 5, 13, 2, 7, 17, 4, 9, 7])
    assert_series(read(rows(minutes, [3, 1] * 6))[0], [*minutes, minutes[-1] + 7], [3, 1] * 6)


@pytest.mark.parametrize(
    ("readings", "energy"),
    [
        ([500, 502, 505, 1, 3], [2, 3, 1, 2]),  # A reset.
        ([9995, 9998, 1, 3, 6], [3, 3, 2, 3]),  # The last digit rolls over.
        ([500, 502, 90, 93, 94], [2, 2, 3, 1]),  # Another meter: the gap holds the value before it.
        ([500, 502, 0, 508, 509], [2, 3, 3, 1]),  # No answer.
        ([500, 502, "", 508, 509], [2, 3, 3, 1]),
    ],
)
def test_a_running_total_keeps_its_energy(read, readings, energy):
    series, _ = read(rows(range(0, 300, 60), readings, "time,kWh"), cumulative=True)
    assert_allclose(series.means(MIDNIGHT_S + 3600 * np.arange(4), 3600), energy)


def test_energy_over_a_missing_reading_is_known_only_at_the_next(read):
    series, _ = read(rows(range(0, 240, 60), [500, 502, "", 508], "time,Meter reading kWh"))
    assert_series(series.known_at(MIDNIGHT_S + 2 * 3600), [0, 60], [2])


def test_columns_are_summed_and_rows_are_chosen(read):
    text = rows([0, 0, 15, 15], ["a,1,2,4", "b,9,9,9", "a,3,4,1", "b,9,9,9"], "time,site,x kW,y kW,z kW")
    series, _ = read(text, where={"site": "a"}, column=["x kW", "y kW"], export_column="z kW")
    assert_series(series, [0, 15, 30], [-1, 6])


def test_dates_that_follow_one_another_only_hint_at_their_order(read):
    text = "time,kW\n" + "\n".join(f"{day}/02/2024 {hour}:00,1" for day in (1, 2) for hour in (0, 6, 12, 18))
    with pytest.raises(InputError, match=r"Set `date_order`.* Only with day_first"):
        read(text)
    with pytest.raises(InputError, match="Only with month_first"):
        read(text.replace("1/02/", "02.01.").replace("2/02/", "02.02."))
    series, notes = read(text.replace("/", "."))
    assert series.edges_s[[0, -1]].tolist() == [MIDNIGHT_S + 19 * 86400, MIDNIGHT_S + 21 * 86400]
    assert "`date_order`" in notes[0]
