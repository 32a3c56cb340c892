"""A value is read in the unit that its file or its study states, and in no other."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from codispatch import InputError
from codispatch.files.forecasts import read_forecast
from codispatch.files.inspection import inspect_files
from codispatch.files.series import read_power, read_prices
from codispatch.model.schema.inputs import ForecastFile, PowerFile, PriceFile, ShapeFile
from tests.files import exports

TIMES = ["2024-01-13T00:00Z", "2024-01-13T00:30Z"]


def table(header, *, cells="{}", above="", below=""):
    rows = [f"{time},{cells.format(value)}" for time, value in zip(TIMES, (2000, 500), strict=True)]
    return "\n".join([above, f"time,{header}", *rows, "", below])


def records(**beside):
    return json.dumps(beside | {"hourly": {"time": TIMES, "P": [2000, 500]}})


@pytest.fixture
def written(tmp_path):
    def written(content):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode("utf-8-sig"))
        return tmp_path / "data"

    return written


IN_WATTS = {
    "header": table("P [W]"),
    "row of units": table("P\n,[W]"),
    "cells": table("P", cells="{} W"),
    "title": table("P", above="All values in W"),
    "title in words": table("P", above="Power is given in watts"),
    "title beside a rating": table("P", above="Contracted power (kW): 25\nPlant,5 kW\nUnit: W"),
    "footer": table("P", below="Values in W"),
    "legend": table("P,G(i)", cells="{},7", below="P: PV system power (W)\nG(i): Irradiance (W/m2)"),
    "legend of two": table("P,Q", cells="{},7", above="Q in kW\nP in W"),
    "unit column": table("P,unit", cells="{},W"),
    "a unit column each": table("E,E unit,P,P unit", cells="1,kWh,{},W"),
    "unit columns alike": table("E,unit,P,unit", cells="1,kWh,{},W"),
    "json unit": records(unit="W"),
    "json units by column": records(hourly_units={"time": "iso8601", "E": "kWh", "P": "W"}).replace(
        '"P": [', '"E": [1, 1], "P": ['
    ),
    "sheet": exports.workbook({"Power (W)": [["time", "P"], [TIMES[0], 2000], [TIMES[1], 500]]}),
}


@pytest.mark.parametrize("place", IN_WATTS)
def test_a_stated_unit_is_used_and_cannot_be_overruled(written, place):
    file = written(IN_WATTS[place])
    for settings in ({}, {"unit": "W"}):
        assert_allclose(read_power(PowerFile(file=file, column="P", **settings), "UTC")[0].values, [2, 0.5])
    with pytest.raises(InputError, match=r"`unit` is kW, but .* says .*[Ww].* by 1000 with `scale`"):
        read_power(PowerFile(file=file, column="P", unit="kW"), "UTC")
    assert_allclose(read_power(PowerFile(file=file, column="P", scale=1000), "UTC")[0].values, [2000, 500])


@pytest.mark.parametrize(
    "content",
    [
        table("load"),
        table("load", above="Highest demand (kW): 2.0 at 00:00"),
        table("load", above="Total (kWh): 1250"),
        table("load", above="MW Energy Ltd, West wing"),
        table("load", above="Meter,Rating (kW)\n7,25\n"),
        table("load,Q", cells="{},7", below="Q: heat (kW)"),
        table("load,price,price unit", cells="{},7,kWh"),
        table("load_kw", above="Values in W"),
        table("load_kw,unit", cells="{},W"),
    ],
)
def test_a_unit_that_is_missing_or_contradicts_itself_is_asked_for(written, content):
    column = "load_kw" if "load_kw" in content else "load"
    with pytest.raises(InputError, match="Set `unit`"):
        read_power(PowerFile(file=written(content), column=column, scale=2), "UTC")
    assert_allclose(read_power(PowerFile(file=written(content), column=column, unit="W"), "UTC")[0].values, [2, 0.5])


@pytest.mark.parametrize("header", ["load (GW)", "load (mW)", "load (1000 kWh)", "MWh x 1000", "kvar"])
def test_a_foreign_unit_needs_a_scale(written, header):
    for settings in ({}, {"unit": "kW"}):
        with pytest.raises(InputError, match="`scale`"):
            read_power(PowerFile(file=written(table(header)), **settings), "UTC")
    series, _ = read_power(PowerFile(file=written(table(header)), unit="kW", scale=3), "UTC")
    assert_allclose(series.values, [6000, 1500])


@pytest.mark.parametrize("header", ["load", "load (p.u.)", "irradiance (W/m2)"])
def test_a_shape_needs_no_unit_until_it_is_compared_with_a_power(written, header):
    shape = ShapeFile(file=written(table(header)))
    assert_allclose(read_power(shape, "UTC")[0].values, [2000, 500])
    with pytest.raises(InputError, match="`unit`"):
        read_power(shape.with_unit(), "UTC")


def test_a_shape_without_a_unit_may_be_a_running_total(written):
    readings = pd.Series(range(40)).mod(3).add(1).cumsum() + 5000
    text = pd.DataFrame({"time": pd.date_range("2024-01-13", periods=40, freq="h"), "meter": readings}).to_csv()
    assert_allclose(read_power(ShapeFile(file=written(text), column="meter"), "UTC")[0].values, readings.diff()[1:])


def test_a_rating_in_a_name_is_no_unit(written):
    with pytest.raises(InputError, match="has no unit"):
        read_power(PowerFile(file=written(table("Wallbox 11kW"))), "UTC")
    for header in ("Wallbox 11kW [W]", "PV 5 kWp (W)", "hp_w", "Meter 2 W"):
        assert_allclose(read_power(PowerFile(file=written(table(header))), "UTC")[0].values, [2, 0.5], err_msg=header)


def test_a_forecast_needs_a_unit(written):
    file = written(table("p10,p90", cells="100,{}"))
    with pytest.raises(InputError, match="has no unit"):
        read_forecast(ForecastFile(file=file), "UTC")
    forecast, _ = read_forecast(ForecastFile(file=written(table("p10,p90", cells="100,{}", above="in W"))), "UTC")
    assert_allclose(forecast.issues[0].values, [[0.1, 0.1], [2, 0.5]])


@pytest.mark.parametrize(
    ("factor", "headers"),
    [
        (1, ["price_per_kwh", "import_per_kwh", "SEK_per_kWh", "Tarif C (€/kWh)", "kr/kWh", "zł/kWh", "Prix du kWh"]),
        (0.01, ["Hinta (snt/kWh)", "øre/kWh", "Pris öre/kWh", "ct/kWh", "p/kWh", "Rp./kWh", "cena_gr_kwh", "c€/kWh"]),
        (0.01, ["€ct/kWh", "GBp/kWh", "US¢/kWh", "Preis pro kWh in Cent", "Price (p) per kWh", "cents per kWh"]),
        (0.01, ["Precio (cént. €/kWh)", "cênt. €/kWh", "Prezzo (cent €/kWh)"]),
        (0.001, ["Spot (DE €/MWh)", "Prix (en €/MWh)", "Price (net EUR/MWh)"]),
        (0.001, ["EUR / MWh", "price_eur_mwh", "Zone 1 A$/MWh", "CT zone ($/MWh)", "Kč/MWh", "LMP_per_MWh"]),
    ],
)
def test_units_of_money(written, factor, headers):
    for header in headers:
        assert read_prices(PriceFile(file=written(table(header))), "UTC")[0].values[0] == 2000 * factor, header


@pytest.mark.parametrize(
    "header",
    ["price", "EUR", "fils/kWh", "Rp/kWh", "price_bani_per_kwh", "Price per kWh (agorot)", "EUR/100kWh", "0.01 €/kWh"],
)
def test_an_unknown_unit_of_money_is_asked_for(written, header):
    with pytest.raises(InputError, match="Set `unit`"):
        read_prices(PriceFile(file=written(table(header))), "UTC")
    assert read_prices(PriceFile(file=written(table(header)), unit="per_kWh"), "UTC")[0].values[0] == 2000


@pytest.mark.parametrize(
    ("content", "per_kwh"),
    [
        (records(unit="EUR / MWh"), 2),
        (table("P", below="Prices in snt/kWh"), 20),
        (table("price per kWh", above="All prices in öre"), 20),
        (table("price per kWh,currency", cells="{},GBp"), 20),
        (table("P,unit", cells="{},Eur/MWh"), 2),
    ],
)
def test_a_price_unit_beside_the_table(written, content, per_kwh):
    figures = inspect_files([written(content)], "UTC").figures
    assert (figures["unit"], figures["max"]) == ("per_kWh", per_kwh)
    with pytest.raises(InputError, match="`unit` is per_kWh, but"):
        read_prices(PriceFile(file=written(content), unit="per_kWh"), "UTC")


@pytest.mark.parametrize(("settings", "warned"), [({}, True), ({"scale": 0.001}, False), ({"unit": "per_kWh"}, False)])
def test_prices_per_mwh_under_a_name_per_kwh_get_a_warning(written, settings, warned):
    figures = inspect_files([written(table("price_per_kwh"))], "UTC", settings).figures
    assert any("If they are per MWh" in warning for warning in figures["warnings"]) == warned


@pytest.mark.parametrize("header", ["Cena (tys. zł/MWh)", "Cena tis. Kč/MWh", "Price (k EUR/MWh)", "(tūkst. EUR/MWh)"])
def test_a_multiple_of_a_currency_is_asked_for(written, header):
    file = written(table(header))
    with pytest.raises(InputError, match="Set `unit`"):
        read_prices(PriceFile(file=file), "UTC")
    assert_allclose(read_prices(PriceFile(file=file, unit="per_MWh", scale=1000), "UTC")[0].values, [2000, 500])


@pytest.mark.parametrize("line", ["Multiplier: 1000", "Scale factor,1000", "Wandlerfaktor = 40", "powerOfTen: 3"])
def test_a_stated_multiplier_needs_a_scale(written, line):
    file = written(table("P", above=f"{line}\nUnit: W"))
    with pytest.raises(InputError, match="Set `scale`"):
        read_power(PowerFile(file=file), "UTC")
    assert_allclose(read_power(PowerFile(file=file, scale=1), "UTC")[0].values, [2, 0.5])


@pytest.mark.parametrize("line", ["Multiplier: 1.0", "Power factor: 0.95", "powerOfTenMultiplier: 0"])
def test_other_factors_ask_nothing(written, line):
    assert_allclose(read_power(PowerFile(file=written(table("P (W)", above=line))), "UTC")[0].values, [2, 0.5])


def test_a_garbled_pound_sign_names_the_encoding(written):
    with pytest.raises(InputError, match="Set `encoding`"):
        read_prices(PriceFile(file=(file := written(table("Price (£/MWh)").encode("cp1252")))), "UTC")
    assert_allclose(read_prices(PriceFile(file=file, encoding="cp1252"), "UTC")[0].values, [2, 0.5])
