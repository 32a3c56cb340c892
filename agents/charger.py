"""EV chargers, and the cars that come to them.

A charger offers the flexibility of the car that is plugged in, from what is expected of its stay, and the pilots that
it can give. It takes a power set-point. It reports what the car drew, which is less if the car fills up or leaves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, IntArray, find
from codispatch.model.device_protocol import Delivery, Outcome, Reading, SetPoints, State
from codispatch.model.drivers import Pilots, StayOutcomes
from codispatch.model.forecast import History
from codispatch.model.sessions import ENERGY_TOLERANCE_KWH, Sessions
from codispatch.model.timeline import HOUR_S, Timeline

TOP_UP_H = 1.0
"""A car that has its expected energy but still draws is taken to want this much longer at full power."""


@dataclass(frozen=True, eq=False)
class Chargers:
    """One or more chargers. Each of their sessions is a unit."""

    kind: ClassVar[str] = "Charger"
    may_refuse: ClassVar[bool] = True

    sessions: Sessions
    charger: IntArray  # of each session, counted from 0 without a gap
    start_s: int  # cars that arrive earlier are history, and are not simulated
    stay_outcomes: StayOutcomes
    pilots: Pilots

    @classmethod
    def join(cls, parts: Sequence["Chargers"]) -> "Chargers":
        """Join sets of chargers, numbering the chargers through."""
        firsts = np.cumsum([0, *(part.count for part in parts)])[:-1]
        return cls(
            sessions=Sessions.join([part.sessions for part in parts]),
            charger=np.concatenate([part.charger + first for part, first in zip(parts, firsts, strict=True)]),
            start_s=parts[0].start_s,
            stay_outcomes=StayOutcomes.join([part.stay_outcomes for part in parts]),
            pilots=Pilots.join([part.pilots for part in parts]),
        )

    @property
    def unit(self) -> IntArray:
        """The unit of each session."""
        return self.sessions.unit

    @property
    def count(self) -> int:
        """The number of chargers."""
        return int(self.charger.max(initial=-1)) + 1

    def select(self, devices: IntArray) -> "Chargers":
        """Return some of the chargers, with their sessions."""
        rows, charger = find(devices, self.charger)
        cars = self.sessions.take(rows)
        return Chargers(cars, charger, self.start_s, self.stay_outcomes.of(cars.unit), self.pilots.of(cars.unit))

    def device_ports(self) -> IntArray:
        """Return the port of each charger's first session."""
        return self.sessions.port[np.unique(self.charger, return_index=True)[1]]

    def initial_state(self) -> State:
        """Return the state in which no car has drawn anything."""
        return {"delivered_kwh": np.zeros(len(self.sessions))}

    def energy_kwh(self, state: State) -> FloatArray:
        """Return the energy that each session has delivered so far."""
        return state["delivered_kwh"]

    def history(self, known_s: int) -> History:
        """Return the sessions as far as they are known at a time."""
        return History((), self.sessions.known_at(known_s))

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Offer the cars that are plugged in and can still act. What a driver stated is a hint, not a cap."""
        rows = self._present(timeline.start_s, min(known_s, timeline.end_s - 1))
        full = self._full_kwh[rows] - state["delivered_kwh"][rows] <= ENERGY_TOLERANCE_KWH
        can_act = ~full | (self.sessions.max_discharge_kwh[rows] > 0)
        cars = self.sessions.take(rows[can_act])
        delivered_kwh = state["delivered_kwh"][rows[can_act]]
        outcomes = self.stay_outcomes.of(cars.unit[~full[can_act]])
        cars = _with_current_expectations(cars, delivered_kwh, full[can_act], outcomes, timeline)
        flexibility = cars.flexibility(timeline, delivered_kwh)
        return Reading(flexibility, stay_outcomes=outcomes, pilots=self.pilots.of(cars.unit))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """Have each car follow its set-point, unless it fills up or leaves first.

        A set-point is a mean over the tick. But a discrete pilot holds only while the car is there.
        """
        rows = self._present(tick.start_s, tick.end_s - 1)
        cars = self.sessions.take(rows)
        delivered_kwh = state["delivered_kwh"].copy()
        before_kwh = delivered_kwh[rows]
        most_kwh = cars.most_kwh(tick, cars.departure_s)[:, 0]
        hours = np.where(find(self.pilots.unit, cars.unit)[0], most_kwh / cars.max_power_kw, tick.step_h)
        taken_kwh = np.clip(set_points.powers(cars.unit)[0] * hours, (cars.max_discharge_kwh > 0) * -most_kwh, most_kwh)
        # Adding zero turns a negative zero into a plain one.
        delivered_kwh[rows] = np.clip(before_kwh + taken_kwh, -cars.max_discharge_kwh, cars.full_kwh) + 0.0
        taken_kwh = np.clip(taken_kwh, -cars.max_discharge_kwh - before_kwh, cars.full_kwh - before_kwh) + 0.0
        delivery = Delivery(
            unit=cars.unit,
            port=cars.port,
            power_kw=taken_kwh / tick.step_h,
            reactive_kvar=np.zeros(len(cars)),
            energy_kwh=delivered_kwh[rows],
            uncontrolled_kw=cars.uncontrolled_kw(tick)[:, 0],
            wear_cost=np.zeros(len(cars)),
        )
        return {"delivered_kwh": delivered_kwh}, Outcome(delivery, np.zeros(0), tick.end_s)

    @cached_property
    def _full_kwh(self) -> FloatArray:
        return self.sessions.full_kwh

    @cached_property
    def _simulated(self) -> tuple[IntArray, FloatArray, FloatArray]:
        """The rows of the sessions that are simulated, with their arrivals and departures."""
        rows = np.flatnonzero(self.sessions.arrival_s >= self.start_s)
        return rows, self.sessions.arrival_s[rows], self.sessions.departure_s[rows]

    def _present(self, now_s: int, arrived_by_s: int) -> IntArray:
        rows, arrival_s, departure_s = self._simulated
        return rows[(arrival_s <= arrived_by_s) & (departure_s > now_s)]


def _with_current_expectations(
    cars: Sessions, delivered_kwh: FloatArray, full: BoolArray, outcomes: StayOutcomes, timeline: Timeline
) -> Sessions:
    """Revise each car's expected energy and departure by how its stay has gone so far."""
    from_s = np.maximum(cars.arrival_s, timeline.start_s)
    need_kwh = cars.expected_kwh.astype(float)
    deadline_s = cars.expected_departure_s.astype(float)
    if len(outcomes):
        uncertain = cars.unit.searchsorted(outcomes.unit)
        power_kw = cars.max_power_kw[uncertain]
        laxity_h, lacking_kwh = outcomes.cautious_estimate(from_s[uncertain], delivered_kwh[uncertain], power_kw)
        lacking_kwh = np.maximum(lacking_kwh, power_kw * timeline.step_h)  # It may well want more.
        need_kwh[uncertain] = delivered_kwh[uncertain] + lacking_kwh
        deadline_s[uncertain] = from_s[uncertain] + HOUR_S * (laxity_h + lacking_kwh / power_kw)
    # A car with a reserve draws beyond its need, so that tells nothing.
    wants_more = ~full & (need_kwh - delivered_kwh <= ENERGY_TOLERANCE_KWH) & (cars.max_energy_kwh == 0)
    need_kwh[wants_more] = (delivered_kwh + TOP_UP_H * cars.max_power_kw)[wants_more]
    need_kwh[full] = delivered_kwh[full]
    soonest_s = from_s + HOUR_S * (need_kwh - delivered_kwh) / cars.max_power_kw
    np.copyto(deadline_s, soonest_s, where=wants_more | (deadline_s <= from_s))
    return replace(cars, expected_kwh=need_kwh, expected_departure_s=deadline_s)
