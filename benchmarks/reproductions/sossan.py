"""Sossan et al. (2016), section V: three days of dispatch in a row, and a day of peak shaving."""

from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

import codispatch
from reproductions.bench import Bench, Paper, Table, beside, require, run

# In kW: the RMSE, the mean and the largest error under dispatch, and then the RMSE and the largest without it.
Errors = tuple[float, str, float, float, float]
TABLE_II: list[Errors] = [
    (0.43, "< 0.01", 1.54, 19.20, 50.82),
    (0.25, "< 0.01", 0.74, 18.71, 72.15),
    (0.42, "< 0.01", 1.41, 18.06, 54.45),
]
TABLE_III: Errors = (0.196, "< 0.01", 0.57, 20.579, 59.27)
CAP_KW, PEAK_KW = 210, 250
ZONE = "Asia/Nicosia"
ERRORS = ["RMSE, kW", "Mean error, kW", "Largest error, kW", "RMSE without dispatch, kW", "Largest without, kW"]


@cache
def _run(study: Path, quick: bool, **keys: Any) -> codispatch.Results:
    """Both cases need the three days."""
    return run(study, ({"days": 1, "step": "15min", "tick": "5min"} if quick else {}) | keys)


def _results(bench: Bench, **keys: Any) -> codispatch.Results:
    require("fast/ucy_pv_15s.csv", "fast/open_loads_1min.csv.gz")
    return _run(bench.generated("sossan"), bench.quick, **keys)


def _day(rows: pd.DataFrame) -> pd.Series:
    return rows.time.dt.tz_convert(ZONE).dt.date


def _unseen_kw(results: codispatch.Results) -> pd.Series:
    """What the load's jump into each step's last tick adds to the step's mean. No later tick can make up for it."""
    assert results.ticks is not None
    load_kw = (results.ticks.actual_kw - results.ticks.fleet_kw).to_numpy().reshape(len(results.feeders), -1)
    return pd.Series((load_kw[:, -1] - load_kw[:, -2]) / load_kw.shape[1], results.feeders.index)


def _errors(steps: pd.DataFrame, published: Errors) -> list[str]:
    error_kw, free_kw = steps.actual_kw - steps.plan_kw, steps.uncontrolled_kw - steps.uncontrolled_plan_kw
    rmse_kw, free_rmse_kw = ((own**2).mean() ** 0.5 for own in (error_kw, free_kw))
    ours = (rmse_kw, error_kw.mean(), error_kw.abs().max(), free_rmse_kw, free_kw.abs().max())
    return [beside(*cell) for cell in zip(ours, published, (2, 3, 2, 2, 2), strict=True)]


def dispatch(bench: Bench) -> Table:
    results = _results(bench)
    assert results.circuits is not None
    broken = (~results.circuits.within_limits).groupby(_day(results.circuits)).sum()
    unseen_kw = (_unseen_kw(results) ** 2).groupby(_day(results.feeders)).mean() ** 0.5
    return Table(
        source="Table II",
        data="""`examples/sossan`. Measured, but not the paper's: one day of 116 homes by the minute (OPEN, Oxford),
            scaled to a mean of 200 kW, and PV by 15 s (University of Cyprus). Synthetic: the homes' other days, the
            load within a minute, the weather forecast, and the battery, which has the circuit of Table I.""",
        headings=["Day", *ERRORS, "RMSE from the last tick's jump, kW", "Ticks over a limit of the battery"],
        rows=[
            [number, *_errors(steps, TABLE_II[number]), f"{unseen_kw[day]:.2f}", broken[day]]
            for number, (day, steps) in enumerate(results.feeders.groupby(_day(results.feeders)))
        ],
        difference="""The tracking error is in the paper's range, on a load that is harder to forecast. Nearly all of it
            is the load's jump into each step's last tick, which no controller sees in time. That jump is synthetic
            here, so the agreement in size is partly chance. Each plan warns that the battery cannot cover the worst
            case of its scenarios, and narrows that.""",
    )


def peak_shaving(bench: Bench) -> Table:
    days = _results(bench).feeders
    day, uncapped = list(days.groupby(_day(days)))[-1]
    cap_kw = round(uncapped.uncontrolled_plan_kw.max() * CAP_KW / PEAK_KW)
    steps = _results(bench, start=str(day), days=1, **{"plan.max_import_kw": cap_kw}).feeders
    peaks = {
        "Peak without dispatch, kW": beside(steps.uncontrolled_kw.max(), PEAK_KW, 1),
        "Peak of the plan without a cap, kW": beside(uncapped.plan_kw.max(), None, 1),
        "Cap, kW": beside(cap_kw, CAP_KW, 0),
        "Peak of the plan, kW": beside(steps.plan_kw.max(), CAP_KW, 1),
        "Peak of the import, kW": beside(steps.actual_kw.max(), None, 1),
    }
    return Table(
        source="Table III and the text on Fig. 11",
        data=f"""the last of those days again, from a half-full battery. The paper caps a peak of {PEAK_KW} kW at
            {CAP_KW}. Our cap is that share of the forecast's peak, so that it binds the plan.""",
        headings=["Figure", "Value"],
        rows=[*peaks.items(), *zip(ERRORS, _errors(steps, TABLE_III), strict=True)],
        difference="""The plan keeps the cap, and the import passes it by no more than the tracking error. That error is
            larger than the paper's on this day. It is the same as without a cap, so it comes from the last tick's jump
            and not from the shaving.""",
    )


PAPER = Paper("Sossan et al. (2016)", {"Three days of dispatch": dispatch, "Peak shaving": peak_shaving})
