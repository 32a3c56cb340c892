import json
import re
from pathlib import Path

import pandas as pd
import pytest

import codispatch
from codispatch.agents.runtime.ray_start import embedded_ray
from codispatch.cli.main import main
from codispatch.model.errors import SolveError
from codispatch.studies import sweep
from codispatch.studies.build.ratings import circuit_of
from codispatch.studies.sizing import command as sizing
from codispatch.studies.sizing.options import checked_options
from tests.networks import chain
from tests.scenes import GARAGE, LOAD, battery, local

pytestmark = pytest.mark.usefixtures("check_only_extremes")

TARIFF = {"imbalance_per_kwh": 1, "up_regulation_per_kwh": 2, "down_regulation_per_kwh": 0.5}
NEVER = {"replan": ["never"]}


@pytest.fixture
def surprise(scene):
    """A steady 10 kW. On the second day it is 6 kW higher for two hours, and then as much lower.

    A lossless battery that waits half full needs 24 kWh and 6 kW for that.
    """
    scene.meters["load_kw"] = 10.0
    scene.meters.loc[local("2025-06-04 10:00") : local("2025-06-04 11:30"), "load_kw"] = 16
    scene.meters.loc[local("2025-06-04 12:00") : local("2025-06-04 13:30"), "load_kw"] = 4

    def write(*batteries, **keys):
        batteries = batteries or [battery(capacity_kwh=10, max_power_kw=5, efficiency=1)]
        return scene.write(LOAD, *batteries, **{"days": 2, "step": "1h", "tariff": TARIFF} | keys)

    return write


def size(path, **options):
    return codispatch.size(codispatch.load_study(path), **options)


def warned(found, words):
    return any(words in warning for warning in found.summary["warnings"])


def test_the_size_and_the_costs_by_hand(surprise, tmp_path, capsys):
    out, options = tmp_path / "out", ["--replan", "never", "--cost-per-kwh", "730", "--lifetime-years", "10"]
    assert main(["size", str(surprise(days=1)), "--out", str(out), "--set", "days=2", *options]) == 0
    summary, runs = json.loads((out / "summary.json").read_text()), pd.read_csv(out / "runs.csv")
    (answer,) = summary["answers"]
    assert 0.95 * answer["size_kwh"] <= answer["too_small_kwh"] < 24 <= answer["size_kwh"]
    assert list(runs.size_kwh[~runs.bisected]) == [0, 2.5, 5, 10, 20, 40]
    assert list(runs.days_kept) == [1 + (size_kwh >= 24) for size_kwh in runs.size_kwh]
    # Without a battery: 12 kWh above the plan and 12 below, in two days. A kWh of battery costs 0.2 a day.
    assert runs.daily_dispatch_cost.iloc[[0, -1]].tolist() == pytest.approx([(2 * 12 + 0.5 * 12 + 24) / 2, 8], abs=1e-3)
    assert runs.daily_total_cost.iloc[-1] == pytest.approx(8 + 0.3 * 240, abs=1e-3)  # The solver's gap, and more.
    printed = capsys.readouterr().out
    assert f"No re-dispatch: {answer['size_kwh']:g} kWh" in printed
    assert "Run at least 59 days" in printed  # 0.95 ** 59 is the first power below 0.05.
    manual = (Path(__file__).parents[3] / "docs" / "sizing.md").read_text()
    assert [name for name in (*summary, *answer, *runs) if f"`{name}`" not in manual] == []


def test_the_total_includes_fuel_and_a_broken_circuit_is_named(surprise, tmp_path, monkeypatch):
    monkeypatch.setattr(sizing, "over_limit_ticks", lambda summary: 3)
    engine = {"kind": "generator", "name": "engine", "max_power_kw": 10, "cost_per_kwh": 0.1, "start_cost": 2}
    path = surprise(battery(), engine, days=1, plan={"method": "commitment", "lookahead": "0h"})
    found = size(path, sizes_kwh=[10], cost_per_kwh=0, replan=["12h"], out=tmp_path / "out")
    assert found.runs.daily_total_cost[0] == pytest.approx(2 + 0.1 * 240, abs=1e-3)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "A battery broke a limit of its circuit." in page
    assert "the commitment stays" in page
    assert "last commitment" not in page


def test_no_capacity_makes_up_for_too_little_power(surprise, tmp_path):
    found = size(surprise(tariff={}), sizes_kwh=[50, 500], keep_power=True, out=tmp_path / "out", **NEVER)
    assert (found.summary["answers"][0]["size_kwh"], list(found.runs.power_kw)) == (None, [5, 5])
    assert found.runs.mismatch_kwh.tolist() == pytest.approx([4, 4], abs=1e-3)
    assert "No size tried is enough: 500 kWh keeps 1 of 2 days." in (tmp_path / "out" / "report.html").read_text()


