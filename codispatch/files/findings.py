"""What a reader has to say about one file: faults, which stop it, and notes, which do not."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from codispatch.model.arrays import IntArray
from codispatch.model.errors import InputError

SHOWN = 3
"""How many cases of one finding are spelled out."""

PART = 10**9
"""In a table that is joined from several, the lines of each part count on from a multiple of this."""


class Caution(str):
    """A note on something implausible or lost, which belongs among a run's warnings."""


@dataclass
class Findings:
    name: str
    row_word: str = "line"
    parts: tuple[str, ...] = ()
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)  # that would make the reader's own choices explicit
    dropped: dict[str, int] = field(default_factory=dict)  # rows, by reason
    dropped_kwh: dict[str, float] = field(default_factory=dict)
    columns: dict[str, list[str]] = field(default_factory=dict)  # of a charging log, by what they were taken for

    def note(self, text: str, lines: IntArray | None = None, **settings: Any) -> None:
        """Record an assumption. With `lines`, here and below, nothing is recorded if there are none."""
        if lines is None or len(lines):
            _add(self.notes, self._placed(text, lines))
            self.settings |= settings

    def warn(self, text: str, lines: IntArray | None = None) -> None:
        if lines is None or len(lines):
            _add(self.notes, Caution(self._placed(text, lines)))

    def drop(self, reason: str, text: str, lines: IntArray) -> None:
        """Note rows that hold no data of their own. Several columns that lose the same rows count once."""
        if len(lines) and self._placed(text, lines) not in self.notes:
            self.dropped[reason] = self.dropped.get(reason, 0) + len(lines)
            self.note(text, lines)

    def fault(self, text: str, lines: IntArray | None = None) -> None:
        if lines is None or len(lines):
            _add(self.faults, self._placed(text, lines))

    def error(self, text: str, lines: IntArray | None = None) -> InputError:
        """For a fault after which the step cannot go on. The error holds the earlier faults too."""
        self.fault(text, lines)
        return InputError(*self.faults)

    @contextmanager
    def carrying_on(self) -> Iterator[None]:
        """Let the next step look for faults although this one gave up."""
        try:
            yield
        except InputError as error:
            _add(self.faults, *error.faults)

    def raise_faults(self) -> None:
        if self.faults:
            raise InputError(*self.faults)

    def fresh(self) -> "Findings":
        """Of the same file, with nothing found yet."""
        return Findings(self.name, self.row_word, self.parts)

    def adopt(self, other: "Findings") -> None:
        _add(self.faults, *other.faults)
        _add(self.notes, *other.notes)
        self.settings |= other.settings
        for reason, count in other.dropped.items():
            self.dropped[reason] = self.dropped.get(reason, 0) + count

    def _placed(self, text: str, lines: IntArray | None) -> str:
        if lines is None:
            return f"{self.name}: {text}"
        lines = lines[np.append(True, np.diff(lines) != 0)]  # One line may hold a whole day.
        part = lines[0] // PART
        shown = [str(line % PART) for line in lines[:SHOWN] if line // PART == part]
        more = f" and {len(lines) - len(shown)} more" if len(lines) > len(shown) else ""
        name = self.parts[part] if self.parts else self.name
        return f"{name}, {self.row_word}{'s' if len(lines) > 1 else ''} {', '.join(shown)}{more}: {text}"


def _add(texts: list[str], *new: str) -> None:
    texts += [text for text in new if text not in texts]


def listed(names: list[str], most: int = 15) -> str:
    return ", ".join(repr(name[:80]) for name in names[:most]) + (", ..." if len(names) > most else "")
