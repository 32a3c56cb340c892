"""The tables of a run's report, as text."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from codispatch.report import text
from codispatch.report.metrics import SHORT_KWH
from codispatch.report.run.control import revises
from codispatch.report.run.verdicts import over_limit_text

_MAX_CARS, _MAX_PLANS = 5, 24
RIGHT_COVERAGE = 0.8
"""Of the band between a forecast's 10 % and 90 % quantiles."""


@dataclass(frozen=True)
class Cell:
    """One cell of a table. `aside` stands beneath the value, such as the figure without control."""

    value: str
    aside: str = ""
    fault: bool = False
    wraps: bool = False
    link: str = ""  # to another page


@dataclass(frozen=True)
class TextTable:
    """A table of text. The first `words` columns are aligned left, and the last `references` rows are set apart."""

    head: list[str]
    rows: list[list[Cell]]
    words: int
    note: str = ""
    references: int = 0

    @classmethod
    def of_columns(cls, columns: dict[str, list[Cell]], words: int, note: str, references: int = 0) -> "TextTable":
        """Return the table with these columns, by their titles."""
        return cls(list(columns), [list(row) for row in zip(*columns.values(), strict=True)], words, note, references)


def compared_cells(texts: list[str]) -> list[Cell]:
    """Return a cell for each two texts: a figure with control, and beneath it the one without."""
    return [Cell(controlled, without) for controlled, without in zip(texts[::2], texts[1::2], strict=True)]


def fault_cells(counts: Iterable[float]) -> list[Cell]:
    """Return a cell for each count of faults, which is marked unless it is zero."""
    return [Cell(text.number(count, 0), fault=count > 0) for count in counts]


def _diverged(feeders: pd.DataFrame) -> dict[str, list[int]]:
    """Count each feeder's steps without figures: with control, and without."""
    counts = feeders[["actual_kw", "uncontrolled_kw"]].isna().groupby(feeders.feeder, sort=False).sum()
    return dict(zip(counts.index, counts.to_numpy().tolist(), strict=True))


def worst_first(feeders: pd.DataFrame, summary: dict[str, Any]) -> list[str]:
    """Order the feeders by their steps that diverged or broke a limit, and then by their energy off plan."""
    diverged = _diverged(feeders)

    def trouble(name: str) -> tuple[int, float]:
        figures = summary["feeders"][name]
        return diverged[name][0] + figures["over_limit_steps"], figures["mismatch_kwh"] or 0

    return sorted(diverged, key=trouble, reverse=True)


def feeder_table(feeders: pd.DataFrame, links: dict[str, str], summary: dict[str, Any]) -> TextTable:
    """Tabulate every feeder's main figures, with and without control. `links` has the path of each one's page."""
    names, diverged = worst_first(feeders, summary), _diverged(feeders)
    figures = [side for name in names for side in (summary["feeders"][name], summary["feeders"][name]["uncontrolled"])]

    def over_limit_cell(name: str) -> Cell:
        feeder = summary["feeders"][name]
        broken = feeder["over_limit_steps"], feeder["uncontrolled"]["over_limit_steps"]
        controlled, without = map(over_limit_text, broken, diverged[name])
        return Cell(controlled, without, fault=broken[0] > 0)

    diverged_steps = [diverged[name] for name in names]
    costs = text.money(summary["study"]["currency"], *(side["comparable_cost"] for side in figures))
    columns = {
        "Feeder": [Cell(name, link=links[name]) for name in names],
        "Steps on plan": compared_cells([text.share(side["tracking_ratio"]) for side in figures]),
        "Energy off plan": compared_cells(text.alike("kWh", *(side["mismatch_kwh"] for side in figures))),
        "Peak import": compared_cells(text.alike("kW", *(side["peak_import_kw"] for side in figures))),
        "Comparable cost": compared_cells(costs),
        "Over a limit": [over_limit_cell(name) for name in names],
        "Diverged": [Cell(f"{steps:,}", f"{without:,}", fault=steps > 0) for steps, without in diverged_steps],
    }
    return TextTable.of_columns(columns, 1, "The worst come first. Beneath each figure is the one without control.")


def imbalance_table(summary: dict[str, Any]) -> TextTable:
    """Tabulate the mismatch as a balancing market would settle it."""

    def row(label: str, key: str, unit: str = "kWh") -> list[Cell]:
        values = summary[key], summary["uncontrolled"].get(key)
        shown = text.alike(unit, *values) if unit else text.money(summary["study"]["currency"], *values)
        return [Cell(label), *map(Cell, shown)]

    rows = [
        row("Energy off plan, step by step", "mismatch_kwh"),
        row("Netted within each hour: above the plan", "up_regulation_kwh"),
        row("Netted within each hour: below the plan", "down_regulation_kwh"),
        row("Netted within each hour: both, per day", "daily_net_mismatch_kwh"),
        row("98 % of the hours stay within", "hourly_net_mismatch_p98_kwh"),
        row("Imbalance cost per day", "daily_imbalance_cost", ""),
    ]
    note = "After Stai et al. (2020), (15) to (18). Each feeder is netted by itself."
    if revises(summary["study"]):
        rows += [
            row("Energy off the day-ahead plan", "day_ahead_mismatch_kwh"),
            row("Avoided by changing the commitment", "avoided_mismatch_kwh"),
            row("Commitment moved by", "revised_kwh"),
        ]
        note += " The last three set this run against its first commitment. They are no second run without re-dispatch."
    return TextTable(["Figure", "With control", "Without control"], rows, 1, note)


