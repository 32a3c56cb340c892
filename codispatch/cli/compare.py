"""`codispatch compare`: run a study with some keys varied."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from codispatch.cli import terminal
from codispatch.cli.commands import overrides

if TYPE_CHECKING:
    from codispatch.studies.comparison.command import Comparison


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options and the handler of `compare`."""
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=A,B",
        help="values to try for a key of the study, such as forecast.method=similar_days,arma; may be repeated",
    )
    parser.set_defaults(handler=compare)


def compare(study_file: Path, out: Path, settings: list[str], address: str | None, vary: list[str]) -> None:
    """Run every variant of a study, and print the comparison."""
    from codispatch.studies.comparison.variants import RawStudy, parse_vary, raise_faults, vary_study

    variation = vary_study(RawStudy.of_file(study_file, overrides(settings)), parse_vary(vary))
    if not any(variant.study for variant in variation.variants):  # No variant is valid: stop before the slow imports.
        raise_faults(variation.variants)

    from codispatch.studies.comparison.command import compare_variation

    with terminal.progress_bar() as progress:
        comparison = compare_variation(variation, out=out, address=address, progress=progress)
    print(*comparison_lines(comparison), f"Report: {out / 'report.html'}", sep="\n")


def comparison_lines(comparison: "Comparison") -> list[str]:
    """Return the summary of a comparison: the table of its runs, the forecasts' scores, and its answers."""
    from codispatch.report import tables
    from codispatch.report.comparison import answers, page, plots
    from codispatch.report.comparison.runs import judged

    runs = judged(comparison.runs)
    summary = comparison.summary
    table = page.run_table(runs, summary)
    lines = [*terminal.table_lines(table), *terminal.wrapped(" ".join([table.note, *summary["notes"]])), ""]
    if scored := plots.forecasts(runs, summary):
        lines += [*terminal.table_lines(tables.forecast_table(scored)), ""]
    for answer in answers.answers(runs, summary):
        lines += [f"{answer.question} {': '.join(answer.headline)}", *terminal.wrapped(answer.verdict, indent="  ")]
    warnings = terminal.counting_others(*page.split_warnings(runs, summary))
    lines += ["", *terminal.notes(summary["assumptions"], warnings)]
    return [line.translate(terminal.PLAIN).replace("×", "x") for line in lines]
