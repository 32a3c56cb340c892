"""The progress bar, and the summary after a run."""

import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

if TYPE_CHECKING:
    from codispatch.model.results import Results
    from codispatch.report.tables import Table
    from codispatch.studies.sizing.command import Sizing

_ASSUMPTIONS_SHOWN = 5
PLAIN = str.maketrans({"\u00a0": " ", "−": "-", "–": "-", "✓": "*", "±": None, "≥": ">=", "≤": "<="})
"""For the page's signs, which not every terminal has."""


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """On standard error. Where that is no terminal, a line for every tenth of the run."""
    console = Console(stderr=True)
    if not console.is_terminal:
        tenths: set[int] = set()

        def line(doing: str, share: float) -> None:
            if share and int(10 * share) not in tenths:
                tenths.add(int(10 * share))
                print(f"{share:4.0%} {doing}", file=sys.stderr)

        yield line
        return
    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TextColumn("{task.description}"))
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("Starting", total=1)
        yield lambda doing, share: bar.update(task, description=doing, completed=share)


def verdict_lines(results: "Results") -> list[str]:
    """Give the three answers at the top of a run's report, a line for each."""
    from codispatch.report.run.verdicts import cards

    return [*(f"{card.question} {card.verdict}".translate(PLAIN) for card in cards(results)), ""]


def summary_lines(summary: dict[str, Any]) -> list[str]:
    from codispatch.report.metrics import as_committed
    from codispatch.report.run.control import revises
    from codispatch.report.run.verdicts import over_limit_text

    committed = as_committed(summary)
    sides = committed, committed["uncontrolled"]
    over_limit = [over_limit_text(side["over_limit_steps"], side["diverged_steps"]).translate(PLAIN) for side in sides]

    def row(label: str, key: str, spec: str) -> str:
        cells = ["-" if side[key] is None else format(side[key], spec) for side in sides]
        return f"{label:<26}{cells[0]:>14}{cells[1]:>14}"

    currency, cars = summary["study"]["currency"], summary["cars"]
    expected = committed["expected_tracking_ratio"]
    lines = [
        f"{'':<26}{'controlled':>14}{'uncontrolled':>14}",
        row("Mismatch, kWh", "mismatch_kwh", ",.1f"),
        row("  netted hourly, kWh a day", "daily_net_mismatch_kwh", ",.1f"),
        row("Largest error, kW", "max_error_kw", ",.1f"),
        row("Steps on plan", "tracking_ratio", ".1%"),
        *([] if expected is None else [f"{'  expected by the plans':<26}{expected:>14.1%}"]),
        row(f"Total cost, {currency}" if currency else "Total cost", "total_cost", ",.2f"),
        row("  of which imbalance", "imbalance_cost", ",.2f"),
        *([row("  of which generation", "generation_cost", ",.2f")] if summary["generation_cost"] else []),
        row("Comparable cost", "comparable_cost", "z,.2f"),
        row("Peak import, kW", "peak_import_kw", ",.1f"),
        f"{'Steps over a limit':<26}{over_limit[0]:>14}{over_limit[1]:>14}",
        *([row("Steps that diverged", "diverged_steps", ",")] if any(side["diverged_steps"] for side in sides) else []),
    ]
    if revises(summary["study"]) and summary["revised_kwh"] is not None:
        lines.append(
            f"Re-dispatch moved the commitment by {summary['revised_kwh']:,.1f} kWh. This run is "
            f"{summary['day_ahead_mismatch_kwh']:,.1f} kWh off its day-ahead plan, of which the changes avoided "
            f"{summary['avoided_mismatch_kwh']:z,.1f}."
        )
    lines += _control_lines(summary)
    if cars["count"]:
        lines.append(f"Cars filled: {cars['count'] - cars['short']:,} of {cars['count']:,}")
    if round(summary["curtailed_kwh"], 1):
        lines.append(f"PV curtailed: {summary['curtailed_kwh']:,.1f} kWh")
    if summary["pandapower_steps"]:
        lines.append(
            f"pandapower checked {summary['pandapower_steps']:,} load flows: the largest gap is "
            f"{summary['pandapower_gap_kw']:.1g} kW and {summary['pandapower_gap_pu']:.1g} pu"
        )
    if summary["baselines"]:
        lines += _baseline_lines(summary)
    return lines + notes(summary["assumptions"], summary["warnings"])


