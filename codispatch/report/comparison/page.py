"""The page of a comparison. The terminal shares its answers and its table."""

from typing import Any

import pandas as pd

from codispatch.report import text
from codispatch.report.comparison.answers import answers, per_day
from codispatch.report.comparison.plots import forecasts, plots
from codispatch.report.comparison.runs import VARIANT, judged
from codispatch.report.metrics import SHORT_KWH
from codispatch.report.plots.xy import sketch
from codispatch.report.tables import Cell, TextTable, fault_cells, forecast_table
from codispatch.report.templates import environment


def render(runs: pd.DataFrame, summary: dict[str, Any]) -> str:
    """Return the page. The same comparison always gives the same page."""
    runs = judged(runs)
    warnings, other_warnings = split_warnings(runs, summary)
    scored = forecasts(runs, summary)
    unknown = {stage: "varied" for stage in ("forecast", "plan", "track", "disperse") if not summary["study"][stage]}
    template = environment().get_template("comparison.html")
    return template.render(
        summary=summary,
        study=summary["study"] | unknown | ({"network": "varied"} if "network" in summary["varied"] else {}),
        variants=int((runs.kind == VARIANT).sum()),
        answers=answers(runs, summary),
        warnings=warnings,
        other_warnings=other_warnings,
        sketches=[sketch(plot) for plot in plots(runs, scored, summary)],
        runs=run_table(runs, summary),
        forecasts=forecast_table(scored) if scored else None,
    )


def split_warnings(runs: pd.DataFrame, summary: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Split the warnings into those of the comparison and of the runs that won or failed, and those of the rest."""
    chosen = {summary["cheapest"], summary["most_reliable"], *runs.run[runs.failed]}
    named = [(run["run"], f"{run['run']}: {warning}") for run in summary["run_warnings"] for warning in run["warnings"]]
    first, other = ([words for name, words in named if (name in chosen) == wanted] for wanted in (True, False))
    return [*summary["warnings"], *first], other


def run_table(runs: pd.DataFrame, summary: dict[str, Any]) -> TextTable:
    """Tabulate judged runs. A column that would hold nothing but zeros and blanks is left out."""
    days = runs.simulated_days if per_day(runs) else 1

    def money(values: pd.Series) -> list[Cell]:
        return [Cell(words) for words in text.money("", *(values / days))]

    def powers(values: pd.Series) -> list[Cell]:
        return [Cell(text.number(value, 0 if values.abs().max() >= 1000 else 1)) for value in values]

    def energies(values: pd.Series) -> list[Cell]:
        return powers(values / days)

    def promised(values: pd.Series) -> list[Cell]:
        pairs = zip(values, runs.broke_promise, strict=True)
        return [Cell("× " * broken + text.share(value), fault=broken) for value, broken in pairs]

    variant = runs.kind == VARIANT
    columns = {
        "#": [Cell(str(number) if is_variant else "") for number, is_variant in variant.items()],
        "Run": [Cell(name, wraps=True) for name in runs.run],
        "Comparable cost": money(runs.comparable_cost),
        "On plan": [
            Cell("failed", fault=True) if run.failed else Cell(text.share(run.tracking_ratio))
            for run in runs.itertuples()
        ],
    }
    for title, cells, values in (
        ("Promised", promised, runs.promised_tracking_ratio),
        ("Off plan, kWh", energies, runs.mismatch_kwh),
        ("Revised, kWh", energies, runs.revised_kwh),
        ("Imbalance cost", money, runs.imbalance_cost),
        ("Demand charge", money, runs.demand_cost),
        ("Generation cost", money, runs.generation_cost),
        ("Battery wear", money, runs.wear_cost),
        ("Total cost", money, runs.total_cost),
        ("Peak, kW", powers, runs.peak_import_kw),
        ("Change in store, kWh", energies, runs.stored_change_kwh),
        ("Undelivered, kWh", energies, runs.undelivered_kwh),
        ("Still to charge, kWh", energies, runs.outstanding_kwh),
        ("Saving", money, runs.saving),
        ("Above perfect", money, runs.above_perfect),
        ("Over a limit", fault_cells, runs.over_limit_steps),
        ("Ticks over a battery limit", fault_cells, runs.over_limit_ticks),
        ("Cars short", fault_cells, runs.cars_short),
        ("Unsupplied, kW", powers, runs.unsupplied_kw),
        ("Diverged", fault_cells, runs.diverged_steps),
    ):
        if (values.abs() > SHORT_KWH).any() or title in ("Off plan, kWh", "Total cost"):
            columns[title] = cells(values)
    return TextTable.of_columns(columns, 2, _table_note(runs, summary), references=int((~variant).sum()))


def _table_note(runs: pd.DataFrame, summary: dict[str, Any]) -> str:
    currency = summary["study"]["currency"]
    cars = " and the energy that cars lack" * bool((runs.undelivered_kwh + runs.outstanding_kwh > SHORT_KWH).any())
    return (
        f"Sums are {'per day' if per_day(runs) else 'over the run'}{f', and costs in {currency}' if currency else ''}. "
        f"The comparable cost adds to the total the worth of the change of stored energy{cars}. "
        "The saving is on no control. Both it and the distance to perfect foresight are of the "
        f"comparable cost, against each variant's own references."
        f"{' × marks a broken promise.' * bool(runs.broke_promise.any())}"
    )
