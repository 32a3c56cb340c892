"""Rank the runs of a comparison. docs/compare.md defines their columns."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from codispatch.report.metrics import SHORT_KWH
from codispatch.report.run.verdicts import falls_short

VARIANT, UNCONTROLLED, PERFECT = "variant", "uncontrolled", "perfect_foresight"
FORECAST_SCORES = ("skill", "coverage", "energy_coverage", "pinball_kw", "mae_kw")
_SAME_VIOLATIONS = 0.1
"""A run with up to this share more steps over a limit than the best keeps the limits as well."""
_SAME_SERVICE = 0.05
"""A run with up to this share more undelivered energy than the best serves its drivers as well."""


def alike(figures: Iterable[float | None]) -> tuple[str, ...]:
    """Return a key that is equal for figures which differ only by rounding."""
    return tuple("" if pd.isna(figure) else f"{round(figure or 0, 9):z.6g}" for figure in figures)


def judged(runs: pd.DataFrame) -> pd.DataFrame:
    """Add the columns that the report derives, and number the rows from 1.

    A run is `flawed` if it left load without supply, broke a limit or left a car short.
    """
    runs = runs.set_axis(range(1, len(runs) + 1))
    cost = runs.set_index("run").comparable_cost
    return runs.assign(
        daily_cost=runs.comparable_cost / runs.simulated_days,
        saving=runs.uncontrolled_run.map(cost) - runs.comparable_cost,
        above_perfect=runs.comparable_cost - runs.perfect_foresight_run.map(cost),
        shortfall=runs.promised_tracking_ratio - runs.tracking_ratio,
        broke_promise=falls_short(runs.tracking_ratio, runs.promised_tracking_ratio),
        flawed=broke_limits(runs) | (runs.cars_short > 0) | (runs.unsupplied_kw > 0),
    )


def broke_limits(runs: pd.DataFrame) -> pd.Series:
    """Mark the runs that broke a limit of the grid or of a battery's equivalent circuit."""
    return (runs.over_limit_steps > 0) | (runs.over_limit_ticks > 0)


def flaws_named(flawed: pd.DataFrame) -> str:
    """Name the flaws that some runs have among them."""
    flaws = {
        "load without supply": flawed.unsupplied_kw.any(),
        "limits broken": broke_limits(flawed).any(),
        "cars left short": flawed.cars_short.any() or (flawed.undelivered_kwh > SHORT_KWH).any(),
    }
    return " or ".join(flaw for flaw, present in flaws.items() if present)


def eligible(runs: pd.DataFrame, days: pd.Series | float) -> pd.DataFrame:
    """Keep the runs among which money may decide, by the order of priorities: supply, limits, and then service.

    Each of the three keeps only the runs without that flaw. If all have it, it keeps those that have about the least
    of it. `days` is the length of each run.
    """
    flaws = [
        (runs.unsupplied_kw, 0.0),
        ((runs.over_limit_steps + runs.over_limit_ticks) / days, _SAME_VIOLATIONS),
        (runs.undelivered_kwh.where(runs.undelivered_kwh > SHORT_KWH, 0) / days, _SAME_SERVICE),
    ]
    for extent, margin in flaws:
        runs = runs[extent[runs.index] <= (1 + margin) * extent[runs.index].min()]
    return runs


def ranked(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the judged variants that have figures for every step, the cheapest first."""
    complete = runs[(runs.kind == VARIANT) & runs.comparable_cost.notna()]
    return complete.sort_values("daily_cost", kind="stable")


def winners(runs: pd.DataFrame) -> dict[str, Any]:
    """Name the cheapest and the most reliable of the eligible variants."""
    candidates = ranked(judged(runs))
    if candidates.empty:
        return {"cheapest": None, "most_reliable": None}
    candidates = eligible(candidates, candidates.simulated_days)
    return {"cheapest": candidates.run.iloc[0], "most_reliable": candidates.run[candidates.tracking_ratio.idxmax()]}
