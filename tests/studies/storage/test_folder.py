import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import codispatch
from codispatch import CodispatchError, InputError
from codispatch.cli.main import main
from codispatch.report.city.rankings import page_paths
from codispatch.studies.storage import folder
from codispatch.studies.storage.authorship import RECORD
from tests.scenes import GARAGE, LOAD, assert_same_results, battery

FIRST_RELEASE = Path(__file__).parents[1] / "results_1"
CABLE = {"groups": {"cable": {"devices": ["homes"], "import_kw": 500}}}
PAGE = "<title>Site · codispatch</title>"


def contents(out):
    return {path.name: path.read_bytes() for path in out.iterdir() if path.is_file()}


def write(out, kind, text, *further, **summary):
    """Write as a command does, with the same text in every file."""
    with folder.claim(out, kind) as claimed, claimed.staged(PAGE + text, kind.head | summary) as staging:
        for name in (*kind.data_files, *further):
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(text)


def never_plans(doing, share):
    assert not doing.startswith("Planning")


def test_the_folder_has_the_documented_files_columns_and_keys(scene, tmp_path):
    results = scene.run(LOAD, GARAGE, battery(), out=tmp_path / "out")
    manual = (Path(__file__).parents[3] / "docs" / "results.md").read_text()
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


@pytest.mark.parametrize("has_record", [True, False])
def test_a_users_table_is_kept_and_not_loaded_and_stops_only_a_run_that_needs_its_name(scene, tmp_path, has_record):
    out = tmp_path / "out"
    scene.run(LOAD, out=out)
    shutil.copy(FIRST_RELEASE / "groups.parquet", out)
    (out / ".codispatch-notes").mkdir()
    if not has_record:
        (out / RECORD).unlink()
    assert codispatch.load_results(out).groups is None
    results = scene.run(LOAD, battery(), out=out)
    assert codispatch.load_results(out).summary == results.summary
    assert codispatch.load_results(out).groups is None
    with pytest.raises(InputError, match=r"groups\.parquet there does not belong.*move it away"):
        codispatch.run(study := codispatch.load_study(scene.write(LOAD, limits=CABLE)), out=out, progress=never_plans)
    assert (out / "groups.parquet").rename(tmp_path / "mine").read_bytes() == contents(FIRST_RELEASE)["groups.parquet"]
    codispatch.run(study, out=out)
    assert set(codispatch.load_results(out).groups.group) == {"cable"}
    assert (out / ".codispatch-notes").exists()


def test_in_a_folder_of_the_first_release_only_what_its_run_wrote_is_replaced(scene, tmp_path):
    out = shutil.copytree(FIRST_RELEASE, tmp_path / "out", copy_function=shutil.copy)
    pd.DataFrame({"group": ["mine"]}).to_parquet(out / "groups.parquet")
    (out / "report-pages").mkdir()
    (out / "report-pages" / "feeder-1-trafo-0.html").write_text(PAGE, encoding="utf-8")
    (out / "report-pages" / "feeder-9.html").write_text(PAGE, encoding="utf-8")
    (out / "report.html").write_text("mine")
    assert codispatch.load_results(out).groups is None
    with pytest.raises(InputError, match=r"report\.html there does not belong"):
        scene.run(LOAD, out=out)
    (out / "report.html").unlink()
    scene.run(LOAD, out=out)
    assert pd.read_parquet(out / "groups.parquet").group.tolist() == ["mine"]
    assert [path.name for path in (out / "report-pages").iterdir()] == ["feeder-9.html"]
    assert not {"ticks.parquet", "circuits.parquet", "shared.parquet", "geometry.parquet"} & set(contents(out))


@pytest.mark.parametrize("kind", [folder.DAY_PLAN, folder.COMPARISON, folder.SIZING, folder.SCALING, folder.CIRCUIT])
@pytest.mark.parametrize("has_record", [True, False])
def test_a_copied_folder_is_replaced_until_a_file_in_it_is_edited(tmp_path, kind, has_record):
    write(tmp_path / "first", kind, "one")
    left_out = shutil.ignore_patterns(*[] if has_record else [".*"])
    copy, edited = (shutil.copytree(tmp_path / "first", tmp_path / name, ignore=left_out) for name in "ab")
    write(copy, kind, "two")
    assert (copy / kind.data_files[0]).read_text() == "two"
    (table := edited / kind.data_files[0]).write_text("One")
    if not has_record:  # Then only the time shows the edit.
        os.utime(table, (table.stat().st_mtime + 600,) * 2)
    before = contents(edited)
    with pytest.raises(InputError, match=f"{table.name} there .* been changed"), folder.claim(edited, kind):
        pass
    assert contents(edited) == before


def test_without_a_record_a_table_that_is_newer_than_the_summary_is_kept(scene, tmp_path):
    out = tmp_path / "out"
    scene.run(LOAD, out=out)
    (out / RECORD).unlink()
    table = out / "feeders.parquet"
    pd.read_parquet(table).assign(remark="mine").to_parquet(table)
    os.utime(table, (table.stat().st_mtime + 3600,) * 2)
    with pytest.raises(InputError, match=r"feeders\.parquet there .* been changed"):
        scene.run(LOAD, out=out)
    assert "remark" in pd.read_parquet(table)


