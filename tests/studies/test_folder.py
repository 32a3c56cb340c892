import json
import signal
from pathlib import Path

import pandas as pd
import pytest

import codispatch
from codispatch import CodispatchError, InputError
from tests.scenes import GARAGE, LOAD, assert_same_results, battery


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_the_folder_has_the_documented_files_columns_and_keys(scene, tmp_path):
    results = scene.run(LOAD, GARAGE, battery(), out=tmp_path / "out")
    manual = (Path(__file__).parents[2] / "docs" / "results.md").read_text()
    names = [*contents(tmp_path / "out"), *results.summary, *results.summary["study"]]
    for table in (results.feeders, results.devices, results.sessions, results.plans):
        names += list(table.columns)
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_the_summary_follows_from_the_tables(scene):
    tariff = {"import_per_kwh": 0.3, "export_per_kwh": 0.1, "imbalance_per_kwh": 2}
    scene.meters["load_kw"] -= 40
    results = scene.run(LOAD, battery(capacity_kwh=20), tariff=tariff)
    feeders, summary = results.feeders, results.summary
    error_kw = (feeders.actual_kw - feeders.plan_kw).abs()
    energy_cost = sum(0.5 * power_kw * (0.3 if power_kw > 0 else 0.1) for power_kw in feeders.actual_kw)
    assert 0 < summary["tracking_ratio"] == (error_kw <= 0.001 * feeders.uncontrolled_kw.abs().mean()).mean() < 1
    assert summary["mismatch_kwh"] == pytest.approx(error_kw.sum() / 2)
    assert summary["rmse_kw"] == pytest.approx((error_kw**2).mean() ** 0.5)
    assert summary["total_cost"] == pytest.approx(energy_cost + error_kw.sum())
    assert summary["peak_import_kw"] == feeders.actual_kw.max()
    assert summary["stored_change_kwh"] == pytest.approx(feeders.stored_kwh.iloc[-1] - 10)


def test_a_failed_write_leaves_the_earlier_results(scene, tmp_path, monkeypatch):
    scene.run(LOAD, out=tmp_path / "out")
    before, write = contents(tmp_path / "out"), pd.DataFrame.to_parquet

    def disk_fills_up(frame, path, **options):
        if path.name == "plans.parquet":
            raise OSError(28, "No space left on device")
        write(frame, path, **options)

    monkeypatch.setattr(pd.DataFrame, "to_parquet", disk_fills_up)
    with pytest.raises(CodispatchError, match="No space left"):
        scene.run(LOAD, battery(), out=tmp_path / "out")
    assert contents(tmp_path / "out") == before


def test_an_interrupt_waits_until_all_files_are_in_place(scene, tmp_path, monkeypatch):
    scene.run(LOAD, out=tmp_path / "out")
    expected, move = scene.run(LOAD, battery()), Path.replace

    def interrupted(path, target):
        signal.raise_signal(signal.SIGINT)
        return move(path, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        scene.run(LOAD, battery(), out=tmp_path / "out")
    assert_same_results(expected, codispatch.load_results(tmp_path / "out"))


def test_a_new_run_keeps_other_files_and_drops_a_stale_table(scene, tmp_path):
    with_devices = scene.run(LOAD, battery(count=3), out=tmp_path)
    without = codispatch.run(codispatch.load_study(tmp_path / "study.yaml", {"results.devices": False}), out=tmp_path)
    assert codispatch.load_results(tmp_path).devices is None
    assert (tmp_path / "meters.csv").exists()
    pd.testing.assert_frame_equal(with_devices.feeders, without.feeders)


@pytest.mark.parametrize(
    ("summary", "expected"),
    [({"mine": 1}, "not one of codispatch"), ({"format": 2, "kind": "run"}, "newer codispatch")],
)
def test_a_summary_that_is_not_ours_is_neither_read_nor_replaced(scene, tmp_path, summary, expected):
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    for action in (lambda: scene.run(LOAD, out=tmp_path), lambda: codispatch.load_results(tmp_path)):
        with pytest.raises(InputError, match=expected):
            action()
    assert json.loads((tmp_path / "summary.json").read_text()) == summary


def test_a_file_in_the_folders_place_is_refused(scene, tmp_path):
    with pytest.raises(InputError, match="is a file"):
        scene.run(LOAD, out=tmp_path / "meters.csv" / "out")


@pytest.mark.parametrize("name", ["sessions.parquet", "devices.parquet", "report.html"])
def test_a_users_file_with_the_name_of_a_result_is_left_alone(scene, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} there does not belong to a run"):
        scene.run(LOAD, out=tmp_path)
    assert (tmp_path / name).read_text() == "mine"
