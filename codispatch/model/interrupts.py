"""A critical section that Ctrl-C cannot stop halfway."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Defer SIGINT and SIGTERM until the block has ended."""
    if threading.current_thread() is not threading.main_thread():  # Then no signal interrupts us.
        yield
        return
    deferred: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, frame: deferred.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in deferred:
            signal.raise_signal(received)
