"""Whether plans are followed as often as was asked, on measured data, beside Table 5.1 of Appino's thesis.

python benchmarks/reliability.py [household] [homes] [aew] [wpd] [KEY=VALUE ...], for example track.method=reschedule
"""

import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import codispatch
from codispatch.files.study import parse_override
from codispatch.studies.results.scores import too_small

STUDY = Path(__file__).parents[1] / "examples" / "appino_household.yaml"
SERIES = Path(__file__).parents[2] / "shared" / "data" / "series"
SCORED = {"start": "2012-12-01", "days": 212}
# The tracking ratio, the imbalance in kWh a day, and the total cost in EUR a day with imbalances at ten times.
THESIS = {
    "deterministic": (0.45, 5.82, 30.36),
    "scenario": (0.71, 3.56, 23.39),
    0.42: (0.60, 4.39, 25.34),
    0.48: (0.68, 3.56, 22.42),
    0.54: (0.71, 3.10, 20.75),
    0.60: (0.75, 2.86, 20.21),
    0.66: (0.75, 2.79, 20.27),
    0.72: (0.78, 2.66, 20.06),
}
LEVELS = (0.5, 0.7, 0.8, 0.9)


def row(cells: Iterable[object], *, heading: bool = False) -> None:
    cells = list(map(str, cells))
    print(f"| {' | '.join(cells)} |" + heading * f"\n{'|---' * len(cells)}|", flush=True)


def run(plan: str | float, keys: dict[str, Any]) -> codispatch.Results:
    """`plan` is a method, or a level of security."""
    own = {"method": plan} if isinstance(plan, str) else {"method": "probabilistic", "security": plan}
    shared = {"scenarios": 30, "gate": "12h", "lookahead": "6h", "smoothing": 0}
    return codispatch.run(codispatch.load_study(STUDY, {"plan": shared | own} | keys))


def household(keys: dict[str, Any]) -> None:
    print("Ausgrid 109. The thesis's figures are in brackets.")
    row(["Plan", "Tracking ratio", "Expected", "Imbalance, kWh a day", "Total, EUR a day", "CPU s a day"], heading=True)
    found = {}
    for plan, thesis in THESIS.items():
        started, summary = time.process_time(), run(plan, SCORED | keys).summary
        days, cost = summary["study"]["days"], summary["schedule_cost"] + summary["imbalance_cost"]
        found[plan] = (summary["tracking_ratio"], summary["mismatch_kwh"] / days, cost / days)
        ratio, *rest = (f"{ours:.3f} ({theirs:.2f})" for ours, theirs in zip(found[plan], thesis, strict=True))
        cpu_s = (time.process_time() - started) / days
        row([plan, ratio, f"{summary['expected_tracking_ratio']:.3f}", *rest, f"{cpu_s:.2f}"])
    for name, table in (("ours", found), ("the thesis", THESIS)):
        plain, least = table["deterministic"], min(own[2] for plan, own in table.items() if isinstance(plan, float))
        shares = f"imbalance at 0.72 {table[0.72][1] / plain[1]:.2f}, best cost {least / plain[2]:.2f}"
        print(f"Over deterministic, {name}: {shares}")


def site(name: str, folder: Path) -> dict[str, Any]:
    """The household's study with other series and another battery. Quadratic prices shrink as the rating grows."""
    if name == "homes":
        table = pd.read_csv(SERIES / "ausgrid_53_homes.csv.xz", index_col=0)
        sums = {f"{kind}_wh": table.filter(like=f"{kind}_").sum(axis=1) for kind in ("load", "pv")}
        pd.DataFrame(sums).to_csv(file := folder / "homes.csv")
        series = [{"file": str(file), "column": column, "unit": "Wh", "stamp": "end"} for column in sums]
        keys, size = SCORED, (715, 265)
    elif name == "aew":
        columns = ("Overall_Consumption_Calc_kW", "Generation_kW")
        series = [{"file": str(SERIES / "aew_A.csv"), "column": column, "stamp": "end"} for column in columns]
        forecast = {"method": "quantile", "holidays": "CH-AG"}
        keys, size = {"timezone": "Europe/Zurich", "start": "2019-05-01", "days": 240, "forecast": forecast}, (200, 50)
    else:
        series = [{"file": str(SERIES / "wpd_demand.csv"), "column": "demand_MW", "timezone": "UTC"}]
        series += [{"file": str(SERIES / "wpd_pv.csv"), "column": "pv_power_mw", "timezone": "UTC"}]
        forecast = {"method": "quantile", "holidays": "GB-ENG"}
        keys = {"timezone": "Europe/London", "start": "2019-03-01", "days": 365, "forecast": forecast}
        size = (12_000, 3_000)
    return keys | {
        **{f"devices.{index}.series": own for index, own in enumerate(series)},
        "devices.2.capacity_kwh": size[0],
        "devices.2.max_power_kw": size[1],
        **{f"tariff.{way}_per_kw2h": 0.25 / size[1] for way in ("import", "export")},
        "tariff.imbalance_per_kw2h": 2.5 / size[1],
    }


def levels(name: str, keys: dict[str, Any]) -> None:
    print(name)
    row(["Level", "Achieved", "Promised", "Plans that say too small", "They announce", "They achieve"], heading=True)
    for level in LEVELS:
        results = run(level, keys)
        steps, summary = results.feeders, results.summary
        announced = steps.groupby("plan_issued").on_plan_probability.transform("mean")
        on_plan, short = (steps.actual_kw - steps.plan_kw).abs() <= summary["tolerance_kw"], too_small(announced, level)
        shares = (on_plan.mean(), summary["promised_tracking_ratio"], short.mean())
        row([level, *(f"{share:.3f}" for share in (*shares, announced[short].mean(), on_plan[short].mean()))])


if __name__ == "__main__":
    overrides = dict(parse_override(word) for word in sys.argv[1:] if "=" in word)
    for case in [word for word in sys.argv[1:] if "=" not in word] or ["household", "homes", "aew", "wpd"]:
        if case == "household":
            household(overrides)
        else:
            with tempfile.TemporaryDirectory() as scratch:
                levels(case, site(case, Path(scratch)) | overrides)
