import numpy as np
import pandas as pd

import codispatch
from codispatch.studies.build.prepare import prepare
from codispatch.studies.synthetic.demo import write_demo


def test_the_demand_is_as_hard_to_forecast_as_a_measured_substation(tmp_path):
    study = write_demo(tmp_path / "demo")
    days_kw = pd.read_csv(study.with_name("profiles.csv")).demand_kw.to_numpy().reshape(-1, 96)
    forecast_kw = np.mean([days_kw[28 - 7 * weeks : -7 * weeks] for weeks in range(1, 5)], axis=0)
    error = (days_kw[28:] - forecast_kw) / days_kw.mean()
    assert 0.08 <= np.abs(error).mean() <= 0.17  # A substation, and 53 homes.
    assert 4.1 <= np.quantile(np.ptp(0.25 * np.cumsum(error, axis=1), axis=1), 0.95) <= 9


def test_the_demo_has_an_actor_for_every_device(tmp_path):
    prepared = prepare(codispatch.load_study(write_demo(tmp_path / "demo")))
    kinds = [devices.kind for feeder in prepared.feeders for devices in feeder.devices for _ in range(devices.count)]
    assert prepared.placement == "actors"
    assert {kind: kinds.count(kind) for kind in kinds} == {"Battery": 4, "Charger": 8, "PV": 1, "Load": 2}


def test_the_demo_keeps_a_limit_and_lowers_the_peak_with_a_plan_that_could_be_committed(tmp_path, check_only_extremes):
    results = codispatch.run(codispatch.load_study(write_demo(tmp_path / "demo"), {"placement": "inline"}))
    summary = results.summary
    assert (summary["study"]["plan"], summary["warnings"]) == ("codistflow", [])
    assert summary["over_limit_steps"] == 0 < summary["uncontrolled"]["over_limit_steps"]
    powers = ["plan_kw", "actual_kw", "uncontrolled_plan_kw", "uncontrolled_kw"]
    by_feeder = [rows[powers] for _, rows in results.feeders.groupby("feeder")]
    for rows in (*by_feeder, results.feeders.groupby("time")[powers].sum()):
        jump_kw = rows.diff().abs().max()
        assert max(jump_kw.plan_kw, jump_kw.actual_kw) <= 2 * jump_kw.uncontrolled_kw
        uncontrolled_error_kw = (rows.uncontrolled_kw - rows.uncontrolled_plan_kw).abs().max()
        assert (rows.actual_kw - rows.plan_kw).abs().max() <= 1.25 * uncontrolled_error_kw
        assert rows.actual_kw.max() < rows.uncontrolled_kw.max()
