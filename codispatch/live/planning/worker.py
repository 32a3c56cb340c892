"""The planner's process. It answers each snapshot on its standard input, and ends when the server does."""

import os
import pickle
import sys
from contextlib import suppress
from typing import Any

from codispatch.live.planning.planner_client import LENGTH_BYTES, framed

_NICENESS = 10


def _receive() -> Any:
    """Read the server's next message, or return None if the server has gone."""
    size = int.from_bytes(sys.stdin.buffer.read(LENGTH_BYTES))
    return pickle.loads(content) if size and len(content := sys.stdin.buffer.read(size)) == size else None


def main() -> None:
    """Receive the site, and then answer snapshots until the input ends."""
    os.nice(_NICENESS)
    answers = os.fdopen(os.dup(1), "wb")  # Never closed, so that a traceback is out before the server acts.
    os.dup2(2, 1)  # Solvers print to standard output, which must not reach the answers.
    with suppress(BrokenPipeError):
        from codispatch.live.planning.planner import LivePlanner

        if site := _receive():
            planner = LivePlanner(site)
            while snapshot := _receive():
                answers.write(framed(planner.advise(snapshot)))
                answers.flush()


if __name__ == "__main__":
    main()
