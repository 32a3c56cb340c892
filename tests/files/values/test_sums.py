"""Which blanks in a sum of columns or rows are zeros, and which are gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from codispatch import InputError
from codispatch.files.series import read_power, read_series
from codispatch.model.schema.inputs import PowerFile

HOUR = np.arange(240) % 24
DAY = (HOUR >= 7) & (HOUR < 23)
SUN = (HOUR >= 10) & (HOUR < 15)
OUTAGE = np.arange(240) // 24 == 3


def only(rows, value):
    return np.where(rows, value, np.nan)


@pytest.fixture(params=["columns", "rows"])
def read(tmp_path, request):
    def read(columns, **settings):
        frame = pd.DataFrame(columns, pd.date_range("2024-01-13", periods=240, freq="h", tz="UTC", name="time"))
        if request.param == "rows":
            frame = frame.melt(var_name="register", ignore_index=False).dropna().sort_index()
        frame.to_csv(tmp_path / "meter.csv")
        summed = [name for name in columns if name != settings.get("export_column")]
        result = read_series(PowerFile(file=tmp_path / "meter.csv", column=summed, unit="kWh", **settings), "UTC")
        values = np.full(240, np.nan)
        values[(result.starts_s - result.starts_s[0]) // 3600] = result.values
        return values, " ".join(result.findings.notes)

    return read


@pytest.mark.parametrize("gaps", [None, "zero", "hold"])
def test_rates_that_take_turns(read, gaps):
    values, _ = read({"normal": only(DAY, 1.5), "low": only(~DAY, 0.5)}, gaps=gaps)
    assert values[:48].sum() == 56


def test_rates_that_share_an_interval_beside_another_meter(read):
    values, _ = read({"normal": only(DAY, 1.5), "low": only(~DAY | (HOUR == 7), 0.5), "pump": 2})
    assert_allclose(values, np.where(DAY, 3.5, 2.5) + 0.5 * (HOUR == 7))


def test_a_sub_meter_that_is_out_is_a_gap(read):
    columns = {"east": only(~OUTAGE, 1.0), "west": only(~np.roll(OUTAGE, 48), 2.0)}
    values, notes = read(columns)
    assert_allclose(values, only(~OUTAGE & ~np.roll(OUTAGE, 48), 3))
    assert "'east' has no value" in notes
    assert_allclose(read(columns, gaps="zero")[0][OUTAGE], 2)


def test_a_column_that_is_often_blank_is_asked_about(read):
    columns = {"house": 1.0, "charger": only(SUN, 11.0)}
    with pytest.raises(InputError, match=r"'charger' has no value.* Set `gaps`"):
        read(columns)
    assert_allclose(read(columns, gaps="zero")[0], 1 + 11 * SUN)
    assert_allclose(read(columns, gaps="hold")[0], only(SUN, 12))


def test_a_blank_direction_is_zero_only_while_the_other_flows(read):
    drawn = np.where(SUN, 0, 1.0)
    assert_allclose(read({"in": drawn, "out": only(SUN, 3.0)}, export_column="out")[0], np.where(SUN, -3, 1))
    values, _ = read({"in": drawn, "out": only(~OUTAGE, 3.0 * SUN)}, export_column="out")
    assert_allclose(values, only(~(OUTAGE & SUN), np.where(SUN, -3, 1)))


def test_generation_that_is_out_is_not_subtracted_as_zero(read):
    values, _ = read({"load": 1.0, "roof": only(~OUTAGE, 3.0 * SUN)}, export_column="roof")
    assert_allclose(values, only(~OUTAGE, 1 - 3.0 * SUN))


@pytest.mark.parametrize("layout", ["total below", "total above", "midnight without its time"])
def test_a_bare_date_is_a_daily_total_only_if_it_holds_the_sum(tmp_path, layout):
    lines = ["time,kWh"]
    for day in ("2024-01-13", "2024-01-14"):
        rows = [f"{day} {hour:02}:00,{1 + hour % 3}" for hour in range(24)]
        total = f"{day},48"
        lines += {"total below": [*rows, total], "total above": [total, *rows]}.get(layout, [f"{day},1", *rows[1:]])
    (tmp_path / "meter.csv").write_text("\n".join(lines) + "\n")
    series, _ = read_power(PowerFile(file=tmp_path / "meter.csv"), "UTC")
    assert series.values.tolist() == [1, 2, 3] * 16
