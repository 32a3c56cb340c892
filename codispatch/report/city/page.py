"""The report of several feeders: an overview, and a page for each of the worst."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from codispatch.model.results import Results
from codispatch.report import tables
from codispatch.report.city import totals
from codispatch.report.city.rankings import RankedFeeder, mismatch_table, rank_feeders, stress_table
from codispatch.report.metrics import car_figures, curtailment_figures
from codispatch.report.network.section import feeder_extremes
from codispatch.report.plots import time_series
from codispatch.report.run import page

REPORT = "report.html"
_OPTIONAL_TABLES = ("ticks", "circuits", "groups", "taps")


def pages(results: Results) -> Iterator[tuple[str, str]]:
    """Yield the pages of any run one at a time, each with its path in the results folder."""
    if len(results.summary["feeders"]) == 1:
        yield REPORT, page.render(results)
        return
    rankings = rank_feeders(results.feeders, results.summary)
    yield REPORT, _overview(results, rankings)
    city = results.summary.get("city")
    one_plan = bool(city and city["one_plan"])
    for feeder, alone in _feeder_results(results, [feeder for feeder in rankings.values() if feeder.link]):
        yield feeder.link, page.render(alone, "feeder.html", feeder=feeder, overview=REPORT, one_plan=one_plan)


def _overview(results: Results, rankings: Mapping[str, RankedFeeder]) -> str:
    summary, links = results.summary, {name: ranked.link for name, ranked in rankings.items()}
    listed, count = totals.tightest_first(results.shared)
    return page.render(
        results,
        "city.html",
        links,
        total_chart=time_series.draw(totals.total_chart(results.feeders, summary)),
        totals=totals.total_table(summary),
        coordination=totals.coordination(summary),
        by_mismatch=mismatch_table(rankings),
        by_stress=stress_table(rankings),
        shared=totals.shared_table(listed, count) if listed else None,
        shared_charts=list(map(time_series.draw, totals.shared_charts(listed, summary))),
        feeder_table=tables.feeder_table(results.feeders, links, summary),
        paged=sum(bool(ranked.link) for ranked in rankings.values()),
    )


def _feeder_results(results: Results, feeders: list[RankedFeeder]) -> Iterator[tuple[RankedFeeder, Results]]:
    """Yield each feeder with its results, as if it had run alone. Each table is indexed once for all of them."""
    indexed = {
        name: (table, table.groupby("feeder", observed=True).indices)
        for name in ("feeders", "sessions", "plans", *_OPTIONAL_TABLES)
        if (table := getattr(results, name)) is not None
    }
    for feeder in feeders:
        cut = {name: table.iloc[rows.get(feeder.name, [])] for name, (table, rows) in indexed.items()}
        present = {name: table for name, table in cut.items() if len(table) or name not in _OPTIONAL_TABLES}
        if results.extremes is not None:
            present["extremes"] = feeder_extremes(results.extremes, feeder.name)
        if results.geometry is not None:
            present["geometry"] = results.geometry[results.geometry.name == feeder.name]
        summary = _feeder_summary(results.summary, feeder, cut)
        yield feeder, Results(**present, devices=None, issued=pd.DataFrame(), summary=summary)


def _feeder_summary(summary: dict[str, Any], feeder: RankedFeeder, cut: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """Return one feeder's summary. The figures that only the whole run has are blank."""
    rows, name = cut["feeders"], feeder.name
    step_h, batteries = summary["study"]["step_s"] / 3600, set(cut["circuits"].device if "circuits" in cut else ())
    return {
        **summary,
        **dict.fromkeys(["city", "baselines", "expected_tracking_ratio", "promised_tracking_ratio"]),
        **feeder.figures,
        "feeders": {name: feeder.figures},
        "cars": car_figures(cut["sessions"]),
        "circuits": {battery: entry for battery, entry in summary["circuits"].items() if battery in batteries},
        **curtailment_figures(rows, step_h),
        "generated_kwh": -step_h * rows.generator_kw.sum(),
        "failed": {name: summary["failed"][name]} if name in summary["failed"] else {},
        "left_out_kwh": 0.0,
        "unsupplied_kw": 0.0,
        "unsupplied_generation_kw": 0.0,
        "forecast": dict.fromkeys(summary["forecast"]),
        "warnings": [
            entry.removeprefix(f"{name}: ")
            for entry in summary["warnings"]
            if entry.startswith((f"{name}: ", f"{name} failed: "))
        ],
    }