def forecast_table(scored: dict[str, dict[str, float | None]]) -> TextTable:
    """Tabulate the scores of forecasts, which `scored` has by name, as a summary gives them."""
    rows = [
        [
            Cell(name, wraps=True),
            Cell(text.quantity(None if scores["skill"] is None else 100 * scores["skill"], "%", 1)),
            *(Cell(text.share(scores[score])) for score in ("coverage", "energy_coverage")),
            *map(Cell, text.alike("kW", scores["mae_kw"], scores["pinball_kw"])),
        ]
        for name, scores in scored.items()
    ]
    note = (
        "Skill is how far the pinball loss is below that of a baseline: the last 28 days at the same time of day. "
        f"Coverage is how often the net load lay between the 10\u00a0% and 90\u00a0% quantiles; "
        f"{100 * RIGHT_COVERAGE:g} % is right."
    )
    return TextTable(["Forecast", "Skill", "Coverage", "Energy coverage", "Mean error", "Pinball loss"], rows, 1, note)


def solver_counts(plans: pd.DataFrame) -> list[str]:
    """Say how many plans each solver finished, since the table of plans may leave a fallback out."""
    return [f"{solver} ({text.count(count, 'plan')})" for solver, count in plans.solver.value_counts().items()]


def short_car_table(sessions: pd.DataFrame, timezone: str) -> TextTable | None:
    """Tabulate the cars that lacked most energy, or return None if none left short."""
    if sessions.empty:
        return None
    ended = sessions[sessions.ended].assign(short_kwh=lambda cars: cars.wanted_kwh - cars.delivered_kwh)
    short = ended[ended.short_kwh > SHORT_KWH].sort_values("short_kwh", ascending=False, kind="stable")
    rows = [
        [
            Cell(str(car.device)),
            Cell(str(car.charger)),
            *(Cell(text.moment(when.tz_convert(timezone))) for when in (car.arrival, car.departure)),
            *(Cell(text.quantity(kwh, "kWh")) for kwh in (car.wanted_kwh, car.delivered_kwh)),
            Cell(text.quantity(car.short_kwh, "kWh"), fault=True),
        ]
        for car in short.head(_MAX_CARS).itertuples()
    ]
    head = ["Device", "Charger", "Arrival", "Departure", "Wanted", "Delivered", "Short by"]
    note = f"The {_MAX_CARS} that lacked most. sessions.parquet has every car." if len(short) > _MAX_CARS else ""
    return TextTable(head, rows, 5, note) if rows else None


def plan_table(plans: pd.DataFrame, timezone: str) -> TextTable | None:
    """Tabulate how the plans were solved. Of many plans, those that fell short or did not converge come first."""
    if plans.empty:
        return None
    note, revised = "", (plans.kind != "day").any()
    if len(plans) > _MAX_PLANS:
        short = (plans.undeliverable_kwh > SHORT_KWH) | (plans.unmet_kwh > SHORT_KWH) | (plans.over_limit_steps > 0)
        faults = short.astype(int) + 2 * ~plans.converged
        note = (
            f"{_MAX_PLANS} of {len(plans):,} plans, of which {(faults > 0).sum():,} fell short or did not converge; "
            "any such come first. plans.parquet has them all."
        )
        plans = plans.iloc[(-faults).to_numpy().argsort(kind="stable")[:_MAX_PLANS]]
    rows = [
        [
            Cell(str(plan.feeder)),
            *([Cell(plan.kind, plan.cause)] if revised else []),
            *(Cell(text.moment(when.tz_convert(timezone))) for when in (plan.issued, plan.start)),
            Cell("yes" if plan.converged else "no", fault=not plan.converged),
            Cell(plan.solver, wraps=True),
            Cell(text.MISSING if pd.isna(plan.optimality_gap) else f"{plan.optimality_gap:.0e}".removesuffix("e+00")),
            Cell(f"{plan.scenarios:,}"),
            Cell(f"{plan.passes:,}"),
            Cell(text.quantity(plan.gap_kw, "kW")),
            *(
                Cell(text.quantity(kwh, "kWh"), fault=kwh > SHORT_KWH)
                for kwh in (plan.undeliverable_kwh, plan.unmet_kwh)
            ),
            Cell(f"{plan.over_limit_steps:,}", fault=plan.over_limit_steps > 0),
        ]
        for plan in plans.itertuples()
    ]
    words = ["Feeder", *(["Kind and cause"] if revised else []), "Issued", "From", "Converged", "Solver"]
    numbers = ["Optimal within", "Scenarios", "Passes", "Gap", "Undeliverable", "Unmet", "At risk"]
    return TextTable(words + numbers, rows, len(words), note)
