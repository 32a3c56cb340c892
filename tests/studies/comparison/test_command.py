import json
import re
from pathlib import Path

import pandas as pd
import pytest

import codispatch
from codispatch.cli.main import main
from codispatch.model.errors import SolveError
from codispatch.studies import sweep
from codispatch.studies.comparison import command as comparison
from tests.networks import chain
from tests.scenes import GARAGE, LOAD, battery, local

pytestmark = pytest.mark.usefixtures("check_only_extremes")

UNKNOWNS = r"\b(nan|NaN|None|inf)\b"


@pytest.fixture
def surprise(scene):
    """A steady 10 kW, which on the first day is 6 kW higher for two hours. A lossless battery waits half full."""
    scene.meters["load_kw"] = 10.0
    scene.meters.loc[local("2025-06-03 10:00") : local("2025-06-03 11:30"), "load_kw"] = 16

    def write(*devices, **keys):
        devices = devices or [battery(capacity_kwh=40, max_power_kw=10, efficiency=1)]
        return scene.write(LOAD, *devices, **{"step": "1h", "tariff": {"imbalance_per_kwh": 1}} | keys)

    return write


def compare(path, vary, **options):
    return codispatch.compare(codispatch.load_study(path), vary=vary, **options)


def test_the_costs_and_the_references_by_hand(surprise, tmp_path, capsys):
    out, vary = tmp_path / "out", ["--vary", "devices.b1.capacity_kwh=0,40", "--vary", "tariff.import_per_kwh=0.2,0.5"]
    assert main(["compare", str(surprise()), "--out", str(out), *vary]) == 0
    summary, runs = json.loads((out / "summary.json").read_text()), pd.read_csv(out / "runs.csv")
    variants, idle, perfect = (runs[runs.kind == kind] for kind in ("variant", "uncontrolled", "perfect_foresight"))
    # 252 kWh are used. Without a battery 12 of them are imbalance; with one they come out of it, and are not free.
    assert list(variants.total_cost) == pytest.approx([62.4, 138, 48, 120], abs=1e-3)
    assert list(variants.comparable_cost) == pytest.approx([62.4, 138, 50.4, 126], abs=1e-3)
    assert list(variants.tracking_ratio) == pytest.approx([22 / 24, 22 / 24, 1, 1])
    assert list(idle.comparable_cost) == pytest.approx([62.4, 138])
    assert list(perfect.comparable_cost) == pytest.approx([50.4, 126] * 2, abs=1e-3)
    assert list(variants.uncontrolled_run) == ["No control, import_per_kwh 0.2", "No control, import_per_kwh 0.5"] * 2
    assert list(variants.perfect_foresight_run) == [f"Perfect foresight, {name}" for name in variants.run]
    assert summary["cheapest"] == summary["most_reliable"] == "capacity_kwh 40, import_per_kwh 0.2"
    printed = capsys.readouterr().out
    assert "Which is cheapest? Comparable cost: 50.40\n  Variant 3: capacity_kwh 40" in printed
    assert printed.isascii()
    manual = (Path(__file__).parents[3] / "docs" / "compare.md").read_text()
    assert [name for name in (*summary, *runs) if f"`{name}`" not in manual] == list(summary["varied"])


def test_fuel_is_no_saving(scene, surprise, tmp_path):
    scene.meters["load_kw"] = 10.0
    engine = {"kind": "generator", "name": "engine", "max_power_kw": 10, "cost_per_kwh": 0.1, "start_cost": 2}
    path = surprise(engine, plan={"method": "commitment", "lookahead": "0h"})
    runs = compare(path, {"devices.engine.cost_per_kwh": [0.1, 0.5]}, out=tmp_path / "out").runs
    # 240 kWh, from the engine or else at 0.3. Then come no control, and perfect foresight for each price.
    assert list(runs.generation_cost) == pytest.approx([26, 0, 0, 26, 0], abs=1e-3)
    assert list(runs.comparable_cost) == pytest.approx([26, 72, 72, 26, 72], abs=1e-3)
    assert "Generation cost" in (tmp_path / "out" / "report.html").read_text()


def test_a_variant_is_the_run_that_set_would_give(scene):
    path = scene.write(LOAD, battery(), step="1h", plan={"method": "probabilistic", "security": 0.7})
    runs = compare(path, {"plan.method": ["probabilistic", "deterministic"]}).runs
    alone = codispatch.run(codispatch.load_study(path)).summary
    assert list(runs.run) == ["probabilistic", "deterministic", "No control", "Perfect foresight"]
    for key in ("total_cost", "mismatch_kwh", "promised_tracking_ratio", "expected_tracking_ratio"):
        assert runs[key][0] == alone[key]
    assert (runs.security[0], runs.forecast_coverage[0]) == (0.7, alone["forecast"]["coverage"])
    assert runs.total_cost[2] == alone["uncontrolled"]["total_cost"]


