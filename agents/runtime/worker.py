"""Several islands behind one link, so that a call reaches them all, and one that fails spares the others."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from codispatch.agents.island import IslandAgent
from codispatch.agents.runtime.link import portable
from codispatch.model.errors import ClusterError


@dataclass(frozen=True, eq=False)
class Raised:
    error: Exception


class Pack:
    def __init__(self, islands: Mapping[int, IslandAgent]) -> None:
        self._islands = islands

    def each(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Each island's answer, or what it `Raised`."""
        answers = {}
        for island, own in arguments.items():
            try:
                answers[island] = getattr(self._islands[island], method)(*own)
            except ClusterError:  # That is no fault of the island's.
                raise
            except Exception as error:
                answers[island] = Raised(portable(error))
        return answers
