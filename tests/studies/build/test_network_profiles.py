"""The profiles that a network carries, as SimBench's do, drive its rows as they would in pandapower's time series."""

import json
from functools import cache
from hashlib import sha256

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import codispatch
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.library import quiet_pandapower
from codispatch.grid.wiring import Cases
from codispatch.studies.build.prepare import prepare
from codispatch.studies.storage.folder import UNDER_WAY
from tests.networks import chain, runpp
from tests.scenes import assert_same_results, warned
from tests.studies.storage.test_resume import finish, stop

pytestmark = pytest.mark.usefixtures("check_only_extremes")

ZONE = "Europe/Berlin"
HOURS = pd.date_range("2016-01-01", "2017-01-01", freq="1h", tz=ZONE, inclusive="left")


@cache
def factors():
    """Factors that differ in every hour of 2016, by its instant."""
    rng = np.random.default_rng(0)
    names = ["H0_pload", "H0_qload", "G0_pload", "G0_qload", "PV", "Store"]
    table = pd.DataFrame(rng.uniform(0.1, 1, (len(HOURS), len(names))).round(4), HOURS, names)
    table["H0_qload"] -= 0.5
    table["PV"] *= np.isin(HOURS.tz_convert("UTC").hour, range(7, 16))
    return table


def as_simbench(*columns):
    return factors()[list(columns)].assign(time=HOURS.strftime("%d.%m.%Y %H:%M")).reset_index(drop=True)


def network():
    net = chain((0.5, 0.3, 0.2))
    net.load = net.load.assign(profile=["H0", "G0", None], q_mvar=0.1, scaling=[1, 0.5, 1])
    pp.create_sgen(net, 2, 0.4, q_mvar=0.05, profile="PV")
    pp.create_storage(net, 3, -0.1, 0.2, profile="Store")
    net["profiles"] = {
        "load": as_simbench(*factors().filter(like="load")),
        "renewables": as_simbench("PV"),
        "powerplants": as_simbench(),
        "storage": as_simbench("Store"),
    }
    return net


def study(folder, net=None, *, start="2016-06-07", keys=None, **others):
    if net is not None or not (folder / "grid.json").exists():
        pp.to_json(net or network(), str(folder / "grid.json"))
    written = {"timezone": ZONE, "start": start, "days": 1, "step": "1h", "placement": "inline", "devices": []}
    written["network"] = {"source": "grid.json"} | keys if keys else "grid.json"
    (folder / "study.yaml").write_text(json.dumps(written | others))
    return codispatch.load_study(folder / "study.yaml")


def network_kw(at):
    return 500 * at.H0_pload + 150 * at.G0_pload + 200 - 400 * at.PV - 100 * at.Store


@pytest.mark.parametrize(("start", "hours"), [("2016-03-27", 23), ("2016-10-30", 25)])
def test_the_rows_follow_their_profiles_through_both_clock_changes(tmp_path, start, hours):
    results = codispatch.run(study(tmp_path, start=start))
    feeder, net = results.feeders.set_index("time"), network()
    assert len(feeder) == hours
    assert_allclose(feeder.network_kw, network_kw(factors().loc[feeder.index]))
    for time in feeder.index[[2, 3, 12]]:
        at = factors().loc[time]
        net.load["p_mw"] = [0.5 * at.H0_pload, 0.3 * at.G0_pload, 0.2]
        net.load["q_mvar"] = [0.1 * at.H0_qload, 0.1 * at.G0_qload, 0.1]
        net.sgen["p_mw"], net.storage["p_mw"] = 0.4 * at.PV, -0.1 * at.Store
        runpp(net)
        expected = 1000 * net.res_ext_grid.loc[0, ["p_mw", "q_mvar"]].to_numpy(float)
        assert_allclose(feeder.loc[time, ["actual_kw", "actual_kvar"]].to_numpy(float), expected, atol=1e-3)  # 1 W
    assert not warned(results, "pandapower")


@pytest.mark.slow
def test_the_studys_own_profile_takes_a_row_from_the_networks(tmp_path):
    pd.DataFrame({"0 kW": 7.0}, HOURS).to_csv(tmp_path / "wide.csv", index_label="time")
    profile = {"table": "load", "elements": [0, 1], "columns": {"file": "wide.csv", "by": "index"}}
    results = codispatch.run(study(tmp_path, profiles=[profile]))
    at = factors().loc[results.feeders.time]
    assert_allclose(results.feeders.network_kw, network_kw(at) - 500 * at.H0_pload + 7)
    assert "wide.csv has no column for load '1', which other profiles drive." in results.summary["assumptions"]


@pytest.mark.parametrize("start", ["2025-06-03", "2016-01-01"])
def test_days_without_profiles_or_without_history_stop_and_name_the_settings(tmp_path, start):
    with pytest.raises(codispatch.InputError, match=r"`repeat_profiles: true`.*`ignore_profiles: true`"):
        prepare(study(tmp_path, start=start))
    (feeder,) = prepare(study(tmp_path, start=start, keys={"ignore_profiles": True})).feeders
    assert not feeder.sources
    assert feeder.wiring.network.load_kva.real.sum() == pytest.approx(500 + 150 + 200 - 400 - 100)


