"""Where a run under way keeps its parts and its checkpoint: in the results folder, or else in a temporary one."""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from codispatch.agents.loop import Position
from codispatch.model.errors import CodispatchError, InputError
from codispatch.studies.checkpoint import STATE, Checkpoint, read_checkpoint, write_checkpoint
from codispatch.studies.folder import UNDER_WAY
from codispatch.studies.ledger import Ledger
from codispatch.studies.parts import Parts
from codispatch.studies.prepare import Prepared

MOST_APART_S = 60.0
"""Checkpoints are taken after the first round and then so that they cost 2 % of the time, or at least this often."""
_WORK_PER_WRITE = 50
_QUICK_S = 5.0  # A run that has ended by then needs no last one.


def has_checkpoint(out: Path) -> bool:
    return (out / UNDER_WAY / STATE).exists()


class Journal:
    def __init__(self, out: Path | None, study: Mapping[str, str], stack: ExitStack) -> None:
        """`study` is its fingerprint."""
        self._out, self._study, self._stack = out, dict(study), stack
        self._folder: Path | None = None
        self._resumed: Checkpoint | None = None
        self._locked, self._due_s, self._opened_s = False, 0.0, time.monotonic()
        if out is not None and (out / UNDER_WAY).is_dir():
            self._lock(out)

    @property
    def place(self) -> Path:
        return self._out or Path(tempfile.gettempdir())

    @property
    def can_resume(self) -> bool:
        """Whether this run has a checkpoint."""
        return self._folder is not None and (self._folder / STATE).exists()

    def resume(self) -> None:
        """Without a checkpoint, the run before has not got through its first round, and this one starts there too."""
        if self._out is not None and has_checkpoint(self._out):
            self._resumed, self._folder = read_checkpoint(self._out / UNDER_WAY, self._study), self._out / UNDER_WAY
            for stale in [*self._folder.glob("tmp*"), *set(self._out.glob(".codispatch-*")) - {self._folder}]:
                shutil.rmtree(stale, ignore_errors=True)  # Of a run that died while it wrote its results.

    def open(self, prepared: Prepared) -> tuple[Position, Ledger]:
        parts, saved = Parts(self.folder), self._resumed
        if saved is None:
            return Position(), Ledger(prepared, parts)
        if saved.feeders != [feeder.name for feeder in prepared.feeders]:
            raise InputError(f"--resume: the checkpoint in {self._folder} has other feeders. Run without --resume.")
        parts.written, islands = saved.parts, dict(enumerate(prepared.islands))
        states = {island: [saved.agents[feeder] for feeder in own] for island, own in islands.items()}
        failures = {island: saved.failures[own[0]] for island, own in islands.items() if own[0] in saved.failures}
        if saved.next_round not in (names := _round_names(prepared)):
            raise InputError(f"--resume: the checkpoint in {self._folder} has other rounds. Run without --resume.")
        return Position(names.index(saved.next_round), states, failures), Ledger(prepared, parts, saved.tallies)

    def note(self, prepared: Prepared, position: Position, ledger: Ledger) -> None:
        """Take a checkpoint, if one is due."""
        begun_s, last = time.monotonic(), position.done == len(prepared.rounds)
        if self._out is None or begun_s < self._due_s or (last and begun_s < self._opened_s + _QUICK_S):
            return
        ledger.parts.flush()
        agents, names = prepared.by_feeder(position.states), [feeder.name for feeder in prepared.feeders]
        failures = {feeder: own for island, own in position.failures.items() for feeder in prepared.islands[island]}
        states = [agents.get(feeder, {}) for feeder in range(len(names))]
        next_round = _round_names(prepared)[position.done]
        checkpoint = Checkpoint(self._study, names, next_round, failures, ledger.parts.written, states, ledger.tallies)
        write_checkpoint(checkpoint, self.folder())
        self._due_s = time.monotonic() + min(_WORK_PER_WRITE * (time.monotonic() - begun_s), MOST_APART_S)

    def folder(self) -> Path:
        """It is made when it is first needed. Only then does an earlier run's checkpoint go."""
        if self._folder is None and self._out is None:
            scratch = tempfile.TemporaryDirectory(prefix="codispatch-", ignore_cleanup_errors=True)
            self._folder = Path(self._stack.enter_context(scratch))
        elif self._folder is None and self._out is not None:
            (self._out / UNDER_WAY).mkdir(parents=True, exist_ok=True)
            self._lock(self._out)
            (self._out / UNDER_WAY / STATE).unlink(missing_ok=True)
            for part in (self._out / UNDER_WAY).glob("*.parquet"):
                part.unlink()
            self._folder = self._out / UNDER_WAY
        assert self._folder is not None
        return self._folder

    def discard(self) -> None:
        """When the results are whole."""
        if self._out is not None and self._locked:
            (self._out / UNDER_WAY / STATE).unlink(missing_ok=True)
            shutil.rmtree(self._out / UNDER_WAY, ignore_errors=True)

    def _lock(self, out: Path) -> None:
        """The system lifts it when this process ends, in whatever way."""
        if not self._locked and sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # Some file systems have no locks.
                file = self._stack.enter_context((out / UNDER_WAY / "lock").open("ab"))
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    cause = "another run is writing there. Wait for it, or name another folder."
                    raise InputError(f"--out {out}: {cause}") from None
        self._locked = True


def _round_names(prepared: Prepared) -> list[str]:
    """A later version may list other rounds between these, so a checkpoint does not go by their places."""
    return [*(f"{own.kind} at {own.issued_s} from {own.scheduled_from_s}" for own in prepared.rounds), "end"]


@contextmanager
def journal(out: Path | None, study: Mapping[str, str]) -> Iterator[Journal]:
    """An error that ends the block says whether the run can be resumed."""
    with ExitStack() as stack:
        opened = Journal(out, study, stack)
        try:
            yield opened
        except CodispatchError as error:
            if isinstance(error, InputError) or not opened.can_resume:
                raise
            raise type(error)(f"{error} The last checkpoint is intact, and --resume goes on from it.") from None


@contextmanager
def writing(opened: Journal) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"Cannot write to {opened.place}: {os.strerror(error.errno) if error.errno else error}."
        raise CodispatchError(f"{cause} Make room there, or write less with `results.devices: false`.") from None
