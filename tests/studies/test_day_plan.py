"""`codispatch plan`, against the closed loop and against hand calculations."""

import json
import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import codispatch
from codispatch.cli.main import main
from codispatch.report.day_plan import cards
from tests.networks import chain
from tests.scenes import GARAGE, LOAD, PRICES, ROOF, Scene, battery, device, local

NOON = {"gate": "12h", "scenarios": 4}
GATE = local("2025-06-02 12:00")


def plan(scene, *devices, options=None, **keys):
    return codispatch.plan(codispatch.load_study(scene.write(*devices, **keys)), **options or {})


def in_force(scene, power_kw):
    stamps = pd.date_range(local("2025-06-02"), periods=48, freq="30min", name="time")
    pd.DataFrame({"plan_kw": power_kw, "plan_kvar": 0}, index=stamps).to_csv(scene.folder / "today.csv")
    return scene.folder / "today.csv"


def said(result, words, kind="warnings"):
    return any(words in sentence for sentence in result.summary[kind])


def test_day_after_day_it_plans_what_the_closed_loop_does(scene):
    devices = LOAD, ROOF, battery()
    keys = {"plan": NOON | {"ramp_per_kw2": 1e-4}, "tariff": {"import_per_kwh": PRICES}, "days": 2}
    results, out = scene.run(*devices, **keys), scene.folder / "out"
    first = plan(scene, *devices, options={"out": out}, **keys)
    soc = device(results, "b1").energy_kwh[local("2025-06-03 11:30")] / 200
    options = {"day": date(2025, 6, 4), "soc": {"b1": soc}, "in_force": out / "schedule.csv", "out": out}
    both = pd.concat([first.schedule, plan(scene, *devices, options=options, **keys).schedule])
    assert list(both.time_utc) == list(results.feeders.time)
    for column in ("plan_kw", "plan_kvar", "forecast_p90_kw"):
        assert_allclose(both[column], results.feeders[column], atol=0.05)  # The file is rounded, and solves end early.
    assert_allclose(both.on_plan_probability, results.feeders.on_plan_probability, atol=0.02)


def test_an_operator_gets_each_generators_signal_and_output(scene):
    scene.meters["load_kw"] = 50.0
    engine = {"kind": "generator", "min_power_kw": 5, "max_power_kw": 20, "cost_per_kwh": 0.1, "start_cost": 2}
    cold, hot = engine | {"name": "=<b>, cold", "hot_start": "1h"}, engine | {"name": "hot", "initially_on": True}
    keys, out = {"plan": {"method": "commitment", "lookahead": "0h"}, "step": "1h"}, scene.folder / "out"
    figures = plan(scene, cold, LOAD, hot, options={"out": out}, **keys).summary["feeders"]["site"]
    written = pd.read_csv(out / "schedule.csv")
    # Both are cheaper than the grid, and the cold one takes an hour to start.
    assert list(written["generator.=<b>, cold.on"]) == list(written["generator.hot.on"]) == [1] * 24
    assert list(written["generator.=<b>, cold.output_kw"]) == [0] + [20] * 23
    assert list(written.generator_kw) == list(written.plan_kw - 50) == [-20] + [-40] * 23
    assert figures["generators"]["hot"] == pytest.approx({"starts": 0, "generated_kwh": 480, "generation_cost": 48})
    assert figures["generation_cost"] == pytest.approx(2 + 46 + 48)
    page = (out / "report.html").read_text()
    assert "=&lt;b&gt;, cold <small>1 start, 460\u00a0kWh, 48.00" in page
    assert "<dd>174.00</dd>" in page  # With 260 kWh from the grid.
    plan(scene, LOAD, options={"day": date(2025, 6, 4), "in_force": out / "schedule.csv"}, step="1h")


