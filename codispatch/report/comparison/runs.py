"""How to read the table of a comparison, whose columns docs/compare.md defines."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from codispatch.report.metrics import SHORT_KWH
from codispatch.report.run.verdicts import falls_short

VARIANT, UNCONTROLLED, PERFECT = "variant", "uncontrolled", "perfect_foresight"
FORECAST_SCORES = ("skill", "coverage", "energy_coverage", "pinball_kw", "mae_kw")
_SAME_SERVICE = 1.01
"""A run that leaves up to this many times the least undelivered energy serves its drivers as well as the best."""


def alike(figures: Iterable[float | None]) -> tuple[str, ...]:
    """Equal for figures that differ only by rounding."""
    return tuple("" if pd.isna(figure) else f"{round(figure or 0, 9):z.6g}" for figure in figures)


def judged(runs: pd.DataFrame) -> pd.DataFrame:
    """With what the page derives. Rows are numbered from 1, and `flawed` is for what no cost makes up for."""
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

    These are the runs that leave the least load without supply; of those, the ones that keep the limits, if any does;
    and of those, the ones that leave the least energy undelivered per day. `days` is the length of each run.
    """
    runs = runs.assign(daily_undelivered_kwh=runs.undelivered_kwh / days)
    runs = runs[runs.unsupplied_kw <= runs.unsupplied_kw.min()]
    if not broke_limits(runs).all():
        runs = runs[~broke_limits(runs)]
    return runs[runs.daily_undelivered_kwh <= _SAME_SERVICE * runs.daily_undelivered_kwh.min() + SHORT_KWH]


def ranked(runs: pd.DataFrame) -> pd.DataFrame:
    """The judged variants that have every step, the cheapest first."""
    whole = runs[(runs.kind == VARIANT) & runs.comparable_cost.notna()]
    return whole.sort_values("daily_cost", kind="stable")


def winners(runs: pd.DataFrame) -> dict[str, Any]:
    """Name the cheapest and the most reliable of the eligible variants."""
    field = ranked(judged(runs))
    if field.empty:
        return {"cheapest": None, "most_reliable": None}
    field = eligible(field, field.simulated_days)
    return {"cheapest": field.run.iloc[0], "most_reliable": field.run[field.tracking_ratio.idxmax()]}
