"""A round for islands that share limits or a plan. The city coordinator then runs in the driver."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from codispatch.agents.city import CityCoordinator
from codispatch.agents.config import Feeder
from codispatch.agents.island import IslandAgent, batches_of
from codispatch.agents.records import RoundResult
from codispatch.agents.runtime.island_pool import IslandPool
from codispatch.agents.runtime.loop import IslandFailedError
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope, TickOffer, TickOrder
from codispatch.model.plan import Plan
from codispatch.model.rounds import Round
from codispatch.model.schema.city import CityOptions
from codispatch.model.timeline import Timeline

R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class CoupledIslands:
    """Islands under one coordinator. One that fails drops out with its load, and the others begin the round again."""

    feeders_by_island: Sequence[Sequence[Feeder]]
    options: CityOptions

    def plan(self, islands: IslandPool, round_: Round) -> dict[int, list[Plan]]:
        """Negotiate the shares of a round, and return each island's plans."""
        return _CoupledRound(islands, self).plan(round_)

    def advance(self, islands: IslandPool, round_: Round, steps: Timeline) -> dict[int, list[RoundResult]]:
        """Plan a round and run its steps."""
        coupled = _CoupledRound(islands, self)
        coupled.plan(round_)
        coupled.run_steps(steps)
        return islands.ask_all(IslandAgent.close_round)


class _CoupledRound:
    """The feeders of the islands that have not failed, numbered through, as the coordinator's `CityMembers`."""

    def __init__(self, islands: IslandPool, coupled: CoupledIslands) -> None:
        by_island = coupled.feeders_by_island
        self._islands = islands
        self._places = [(island, number) for island in islands.working for number in range(len(by_island[island]))]
        feeders = [by_island[island][number] for island, number in self._places]
        self._coordinator = CityCoordinator(feeders, coupled.options)

    def plan(self, round_: Round) -> dict[int, list[Plan]]:
        shares = self._by_island(self._coordinator.negotiate_shares(self, round_))
        return self._ask(IslandAgent.finish_plans, shares, round_)

    def run_steps(self, steps: Timeline) -> None:
        for batch in batches_of(steps):
            self._coordinator.run_steps(self, batch)
            self._ask_all(IslandAgent.record, batch)

    def prepare_plans(self, round_: Round) -> list[ImportEnvelope]:
        by_island = self._ask_all(IslandAgent.prepare_plans, round_)
        return [by_island[island][number] for island, number in self._places]

    def bid(self, terms: Mapping[int, BidTerms]) -> dict[int, Bid]:
        places = {feeder: self._places[feeder] for feeder in terms}
        terms_by_island = defaultdict[int, dict[int, BidTerms]](dict)
        for feeder, (island, number) in places.items():
            terms_by_island[island][number] = terms[feeder]
        bids = self._ask(IslandAgent.bid, terms_by_island)
        return {feeder: bids[island][number] for feeder, (island, number) in places.items()}

    def begin_step(self, step: Timeline) -> None:
        self._ask_all(IslandAgent.begin_step, step)

    def offer_tick(self, orders: Sequence[TickOrder]) -> list[TickOffer]:
        by_island = self._ask(IslandAgent.offer_tick, self._by_island(orders))
        return [by_island[island][number] for island, number in self._places]

    def run_tick(self, orders: Sequence[TickOrder]) -> bool:
        return any(self._ask(IslandAgent.run_tick, self._by_island(orders)).values())

    def _by_island(self, by_feeder: Sequence[R]) -> dict[int, list[R]]:
        by_island = defaultdict[int, list[R]](list)
        for (island, _), item in zip(self._places, by_feeder, strict=True):
            by_island[island].append(item)
        return by_island

    def _ask_all(self, method: Callable[..., R], argument: Any) -> dict[int, R]:
        return self._ask(method, dict.fromkeys(self._islands.working, argument))

    def _ask(self, method: Callable[..., R], by_island: Mapping[int, Any], *common: Any) -> dict[int, R]:
        """Call some islands, each with the common arguments and then its item. All of them must answer."""
        answers = self._islands.ask(method, {island: (*common, item) for island, item in by_island.items()})
        if len(answers) < len(by_island):
            raise IslandFailedError
        return answers
