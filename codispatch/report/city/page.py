"""The report of several feeders: an overview, and a page for each of the worst."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from codispatch.model.results import Results
from codispatch.report import tables
from codispatch.report.city import totals as together
from codispatch.report.city.rankings import LEVELS, Standing, mismatch_table, standings_of, stress_table
from codispatch.report.metrics import car_figures
from codispatch.report.plots import time_series as charts
from codispatch.report.plots.maps import maps_of
from codispatch.report.run import page

REPORT = "report.html"


def pages(results: Results) -> Iterator[tuple[str, str]]:
    """The pages of any run, one at a time, each with its path in the results folder."""
    if len(results.summary["feeders"]) == 1:
        yield REPORT, page.render(results)
        return
    standings = standings_of(results.feeders, results.summary)
    yield REPORT, _overview(results, standings)
    cut, city = _ByFeeder(results), results.summary.get("city")
    common = {"overview": REPORT, "one_plan": bool(city and city["one_plan"])}
    for feeder in standings.values():
        if feeder.link:
            yield feeder.link, page.render(cut.results_of(feeder), "feeder.html", feeder=feeder, **common)


def _overview(results: Results, standings: Mapping[str, Standing]) -> str:
    summary, (maps, map_note) = results.summary, maps_of(results.geometry, standings)
    listed, count = together.tightest_first(results.shared)
    return page.render(
        results,
        "city.html",
        total_chart=charts.draw(together.total_chart(results.feeders, summary)),
        totals=together.total_table(summary),
        coordination=together.coordination(summary),
        maps=maps,
        map_note=map_note,
        levels=LEVELS,
        by_mismatch=mismatch_table(standings),
        by_stress=stress_table(standings),
        shared=together.shared_table(listed, count) if listed else None,
        shared_charts=list(map(charts.draw, together.shared_charts(listed, summary))),
        feeder_table=tables.feeder_table(results.feeders, {name: own.link for name, own in standings.items()}, summary),
        paged=sum(bool(own.link) for own in standings.values()),
    )


class _ByFeeder:
    """Cuts one feeder's results out of a run's. Each table is searched once, however many are cut."""

    def __init__(self, results: Results) -> None:
        self._summary = results.summary
        named = {own: getattr(results, own) for own in ("feeders", "sessions", "plans", "ticks", "circuits", "groups")}
        self._tables = {
            name: (table, table.groupby("feeder", observed=True).indices)
            for name, table in named.items()
            if table is not None
        }

    def results_of(self, feeder: Standing) -> Results:
        cut = {name: table.iloc[rows.get(feeder.name, [])] for name, (table, rows) in self._tables.items()}
        present = {name: cut[name] for name in ("ticks", "circuits", "groups") if len(cut.get(name, ()))}
        own = Results(
            cut["feeders"], None, cut["sessions"], cut["plans"], pd.DataFrame(), self._summary_of(feeder, cut)
        )
        return replace(own, **present)

    def _summary_of(self, feeder: Standing, cut: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
        """What only the whole run has is blank."""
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
                "circuits": {battery: own for battery, own in summary["circuits"].items() if battery in batteries},
                "curtailed_kwh": step_h * rows.curtailed_kw.sum(),
                "generated_kwh": -step_h * rows.generator_kw.sum(),
                "failed": failed,
                "unsupplied_kw": 0.0,
                "unsupplied_generation_kw": 0.0,
                "forecast": dict.fromkeys(summary["forecast"]),
                "warnings": [
                    own.removeprefix(f"{name}: ")
                    for own in summary["warnings"]
                    if own.startswith((f"{name}: ", f"{name} failed: "))
                ],
            }
        )
