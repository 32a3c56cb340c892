"""An agent as a Ray actor. Every message is one pickle, so that arrays arrive writable and errors as themselves."""

import os
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Concatenate, Generic

import ray

from codispatch.agents.runtime.link import A, ActorLostError, P, R, picklable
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


class AgentActor:
    """Holds any agent. Its constructor is empty, since Ray cannot always restart an actor whose arguments are large."""

    def install(self, message: bytes) -> None:
        """Take in the pickled agent."""
        with messaging():
            self._agent = pickle.loads(message)

    def call(self, message: bytes) -> bytes:
        """Call one of the agent's methods, and return the pickled answer or error."""
        with messaging():
            method, args, kwargs = pickle.loads(message)
        try:
            answer = method(self._agent, *args, **kwargs)
            with messaging():
                return packed(answer, call=False)
        except Exception as error:
            return packed(picklable(error), call=False)

    def warm_up(self, message: bytes) -> None:
        """Run a pickled function, and count the usage so far as that of the actor's start."""
        pickle.loads(message)()
        self._start_usage = usage()

    def usage(self) -> tuple[Usage, Usage]:
        """Return the usage up to the end of `warm_up`, and that since."""
        return self._start_usage, usage().since(self._start_usage)

    @ray.method(concurrency_group="heartbeat")
    def heartbeat(self) -> int:
        """Return the process id. A second thread answers, so a long plan does not look like a frozen actor."""
        return os.getpid()


def actor_class(role: str) -> Any:
    """Return an actor class that is named for the agent it holds, as Ray's tools and the process list show it."""
    # An actor that asks for a CPU waits for ever if there are more actors than CPUs, as after the loss of a node.
    options: dict[str, Any] = {"num_cpus": 0, "concurrency_groups": {"heartbeat": 1}}
    return ray.remote(**options)(type(f"{role}Agent", (AgentActor,), {}))


@dataclass(frozen=True)
class RemoteLink(Generic[A]):
    """A link from one actor to another. It waits as long as it takes, since the driver ends both if either is lost."""

    role: str
    handle: Any

    def send(self, method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs) -> Callable[[], R]:
        return partial(self.answer, self.post(method, args, kwargs))

    def install(self, agent: A) -> Any:
        """Send the actor its agent, and return Ray's reference to the pending call."""
        with messaging():
            return self.handle.install.remote(packed(agent, call=True))

    def post(self, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """Start a call, and return Ray's reference to it. Pickle sends the method by its name."""
        with messaging():
            return self.handle.call.remote(packed((method, args, kwargs), call=True))

    def answer(self, pending: Any) -> Any:
        """Wait for a posted call, and return its answer or raise its error."""
        with messaging():
            answer = pickle.loads(self.get(pending))
        if isinstance(answer, Exception):
            raise answer
        return answer

    def get(self, pending: Any) -> Any:
        """Wait for any of the actor's methods. Raise `ActorLostError` if it has died."""
        try:
            return ray.get(pending)
        except LOST:
            raise ActorLostError(f"An actor died ({self.role}).") from None
