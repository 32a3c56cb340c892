"""Write synthetic data for study.yaml: a week of history and one day to run, by the minute.

python examples/cominesi/make_data.py [FOLDER]

microgrid.csv  a load of 60 to 140 kW and 50 kWp of PV, each with AR(1) errors; `dull_pv_kw` fails on the last day
forecast.csv   their profiles without the errors
revised.csv    the same, and a forecast of the dull day that is issued at 09:15
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

DAY = pd.Timestamp("2025-06-10", tz="Europe/Rome")
MEMORY, LOAD_SHOCK_KW, PV_SHOCK = 0.9, 0.6, 0.012  # Left alone, they miss the plan by about the paper's 23 kWh.
DULL_SHARE = 0.3  # Of the PV, from 09:00 on.


def write(folder: Path, seed: int = 0) -> None:
    times = pd.date_range(DAY - pd.Timedelta(days=7), periods=9 * 1440, freq="1min", name="time")
    hour = (times.hour + times.minute / 60).to_numpy()
    load_kw = 60 + 65 * np.exp(-(((hour - 11) / 3.5) ** 2)) + 78 * np.exp(-(((hour - 18.5) / 2.5) ** 2))
    pv_kw = 50 * np.sin(np.pi * np.clip((hour - 6) / 14, 0, 1)) ** 2
    dull = np.where(times >= DAY + pd.Timedelta(hours=9), DULL_SHARE, 1)
    load_error, pv_error = lfilter([1], [1, -MEMORY], np.random.default_rng(seed).standard_normal((2, len(times))))
    sun_kw = pv_kw * (1 + PV_SHOCK * pv_error)
    truth = {"load_kw": load_kw + LOAD_SHOCK_KW * load_error, "pv_kw": sun_kw, "dull_pv_kw": dull * sun_kw}
    truth["price_per_kwh"] = np.where((hour >= 8) & (hour < 20), 0.18, 0.08)
    pd.DataFrame(truth, index=times).round(4).to_csv(folder / "microgrid.csv")

    steps = pd.DataFrame({"load_kw": load_kw, "pv_kw": pv_kw, "dull": dull * pv_kw}, times).resample("15min").mean()
    steps, later = steps[DAY:].round(4), DAY + pd.Timedelta("9h15min")
    steps[["load_kw", "pv_kw"]].to_csv(folder / "forecast.csv")
    issues = {DAY - pd.Timedelta(hours=12): steps.pv_kw, later: steps.dull[later:]}
    pd.concat(issues, names=["issued"]).rename("pv_kw").swaplevel().to_csv(folder / "revised.csv")


if __name__ == "__main__":
    write(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
