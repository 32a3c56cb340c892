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
    def finish(self, jobs: Iterable[Callable[[], R]]) -> Iterator[tuple[int, R]]:
        """Each job's position and answer, in the order in which they end. Jobs are drawn only as they are needed."""


@contextmanager
def workers(*, inline: bool, address: str | None) -> Iterator[Workers]:
    """Jobs that are still under way end on leaving."""
    if inline:
        yield _Here()
        return
    with running_ray(address):
        tasks = _Tasks(address)
        try:
            yield tasks
        finally:
            tasks.end()


class _Here:
    def finish(self, jobs: Iterable[Callable[[], R]]) -> Iterator[tuple[int, R]]:
        return enumerate(job() for job in jobs)


def _work(message: bytes) -> bytes:
    """One pickle each way, so that arrays arrive writable."""
    return pickle.dumps(pickle.loads(message)())


class _Tasks:
    """A job is a Ray task on one core. It has no deadline, since a whole run may take any time."""

    def __init__(self, address: str | None) -> None:
        import ray

        from codispatch.agents.runtime.nodes import Nodes

        self._cores = Nodes(address).cpus()
        self._task = ray.remote(num_cpus=1, max_retries=1)(_work)  # A job is pure, so it can be done again.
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
