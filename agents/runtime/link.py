"""How one agent calls another, whether that one is a Ray actor or an object in the same process."""

import pickle
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar

from codispatch.model.errors import ClusterError, CodispatchError

A = TypeVar("A")
P = ParamSpec("P")
R = TypeVar("R")


class ActorLostError(ClusterError):
    """An actor has died or frozen. A new one can take its place."""


class Link(Protocol[A]):  # type: ignore[misc]
    """A way to call an agent of type `A`, wherever it runs."""

    def send(self, method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs) -> Callable[[], R]:
        """Start a call of one of the agent's methods, and return a function that waits for the answer.

        Send to all agents first and then wait, so that they work in parallel.
        """


@dataclass(frozen=True)
class LocalLink(Generic[A]):
    """A link to an agent in this process."""

    agent: A

    def send(self, method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs) -> Callable[[], R]:
        answer = method(self.agent, *args, **kwargs)
        return lambda: answer


@dataclass(frozen=True)
class PartLink(Generic[A]):
    """A link to an object that an agent holds, such as the `planning.solver` of a shard."""

    link: Link[Any]
    attribute: str

    def send(self, method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs) -> Callable[[], R]:
        return self.link.send(_call_part, self.attribute, method, *args, **kwargs)


def _call_part(agent: Any, attribute: str, method: Callable[..., R], /, *args: Any, **kwargs: Any) -> R:
    return method(attrgetter(attribute)(agent), *args, **kwargs)


def ask_all(
    links: Sequence[Link[A]], method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs
) -> list[R]:
    """Make the same call to every agent in parallel, and return their answers."""
    return wait_for([link.send(method, *args, **kwargs) for link in links])


def ask_each(links: Sequence[Link[A]], method: Callable[..., R], firsts: Sequence[Any], *args: Any) -> list[R]:
    """Call every agent in parallel, each with its item of `firsts` before the common arguments."""
    return wait_for([link.send(method, first, *args) for link, first in zip(links, firsts, strict=True)])


def wait_for(pending: Sequence[Callable[[], R]]) -> list[R]:
    """Return the answers of calls that have been sent."""
    return [answer() for answer in pending]


def picklable(error: Exception) -> Exception:
    """Return the error in a form that can cross to another process. An unexpected one notes where it was raised."""
    if not isinstance(error, CodispatchError) and not hasattr(error, "__notes__"):
        error.add_note("".join(["First raised at:\n", *traceback.format_tb(error.__traceback__)[-3:]]).rstrip())
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
