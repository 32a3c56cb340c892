"""The faults, warnings and assumptions that are collected while a study is built."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from codispatch.files.findings import Caution
from codispatch.model.errors import InputError
from codispatch.model.schema.inputs import TableFile
from codispatch.model.schema.snapshots import Snapshot
from codispatch.model.schema.study import Key, Origin, Study, place
from codispatch.studies.build.present import Present

Spec = TypeVar("Spec", bound=TableFile)
Read = TypeVar("Read")


@dataclass
class Diagnostics:
    """A study that is being built, with its files as read and all that was found wrong or assumed so far.

    Faults are collected, so that the user sees them all at once.
    """

    study: Study
    present: Present | None = None  # if only one day is planned, and nothing after its gate is read
    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    sources: dict[str, tuple[str, float]] = field(default_factory=dict)
    """By its key in `forecast.sources`: each source's name in a history, and its level per kW of its file."""
    files: dict[TableFile, object] = field(default_factory=dict)  # the content of those that have been read
    _key: Key = ()  # the study's key that is being built

    @contextmanager
    def at(self, *key: str | int) -> Iterator[None]:
        """Record an `InputError` of the block as a fault of the study's `key`, and continue after the block."""
        outer, self._key = self._key, key
        try:
            yield
        except InputError as error:
            self.faults += [f"{place(self.study, *key)}: {fault}" for fault in error.faults]
        finally:
            self._key = outer

    def fault(self, *key: str | int, cause: str) -> None:
        """Record a fault of the study's `key`."""
        self.faults.append(f"{place(self.study, *key)}: {cause}")

    def read(self, reader: Callable[[Spec, str], tuple[Read, list[str]]], spec: Spec) -> Read:
        """Read a file once, however many entries name it."""
        if spec not in self.files:
            self.files[spec], notes = reader(spec, self.study.timezone)
            self.note_on(spec, *notes)
        return self.files[spec]  # type: ignore[return-value]

    def note_on(self, spec: TableFile, *notes: str) -> None:
        """Record the notes on a table. Those on an object begin with its key, since several may have the same name."""
        entry = f"{Origin.path(self._key)}: " if self._key and isinstance(spec.file, Snapshot) else ""
        self.note(*(type(note)(f"{entry}{note}") for note in notes))

    def note(self, *notes: str) -> None:
        """Record a reader's notes, each as a warning or as an assumption."""
        for note in notes:
            (self.warnings if isinstance(note, Caution) else self.assumptions).append(str(note))

    def raise_faults(self) -> None:
        """Raise one `InputError` with all faults, if there are any."""
        if self.faults:
            raise InputError(*dict.fromkeys(self.faults))
