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
