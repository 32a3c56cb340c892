"""The planner's process. It answers each snapshot on its input, and ends when the server does."""

import os
import pickle
import sys
from contextlib import suppress
from typing import Any

from codispatch.live.planning.planner_client import HEAD_BYTES, framed

_NICENESS = 10


def _next() -> Any:
    size = int.from_bytes(sys.stdin.buffer.read(HEAD_BYTES))
    return pickle.loads(content) if size and len(content := sys.stdin.buffer.read(size)) == size else None


def main() -> None:
    os.nice(_NICENESS)
    answers = os.fdopen(os.dup(1), "wb")  # It stays open to the end, so that a traceback is out before the server acts.
    os.dup2(2, 1)  # Solvers print.
    with suppress(BrokenPipeError):
        from codispatch.live.planning.planner import LivePlanner

        if site := _next():
            planner = LivePlanner(site)
            while snapshot := _next():
                answers.write(framed(planner.advise(snapshot)))
                answers.flush()


if __name__ == "__main__":
    main()
