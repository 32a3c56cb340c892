"""The skill and coverage of `quantile` forecasts on measured data: issued at noon for 42 h, scored on the next day.

python benchmarks/quantile_skill.py [--tuning] [--series FOLDER] [CASE ...]
"""

import argparse
import time
from collections import defaultdict
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from codispatch.files.series import read_power
from codispatch.forecast.calendar import Calendar
from codispatch.forecast.quantile.forecaster import Quantile
from codispatch.forecast.skill import pinball, recent_quantiles
from codispatch.model.forecast import PROBABILITIES, History, SourceHistory
from codispatch.model.schema.inputs import PowerFile
from codispatch.model.series import Series
from codispatch.model.sessions import Sessions
from codispatch.model.timeline import DAY_S, HOUR_S, Timeline, midnight_s
from codispatch.model.weather import IRRADIANCE, Weather

SERIES = Path(__file__).parents[2] / "shared" / "data" / "series"
BATTERY_LEVELS = (0.5, 0.7, 0.9)


@dataclass(frozen=True)
class Site:
    zone: str
    holidays: str
    step_s: int
    scored: tuple[date, date]  # the first day, and the one after the last
    tuning: tuple[date, date]  # where the constants were chosen
    frozen: bool = False  # whether the regression learns nothing from the days that are scored


SYDNEY = Site(
    "Australia/Sydney",
    "AU-NSW",
    3600,
    (date(2012, 12, 1), date(2013, 7, 1)),
    (date(2011, 12, 1), date(2012, 11, 1)),
    frozen=True,
)
AARGAU = Site(
    "Europe/Zurich", "CH-AG", 900, (date(2019, 5, 1), date(2019, 12, 31)), (date(2019, 1, 15), date(2019, 5, 1))
)
DEVON = Site(
    "Europe/London", "GB-ENG", 1800, (date(2019, 3, 1), date(2020, 7, 1)), (date(2018, 3, 1), date(2019, 3, 1))
)
CASES = {
    "household": SYDNEY,
    "53 homes": SYDNEY,
    "AEW": AARGAU,
    "WPD demand": DEVON,
    "WPD net": DEVON,
    "WPD net, perfect irradiance": DEVON,
}


def read(case: str, folder: Path) -> tuple[list[SourceHistory], tuple[Weather, ...]]:
    def column(file: str, name: str, *, pv: bool = False, **spec: str) -> SourceHistory:
        series = read_power(PowerFile(file=folder / file, column=name, **spec), CASES[case].zone)[0]
        return SourceHistory(name, series, pv, -1.0 if pv else 1.0)

    if case == "household":
        return [column("ausgrid_109.csv", "load_kwh"), column("ausgrid_109.csv", "pv_kwh", pv=True)], ()
    if case == "53 homes":
        return homes(folder), ()
    if case == "AEW":
        load = column("aew_A.csv", "Overall_Consumption_Calc_kW", stamp="end")
        return [load, column("aew_A.csv", "Generation_kW", pv=True, stamp="end")], ()
    sources = [column("wpd_demand.csv", "demand_MW", timezone="UTC")]
    if case != "WPD demand":
        sources.append(column("wpd_pv.csv", "pv_power_mw", pv=True, timezone="UTC"))
    if "irradiance" not in case:
        return sources, ()
    table = pd.read_csv(folder / "wpd_pv.csv", index_col=0, parse_dates=True)["irradiance_Wm-2"].asfreq("30min")
    edges_s = int(table.index[0].timestamp()) + 1800 * np.arange(len(table) + 1)
    return sources, (Weather(IRRADIANCE, Series(edges_s, table.to_numpy()), 2 * DAY_S),)


def homes(folder: Path) -> list[SourceHistory]:
    """The sums of the loads and of the PV, which is all that the forecast of the net load reads."""
    table = pd.read_csv(folder / "ausgrid_53_homes.csv.xz", index_col=0)
    sources = []
    with TemporaryDirectory() as scratch:
        for kind in ("load", "pv"):
            file = Path(scratch) / f"{kind}.csv"
            table.filter(like=f"{kind}_").sum(axis=1).rename("sum_wh").to_csv(file)
            series = read_power(PowerFile(file=file, column="sum_wh"), SYDNEY.zone)[0]
            sources.append(SourceHistory(kind, series, kind == "pv", -1.0 if kind == "pv" else 1.0))
    return sources


