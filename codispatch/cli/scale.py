"""`codispatch scale`: how a synthetic city scales over feeders, devices and workers."""

import argparse
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from codispatch.model.errors import CodispatchError

if TYPE_CHECKING:
    from codispatch.studies.scale.command import Scaling

_WIDTH = 100


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("scale", help="measure how a synthetic city scales", allow_abbrev=False)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the table and the report")
    for flag, default, what in (
        ("--feeders", "25,50,100", "sizes of the city"),
        ("--devices", "100,1000,3000", "sizes of each feeder"),
        ("--workers", "1,2,4,8,16,32", "those beyond the cores are projected, not run"),
    ):
        add(flag, type=_counts, default=default, metavar="N,...", help=f"{what}; default: {default}")
    add("--address", metavar="HOST:PORT", help="join this Ray cluster instead of starting Ray here")
    parser.set_defaults(handler=_scale)


def _counts(listed: str) -> list[int]:
    try:
        return [int(count) for count in listed.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write whole numbers, such as 25,50,100, not {listed!r}") from None


def _scale(out: Path, feeders: list[int], devices: list[int], workers: list[int], address: str | None) -> None:
    from codispatch.cli.terminal import progress_bar
    from codispatch.studies.scale.command import scale

    with progress_bar() as progress:
        scaling = scale(feeders, devices, workers, out=out, address=address, progress=progress)
    print(*scaling_lines(scaling), f"Table:  {out / 'runs.csv'}", f"Report: {out / 'report.html'}", sep="\n")
    if scaling.summary["failed"]:
        raise CodispatchError("Some runs failed, as the warnings say. The results hold the others.")


def scaling_lines(scaling: "Scaling") -> list[str]:
    from codispatch.cli import terminal
    from codispatch.report import scaling as scaling_page

    runs, summary = scaling.runs, scaling.summary
    table = scaling_page.run_table(runs)
    lines = [f"A day of a synthetic city, on {scaling_page.place(summary)}", "", *terminal.aligned(table)]
    lines += [*textwrap.wrap(" ".join([table.note, *scaling_page.on_projection(runs, summary)]), _WIDTH), ""]
    for answer in scaling_page.answers(runs):
        lines += [answer.question, *textwrap.wrap(answer.verdict, _WIDTH, initial_indent="  ", subsequent_indent="  ")]
    return [line.translate(terminal.PLAIN) for line in (*lines, "", *terminal.notes([], summary["warnings"]))]
