"""How to read the table of a comparison, whose columns docs/compare.md defines."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from codispatch.report.verdicts import falls_short

VARIANT, UNCONTROLLED, PERFECT = "variant", "uncontrolled", "perfect_foresight"
FORECAST_SCORES = ("skill", "coverage", "energy_coverage", "pinball_kw", "mae_kw")


def alike(figures: Iterable[float | None]) -> tuple[str, ...]:
    """Equal for figures that differ only by rounding."""
    return tuple("" if pd.isna(figure) else f"{round(figure or 0, 9):z.6g}" for figure in figures)


def judged(runs: pd.DataFrame) -> pd.DataFrame:
    """With what the page derives. Rows are numbered from 1, and `flawed` is for what no cost makes up for."""
    runs = runs.set_axis(range(1, len(runs) + 1))
    cost = runs.set_index("run").adjusted_cost
    return runs.assign(
        daily_cost=runs.adjusted_cost / runs.simulated_days,
        saving=runs.uncontrolled_run.map(cost) - runs.adjusted_cost,
        above_perfect=runs.adjusted_cost - runs.perfect_foresight_run.map(cost),
        shortfall=runs.promised_tracking_ratio - runs.tracking_ratio,
        broke_promise=falls_short(runs.tracking_ratio, runs.promised_tracking_ratio),
        flawed=(runs.over_limit_steps > 0) | (runs.over_limit_ticks > 0) | (runs.cars_short > 0),
    )


def flaws_named(flawed: pd.DataFrame) -> str:
    """What some flawed runs have among them."""
    limits = flawed.over_limit_steps.any() or flawed.over_limit_ticks.any()
    return " or ".join(["limits broken"] * bool(limits) + ["cars left short"] * bool(flawed.cars_short.any()))


def ranked(runs: pd.DataFrame) -> pd.DataFrame:
    """The judged variants that have every step, the cheapest first."""
    whole = runs[(runs.kind == VARIANT) & runs.adjusted_cost.notna()]
    return whole.sort_values("daily_cost", kind="stable")


def winners(runs: pd.DataFrame) -> dict[str, Any]:
    """A flawed variant wins only if all are."""
    field = ranked(judged(runs))
    if field.empty:
        return {"cheapest": None, "most_reliable": None}
    field = field if field.flawed.all() else field[~field.flawed]
    return {"cheapest": field.run.iloc[0], "most_reliable": field.run[field.tracking_ratio.idxmax()]}