def test_only_the_named_entry_is_scaled_with_all_its_members(surprise):
    cellars = battery(name="cellars", count=4, capacity_kwh=1, max_power_kw=1, efficiency=1)
    path = surprise(cellars, battery(capacity_kwh=12, max_power_kw=6, efficiency=1))
    runs = size(path, batteries=["cellars"], sizes_kwh=[11.8, 12.2], **NEVER).runs
    assert list(runs.enough) == [False, True]
    assert list(runs.power_kw) == pytest.approx([11.8, 12.2])


def test_a_battery_that_pays_leads_where_the_plan_needs_none(scene, tmp_path):
    scene.meters["load_kw"] = 10.0
    night = {"periods": [{"hours": "00:00-12:00", "price": 0.1}], "otherwise": 0.5}
    store = battery(capacity_kwh=100, max_power_kw=50, efficiency=1, initial_soc=0)
    path = scene.write(LOAD, store, step="1h", tariff={"import_per_kwh": night})
    found = size(path, sizes_kwh=[0, 100, 400], cost_per_kwh=730, out=tmp_path / "out", **NEVER)
    # 72 a day without a battery. 100 kWh moves as much energy from 0.5 to 0.1, and costs 10 a day.
    assert found.runs.daily_total_cost[:2].tolist() == pytest.approx([72, 42], abs=1e-2)
    headlines = re.findall(r"<dt>Battery size</dt><dd>(.*?)</dd>", (tmp_path / "out" / "report.html").read_text())
    assert headlines == ["100 kWh", "none needed"]


def test_a_size_is_not_the_cheapest_by_leaving_cars_short(scene):
    scene.cars((local("2025-06-03 10:00"), local("2025-06-03 12:00"), 20, 10))
    path = scene.write(GARAGE, battery(), limits={"import_kw": 5}, forecast="perfect", step="1h")
    found = size(path, sizes_kwh=[0, 100], **NEVER)
    assert list(found.runs.daily_total_cost) == sorted(found.runs.daily_total_cost)
    assert found.summary["answers"][0]["least_total_cost_size_kwh"] == 100


def test_a_large_battery_does_not_live_off_its_first_charge(scene):
    scene.meters["load_kw"] = 10.0
    path = scene.write(LOAD, battery(efficiency=1, initial_soc=1, final_soc=0), step="1h")
    found = size(path, sizes_kwh=[0, 200], **NEVER)
    assert found.runs.stored_change_kwh[1] < -100
    assert found.runs.comparable_cost.tolist() == pytest.approx([72, 72])
    assert found.summary["answers"][0]["least_total_cost_size_kwh"] == 0


def test_a_day_bears_a_days_share_of_the_demand_charge(scene):
    scene.meters["load_kw"] = 10.0
    runs = size(scene.write(LOAD, battery(), step="1h", tariff={"demand_per_kw": 15}), sizes_kwh=[0], **NEVER).runs
    assert runs.daily_demand_cost[0] == pytest.approx(15 * 10 / 30)  # June has 30 days.
    assert runs.daily_total_cost[0] == pytest.approx(72 + 5)


def test_a_circuit_grows_as_strings_in_parallel(scene):
    ranges = [{"voltage_v": 600, "series_ohm": 0.2, "branches": [{"ohm": 0.1, "farad": 900}]}]
    circuit = {"ranges": ranges, "min_voltage_v": 500, "max_voltage_v": 700, "max_current_a": 50}
    study = codispatch.load_study(scene.write(LOAD, battery(circuit=circuit)))
    options = {"batteries": None, "keep_power": False, "cost_per_kwh": 0, "lifetime_years": 1, "share": 1}
    sizing_options = checked_options(study, sizes_kwh=None, replan=["never"], **options)
    one, four = (circuit_of(sizing_options.variant("never", size_kwh).devices[1]) for size_kwh in (200, 800))
    assert four.sustained_kw() == pytest.approx(4 * one.sustained_kw())
    assert four.branch_s == pytest.approx(one.branch_s)


def test_half_of_the_days_need_no_battery(surprise):
    found = size(surprise(), sizes_kwh=[0, 10], share=0.5, **NEVER)
    assert (found.summary["answers"][0]["size_kwh"], len(found.runs)) == (0, 2)


def test_a_larger_size_that_falls_short_and_a_run_that_fails_are_stated(surprise, monkeypatch, tmp_path):
    run_prepared = sweep.run_prepared

    def failing(prepared, *rest):
        if prepared.study.devices[1].capacity_kwh == 5:
            raise SolveError("The solver gave up.")
        return run_prepared(prepared, *rest)

    monkeypatch.setattr(sweep, "run_prepared", failing)
    monkeypatch.setattr(sizing, "days_kept", lambda feeders, **_: 2 * int(feeders.stored_max_kwh[0] < 10))
    found = size(surprise(), sizes_kwh=[2.5, 5, 10], out=tmp_path / "out", **NEVER)
    assert warned(found, "2.5 kWh is enough, but not 5 kWh or 10 kWh")
    assert warned(found, "1 of 3 runs failed")
    page = (tmp_path / "out" / "report.html").read_text()
    assert "No re-dispatch, 5 kWh: The run failed: The solver gave up." in page
    assert not re.search(r"\b(nan|NaN|None|inf)\b", page)
    with pytest.raises(SolveError, match="Every run failed"):
        size(surprise(), sizes_kwh=[5], **NEVER)


