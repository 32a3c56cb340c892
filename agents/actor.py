"""An agent as a Ray actor. Every message is one pickle, so that arrays arrive writable and errors as themselves."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Concatenate, Generic

import ray

from codispatch.agents.link import A, P, R
from codispatch.model.errors import ClusterError, CodispatchError

DEADLINE_S = 3600.0
"""For any one answer, since a frozen actor raises nothing. The longest calls are large plans."""


class Shell:
    """The constructor is empty, because Ray cannot always restart an actor whose arguments were large."""

    def install(self, message: bytes) -> None:
        self._agent = pickle.loads(message)

    def call(self, message: bytes) -> bytes:
        method, args, kwargs = pickle.loads(message)
        try:
            return pickle.dumps(getattr(self._agent, method)(*args, **kwargs))
        except CodispatchError as error:
            return pickle.dumps(error)


@dataclass(frozen=True)
class Remote(Generic[A]):
    role: str
    handle: Any

    def send(self, method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs) -> Callable[[], R]:
        return partial(self._answer, self.handle.call.remote(pickle.dumps((method.__name__, args, kwargs))))

    def _answer(self, pending: Any) -> Any:
        answer = pickle.loads(_wait(pending, self.role))
        if isinstance(answer, CodispatchError):
            raise answer
        return answer


class Actors:
    """The actors of one run. The driver makes them all, since an actor's children die with it."""

    def __init__(self) -> None:
        self._classes: dict[str, Any] = {}
        self._started: list[tuple[Remote[Any], Any]] = []

    def start(self, role: str, agent: A) -> Remote[A]:
        """The actor's class is named for the role, which is how Ray's tools and the process list show it."""
        if role not in self._classes:
            # An actor that asks for a CPU waits for ever if there are more actors than CPUs.
            self._classes[role] = ray.remote(num_cpus=0)(type(f"{role}Agent", (Shell,), {}))
        link: Remote[A] = Remote(role, self._classes[role].remote())
        self._started.append((link, link.handle.install.remote(pickle.dumps(agent))))
        return link

    def wait_until_ready(self) -> None:
        """Needed before actors call each other: calls from different processes have no order."""
        for link, installing in self._started:
            _wait(installing, link.role)

    def end(self) -> None:
        for link, _ in self._started:
            ray.kill(link.handle)


def _wait(pending: Any, role: str) -> Any:
    try:
        return ray.get(pending, timeout=DEADLINE_S)
    except ray.exceptions.GetTimeoutError:
        raise ClusterError(f"A {role} actor gave no answer within {DEADLINE_S:g} s.") from None
    except (ray.exceptions.RayActorError, ray.exceptions.OutOfMemoryError):
        raise ClusterError(
            f"A {role} actor died. If memory ran out, `placement: packed` or `inline` needs less."
        ) from None
