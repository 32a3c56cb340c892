"""The driver's peak memory as a run gets longer. Each length runs in a process of its own.

python benchmarks/memory_in_days.py [DAYS ...]
"""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import codispatch
from codispatch.studies.synthetic import profiles as synthetic

BATTERIES, ZONE = 2000, "Europe/Berlin"


def peak_mib() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // (2**20 if sys.platform == "darwin" else 2**10)


def measure(days: int, folder: Path) -> None:
    stamps = pd.date_range("2025-01-01", "2026-01-01", freq="15min", tz=ZONE, name="time")
    load_kw = synthetic.demand_kw(np.random.default_rng(0), stamps, mean_kw=BATTERIES)
    pd.DataFrame({"load_kw": load_kw}, index=stamps).to_csv(folder / "load.csv")
    devices = [
        {"kind": "load", "name": "homes", "series": {"file": "load.csv"}},
        {"kind": "battery", "name": "cellars", "count": BATTERIES, "capacity_kwh": 10, "max_power_kw": 5},
    ]
    study = {"timezone": ZONE, "start": "2025-02-01", "days": days, "placement": "inline", "devices": devices}
    methods = {"forecast": "similar_days", "plan": {"method": "deterministic", "smoothing": 0}, "track": "direct"}
    (folder / "study.yaml").write_text(json.dumps(study | methods))
    peaks: list[int] = []
    codispatch.run(
        codispatch.load_study(folder / "study.yaml"), out=folder, progress=lambda *_: peaks.append(peak_mib())
    )
    print(f"{days:4} days, {96 * days * (BATTERIES + 1):11,} rows: {peaks[-2]} MiB simulating, {peaks[-1]} MiB in all")


if __name__ == "__main__":
    if len(sys.argv) == 2:
        with tempfile.TemporaryDirectory() as scratch:
            measure(int(sys.argv[1]), Path(scratch))
    else:
        for days in sys.argv[1:] or ("4", "16", "64"):
            subprocess.run([sys.executable, __file__, days], check=True)
