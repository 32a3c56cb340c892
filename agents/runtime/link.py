"""How one agent calls another, whether that one is a Ray actor or an object in the same process."""

import pickle
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Concatenate, Generic, ParamSpec, Protocol, TypeVar

from codispatch.model.errors import ClusterError, CodispatchError

A = TypeVar("A")
P = ParamSpec("P")
R = TypeVar("R")


class ActorLostError(ClusterError):
    """An actor has died or frozen. Others can take its place."""


class Link(Protocol[A]):  # type: ignore[misc]
    def send(self, method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs) -> Callable[[], R]:
        """Start a call of one of the agent's methods. Calling the result waits for the answer.

        Send to all agents first and then wait, so that they work side by side.
        """


@dataclass(frozen=True)
class Local(Generic[A]):
    agent: A

    def send(self, method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs) -> Callable[[], R]:
        answer = method(self.agent, *args, **kwargs)
        return lambda: answer


def ask_all(
    links: Sequence[Link[A]], method: Callable[Concatenate[A, P], R], *args: P.args, **kwargs: P.kwargs
) -> list[R]:
    """The same call to every agent, side by side."""
    return answers([link.send(method, *args, **kwargs) for link in links])


def answers(pending: Sequence[Callable[[], R]]) -> list[R]:
    return [answer() for answer in pending]


def portable(error: Exception) -> Exception:
    """An error that can be sent to another process. One that is not ours tells where it was raised."""
    if not isinstance(error, CodispatchError) and not hasattr(error, "__notes__"):
        error.add_note("".join(["First raised at:\n", *traceback.format_tb(error.__traceback__)[-3:]]).rstrip())
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
