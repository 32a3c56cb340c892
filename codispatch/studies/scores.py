"""Score a run's forecasts and promises against what came."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from codispatch.agents.feeder import Feeder
from codispatch.agents.records import FeederRecord
from codispatch.forecast.net_load import net_kw
from codispatch.forecast.skill import pinball, recent_quantiles
from codispatch.model.forecast import DECILES, PROBABILITIES, History
from codispatch.model.series import Series
from codispatch.model.timeline import DAY_S, END_OF_TIME_S, Timeline
from codispatch.studies.prepare import Prepared

_HISTORY_DAYS = 32  # As far as the baseline looks back.
_ROUNDING = 1e-9
_NOISE = 0.005


def forecast_figures(prepared: Prepared, records: list[FeederRecord]) -> dict[str, float | None]:
    """Of the days' own plans, on the steps that they commit. A figure is None if no step has it."""
    days = [day for own in zip(prepared.feeders, records, strict=True) for day in _scored_days(prepared, *own)]
    steps = pd.concat(days, ignore_index=True)
    both = steps.dropna(subset=["pinball_kw", "baseline_pinball_kw"]).sum()
    skill = 1 - both.pinball_kw / both.baseline_pinball_kw if both.baseline_pinball_kw > _ROUNDING else np.nan
    return {
        name: None if np.isnan(value) else float(value) for name, value in (*steps.mean().items(), ("skill", skill))
    }


def _scored_days(prepared: Prepared, feeder: Feeder, record: FeederRecord) -> Iterator[pd.DataFrame]:
    series, deciles = _net_load(feeder, prepared.control.timeline), PROBABILITIES[DECILES]
    for plan, round_ in zip(record.plans, record.rounds, strict=True):
        if round_.kind == "day":
            actual_kw, steps = series.on(round_.horizon), round_.committed_steps
            baseline_kw = recent_quantiles(series, round_.committed, round_.issued_s, deciles)
            figures = {
                "mae_kw": np.abs(plan.deciles_kw[4] - actual_kw)[steps],
                "pinball_kw": pinball(plan.deciles_kw, deciles, actual_kw)[steps],
                "baseline_pinball_kw": pinball(baseline_kw, deciles, actual_kw[steps]),
                "coverage": _covered(plan.deciles_kw, actual_kw)[steps],
                "energy_coverage": _covered(plan.deciles_kwh, plan.timeline.step_h * actual_kw.cumsum())[steps],
            }
            yield pd.DataFrame(figures)


def _net_load(feeder: Feeder, run: Timeline) -> Series:
    sources = History.join([devices.history(END_OF_TIME_S) for devices in feeder.sources]).sources
    before = _HISTORY_DAYS * DAY_S // run.step_s
    steps = run.window(-before, before + run.steps)
    levels = np.reshape([source.series.on(steps) for source in sources], (len(sources), steps.steps))
    return Series.over(steps, net_kw(sources, levels))


def _covered(deciles: Any, actual: Any) -> Any:
    """NaN where the interval is a point that came true, such as PV's at night: that says nothing of its width."""
    low, high, slack = deciles[0], deciles[-1], _ROUNDING * (1 + np.abs(actual))
    inside = (low - slack <= actual) & (actual <= high + slack)
    return np.where(np.isnan(low + actual) | (inside & (high - low <= slack)), np.nan, inside)


def promises(feeders: pd.DataFrame, security: float | None) -> dict[str, float | None]:
    """A plan for a level of security promises that level, or what it expects if that is less."""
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
