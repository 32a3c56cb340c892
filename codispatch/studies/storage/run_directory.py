"""The folder in which an unfinished run keeps its parts and its checkpoint: under `out`, or else a temporary one.

A results folder may hold several checkpoints. A run that cannot continue from one leaves it alone and starts another
beside it. They are removed when a run has finished there, just as that run replaces earlier results.
"""

import logging
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from codispatch.agents.runtime.loop import RunPosition
from codispatch.model.errors import CodispatchError, InputError
from codispatch.model.rounds import Round
from codispatch.model.schema.study import Study
from codispatch.studies.build.prepare import Prepared
from codispatch.studies.results.recorder import Recorder
from codispatch.studies.storage.checkpoint import (
    STATE,
    Checkpoint,
    NewerCheckpointError,
    UnusableCheckpointError,
    read_checkpoint,
    write_checkpoint,
)
from codispatch.studies.storage.defaults import CURRENT, differences, study_under
from codispatch.studies.storage.fingerprint import fingerprint
from codispatch.studies.storage.folder import UNDER_WAY, first_unused
from codispatch.studies.storage.input_check import changed_reading, input_totals
from codispatch.studies.storage.parts import Parts

MOST_APART_S = 60.0
"""Checkpoints are taken after the first round and then so that they cost 2 % of the time, or at least this often."""
_WORK_PER_WRITE = 50
_QUICK_S = 5.0  # A run that has ended by then needs no last one.
_END = "end"  # The next round of a run that has none left.
_LOG = logging.getLogger("codispatch")


def _run_folders(out: Path) -> list[Path]:
    matches = (
        path for path in out.glob(f"{UNDER_WAY}*") if re.fullmatch(r"(-\d+)?", path.name.removeprefix(UNDER_WAY))
    )
    return sorted(path for path in matches if path.is_dir())


def has_checkpoint(out: Path) -> bool:
    """Return whether an unfinished run has left a checkpoint in a results folder."""
    return any((folder / STATE).exists() for folder in _run_folders(out))