@pytest.mark.parametrize(
    ("start", "by_clock", "by_sun"),
    [
        ("2025-10-28", "2016-10-25 00:00", "2016-10-25 01:00"),  # Two Tuesdays, of which the second is in summer time.
        ("2018-12-31", "2016-12-26", "2016-12-26"),  # The nearest Monday would lie in 2017.
    ],
)
@pytest.mark.slow
def test_repeated_profiles_keep_the_weekday_with_loads_on_the_clock_and_pv_on_the_sun(
    tmp_path, start, by_clock, by_sun
):
    prepared = prepare(study(tmp_path, start=start, keys={"repeat_profiles": True}))
    sources = {source.name.split("'")[2]: source.series for source in prepared.feeders[0].sources}
    for column, like in (("H0_pload", by_clock), ("H0_qload", by_clock), ("PV", by_sun)):
        assert_allclose(sources[column].on(prepared.config.timeline), factors().loc[like:, column][:24])


@pytest.mark.slow
def test_missing_and_faulty_profiles_are_named(tmp_path):
    net = network()
    net.load.loc[2, "profile"] = "L0"
    with pytest.raises(codispatch.InputError, match="not in the network's `profiles`: 'L0_pload', 'L0_qload'"):
        prepare(study(tmp_path, net))
    net = network()
    net.profiles["storage"] = net.profiles["storage"].drop(index=5)
    with pytest.raises(codispatch.InputError, match=r"profiles\['storage'\] needs .* `ignore_profiles: true`"):
        prepare(study(tmp_path, net))
    del net["profiles"]
    assert "4 rows name a `profile`, but the network carries none" in prepare(study(tmp_path, net)).warnings[0]


@pytest.mark.slow
def test_a_run_that_began_with_constant_rows_ends_with_them(tmp_path, monkeypatch):
    """The release before read no profiles from a network, and so took any year."""
    monkeypatch.setattr("codispatch.studies.storage.run_directory.MOST_APART_S", 0)
    out = tmp_path / "out"
    constant = study(tmp_path, start="2025-06-03", days=3, keys={"ignore_profiles": True})
    stop(constant, out, 1)
    written = study(tmp_path, start="2025-06-03", days=3)
    with np.load(out / UNDER_WAY / "state.npz") as archive:
        arrays = dict(archive)
    head = json.loads(arrays["head"].tobytes())
    del head["defaults"]["network"]
    head["study"]["network"] = sha256(b'"the file grid.json"').hexdigest()
    np.savez(out / UNDER_WAY / "state.npz", **arrays | {"head": np.frombuffer(json.dumps(head).encode(), np.uint8)})
    stop(written, out, 1)  # The next checkpoint has to pass that default on.
    resumed, left = finish(written, out)
    assert left == 1
    assert "network.ignore_profiles: true" in resumed.summary["assumptions"].pop(0)
    assert_same_results(codispatch.run(constant), resumed)


@pytest.mark.slow
def test_a_day_of_a_simbench_grid_equals_pandapowers_time_series(tmp_path, shared_data):
    source, file = (shared_data / "networks" / f"simbench_lv_rural3_2{end}" for end in (".json", "_profiles.csv.xz"))
    keys = {"source": str(source), "profiles": {"file": str(file)}}
    day = codispatch.Study(timezone=ZONE, start="2016-10-30", days=1, network=keys, devices=[], placement="inline")
    table = pd.read_csv(file)
    table = table[table.time.str.startswith("30.10.2016")].reset_index(drop=True)
    with quiet_pandapower():
        net = pp.from_json(str(source))
        columns = [
            ("load", "p_mw", "_pload"),
            ("load", "q_mvar", "_qload"),
            ("sgen", "p_mw", ""),
            ("storage", "p_mw", ""),
        ]
        for name, column, suffix in columns:
            rows = net[name]
            values = table[rows.profile + suffix].set_axis(rows.index, axis=1) * rows[column]
            ConstControl(net, name, column, rows.index, profile_name=rows.index, data_source=DFData(values))
        writer = OutputWriter(net, output_path=None, log_variables=[("res_bus", "vm_pu"), ("res_ext_grid", "p_mw")])
        run_timeseries(net, time_steps=table.index, verbose=False)

    prepared = prepare(day)
    (feeder,) = prepared.feeders
    levels = np.array([source.series.on(prepared.config.timeline) for source in feeder.sources])
    state = FeederGrid(feeder.wiring).solve(Cases(levels, np.zeros((0, 100)))).state
    voltage_pu = state.voltage_pu[feeder.wiring.network.nodes(net.bus.index.to_numpy())]
    assert_allclose(voltage_pu.T, writer.output["res_bus.vm_pu"], rtol=0, atol=1e-6)
    results = codispatch.run(day)
    assert_allclose(results.feeders.actual_kw, 1000 * writer.output["res_ext_grid.p_mw"][0], atol=0.01)
