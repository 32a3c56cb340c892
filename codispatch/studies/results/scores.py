"""Score a run's forecasts and promises against what came."""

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
_NOISE = 0.005


def forecast_figures(scores: pd.DataFrame) -> dict[str, float | None]:
    """Over all `score_rows`. A figure is None if no step has it."""
    steps = scores.drop(columns=["key", "forecast_kw"])
    both = steps.dropna(subset=["pinball_kw", "baseline_pinball_kw"]).sum()
    skill = 1 - both.pinball_kw / both.baseline_pinball_kw if both.baseline_pinball_kw > _ROUNDING else np.nan
    return {
        name: None if np.isnan(value) else float(value) for name, value in (*steps.mean().items(), ("skill", skill))
    }


def score_rows(feeder: Feeder, round_: Round, plan: Plan) -> Columns:
    """Of a day's own plan, on the steps that it commits. `forecast_kw` is the mean forecast, for the baselines."""
    sources = History.join([devices.history(END_OF_TIME_S) for devices in feeder.sources]).sources
    before, steps, deciles = (
        _HISTORY_DAYS * DAY_S // plan.timeline.step_s,
        round_.committed_steps,
        PROBABILITIES[DECILES],
    )
    span = round_.horizon.window(-before, before + steps.stop)
    levels = np.reshape([source.series.on(span) for source in sources], (len(sources), span.steps))
    series = Series.over(span, net_kw(sources, levels))
    actual_kw, baseline_kw = (
        series.on(round_.horizon),
        recent_quantiles(series, round_.committed, round_.issued_s, deciles),
    )
    scores = {
        "mae_kw": np.abs(plan.deciles_kw[4] - actual_kw)[steps],
        "pinball_kw": pinball(plan.deciles_kw, deciles, actual_kw)[steps],
        "baseline_pinball_kw": pinball(baseline_kw, deciles, actual_kw[steps]),
        "coverage": _covered(plan.deciles_kw, actual_kw)[steps],
        "energy_coverage": _covered(plan.deciles_kwh, plan.timeline.step_h * actual_kw.cumsum())[steps],
    }
    if not sources:  # With no load to forecast, an error of zero is no merit.
        scores = {name: np.full(len(own), np.nan) for name, own in scores.items()}
    return scores | {"forecast_kw": net_kw(sources, plan.levels[:, steps])}


def _covered(deciles: Any, actual: Any) -> Any:
    """NaN where the interval is a point that came true, such as PV's at night: that says nothing of its width."""
    low, high, slack = deciles[0], deciles[-1], _ROUNDING * (1 + np.abs(actual))
    inside = (low - slack <= actual) & (actual <= high + slack)
    return np.where(np.isnan(low + actual) | (inside & (high - low <= slack)), np.nan, inside)


def promises(feeders: pd.DataFrame, security: float | None) -> dict[str, float | None]:
    """A plan for a level of security promises that level, or what it expects if that is less."""
    feeders = feeders.loc[feeders.plan_issued.notna(), ["feeder", "plan_issued", "on_plan_probability"]]
    if feeders.on_plan_probability.isna().any():
        return {"expected_tracking_ratio": None, "promised_tracking_ratio": None}
    expected = feeders.groupby(["feeder", "plan_issued"]).on_plan_probability.transform("mean")
    return {
        "expected_tracking_ratio": float(expected.mean()),
        "promised_tracking_ratio": float(expected.clip(upper=security).mean()),
    }


def too_small(expected: Any, security: float) -> Any:
    """Whether a plan's expected tracking ratio is short of its level by more than the rehearsal's noise."""
    return expected < security - _NOISE
