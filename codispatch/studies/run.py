"""Run a study in closed loop: prepare it, simulate its rounds, and collect and write the results."""

import os
from collections.abc import Callable
from dataclasses import replace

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
from codispatch.studies.results.city import shared_constraints
from codispatch.studies.results.elements import step_tables
from codispatch.studies.results.recorder import Recorder
from codispatch.studies.results.summary import collect_results
from codispatch.studies.results.tables import Tables, geometry_table
from codispatch.studies.storage.authorship import KEY_COLUMNS
from codispatch.studies.storage.fingerprint import input_files
from codispatch.studies.storage.folder import RUN, OutputFolder, claim, table_files
from codispatch.studies.storage.parts import store_tables
from codispatch.studies.storage.run_directory import RunDirectory, run_directory, writing

_LONG = ("devices", "issued", "ticks", "circuits", "buses", "branches", "violations")  # These are never held whole.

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
    progress = progress or no_progress
    with (
        claim(out, RUN, input_files(study)) as folder,
        run_directory(folder.path if folder else None, study) as directory,
    ):
        require_memory_to_prepare(study, address)
        progress("Reading the data", 0)
        directory.find_checkpoints(required=resume)
        prepared = directory.choose_checkpoint(prepare)
        if folder:
            folder.require_free(_optional_files(prepared))
        results = _run(prepared, directory, folder, address, progress, baselines=True)
    progress("Done", 1)
    return results


def require_runnable(study: Study, address: str | None) -> None:
    """Raise `InputError` unless this is a study, and one whose placement can use the address."""
    if not isinstance(study, Study):
        raise InputError(f"This takes a study, not {study!r:.60}. Read the file with codispatch.load_study first.")
    if address and study.placement == "inline":
        raise InputError(f"{place(study, 'placement')}: inline runs without Ray. Remove it, or the address.")


def run_prepared(prepared: Prepared, address: str | None, progress: Progress) -> Results:
    """Run a prepared study without a folder, checkpoints, the simple rules, or the tables `buses` and `branches`."""
    kept = prepared.study.results.model_copy(update={"buses": False, "branches": False})
    prepared = replace(prepared, study=prepared.study.model_copy(update={"results": kept}))
    with run_directory(None, prepared.study) as directory:
        return _run(prepared, directory, None, address, progress, baselines=False)


def _optional_files(prepared: Prepared) -> list[str]:
    """Return the files that this run will write and that not every run does."""
    is_written = {
        "devices": prepared.assemblies[0].detail,
        "ticks": prepared.config.tick_s < prepared.config.timeline.step_s,
        "circuits": any(assembly.circuit_names for assembly in prepared.assemblies),
        "groups": any(len(feeder.wiring.ports.limits.phase) for feeder in prepared.feeders),
        "taps": any(feeder.wiring.network.tap_count for feeder in prepared.feeders),
        "shared": bool(shared_constraints(prepared.feeders)),
        "geometry": geometry_table(prepared.study, prepared.feeders) is not None,
        **dict.fromkeys(["violations", "extremes"], prepared.study.network is not None),
    }
    tables = [table for table in is_written if is_written[table]] + step_tables(prepared)
    return [*table_files(tables), *page_paths([feeder.name for feeder in prepared.feeders])]


def _run(
    prepared: Prepared,
    directory: RunDirectory,
    out: OutputFolder | None,
    address: str | None,
    progress: Progress,
    *,
    baselines: bool,
) -> Results:
    """Simulate the rounds that are left, and return the results, which are written to `out` if it is given."""
    position, recorder = directory.start(prepared)
    progress("Going on from the checkpoint" if position.done else "Starting the agents", 0)
    validations = _simulate(prepared, directory, position, recorder, address, progress)
    progress("Writing the results", _progress_share(prepared, len(prepared.rounds) + 0.4))
    failures = {feeder: failure for island, failure in position.failures.items() for feeder in prepared.islands[island]}
    for feeder, state in prepared.by_feeder(position.states).items():
        if failure := failure_in(state):
            failures[feeder] = failure
    with writing(directory):
        results = collect_results(prepared, recorder, validations, failures, baselines=baselines)
        tables = Tables(prepared, recorder)
        long = {table: tables.batches(table) for table in _LONG if table in recorder.parts}
        results.summary["tables"] = [name for name in KEY_COLUMNS if name in long or getattr(results, name) is not None]
        if out is not None:
            results = out.save_results(results, long)
            directory.discard()
            return results
        if recorder.parts.written:
            return with_tables(results, store_tables(long, directory.folder()))
        return with_tables(results, {table: tables.whole(table) for table in long})


def _simulate(
    prepared: Prepared,
    directory: RunDirectory,
    position: RunPosition,
    recorder: Recorder,
    address: str | None,
    progress: Progress,
) -> list[Validation]:
    """Plan and operate the rounds that are left, recording each. Return each feeder's final validation."""
    config, rounds = replace(prepared.config, keeps_element_steps=bool(recorder.elements.step_tables)), prepared.rounds

    def announce() -> None:
        doing = "Checking the load flows"
        if position.done < len(rounds):
            day = local_time(rounds[position.done].scheduled_from_s, config.timeline.zone).date()
            doing = f"Planning and operating {day}"
        progress(doing, _progress_share(prepared, position.done))

    workers = prepared.study.workers
    memory_b = require_memory_to_run(prepared, address)
    with place_islands(prepared.feeders_by_island, config, prepared.placement, address, workers, memory_b) as islands:
        loop = Loop(islands, position)
        coupled = prepared.coupled_islands
        advance = coupled.advance if coupled else advance_independently
        announce()
        for steps, round_results in loop.run(config.timeline, rounds, advance):
            with writing(directory):
                recorder.record(steps, prepared.by_feeder(round_results))
                round_results.clear()  # Otherwise the results of two rounds would be in memory.
                directory.checkpoint_if_due(prepared, position, recorder)
            announce()
        validations = prepared.by_feeder(loop.validate(config.timeline.end_s))
    return [
        validations.get(number) or Validation(LoadFlowMismatch(), [], np.full(len(feeder.meter), np.nan))
        for number, feeder in enumerate(prepared.feeders)
    ]


def _progress_share(prepared: Prepared, rounds: float) -> float:
    return rounds / (len(prepared.rounds) + 0.5)
