"""The report: one HTML page that needs no network and no script."""

from datetime import date, timedelta
from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from codispatch.model.results import Results
from codispatch.report import tables, text
from codispatch.report.plots import time_series as charts
from codispatch.report.plots.event_lanes import Strip
from codispatch.report.run import charging_site as operator
from codispatch.report.run import control, verdicts
from codispatch.report.run.circuit_charts import circuit_charts, circuit_table, nearest_first
from codispatch.report.run.feeder_charts import feeder_charts, tariff_chart, time_axis

MAX_CHARTED = 6
"""Of more feeders than this, a page charts only the worst, or leaves them to pages of their own."""


def render(results: Results, template: str = "page.html", **more: Any) -> str:
    """The same results always give the same page. `more` is for a template that extends the usual one."""
    summary, study, scores = results.summary, results.summary["study"], results.summary["forecast"]
    by_feeder, charted = results.feeders.groupby("feeder", sort=False), []
    if len(summary["feeders"]) <= MAX_CHARTED:
        for place, name in enumerate(tables.worst_first(results.feeders, summary), start=1):
            charted.append((name, f"feeder-{place}", *_figures(name, by_feeder.get_group(name), results)))
    first_rows = by_feeder.get_group(results.feeders.feeder.iloc[0])
    tariff = tariff_chart(first_rows, summary)
    batteries = nearest_first(results.circuits, summary)
    return (
        environment()
        .get_template(template)
        .render(
            summary=summary,
            study=study,
            cards=verdicts.cards(results),
            feeders=charted,
            replanning=study["replan"] and control.replanning(study),
            tick_counts=control.tick_counts(summary),
            circuit_table=circuit_table(batteries) if batteries else None,
            circuits=[(name, list(map(charts.draw, own))) for name, own in circuit_charts(batteries, study)],
            tariff=tariff and charts.draw(tariff),
            prices=[text.number(first_rows[f"{way}_per_kwh"].iloc[0]) for way in ("import", "export")],
            plugged_in=len(results.sessions) - summary["cars"]["count"],
            short_cars=tables.short_car_table(results.sessions, study["timezone"]),
            ways=summary["baselines"] and operator.way_table(summary),
            answers=summary["baselines"] and list(operator.findings(summary)),
            drivers=operator.driver_table(results.sessions) if summary["cars"]["short"] else None,
            groups=None if results.groups is None else operator.group_table(results.groups),
            promise=verdicts.promise(summary),
            forecast=None if scores["mae_kw"] is None else tables.forecast_table({study["forecast"]: scores}),
            imbalance=tables.imbalance_table(summary),
            plan_counts=control.plan_counts(results.plans),
            solvers=tables.solver_counts(results.plans),
            plans=tables.plan_table(results.plans, study["timezone"]),
            **more,
        )
    )


@cache
def environment() -> Environment:
    """The templates in data/, which escape every value."""
    templates = Environment(
        loader=PackageLoader("codispatch.report", "data"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.globals.update(text=text, verdicts=verdicts, dates=_dates, box=f"0 0 {charts.WIDTH} {charts.HEIGHT}")
    return templates


def _figures(name: str, rows: pd.DataFrame, results: Results) -> tuple[list[charts.Drawing], Strip | None]:
    summary, plans, ticks = results.summary, results.plans, results.ticks
    found = feeder_charts(rows, summary["feeders"][name]["limits"], summary, cars=not results.sessions.empty)
    own_ticks = None if ticks is None else ticks[ticks.feeder == name]
    return list(map(charts.draw, found)), control.strip(
        time_axis(rows, summary), plans[plans.feeder == name], own_ticks
    )


def _dates(study: dict[str, Any]) -> str:
    first = date.fromisoformat(study["start"])
    last = first + timedelta(days=study["days"] - 1)
    return text.day(first) if first == last else f"{text.day(first, year=first.year != last.year)} – {text.day(last)}"
