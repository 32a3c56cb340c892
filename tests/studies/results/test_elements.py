"""The tables of buses, branches and violations, against pandapower and against violations that are known by hand."""

from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

import codispatch
from codispatch.agents.aggregator import AggregatorAgent
from codispatch.studies.results.elements import ElementRecorder
from codispatch.studies.storage import parts, run_directory
from tests.cities import substation
from tests.networks import chain, random_radial, runpp
from tests.scenes import LOAD, Scene, assert_same_results, battery, local, warned
from tests.studies.storage.test_resume import finish, stop

DAY = "2025-06-03 "
FIXED = LOAD | {"series": LOAD["series"] | {"valid_range": [-1e6, 1e6]}}


@pytest.fixture(autouse=True)
def quick(monkeypatch, check_only_extremes):
    monkeypatch.setattr(run_directory, "MOST_APART_S", 0)


def assert_as_pandapower(results, net, time, network="grid", feeders=None):
    """Put the devices' powers of one step on the user's network, and compare every bus and branch."""
    devices = results.devices[
        (results.devices.time == time) & results.devices.feeder.isin(feeders or results.feeders.feeder)
    ]
    buses, branches = (
        rows[(rows.time == time) & (rows.network == network)] for rows in (results.buses, results.branches)
    )
    for prefix, running in (("", devices), ("uncontrolled_", devices[devices.kind == "load"])):
        solved = deepcopy(net)
        pp.create_loads(
            solved, running.bus, running.power_kw.to_numpy() / 1000, running.reactive_kvar.to_numpy() / 1000
        )
        runpp(solved, calculate_voltage_angles=False, init="flat")
        expected = solved.res_bus.vm_pu.dropna().sort_index()
        assert buses.bus.tolist() == expected.index.tolist()
        assert_allclose(buses[f"{prefix}voltage_pu"], expected, atol=1e-7)  # pandapower's own tolerance is 1e-8 MVA.
        for table in ("line", "trafo"):
            rows, expected = branches[branches.table == table], solved[f"res_{table}"].loading_percent
            expected = expected[solved[table].in_service].sort_index()
            assert rows["index"].tolist() == expected.index.tolist()
            assert_allclose(rows[f"{prefix}loading_percent"], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("split", "seed"), [("slack", 1), pytest.param("transformer", 2, marks=pytest.mark.slow), ("feeder", 3)]
)
def test_every_bus_and_branch_is_as_pandapower_has_it(scene, split, seed):
    net = random_radial(seed)
    low, medium = int(net.bus.index[net.bus.vn_kv == 0.4][0]), int(net.trafo.lv_bus.iloc[0])
    devices = LOAD | {"bus": [low, medium]}, battery(bus=low)
    results = scene.run(*devices, net=net, split=split, step="1h")
    time = results.devices.time[results.devices.power_kw.where(results.devices.kind == "battery").abs().idxmax()]
    assert_as_pandapower(results, net, time)
    assert not np.allclose(results.buses.voltage_pu, results.buses.uncontrolled_voltage_pu)
    assert results.branches[results.branches.table == "impedance"].loading_percent.isna().all()


def test_networks_with_the_same_indices_are_told_apart(scene):
    nets = {"north": chain((1, 2)), "east": chain((3, 0.5, 1), rating_ka=0.1)}
    for name, net in nets.items():
        net.ext_grid["name"] = name
        pp.to_json(net, str(scene.folder / f"{name}.json"))
    results = scene.run(LOAD | {"bus": ["north/2", "east/1"]}, network=["north.json", "east.json"], step="1h")
    for name, net in nets.items():
        feeders = results.buses.feeder[results.buses.network == name].tolist()
        assert_as_pandapower(results, net, local(DAY + "12:00"), name, feeders)
    assert set(zip(results.violations.network, results.violations["index"], strict=True)) == {("east", 0)}


def peaks(folder, **keys):
    """A line of 100 A that carries 1 MW, but 4 to 5 MW from 05:30 to 13:15 and from 23:45, and −4 MW at 15:00."""
    scene = Scene.make(folder, interval="15min")
    scene.meters["load_kw"] = 1000.0
    for first, last, power_kw in (("05:30", "13:00", 4000), ("07:15", "07:15", 5000), ("15:00", "15:00", -4000)):
        scene.meters.loc[local(DAY + first) : local(DAY + last), "load_kw"] = power_kw
    scene.meters.loc[local(DAY + "23:45"), "load_kw"] = 4000
    net = chain((0, 0), rating_ka=0.1, min_pu=0.96)
    net.line["name"], net.line["max_i_ka"] = ["<b>Mill</b> Road", None], [0.1, 0.4]
    net.bus["max_vm_pu"] = 1.02
    keys = {"step": "1h", "tick": "15min", "replan": {"every": "6h"}} | keys
    return scene, net, codispatch.load_study(scene.write(FIXED | {"bus": 2}, net=net, **keys))


def periods(rows):
    start, end = (rows[column].dt.tz_convert("Europe/Berlin").dt.strftime("%H:%M") for column in ("start", "end"))
    return list(zip(rows.table, rows["index"], rows.kind, start, end, strict=True))


