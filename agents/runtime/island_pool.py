"""How the driver asks all islands something, wherever they are."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

from codispatch.agents.runtime.link import Link
from codispatch.agents.runtime.worker import Pack, Raised

R = TypeVar("R")


class Homes(Protocol):
    """Where the packs live."""

    def links(self) -> Sequence[Link[Pack]]:
        """Starts the packs that have no home yet, in their initial state."""

    def mend(self) -> None:
        """After an `ActorLostError`: wait until no call is under way, and give up the packs that have lost an actor."""


class IslandPool:
    def __init__(self, homes: Homes, hands: Sequence[Sequence[int]]) -> None:
        """`hands` has the islands of each pack, numbered from 0."""
        self._homes, self._pack_of = homes, {island: pack for pack, hand in enumerate(hands) for island in hand}
        self.errors: dict[int, Exception] = {}
        """By the islands that have failed. `ask_all` leaves them out."""

    def __len__(self) -> int:
        return len(self._pack_of)

    @property
    def working(self) -> list[int]:
        return [island for island in range(len(self)) if island not in self.errors]

    def ask_all(self, method: Callable[..., R], *args: Any) -> dict[int, R]:
        return self.ask(method, dict.fromkeys(self.working, args))

    def ask(self, method: Callable[..., R], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, R]:
        """Call a method of `IslandAgent` on some islands, each with its own arguments: one call to each actor.

        The answers are in order of island. One that raises gives none, and is entered in `raised`.
        """
        by_pack = defaultdict[int, dict[int, tuple[Any, ...]]](dict)
        for island, own in arguments.items():
            by_pack[self._pack_of[island]][island] = own
        links = self._homes.links()
        pending = [links[pack].send(Pack.each, method.__name__, own) for pack, own in by_pack.items()]
        found = {island: answer for answers in pending for island, answer in answers().items()}
        for island in sorted(found):
            if isinstance(found[island], Raised):
                self.errors.setdefault(island, found.pop(island).error)
        return {island: found[island] for island in sorted(found)}

    def mend(self) -> None:
        self._homes.mend()
