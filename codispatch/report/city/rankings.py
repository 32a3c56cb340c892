"""Rank several feeders by their mismatch and their grid stress, and choose those that get a page."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import pandas as pd

from codispatch.report import text
from codispatch.report.tables import Cell, TextTable

MAX_PAGES = 100
"""Of more feeders than this, only the worst get a page of their own."""
PAGES = "report-pages"
PAGE_NAME = re.compile(r"feeder-\d+(-[a-z0-9-]+)?\.html")
_MAX_RANKED = 10
_EXTREMES = {"min_voltage_pu": "min", "max_voltage_pu": "max", "max_loading_percent": "max", "actual_kw": "min"}


@dataclass(frozen=True)
class RankedFeeder:
    """One feeder's place in the rankings.

    `stress` is the largest share of any limit that it used, or None if it has no limit, and `cause` names that limit.
    """

    name: str
    figures: dict[str, Any]
    stress: float | None
    cause: str
    diverged: int
    link: str = ""

    @property
    def broken(self) -> int:
        return int(self.figures["over_limit_steps"])

    @property
    def stress_text(self) -> str:
        return text.quantity(None if self.stress is None else 100 * self.stress, "%", 0)

    @property
    def trouble(self) -> str:
        counts = {"over a limit": self.broken, "without figures": self.diverged}
        return ", ".join(f"{text.count(steps, 'step')} {words}" for words, steps in counts.items() if steps)


def rank_feeders(feeders: pd.DataFrame, summary: dict[str, Any]) -> dict[str, RankedFeeder]:
    """Return every feeder's figures, in the order of the results. Pages go to the worst of both rankings in turn."""
    groups = feeders.groupby("feeder", sort=False)
    extremes = groups.agg(_EXTREMES).assign(diverged=groups.size() - groups.actual_kw.count())
    unlinked = {}
    for name, worst in extremes.to_dict("index").items():
        figures = summary["feeders"][name]
        shares = [pair for pair in _shares(worst, figures) if pd.notna(pair[0])]
        stress, cause = max(shares, default=(None, ""))
        unlinked[str(name)] = RankedFeeder(str(name), figures, stress, cause, int(worst["diverged"]))
    in_turn = chain.from_iterable(zip(by_stress(unlinked), by_mismatch(unlinked), strict=True))
    paged = set(list(dict.fromkeys(feeder.name for feeder in in_turn))[:MAX_PAGES])
    return {
        name: replace(feeder, link=f"{PAGES}/{_page_name(number, name)}") if name in paged else feeder
        for number, (name, feeder) in enumerate(unlinked.items(), start=1)
    }


def _shares(worst: Mapping[Any, float], figures: dict[str, Any]) -> Iterator[tuple[float, str]]:
    """Yield the share of each limit that a feeder used. A voltage counts from the middle of its band."""
    limits = figures["limits"]
    if limit := limits["max_loading_percent"]:
        loading = worst["max_loading_percent"]
        yield loading / limit, f"loading {text.quantity(loading, '%', 0)}"
    if (low := limits["min_voltage_pu"]) and (high := limits["max_voltage_pu"]) and low < high:
        for voltage_pu in (worst["min_voltage_pu"], worst["max_voltage_pu"]):
            yield abs(2 * voltage_pu - low - high) / (high - low), f"voltage {text.quantity(voltage_pu, 'pu', 3)}"
    for way, peak_kw in (("import", figures["peak_import_kw"]), ("export", -worst["actual_kw"])):
        if (limit_kw := limits[f"{way}_kw"]) and peak_kw is not None:
            yield max(peak_kw, 0) / limit_kw, f"{way} {text.amount(max(peak_kw, 0), 'kW')}"


def page_paths(feeders: Collection[str]) -> list[str]:
    """The paths in a results folder that the pages of a run with these feeders may take."""
    paths = [f"{PAGES}/{_page_name(number, name)}" for number, name in enumerate(feeders, start=1)]
    return paths if len(feeders) > 1 else []


def _page_name(number: int, name: str) -> str:
    """Name a feeder's page. The number keeps it unique, and the rest is safe in any file system and link."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    words = "-".join(re.findall("[a-z0-9]+", plain))[:40].rstrip("-")
    return f"feeder-{number}{'-' * bool(words)}{words}.html"


def by_mismatch(rankings: Mapping[str, RankedFeeder]) -> list[RankedFeeder]:
    """Order the feeders by their energy off plan, the largest first."""
    return sorted(rankings.values(), key=lambda feeder: -(feeder.figures["mismatch_kwh"] or 0))


def by_stress(rankings: Mapping[str, RankedFeeder]) -> list[RankedFeeder]:
    """Order the feeders by their steps over a limit or without figures, and then by their stress."""
    return sorted(rankings.values(), key=lambda feeder: (-feeder.broken - feeder.diverged, -(feeder.stress or 0)))


def mismatch_table(rankings: Mapping[str, RankedFeeder]) -> TextTable:
    """Tabulate the feeders that are furthest from their plans."""
    worst = by_mismatch(rankings)[:_MAX_RANKED]
    sides = [side for feeder in worst for side in (feeder.figures, feeder.figures["uncontrolled"])]
    amounts = text.alike("kWh", *(side["mismatch_kwh"] for side in sides))
    total_kwh = sum(feeder.figures["mismatch_kwh"] or 0 for feeder in rankings.values())
    rows = [
        [
            Cell(feeder.name, link=feeder.link),
            Cell(controlled),
            Cell(without),
            Cell(text.share((feeder.figures["mismatch_kwh"] or 0) / total_kwh if total_kwh else None)),
        ]
        for feeder, controlled, without in zip(worst, amounts[::2], amounts[1::2], strict=True)
    ]
    return TextTable(["Feeder", "Energy off plan", "Without control", "Share of all"], rows, 1)


def stress_table(rankings: Mapping[str, RankedFeeder]) -> TextTable:
    """Tabulate the most stressed feeders."""
    rows = [
        [
            Cell(feeder.name, link=feeder.link),
            Cell(feeder.cause or text.MISSING),
            Cell(feeder.stress_text, fault=feeder.broken > 0),
            Cell(
                f"{feeder.broken:,}", f"{feeder.diverged:,} unknown" * bool(feeder.diverged), fault=bool(feeder.trouble)
            ),
        ]
        for feeder in by_stress(rankings)[:_MAX_RANKED]
    ]
    note = (
        "Stress is the largest share of a limit that was used in any step: of a rating, of the way from the middle of "
        "the voltage band to its edge, or of the feeder's own import or export limit. Where limits differ within a "
        "feeder, the strictest counts."
    )
    return TextTable(["Feeder", "Nearest to a limit", "Stress", "Steps over"], rows, 2, note)
