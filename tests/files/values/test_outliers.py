"""Error codes are named and left out, and rare real values stay."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from codispatch import InputError
from codispatch.files.findings import Caution
from codispatch.files.forecasts import read_forecast
from codispatch.files.series import read_series
from codispatch.files.values.outliers import error_codes, outliers
from codispatch.model.schema.inputs import ForecastFile, PowerFile, PriceFile, ShapeFile, WeatherFile

HOURS = np.arange(200)
LOAD = (3 + 2.5 * np.sin(HOURS / 3)).round(3)


def changed(values, rows, to):
    values = np.array(np.broadcast_to(values, HOURS.shape), dtype=float)
    values[rows] = to
    return values


@pytest.fixture
def written(tmp_path):
    def written(columns):
        times = pd.date_range("2024-01-13", periods=len(HOURS), freq="h", tz="UTC", name="time")
        pd.DataFrame(columns, times).to_csv(tmp_path / "meter.csv")
        return tmp_path / "meter.csv"

    return written


def warnings_of(notes):
    return " ".join(note for note in notes if isinstance(note, Caution))


@pytest.mark.parametrize(
    ("spec", "header", "values", "codes"),
    [
        (PowerFile, "kW", LOAD, [4294967.295, 65535, 655.35, 32767, -32768, 999999, -999, 1e38, -3.4e38, 48213.7]),
        (PowerFile, "W", 2000 * LOAD, [65535, -32768, 2**31 - 1]),
        (PowerFile, "W", 100 * LOAD, [2**19 - 1, 888888, 2**17 - 1, 77777]),
        (PowerFile, "kW", 11 * LOAD, [-5000]),
        (PowerFile, "kWh", changed(0, [9], 7), [65535, 1e15]),
        (ShapeFile, "load", LOAD / 5, [65535, 123456]),
        (PriceFile, "EUR/MWh", 20 * LOAD, [99999, -9999, 65535, 1e7]),
        (WeatherFile, "temperature", LOAD - 4, [-99.9, 999.9, 9.96921e36]),
    ],
)
def test_a_code_is_named_by_line_and_is_a_gap(written, spec, header, values, codes):
    more = {"known_ahead": "0h"} if spec is WeatherFile else {"scale": 0.001}
    for code, rows in zip(codes, [[50], [50, 51, 52, 120]] * 5, strict=False):
        expected = read_series(spec(file=written({header: changed(values, rows, np.nan)}), **more), "UTC")
        result = read_series(spec(file=written({header: changed(values, rows, code)}), **more), "UTC")
        assert_array_equal(result.series.values, expected.series.values)
        assert re.search(r"lines? 52\b.*treated as a gap", warnings_of(result.findings.notes)), code


@pytest.mark.parametrize(
    ("spec", "header", "values"),
    [
        (PriceFile, "EUR/MWh", changed(30, [9, 10, 11], [4000, 15000, -500])),
        (PriceFile, "EUR/MWh", changed(3, [9], 17500)),
        (PriceFile, "EUR/MWh", changed(30, [9], 999.99)),
        (PriceFile, "EUR/MWh", changed(30, [9], 10_000)),
        (PowerFile, "kW", changed(0.05, [9], 150)),
        (PowerFile, "kW", changed(0.05, [9, 10, 11], 350)),
        (PowerFile, "kW", changed(0, [9], 150)),
        (PowerFile, "W", changed(100 * LOAD, [9], 350_000)),
        (PowerFile, "kW", changed(-2, [9, 10, 99], 2500)),
        (PowerFile, "MW", changed(0, [9], 80)),
        (PowerFile, "kW", np.tile([0, 0, 0, 0.001, 1500, 4000, 1800, 0.001], 25)),
        (PowerFile, "W", changed(10_000 * LOAD, [9], 65535)),
    ],
)
def test_rare_real_values_stay(written, spec, header, values):
    result = read_series(spec(file=written({header: values})), "UTC")
    assert_allclose(result.series.values, values * {"EUR/MWh": 1e-3, "W": 1e-3, "kW": 1, "MW": 1e3}[header])
    assert not warnings_of(result.findings.notes)


@pytest.mark.parametrize("code", [65535, 4294967, 123456.7])
def test_a_code_that_fills_half_the_file(written, code):
    result = read_series(PowerFile(file=written({"kW": changed(LOAD, slice(80, 180), code)})), "UTC")
    assert_array_equal(result.values, changed(LOAD, slice(80, 180), np.nan))


@pytest.mark.parametrize(("rest", "high"), [(LOAD, [2000, 2100]), (LOAD, [600, 600]), (LOAD / 8, [712.345, 712.345])])
def test_where_it_cannot_be_told_the_suggested_ranges_decide(written, rest, high):
    values = changed(rest, [50, 51], high)
    with pytest.raises(InputError, match=rf"lines 52, 53: {high[0]} .* Set `valid_range`") as caught:
        read_series(PowerFile(file=(file := written({"kW": values}))), "UTC")
    narrow, wide = (tuple(map(float, pair)) for pair in re.findall(r"\[(\S+), (\S+)\]", str(caught.value)))
    assert_array_equal(read_series(PowerFile(file=file, valid_range=wide), "UTC").values, values)
    assert_array_equal(
        read_series(PowerFile(file=file, valid_range=narrow), "UTC").values, changed(rest, [50, 51], np.nan)
    )


@pytest.mark.parametrize("code", [4294967.295, 65535, -32768, 31_415.9, -7777, 12.5, 1e38])
@pytest.mark.parametrize("rows", [[50], [50, 51, 52, 53, 54, 120, 122]])
def test_a_running_total_keeps_its_energy_across_a_code(written, code, rows):
    total = 20_000 + np.cumsum(LOAD)
    result = read_series(PowerFile(file=written({"kWh": changed(total, rows, code)})), "UTC")
    assert result.values @ result.length_s / 3600 == pytest.approx(total[-1] - total[0])
    assert result.values.max() <= LOAD.max() + 1e-6
    assert re.search(r"lines? 52\b", warnings_of(result.findings.notes))


def test_a_running_total_may_pass_through_a_code_and_meet_it_as_a_fault(written):
    total = 12_035 + 500.0 * HOURS + (HOURS - 107) % 3
    assert total[107] == 65535
    result = read_series(PowerFile(file=written({"Wh": changed(total, [0, 20, 199], 65535)})), "UTC")
    assert result.values @ result.length_s / 3600 == pytest.approx((total[-2] - total[1]) / 1000)


def test_a_code_in_a_small_column_is_found_beside_a_large_one(written):
    file = written({"a_kw": changed(LOAD, [50], 655.35), "b_kw": 500 * LOAD})
    result = read_series(PowerFile(file=file, column=["a_kw", "b_kw"]), "UTC")
    assert_allclose(result.values, changed(501 * LOAD, [50], np.nan))


def test_a_code_in_a_forecast_leaves_its_row_out(written):
    file = written({"p10_kw": changed(LOAD, [50], 1e30), "p90_kw": changed(2 * LOAD, [60], -9999)})
    forecast, notes = read_forecast(ForecastFile(file=file), "UTC")
    assert_allclose(forecast.issues[0].values[0], changed(LOAD, [50, 60], np.nan))
    assert re.findall(r"line (\d+)", warnings_of(notes)) == ["62", "52"]


@settings(max_examples=50)
@given(seed=st.integers(0, 2**32), scale=st.sampled_from([1e-3, 1, 1e3, 1e5]), idle=st.floats(0, 0.9))
def test_a_series_without_a_break_in_its_sizes_has_no_outlier(seed, scale, idle):
    random = np.random.default_rng(seed)
    sizes = scale * random.lognormal(0, 1, 500) * (random.random(500) > idle)
    assert not np.any([error_codes(sizes), *outliers(sizes)])
    sizes[7] = 1e12
    assert np.flatnonzero(outliers(sizes)[0]).tolist() == [7]
