"""How each of several feeders stands: its mismatch, its grid stress, and the page that it gets."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import pandas as pd

from codispatch.report import text
from codispatch.report.tables import Cell, Table

MAX_PAGES = 100
"""Of more feeders than this, only the worst get a page of their own."""
PAGES = "report-pages"
PAGE_NAME = re.compile(r"feeder-\d+(-[a-z0-9-]+)?\.html")
LEVELS = ("Under 25 %", "25 to 50 %", "50 to 75 %", "75 % or more", "A limit was broken")
"""Of stress, as the map colours it."""
_MAX_RANKED = 10
_EXTREMES = {"min_voltage_pu": "min", "max_voltage_pu": "max", "max_loading_percent": "max", "actual_kw": "min"}


@dataclass(frozen=True)
class Standing:
    """`stress` is the largest share of any limit that was used, and `cause` says of which. None without a limit."""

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
    def level(self) -> int | None:
        """An index of `LEVELS`. A feeder that lacks steps has none, unless the others broke a limit."""
        if self.broken:
            return len(LEVELS) - 1
        return None if self.diverged or self.stress is None else min(int(4 * self.stress), len(LEVELS) - 2)

    @property
    def stress_text(self) -> str:
        return text.quantity(None if self.stress is None else 100 * self.stress, "%", 0)

    @property
    def trouble(self) -> str:
        counts = {"over a limit": self.broken, "without figures": self.diverged}
        return ", ".join(f"{text.count(steps, 'step')} {words}" for words, steps in counts.items() if steps)


def standings_of(feeders: pd.DataFrame, summary: dict[str, Any]) -> dict[str, Standing]:
    """In the order of the results. Pages go to the worst of both rankings in turn."""
    groups = feeders.groupby("feeder", sort=False)
    extremes = groups.agg(_EXTREMES).assign(diverged=groups.size() - groups.actual_kw.count())
    found = {}
    for name, worst in extremes.to_dict("index").items():
        figures = summary["feeders"][name]
        shares = [pair for pair in _shares(worst, figures) if pd.notna(pair[0])]
        stress, cause = max(shares, default=(None, ""))
        found[str(name)] = Standing(str(name), figures, stress, cause, int(worst["diverged"]))
    in_turn = chain.from_iterable(zip(by_stress(found), by_mismatch(found), strict=True))
    paged = set(list(dict.fromkeys(own.name for own in in_turn))[:MAX_PAGES])
    return {
        name: replace(own, link=f"{PAGES}/{_page_name(number, name)}") if name in paged else own
        for number, (name, own) in enumerate(found.items(), start=1)
    }


def _shares(worst: Mapping[Any, float], figures: dict[str, Any]) -> Iterator[tuple[float, str]]:
    """A voltage uses its limit by its distance from the middle of the band."""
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
    """The number keeps it unique, and the rest holds nothing that a file system or a link could misread."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    words = "-".join(re.findall("[a-z0-9]+", plain))[:40].rstrip("-")
    return f"feeder-{number}{'-' * bool(words)}{words}.html"


def by_mismatch(standings: Mapping[str, Standing]) -> list[Standing]:
    return sorted(standings.values(), key=lambda own: -(own.figures["mismatch_kwh"] or 0))


def by_stress(standings: Mapping[str, Standing]) -> list[Standing]:
    return sorted(standings.values(), key=lambda own: (-own.broken - own.diverged, -(own.stress or 0)))


def mismatch_table(standings: Mapping[str, Standing]) -> Table:
    worst = by_mismatch(standings)[:_MAX_RANKED]
    sides = [side for own in worst for side in (own.figures, own.figures["uncontrolled"])]
    amounts = text.alike("kWh", *(side["mismatch_kwh"] for side in sides))
    total_kwh = sum(own.figures["mismatch_kwh"] or 0 for own in standings.values())
    rows = [
        [
            Cell(own.name, link=own.link),
            Cell(controlled),
            Cell(without),
            Cell(text.share((own.figures["mismatch_kwh"] or 0) / total_kwh if total_kwh else None)),
        ]
        for own, controlled, without in zip(worst, amounts[::2], amounts[1::2], strict=True)
    ]
    return Table(["Feeder", "Energy off plan", "Without control", "Share of all"], rows, 1)


def stress_table(standings: Mapping[str, Standing]) -> Table:
    rows = [
        [
            Cell(own.name, link=own.link),
            Cell(own.cause or text.MISSING),
            Cell(own.stress_text, fault=own.broken > 0),
            Cell(f"{own.broken:,}", f"{own.diverged:,} unknown" * bool(own.diverged), fault=bool(own.trouble)),
        ]
        for own in by_stress(standings)[:_MAX_RANKED]
    ]
    note = (
        "Stress is the largest share of a limit that was used in any step: of a rating, of the way from the middle of "
        "the voltage band to its edge, or of the feeder's own import or export limit. Where limits differ within a "
        "feeder, the strictest counts."
    )
    return Table(["Feeder", "Nearest to a limit", "Stress", "Steps over"], rows, 2, note)