class RunDirectory:
    """The parts and checkpoints of one run. The caller holds the lock of `out`."""

    def __init__(self, out: Path | None, study: Study, stack: ExitStack) -> None:
        self._out = out
        self._study = study
        self._fingerprint = fingerprint(study) if out else {}
        self._defaults = CURRENT
        self._stack = stack
        self._folder: Path | None = None
        self._candidates: list[Checkpoint] = []
        self._saved: Checkpoint | None = None  # the candidate that the run goes on from
        self._unusable: dict[Path, UnusableCheckpointError] = {}
        self._input_totals: dict[str, list[float]] = {}
        self._due_s = 0.0
        self._opened_s = time.monotonic()

    @property
    def location(self) -> Path:
        """The folder that an error in writing names."""
        return self._out or Path(tempfile.gettempdir())

    @property
    def can_resume(self) -> bool:
        """Whether this run has a checkpoint."""
        return self._folder is not None and (self._folder / STATE).exists()

    def find_checkpoints(self, *, required: bool) -> None:
        """Read the checkpoints in the results folder.

        With `required`, raise `InputError` if there are some and none is a readable one of this study.
        """
        for folder in _run_folders(self._out) if self._out else ():
            if not (folder / STATE).exists():  # That run did not get through its first round.
                shutil.rmtree(folder, ignore_errors=True)
                continue
            try:
                self._candidates.append(read_checkpoint(folder, partial(fingerprint, self._study)))
            except UnusableCheckpointError as error:
                self._unusable[folder] = error
        if required and not self._candidates:
            if self._unusable:
                raise InputError(*(f"--resume: {error.cause}. {error.cure}" for error in self._unusable.values()))
            _LOG.warning("Starting afresh, as there is no checkpoint in %s.", self._out)

    def choose_checkpoint(self, prepare: Callable[[Study], Prepared]) -> Prepared:
        """Choose the first checkpoint that began with today's inputs, and return the study as it is to be run.

        A run keeps the defaults that it began with. Without such a checkpoint, log why each is passed over.
        """
        candidates, self._candidates = self._candidates, []  # They hold the state of every device.
        for saved in candidates:
            prepared = prepare(study_under(self._study, saved.defaults))
            self._input_totals = input_totals(prepared)
            changed = changed_reading(saved, prepared, self._input_totals)
            if changed is None and saved.next_round not in _round_names(prepared):
                changed = "the rounds"
            if changed is None:
                self._saved, self._fingerprint, self._defaults = saved, saved.study, saved.defaults
                return self._noting_earlier_defaults(prepared)
            del prepared  # Two at once might not fit in memory.
            cause = f"the study is unchanged, but {changed} came out differently for the checkpoint in {saved.folder}"
            self._unusable[saved.folder] = UnusableCheckpointError(cause)
        prepared = prepare(self._study)
        self._input_totals = input_totals(prepared) if self._out else {}
        for error in self._unusable.values():
            until = "" if isinstance(error, NewerCheckpointError) else " until a run finishes in this folder"
            _LOG.warning("Starting from the beginning: %s. That checkpoint is kept%s.", error.cause, until)
        return prepared

    def _noting_earlier_defaults(self, prepared: Prepared) -> Prepared:
        if not (keys := differences(self._study, self._defaults)):
            return prepared
        note = f"The run began under an earlier release, and keeps that one's defaults: {', '.join(keys)}."
        _LOG.warning(note)
        return replace(prepared, assumptions=[note, *prepared.assumptions])

    def start(self, prepared: Prepared) -> tuple[RunPosition, Recorder]:
        """Return the position and the recorder to go on from: those of the chosen checkpoint, or else empty ones."""
        parts = Parts(self.folder)
        saved, self._saved = self._saved, None
        if saved is None:
            return RunPosition(), Recorder(prepared, parts)
        self._folder = saved.folder
        parts.written = saved.parts
        states = {}
        failures = {}
        for island, feeders in enumerate(prepared.islands):
            states[island] = [saved.agents[feeder] for feeder in feeders]
            if feeders[0] in saved.failures:
                failures[island] = saved.failures[feeders[0]]
        done = _round_names(prepared).index(saved.next_round)
        progress = f"{done:,} of {len(prepared.rounds):,} rounds are done"
        _LOG.warning(
            "Going on from the checkpoint in %s: %s. To start afresh, delete that folder.", saved.folder, progress
        )
        return RunPosition(done, states, failures), Recorder(prepared, parts, saved.tallies)

    def checkpoint_if_due(self, prepared: Prepared, position: RunPosition, recorder: Recorder) -> None:
        """Take a checkpoint, if one is due."""
        begun_s = time.monotonic()
        is_last = position.done == len(prepared.rounds)
        if self._out is None or begun_s < self._due_s or (is_last and begun_s < self._opened_s + _QUICK_S):
            return
        recorder.parts.flush()
        agents = prepared.by_feeder(position.states)
        checkpoint = Checkpoint(
            folder=self.folder(),
            study=self._fingerprint,
            defaults=self._defaults,
            input_totals=self._input_totals,
            feeders=[feeder.name for feeder in prepared.feeders],
            next_round=_END if is_last else _round_name(prepared.rounds[position.done]),
            failures={
                feeder: failure for island, failure in position.failures.items() for feeder in prepared.islands[island]
            },
            parts=recorder.parts.written,
            agents=[agents.get(feeder, {}) for feeder in range(len(prepared.feeders))],
            tallies=recorder.tallies,
        )
        write_checkpoint(checkpoint)
        self._due_s = time.monotonic() + min(_WORK_PER_WRITE * (time.monotonic() - begun_s), MOST_APART_S)

    def folder(self) -> Path:
        """Return the folder of this run's parts and checkpoint, which is made when it is first needed."""
        if self._folder is None and self._out is not None:
            self._folder = first_unused(self._out / UNDER_WAY)
            self._folder.mkdir()
        elif self._folder is None:
            scratch = tempfile.TemporaryDirectory(prefix="codispatch-", ignore_cleanup_errors=True)
            self._folder = Path(self._stack.enter_context(scratch))
        return self._folder

    def discard(self) -> None:
        """Remove the checkpoints, once the results are whole. Those of a newer format stay."""
        for folder in _run_folders(self._out) if self._out else ():
            if not isinstance(self._unusable.get(folder), NewerCheckpointError):
                (folder / STATE).unlink(missing_ok=True)  # It goes first, so that no checkpoint lacks its parts.
                shutil.rmtree(folder, ignore_errors=True)


def _round_name(round_: Round) -> str:
    """Name a round for a checkpoint. Its position would not do, since a later version may list others before it."""
    return f"{round_.kind} at {round_.issued_s} from {round_.scheduled_from_s}"


def _round_names(prepared: Prepared) -> list[str]:
    return [*map(_round_name, prepared.rounds), _END]


@contextmanager
def run_directory(out: Path | None, study: Study) -> Iterator[RunDirectory]:
    """Open a run's directory. An error that ends the block says whether the run can be resumed."""
    with ExitStack() as stack:
        directory = RunDirectory(out, study, stack)
        try:
            yield directory
        except CodispatchError as error:
            if isinstance(error, InputError) or not directory.can_resume:
                raise
            raise type(error)(f"{error} The last checkpoint is intact, and the same command goes on from it.") from None


@contextmanager
def writing(directory: RunDirectory) -> Iterator[None]:
    """Turn an `OSError` of the block into an error that names the folder and a cure."""
    try:
        yield
    except OSError as error:
        cause = f"Cannot write to {directory.location}: {os.strerror(error.errno) if error.errno else error}."
        cure = "Make room there, or write less with `results: {devices: false, buses: false, branches: false}`."
        raise CodispatchError(f"{cause} {cure}") from None
