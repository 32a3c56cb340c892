"""The commands `run`, `plan`, `size` and `demo`, whose options are in `main.py`."""

import filecmp
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import codispatch
from codispatch.cli.terminal import day_plan_lines, progress_bar, sizing_lines, summary_lines, verdict_lines
from codispatch.model.errors import CodispatchError
from codispatch.model.interrupts import uninterrupted


def overrides(settings: list[str]) -> dict[str, Any]:
    """Parse the `--set KEY=VALUE` options."""
    from codispatch.files.study import parse_override

    return dict(map(parse_override, settings))


@contextmanager
def _notices_on_stderr() -> Iterator[None]:
    """Show what a run logs, such as that it goes on from a checkpoint."""
    handler = logging.StreamHandler(sys.stderr)
    logging.getLogger("codispatch").addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger("codispatch").removeHandler(handler)


def run(study_file: Path, out: Path, settings: list[str], address: str | None, resume: bool = False) -> None:
    """Run a study and print its summary. The command fails if any feeder has failed."""
    study = codispatch.load_study(study_file, overrides(settings))
    from codispatch.studies.storage.run_directory import has_checkpoint

    try:
        with progress_bar() as progress, _notices_on_stderr():
            results = codispatch.run(study, out=out, address=address, progress=progress, resume=resume)
    except KeyboardInterrupt:
        if has_checkpoint(out):
            print(f"The same command goes on from the checkpoint in {out}.", file=sys.stderr)
        raise
    print(*verdict_lines(results), *summary_lines(results.summary), f"Report: {out / 'report.html'}", sep="\n")
    if failed := results.summary["failed"]:
        count = f"{len(failed):,} of {len(results.summary['feeders']):,} feeders"
        raise CodispatchError(f"{count} failed, as the warnings say. The results hold the others.")


def plan(
    study_file: Path, out: Path, settings: list[str], address: str | None, soc: list[tuple[str, float]], **present: Any
) -> None:
    """Plan one day from the present state, and print the plan's summary."""
    study = codispatch.load_study(study_file, overrides(settings))
    day_plan = codispatch.plan(study, soc=dict(soc), **present, out=out, address=address)
    files = f"Schedule: {out / 'schedule.csv'}", f"Report:   {out / 'report.html'}"
    print(*day_plan_lines(day_plan.summary), *files, sep="\n")


def size(study_file: Path, out: Path, settings: list[str], address: str | None, **options: Any) -> None:
    """Run a study with batteries of several sizes, and print which of them keep the plan."""
    study = codispatch.load_study(study_file, overrides(settings))
    with progress_bar() as progress:
        sizing = codispatch.size(study, **options, out=out, address=address, progress=progress)
    print(*sizing_lines(sizing), f"Report: {out / 'report.html'}", sep="\n")


def demo(out: Path, settings: list[str], address: str | None) -> None:
    """Run the built-in study, and leave a copy of it beside the results. An earlier copy is never replaced."""
    from codispatch.studies.synthetic.demo import write_demo

    with tempfile.TemporaryDirectory() as scratch:
        study_file = write_demo(Path(scratch, "study"))
        run(study_file, out, settings, address)
        copy = out / "study"
        try:
            if not os.path.lexists(copy):
                with uninterrupted():
                    shutil.copytree(study_file.parent, copy)
        except OSError as error:
            raise CodispatchError(f"Cannot copy the demo's study to {out}: {error}") from None
        names = [path.name for path in study_file.parent.iterdir()]
        unchanged, _, _ = filecmp.cmpfiles(study_file.parent, copy, names, shallow=False)
    if len(unchanged) == len(names):
        print(f"Study:  {copy / study_file.name}")
    else:
        print(f"These results are of the built-in study. {copy} differs from it, and is left as it is.")
