"""The month's peak that each plan takes as paid for."""

import pytest

from codispatch.agents.planning import PlanningRound
from tests.scenes import LOAD, Scene, battery, local

TARIFF = {"import_per_kwh": 0.1, "demand_per_kw": 1}


@pytest.fixture
def peaks_kw(monkeypatch):
    """By the cause of each plan, and when it was issued."""
    peaks_kw = {}
    prepare = PlanningRound.prepare

    def spy(agents, config, round_, commitment, peak_kw, planned_energy_kwh):
        peaks_kw[round_.cause, round_.issued_s] = peak_kw
        return prepare(agents, config, round_, commitment, peak_kw, planned_energy_kwh)

    monkeypatch.setattr(PlanningRound, "prepare", spy)
    return peaks_kw


def at(time):
    return int(local(time).timestamp())


def test_a_step_counts_although_its_meter_reports_later(tmp_path, peaks_kw):
    scene = Scene.make(tmp_path, interval="1h")
    scene.meters["load_kw"] = 10.0
    scene.cars((local("2025-06-03 02:00").isoformat(), local("2025-06-03 02:30").isoformat(), 20, 40))
    garage = {"kind": "chargers", "name": "garage", "sessions": {"file": "sessions.csv"}}
    scene.run(LOAD, garage, tariff=TARIFF, replan={"every": "30min"}, forecast="perfect")
    assert peaks_kw["period", at("2025-06-03 12:00")] == pytest.approx(50, abs=0.01)


def test_a_plan_after_an_alert_knows_the_peak_that_raised_it(scene, peaks_kw):
    scene.meters["load_kw"] = 10.0
    scene.meters.loc[local("2025-06-03 02:00"), "load_kw"] = 100
    results = scene.run(LOAD, battery(max_power_kw=5), tariff=TARIFF, replan={"when": "alert"})
    assert peaks_kw["alert", at("2025-06-03 02:30")] == pytest.approx(results.summary["peak_import_kw"])


def test_a_replan_into_the_next_month_does_not_take_this_months_peak_as_paid(tmp_path, peaks_kw):
    scene = Scene.make(tmp_path, start="2025-06-29")
    scene.run(
        LOAD,
        battery(),
        days=3,
        tariff=TARIFF | {"peak_so_far_kw": 500},
        replan={"every": "6h"},
        plan={"gate": "12h"},
        step="1h",
    )
    assert peaks_kw["period", at("2025-06-29 18:00")] == 500
    assert peaks_kw["period", at("2025-06-30 18:00")] == 0
