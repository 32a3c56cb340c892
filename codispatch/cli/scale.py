"""`codispatch scale`: measure how a synthetic city scales over feeders, devices and workers."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from codispatch.cli import terminal
from codispatch.model.errors import CodispatchError

if TYPE_CHECKING:
    from codispatch.studies.scale.command import Scaling


def add_commands(commands: Any) -> None:
    """Add `scale` to the parser's commands."""
    parser = commands.add_parser("scale", help="measure how a synthetic city scales", allow_abbrev=False)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the table and the report")
    for flag, default, what in (
        ("--feeders", "25,50,100", "numbers of feeders in the city"),
        ("--devices", "100,1000,3000", "numbers of devices on each feeder"),
        ("--workers", "1,2,4,8,16,32", "numbers of workers; those beyond the cores are projected, not run"),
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
    from codispatch.studies.scale.command import scale

    with terminal.progress_bar() as progress:
        scaling = scale(feeders, devices, workers, out=out, address=address, progress=progress)
    print(*scaling_lines(scaling), f"Table:  {out / 'runs.csv'}", f"Report: {out / 'report.html'}", sep="\n")
    if scaling.summary["failed"]:
        raise CodispatchError("Some runs failed, as the warnings say. The results hold the others.")


def scaling_lines(result: "Scaling") -> list[str]:
    """Return the summary of a scaling study: the table of its runs, then its answers."""
    from codispatch.report import scaling

    runs = result.runs
    summary = result.summary
    table = scaling.run_table(runs)
    lines = [f"A day of a synthetic city, on {scaling.place(summary)}", "", *terminal.table_lines(table)]
    lines += [*terminal.wrapped(" ".join([table.note, *scaling.on_projection(runs, summary)])), ""]
    for answer in scaling.answers(runs):
        lines += [answer.question, *terminal.wrapped(answer.verdict, indent="  ")]
    return [line.translate(terminal.PLAIN) for line in (*lines, "", *terminal.notes([], summary["warnings"]))]
