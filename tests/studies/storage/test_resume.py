import importlib
import json
import re
import shutil
from hashlib import sha256
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import codispatch
from codispatch import CodispatchError, InputError
from codispatch.cli.main import main
from codispatch.studies.build.prepare import prepare
from codispatch.studies.storage import run_directory
from codispatch.studies.storage.folder import UNDER_WAY
from tests.circuits import sossan
from tests.scenes import GARAGE, LOAD, PRICES, assert_invariants, assert_same_results, battery

TURBINE = {"kind": "generator", "name": "turbine", "max_power_kw": 30, "cost_per_kwh": 0.1}
SMALL = {"step": "1h", "replan": {"every": "6h"}}


class StoppedError(Exception):
    pass


@pytest.fixture(autouse=True)
def every_round(monkeypatch):
    monkeypatch.setattr(run_directory, "MOST_APART_S", 0)


def stop(study, out, rounds, **options):
    """End a run after some more rounds."""
    begun = []

    def progress(doing, share):
        begun.extend([doing] * doing.startswith("Planning"))
        if len(begun) > rounds:
            raise StoppedError

    with pytest.raises(StoppedError):
        codispatch.run(study, out=out, progress=progress, **options)


def finish(study, out, resume=True):
    """The results, and how many rounds were left."""
    told = []
    results = codispatch.run(study, out=out, resume=resume, progress=lambda doing, share: told.append(doing))
    return results, sum(doing.startswith("Planning") for doing in told)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def stopped(scene, tmp_path):
    study = codispatch.load_study(scene.write(LOAD, battery(), **SMALL))
    stop(study, tmp_path / "out", 2)
    return study


@pytest.mark.parametrize(
    ("devices", "keys"),
    [
        (
            (LOAD, GARAGE | {"pilot": "discrete"}, battery(count=2)),
            {"days": 2, "plan": {"gate": "6h"}, "replan": {"every": "12h"}, "shards": 2, "results": {"baselines": True}}
            | {"limits": {"groups": {"cable": {"devices": ["garage"], "import_kw": 9}}}},
        ),
        (
            (LOAD, sossan(), TURBINE),
            {
                "plan": "commitment",
                "track": "stochastic_mpc",
                "tick": "30min",
                "replan": {"every": "8h", "when": "alert"},
            },
        ),
    ],
)
def test_a_run_that_is_stopped_after_every_round_gives_the_same_results(scene, tmp_path, devices, keys):
    tariff = {"import_per_kwh": PRICES, "demand_per_kw": 5}
    study = codispatch.load_study(scene.write(*devices, step="1h", tariff=tariff, **keys))
    undisturbed, rounds = finish(study, tmp_path / "whole")
    for _ in range(rounds - 1):
        stop(study, tmp_path / "out", 1, resume=True)
    resumed, left = finish(study, tmp_path / "out")
    assert rounds > left == 1
    assert_same_results(undisturbed, resumed)
    assert not (tmp_path / "out" / UNDER_WAY).exists()


def test_a_checkpoint_of_format_1_is_resumed(tmp_path):
    """The first release wrote it after two of four rounds, with a car plugged in. Never write it anew."""
    shutil.copytree(Path(__file__).parents[1] / "checkpoint_1", tmp_path, dirs_exist_ok=True)
    shutil.move(tmp_path / "checkpoint", tmp_path / UNDER_WAY)
    morning = pd.read_parquet(sorted((tmp_path / UNDER_WAY).glob("feeders-*"))[0])
    study = codispatch.load_study(tmp_path / "study.yaml")
    results, left = finish(study, tmp_path)
    assert (left, len(results.feeders), results.summary["failed"], results.summary["control"]["ticks"]) == (
        2,
        24,
        {},
        24,
    )
    assert "keeps that one's defaults: plan.smoothing: 0, track.method: direct." in results.summary["assumptions"][0]
    assert results.plans.inaccurate.dtype == bool  # The stored plans have no such column.
    assert results.feeders.actual_kw[:6].tolist() == morning.actual_kw.tolist()
    assert results.feeders[["actual_kw", "plan_kw", "day_ahead_kw"]].notna().all(axis=None)
    assert_invariants(study, results)  # The battery's and the car's energy add up across the seam.
    gain, current_a = results.circuits.soc.diff()[1:], results.circuits.current_a[1:]
    assert results.circuits.soc[11] != pytest.approx(study.devices[3].initial_soc, abs=1e-3)
    assert np.allclose(gain, current_a * (gain @ current_a) / (current_a @ current_a))  # So does the circuit's charge.


