"""Control within the step, in the closed loop."""

import pickle
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import codispatch
from codispatch.agents.build import local_aggregator
from codispatch.model.rounds import Replanning, daily_rounds
from codispatch.model.timeline import Timeline
from codispatch.studies.build.prepare import prepare
from tests.circuits import sossan
from tests.networks import chain
from tests.scenes import (
    GARAGE,
    LOAD,
    PRICES,
    ROOF,
    ZONE,
    Scene,
    assert_invariants,
    battery,
    device,
    error_kw,
    local,
    operate,
    warned,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("check_only_extremes")]

COMINESI = Path(__file__).parents[2] / "examples" / "cominesi"
TURBINE = {
    **{"kind": "generator", "name": "turbine", "min_power_kw": 20, "max_power_kw": 60, "cost_per_kwh": 0.09},
    **{"start_cost": 1, "hot_start": "1h", "min_run": "2h", "response": {"delay_s": 30, "lags_s": 60}},
}
FAST = {"step": "1h", "tick": "10min", "tariff": {"import_per_kwh": PRICES}}


@pytest.fixture
def fine(tmp_path):
    return Scene.make(tmp_path, interval="10min")


@pytest.fixture(scope="module")
def microgrid(tmp_path_factory):
    """The example, at a fifth of its ticks."""
    folder = tmp_path_factory.mktemp("cominesi")
    runpy.run_path(str(COMINESI / "make_data.py"))["write"](folder)
    shutil.copy(COMINESI / "study.yaml", folder)

    def run(**keys):
        study = codispatch.load_study(folder / "study.yaml", {"step": "1h", "tick": "5min", "tolerance_kw": 1} | keys)
        assert_invariants(study, results := codispatch.run(study))
        return results

    return run


def test_the_lower_layer_cuts_the_unplanned_energy_and_moves_the_turbine(microgrid):
    alone, layered = microgrid(track="schedule"), microgrid()
    assert layered.summary["mismatch_kwh"] < alone.summary["mismatch_kwh"] / 5
    assert_allclose(alone.feeders.fleet_kw, alone.feeders.fleet_plan_kw, atol=1e-6)
    assert 0.5 < (layered.feeders.generator_kw - alone.feeders.generator_kw).abs().max() < 10
    output_kw, summary = -device(layered, "turbine").power_kw, layered.summary
    starts = ((output_kw > 25) & (output_kw.shift(fill_value=0) <= 25)).sum()
    assert summary["generation_cost"] == pytest.approx(0.12 * output_kw.sum() + 0.175 * starts)
    assert summary["total_cost"] == pytest.approx(summary["energy_cost"] + summary["generation_cost"])
    assert summary["total_cost"] < summary["uncontrolled"]["total_cost"]


def test_every_policy_of_updates_beats_none_and_keeps_the_commitment(microgrid):
    dull = {"devices.roof.series.column": "dull_pv_kw"}
    none = microgrid(**dull)
    for cause, keys in {
        "period": {"replan.every": "2h"},
        "alert": {"replan.when": "alert"},
        "forecast": {"replan.when": "forecast", "forecast.sources.roof.file": "revised.csv"},
    }.items():
        results = microgrid(**dull, **keys)
        assert results.summary["mismatch_kwh"] < none.summary["mismatch_kwh"], cause
        assert_array_equal(results.feeders.plan_kw, none.feeders.plan_kw)
        assert set(zip(results.plans.kind, results.plans.cause, strict=True)) == {("day", "gate"), ("update", cause)}
    assert results.plans.issued.iloc[-1] == pd.Timestamp("2025-06-10 10:00", tz="Europe/Rome")


@pytest.mark.parametrize("track", ["reschedule", "mpc", "stochastic_mpc"])
def test_any_tracker_runs_a_fleet_with_a_circuit_and_a_generator_on_a_network(fine, track):
    devices = LOAD | {"bus": 3}, ROOF | {"bus": 2, "curtailable": True}, GARAGE | {"bus": 3}, TURBINE | {"bus": 2}
    results = fine.run(*devices, battery(bus=1), sossan(bus=3), net=chain(), plan="commitment", track=track, **FAST)
    summary = results.summary
    assert results.plans.converged.all()
    assert summary["generated_kwh"] > 100
    assert summary["rmse_kw"] < summary["uncontrolled"]["rmse_kw"] / 2.5
    assert summary["circuits"]["battery"]["over_limit_ticks"] == summary["over_limit_steps"] == 0
    assert summary["pandapower_gap_kw"] < 0.01


