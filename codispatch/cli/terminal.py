"""The progress bar, and the summaries that the commands print."""

import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from codispatch.model.results import Results
    from codispatch.report.tables import TextTable
    from codispatch.studies.sizing.command import Sizing

_WIDTH = 100
_ASSUMPTIONS_SHOWN = 5
PLAIN = str.maketrans({"\u00a0": " ", "−": "-", "–": "-", "✓": "*", "±": None, "≥": ">=", "≤": "<="})
"""ASCII replacements for the report's typographic signs, which not every terminal has."""


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Yield a function that shows the progress on standard error: as a bar, or as a line for each tenth in a log."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if not console.is_terminal:
        tenths: set[int] = set()

        def print_tenth(activity: str, share: float) -> None:
            if share and int(10 * share) not in tenths:
                tenths.add(int(10 * share))
                print(f"{share:4.0%} {activity}", file=sys.stderr)

        yield print_tenth
        return
    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TextColumn("{task.description}"))
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("Starting", total=1)
        yield lambda activity, share: bar.update(task, description=activity, completed=share)


def verdict_lines(results: "Results") -> list[str]:
    """Return the three answers at the top of a run's report, one line for each."""
    from codispatch.report.run.verdicts import cards

    return [*(f"{card.question} {card.verdict}".translate(PLAIN) for card in cards(results)), ""]


def summary_lines(summary: dict[str, Any]) -> list[str]:
    """Return the summary of a run: its figures beside the uncontrolled ones, then its other results and notes."""
    from codispatch.report.metrics import as_committed
    from codispatch.report.run.control import revises
    from codispatch.report.run.verdicts import curtailment_note, over_limit_text

    committed = as_committed(summary)
    sides = committed, committed["uncontrolled"]
    over_limit = [over_limit_text(side["over_limit_steps"], side["diverged_steps"]).translate(PLAIN) for side in sides]

    def row(label: str, key: str, spec: str) -> str:
        cells = ["-" if side[key] is None else format(side[key], spec) for side in sides]
        return f"{label:<26}{cells[0]:>14}{cells[1]:>14}"

    currency = summary["study"]["currency"]
    cars = summary["cars"]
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
        *([row("  of which battery wear", "wear_cost", ",.2f")] if summary["wear_cost"] else []),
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
    lines += wrapped(curtailment_note(summary).translate(PLAIN))
    if summary["pandapower_steps"]:
        lines.append(
            f"pandapower checked {summary['pandapower_steps']:,} load flows: the largest gap is "
            f"{summary['pandapower_gap_kw']:.1g} kW and {summary['pandapower_gap_pu']:.1g} pu"
        )
    if summary["baselines"]:
        lines += _baseline_lines(summary)
    return lines + notes(summary["assumptions"], summary["warnings"])


def _baseline_lines(summary: dict[str, Any]) -> list[str]:
    """Return the comparison of the run with the simple rules."""
    from codispatch.report.run import baselines

    answers = [line for pair in baselines.findings(summary) for line in wrapped(" ".join(pair))]
    return [line.translate(PLAIN) for line in ("", *table_lines(baselines.way_table(summary)), "", *answers, "")]


def _control_lines(summary: dict[str, Any]) -> Iterator[str]:
    """Yield the lines on generation, fallbacks and missed targets. Other control events are among the warnings."""
    control = summary["control"]
    study = summary["study"]
    if round(summary["generated_kwh"], 1):
        yield f"Generated: {summary['generated_kwh']:,.1f} kWh"
    if any(fallbacks := control["fallbacks"][1:]):
        yield "Fallbacks 1, 2 and 3 ran in {:,}, {:,} and {:,} of {:,} ticks".format(*fallbacks, control["ticks"])
    if control["out_of_reach"] and study["tick_s"] != study["step_s"]:
        yield f"The target was out of reach in {control['out_of_reach']:,} of {control['ticks']:,} ticks"


def day_plan_lines(summary: dict[str, Any]) -> list[str]:
    """Return the summary of a day's plan, feeder by feeder."""
    from codispatch.report import day_plan

    lines = [f"Plan for {summary['day']}, from what is known at {day_plan.gate_text(summary)}"]
    for name, figures in summary["feeders"].items():
        if len(summary["feeders"]) > 1:
            lines.append(f"{name}:")
        for card in day_plan.cards(figures, summary):
            lines += [f"  {label:<34}{value:>14}" for label, value in (card.headline, *card.details)]
        if not figures["storage_too_small"]:  # That is among the warnings.
            lines += wrapped(f"Will the plan be kept? {day_plan.reliability(figures, summary)[1]}")
        lines += wrapped(f"Will the limits hold? {day_plan.limits_verdict(figures, summary)[1]}")
    return [line.translate(PLAIN) for line in (*lines, *notes(summary["assumptions"], summary["warnings"]))]


def sizing_lines(result: "Sizing") -> list[str]:
    """Return the summary of a sizing: the table of its runs, then its answers."""
    from codispatch.report import sizing

    runs = result.runs
    summary = result.summary
    table = sizing.run_table(runs, summary)
    rows = [table.head, *([cell.value for cell in row] for row in table.rows)]
    lines = [*padded(rows, left_aligned=1), *wrapped(table.note)]
    for section in sizing.sections(runs, summary):
        lines += ["", section.question, *wrapped(section.definition)]
        for answer in section.answers:
            lines.append(f"  {answer.question}: {answer.headline[1]}")
            lines += [f"    {answer.verdict}", *(f"    {label}: {value}" for label, value in answer.details)]
    warnings = counting_others(*sizing.split_warnings(summary))
    return [line.translate(PLAIN) for line in (*lines, "", *notes(summary["assumptions"], warnings))]


def notes(assumptions: list[str], warnings: list[str]) -> list[str]:
    """Return the lines for the first few assumptions and for all warnings."""
    lines = [f"Assumed: {assumption}" for assumption in assumptions[:_ASSUMPTIONS_SHOWN]]
    if len(assumptions) > _ASSUMPTIONS_SHOWN:
        lines.append(f"Assumed: {len(assumptions) - _ASSUMPTIONS_SHOWN} more things, which the report lists.")
    return [*lines, *(f"Warning: {warning}" for warning in warnings)]


def counting_others(warnings: list[str], others: Sequence[object]) -> list[str]:
    """Return the warnings to print, followed by one that counts those of the other runs."""
    from codispatch.report.text import count

    if not others:
        return warnings
    return [*warnings, f"The other runs gave {count(len(others), 'warning')}, which the report lists."]


def table_lines(table: "TextTable") -> list[str]:
    """Return a report's table as text. Each title's last word has a line of its own, which keeps the columns narrow."""
    above, _, below = zip(*(title.rpartition(" ") for title in table.head), strict=True)
    return padded([above, below, *([cell.value for cell in row] for row in table.rows)], left_aligned=table.words)


def padded(rows: Sequence[Sequence[str]], *, left_aligned: int) -> list[str]:
    """Return rows of cells as lines in columns, with the first `left_aligned` aligned left and the rest right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if index < left_aligned else str.rjust for index in range(len(widths))]
    return ["  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)) for row in rows]


def wrapped(text: str, indent: str = "") -> list[str]:
    """Break a paragraph into lines of the terminal's usual width."""
    return textwrap.wrap(text, _WIDTH, initial_indent=indent, subsequent_indent=indent)