def test_energy_that_cars_lack_is_no_saving(scene, surprise, tmp_path):
    # Under the limit, the first car gets 2 kW for 4 h. The second, which stays past the end, gets 2 kW for 2 h.
    scene.cars(
        (local("2025-06-03 14:00"), local("2025-06-03 18:00"), 20, 10),
        (local("2025-06-03 22:00"), local("2025-06-04 01:00"), 30, 10),
    )
    scene.meters["load_kw"] = 10.0
    path = surprise(GARAGE, forecast="perfect", tariff={})
    found = compare(path, {"limits.import_kw": [12, None]}, out=tmp_path / "out")
    limited, free = found.runs.iloc[0], found.runs.iloc[1]
    assert (limited.cars_short, free.cars_short) == (1, 0)
    assert limited.cars_behind_kwh == pytest.approx(12 + 16, abs=0.05)  # Plans stay just inside a limit.
    assert limited.total_cost == pytest.approx(0.3 * 252, abs=0.05)
    assert [limited.comparable_cost, free.comparable_cost] == pytest.approx(
        [0.3 * 290] * 2
    )  # Both cars' energy, in full.
    assert list(found.runs.adjusted_cost) == list(found.runs.comparable_cost)
    assert found.summary["cheapest"] == "import_kw null"
    assert "Cars short" in (tmp_path / "out" / "report.html").read_text()


def test_runs_of_different_lengths_are_ranked_per_day(surprise, tmp_path):
    found = compare(surprise(), {"days": [1, 2]}, out=tmp_path / "out")
    assert found.summary["cheapest"] == "days 2"
    page = (tmp_path / "out" / "report.html").read_text()
    assert "73.80 a day" in page  # 492 kWh at 0.3, in two days.
    assert not re.search(UNKNOWNS, page)


def test_a_run_that_fails_is_shown_and_the_others_go_on(surprise, monkeypatch, tmp_path):
    run_prepared = sweep.run_prepared

    def failing(prepared, *rest):
        if prepared.study.devices[1].capacity_kwh == 5:
            raise SolveError("The solver gave up.")
        return run_prepared(prepared, *rest)

    monkeypatch.setattr(sweep, "run_prepared", failing)
    found = compare(surprise(), {"devices.b1.capacity_kwh": [5, 40]}, out=tmp_path / "out")
    assert list(found.runs.failed) == [True, False, False, True, False]
    assert list(found.runs.total_cost.isna()) == list(found.runs.failed)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "capacity_kwh 5: The run failed: The solver gave up." in page
    assert not re.search(UNKNOWNS, page)
    with pytest.raises(SolveError, match="Every variant failed"):
        compare(surprise(), {"devices.b1.capacity_kwh": [5]})


def test_a_run_that_diverged_is_not_ranked(scene, tmp_path):
    scene.meters["load_kw"] = 1e6
    path = scene.write(LOAD | {"bus": 3}, net=chain(), step="1h")
    found = compare(path, {"forecast": ["perfect"]}, out=tmp_path / "out")
    assert found.summary["cheapest"] is None
    assert list(found.runs.diverged_steps) == [24] * 3
    assert not re.search(UNKNOWNS, (tmp_path / "out" / "report.html").read_text())


def test_users_text_stays_text(surprise, tmp_path):
    words = ["=1+1", "</title></svg><b>R&D"]
    compare(surprise(forecast="perfect"), {"name": words, "tariff.export_per_kwh": [-0.1]}, out=tmp_path / "out")
    runs = pd.read_csv(tmp_path / "out" / "runs.csv")
    assert list(runs["name"][:2]) == ["'=1+1", words[1]]
    assert runs["tariff.export_per_kwh"][0] == -0.1
    assert not re.search(r"<b>|https?:|url\(|@import|src=", (tmp_path / "out" / "report.html").read_text())


def test_all_faults_come_before_any_run_and_name_their_variants(surprise, tmp_path, capsys, monkeypatch):
    monkeypatch.delattr(comparison, "sweep")
    vary = ["--vary", "days=1,30", "--vary", "plan.method=deterministic,probabilistic", "--vary", "plan.security=80"]
    assert main(["compare", str(surprise()), "--out", str(tmp_path / "out"), *vary]) == 2
    *_, heading, level, data = capsys.readouterr().err.splitlines()
    assert heading == "2 faults:"
    assert level.startswith("  --vary plan.security: must be below 1")
    assert level.endswith("(Variants: days 1, probabilistic, security 80; days 30, probabilistic, security 80)")
    assert "has no value" in data
    assert data.endswith("(Variant: days 30, deterministic)")
    assert not (tmp_path / "out").exists()


def test_a_folder_of_another_kind_is_refused(surprise, tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(codispatch.InputError, match="does not belong to a comparison"):
        compare(surprise(), {"days": [1]}, out=tmp_path)