@pytest.mark.parametrize(
    ("plan", "track", "commitment"),
    [
        ("deterministic", "stochastic_mpc", "revise"),
        ("probabilistic", "mpc", "keep"),
        ("scenario", "stochastic_mpc", "keep"),
        ("offset", "mpc", "revise"),
        ("codistflow", "stochastic_mpc", "revise"),
    ],
)
def test_both_controllers_run_under_any_planner_and_alerts(fine, plan, track, commitment):
    fine.meters.loc["2025-06-03 10:00":"2025-06-03 12:00", "load_kw"] += 30
    replan = {"when": "alert", "commitment": commitment, "drift": 0.08}
    results = fine.run(LOAD, sossan(), plan={"method": plan, "scenarios": 3}, track=track, replan=replan, **FAST)
    assert (results.plans.cause == "alert").any()
    assert (results.summary["revised_kwh"] == 0) == (commitment == "keep")
    assert results.circuits.within_limits.all()
    assert error_kw(results).median() < 1.5


def test_commitment_starts_a_generator_that_only_the_network_needs(scene):
    dear = TURBINE | {"bus": 3, "cost_per_kwh": 2, "hot_start": "0h", "min_power_kw": 0, "max_power_kw": 300}
    keys = {"net": chain((1, 1, 1)), "plan": "commitment", "forecast": "perfect", "step": "1h"}
    free = scene.run(LOAD | {"bus": 3}, dear | {"response": {}}, **keys)
    limit = {"max_loading_percent": 0.98 * free.feeders.max_loading_percent.max()}
    held = scene.run(LOAD | {"bus": 3}, dear | {"response": {}}, limits=limit, **keys)
    assert free.summary["generated_kwh"] == 0 < held.summary["generated_kwh"]
    assert held.feeders.max_loading_percent.max() == pytest.approx(limit["max_loading_percent"], rel=2e-3)
    assert held.summary["over_limit_steps"] == 0
    assert error_kw(held).max() < 0.01


@pytest.mark.parametrize("margin", [0, 0.05])
def test_the_margin_keeps_a_battery_that_is_driven_to_every_limit_inside_them(tmp_path, margin):
    scene = Scene.make(tmp_path, interval="2min")
    swing_kw = 600 * np.sign(np.sin(np.arange(720) / 25))
    scene.meters.loc["2025-06-03", "load_kw"] += swing_kw
    entry = sossan({"margin": margin, "max_voltage_v": 780, "max_ramp_a_per_s": 3})
    results = scene.run(LOAD, entry, step="10min", tick="2min", track="mpc")
    seen = results.circuits
    assert seen.soc.min() < 0.07
    assert seen.highest_v.max() > 765
    assert seen.current_a.abs().max() > 560
    assert seen.within_limits.all() == bool(margin) != warned(results, "broke a limit of its circuit")
    assert results.summary["control"]["out_of_reach"] > 300


@pytest.mark.parametrize("track", ["mpc", "stochastic_mpc"])
def test_missing_measurements_and_time_outs_are_counted_and_harmless(fine, track):
    fine.meters.loc["2025-06-03 10:00":"2025-06-03 10:20", "load_kw"] = np.nan
    gaps = fine.run(LOAD, battery(capacity_kwh=900), track=track, **FAST)
    assert gaps.summary["control"]["measurement_missing"] == 3
    assert gaps.ticks.time[gaps.ticks.measurement_missing].iloc[0] == local("2025-06-03 10:00")
    entry = sossan({"simulated": {"missing_share": 0.3}})
    results = fine.run(LOAD, entry, track={"method": track, "time_limit_s": 1e-9}, **FAST)
    assert 25 < results.summary["control"]["measurement_missing"] < 65
    assert results.summary["control"]["timed_out"] > 80
    assert warned(results, "ran out of time")
    assert results.circuits.within_limits.all()
    assert error_kw(results).median() < 1.5


@pytest.mark.parametrize("track", ["mpc", {"method": "stochastic_mpc", "tightening": "scenarios"}])
@pytest.mark.representative
def test_no_tick_sees_its_own_load(fine, track):
    keys = FAST | {"plan": "commitment", "track": track, "replan": {"when": "alert"}}
    before = fine.run(LOAD, sossan(), TURBINE, **keys).ticks.set_index("time")
    fine.meters.loc["2025-06-03 18:20":, "load_kw"] += 20
    after = fine.run(LOAD, sossan(), TURBINE, **keys).ticks.set_index("time")
    same = (before[["fleet_kw", "generator_kw"]] == after[["fleet_kw", "generator_kw"]]).all(axis=1)
    assert same[: local("2025-06-03 18:20")].all()
    assert not same[local("2025-06-03 18:30")]