def _baseline_lines(summary: dict[str, Any]) -> list[str]:
    from codispatch.report.run import charging_site as operator

    answers = [line for pair in operator.findings(summary) for line in textwrap.wrap(" ".join(pair), 100)]
    return [line.translate(PLAIN) for line in ("", *aligned(operator.way_table(summary)), "", *answers, "")]


def _control_lines(summary: dict[str, Any]) -> Iterator[str]:
    """The other events and broken limits of circuits are among the warnings."""
    control, study = summary["control"], summary["study"]
    if round(summary["generated_kwh"], 1):
        yield f"Generated: {summary['generated_kwh']:,.1f} kWh"
    if any(fallbacks := control["fallbacks"][1:]):
        yield "Fallbacks 1, 2 and 3 ran in {:,}, {:,} and {:,} of {:,} ticks".format(*fallbacks, control["ticks"])
    if control["out_of_reach"] and study["tick_s"] != study["step_s"]:
        yield f"The target was out of reach in {control['out_of_reach']:,} of {control['ticks']:,} ticks"


def day_plan_lines(summary: dict[str, Any]) -> list[str]:
    from codispatch.report import day_plan as day_plan_page

    lines = [f"Plan for {summary['day']}, from what is known at {day_plan_page.gate_text(summary)}"]
    for name, figures in summary["feeders"].items():
        lines += [f"{name}:"] * (len(summary["feeders"]) > 1)
        for card in day_plan_page.cards(figures, summary):
            lines += [f"  {label:<34}{value:>14}" for label, value in (card.headline, *card.details)]
        lines += textwrap.wrap(f"Will the limits hold? {day_plan_page.limits_verdict(figures, summary)[1]}", 100)
        if not figures["storage_too_small"]:  # That is among the warnings.
            lines += textwrap.wrap(day_plan_page.reliability(figures, summary)[1], 100)
    return [line.translate(PLAIN) for line in (*lines, *notes(summary["assumptions"], summary["warnings"]))]


def sizing_lines(sizing: "Sizing") -> list[str]:
    from codispatch.report import sizing as sizing_page
    from codispatch.report import text

    runs, summary = sizing.runs, sizing.summary
    table = sizing_page.run_table(runs, summary)
    rows = [table.head, *([cell.value for cell in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    lines += textwrap.wrap(table.note, 100)
    for section in sizing_page.sections(runs, summary):
        lines += ["", section.question, *textwrap.wrap(section.definition, 100)]
        for answer in section.answers:
            lines.append(f"  {answer.question}: {answer.headline[1]}")
            lines += [f"    {answer.verdict}", *(f"    {label}: {value}" for label, value in answer.details)]
    warnings, others = sizing_page.split_warnings(summary)
    if others:
        warnings.append(f"The other runs gave {text.count(len(others), 'warning')}, which the report lists.")
    return [line.translate(PLAIN) for line in (*lines, "", *notes(summary["assumptions"], warnings))]


def notes(assumptions: list[str], warnings: list[str]) -> list[str]:
    lines = [f"Assumed: {assumption}" for assumption in assumptions[:_ASSUMPTIONS_SHOWN]]
    if len(assumptions) > _ASSUMPTIONS_SHOWN:
        lines.append(f"Assumed: {len(assumptions) - _ASSUMPTIONS_SHOWN} more things, which the report lists.")
    return [*lines, *(f"Warning: {warning}" for warning in warnings)]


def aligned(table: "Table") -> list[str]:
    """A title's last word goes on a line of its own, which keeps the columns narrow."""
    above, _, below = zip(*(title.rpartition(" ") for title in table.head), strict=True)
    rows = [above, below, *(tuple(cell.value for cell in row) for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if index < table.words else str.rjust for index in range(len(widths))]
    return ["  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)) for row in rows]
