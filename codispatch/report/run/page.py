"""The report of a run: one HTML page that needs no network."""

from typing import Any

import pandas as pd

from codispatch.model.results import Results
from codispatch.report import tables, text
from codispatch.report.network.section import network_section
from codispatch.report.plots import time_series
from codispatch.report.plots.event_lanes import Strip
from codispatch.report.run import baselines, charging_site, control, verdicts
from codispatch.report.run.circuit_charts import circuit_charts, circuit_table, nearest_first
from codispatch.report.run.feeder_charts import feeder_charts, tariff_chart, time_axis
from codispatch.report.templates import environment

MAX_CHARTED = 6
"""Of more feeders than this, a page charts only the worst, or leaves them to pages of their own."""


def render(results: Results, template: str = "page.html", links: dict[str, str] | None = None, **more: Any) -> str:
    """Return the page, which is the same for the same results.

    `links` has the page of each feeder, or "". `more` is for a template that extends the usual one.
    """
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
            network=network_section(results, links or dict.fromkeys(summary["feeders"], "")),
            feeders=charted,
            replanning=study["replan"] and control.replanning(study),
            tick_counts=control.tick_counts(summary),
            circuit_table=circuit_table(batteries) if batteries else None,
            circuits=[
                (name, list(map(time_series.draw, battery_charts)))
                for name, battery_charts in circuit_charts(batteries, study)
            ],
            tariff=tariff and time_series.draw(tariff),
            prices=[text.number(first_rows[f"{way}_per_kwh"].iloc[0]) for way in ("import", "export")],
            plugged_in=len(results.sessions) - summary["cars"]["count"],
            short_cars=tables.short_car_table(results.sessions, study["timezone"]),
            ways=summary["baselines"] and baselines.way_table(summary),
            answers=summary["baselines"] and list(baselines.findings(summary)),
            drivers=charging_site.driver_table(results.sessions) if summary["cars"]["short"] else None,
            groups=None if results.groups is None else charging_site.group_table(results.groups),
            promise=verdicts.promise(summary),
            forecast=None if scores["mae_kw"] is None else tables.forecast_table({study["forecast"]: scores}),
            imbalance=tables.imbalance_table(summary),
            plan_counts=control.plan_counts(results.plans),
            solvers=tables.solver_counts(results.plans),
            plans=tables.plan_table(results.plans, study["timezone"]),
            **more,
        )
    )


def _figures(name: str, rows: pd.DataFrame, results: Results) -> tuple[list[time_series.Drawing], Strip | None]:
    """Draw one feeder's charts, and its lanes of events if there are any."""
    summary, plans, ticks = results.summary, results.plans, results.ticks
    charted = feeder_charts(rows, summary["feeders"][name]["limits"], summary, cars=not results.sessions.empty)
    feeder_ticks = None if ticks is None else ticks[ticks.feeder == name]
    return list(map(time_series.draw, charted)), control.strip(
        time_axis(rows, summary), plans[plans.feeder == name], feeder_ticks
    )
