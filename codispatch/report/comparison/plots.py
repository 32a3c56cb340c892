"""The plots of a comparison. They take its runs as `runs.judged` returns them."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from codispatch.report import variant_names
from codispatch.report.comparison.answers import per_day
from codispatch.report.comparison.runs import FORECAST_SCORES, PERFECT, UNCONTROLLED, VARIANT, alike, flaws_named
from codispatch.report.plots.xy import Curve, Plot, pen
from codispatch.report.tables import RIGHT_COVERAGE

Scores = dict[str, float | None]
_ON_PLAN = "Steps on plan"


def forecasts(runs: pd.DataFrame, summary: dict[str, Any]) -> dict[str, Scores]:
    """Return the scores of each distinct forecast, named by what its variants have in common."""
    keys, usual = list(summary["varied"]), summary["study"]["forecast"] or "all"
    groups, scores = defaultdict[tuple[str, ...], list[variant_names.Choices]](list), {}
    for _, run in runs[(runs.kind == VARIANT) & runs.forecast_mae_kw.notna()].iterrows():
        run_scores = {score: run[f"forecast_{score}"] for score in FORECAST_SCORES}
        scores[alike(run_scores.values())] = run_scores
        groups[alike(run_scores.values())].append(_choices(run, keys))
    everyone = [choices for group in groups.values() for choices in group]
    titles = variant_names.distinct(
        variant_names.group_name(group, everyone, keys) or usual for group in groups.values()
    )
    return dict(zip(titles, scores.values(), strict=True))


def plots(runs: pd.DataFrame, scored: dict[str, Scores], summary: dict[str, Any]) -> list[Plot]:
    """Plot cost against reliability, and the promises and forecast scores where there are any."""
    keys = list(summary["varied"])
    runs = runs.assign(won=runs.run.isin([summary["cheapest"], summary["most_reliable"]]))
    drawn = _cost_plots(runs, keys, summary["study"]["currency"] or "")
    if runs.shortfall[runs.kind == VARIANT].notna().any():
        drawn.append(_promise_plot(runs, keys))
    if any(pd.notna(scores["coverage"]) and pd.notna(scores["skill"]) for scores in scored.values()):
        drawn.append(_forecast_plot(scored))
    return [replace(drawn[0], wide=True), *drawn[1:]] if len(drawn) % 2 else drawn


def _choices(run: pd.Series, keys: list[str]) -> variant_names.Choices:
    return {key: run[key] for key in keys if pd.notna(run[key])}


def _variant_curves(runs: pd.DataFrame, keys: list[str], x: pd.Series, y: pd.Series) -> list[Curve]:
    """Join the variants that differ only in the last numeric key. The first other key sets the colour."""
    variants = runs[runs.kind == VARIANT]
    numbers = [key for key in keys if not any(isinstance(value, str) for value in variants[key])]
    along = numbers[-1] if numbers else None
    others = [key for key in keys if key != along]
    lines = defaultdict[tuple[str, str], list[int]](list)
    for number, run in variants.iterrows():
        hue = variant_names.variant_name(_choices(run, others[:1]), keys) if _choices(run, others[:1]) else "Variants"
        lines[hue, str(_choices(run, others))].append(number)
    hues, curves = list(dict.fromkeys(hue for hue, _ in lines)), []
    for (hue, _), members in lines.items():
        joined = variants.loc[members].sort_values(along or "run")
        points = x[joined.index].to_numpy(float), y[joined.index].to_numpy(float)
        marks = [f"{number}{'!' * flawed}" for number, flawed in joined.flawed.items()]
        style = pen(hues.index(hue))
        curves.append(
            Curve(hue, *points, style, names=list(joined.run), marks=marks, chosen=list(joined.run[joined.won]))
        )
    return curves


def _cost_plots(runs: pd.DataFrame, keys: list[str], currency: str) -> list[Plot]:
    """Plot cost against reliability, with a close-up if the references would crowd the variants into a corner."""
    x, y = 100 * runs.tracking_ratio, runs.daily_cost if per_day(runs) else runs.comparable_cost
    variants, references = _variant_curves(runs, keys, x, y), []
    for kind, label, style in ((UNCONTROLLED, "No control", "square"), (PERFECT, "Perfect foresight", "diamond")):
        of_kind = runs.kind == kind
        points = x[of_kind].to_numpy(float), y[of_kind].to_numpy(float)
        references.append(Curve(label, *points, "reference", names=list(runs.run[of_kind]), shape=style))
    unit = f"{currency} per day".strip() if per_day(runs) else currency
    note = "Lower right is better. Numbers are those in the table, and rings mark the answers."
    if len(flawed := runs[runs.flawed & (runs.kind == VARIANT)]):
        note += f" A ! marks {flaws_named(flawed)}."
    title = "Comparable cost against reliability"
    whole = Plot(title, unit, _ON_PLAN, "%", [*references, *variants], note, from_zero=False, x_from_zero=False)
    shown = (runs.kind == VARIANT) & y.notna()
    if shown.sum() < 3 or all(np.ptp(axis[shown]) > np.ptp(axis.dropna()) / 2 for axis in (x, y)):
        return [whole]
    return [whole, replace(whole, title="The variants alone", curves=variants, note="")]


def _promise_plot(runs: pd.DataFrame, keys: list[str]) -> Plot:
    x, y = 100 * runs.promised_tracking_ratio, 100 * runs.tracking_ratio
    shown = pd.concat([x, y], axis=1)[runs.kind == VARIANT].dropna().to_numpy()
    low, high = max(0, 10 * np.ceil(shown.min() / 10) - 10), min(100, 10 * np.floor(shown.max() / 10) + 10)
    diagonal = Curve("As promised", np.array([low, high]), np.array([low, high]), "without", guide=True)
    note = "Above the diagonal is better than promised. A plan promises what it expects, up to its security."
    curves = [diagonal, *_variant_curves(runs, keys, x, y)]
    return Plot(
        "Steps on plan against the promise", "%", "Promised", "%", curves, note, from_zero=False, x_from_zero=False
    )


def _forecast_plot(scored: dict[str, Scores]) -> Plot:
    points = 100 * np.array([[scores["coverage"], scores["skill"]] for scores in scored.values()], dtype=float)
    known = points[~np.isnan(points).any(axis=1)]
    right = 100 * RIGHT_COVERAGE
    reach = max(10, *np.abs(known[:, 0] - right))
    ends = np.array([min(-1, *known[:, 1]), max(1, *known[:, 1])])
    guides = [
        Curve("Right coverage", np.full(2, right), 1.2 * ends, "limit", guide=True),
        Curve("Baseline", np.clip([right - reach, right + reach], 0, 100), np.zeros(2), "without", guide=True),
    ]
    dots = [
        Curve("Forecasts", point[:1], point[1:], "reference", names=[name], marks=[name[:24]])
        for name, point in zip(scored, points, strict=True)
    ]
    note = "Higher is better. Left of the line, a forecast is too sure of itself."
    return Plot("Forecast skill against coverage", "%", "Coverage", "%", [*guides, *dots], note, x_from_zero=False)
