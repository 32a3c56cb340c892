"""The city coordinator: it takes feeders that share limits, a trunk or a plan through a round together."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from codispatch.agents.config import Feeder, coupled_feeders
from codispatch.coordinator.city.allocation import allocate
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope, Share, TickOffer, TickOrder
from codispatch.coordinator.city.negotiation import negotiate
from codispatch.coordinator.city.sharing import CityLimits
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.model.rounds import Round
from codispatch.model.schema.city import CityOptions
from codispatch.model.timeline import Timeline


class CityMembers(Protocol):
    """The coordinator's feeders, numbered from 0: those of one island, or of several."""

    def prepare_plans(self, round_: Round) -> list[ImportEnvelope]:
        """Have every feeder prepare its plan, and return what each could import."""

    def bid(self, terms: Mapping[int, BidTerms]) -> dict[int, Bid]:
        """Return the bids of some feeders, each under its terms."""

    def begin_step(self, step: Timeline) -> None:
        """Have every feeder begin a step."""

    def offer_tick(self, orders: Sequence[TickOrder]) -> list[TickOffer]:
        """Return what each feeder would import in the next tick under its order."""

    def run_tick(self, orders: Sequence[TickOrder]) -> bool:
        """Have each feeder run the next tick under its order, and return whether the step has another."""


class CityCoordinator:
    """Divides the common limits of whole islands among their feeders. It keeps nothing from one call to the next."""

    def __init__(self, feeders: Sequence[Feeder], options: CityOptions) -> None:
        under_limit, under_trunk = coupled_feeders(feeders)
        self._limits = CityLimits(
            len(feeders),
            [(limit.connection, np.array(numbers)) for limit, numbers in under_limit.items()],
            [(FeederGrid(trunk.wiring), np.array(numbers)) for trunk, numbers in under_trunk.items()],
        )
        self._options = options

    def negotiate_shares(self, members: CityMembers, round_: Round) -> list[Share]:
        """Have the feeders prepare a round and bid. Return the share within which each is to finish its plan."""
        return negotiate(self._limits, members.prepare_plans(round_), members.bid, round_.horizon.step_h, self._options)

    def run_steps(self, members: CityMembers, steps: Timeline) -> None:
        """Take the feeders through some steps, and divide the limits anew in every tick."""
        for step in range(steps.steps):
            members.begin_step(steps.window(step, 1))
            while members.run_tick(allocate(self._limits, members.offer_tick, one_plan=self._options.one_plan)):
                pass
