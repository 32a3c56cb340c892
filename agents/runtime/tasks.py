"""Apply a function to many independent items, as Ray tasks or in this process. No result depends on which."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from codispatch.model.errors import ClusterError

T = TypeVar("T")
R = TypeVar("R")

ParallelMap = Callable[[Iterable[T]], Iterator[tuple[int, R]]]
"""Yields each item's position and answer as its task ends. Items are drawn only as they are needed."""


@contextmanager
def parallel_map(function: Callable[[T], R], *, inline: bool, address: str | None) -> Iterator[ParallelMap[T, R]]:
    """Provide a map of the function, for any number of batches. Tasks that are still under way end on leaving.

    Each task takes one core. It has no deadline, since a whole run may take any time.
    """
    if inline:
        yield lambda items: enumerate(map(function, items))
        return
    from codispatch.agents.runtime.ray_start import running_ray

    with running_ray(address):
        import ray

        from codispatch.agents.runtime.actor import LOST
        from codispatch.agents.runtime.nodes import ClusterNodes

        cores = ClusterNodes(address).cpus()
        task = ray.remote(num_cpus=1, max_retries=1)(_run_task)  # The function is pure, so it can be run again.
        pending: dict[Any, int] = {}

        def run_tasks(items: Iterable[T]) -> Iterator[tuple[int, R]]:
            waiting = enumerate(items)
            while True:
                # One task more than there are cores, so that none idles while the next item is drawn.
                for position, item in islice(waiting, cores + 1 - len(pending)):
                    pending[task.remote(pickle.dumps((function, item)))] = position
                if not pending:
                    return
                (done,), _ = ray.wait(list(pending))
                yield pending.pop(done), pickle.loads(ray.get(done))

        try:
            yield run_tasks
        except LOST:
            raise ClusterError("A worker died. If memory ran out, `placement: inline` needs less.") from None
        finally:
            for call in pending:
                ray.cancel(call, force=True)


def _run_task(message: bytes) -> bytes:
    """Apply a pickled function to its item. With one pickle each way, arrays arrive writable."""
    function, item = pickle.loads(message)
    return pickle.dumps(function(item))
