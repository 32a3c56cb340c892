"""What a reader has to say about one file: faults, which stop it, and notes, which do not."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from codispatch.model.arrays import IntArray
from codispatch.model.errors import InputError

SHOWN = 3
"""How many cases of one finding are spelled out."""


@dataclass
class Findings:
    name: str
    row_word: str = "line"
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str, lines: IntArray | None = None) -> None:
        """Record an assumption. With `lines`, here and in `fault`, nothing is recorded if there are none."""
        if lines is None or len(lines):
            self.notes.append(self._placed(text, lines))

    def fault(self, text: str, lines: IntArray | None = None) -> None:
        if lines is None or len(lines):
            self.faults.append(self._placed(text, lines))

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
            self.faults = list(dict.fromkeys([*self.faults, *error.faults]))

    def raise_faults(self) -> None:
        if self.faults:
            raise InputError(*self.faults)

    def _placed(self, text: str, lines: IntArray | None) -> str:
        if lines is None:
            return f"{self.name}: {text}"
        shown = ", ".join(map(str, lines[:SHOWN]))
        more = f" and {len(lines) - SHOWN} more" if len(lines) > SHOWN else ""
        return f"{self.name}, {self.row_word}{'s' if len(lines) > 1 else ''} {shown}{more}: {text}"
