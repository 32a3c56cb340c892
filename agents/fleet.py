"""A feeder's device agents, seen as one. Rows are in order of unit, so no result depends on how they are placed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from codispatch.agents.device import DeviceAgent
from codispatch.agents.link import Link
from codispatch.model.arrays import IntArray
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
class Fleet:
    members: tuple[Member, ...]

    def load(self, states: Sequence[State]) -> None:
        for done in [m.link.send(DeviceAgent.load, state) for m, state in zip(self.members, states, strict=True)]:
            done()

    def dump(self) -> tuple[State, ...]:
        return tuple(answer() for answer in [member.link.send(DeviceAgent.dump) for member in self.members])

    def history(self, known_s: int) -> History:
        return History.join([answer() for answer in [m.link.send(DeviceAgent.history, known_s) for m in self.members]])

    def read(self, timeline: Timeline, known_s: int) -> Reading:
        readings = [answer() for answer in [m.link.send(DeviceAgent.read, timeline, known_s) for m in self.members]]
        units = Flexibility.join([Flexibility.empty(timeline), *(reading.flexibility for reading in readings)])
        return Reading(units.take(np.argsort(units.unit)), np.concatenate([[], *(r.levels for r in readings)]))

    def apply(self, tick: Timeline, set_points: SetPoints, *, may_refuse: bool) -> Outcome:
        """Serve either the devices that may refuse or the others. Each hears only its own set-points."""
        pending = [
            member.link.send(DeviceAgent.apply, tick, set_points.of(member.units))
            for member in self.members
            if member.may_refuse == may_refuse
        ]
        return merged([answer() for answer in pending])


def merged(outcomes: Sequence[Outcome]) -> Outcome:
    delivery = Delivery.join([Delivery.empty(), *(outcome.delivery for outcome in outcomes)])
    return Outcome(
        delivery=delivery.take(np.argsort(delivery.unit)),
        levels=np.concatenate([[], *(outcome.levels for outcome in outcomes)]),
        known_from_s=max((outcome.known_from_s for outcome in outcomes), default=0),
    )