def test_a_violation_is_one_row_from_its_first_tick_to_its_last(tmp_path):
    _, net, study = peaks(tmp_path)
    results = codispatch.run(study)
    rows = results.violations[results.violations.controlled]
    assert periods(rows) == [
        ("bus", 2, "undervoltage", "07:15", "07:30"),
        ("bus", 2, "overvoltage", "15:00", "15:15"),
        ("line", 0, "overload", "05:30", "13:15"),
        ("line", 0, "overload", "15:00", "15:15"),
        ("line", 0, "overload", "23:45", "00:00"),
    ]
    assert periods(results.violations[~results.violations.controlled]) == periods(rows)
    pp.create_load(net, 2, 5)
    lowest_pu, highest_percent = runpp(net).res_bus.vm_pu[2], net.res_line.loading_percent[0]
    assert_allclose(rows[["worst", "limit"]].iloc[[0, 2]], [[lowest_pu, 0.96], [highest_percent, 100]], rtol=1e-6)
    assert rows["name"].tolist() == ["", "", *["<b>Mill</b> Road"] * 3]
    line = results.extremes.query("table == 'line'").iloc[0]
    assert (line.episodes, line.violated_h, line.unknown_h, line.distance_km) == (3, 8.25, 0, 4)
    assert (line.worst_time, line.first_time) == (local(DAY + "07:15"), local(DAY + "05:30"))
    step = results.branches[results.branches.time == local(DAY + "07:00")].iloc[0]
    assert step.max_loading_percent == pytest.approx(highest_percent)
    assert step.loading_percent == pytest.approx(highest_percent * 4.25 / 5, rel=0.01)  # The voltage differs by 1 %.


def test_violations_go_on_over_checkpoints_and_parts(tmp_path, monkeypatch):
    study = peaks(tmp_path, split="feeder")[2]
    whole = codispatch.run(study)
    monkeypatch.setattr(parts, "BATCH_ROWS", 4)
    for _ in range(3):
        stop(study, tmp_path / "out", 1, resume=True)
    resumed, left = finish(study, tmp_path / "out")
    assert left == 1
    assert ("line", 0, "overload", "05:30", "13:15") in periods(resumed.violations)
    assert_same_results(whole, resumed)
    assert_same_results(whole, codispatch.load_results(tmp_path / "out"))
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Mill" in page
    assert "<b>Mill" not in page


@pytest.mark.parametrize(("rounds", "until"), [(3, "18:00"), pytest.param(4, "00:00", marks=pytest.mark.slow)])
def test_the_steps_behind_a_checkpoint_without_such_records_are_unknown(tmp_path, monkeypatch, rounds, until):
    study = peaks(tmp_path)[2]
    with monkeypatch.context() as first_release:
        first_release.setattr(ElementRecorder, "record", lambda *_: None)
        first_release.setattr(run_directory, "_QUICK_S", 0)
        first_release.setattr(run_directory.RunDirectory, "discard", lambda _: None)
        stop(study, tmp_path / "out", rounds) if rounds < 4 else codispatch.run(study, out=tmp_path / "out")
    results, left = finish(study, tmp_path / "out")
    late = [("line", 0, "overload", "23:45", "00:00")] * left
    assert periods(results.violations) == [*late, ("ext_grid", 0, "unknown", "00:00", until)] * 2
    assert results.buses.voltage_pu.isna().sum() == 3 * 6 * rounds
    assert warned(results, "their violations are unknown")
    assert "no bus or branch violated" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_load_flow_that_diverges_is_unknown_and_ends_a_violation(tmp_path):
    scene, net, _ = peaks(tmp_path)
    scene.meters.loc[local(DAY + "09:00"), "load_kw"] = 1e6
    rows = scene.run(FIXED | {"bus": 2}, net=net, step="15min").violations.query("controlled and table != 'bus'")
    assert periods(rows)[:2] == [("line", 0, "overload", "05:30", "09:00"), ("line", 0, "overload", "09:15", "13:15")]
    assert periods(rows)[-1] == ("ext_grid", 0, "unknown", "09:00", "09:15")


@pytest.mark.slow
def test_a_failed_feeder_and_its_trunk_are_unknown(scene, monkeypatch):
    usual = AggregatorAgent.begin_step

    def begin_step(self, step):
        if self._agents.ports.bus[0] == 6 and step.start_s >= local(DAY + "13:00").timestamp():
            raise codispatch.CodispatchError("no answer")
        usual(self, step)

    monkeypatch.setattr(AggregatorAgent, "begin_step", begin_step)
    keys = {"net": substation(feeders=2), "split": "feeder", "step": "1h", "replan": {"every": "12h"}}
    results = codispatch.run(codispatch.load_study(scene.write(LOAD | {"bus": [4, 6]}, battery(bus=[4, 6]), **keys)))
    unknown = results.violations.query("controlled and kind == 'unknown'")
    assert unknown.feeder.tolist() == ["north", "line 3"]
    assert set(periods(unknown)) == {("ext_grid", 0, "unknown", "12:00", "00:00")}
    assert results.buses.groupby("bus").voltage_pu.count().tolist() == [12, 12, 12, 24, 24, 12, 12]


@pytest.mark.slow
def test_long_tables_are_left_out_unless_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr("codispatch.studies.results.elements.MOST_ROWS_BY_DEFAULT", 2 * 24)  # Two lines, three buses.
    kept = {}
    for name, keys in {"default": {}, "asked": {"buses": True, "branches": False}}.items():
        results = codispatch.run(peaks(tmp_path, results=keys, replan=None)[2], out=tmp_path / "out")
        kept[name] = [table for table in ("buses", "branches") if (tmp_path / "out" / f"{table}.parquet").exists()]
        assert len(results.violations) == 10
    assert kept == {"default": ["branches"], "asked": ["buses"]}


def test_a_sound_network_has_an_empty_table_and_a_site_has_none(scene, tmp_path):
    scene.run(LOAD | {"bus": 2}, net=chain(), step="1h", out=tmp_path / "out")
    rows = codispatch.load_results(tmp_path / "out").violations
    assert rows.empty
    assert (rows.controlled.dtype, rows.start.dt.tz is not None) == (bool, True)
    assert scene.run(LOAD, step="1h", out=tmp_path / "out").violations is None
    assert not (tmp_path / "out" / "violations.parquet").exists()
