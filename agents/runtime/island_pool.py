"""How the driver calls the islands, wherever they run."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from codispatch.agents.island import IslandAgent
from codispatch.agents.runtime.link import Link, picklable, wait_for
from codispatch.model.errors import ClusterError

R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class IslandWorker:
    """The islands of one process. One message reaches them all, and an error in one spares the others."""

    islands: Mapping[int, IslandAgent]

    def call(self, method: Callable[..., R], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, R | Exception]:
        """Call a method of some islands, and return each one's answer or the error that it raised."""
        answers: dict[int, R | Exception] = {}
        for island, args in arguments.items():
            try:
                answers[island] = method(self.islands[island], *args)
            except ClusterError:  # That is no fault of the island's.
                raise
            except Exception as error:
                answers[island] = picklable(error)
        return answers


class IslandPool:
    """All islands of a run, numbered from 0."""

    def __init__(
        self,
        partition: Sequence[Sequence[int]],
        links: Callable[[], Sequence[Link[IslandWorker]]],
        drop_lost_workers: Callable[[], None] = lambda: None,
    ) -> None:
        """`partition` holds the islands of each worker.

        `links` returns the link to each worker, and starts those that do not run yet, in their initial state. After an
        `ActorLostError`, `drop_lost_workers` waits until no call is under way, and ends those that have lost an actor.
        """
        self._worker_of = {island: worker for worker, islands in enumerate(partition) for island in islands}
        self._links = links
        self.drop_lost_workers = drop_lost_workers
        self.errors: dict[int, Exception] = {}  # of the islands that have failed

    @property
    def working(self) -> list[int]:
        """The islands that have not failed."""
        return [island for island in sorted(self._worker_of) if island not in self.errors]

    def ask_all(self, method: Callable[..., R], *args: Any) -> dict[int, R]:
        """Make the same call to every island that has not failed."""
        return self.ask(method, dict.fromkeys(self.working, args))

    def ask(self, method: Callable[..., R], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, R]:
        """Call a method of `IslandAgent` on some islands, each with its arguments, in one message to each worker.

        The answers are in order of island. An island that raises gives none, and is entered in `errors`.
        """
        by_worker = defaultdict[int, dict[int, tuple[Any, ...]]](dict)
        for island, args in arguments.items():
            by_worker[self._worker_of[island]][island] = args
        links = self._links()
        pending = [links[worker].send(IslandWorker.call, method, args) for worker, args in by_worker.items()]
        replies = {island: answer for reply in wait_for(pending) for island, answer in reply.items()}
        answers = {}
        for island in sorted(replies):
            if isinstance(answer := replies[island], Exception):
                self.errors.setdefault(island, answer)
            else:
                answers[island] = answer
        return answers
