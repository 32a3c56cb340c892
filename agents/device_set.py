"""Several device agents, seen as one. Rows are in order of unit, so no result depends on how they are placed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from codispatch.agents.device import DeviceAgent
from codispatch.agents.runtime.link import Link, answers, ask_all
from codispatch.agents.state import Arrays, by_unit, merged, of_units, unprefixed
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.device_protocol import Delivery, Outcome, Reading, SetPoints, State
from codispatch.model.drivers import Pilots, StayOutcomes
from codispatch.model.flexibility import Flexibility
from codispatch.model.forecast import History
from codispatch.model.timeline import Timeline

Table = TypeVar("Table", Flexibility, StayOutcomes, Pilots, Delivery)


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

    @property
    def units(self) -> IntArray:
        return np.concatenate([np.zeros(0, dtype=np.int64), *(member.units for member in self.members)])

    def carried(self) -> Arrays:
        return merged(by_unit("device", own.units, state) for own, state in zip(self.members, self.dump(), strict=True))

    def restore(self, arrays: Arrays) -> None:
        """A part of the state that an earlier release did not have stays as it is."""
        states = [dict(state) for state in self.dump()]
        for own, state in zip(self.members, states, strict=True):
            for name in state.keys() & unprefixed("device", arrays).keys():
                state[name] = of_units(arrays, f"device.{name}", own.units)[1].reshape(state[name].shape)
        self.load(states)

    def energies_kwh(self) -> tuple[IntArray, FloatArray]:
        """Every unit, and its energy."""
        return self.units, np.concatenate([[], *ask_all(self._links, DeviceAgent.energy_kwh)])

    def history(self, known_s: int) -> History:
        return History.join(ask_all(self._links, DeviceAgent.history, known_s))

    def read(self, timeline: Timeline, known_s: int) -> Reading:
        readings = ask_all(self._links, DeviceAgent.read, timeline, known_s)
        if len(readings) == 1:
            return readings[0]
        return Reading(
            _in_order([own.flexibility for own in readings if len(own.flexibility)] or [Flexibility.empty(timeline)]),
            tuple(last for reading in readings for last in reading.latest),
            tuple(own for reading in readings for own in reading.telemetry),
            tuple(own for reading in readings for own in reading.generators),
            _in_order([own.stay_outcomes for own in readings if len(own.stay_outcomes)] or [Reading.stay_outcomes]),
            _in_order([own.pilots for own in readings if len(own.pilots)] or [Reading.pilots]),
            tuple(own for reading in readings for own in reading.demands),
        )

    def apply(self, tick: Timeline, set_points: SetPoints) -> Outcome:
        """Each hears only its own set-points."""
        return _merged(
            answers([own.link.send(DeviceAgent.apply, tick, set_points.of(own.units)) for own in self.members])
        )

    def rehearse(self, tick: Timeline, set_points: SetPoints) -> Delivery:
        """What the devices that may refuse would do."""
        members = [member for member in self.members if member.may_refuse]
        return _merged(
            answers([own.link.send(DeviceAgent.rehearse, tick, set_points.of(own.units)) for own in members])
        ).delivery


def _in_order(parts: Sequence[Table]) -> Table:
    table = type(parts[0]).join(parts)
    return table if len(parts) == 1 else table.take(np.argsort(table.unit))


def _merged(outcomes: Sequence[Outcome]) -> Outcome:
    if len(outcomes) == 1:
        return outcomes[0]
    return Outcome(
        delivery=_in_order([own.delivery for own in outcomes if len(own.delivery)] or [Delivery.empty()]),
        levels=np.concatenate([[], *(outcome.levels for outcome in outcomes)]),
        known_from_s=max((outcome.known_from_s for outcome in outcomes), default=0),
        levels_known_s=np.concatenate([np.zeros(0, dtype=np.int64), *(own.levels_known_s for own in outcomes)]),
        missing=any(outcome.missing for outcome in outcomes),
        electrics=tuple(own for outcome in outcomes for own in outcome.electrics),
    )
