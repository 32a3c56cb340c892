"""The report of several feeders: an overview, and a page for each of the worst."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from codispatch.model.results import Results
from codispatch.report import tables
from codispatch.report.city import totals
from codispatch.report.city.rankings import LEVELS, RankedFeeder, mismatch_table, rank_feeders, stress_table
from codispatch.report.metrics import car_figures
from codispatch.report.plots import time_series
from codispatch.report.plots.maps import maps_of
from codispatch.report.run import page

REPORT = "report.html"


def pages(results: Results) -> Iterator[tuple[str, str]]:
    """Yield the pages of any run one at a time, each with its path in the results folder."""
    if len(results.summary["feeders"]) == 1:
        yield REPORT, page.render(results)
        return
    rankings = rank_feeders(results.feeders, results.summary)
    yield REPORT, _overview(results, rankings)
    cut, city = _ByFeeder(results), results.summary.get("city")
    common = {"overview": REPORT, "one_plan": bool(city and city["one_plan"])}
    for feeder in rankings.values():
        if feeder.link:
            yield feeder.link, page.render(cut.results_of(feeder), "feeder.html", feeder=feeder, **common)


def _overview(results: Results, rankings: Mapping[str, RankedFeeder]) -> str:
    summary, (maps, map_note) = results.summary, maps_of(results.geometry, rankings)
    listed, count = totals.tightest_first(results.shared)
    return page.render(
        results,
        "city.html",
        total_chart=time_series.draw(totals.total_chart(results.feeders, summary)),
        totals=totals.total_table(summary),
        coordination=totals.coordination(summary),
        maps=maps,
        map_note=map_note,
        levels=LEVELS,
        by_mismatch=mismatch_table(rankings),
        by_stress=stress_table(rankings),
        shared=totals.shared_table(listed, count) if listed else None,
        shared_charts=list(map(time_series.draw, totals.shared_charts(listed, summary))),
        feeder_table=tables.feeder_table(
            results.feeders, {name: ranked.link for name, ranked in rankings.items()}, summary
        ),
        paged=sum(bool(ranked.link) for ranked in rankings.values()),
    )


class _ByFeeder:
    """Cuts single feeders' results out of a run's. Each table is indexed once, however many feeders are cut."""

    def __init__(self, results: Results) -> None:
        self._summary = results.summary
        named = {
            table_name: getattr(results, table_name)
            for table_name in ("feeders", "sessions", "plans", "ticks", "circuits", "groups")
        }
        self._tables = {
            name: (table, table.groupby("feeder", observed=True).indices)
            for name, table in named.items()
            if table is not None
        }

    def results_of(self, feeder: RankedFeeder) -> Results:
        """Return one feeder's results, as if it had run alone."""
        cut = {name: table.iloc[rows.get(feeder.name, [])] for name, (table, rows) in self._tables.items()}
        present = {name: cut[name] for name in ("ticks", "circuits", "groups") if len(cut.get(name, ()))}
        results = Results(
            cut["feeders"], None, cut["sessions"], cut["plans"], pd.DataFrame(), self._summary_of(feeder, cut)
        )
        return replace(results, **present)

    def _summary_of(self, feeder: RankedFeeder, cut: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
        """Return one feeder's summary. The figures that only the whole run has are blank."""
        summary, rows, name = self._summary, cut["feeders"], feeder.name
        step_h, batteries = summary["study"]["step_s"] / 3600, set(cut["circuits"].device if "circuits" in cut else ())
        failed = {name: summary["failed"][name]} if name in summary["failed"] else {}
        return (
            summary
            | dict.fromkeys(["city", "baselines", "expected_tracking_ratio", "promised_tracking_ratio"])
            | feeder.figures
            | {
                "feeders": {name: feeder.figures},
                "cars": car_figures(cut["sessions"]),
                "circuits": {battery: entry for battery, entry in summary["circuits"].items() if battery in batteries},
                "curtailed_kwh": step_h * rows.curtailed_kw.sum(),
                "generated_kwh": -step_h * rows.generator_kw.sum(),
                "failed": failed,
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
        )