def test_nothing_after_the_gate_is_read(scene):
    earlier = (
        (local("2025-05-27 08:00"), local("2025-05-27 16:00"), 20, 11),
        (local("2025-05-28 09:00"), local("2025-05-28 15:00"), 9, 11),
    )
    arrival, stated = local("2025-06-02 09:00"), (local("2025-06-03 08:00"), 30)
    scene.cars(
        *earlier,
        (arrival, local("2025-06-02 14:00"), 7, 11, *stated),
        (local("2025-06-03 09:00"), local("2025-06-03 12:00"), 9, 11),
    )
    devices, options = (LOAD, ROOF, battery(), GARAGE), {"in_force": in_force(scene, 30)}
    scene.meters.loc[GATE:, "pv_kw"] = -500
    with_future = plan(scene, *devices, options=options, plan=NOON)
    scene.meters = scene.meters[scene.meters.index < GATE]
    scene.cars(*earlier, (arrival, None, None, 11, *stated))
    without = plan(scene, *devices, options=options, plan=NOON)
    pd.testing.assert_frame_equal(with_future.schedule, without.schedule, check_exact=True)
    assert with_future.summary == without.summary
    assert without.summary["feeders"]["site"]["cars_plugged_in"] == 1


def test_the_schedule_in_force_decides_the_energy_at_midnight(scene):
    scene.meters["load_kw"] = 50.0
    options = {"in_force": in_force(scene, 55), "soc": {"b1": 0.2}}
    result = plan(scene, LOAD, battery(), options=options, plan=NOON | {"lookahead": "0h"}, track="direct")
    figures = result.summary["feeders"]["site"]
    assert figures["stored_start_kwh"] == pytest.approx(40 + 12 * 5 * 0.95, abs=0.01)
    assert figures["stored_end_kwh"] == pytest.approx(100, abs=0.01)  # The study's initial_soc stays the aim.
    assert figures["schedule_cost"] == pytest.approx(0.3 * (24 * 50 + 3 / 0.95), abs=0.01)
    assert_allclose(result.schedule.plan_kw, 50 + result.schedule.battery_kw, atol=1e-6)
    assert not said(result, "No schedule in force", "assumptions")
    assert said(plan(scene, LOAD, battery(), plan=NOON), "No schedule in force", "assumptions")


def test_yesterdays_schedule_is_read_from_the_folder_that_todays_replaces(scene, tmp_path):
    command = ["plan", str(scene.write(LOAD, battery(), plan=NOON)), "--out", str(tmp_path / "out")]
    schedule = tmp_path / "out" / "schedule.csv"
    main([*command, "--day", "2025-06-03"])
    for day in ("2025-06-04", "2025-06-05"):
        assert main([*command, "--day", day, "--in-force", str(schedule)]) == 0
        assert pd.read_csv(schedule).time_local.str.startswith(day).all()


@pytest.mark.parametrize(("leaves", "expected_kwh"), [("2025-06-03 05:00", 18), ("2025-06-02 20:00", 0)])
def test_a_car_that_is_plugged_in_gets_the_rest_of_its_energy(scene, leaves, expected_kwh):
    scene.cars((local("2025-06-02 11:00"), None, 12, 11, local(leaves), 30))
    schedule = plan(scene, LOAD, GARAGE, plan=NOON, forecast={"days_off": ["2025-06-02"]}).schedule
    assert 0.5 * schedule.cars_kw.sum() == pytest.approx(expected_kwh, abs=1e-3)
    assert_allclose(schedule.cars_kw[10:], 0, atol=1e-6)


def test_stale_data_is_named(scene):
    whole = scene.meters
    scene.meters = whole[whole.index < GATE - pd.Timedelta(hours=3)]
    recent = plan(scene, LOAD, battery(), plan=NOON)
    assert said(recent, "3 h before the gate", "assumptions")
    assert not recent.summary["warnings"]
    scene.meters = whole[whole.index < GATE - pd.Timedelta(days=3)]
    assert said(plan(scene, LOAD, battery(), plan=NOON), "stale: meters.csv ends at 2025-05-30 12:00, 3 days before")
    with pytest.raises(codispatch.InputError, match=r"import_per_kwh: meters\.csv has no value for 48 of the 48 steps"):
        plan(scene, LOAD, battery(), tariff={"import_per_kwh": PRICES})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--soc", "b2=0.5"], "Did you mean 'b1'?"),
        (["--soc", "b1=45"], "must be a share from 0 to 1"),
        (["--set", "forecast=perfect"], "perfect reads the day's own measurements"),
        (["--in-force", "nowhere.csv"], "there is no such file"),
        (["--in-force", "today.csv", "--day", "2025-06-04"], "has no plan for 2025-06-03 12:00"),
        (["--in-force", "meters.csv"], "there is no column 'plan_kw'"),
        (["--day", "2024-06-04"], "has no value before the gate"),
    ],
)
def test_bad_input_is_refused(scene, capsys, monkeypatch, arguments, words):
    monkeypatch.chdir(in_force(scene, 50).parent)
    assert main(["plan", str(scene.write(LOAD, battery(), plan=NOON)), "--out", "out", *arguments]) == 2
    assert words in capsys.readouterr().err
    assert not (scene.folder / "out").exists()


