"""The figures of a run, from its tables. docs/results.md defines them."""

from typing import Any

import numpy as np
import pandas as pd

from codispatch.model.limits import POWER_SLACK_KW

_TOLERANCE_SHARE = 1e-3
SHORT_KWH = 1e-3
"""A car that lacks less than this counts as filled."""


def default_tolerance_kw(feeders: pd.DataFrame) -> float:
    """Never finer than the solvers are."""
    return float(np.fmax(_TOLERANCE_SHARE * feeders.uncontrolled_kw.abs().mean(), 1e-2 * POWER_SLACK_KW))


def figures(
    feeders: pd.DataFrame,
    *,
    step_h: float,
    tolerance_kw: float,
    imbalance_per_kwh: float,
    demand_per_kw: float = 0,
    zone: str = "UTC",
) -> dict[str, Any]:
    """The figures of some rows of the feeders' table, with those without control under "uncontrolled"."""

    def of(power: str, plan: str, within_limits: str) -> dict[str, Any]:
        rows = feeders[feeders[power].notna()]
        error_kw = (rows[power] - rows[plan]).abs()
        import_kwh, export_kwh = step_h * rows[power].clip(lower=0), step_h * (-rows[power]).clip(lower=0)
        mismatch_kwh = step_h * error_kw.sum()
        energy_cost = (import_kwh * rows.import_per_kwh - export_kwh * rows.export_per_kwh).sum()
        local = rows.time.dt.tz_convert(zone).dt
        demand_cost = (
            demand_per_kw * rows[power].clip(lower=0).groupby([rows.feeder, local.year, local.month]).max().sum()
        )
        values = {
            "mismatch_kwh": mismatch_kwh,
            "tracking_ratio": (error_kw <= tolerance_kw).mean(),
            "rmse_kw": np.sqrt((error_kw**2).mean()),
            "peak_import_kw": rows.groupby("time")[power].sum().max(),
            "energy_cost": energy_cost,
            "imbalance_cost": imbalance_per_kwh * mismatch_kwh,
            "demand_cost": demand_cost,
            "total_cost": energy_cost + imbalance_per_kwh * mismatch_kwh + demand_cost,
            "import_kwh": import_kwh.sum(),
            "export_kwh": export_kwh.sum(),
        }
        # With no converged step there is no figure, and a sum of nothing must not read as a perfect run.
        known = {name: None if rows.empty else float(value) for name, value in values.items()}
        return known | {"over_limit_steps": int((~rows[within_limits]).sum())}

    uncontrolled = of("uncontrolled_kw", "uncontrolled_plan_kw", "uncontrolled_within_limits")
    return of("actual_kw", "plan_kw", "within_limits") | {"uncontrolled": uncontrolled}


def car_figures(sessions: pd.DataFrame) -> dict[str, Any]:
    ended = sessions[sessions.ended]
    return {
        "count": len(ended),
        "wanted_kwh": float(ended.wanted_kwh.sum()),
        "delivered_kwh": float(ended.delivered_kwh.sum()),
        "short": int((ended.wanted_kwh - ended.delivered_kwh > SHORT_KWH).sum()),
    }
