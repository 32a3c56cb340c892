"""Several device agents, seen as one. Rows are in order of unit, so no result depends on how the agents are placed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from codispatch.agents.device import DeviceAgent
from codispatch.agents.generator import GeneratorSetPoints
from codispatch.agents.records import UnitTotals
from codispatch.agents.runtime.link import Link, ask_all, ask_each, wait_for
from codispatch.agents.state import DeviceState
from codispatch.model.arrays import BoolArray, FloatArray, IntArray
from codispatch.model.device_protocol import Delivery, Outcome, Reading, SetPoints
from codispatch.model.drivers import Pilots, StayOutcomes
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History
from codispatch.model.generation import GeneratorOffer
from codispatch.model.ports import Ports
from codispatch.model.timeline import Timeline

_Table = TypeVar("_Table", Flexibility, StayOutcomes, Pilots, Delivery)


@dataclass(frozen=True, eq=False)
class DeviceHandle:
    """The link to a device agent, with what is known of it without asking."""

    link: Link[DeviceAgent]
    units: IntArray
    may_refuse: bool


@dataclass(frozen=True, eq=False)
class DeviceSet:
    """Device agents that are called together, and whose answers are joined."""

    members: tuple[DeviceHandle, ...]

    @property
    def _links(self) -> list[Link[DeviceAgent]]:
        return [member.link for member in self.members]

    def dump(self) -> tuple[DeviceState, ...]:
        """Return the state of each member."""
        states = ask_all(self._links, DeviceAgent.dump)
        return tuple(DeviceState(member.units, state) for member, state in zip(self.members, states, strict=True))

    def load(self, states: Sequence[DeviceState]) -> None:
        """Put each member into its state."""
        ask_each(self._links, DeviceAgent.load, [state.variables for state in states])

    def energies_kwh(self) -> tuple[IntArray, FloatArray]:
        """Return every unit, and its energy."""
        units = np.concatenate([np.zeros(0, dtype=np.int64), *(member.units for member in self.members)])
        return units, np.concatenate([[], *ask_all(self._links, DeviceAgent.energy_kwh)])

    def history(self, known_s: int) -> History:
        """Return the measurements and charging sessions that are known at a time."""
        return History.join(ask_all(self._links, DeviceAgent.history, known_s))

    def read(self, timeline: Timeline, known_s: int) -> Reading:
        """Return the members' offers over a timeline that starts now, and their latest measurements."""
        readings = ask_all(self._links, DeviceAgent.read, timeline, known_s)
        if len(readings) == 1:
            return readings[0]
        return Reading(
            flexibility=_by_unit([reading.flexibility for reading in readings], lambda: Flexibility.empty(timeline)),
            latest=tuple(series for reading in readings for series in reading.latest),
            telemetry=tuple(telemetry for reading in readings for telemetry in reading.telemetry),
            generators=tuple(offer for reading in readings for offer in reading.generators),
            stay_outcomes=_by_unit([reading.stay_outcomes for reading in readings], lambda: Reading.stay_outcomes),
            pilots=_by_unit([reading.pilots for reading in readings], lambda: Reading.pilots),
            demands=tuple(demand for reading in readings for demand in reading.demands),
        )

    def preview(self, tick: Timeline, set_points: SetPoints) -> Delivery:
        """Return what the devices that may refuse a set-point would deliver. It changes nothing."""
        members = [member for member in self.members if member.may_refuse]
        pending = [member.link.send(DeviceAgent.preview, tick, set_points.of(member.units)) for member in members]
        return _joined(wait_for(pending)).delivery

    def apply(self, tick: Timeline, set_points: SetPoints) -> Outcome:
        """Send each member its units' set-points for a tick, and return what happened."""
        pending = [member.link.send(DeviceAgent.apply, tick, set_points.of(member.units)) for member in self.members]
        return _joined(wait_for(pending))


@dataclass(frozen=True, eq=False)
class GeneratorSet:
    """A feeder's generators, as its aggregator reaches them. They are few, and so belong to no shard."""

    devices: DeviceSet
    ports: Ports
    meter: IntArray  # of each of the feeder's units

    def offer(self, ticks: Timeline) -> GeneratorOffer | None:
        """Return the generators' offer in order of unit, or None if there is no generator."""
        if not self.devices.members:
            return None
        return GeneratorOffer.join(self.devices.read(ticks, ticks.start_s).generators)

    def apply(
        self, tick: Timeline, offer: GeneratorOffer, on: BoolArray, set_kw: FloatArray
    ) -> tuple[UnitTotals, float]:
        """Run the generators for a tick. Return what they delivered, and the cost of their fuel and starts."""
        outcome = self.devices.apply(tick, GeneratorSetPoints(offer.unit, -set_kw, np.zeros(len(offer)), on))
        cost = offer.start_cost[on & ~offer.on].sum() - tick.step_h * (offer.cost_per_kwh @ outcome.delivery.power_kw)
        return UnitTotals.of(outcome, self.ports, self.meter), float(cost)


def _by_unit(tables: Sequence[_Table], empty: Callable[[], _Table]) -> _Table:
    """Join tables in order of unit."""
    parts = [table for table in tables if len(table)] or [empty()]
    joined = type(parts[0]).join(parts)
    return joined if len(parts) == 1 else joined.take(np.argsort(joined.unit))


def _joined(outcomes: Sequence[Outcome]) -> Outcome:
    if len(outcomes) == 1:
        return outcomes[0]
    return Outcome(
        delivery=_by_unit([outcome.delivery for outcome in outcomes], Delivery.empty),
        levels=np.concatenate([[], *(outcome.levels for outcome in outcomes)]),
        known_from_s=max((outcome.known_from_s for outcome in outcomes), default=0),
        levels_known_s=np.concatenate([np.zeros(0, dtype=np.int64), *(outcome.levels_known_s for outcome in outcomes)]),
        missing=any(outcome.missing for outcome in outcomes),
        electrics=tuple(electrics for outcome in outcomes for electrics in outcome.electrics),
    )