def as_the_first_release(folder):
    """Take the defaults out of a checkpoint's head, and give it the digests that the first release wrote."""
    with np.load(folder / "state.npz") as archive:
        arrays = dict(archive)
    head = json.loads(arrays["head"].tobytes())
    del head["defaults"], head["study"]["forecast"], head["study"]["track"]
    head["study"]["plan"] = sha256(b'{"gate": 21600.0, "method": "deterministic"}').hexdigest()
    np.savez(folder / "state.npz", **arrays | {"head": np.frombuffer(json.dumps(head).encode(), np.uint8)})


@pytest.mark.parametrize("named", [{}, {"track": "direct", "plan.method": "deterministic"}])
def test_a_run_ends_with_the_default_methods_that_it_began_with(scene, tmp_path, named):
    path, out = scene.write(LOAD, battery(), days=3, step="1h", plan={"gate": "6h"}), tmp_path / "out"
    first = {"forecast": "similar_days", "plan.method": "deterministic", "plan.smoothing": 0, "track": "direct"}
    stop(codispatch.load_study(path, first), out, 1)
    as_the_first_release(out / UNDER_WAY)
    for key, value in {"plan.method": "hedged", "plan.smoothing": 1, "track": "economic"}.items():
        with pytest.raises(InputError, match=rf"was written: {key.split('.')[0]}\. Undo"):
            finish(codispatch.load_study(path, {key: value}), out)
    stop(codispatch.load_study(path, named), out, 1)  # The next checkpoint has to pass those defaults on.
    resumed, left = finish(codispatch.load_study(path, named), out)
    assert left == 1
    assert "forecast.method: similar_days" in resumed.summary["assumptions"].pop(0)
    assert_same_results(codispatch.run(codispatch.load_study(path, first)), resumed)


def test_a_changed_study_or_file_is_refused_and_its_checkpoint_kept(scene, stopped, tmp_path):
    path, before = scene.folder / "study.yaml", contents(tmp_path / "out")
    with pytest.raises(InputError, match=r"the study has changed since .*: (plan, seed|seed, plan)\. Undo"):
        finish(codispatch.load_study(path, {"plan.method": "scenario", "seed": 4}), tmp_path / "out")
    scene.meters.iloc[0, 0] += 1
    with pytest.raises(InputError, match=r"was written: the file meters\.csv\. Undo"):
        finish(codispatch.load_study(scene.write(LOAD, battery(), **SMALL)), tmp_path / "out")
    assert contents(tmp_path / "out") == before


def test_a_study_may_move_and_change_its_placement(scene, stopped, tmp_path):
    moved = shutil.copytree(scene.folder, tmp_path.with_name(f"{tmp_path.name}-moved"))
    assert finish(codispatch.load_study(moved / "study.yaml", {"workers": 3}), moved / "out")[1] == 2


def test_a_newer_or_damaged_checkpoint_is_refused(stopped, tmp_path):
    state, part = (tmp_path / "out" / UNDER_WAY / name for name in ("state.npz", "feeders-00001.parquet"))
    for path, content in ((state, state.read_bytes()[:-200]), (state, b""), (part, part.read_bytes()[::-1])):
        whole = path.read_bytes()
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"is damaged\. Run without --resume"):
            finish(stopped, tmp_path / "out")
        path.write_bytes(whole)
    np.savez(state, head=np.frombuffer(json.dumps({"format": 2}).encode(), np.uint8))
    with pytest.raises(InputError, match="has format 2, which needs a newer codispatch"):
        finish(stopped, tmp_path / "out")
    newer = contents(state.parent)
    assert codispatch.run(stopped, out=tmp_path / "out").feeders.actual_kw.count() == 24
    assert contents(state.parent) == newer


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("name", ["state.npz.new", "feeders-00002.parquet"])
def test_a_full_disk_leaves_the_last_checkpoint(stopped, tmp_path, name):
    (full := tmp_path / "out" / UNDER_WAY / name).symlink_to("/dev/full")
    with pytest.raises(CodispatchError, match=r"No space left on device\. Make room.*the same command goes on from it"):
        finish(stopped, tmp_path / "out")
    full.unlink(missing_ok=True)
    resumed, left = finish(stopped, tmp_path / "out")
    assert left == 2
    assert_same_results(codispatch.run(stopped), resumed)


