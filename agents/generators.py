"""A feeder's generators, as its aggregator reaches them. They are few, and so belong to no shard."""

from dataclasses import dataclass

import numpy as np

from codispatch.agents.device_set import DeviceSet
from codispatch.agents.generator import GeneratorSetPoints
from codispatch.agents.records import Totals
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.generation import GeneratorOffer
from codispatch.model.ports import Ports
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class GeneratorSet:
    devices: DeviceSet
    ports: Ports
    meter: IntArray  # of each of the feeder's units

    def offer(self, ticks: Timeline) -> GeneratorOffer | None:
        """In order of unit; None if there is no generator."""
        if not self.devices.members:
            return None
        return GeneratorOffer.join(self.devices.read(ticks, ticks.start_s).generators)

    def apply(self, tick: Timeline, offer: GeneratorOffer, on: BoolArray, set_kw: FloatArray) -> tuple[Totals, float]:
        """Also gives the cost of the fuel and of the starts."""
        set_points = GeneratorSetPoints(offer.unit, -set_kw, np.zeros(len(offer)), on)
        outcome = self.devices.apply(tick, set_points)
        cost = offer.start_cost[on & ~offer.on].sum() - tick.step_h * (offer.cost_per_kwh @ outcome.delivery.power_kw)
        return Totals.of(outcome, self.ports, self.meter), float(cost)
