"""Charging sites: the JPL garage in October 2019, and the station of Appino's chapter 6.

python benchmarks/charging.py [limit] [perfect] [fairness] [tariff] [battery] [pilots] [station]
"""

import runpy
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from reliability import row

import codispatch

EXAMPLES = Path(__file__).parents[1] / "examples"
LOG = Path(__file__).parents[2] / "shared" / "data" / "sessions" / "jpl_2019_plain.csv"
FLAT = {"limits.import_kw": 80, "tariff": {}, "results.baselines": False}
HEADING = ["Run", "Delivered, %", "Under half", "With nothing", "Steps over a limit", "CPU s"]
WEEKS = ("2012-10-08", "2012-11-08", "2013-01-08", "2013-02-08", "2013-04-08", "2013-05-08")
THESIS = {0.55: (0.77, 4.35), 0.65: (0.83, 3.94), 0.75: (0.87, 3.76), 0.85: (0.89, 4.96), "scenario": (0.82, 4.18)}


def october(folder: Path, keys: dict[str, Any]) -> tuple[dict[str, Any], float]:
    """The arrivals of October. A further day lets the last of them leave. Also gives the CPU time."""
    log = pd.read_csv(LOG)
    log[log.arrival < "2019-11"].to_csv(folder / "log.csv", index=False)
    started, own = time.process_time(), {"days": 32, "devices.garage.sessions.file": str(folder / "log.csv")}
    summary = codispatch.run(codispatch.load_study(EXAMPLES / "garage.yaml", own | keys)).summary
    return summary, time.process_time() - started


def delivery(name: str, summary: dict[str, Any], cpu_s: float | None, way: dict[str, Any] | None = None) -> None:
    own = way or summary | summary["cars"]
    share = f"{100 * own['delivered_kwh'] / summary['cars']['wanted_kwh']:.3f}"
    row([name, share, own["under_half"], own["empty"], own["over_limit_steps"], f"{cpu_s:.0f}" if cpu_s else ""])


def limit(folder: Path) -> None:
    row(HEADING, heading=True)
    summary, cpu_s = october(folder, FLAT | {"results.baselines": True})
    for name, way in summary["baselines"].items():
        delivery(name, summary, cpu_s if name == "coordinated" else None, way)


def perfect(folder: Path) -> None:
    delivery("perfect", *october(folder, FLAT | {"forecast": "perfect"}))


def fairness(folder: Path) -> None:
    for share in (0.9, 0.75, 0.5, 0):
        delivery(f"fairness {share}", *october(folder, FLAT | {"drivers.fairness": share}))


def pilots(folder: Path) -> None:
    delivery("discrete pilots", *october(folder, FLAT | {"devices.garage.pilot": "discrete"}))


def tariff(folder: Path) -> None:
    summary, cpu_s = october(folder, {})
    ways = summary["baselines"]
    free, best = ways["uncontrolled"]["cost"], ways["foresight"]["cost"]
    row(["Way", "Delivered, %", "Peak, kW", "Cost", "Share of the possible saving"], heading=True)
    for name, way in ways.items():
        share = 100 * way["delivered_kwh"] / summary["cars"]["wanted_kwh"]
        row(
            [
                name,
                f"{share:.2f}",
                f"{way['peak_import_kw']:.0f}",
                f"{way['cost']:.0f}",
                f"{(free - way['cost']) / (free - best):.3f}",
            ]
        )
    print(f"{cpu_s:.0f} s of CPU")


def battery(folder: Path) -> None:
    cars = {"kind": "chargers", "name": "garage", "sessions": {"file": str(folder / "log.csv")}}
    store = {"kind": "battery", "name": "battery", "capacity_kwh": 200, "max_power_kw": 100}
    row(["Limit, kW", "Security", "Announced", "Achieved", "Delivered, %", "CPU s"], heading=True)
    for keys, security in ((FLAT, 0.8), ({"results.baselines": False}, 0.8)):
        plan = {"method": "probabilistic", "security": security}
        summary, cpu_s = october(folder, keys | {"devices": [cars, store], "plan": plan})
        ratios = (f"{summary[key]:.3f}" for key in ("promised_tracking_ratio", "tracking_ratio"))
        share = 100 * summary["cars"]["delivered_kwh"] / summary["cars"]["wanted_kwh"]
        row([summary["feeders"]["site"]["limits"]["import_kw"], security, *ratios, f"{share:.2f}", f"{cpu_s:.0f}"])


def daily_cost(import_kw: pd.Series, export_per_kwh: float) -> float:
    """Appino's (3.5) with the ramp (3.5b), for hourly powers."""
    per_h = (
        np.where(import_kw > 0, 0.30, export_per_kwh) * import_kw
        + 0.05 * import_kw**2
        + 0.02 * import_kw.diff().fillna(0) ** 2
    )
    return 24 * float(per_h.mean())


def uncoordinated_kw(results: codispatch.Results) -> pd.Series:
    """The thesis's baseline: no battery, and each car at constant power over its stay."""
    rows, import_kw = results.feeders, results.feeders.net_load_kw.copy()
    for car in results.sessions.itertuples():
        there = rows.time.between(car.arrival, car.departure, inclusive="left")
        import_kw += there * car.wanted_kwh / there.sum()
    return import_kw


def station_week(keys: dict[str, Any]) -> list[float]:
    study = codispatch.load_study(EXAMPLES / "station" / "study.yaml", keys | {"results.baselines": False})
    results, price = codispatch.run(study), keys["tariff.export_per_kwh"]
    cost = daily_cost(results.feeders.plan_kw, price) + results.summary["daily_imbalance_cost"]
    free = daily_cost(uncoordinated_kw(results), price)
    return [results.summary["tracking_ratio"], cost, free, results.summary["cars"]["short"]]


def station(folder: Path) -> None:
    runpy.run_path(str(EXAMPLES / "station" / "make_data.py"))["write"](folder)
    print("The thesis's figures are in brackets.")
    row(
        ["Plan", "Export price", "Tracking ratio", "EUR a day", "Uncoordinated (7.07)", "Cut", "Cars short"],
        heading=True,
    )
    for level, price in (*((level, 0.15) for level in THESIS), (0.75, 0.015)):
        keys: dict[str, Any] = {"devices.cars.sessions.file": str(folder / "cars.csv"), "tariff.export_per_kwh": price}
        keys |= (
            {"plan": {"method": level, "scenarios": 30, "gate": "12h", "smoothing": 0}}
            if level == "scenario"
            else {"plan.security": level}
        )
        ratio, cost, free, short = np.mean([station_week(keys | {"start": start}) for start in WEEKS], axis=0)
        figures = (f"{ours:.2f} ({theirs})" for ours, theirs in zip((ratio, cost), THESIS[level], strict=True))
        row([level, price, *figures, f"{free:.2f}", f"{1 - cost / free:.0%}", round(short * len(WEEKS))])


if __name__ == "__main__":
    cases = {case.__name__: case for case in (limit, perfect, fairness, pilots, tariff, battery, station)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or cases:
            cases[name](Path(scratch))
