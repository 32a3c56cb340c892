"""The `compare` command."""

import argparse
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from codispatch.studies.comparison.command import Comparison

_WIDTH = 100


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=A,B",
        help="values to try for a key of the study, such as forecast.method=similar_days,arma; may be repeated",
    )


def compare(study_file: Path, out: Path, settings: list[str], address: str | None, vary: list[str]) -> None:
    from codispatch.cli.terminal import progress_bar
    from codispatch.files.study import parse_override
    from codispatch.studies.comparison.variants import RawStudy, parse_vary, raise_faults, vary_study

    draft, values = RawStudy.of_file(study_file, dict(map(parse_override, settings))), parse_vary(vary)
    variation = vary_study(draft, values)
    if not any(variant.study for variant in variation.variants):  # Then no data can be checked, so nothing is loaded.
        raise_faults(variation.variants, [variant.faults for variant in variation.variants])

    from codispatch.studies.comparison.command import compare_variation

    with progress_bar() as progress:
        comparison = compare_variation(variation, out=out, address=address, progress=progress)
    print(*comparison_lines(comparison), f"Report: {out / 'report.html'}", sep="\n")


def comparison_lines(comparison: "Comparison") -> list[str]:
    from codispatch.cli import terminal
    from codispatch.report import tables, text
    from codispatch.report.comparison import answers as comparison_answers
    from codispatch.report.comparison import page as comparison_page
    from codispatch.report.comparison import plots as comparison_plots
    from codispatch.report.comparison import runs as comparison_runs

    runs, summary = comparison_runs.judged(comparison.runs), comparison.summary
    table = comparison_page.run_table(runs, summary)
    lines = [*terminal.aligned(table), *textwrap.wrap(" ".join([table.note, *summary["notes"]]), _WIDTH), ""]
    if scored := comparison_plots.forecasts(runs, summary):
        lines += [*terminal.aligned(tables.forecast_table(scored)), ""]
    for answer in comparison_answers.answers(runs, summary):
        lines.append(f"{answer.question} {': '.join(answer.headline)}")
        lines += textwrap.wrap(answer.verdict, _WIDTH, initial_indent="  ", subsequent_indent="  ")
    warnings, others = comparison_page.split_warnings(runs, summary)
    if others:
        warnings.append(f"The other runs gave {text.count(len(others), 'warning')}, which the report lists.")
    lines += ["", *terminal.notes(summary["assumptions"], warnings)]
    return [line.translate(terminal.PLAIN).replace("×", "x") for line in lines]