def test_a_second_run_keeps_out_of_a_folder_in_use(stopped, tmp_path):
    def intrude(doing, share):
        if doing.startswith("Planning"):
            codispatch.run(stopped, out=tmp_path / "out")

    with pytest.raises(InputError, match="another run is writing there"):
        codispatch.run(stopped, out=tmp_path / "out", resume=True, progress=intrude)
    assert finish(stopped, tmp_path / "out")[1] == 2


def test_resume_needs_a_folder(scene):
    with pytest.raises(InputError, match="Give `out` too"):
        codispatch.run(codispatch.load_study(scene.write(LOAD)), resume=True)


def test_the_command_says_whether_it_found_a_checkpoint(scene, tmp_path, capsys):
    command = ["run", str(path := scene.write(LOAD, days=2)), "--out", str(tmp_path / "out"), "--resume"]
    assert main(command) == 0
    assert "no checkpoint" in capsys.readouterr().err
    stop(codispatch.load_study(path), tmp_path / "out", 1)
    assert main(command[:-1]) == 0
    assert "Going on from the checkpoint" in capsys.readouterr().err


def test_an_unchanged_study_goes_on_unasked_also_after_a_changed_one_was_begun(scene, stopped, tmp_path, caplog):
    out = tmp_path / "out"
    changed = codispatch.load_study(scene.folder / "study.yaml", {"seed": 4})
    stop(changed, out, 1)
    assert re.search(
        r"Starting from the beginning: the study has changed .*: seed\. That checkpoint is kept", caplog.text
    )
    stop(changed, out, 1)
    assert f"{UNDER_WAY}-2: 1 of 4 rounds are done" in caplog.text
    results, left = finish(stopped, out, resume=False)
    assert f"Going on from the checkpoint in {out / UNDER_WAY}: 2 of 4" in caplog.text
    assert left == 2
    assert_same_results(codispatch.run(stopped), results)
    assert not list(out.glob(f"{UNDER_WAY}*"))


def read_differently(monkeypatch, folder, change):
    """Stand in for a release that gets other numbers out of the same files."""
    other = shutil.copytree(folder, folder / "other", ignore=shutil.ignore_patterns(".*", "out"))
    name, column, rows = change
    table = pd.read_csv(other / name)
    table.loc[rows, column] *= 2
    table.to_csv(other / name, index=False)
    prepared = prepare(codispatch.load_study(other / "study.yaml"))
    monkeypatch.setattr(importlib.import_module("codispatch.studies.run"), "prepare", lambda study: prepared)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (("meters.csv", "load_kw", [700]), "the loads and PV"),  # One value of the history.
        (("meters.csv", "price_per_kwh", slice(None)), "the import price"),
        (("sessions.csv", "max_power_kw", slice(None)), "the charging logs"),
    ],
)
def test_inputs_that_are_read_differently_start_the_run_again(scene, tmp_path, monkeypatch, caplog, change, named):
    study = codispatch.load_study(scene.write(LOAD, GARAGE, tariff={"import_per_kwh": PRICES}, **SMALL))
    stop(study, tmp_path / "out", 1)
    read_differently(monkeypatch, tmp_path, change)
    stop(study, tmp_path / "out", 0, resume=True)
    assert f"Starting from the beginning: the study is unchanged, but {named} came out differently" in caplog.text


def test_a_checkpoint_of_the_first_release_is_not_continued_on_another_load(tmp_path, monkeypatch, caplog):
    shutil.copytree(Path(__file__).parents[1] / "checkpoint_1", tmp_path, dirs_exist_ok=True)
    shutil.move(tmp_path / "checkpoint", tmp_path / UNDER_WAY)
    read_differently(monkeypatch, tmp_path, ("meters.csv", "load_kw", slice(None)))
    stop(codispatch.load_study(tmp_path / "study.yaml"), tmp_path, 0)
    assert "Starting from the beginning: the study is unchanged, but the loads and PV came" in caplog.text
