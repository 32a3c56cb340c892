"""Alarms, which last while their cause does, and events. Both go to the log and the database."""

import logging
from dataclasses import dataclass

from codispatch.live.clock import Clock
from codispatch.live.storage.database import Store, log_event

_LOG = logging.getLogger("codispatch.live")

Causes = dict[tuple[str, str], str]
"""A sentence for each kind and subject."""


def printable(text: object, most: int = 600) -> str:
    """Others' text, so that it cannot break a line of the log or an encoder."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text)[:most])


@dataclass(frozen=True)
class Alarm:
    kind: str
    subject: str
    text: str
    since_s: float


class Alarms:
    def __init__(self, store: Store, clock: Clock) -> None:
        self._store, self._clock = store, clock
        self.active: dict[tuple[str, str], Alarm] = {}

    def update(self, causes: Causes) -> None:
        """These are all that there are now."""
        before, self.active = self.active, {}
        for key, text in causes.items():
            self.active[key] = Alarm(*key, text, before[key].since_s if key in before else self._clock())
            if key not in before:
                self.note(*key, text, logging.WARNING)
        for kind, subject in before.keys() - causes.keys():
            self.note("cleared", subject, f"The alarm {kind} is over.")

    def note(self, kind: str, subject: str, text: str, level: int = logging.INFO) -> None:
        subject, text = printable(subject), printable(text)
        _LOG.log(level, "%s%s: %s", kind, f" {subject!r}" * bool(subject), text)
        self._store.post(log_event, self._clock(), kind, subject, text)
