"""Several device agents, seen as one. Rows are in order of unit, so no result depends on how they are placed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codispatch.agents.device import DeviceAgent
from codispatch.agents.link import Link, answers, ask_all
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.devices.protocol import Delivery, Outcome, Reading, SetPoints, State
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Member:
    link: Link[DeviceAgent]
    units: IntArray
    may_refuse: bool


@dataclass(frozen=True, eq=False)
class DeviceSet:
    members: tuple[Member, ...]

    @property
    def _links(self) -> list[Link[DeviceAgent]]:
        return [member.link for member in self.members]

    def load(self, states: Sequence[State]) -> None:
        answers([link.send(DeviceAgent.load, state) for link, state in zip(self._links, states, strict=True)])

    def dump(self) -> tuple[State, ...]:
        return tuple(ask_all(self._links, DeviceAgent.dump))

    def energies_kwh(self) -> tuple[IntArray, FloatArray]:
        """Every unit, and its energy."""
        unit = np.concatenate([np.zeros(0, dtype=np.int64), *(member.units for member in self.members)])
        return unit, np.concatenate([[], *ask_all(self._links, DeviceAgent.energy_kwh)])

    def history(self, known_s: int) -> History:
        return History.join(ask_all(self._links, DeviceAgent.history, known_s))

    def read(self, timeline: Timeline, known_s: int) -> Reading:
        readings = ask_all(self._links, DeviceAgent.read, timeline, known_s)
        units = Flexibility.join([Flexibility.empty(timeline), *(reading.flexibility for reading in readings)])
        return Reading(
            units.take(np.argsort(units.unit)),
            tuple(last for reading in readings for last in reading.latest),
            tuple(own for reading in readings for own in reading.telemetry),
            tuple(own for reading in readings for own in reading.generators),
        )

    def apply(self, tick: Timeline, set_points: SetPoints, *, may_refuse: bool) -> Outcome:
        """Serve either the devices that may refuse or the others. Each hears only its own set-points."""
        pending = [
            member.link.send(DeviceAgent.apply, tick, set_points.of(member.units))
            for member in self.members
            if member.may_refuse == may_refuse
        ]
        return merged(answers(pending))


def merged(outcomes: Sequence[Outcome]) -> Outcome:
    delivery = Delivery.join([Delivery.empty(), *(outcome.delivery for outcome in outcomes)])
    return Outcome(
        delivery=delivery.take(np.argsort(delivery.unit)),
        levels=np.concatenate([[], *(outcome.levels for outcome in outcomes)]),
        known_from_s=max((outcome.known_from_s for outcome in outcomes), default=0),
        levels_known_s=np.concatenate([np.zeros(0, dtype=np.int64), *(own.levels_known_s for own in outcomes)]),
        missing=any(outcome.missing for outcome in outcomes),
        electrics=tuple(own for outcome in outcomes for own in outcome.electrics),
    )
