"""Dispersing one set-point against general solvers, and a whole run with 100,000 synthetic devices.

python benchmarks/large_fleet.py [disperse] [run]
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import fleet_baselines
import numpy as np
import pandas as pd
from measure import measured_command
from scipy import sparse

from codispatch.coordinator.dispersion.rules import follow_plan, merit_order_of
from codispatch.coordinator.dispersion.step_bounds import PlanTarget, StepBounds
from codispatch.model.flexibility import Flexibility
from codispatch.model.ports import Ports
from codispatch.studies.synthetic import profiles as synthetic

BASELINES = {
    "PIQP": fleet_baselines.with_piqp,
    "Clarabel": fleet_baselines.with_clarabel,
    "HiGHS": fleet_baselines.with_highs,
}


def cpu_s(action: Callable[[], object], repeats: int) -> float:
    action()
    started = time.process_time()
    for _ in range(repeats):
        action()
    return (time.process_time() - started) / repeats


def strayed_bounds(count: int, seed: int) -> StepBounds:
    """Every unit is scheduled, and has strayed from its planned energy."""
    rng = np.random.default_rng(seed)
    rated_kw, capacity_kwh = rng.uniform(3, 11, (count, 1)), rng.uniform(5, 60, (count, 1))
    two_way = (np.arange(count) % 2)[:, None]
    energy_kwh = rng.random(count) * capacity_kwh[:, 0]
    units = Flexibility.lossless(0.25, energy_kwh, -rated_kw * two_way, rated_kw, 0 * capacity_kwh, capacity_kwh)
    bounds = StepBounds.of(units, 0, energy_kwh)
    planned_kw = rng.random(count) * bounds.high_kw
    aim = PlanTarget(np.ones(count, dtype=bool), planned_kw + rng.normal(0, 2, count), planned_kw, np.zeros(count))
    return replace(bounds, target=aim)


def disperse(scratch: Path) -> None:
    """A solver's set-up is not timed, so neither is the order's in the ratio. Both serve every set-point of a tick."""
    ports = Ports.at(np.zeros(1, dtype=np.int64))
    print("| Devices | Set-point | One set-point | Set-up | Fastest solver | Ratio |\n|---|---|---|---|---|---|")
    for count, repeats in ((10_000, 2000), (1_000_000, 5)):
        for seed, share in enumerate((0.3, 0.6, 0.9)):
            bounds = strayed_bounds(count, seed)
            order, total_kw = merit_order_of(follow_plan, bounds, ports), share * bounds.high_kw.sum()
            ours_s = cpu_s(partial(order.disperse, total_kw), repeats)
            set_up_s = cpu_s(partial(merit_order_of, follow_plan, bounds, ports), repeats // 5)
            against = "| | |"
            if count <= 10_000:
                name, theirs_s = fastest_solver(bounds, total_kw, order.disperse(total_kw))
                against = f"| {name}, {1e3 * theirs_s:.1f} ms | {theirs_s / ours_s:.0f} |"
            print(f"| {count:,} | {share:.0%} of the most | {1e3 * ours_s:.3f} ms | {1e3 * set_up_s:.1f} ms {against}")


def fastest_solver(bounds: StepBounds, total_kw: float, ours_kw: np.ndarray) -> tuple[str, float]:
    """On the quadratic programme that the rule solves when all units are planned to charge."""
    weight, aim_kw = bounds.units.rated_kw, bounds.target.catch_up_kw
    squares, ones = sparse.csc_matrix(sparse.diags_array(2 / weight)), sparse.csc_matrix(np.ones((1, len(weight))))
    problem = fleet_baselines.Programme(
        squares, -2 * aim_kw / weight, ones, np.array([total_kw]), bounds.idle_kw, bounds.high_kw
    )
    times_s = {}
    for name, solver in BASELINES.items():
        times_s[name], cost = solver(problem, 1e-6, 2)
        if np.isfinite(times_s[name]):
            np.testing.assert_allclose(((ours_kw - 2 * aim_kw) * ours_kw / weight).sum(), cost, rtol=1e-4)
            times_s[name] = min(solver(problem, 1e-6, 2)[0] for _ in range(3))
    return min(times_s.items(), key=lambda item: item[1])


def run(scratch: Path, count: int = 100_000) -> None:
    """Half are batteries of 50 sizes, half are chargers with a car a day. The forecast has ten days of history."""
    rng, chargers = np.random.default_rng(0), count // 2
    stamps = pd.date_range("2025-05-19", "2025-06-05", freq="15min", tz="UTC", name="time")
    columns = {
        "load_kw": synthetic.demand_kw(rng, stamps, mean_kw=count),
        "price_per_kwh": synthetic.price_per_kwh(rng, stamps),
    }
    pd.DataFrame(columns, index=stamps).to_csv(scratch / "meters.csv")
    days = pd.bdate_range("2025-05-20", "2025-06-03", tz="UTC").repeat(chargers)
    arrival = days + pd.to_timedelta(rng.integers(5 * 60, 12 * 60, len(days)), unit="min")
    stay_h = rng.integers(3 * 60, 11 * 60, len(days)) / 60
    log = {"arrival": arrival, "departure": (arrival + pd.to_timedelta(stay_h, unit="h")).round("min")}
    log |= {"energy_kwh": rng.uniform(0.1, 0.7, len(days)) * 7 * stay_h, "max_power_kw": 7.0}
    log |= {
        "charger": np.arange(len(days)) % chargers,
        "stated_departure": log["departure"],
        "stated_kwh": log["energy_kwh"],
    }
    pd.DataFrame(log).to_parquet(scratch / "sessions.parquet")
    sizes = [{"capacity_kwh": rng.uniform(5, 20), "max_power_kw": rng.uniform(2, 8)} for _ in range(50)]
    devices = [{"kind": "battery", "name": f"b{n}", "count": chargers // 50} | size for n, size in enumerate(sizes)]
    devices += [
        {"kind": "load", "name": "homes", "series": {"file": "meters.csv", "column": "load_kw"}},
        {"kind": "chargers", "name": "cars", "sessions": {"file": "sessions.parquet"}},
    ]
    study = {
        "timezone": "UTC",
        "start": "2025-06-03",
        "days": 1,
        "devices": devices,
        "limits": {"import_kw": 2.5 * count},
    }
    study["tariff"] = {"import_per_kwh": {"file": "meters.csv", "column": "price_per_kwh"}}
    (scratch / "study.yaml").write_text(json.dumps(study))
    command = [
        sys.executable,
        "-m",
        "codispatch",
        "run",
        str(scratch / "study.yaml"),
        "--out",
        str(scratch / "results"),
    ]
    print(f"run of {count:,} devices: {measured_command(command)}")
    print(pd.read_parquet(scratch / "results" / "plans.parquet")[["solver", "optimality_gap"]].to_string(index=False))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (disperse, run)}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))