def tracked(errors_kw: np.ndarray, capacity_kwh: float, step_h: float, day: slice) -> np.ndarray:
    """The share of the day's steps in which a battery, half full at the gate, takes up all of an error (N, T)."""
    energy_kwh, held = np.zeros(len(errors_kw)), []
    for error_kw in errors_kw.T:
        wanted_kwh = energy_kwh + step_h * error_kw
        energy_kwh = np.clip(wanted_kwh, -capacity_kwh / 2, capacity_kwh / 2)
        held.append(energy_kwh == wanted_kwh)
    return np.mean(held[day], axis=0)


def replay(site: Site, sources: list[SourceHistory], weather: tuple[Weather, ...], period: tuple[date, date]) -> dict:
    """One entry a day under each key. Days with a gap, or with a zero reading of WPD's demand, are not scored."""
    first_s, end_s = (midnight_s(day, site.zone) for day in period)
    forecaster = Quantile(1, Calendar(site.holidays), 0, weather, first_s if site.frozen else None)
    whole = Timeline(first_s - 40 * DAY_S, site.step_s, (end_s - first_s + 42 * DAY_S) // site.step_s, site.zone)
    net_kw = sum(source.kw_per_level * source.series.on(whole) for source in sources)
    if site is DEVON:
        net_kw[sources[0].series.on(whole) == 0] = np.nan
    net, found = Series.over(whole, net_kw), defaultdict(list)
    for n in range((period[1] - period[0]).days):
        start_s, stop_s = (midnight_s(period[0] + timedelta(days=n + k), site.zone) for k in (0, 1))
        issued_s = start_s - 12 * HOUR_S
        horizon = Timeline(issued_s, site.step_s, 42 * HOUR_S // site.step_s, site.zone)
        day, actual_kw = slice(horizon.index(start_s), horizon.index(stop_s)), net.on(horizon)
        if np.isnan(actual_kw[: day.stop]).any():
            continue
        started = time.process_time()
        forecast = forecaster.forecast(History(tuple(sources), Sessions.empty()), horizon, issued_s).net_load
        found["seconds"].append(time.process_time() - started)
        baseline_kw = recent_quantiles(net, horizon, issued_s, PROBABILITIES)
        for key, quantiles_kw in (("loss", forecast.power_kw), ("baseline", baseline_kw)):
            found[key].append(pinball(quantiles_kw[:, day], PROBABILITIES, actual_kw[day]).mean())
        actual_kwh = horizon.step_h * actual_kw.cumsum()
        found["power"].append((actual_kw > forecast.power_kw)[:, day].mean(axis=1))
        found["energy"].append((actual_kwh > forecast.energy_kwh)[:, day].mean(axis=1))
        found["day"].append(actual_kw[day].sum() > np.quantile(forecast.paths_kw[:, day].sum(axis=1), PROBABILITIES))
        errors_kw = np.vstack([actual_kw, forecast.paths_kw]) - forecast.paths_kw.mean(axis=0)
        sizes_kwh = np.ptp(forecast.energy_kwh[[9, 89], day.stop - 1]) * np.geomspace(0.02, 4, 24)
        shares = np.array([tracked(errors_kw[:, : day.stop], size, horizon.step_h, day) for size in sizes_kwh])
        found["battery"].append(np.interp(BATTERY_LEVELS, shares[:, 1:].mean(axis=1), shares[:, 0]))
    return found


def row(case: str, found: dict) -> str:
    def covered(key: str) -> str:
        above = np.mean(found[key], axis=0)
        return " / ".join(f"{100 * (above[tail] - above[-1 - tail]):.1f}" for tail in (9, 0))

    gain = 100 * (1 - np.mean(found["loss"]) / np.mean(found["baseline"]))
    battery = " / ".join(f"{100 * share:.0f}" for share in np.mean(found["battery"], axis=0))
    cells = [case, len(found["loss"]), f"{gain:.1f} %", *map(covered, ("power", "energy", "day")), battery]
    cells += [f"{1000 * np.median(found['seconds']):.0f} ms", f"{sum(found['seconds']):.0f} s"]
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(map(repr, CASES))}")
    parser.add_argument("--tuning", action="store_true", help="score the periods on which the constants were chosen")
    parser.add_argument("--series", type=Path, default=SERIES)
    arguments = parser.parse_args()
    print("| Case | Days | Pinball gain | Power | Energy from the gate | Day's energy | Battery | A call | All |")
    print(f"{'|---' * 9}|")
    for case in arguments.cases or CASES:
        site = CASES[case]
        period = site.tuning if arguments.tuning else site.scored
        print(row(case, replay(site, *read(case, arguments.series), period)), flush=True)
