"""The CPU, memory and messages that this process has used, and a meter that gathers those of a run's actors."""

import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any


@dataclass
class Usage:
    """What one process has used."""

    cpu_s: float = 0.0
    peak_b: int = 0  # resident
    calls: int = 0  # that it made
    sent_b: int = 0  # in calls and in answers
    messaging_s: float = 0.0  # the part of the CPU that went into packing, posting, fetching and unpacking

    def since(self, before: "Usage") -> "Usage":
        """Return the usage since an earlier reading. The peak stays that of the process's whole life."""
        return Usage(
            cpu_s=self.cpu_s - before.cpu_s,
            peak_b=self.peak_b,
            calls=self.calls - before.calls,
            sent_b=self.sent_b - before.sent_b,
            messaging_s=self.messaging_s - before.messaging_s,
        )


_MESSAGES = Usage()


def usage() -> Usage:
    """Return what this process has used so far."""
    return replace(_MESSAGES, cpu_s=time.process_time(), peak_b=_peak_b())


def packed(content: Any, *, call: bool) -> bytes:
    """Pickle a call or an answer, and count it."""
    message = pickle.dumps(content)
    _MESSAGES.calls += call
    _MESSAGES.sent_b += len(message)
    return message


@contextmanager
def messaging() -> Iterator[None]:
    """Count the block's CPU time as that of messages."""
    begun_s = time.process_time()
    try:
        yield
    finally:
        _MESSAGES.messaging_s += time.process_time() - begun_s


def _peak_b() -> int:
    """Return the peak of resident memory. psutil reports a peak on Windows only."""
    if sys.platform == "linux":  # There, getrusage starts at the size of the parent process.
        return 1024 * int(Path("/proc/self/status").read_bytes().partition(b"VmHWM:")[2].split()[0])
    elif sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    else:
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@dataclass(eq=False)
class UsageMeter:
    """The usage of a run's actors. Each first runs `warm_up`, so that imports and compiling do not count as work."""

    warm_up: Callable[[], object]
    starts_s: list[float] = field(default_factory=list)  # each wait for actors: there is one, unless some were lost
    idle_b: int = 0  # the largest actor's peak, when it had warmed up
    actors: list[Usage] = field(default_factory=list)  # from then to the run's end
    round_trip_s: float = 0.0  # of a call that carries and does nothing
    cpus: int = 0  # that Ray offers


METER: ContextVar[UsageMeter | None] = ContextVar("meter", default=None)


@contextmanager
def measured_usage(warm_up: Callable[[], object]) -> Iterator[UsageMeter]:
    """Measure the actors of one run on Ray within the block."""
    token = METER.set(meter := UsageMeter(warm_up))
    try:
        yield meter
    finally:
        METER.reset(token)
