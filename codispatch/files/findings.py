"""What a reader reports about one file: faults, which stop the read, and notes, which do not."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from codispatch.model.arrays import IntArray
from codispatch.model.errors import InputError

MOST_SHOWN = 3
"""How many cases of one finding are spelled out."""

PART = 10**9
"""In a table that is joined from several files or sheets, line `n` of part `k` has the number `k * PART + n`."""


class Caution(str):
    """A note on something implausible or lost, which belongs among a run's warnings."""


@dataclass
class Findings:
    """The faults, notes and dropped rows of one file, collected so that all can be reported at once.

    A method that takes `lines` names them in its message, and records nothing if the array is empty. `row_word` is what
    the format calls a line, and `parts` are the names of the files or sheets of a joined table.
    """

    name: str
    row_word: str = "line"
    parts: tuple[str, ...] = ()
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)  # the study keys that make the reader's choices explicit
    dropped: Counter[str] = field(default_factory=Counter)  # rows, by reason
    dropped_kwh: dict[str, float] = field(default_factory=dict)
    columns: dict[str, list[str]] = field(default_factory=dict)  # a charging log's headers, by their role

    def note(self, text: str, lines: IntArray | None = None, **settings: Any) -> None:
        """Record an assumption, with the settings that would make it explicit."""
        if lines is None or len(lines):
            _add_new(self.notes, self._with_place(text, lines))
            self.settings |= settings

    def warn(self, text: str, lines: IntArray | None = None) -> None:
        """Record something implausible or lost, which does not stop the read."""
        if lines is None or len(lines):
            _add_new(self.notes, Caution(self._with_place(text, lines)))

    def drop(self, reason: str, text: str, lines: IntArray) -> None:
        """Count and note dropped rows. Several columns that lose the same rows count once."""
        if len(lines) and self._with_place(text, lines) not in self.notes:
            self.dropped[reason] += len(lines)
            self.note(text, lines)

    def fault(self, text: str, lines: IntArray | None = None) -> None:
        """Record a fault, which `raise_faults` raises later."""
        if lines is None or len(lines):
            _add_new(self.faults, self._with_place(text, lines))

    def error(self, text: str, lines: IntArray | None = None) -> InputError:
        """Record a fault after which the step cannot go on, and return an error with all faults so far."""
        self.fault(text, lines)
        return InputError(*self.faults)

    @contextmanager
    def collecting_faults(self) -> Iterator[None]:
        """Record an `InputError` instead of raising it, so that the next step can look for more faults."""
        try:
            yield
        except InputError as error:
            _add_new(self.faults, *error.faults)

    def raise_faults(self) -> None:
        """Raise an `InputError` with all recorded faults, if there are any."""
        if self.faults:
            raise InputError(*self.faults)

    def empty_copy(self) -> "Findings":
        """Return empty findings for the same file."""
        return Findings(self.name, self.row_word, self.parts)

    def merge(self, other: "Findings") -> None:
        """Add the faults, notes, settings and counts of dropped rows of `other` to these."""
        _add_new(self.faults, *other.faults)
        _add_new(self.notes, *other.notes)
        self.settings |= other.settings
        self.dropped += other.dropped

    def _with_place(self, text: str, lines: IntArray | None) -> str:
        """Put the file's name and the first few line numbers in front of the text."""
        if lines is None:
            return f"{self.name}: {text}"
        lines = lines[np.append(True, np.diff(lines) != 0)]  # One line may hold a whole day.
        part = lines[0] // PART
        shown = [str(line % PART) for line in lines[:MOST_SHOWN] if line // PART == part]
        more = f" and {len(lines) - len(shown)} more" if len(lines) > len(shown) else ""
        name = self.parts[part] if self.parts else self.name
        return f"{name}, {self.row_word}{'s' if len(lines) > 1 else ''} {', '.join(shown)}{more}: {text}"


def _add_new(texts: list[str], *new: str) -> None:
    """Append the texts that are not in the list yet."""
    texts += [text for text in new if text not in texts]


def listed(names: list[str], most: int = 15) -> str:
    """Return the first names in quotes, separated by commas, for a message."""
    return ", ".join(repr(name[:80]) for name in names[:most]) + (", ..." if len(names) > most else "")
