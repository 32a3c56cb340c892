"""A round for islands that share limits or a plan. The city coordinator then runs in the driver."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from codispatch.agents.city import CityCoordinator
from codispatch.agents.config import Feeder
from codispatch.agents.island import IslandAgent, slots_of
from codispatch.agents.records import RoundResult
from codispatch.agents.runtime.island_pool import IslandPool
from codispatch.agents.runtime.loop import IslandFailedError
from codispatch.coordinator.city.messages import Share
from codispatch.model.plan import Plan
from codispatch.model.rounds import Round
from codispatch.model.schema.city import CityOptions
from codispatch.model.timeline import Timeline

R = TypeVar("R")


class CoupledIslands:
    """An island that fails drops out, and its load with it. The others then begin the round again."""

    def __init__(self, by_island: Sequence[Sequence[Feeder]], options: CityOptions) -> None:
        self._by_island, self._options = by_island, options

    def plan(self, islands: IslandPool, round_: Round) -> dict[int, list[Plan]]:
        return _Round(islands, self._by_island, self._options).plan(round_)

    def advance(self, islands: IslandPool, round_: Round, steps: Timeline) -> dict[int, list[RoundResult]]:
        together = _Round(islands, self._by_island, self._options)
        together.plan(round_)
        together.operate(steps)
        return islands.ask_all(IslandAgent.close)


class _Round:
    """The feeders of the islands that work, as the coordinator's `Members`."""

    def __init__(self, islands: IslandPool, by_island: Sequence[Sequence[Feeder]], options: CityOptions) -> None:
        self._islands = islands
        self._places = [(island, own) for island in islands.working for own in range(len(by_island[island]))]
        self._coordinator = CityCoordinator([by_island[island][own] for island, own in self._places], options)

    def plan(self, round_: Round) -> dict[int, list[Plan]]:
        shares = defaultdict[int, list[Share]](list)
        for (island, _), share in zip(self._places, self._coordinator.shares(self, round_), strict=True):
            shares[island].append(share)
        return self._of_all(IslandAgent.conclude, {island: (round_, own) for island, own in shares.items()})

    def operate(self, steps: Timeline) -> None:
        for slot in slots_of(steps):
            self._coordinator.operate(self, slot)
            self._of_all(IslandAgent.record, dict.fromkeys(self._islands.working, (slot,)))

    def ask(self, method: Callable[..., R], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, R]:
        by_island = defaultdict[int, dict[int, tuple[Any, ...]]](dict)
        for feeder, own in arguments.items():
            island, place = self._places[feeder]
            by_island[island][place] = own
        found = self._of_all(IslandAgent.ask, {island: (method, own) for island, own in by_island.items()})
        return {feeder: found[self._places[feeder][0]][self._places[feeder][1]] for feeder in arguments}

    def _of_all(self, method: Callable[..., Any], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        if len(answers := self._islands.ask(method, arguments)) < len(arguments):
            raise IslandFailedError
        return answers