def test_runs_that_never_converge_name_no_cheapest_size(scene, tmp_path):
    scene.meters["load_kw"] = 1e6
    path = scene.write(LOAD | {"bus": 3}, battery(bus=3), net=chain(), step="1h")
    found = size(path, sizes_kwh=[10], out=tmp_path / "out", **NEVER)
    assert found.summary["answers"][0]["least_dispatch_cost_size_kwh"] is None
    assert warned(found, "diverged at 24 of 24 steps")


def test_users_text_stays_text_on_a_page_that_stands_alone(surprise, tmp_path):
    words = "</title></svg><b>R&D"
    path = surprise(battery(name=words), name=words, tariff={"currency": words}, limits={"import_kw": 12})
    found = size(path, sizes_kwh=[0, 400], share=0.5, out=tmp_path / "out", **NEVER)
    assert [run["size_kwh"] for run in found.summary["run_warnings"]] == [0]
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Limits were broken." in page
    assert not re.search(r"<b>|https?:|url\(|@import|src=", page)


@pytest.mark.slow
def test_workers_give_the_same_results(surprise):
    """Also for a comparison, since starting Ray takes longer than all the runs."""
    options = {"sizes_kwh": [23.5, 25], "replan": ["12h", "never"]}
    studies = [codispatch.load_study(surprise(placement=placement)) for placement in ("inline", "packed")]
    with embedded_ray():
        inline, spread = (codispatch.size(study, **options) for study in studies)
        compared = [codispatch.compare(study, vary={"forecast": ["similar_days", "perfect"]}) for study in studies]
    for one, other in ((inline, spread), compared):
        pd.testing.assert_frame_equal(one.runs, other.runs, check_exact=True)
        assert one.summary == other.summary
    assert [answer["replan"] for answer in spread.summary["answers"]] == ["never", "12h"]
    assert list(spread.runs.revised_kwh > 0) == list(spread.runs.replan == "12h")


def test_all_faults_come_together_before_any_run(surprise, tmp_path, capsys, monkeypatch):
    monkeypatch.delattr(sizing, "sweep")
    options = ["--sizes=-1,nan", "--replan", "90min,often,24h", "--battery", "b2", "--share", "95"]
    options += ["--cost-per-kwh", "-1", "--lifetime-years", "0", "--set", "days=30"]
    assert main(["size", str(surprise()), "--out", str(tmp_path / "out"), *options]) == 2
    errors = capsys.readouterr().err
    assert errors.startswith("10 faults:")
    for words in ("whole steps of 1h", "not a duration", "Did you mean 'b1'", "write 0.95", "has no value"):
        assert words in errors
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("devices", "expected"), [([], "no battery to size"), ([battery(capacity_kwh=0)], "0 cannot be scaled")]
)
def test_a_study_needs_a_battery_to_scale(scene, devices, expected):
    with pytest.raises(codispatch.InputError, match=expected):
        size(scene.write(LOAD, *devices), **NEVER)


def test_a_folder_of_another_kind_is_left_alone(surprise, tmp_path):
    study = codispatch.load_study(surprise(days=1))
    ran, sized, other = (tmp_path / name for name in ("ran", "sized", "other"))
    codispatch.run(study, out=ran)
    for _ in range(2):
        codispatch.size(study, sizes_kwh=[0], out=sized, **NEVER)
    other.mkdir()
    (other / "runs.csv").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    for command, out, expected in [
        (codispatch.size, ran, "results of a run"),
        (codispatch.run, sized, "results of a sizing"),
        (codispatch.size, other, "runs.csv there does not belong"),
    ]:
        with pytest.raises(codispatch.InputError, match=expected):
            command(study, out=out)
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before


def test_a_dead_band_shrinks_with_its_battery(surprise):
    path = surprise(battery(capacity_kwh=400, max_power_kw=80, dead_band_kw=20, efficiency=1))
    assert size(path, sizes_kwh=[40], **NEVER).runs.mismatch_kwh.tolist() == pytest.approx([0], abs=1e-3)


def test_a_size_that_misses_narrowly_is_named(surprise):
    path = surprise(battery(capacity_kwh=24, max_power_kw=12, efficiency=1), tariff={})
    near, far = (size(path, sizes_kwh=[size_kwh], **NEVER) for size_kwh in (23.8, 12))
    assert (warned(near, "23.8 kWh misses the plan by only"), warned(far, "by only")) == (True, False)


def test_no_size_is_a_near_miss_where_none_is_needed(surprise):
    found = size(surprise(days=1), sizes_kwh=[0], **NEVER)
    assert (found.summary["answers"][0]["size_kwh"], warned(found, "by only")) == (0, False)
