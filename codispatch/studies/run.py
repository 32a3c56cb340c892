"""Run a study."""

import os
from collections.abc import Callable
from pathlib import Path

from codispatch.agents.loop import run_loop
from codispatch.agents.placement import placed
from codispatch.model.errors import InputError
from codispatch.model.results import Results
from codispatch.model.schema.study import Study, place
from codispatch.studies.baselines import with_baselines
from codispatch.studies.folder import RUN, require_writable, save_results
from codispatch.studies.prepare import Prepared, prepare
from codispatch.studies.summary import collect_results


def run(
    study: Study,
    *,
    out: str | os.PathLike[str] | None = None,
    address: str | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Results:
    """Plan and operate the study's days in closed loop.

    `out` is a folder to write the results and the report to. `address` is a Ray cluster to join, in place of starting
    Ray here. `progress` is called with what is being done and the share of the run that is behind.

    Raises `InputError` with every fault in the data and the network, before Ray starts.
    """
    require_runnable(study, address)
    if out is not None:
        require_writable(Path(out), RUN)
    tell = progress or (lambda doing, share: None)
    tell("Reading the data", 0)
    prepared = prepare(study)
    tell("Starting the agents", 0)
    results = run_prepared(prepared, address, tell, baselines=True)
    if out is not None:
        save_results(results, Path(out))
    tell("Done", 1)
    return results


def require_runnable(study: Study, address: str | None) -> None:
    if not isinstance(study, Study):
        raise InputError(f"This takes a study, not {study!r:.60}. Read the file with codispatch.load_study first.")
    if address and study.placement == "inline":
        raise InputError(f"{place(study, 'placement')}: inline runs without Ray. Remove it, or the address.")


def run_prepared(
    prepared: Prepared, address: str | None, progress: Callable[[str, float], None], *, baselines: bool = False
) -> Results:
    with placed(prepared.feeders, prepared.control, prepared.placement, address) as aggregators:
        records = run_loop(aggregators, prepared.control.timeline, prepared.rounds, progress)
    results = collect_results(prepared, records)
    return with_baselines(prepared, records, results) if baselines else results
