"""A car at the end of a lossy cable, under one price."""

import pandas as pd
import pytest

import codispatch
from tests.networks import chain


def cars_kw(tmp_path, forecast, **tariff):
    """The car's power in each hour. Each night it needs 4,000 kWh within ten hours, at up to 2,000 kW."""
    days = pd.date_range("2025-02-01", "2025-03-05")
    stay = {"arrival": days, "departure": days + pd.Timedelta(hours=10), "energy_kwh": 4000}
    stated = {"stated_departure": stay["departure"], "stated_kwh": 4000, "max_power_kw": 2000}
    pd.DataFrame(stay | stated).to_csv(tmp_path / "cars.csv", index=False, date_format="%Y-%m-%d %H:%M")
    study = codispatch.Study(
        timezone="UTC",
        start="2025-03-04",
        days=1,
        step="1h",
        network=chain(),
        devices=[{"kind": "chargers", "name": "depot", "bus": 3, "sessions": {"file": str(tmp_path / "cars.csv")}}],
        tariff={"import_per_kwh": 0.3} | tariff,
        forecast=forecast,
        placement="inline",
    )
    results = codispatch.run(study)
    return results.feeders.fleet_kw.to_numpy(), results.summary["mismatch_kwh"]


def test_a_car_that_follows_the_plan_spreads_its_charging(tmp_path):
    # A thousandth of the price an hour, for waiting, tilts the even 400 kW.
    power_kw, mismatch_kwh = cars_kw(tmp_path, "perfect")
    assert power_kw[:10] == pytest.approx(400, abs=220)
    assert mismatch_kwh < 1


def test_a_plan_expects_a_car_that_books_its_own_steps_to_charge_at_once(tmp_path):
    power_kw, mismatch_kwh = cars_kw(tmp_path, "similar_days")
    assert power_kw[:2] == pytest.approx(2000, rel=0.02)
    assert mismatch_kwh < 100
