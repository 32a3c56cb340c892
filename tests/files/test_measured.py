"""Publishers' files against figures that were computed without this package."""

import json

import numpy as np
import pandas as pd
import pytest

from codispatch.files.charging_log.reader import read_sessions
from codispatch.files.inspection import inspect_files
from codispatch.grid.library import open_network
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import SessionsFile

SYDNEY = "Australia/Sydney"
HOUSEHOLD = {"column": "Global_active_power", "unit": "kW"}
ENDS_MW = {"unit": "MW", "stamp": "end"}
WIDE = {"unit": "kWh", "date_order": "day_first"}


@pytest.fixture(scope="module")
def truth(shared_data):
    return json.loads((shared_data / "truth.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("name", "zone", "settings", "kilo", "first"),
    [
        ("series/ausgrid_109.csv", SYDNEY, {"column": "load_kwh"}, 1, "2010-06-30T14:00"),
        ("series/aew_A.csv", "Europe/Zurich", {"column": "Generation_kW"}, 1, "2018-12-31T22:45"),
        ("series/wpd_demand.csv", "UTC", {"column": "demand_MW"}, 1000, "2017-11-03T00:00"),
        ("series/wpd_pv.csv", "UTC", {"column": "pv_power_mw"}, 1000, "2017-11-03T00:00"),
        ("series/liander_HFDP.csv", "CET", {"column": "total_substation"} | ENDS_MW, 1000, "2021-07-31T00:00"),
        ("fast/uci_household_1min.txt", "Europe/Paris", HOUSEHOLD, 1, "2006-12-16T16:24"),
        ("fast/ucy_pv_15s.csv", "UTC", {"column": "inverter1", "unit": "W"}, 1e-3, "2024-04-22T00:01:15"),
        ("layouts/ausgrid_wide_3days.csv", SYDNEY, {"column": "GC"} | WIDE, 1, "2012-06-30T14:00"),
        ("layouts/fluvius_semicolon_dst.csv", "Europe/Brussels", {"column": "Afname"}, 1, "2021-10-11T22:00"),
    ],
)
def test_series_keep_their_steps_and_energy(shared_data, truth, name, zone, settings, kilo, first):
    result, known = inspect_files([shared_data / name], zone, settings).figures, truth[name]
    column = known["columns"][settings["column"]]
    assert result["first"].startswith(first)
    assert result["step_s"] == known["step_s"]
    assert result["count"] == (144 if "wide" in name else known.get("intervals", known["rows"] - column["blank"]))
    total = column.get("total") or column["sum_times_step_h"]
    assert result["total_kwh"] / kilo == pytest.approx(total, abs=1e-3)  # As rounded there.


@pytest.mark.parametrize(
    ("name", "column", "asked"),
    [("fast/ucy_pv_15s.csv", "inverter1", ["unit"]), ("layouts/ausgrid_wide_3days.csv", "GC", WIDE)],
)
def test_what_a_file_leaves_open_is_asked_for(shared_data, name, column, asked):
    with pytest.raises(InputError) as caught:
        inspect_files([shared_data / name], "UTC", {"column": column})
    assert all(f"Set `{setting}`" in str(caught.value) for setting in asked)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["load", "pv"])
def test_the_sum_of_many_homes(shared_data, truth, kind):
    file = shared_data / (name := "series/ausgrid_53_homes.csv.xz")
    columns = [header for header in pd.read_csv(file, nrows=0) if header.startswith(kind)]
    result = inspect_files([file], SYDNEY, {"column": columns, "unit": "Wh"}).figures
    assert result["count"] == truth[name]["rows"]
    assert 1000 * result["total_kwh"] == pytest.approx(truth[name]["columns"][f"{kind}_all"]["total"], abs=1)


def test_the_mean_of_many_sensors(shared_data, truth):
    name, settings = "fast/hope_ghi_1s.csv.gz", {"column": [f"s{n:02}" for n in range(50)], "scale": 1 / 50}
    result = inspect_files([shared_data / name], "UTC", settings, "weather").figures
    assert result["count"] == truth[name]["rows"]
    assert result["mean"] == pytest.approx(truth[name]["columns"]["mean_of_50"]["mean"], abs=1e-5)  # As rounded there.


