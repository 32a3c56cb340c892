"""The built-in study, and its synthetic data."""

from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

from codispatch.studies.synthetic import profiles as synthetic

_SEED = 1
_FIRST_DAY, _DAYS, _ZONE = "2025-03-31", 84, "Europe/Berlin"


def write_demo(folder: Path) -> Path:
    """Write the study and its data into a new folder, and return the study file's path."""
    load, sun, market, cars = np.random.default_rng(_SEED).spawn(4)
    stamps = pd.date_range(_FIRST_DAY, periods=96 * _DAYS, freq="15min", tz=_ZONE, name="time")
    profiles = {
        "demand_kw": synthetic.demand_kw(load, stamps, mean_kw=20_000),
        "farm_kw": synthetic.pv_kw(sun, stamps, peak_kw=5000),
    }
    hours = stamps[::4]
    price = synthetic.price_per_kwh(market, hours)
    prices = {"import_eur_per_kwh": price + 0.04, "export_eur_per_kwh": price}
    folder.mkdir(parents=True)
    pd.DataFrame(profiles, index=stamps).to_csv(folder / "profiles.csv", float_format="%.1f")
    pd.DataFrame(prices, index=hours).to_csv(folder / "prices.csv", float_format="%.4f")
    synthetic.charging_log(cars, stamps[::96], chargers=8, power_kw=22).to_csv(folder / "sessions.csv", index=False)
    study = folder / "study.yaml"
    study.write_bytes(files("codispatch.studies").joinpath("data/demo.yaml").read_bytes())
    return study
