"""What each command does."""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import codispatch
from codispatch.cli.compare import compare as compare
from codispatch.cli.identify import identify as identify
from codispatch.cli.terminal import day_plan_lines, progress_bar, sizing_lines, summary_lines
from codispatch.files.study import load_study, parse_override
from codispatch.model.errors import CodispatchError


def run(study_file: Path, out: Path, settings: list[str], address: str | None, resume: bool = False) -> None:
    study = load_study(study_file, dict(map(parse_override, settings)))
    from codispatch.studies.journal import has_checkpoint

    if resume:
        found = "Going on from the checkpoint" if has_checkpoint(out) else "Starting afresh, as there is no checkpoint"
        print(f"{found} in {out}.", file=sys.stderr)
    try:
        with progress_bar() as progress:
            results = codispatch.run(study, out=out, address=address, progress=progress, resume=resume)
    except KeyboardInterrupt:
        if has_checkpoint(out):
            print(f"`run --resume` goes on from the checkpoint in {out}.", file=sys.stderr)
        raise
    print(*summary_lines(results.summary), f"Report: {out / 'report.html'}", sep="\n")
    if failed := results.summary["failed"]:
        count = f"{len(failed):,} of {len(results.summary['feeders']):,} feeders"
        raise CodispatchError(f"{count} failed, as the warnings say. The results hold the others.")


def plan(
    study_file: Path, out: Path, settings: list[str], address: str | None, soc: list[tuple[str, float]], **present: Any
) -> None:
    study = load_study(study_file, dict(map(parse_override, settings)))
    day_plan = codispatch.plan(study, soc=dict(soc), **present, out=out, address=address)
    files = f"Schedule: {out / 'schedule.csv'}", f"Report:   {out / 'report.html'}"
    print(*day_plan_lines(day_plan.summary), *files, sep="\n")


def size(study_file: Path, out: Path, settings: list[str], address: str | None, **question: Any) -> None:
    study = load_study(study_file, dict(map(parse_override, settings)))
    with progress_bar() as progress:
        sizing = codispatch.size(study, **question, out=out, address=address, progress=progress)
    print(*sizing_lines(sizing), f"Report: {out / 'report.html'}", sep="\n")


def demo(out: Path, settings: list[str], address: str | None) -> None:
    """Also leaves the study beside its results, unless a copy that the user may have changed is there."""
    from codispatch.studies.demo import write_demo

    with tempfile.TemporaryDirectory() as scratch:
        study_file = write_demo(Path(scratch, "study"))
        run(study_file, out, settings, address)
        try:
            if not (out / "study").exists():
                shutil.copytree(study_file.parent, out / "study")
        except OSError as error:
            raise CodispatchError(f"Cannot copy the demo's study to {out}: {error}") from None
    print(f"Study:  {out / 'study' / study_file.name}")
