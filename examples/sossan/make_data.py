"""Write the data for study.yaml: two weeks of history and three days to run, in ten-second means.

python examples/sossan/make_data.py [FOLDER]

Measured: one day of 116 homes by the minute (OPEN, Oxford), and eight days of PV by 15 s (University of Cyprus).
The first five days of PV make the history, and the last three are run. The load is scaled to a mean of 200 kW, and
the PV to a peak of 95 kW.

Synthetic: the homes' other days, for which each home is shifted by up to an hour; the load within each minute; and the
weather forecast that the paper's plan has, which is each day's mean PV with an error of 15 %.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

FAST = Path(__file__).parents[3] / "shared" / "data" / "fast"
ZONE, TICKS_A_MINUTE = "Asia/Nicosia", 6
PV_DAYS = [0, 1, 2, 3, 4, 0, 1] * 2 + [5, 6, 7]


def pv_kw() -> pd.Series:
    """A gap holds the last value for two minutes, and then is dark."""
    plant = pd.read_csv(FAST / "ucy_pv_15s.csv", index_col=0, parse_dates=True).tz_localize("UTC").tz_convert(ZONE)
    fine = pd.date_range(plant.index[0].normalize(), periods=len(PV_DAYS) * 17_280, freq="5s", name="time")
    power = plant.reindex(fine).ffill(limit=24).fillna(0).sum(axis=1).resample("10s").mean()
    power[:] = power.to_numpy().reshape(len(PV_DAYS), -1)[PV_DAYS].ravel()
    return 95 * power / power.max()


def minutes_kw(rng: np.random.Generator, days: int) -> np.ndarray:
    homes_kw = pd.read_csv(FAST / "open_loads_1min.csv.gz", index_col=0).to_numpy().T
    shifted_kw = [sum(np.roll(home_kw, rng.integers(-60, 61)) for home_kw in homes_kw) for _ in range(days)]
    return np.concatenate(shifted_kw) * 200 / homes_kw.sum(axis=0).mean()


def bridged_kw(rng: np.random.Generator, means_kw: np.ndarray) -> np.ndarray:
    """Fill each minute with a Brownian bridge that has the variance of the minutes' own changes. Their means stay."""
    walk_kw = rng.normal(0, np.diff(means_kw).std() / np.sqrt(TICKS_A_MINUTE), (len(means_kw), TICKS_A_MINUTE)).cumsum(
        1
    )
    passed = np.arange(1, TICKS_A_MINUTE + 1) / TICKS_A_MINUTE
    edges_kw = np.convolve(np.pad(means_kw, 1, mode="edge"), [0.5, 0.5], mode="valid")[:, None]
    path_kw = edges_kw[:-1] + passed * (edges_kw[1:] - edges_kw[:-1] - walk_kw[:, -1:]) + walk_kw
    return (path_kw + (means_kw - path_kw.mean(axis=1))[:, None]).ravel()


def write(folder: Path, seed: int = 0) -> None:
    rng, sun_kw = np.random.default_rng(seed), pv_kw()
    load_kw = bridged_kw(rng, minutes_kw(rng, len(sun_kw) // (1440 * TICKS_A_MINUTE)))
    pd.DataFrame({"load_kw": load_kw, "pv_kw": sun_kw}).to_csv(folder / "feeder.csv", float_format="%.3f")
    foretold_kw = sun_kw.resample("1h").mean() * rng.normal(1, 0.15, len(PV_DAYS)).repeat(24)
    foretold_kw.rename("irradiance").to_csv(folder / "weather.csv", float_format="%.3f")


if __name__ == "__main__":
    write(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
