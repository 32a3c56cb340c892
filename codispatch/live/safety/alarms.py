"""Alarms, which last as long as their cause, and one-off events. Both go to the log and the database."""

import logging
from dataclasses import dataclass

from codispatch.live.clock import Clock
from codispatch.live.storage.database import Store, log_event

_LOG = logging.getLogger("codispatch.live")

Causes = dict[tuple[str, str], str]
"""The text of each alarm, by its kind and subject."""


def printable(text: object, max_length: int = 600) -> str:
    """Shorten and escape text from a device, so that it cannot break a line of the log or an encoder."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text)[:max_length])


@dataclass(frozen=True)
class Alarm:
    """An active alarm. Its subject is a device or a phase, or empty if it concerns the whole site."""

    kind: str
    subject: str
    text: str
    since_s: float


class Alarms:
    """The site's active alarms and its log of events."""

    def __init__(self, store: Store, clock: Clock) -> None:
        self._store = store
        self._clock = clock
        self.active: dict[tuple[str, str], Alarm] = {}

    def update(self, causes: Causes) -> None:
        """Replace the active alarms with those of `causes`, and log each one that is raised or cleared."""
        before = self.active
        self.active = {}
        for key, text in causes.items():
            self.active[key] = Alarm(*key, text, before[key].since_s if key in before else self._clock())
            if key not in before:
                self.note(*key, text, logging.WARNING)
        for kind, subject in before.keys() - causes.keys():
            self.note("cleared", subject, f"The alarm {kind} is over.")

    def note(self, kind: str, subject: str, text: str, level: int = logging.INFO) -> None:
        """Write one event to the log and the database."""
        subject = printable(subject)
        text = printable(text)
        _LOG.log(level, "%s%s: %s", kind, f" {subject!r}" if subject else "", text)
        self._store.post(log_event, self._clock(), kind, subject, text)
