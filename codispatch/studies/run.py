"""Run a study."""

import os
from collections.abc import Callable

import numpy as np

from codispatch.agents.records import Validation, failure_in
from codispatch.agents.runtime.loop import Loop, RunPosition, advance_independently
from codispatch.agents.runtime.placement import place_islands
from codispatch.grid.wiring import LoadFlowMismatch
from codispatch.model.errors import InputError
from codispatch.model.results import Results, with_tables
from codispatch.model.schema.study import Study, place
from codispatch.model.timeline import local_time
from codispatch.report.city.rankings import page_paths
from codispatch.studies.build.memory import require_memory_to_prepare, require_memory_to_run
from codispatch.studies.build.prepare import Prepared, prepare
from codispatch.studies.results.city import commons_of
from codispatch.studies.results.geometry import geometry_table
from codispatch.studies.results.recorder import Ledger
from codispatch.studies.results.summary import collect_results
from codispatch.studies.results.tables import Tables
from codispatch.studies.storage.authorship import KEY_COLUMNS
from codispatch.studies.storage.fingerprint import fingerprint, input_files
from codispatch.studies.storage.folder import RUN, OutputFolder, claim, table_files
from codispatch.studies.storage.run_directory import Journal, journal, writing
from codispatch.studies.storage.stored_tables import store_tables

_LONG = ("devices", "issued", "ticks", "circuits")  # The tables that are never held whole.

Progress = Callable[[str, float], None]


def no_progress(doing: str, share: float) -> None:
    """Ignore a report of progress."""


def run(
    study: Study,
    *,
    out: str | os.PathLike[str] | None = None,
    address: str | None = None,
    progress: Progress | None = None,
    resume: bool = False,
) -> Results:
    """Plan and operate the study's days in closed loop.

    `out` is a folder to write the results and the report to. `address` is a Ray cluster to join, in place of starting
    Ray here. `progress` is called with what is being done and the share of the run that is behind.

    If an unfinished run of the same study has left a checkpoint in `out`, this run goes on from it, and says so in the
    log `codispatch`. Any other checkpoint is passed over, or with `resume` refused.

    Raises `InputError` with every fault in the data and the network, before Ray starts. A feeder that fails while
    others finish raises nothing: it is named in `summary["failed"]`.
    """
    require_runnable(study, address)
    if resume and out is None:
        raise InputError("resume: a checkpoint lies in the results folder. Give `out` too.")
    tell = progress or (lambda doing, share: None)
    with (
        claim(out, RUN, input_files(study)) as folder,
        journal(folder.path, fingerprint(study)) if folder else journal(None, {}) as opened,
    ):
        require_memory_to_prepare(study, address)
        tell("Reading the data", 0)
        opened.find_checkpoints(required=resume)
        prepared = prepare(study)
        if folder:
            folder.require_free(_optional_files(prepared))
        results = _run(prepared, opened, folder, address, tell, baselines=True)
    tell("Done", 1)
    return results


def require_runnable(study: Study, address: str | None) -> None:
    if not isinstance(study, Study):
        raise InputError(f"This takes a study, not {study!r:.60}. Read the file with codispatch.load_study first.")
    if address and study.placement == "inline":
        raise InputError(f"{place(study, 'placement')}: inline runs without Ray. Remove it, or the address.")


def run_prepared(prepared: Prepared, address: str | None, progress: Progress) -> Results:
    """Without a folder, checkpoints or the other ways of charging."""
    with journal(None, {}) as opened:
        return _run(prepared, opened, None, address, progress, baselines=False)


def _optional_files(prepared: Prepared) -> list[str]:
    """The files that this run will write and that not every run does."""
    is_written = {
        "devices": prepared.assemblies[0].detail,
        "ticks": prepared.control.tick_s < prepared.control.timeline.step_s,
        "circuits": any(assembly.circuit_names for assembly in prepared.assemblies),
        "groups": any(len(feeder.wiring.ports.limits.phase) for feeder in prepared.feeders),
        "shared": bool(commons_of(prepared.feeders)),
        "geometry": geometry_table(prepared.study, prepared.feeders) is not None,
    }
    tables = [table for table in is_written if is_written[table]]
    return [*table_files(tables), *page_paths([feeder.name for feeder in prepared.feeders])]


def _run(
    prepared: Prepared,
    opened: Journal,
    out: OutputFolder | None,
    address: str | None,
    tell: Progress,
    *,
    baselines: bool,
) -> Results:
    position, ledger = opened.open(prepared)
    tell("Going on from the checkpoint" if position.done else "Starting the agents", 0)
    audits = _simulate(prepared, opened, position, ledger, address, tell)
    tell("Writing the results", _share(prepared, len(prepared.rounds) + 0.4))
    failures = {feeder: own for island, own in position.failures.items() for feeder in prepared.islands[island]}
    failures |= {
        feeder: own for feeder, state in prepared.by_feeder(position.states).items() if (own := failure_in(state))
    }
    with writing(opened):
        results, tables = (
            collect_results(prepared, ledger, audits, failures, baselines=baselines),
            Tables(prepared, ledger),
        )
        long = {table: tables.batches(table) for table in _LONG if table in ledger.parts}
        results.summary["tables"] = [name for name in KEY_COLUMNS if name in long or getattr(results, name) is not None]
        if out is not None:
            results = out.save_results(results, long)
            opened.discard()
            return results
        if ledger.parts.written:
            return with_tables(results, store_tables(long, opened.folder()))
        return with_tables(results, {table: tables.whole(table) for table in long})


def _simulate(
    prepared: Prepared, opened: Journal, position: RunPosition, ledger: Ledger, address: str | None, tell: Progress
) -> list[Validation]:
    """Through the rounds that are left. Gives each feeder's audit."""
    control, rounds = prepared.control, prepared.rounds

    def announce() -> None:
        doing = "Checking the load flows"
        if position.done < len(rounds):
            day = local_time(rounds[position.done].scheduled_from_s, control.timeline.zone).date()
            doing = f"Planning and operating {day}"
        tell(doing, _share(prepared, position.done))

    workers, memory_b = prepared.study.workers, require_memory_to_run(prepared, address)
    with place_islands(prepared.feeders_by_island, control, prepared.placement, address, workers, memory_b) as islands:
        loop, together = Loop(islands, position), prepared.together
        announce()
        for steps, laps in loop.run(control.timeline, rounds, together.advance if together else advance_independently):
            with writing(opened):
                ledger.enter(steps, prepared.by_feeder(laps))
                laps.clear()  # Or two rounds' would be in memory.
                opened.note(prepared, position, ledger)
            announce()
        audits = prepared.by_feeder(loop.validate(control.timeline.end_s))
    return [
        audits.get(number) or Validation(LoadFlowMismatch(), [], np.full(len(feeder.meter), np.nan))
        for number, feeder in enumerate(prepared.feeders)
    ]


def _share(prepared: Prepared, rounds: float) -> float:
    return rounds / (len(prepared.rounds) + 0.5)
