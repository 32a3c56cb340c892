"""Score a run's forecasts and announced reliability against what happened."""

from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.config import Feeder
from codispatch.forecast.net_load import net_kw
from codispatch.forecast.skill import pinball, recent_quantiles
from codispatch.model.forecast import DECILES, PROBABILITIES, History
from codispatch.model.plan import Plan
from codispatch.model.rounds import Round
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S, END_OF_TIME_S
from codispatch.studies.storage.parts import Columns

_HISTORY_DAYS = 32  # As far as the baseline looks back.
_ROUNDING = 1e-9
_SAMPLING_NOISE = 0.005


def forecast_figures(scores: pd.DataFrame) -> dict[str, float | None]:
    """Return the means of all `score_rows`, and the skill against the baseline. A figure is None if no step has it."""
    steps = scores.drop(columns=["key", "forecast_kw"])
    both = steps.dropna(subset=["pinball_kw", "baseline_pinball_kw"]).sum()
    skill = 1 - both.pinball_kw / both.baseline_pinball_kw if both.baseline_pinball_kw > _ROUNDING else np.nan
    return {
        name: None if np.isnan(value) else float(value) for name, value in (*steps.mean().items(), ("skill", skill))
    }


def score_rows(feeder: Feeder, round_: Round, plan: Plan) -> Columns:
    """Score the forecast of a day-ahead plan at each step that it commits.

    `forecast_kw` is the mean forecast, which the baselines need.
    """
    sources = History.join([devices.history(END_OF_TIME_S) for devices in feeder.sources]).sources
    before = _HISTORY_DAYS * DAY_S // plan.timeline.step_s
    steps = round_.committed_steps
    deciles = PROBABILITIES[DECILES]
    window = round_.horizon.window(-before, before + steps.stop)
    levels = np.reshape([source.series.on(window) for source in sources], (len(sources), window.steps))
    series = Series.over(window, net_kw(sources, levels))
    actual_kw = series.on(round_.horizon)
    baseline_kw = recent_quantiles(series, round_.committed, round_.issued_s, deciles)
    scores = {
        "mae_kw": np.abs(plan.deciles_kw[4] - actual_kw)[steps],
        "pinball_kw": pinball(plan.deciles_kw, deciles, actual_kw)[steps],
        "baseline_pinball_kw": pinball(baseline_kw, deciles, actual_kw[steps]),
        "coverage": _covered(plan.deciles_kw, actual_kw)[steps],
        "energy_coverage": _covered(plan.deciles_kwh, plan.timeline.step_h * actual_kw.cumsum())[steps],
    }
    if not sources:  # With no load to forecast, an error of zero is no merit.
        scores = {name: np.full(len(values), np.nan) for name, values in scores.items()}
    return scores | {"forecast_kw": net_kw(sources, plan.levels[:, steps])}


def _covered(deciles: Any, actual: Any) -> Any:
    """Return 1 where the value lies between the outer deciles, and 0 where it does not.

    It is NaN where the interval is a point that came true, such as PV's at night: that says nothing of its width.
    """
    low, high = deciles[0], deciles[-1]
    tolerance = _ROUNDING * (1 + np.abs(actual))
    inside = (low - tolerance <= actual) & (actual <= high + tolerance)
    return np.where(np.isnan(low + actual) | (inside & (high - low <= tolerance)), np.nan, inside)


def promises(feeders: pd.DataFrame, security: float | None) -> dict[str, float | None]:
    """Return the expected and the promised tracking ratio. A plan promises `security`, or less if it expects less."""
    feeders = feeders.loc[feeders.plan_issued.notna(), ["feeder", "plan_issued", "on_plan_probability"]]
    if feeders.on_plan_probability.isna().any():
        return {"expected_tracking_ratio": None, "promised_tracking_ratio": None}
    expected = feeders.groupby(["feeder", "plan_issued"]).on_plan_probability.transform("mean")
    return {
        "expected_tracking_ratio": float(expected.mean()),
        "promised_tracking_ratio": float(expected.clip(upper=security).mean()),
    }


def too_small(expected: Any, security: float) -> Any:
    """Return whether an expected tracking ratio is below `security` by more than its Monte Carlo noise."""
    return expected < security - _SAMPLING_NOISE