def test_fresh_agents_go_on_with_the_filters_and_the_generators(fine):
    keys = FAST | {"plan": "commitment", "track": "stochastic_mpc"}
    prepared = prepare(codispatch.load_study(fine.write(LOAD, sossan(), TURBINE, **keys)))
    agent, successor = (local_aggregator(prepared.feeders[0], prepared.config) for _ in range(2))
    agent.plan(prepared.rounds[0])
    operate(agent, prepared.config.timeline.window(0, 19))
    successor.load(pickle.loads(pickle.dumps(agent.dump())))
    evening = prepared.config.timeline.window(19, 2)
    assert_array_equal(operate(successor, evening).ticks.point, operate(agent, evening).ticks.point)


@pytest.mark.parametrize(
    ("entry", "keys", "words"),
    [
        (TURBINE, {}, "hedged cannot plan a generator's starts. Set plan.method to commitment."),
        (TURBINE | {"min_power_kw": 99}, {"plan": "commitment"}, "min_power_kw 99 is above max_power_kw"),
        (sossan({"max_voltage_v": 700}), {}, "733.2 V, which is outside the limits of 510 to 700 V"),
        (sossan({"ranges": None}), {}, "either in ranges or in a file"),
        (sossan({"max_curent_a": 1}), {}, "Did you mean 'max_current_a'"),
        (battery(), {"replan": {"when": "forecast"}}, "only the forecast `file` has times of issue"),
        (battery(), {"replan": {"fixed": 2}}, "give every, such as 6h, or when"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(scene, entry, keys, words):
    with pytest.raises(codispatch.InputError) as caught:
        scene.run(LOAD, entry, **keys)
    assert words in str(caught.value)


def test_coarse_meters_get_a_warning(scene):
    results = scene.run(LOAD, battery(), track="stochastic_mpc", step="1h", tick="15min")
    assert warned(results, "is measured less often than every tick")


def test_a_battery_with_a_circuit_can_be_sized_from_nothing(scene):
    study = codispatch.load_study(scene.write(LOAD, sossan(), step="1h"))
    runs = codispatch.size(study, sizes_kwh=[0, 500], replan=["never"]).runs
    assert runs.mismatch_kwh.iloc[-1] < runs.mismatch_kwh.iloc[0] / 4


def test_a_generator_ahead_of_the_chargers_shifts_no_cars_energy_and_keeps_its_rating(fine):
    eager = TURBINE | {"response": {"lags_s": 100, "lead_s": 900}}
    results = fine.run(LOAD, eager, GARAGE, plan="commitment", forecast="perfect", **FAST)
    assert_allclose(results.sessions.delivered_kwh, results.sessions.wanted_kwh, atol=0.5)
    assert (results.ticks.generator_kw.min(), results.ticks.generator_kw.max()) == (-60, 0)


def test_an_early_revision_covers_a_day_of_25_hours():
    run = Timeline(int(local("2025-10-26").timestamp()), 900, 100, ZONE)
    assert (
        Replanning(daily_rounds(run, gate_s=0, lookahead_s=0)).at(run.start_s + 900, "alert").committed.end_s
        == run.end_s
    )


def test_a_tolerance_under_the_noise_is_no_default_and_no_alert_but_gets_a_warning(fine):
    keys = FAST | {"replan": {"when": "alert"}, "tariff": {}}
    usual, tight = (
        fine.run(LOAD, battery(capacity_kwh=9000, max_power_kw=900, final_soc=0.5), track=track, **keys)
        for track in ("stochastic_mpc", {"method": "stochastic_mpc", "tolerance_kwh": 1e-3})
    )
    assert usual.summary["control"]["fallbacks"][2] == 0
    assert warned(tight, "was too narrow for the noise")
    assert len(tight.plans) == 1


@pytest.mark.parametrize(("soc", "more_kw"), [(0.99, -30), (0.01, 30)])
def test_a_circuit_outside_its_band_returns_whatever_tracking_wants(fine, soc, more_kw):
    fine.meters.loc["2025-06-03", "load_kw"] += more_kw
    seen = fine.run(LOAD, sossan(initial_soc=soc), track="mpc", step="1h", tick="10min").circuits
    assert seen.soc[3:].between(0.049, 0.951).all()
