"""A feeder that has failed while the rest of its island goes on. Its devices and profiles count as switched off."""

import numpy as np

from codispatch.agents.config import Feeder
from codispatch.agents.state import Arrays
from codispatch.coordinator.city.messages import Bid, BidTerms, ImportEnvelope, TickOffer, TickOrder, any_head_pu
from codispatch.grid.feeder_grid import FeederGrid
from codispatch.model.arrays import ComplexArray, FloatArray
from codispatch.model.rounds import Round


class Tripped:
    """Answers the city coordinator in its aggregator's place, for the constant loads that the network has there."""

    def __init__(self, feeder: Feeder, state: Arrays) -> None:
        self._grid, self.state = FeederGrid(feeder.wiring), state

    def at_rest(self, cases: int) -> tuple[FloatArray, FloatArray]:
        """Its levels and its point."""
        wiring = self._grid.wiring
        return np.zeros((len(wiring.allocations), cases)), np.zeros((2 * len(wiring.ports), cases))

    def open(self, round_: Round) -> None:
        self._steps = round_.horizon.steps

    def scope(self) -> ImportEnvelope:
        idle_kva = self._import_kva(self._steps, None)
        return ImportEnvelope(
            idle_kva, idle_kva.real, idle_kva.real, any_head_pu(self._steps), 0 * idle_kva.real, 0, 0, 0, 0
        )

    def bid(self, terms: BidTerms) -> Bid:
        return Bid(self._import_kva(self._steps, terms.head_pu), 0, 0)

    def begin(self, step: object) -> None:
        pass

    def reach(self, order: TickOrder) -> TickOffer:
        import_kva = complex(self._import_kva(1, None if order.head_pu is None else np.array([order.head_pu]))[0])
        return TickOffer(import_kva, import_kva.real, np.array([import_kva.real]), any_head_pu(1)[:, 0])

    def follow(self, order: TickOrder) -> bool:
        return False

    def _import_kva(self, cases: int, head_pu: FloatArray | None) -> ComplexArray:
        return self._grid.linearise(*self.at_rest(cases), head_pu).import_kva
