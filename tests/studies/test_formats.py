"""What the first release read and wrote. The fixtures are never written anew: see docs/compatibility.md."""

import json
import shutil
from datetime import timedelta
from pathlib import Path

import pandas as pd
import pytest

import codispatch
from codispatch.cli.main import main
from tests.scenes import assert_invariants
from tests.studies.scale.test_command import ideal

STUDY, RESULTS = Path(__file__).parent / "study_1" / "study.yaml", Path(__file__).parent / "results_1"
FOLDERS = Path(__file__).parent / "folders_1"
COMMANDS = [
    "plan study.yaml --day 2025-06-02",
    "compare study.yaml --vary seed=1",
    "size study.yaml --sizes 100 --replan never",
    "scale --feeders 25,50 --devices 100 --workers 2,4",
]
TABLES = ["feeders", "devices", "sessions", "plans", "issued", "ticks", "circuits", "groups", "shared", "geometry"]


def keys(value, path=()):
    """The path of every key in a summary."""
    if isinstance(value, list):
        return {path}.union(*(keys(item, path) for item in value))
    inner = value.items() if isinstance(value, dict) else ()
    return {path}.union(*(keys(item, (*path, key)) for key, item in inner))


def test_results_of_format_1_are_opened():
    results = codispatch.load_results(RESULTS)
    for table in TABLES:
        stored = pd.read_parquet(RESULTS / f"{table}.parquet")
        pd.testing.assert_frame_equal(getattr(results, table)[stored.columns], stored)
    assert keys(json.loads((RESULTS / "summary.json").read_text())) <= keys(results.summary)
    assert_invariants(codispatch.load_study(STUDY), results)
    assert results.violations is None  # An empty table would say that there were none.


def test_a_study_of_format_1_runs_and_gives_every_column_and_key_that_it_gave(tmp_path):
    study = codispatch.load_study(STUDY)
    assert (study.tick, study.plan.gate, study.limits.import_kw) == (timedelta(minutes=30), timedelta(hours=2), 900)
    codispatch.run(study, out=shutil.copytree(RESULTS, tmp_path / "out"))  # Old results may be replaced.
    then, now = codispatch.load_results(RESULTS), codispatch.load_results(tmp_path / "out")
    assert_invariants(study, now)
    assert keys(then.summary) - keys(now.summary) == set()
    for table in TABLES:
        kinds = [{(name, dtype.kind) for name, dtype in getattr(one, table).dtypes.items()} for one in (then, now)]
        assert kinds[0] - kinds[1] == set(), table
    # No method decides these, so they differ only if a key has changed its meaning. 1 W is above any load flow's error.
    given = ["time", "feeder", "net_load_kw", "network_kw", "uncontrolled_kw", "import_per_kwh", "export_per_kwh"]
    pd.testing.assert_frame_equal(now.feeders[given], then.feeders[given], atol=1e-3, rtol=0)


@pytest.mark.parametrize("verb", ["run", "plan", "size", "compare --vary seed=1,2", "serve", "export"])
def test_a_newer_study_or_site_is_refused_for_its_format_alone(tmp_path, capsys, verb):
    (path := tmp_path / "study.yaml").write_text("format: 2\nnew_key: 1\n")
    assert main([*verb.split(), str(path), *["--out", str(tmp_path / "out")] * (verb != "serve")]) == 2
    _, fault = capsys.readouterr().err.splitlines()
    assert fault.startswith(f"  {path}:1: format: ")
    assert fault.endswith("needs a newer codispatch. Upgrade it.")


def test_newer_results_are_refused(tmp_path):
    summary = json.loads((RESULTS / "summary.json").read_text())
    (shutil.copytree(RESULTS, tmp_path / "out") / "summary.json").write_text(json.dumps(summary | {"format": 2}))
    with pytest.raises(codispatch.InputError, match="have format 2, which needs a newer codispatch"):
        codispatch.load_results(tmp_path / "out")


@pytest.mark.parametrize("verb", ["plan", "size", "compare --vary seed=1,2"])
def test_a_newer_folder_of_another_command_is_not_replaced(tmp_path, capsys, verb):
    (tmp_path / "summary.json").write_text(json.dumps({"format": 2, "kind": verb.split()[0]}))
    assert main([*verb.split(), str(STUDY), "--out", str(tmp_path)]) == 2
    assert "have format 2, which needs a newer codispatch" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["summary.json"]


@pytest.mark.parametrize("command", COMMANDS)
def test_another_commands_folder_of_format_1_is_replaced_by_one_with_all_that_it_had(tmp_path, monkeypatch, command):
    monkeypatch.setattr("codispatch.studies.scale.command.measure", ideal)
    monkeypatch.chdir(FOLDERS)
    now = shutil.copytree(then := FOLDERS / command.split()[0], tmp_path / "out")
    assert main([*command.split(), "--out", str(now)]) == 0
    old, new = (json.loads((folder / "summary.json").read_text()) for folder in (then, now))
    assert keys(old) - keys(new) == set()
    (table,) = then.glob("*.csv")
    assert set(pd.read_csv(table)) - set(pd.read_csv(now / table.name)) == set()


def test_a_schedule_of_format_1_can_be_in_force():
    study, schedule = codispatch.load_study(FOLDERS / "study.yaml"), FOLDERS / "plan" / "schedule.csv"
    alone, bound = (" ".join(codispatch.plan(study, in_force=file).summary["assumptions"]) for file in (None, schedule))
    assert ("No schedule in force" in alone, "No schedule in force" in bound) == (True, False)
