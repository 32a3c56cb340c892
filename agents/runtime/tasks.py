"""Spread independent jobs over Ray's workers, or do them here. No result depends on which."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, Protocol, TypeVar

from codispatch.agents.runtime.ray_start import running_ray
from codispatch.model.errors import ClusterError

R = TypeVar("R")


class Workers(Protocol):
    """Runs jobs that do not depend on one another."""

    def finish(self, jobs: Iterable[Callable[[], R]]) -> Iterator[tuple[int, R]]:
        """Yield each job's position and answer as it ends. Jobs are drawn only as they are needed."""


@contextmanager
def workers(*, inline: bool, address: str | None) -> Iterator[Workers]:
    """Provide workers within the block. Jobs that are still under way end on leaving."""
    if inline:
        yield _Inline()
        return
    with running_ray(address):
        tasks = _RayTasks(address)
        try:
            yield tasks
        finally:
            tasks.end()


class _Inline:
    """Runs the jobs one after another in this process."""

    def finish(self, jobs: Iterable[Callable[[], R]]) -> Iterator[tuple[int, R]]:
        return enumerate(job() for job in jobs)


def _run_job(message: bytes) -> bytes:
    """Run a pickled job. With one pickle each way, arrays arrive writable."""
    return pickle.dumps(pickle.loads(message)())


class _RayTasks:
    """Runs each job as a Ray task on one core. It has no deadline, since a whole run may take any time."""

    def __init__(self, address: str | None) -> None:
        import ray

        from codispatch.agents.runtime.nodes import ClusterNodes

        self._cores = ClusterNodes(address).cpus()
        self._task = ray.remote(num_cpus=1, max_retries=1)(_run_job)  # A job is pure, so it can be done again.
        self._pending: dict[Any, int] = {}

    def finish(self, jobs: Iterable[Callable[[], R]]) -> Iterator[tuple[int, R]]:
        import ray

        from codispatch.agents.runtime.actor import LOST

        waiting = enumerate(jobs)
        while True:
            # One job more than there are cores, so that none idles while the next is drawn.
            for position, job in islice(waiting, self._cores + 1 - len(self._pending)):
                self._pending[self._task.remote(pickle.dumps(job))] = position
            if not self._pending:
                return
            (done,), _ = ray.wait(list(self._pending))
            try:
                answer = pickle.loads(ray.get(done))
            except LOST:
                raise ClusterError("A worker died. If memory ran out, `placement: inline` needs less.") from None
            yield self._pending.pop(done), answer

    def end(self) -> None:
        import ray

        for pending in self._pending:
            ray.cancel(pending, force=True)
