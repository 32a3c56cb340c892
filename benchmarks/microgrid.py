"""Cominesi's microgrid over many seeds: the lower layer, the policies of updates, and the chance constraints.

python benchmarks/microgrid.py [layers] [updates] [chances]
"""

import runpy
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import binomtest

import codispatch

EXAMPLE = Path(__file__).parents[1] / "examples" / "cominesi"
TOLERANCE_KWH, RISK = 0.1, 0.05


def runs(variants: dict[str, dict[str, Any]], seeds: int) -> Iterator[tuple[str, list[codispatch.Results]]]:
    with tempfile.TemporaryDirectory() as name:
        folders = [Path(name, str(seed)) for seed in range(seeds)]
        for seed, folder in enumerate(folders):
            folder.mkdir()
            runpy.run_path(str(EXAMPLE / "make_data.py"))["write"](folder, seed)
            shutil.copy(EXAMPLE / "study.yaml", folder)
        for variant, keys in variants.items():
            yield variant, [codispatch.run(codispatch.load_study(folder / "study.yaml", keys)) for folder in folders]


def discrepancy_kwh(results: codispatch.Results) -> np.ndarray:
    return (results.feeders.actual_kw - results.feeders.plan_kw).abs().to_numpy() / 4


def against_the_first(variants: dict[str, dict[str, Any]], seeds: int) -> None:
    first_kwh = None
    for variant, found in runs(variants, seeds):
        steps_kwh = np.array([discrepancy_kwh(results) for results in found])
        day_kwh = steps_kwh.sum(axis=1)
        first_kwh = day_kwh if first_kwh is None else first_kwh
        print(
            f"  {variant}: {day_kwh.mean():.2f} kWh a day, {(steps_kwh > TOLERANCE_KWH).sum(axis=1).mean():.1f} steps "
            f"off, {np.mean([len(results.plans) for results in found]):.0f} plans; "
            f"{first_kwh.sum() / day_kwh.sum():.1f}-fold less, by seed {np.round(first_kwh / day_kwh, 1).tolist()}",
            flush=True,
        )


def layers() -> None:
    tightened = {name: {"track.tightening": name} for name in ("gaussian", "cantelli", "scenarios")}
    against_the_first({"schedule": {"track": "schedule"}, "direct": {"track": "direct"}} | tightened, seeds=6)


def updates() -> None:
    policies: dict[str, dict[str, Any]] = {
        "none": {},
        "hourly": {"replan.every": "1h"},
        "alert": {"replan.when": "alert"},
        "new forecast": {"replan.when": "forecast", "forecast.sources.roof.file": "revised.csv"},
    }
    dull = {"devices.roof.series.column": "dull_pv_kw"}
    against_the_first({name: dull | keys for name, keys in policies.items()}, seeds=3)


def chances() -> None:
    """The paper's tolerance is so wide that it is never passed. The tight one leaves the margins hardly any room."""
    tight = {"gaussian": 0.022, "cantelli": 0.055, "scenarios": 0.04}
    cases = {"gaussian 0.1": TOLERANCE_KWH} | {f"{name} {kwh}": kwh for name, kwh in tight.items()}
    variants = {name: {"track.tightening": name.split()[0], "track.tolerance_kwh": kwh} for name, kwh in cases.items()}
    for variant, found in runs(variants, seeds=10):
        counted = np.concatenate([results.ticks.fallback[14::15] < 2 for results in found if results.ticks is not None])
        passed = int((np.concatenate([discrepancy_kwh(results) for results in found])[counted] > cases[variant]).sum())
        chance = binomtest(passed, int(counted.sum()), 2 * RISK, alternative="greater").pvalue
        print(
            f"  {variant} kWh: passed in {passed} of {counted.sum()} steps that count; p-value {chance:.3g}", flush=True
        )


if __name__ == "__main__":
    for part in (layers, updates, chances):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(part.__name__)
            part()
