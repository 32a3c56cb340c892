"""The city coordinator: it takes feeders that share limits, a trunk or a plan through a round together."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from codispatch.agents.aggregator import AggregatorAgent
from codispatch.agents.config import Feeder, coupled_feeders
from codispatch.coordinator.city.allocation import allocate
from codispatch.coordinator.city.messages import Share, TickOffer, TickOrder
from codispatch.coordinator.city.negotiation import negotiate
from codispatch.coordinator.city.sharing import CityLimits
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.model.rounds import Round
from codispatch.model.schema.city import CityOptions
from codispatch.model.timeline import Timeline

R = TypeVar("R")


class Members(Protocol):
    """The coordinator's feeders, numbered from 0, wherever they are."""

    def ask(self, method: Callable[..., R], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, R]:
        """Call a method of some feeders' aggregators, each with its own arguments. Answers are in order of feeder."""


def sharing_of(feeders: Sequence[Feeder]) -> CityLimits:
    """They must be whole islands."""
    under_limit, under_trunk = coupled_feeders(feeders)
    return CityLimits(
        len(feeders),
        [(limit.connection, np.array(numbers)) for limit, numbers in under_limit.items()],
        [(FeederGrid(trunk.wiring), np.array(numbers)) for trunk, numbers in under_trunk.items()],
    )


class CityCoordinator:
    """It keeps nothing from one call to the next."""

    def __init__(self, feeders: Sequence[Feeder], options: CityOptions) -> None:
        self._sharing, self._options = sharing_of(feeders), options

    def shares(self, members: Members, round_: Round) -> list[Share]:
        """The feeders open the round and bid. It is left for them to conclude."""
        self._ask_all(members, AggregatorAgent.open, round_)
        return negotiate(
            self._sharing,
            self._ask_all(members, AggregatorAgent.scope),
            lambda terms: members.ask(AggregatorAgent.bid, {feeder: (own,) for feeder, own in terms.items()}),
            round_.horizon.step_h,
            self._options,
        )

    def operate(self, members: Members, steps: Timeline) -> None:
        """It is left for the feeders to record the steps."""

        def probe(orders: Sequence[TickOrder]) -> list[TickOffer]:
            return [*members.ask(AggregatorAgent.reach, dict(enumerate(zip(orders)))).values()]

        for step in range(steps.steps):
            self._ask_all(members, AggregatorAgent.begin, steps.window(step, 1))
            goes_on = True
            while goes_on:
                orders = allocate(self._sharing, probe, one_plan=self._options.one_plan)
                goes_on = any(members.ask(AggregatorAgent.follow, dict(enumerate(zip(orders)))).values())

    def _ask_all(self, members: Members, method: Callable[..., R], *args: Any) -> list[R]:
        return [*members.ask(method, dict.fromkeys(range(self._sharing.feeders), args)).values()]