def test_a_forgotten_departure_is_no_car_that_is_still_there(scene):
    scene.sessions.loc[0, "departure"] = None
    with pytest.raises(codispatch.InputError, match="has no departure, but a later car has come"):
        plan(scene, LOAD, GARAGE)


def test_the_command_says_when_the_storage_is_too_small(scene, capsys):
    study = scene.write(LOAD, ROOF, battery(capacity_kwh=2), plan={"method": "probabilistic", "security": 0.9})
    out = scene.folder / "out"
    assert main(["plan", str(study), "--out", str(out)]) == 0
    expected = json.loads((out / "summary.json").read_text())["expected_tracking_ratio"]
    assert expected == pytest.approx(pd.read_csv(out / "schedule.csv").on_plan_probability.mean(), abs=1e-6)
    assert f"for a security level of 90.0 %: expect {100 * expected:.1f} %" in capsys.readouterr().out
    assert "The storage is too small" in (out / "report.html").read_text()


def test_a_day_of_25_hours_is_read_back_and_names_stay_text(tmp_path):
    scene, net, out = Scene.make(tmp_path, start="2025-10-26"), chain(), tmp_path / "out"
    net.ext_grid["name"] = "=1+1"
    devices, keys = [entry | {"bus": 2} for entry in (LOAD, battery())], {"net": net, "plan": NOON, "name": "<b>x"}
    plan(scene, *devices, options={"out": out}, **keys)
    written = pd.read_csv(shutil.copy(out / "schedule.csv", tmp_path / "today.csv"))
    assert list(written.time_local[[4, 6]]) == ["2025-10-26 02:00:00+02:00", "2025-10-26 02:00:00+01:00"]
    assert (len(written), set(written.feeder)) == (50, {"'=1+1"})
    assert "<b>" not in (out / "report.html").read_text()
    after = plan(scene, *devices, options={"day": date(2025, 10, 27), "in_force": tmp_path / "today.csv"}, **keys)
    assert np.isfinite(after.schedule.plan_kw).sum() == 48


@pytest.mark.parametrize(("limit_kw", "grade"), [(30, "bad"), (300, "good")])
def test_a_plan_is_green_only_if_it_keeps_the_limits(scene, limit_kw, grade):
    path = scene.write(LOAD, battery(), step="1h", limits={"import_kw": limit_kw}, plan="probabilistic")
    summary = codispatch.plan(codispatch.load_study(path)).summary
    kept, limits, *_ = cards(summary["feeders"]["site"], summary)
    assert limits.grade == grade
    assert kept.grade != "good" or grade == "good"


def test_measurements_that_are_weeks_old_make_no_plan(scene):
    with pytest.raises(codispatch.InputError, match=r"meters.csv ends at .* days before the gate.*--day"):
        codispatch.plan(codispatch.load_study(scene.write(LOAD, battery())), day=date(2025, 7, 15))


@pytest.mark.parametrize(("limit_kw", "lacking_kwh", "grade"), [(5, 40 - 4 * 5, "mixed"), (11, 0, "good")])
def test_a_plan_that_cannot_serve_the_cars_to_come_says_so(scene, limit_kw, lacking_kwh, grade):
    days = pd.date_range(local("2025-05-19"), local("2025-06-02"))
    scene.cars(*((day + pd.Timedelta("8h"), day + pd.Timedelta("12h"), 40, 11) for day in days))
    summary = codispatch.plan(codispatch.load_study(scene.write(GARAGE, limits={"import_kw": limit_kw}))).summary
    assert summary["feeders"]["site"]["unmet_kwh"] == pytest.approx(lacking_kwh, rel=0.02, abs=1e-3)
    assert cards(summary["feeders"]["site"], summary)[1].grade == grade
