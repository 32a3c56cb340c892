"""Publishers' files against figures that were computed without this package."""

import json

import numpy as np
import pandas as pd
import pytest

from codispatch.files.series import read_power, read_prices
from codispatch.files.sessions import read_sessions
from codispatch.model.schema.inputs import PowerFile, PriceFile, SessionsFile


@pytest.fixture(scope="module")
def truth(shared_data):
    return json.loads((shared_data / "truth.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("name", "zone", "column", "settings", "kilo", "first_start"),
    [
        ("ausgrid_109", "Australia/Sydney", "load_kwh", {}, 1, "2010-06-30 14:00Z"),
        ("aew_A", "Europe/Zurich", "Grid_Supply_kW", {"stamp": "end"}, 1, "2018-12-31 22:45Z"),
        ("wpd_demand", "Europe/London", "demand_MW", {"timezone": "UTC"}, 1000, "2017-11-03 00:00Z"),
        ("wpd_pv", "UTC", "pv_power_mw", {}, 1000, "2017-11-03 00:00Z"),
        ("liander_HFDP", "Europe/Amsterdam", "total_substation", {"unit": "MW"}, 1000, "2021-07-31 00:15Z"),
    ],
)
def test_series_keep_their_steps_and_energy(shared_data, truth, name, zone, column, settings, kilo, first_start):
    file = f"series/{name}.csv"
    series, _ = read_power(PowerFile(file=shared_data / file, column=column, **settings), zone)
    step_s, figures = truth[file]["step_s"], truth[file]["columns"][column]
    steps = np.arange(truth[file]["rows"] + 1)
    assert np.array_equal(series.edges_s, pd.Timestamp(first_start).timestamp() + step_s * steps)
    # The published totals leave out blank cells, some of which we fill.
    measured = pd.read_csv(shared_data / file)[column].notna().to_numpy()
    total = series.values[measured].sum() * step_s / 3600 / kilo
    assert total == pytest.approx(figures.get("total") or figures["sum_times_step_h"], abs=1e-3)  # As rounded there.


@pytest.mark.parametrize(
    ("name", "settings"),
    [("smard_2024_hourly", {}), ("energinet_dk2_2019", {"time_column": "HourDK", "unit": "per_MWh"})],
)
def test_prices(shared_data, truth, name, settings):
    file = f"prices/{name}.csv"
    figures = truth[file]
    series, _ = read_prices(PriceFile(file=shared_data / file, column=figures["column"], **settings), figures["zone"])
    assert len(series.values) == figures["count"]
    assert series.edges_s[0] == pd.Timestamp(figures["first_start"]).timestamp()
    assert 1000 * series.values.mean() == pytest.approx(figures["mean"], abs=1e-4)  # As rounded there.


def test_the_plain_log_has_the_sessions_of_its_sources(shared_data, truth):
    log, _ = read_sessions(SessionsFile(file=shared_data / "sessions/jpl_2019_plain.csv"), "America/Los_Angeles")
    sources = [figures for name, figures in truth.items() if name.startswith("sessions/acn_jpl")]
    assert len(log) == sum(source["valid_sessions"] for source in sources)
    assert log.energy_kwh.sum() == pytest.approx(sum(source["total_kwh"] for source in sources), abs=0.01)  # Rounding.
    assert len(set(log.charger)) == 52
    # The plain log moves stamps onto a 5-minute grid.
    assert log.arrival_s[0] == pytest.approx(pd.Timestamp(sources[0]["first_arrival"]).timestamp(), abs=300)