def test_registers(shared_data, truth):
    name = "layouts/homewizard_cumulative.csv"
    result = inspect_files([shared_data / name], "Europe/Amsterdam").figures
    net = sum(kwh if "Import" in header else -kwh for header, kwh in truth[name]["last_minus_first_kwh"].items())
    assert (result["total_kwh"], result["max"]) == pytest.approx((net, truth[name]["max_net_import_kw"]))


@pytest.mark.parametrize(("name", "settings"), [("smard_2024_hourly", {}), ("energinet_dk2_2019", {"unit": "per_MWh"})])
def test_prices(shared_data, truth, name, settings):
    file, known = shared_data / f"prices/{name}.csv", truth[f"prices/{name}.csv"]
    if settings:
        with pytest.raises(InputError, match="Set `unit`"):
            inspect_files([file], known["zone"], {"column": known["column"]})
    result = inspect_files([file], known["zone"], {"column": known["column"]} | settings).figures
    assert (result["count"], result["first"], result["last"]) == (
        known["count"],
        known["first_start"],
        known["last_start"],
    )
    for key in ("mean", "min", "max"):
        assert 1000 * result[key] == pytest.approx(known[key], abs=1e-4)  # As rounded there.


@pytest.mark.parametrize(
    ("name", "zone", "settings"),
    [
        ("acn_jpl_2019-05_08.csv.gz", "America/Los_Angeles", {}),
        ("acn_jpl_2019-09_12.csv.gz", "America/Los_Angeles", {}),
        ("dundee_2018-07.csv", "Europe/London", {}),
        ("dundee_2018-02_swapped_dates.csv", "Europe/London", {"date_order": "swapped"}),
        ("epfl_desl_dc.xlsx", "Europe/Zurich", {}),
        ("gatech_workplace.csv", "UTC", {}),
        ("norway_apartments.csv", "Europe/Oslo", {"columns": {"charger": "Shared_ID", "driver": "User_ID"}}),
    ],
)
def test_logs(shared_data, truth, name, zone, settings):
    file, known = shared_data / "sessions" / name, truth[f"sessions/{name}"]
    if "date_order" in settings:
        with pytest.raises(InputError, match="Set `date_order` to swapped"):
            inspect_files([file], zone)
    result = inspect_files([file], zone, settings).figures
    assert (result["kind"], result["count"]) == ("sessions", known["valid_sessions"])
    assert (result["first"], result["last_departure"]) == (known["first_arrival"], known["last_departure"])
    assert result["total_kwh"] == pytest.approx(known["total_kwh"], abs=1e-3)  # As rounded there.
    assert result["dropped"] == {reason: count for reason, count in known["invalid"].items() if count}
    assert result["chargers"] == known["among_valid"]["chargers"]


def test_the_plain_log_states_what_its_sources_may(shared_data):
    plain, raw = (
        read_sessions(SessionsFile(file=shared_data / "sessions" / name, max_power_kw=7), "America/Los_Angeles")[0]
        for name in ("jpl_2019_plain.csv", "acn_jpl_*.csv.gz")
    )
    assert len(plain) == len(raw)
    assert np.isnan(plain.stated_kwh).sum() == np.isnan(raw.stated_kwh).sum() > 0
    assert np.nansum(plain.stated_kwh) == pytest.approx(np.nansum(raw.stated_kwh), abs=0.1)  # Rounding.


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case533mt_hi_converted", "mv_oberrhein_2.1.0", "pandapower_example_1.6.1"])
def test_networks_of_every_format_pass_as_plain_data(shared_data, truth, name):
    net, known = open_network(str(shared_data / f"networks/{name}.json")), truth[f"networks/{name}.json"]
    assert (len(net.bus), len(net.line)) == (known["buses"], known["lines"])
