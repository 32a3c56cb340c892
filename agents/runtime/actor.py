"""An agent as a Ray actor. Every message is one pickle, so that arrays arrive writable and errors as themselves."""

import os
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Concatenate, Generic

import ray

from codispatch.agents.runtime.link import A, ActorLostError, P, R, portable
from codispatch.agents.runtime.usage import Usage, messaging, packed, usage

LOST = (
    ray.exceptions.RayActorError,
    ray.exceptions.ActorUnschedulableError,
    ray.exceptions.NodeDiedError,
    ray.exceptions.ObjectLostError,
    ray.exceptions.OutOfMemoryError,
    ray.exceptions.WorkerCrashedError,
)
"""What Ray raises in place of an answer whose process or node is gone."""


class Shell:
    """The constructor is empty, because Ray cannot always restart an actor whose arguments were large."""

    def install(self, message: bytes) -> None:
        with messaging():
            self._agent = pickle.loads(message)

    def call(self, message: bytes) -> bytes:
        with messaging():
            method, args, kwargs = pickle.loads(message)
        try:
            answer = getattr(self._agent, method)(*args, **kwargs)
            with messaging():
                return packed(answer, call=False)
        except Exception as error:
            return packed(portable(error), call=False)

    def warm_up(self, message: bytes) -> None:
        pickle.loads(message)()
        self._warm = usage()

    def used(self) -> tuple[Usage, Usage]:
        """Up to the end of `warm_up`, and since."""
        return self._warm, usage().since(self._warm)

    @ray.method(concurrency_group="pulse")
    def pulse(self) -> int:
        """Its process. A second thread answers, so a long plan does not look like a frozen actor."""
        return os.getpid()


def actor_class(role: str) -> Any:
    """It is named for the role, which is how Ray's tools and the process list show it."""
    # An actor that asks for a CPU waits for ever if there are more actors than CPUs, as after the loss of a node.
    options: dict[str, Any] = {"num_cpus": 0, "concurrency_groups": {"pulse": 1}}
    return ray.remote(**options)(type(f"{role}Agent", (Shell,), {}))


@dataclass(frozen=True)
class Remote(Generic[A]):
    """For one actor to call another. It waits as long as it takes: the driver ends both if either is lost."""

    role: str
    handle: Any

    def send(self, method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs) -> Callable[[], R]:
        return partial(self.answer, self.post(method.__name__, args, kwargs))

    def install(self, agent: A) -> Any:
        with messaging():
            return self.handle.install.remote(packed(agent, call=True))

    def post(self, method: str, args: Any, kwargs: Any) -> Any:
        with messaging():
            return self.handle.call.remote(packed((method, args, kwargs), call=True))

    def answer(self, pending: Any) -> Any:
        with messaging():
            answer = pickle.loads(self.get(pending))
        if isinstance(answer, Exception):
            raise answer
        return answer

    def get(self, pending: Any) -> Any:
        try:
            return ray.get(pending)
        except LOST:
            raise ActorLostError(f"An actor died ({self.role}).") from None
