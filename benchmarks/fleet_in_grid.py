"""Fleets on a low-voltage feeder: whether limits hold, and what planning through aggregates costs.

python benchmarks/fleet_in_grid.py [large] [small]
"""

import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import street

import codispatch

WAYS = {
    "blind to the grid": street.BLIND,
    "deterministic": {"plan.method": "deterministic"},
    "codistflow": {},
}


def timed_run(path: Path, keys: dict[str, Any]) -> tuple[codispatch.Results, float]:
    """Also gives the CPU seconds of a round of planning."""
    marks: list[tuple[str, float]] = []
    results = codispatch.run(
        codispatch.load_study(path, keys), progress=lambda doing, share: marks.append((doing, time.process_time()))
    )
    spans = pairwise(marks)
    return results, np.mean([end - start for (doing, start), (_, end) in spans if doing.startswith("Planning")])


def large(folder: Path) -> None:
    print("500 devices, two days of 96 steps")
    path = street.write_study(folder, 125)
    timed_run(path, {"days": 1, "step": "1h"})  # Compiles.
    for forecast in ("perfect", "similar_days"):
        for way, keys in WAYS.items():
            results, round_s = timed_run(path, {"forecast": forecast} | keys)
            summary, moved_kwh = results.summary, results.feeders.fleet_kw.abs().sum() / 4
            uncontrolled = "not judged" if keys is street.BLIND else summary["uncontrolled"]["over_limit_steps"]
            print(
                f"  {forecast}, {way}: pandapower finds {street.steps_over_limits(results, folder)} steps over a limit "
                f"({uncontrolled} uncontrolled); {summary['cars']['short']} of {summary['cars']['count']} cars short; "
                f"mismatch {summary['mismatch_kwh']:.4g} kWh, of {moved_kwh:.0f} moved; "
                f"{results.feeders.curtailed_kw.sum() / 4:.0f} kWh curtailed; {round_s:.1f} s a round",
                flush=True,
            )


def small(folder: Path) -> None:
    print("64 devices, a perfect forecast: the first plan's energy cost, against planning every device")
    for start in (street.WINTER, street.SUMMER):
        for seed in range(3):
            path = street.write_study(folder, 16, seed=seed, start=start, step="30min", forecast="perfect")
            each, each_s = timed_run(path, {"plan.aggregate_above": 100})
            least, line = street.first_plan_cost(each), ""
            for zones in (1, 4):
                pooled, pooled_s = timed_run(path, {"plan.zones": zones})
                more = street.first_plan_cost(pooled) - least
                line += f"; {zones} zones {more:+.2f} ({more / abs(least):+.2%}) in {pooled_s:.1f} s"
            print(f"  {start}, seed {seed}: {least:.2f} in {each_s:.1f} s{line}", flush=True)


if __name__ == "__main__":
    for part in (large, small):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as name:
                part(Path(name))