def test_an_edited_page_or_a_link_outlasts_a_run_that_does_not_need_its_name(tmp_path):
    edited, linked, unchanged = pages = page_paths(["a", "b", "c"])
    write(tmp_path, folder.RUN, "one", *pages)
    (tmp_path / edited).write_text("mine")
    (tmp_path / linked).symlink_to((tmp_path / linked).rename(tmp_path / "archived.html"))
    write(tmp_path, folder.RUN, "two")
    assert [(tmp_path / page).exists() for page in (edited, linked, unchanged)] == [True, True, False]


def test_a_result_that_the_study_reads_is_not_replaced(scene, tmp_path):
    scene.run(LOAD, out=tmp_path / "out")
    before = contents(tmp_path / "out")
    with pytest.raises(InputError, match=r"feeders\.parquet there is an input"):
        scene.run(LOAD | {"series": {"file": "out/feeders.parquet", "column": "actual_kw"}}, out=tmp_path / "out")
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize("moves", range(8))
def test_a_crash_after_any_move_leaves_every_file_known(tmp_path, monkeypatch, moves):
    write(tmp_path, folder.RUN, "one", "groups.parquet")
    move = Path.replace
    allowed = iter(range(moves))

    def crashing(path, target):
        if next(allowed, None) is None:
            raise SystemExit
        return move(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", crashing)
        with pytest.raises(SystemExit):
            write(tmp_path, folder.RUN, "two", "ticks.parquet")
    write(tmp_path, folder.RUN, "three")
    assert {path.name for path in tmp_path.iterdir()} == {RECORD, *folder.RUN.always_written}


def test_a_file_that_comes_in_the_way_during_a_run_costs_neither_it_nor_the_results(scene, tmp_path):
    study, out = codispatch.load_study(scene.write(LOAD)), tmp_path / "out"

    def put_in_the_way(doing, share):
        if doing.startswith("Planning"):
            (out / "report.html").write_text("mine")

    with pytest.raises(CodispatchError, match=r"(?s)report\.html there does not belong.*lie in .*new-results"):
        codispatch.run(study, out=out, progress=put_in_the_way)
    assert contents(out) == {"report.html": b"mine"}
    assert_same_results(codispatch.run(study), codispatch.load_results(out / "new-results"))
    with pytest.raises(InputError, match=r"report\.html there does not belong"):  # It lies beside a checkpoint.
        codispatch.run(study, out=out, progress=never_plans)


@pytest.mark.parametrize("verb", ["run", "plan", "size", "compare --vary seed=1,2"])
def test_a_second_command_stops_while_the_first_has_not_yet_read_its_data(scene, tmp_path, capsys, verb):
    path, out = scene.write(LOAD, battery()), tmp_path / "out"

    def intrude(doing, share):
        assert doing == "Reading the data"
        assert main([*verb.split(), str(path), "--out", str(out)]) == 2
        with ThreadPoolExecutor() as pool, pytest.raises(InputError, match="another run is writing there"):
            pool.submit(codispatch.run, codispatch.load_study(path), out=out).result()
        raise SystemExit

    with pytest.raises(SystemExit):
        codispatch.run(codispatch.load_study(path), out=out, progress=intrude)
    assert "another run is writing there" in capsys.readouterr().err
    assert not out.exists()


def test_a_lock_holds_against_another_process_and_dies_with_its_own(tmp_path):
    program = (
        "import pathlib, sys; from codispatch.studies.storage.lock import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another run is writing there"):
            write(tmp_path, folder.SIZING, "one")
        holder.kill()
    write(tmp_path, folder.SIZING, "one")
    assert set(contents(tmp_path)) == {RECORD, *folder.SIZING.always_written}


def test_bad_input_leaves_no_new_folder_and_removes_no_old_one(scene, tmp_path):
    (tmp_path / "old").mkdir()
    with pytest.raises(InputError):
        scene.run(LOAD, days=30, out=tmp_path / "old" / "new" / "out")
    assert list((tmp_path / "old").iterdir()) == []


def test_init_keeps_a_file_with_the_name_of_its_schema(scene, tmp_path, capsys):
    scene.meters[["load_kw"]].to_csv(meter := tmp_path / "meter.csv")
    (schema := tmp_path / "study.schema.json").write_text("mine")
    assert main(["init", str(meter), "--timezone", "Europe/Berlin", "--out", str(tmp_path / "new.yaml")]) == 0
    assert schema.read_text() == "mine"
    assert f"{schema} is left as it is" in capsys.readouterr().out


def test_the_demo_keeps_an_edited_study_and_does_not_name_it_as_that_of_its_results(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("codispatch.cli.commands.run", lambda *arguments: None)
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert "Study:" in capsys.readouterr().out
    (study := tmp_path / "study" / "study.yaml").write_text("mine")
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert "These results are of the built-in study" in capsys.readouterr().out
    assert study.read_text() == "mine"


def test_a_test_signal_is_replaced_by_another_unless_it_was_edited(tmp_path):
    out = tmp_path / "signal.csv"
    codispatch.identify_signal(power_kw=1 / 3, hours=0.1, tick="2s", seed=7, out=out)
    codispatch.identify_signal(power_kw=50, hours=0.2, out=out)
    out.write_text(edited := out.read_text().replace(",50\n", ",-50\n", 1))
    with pytest.raises(InputError, match="left as it is"):
        codispatch.identify_signal(power_kw=50, hours=0.2, out=out)
    assert out.read_text() == edited
