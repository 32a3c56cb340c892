"""EV chargers, and the cars that come to them."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from codispatch.model.arrays import BoolArray, IntArray
from codispatch.model.devices.protocol import Delivery, Outcome, Reading, SetPoints, State
from codispatch.model.forecast import History
from codispatch.model.sessions import ENERGY_TOLERANCE_KWH, Sessions
from codispatch.model.timeline import HOUR_S, Timeline

TOP_UP_H = 1.0
"""A car that has its expected energy but still draws is taken to want this much longer at full power."""


@dataclass(frozen=True, eq=False)
class Chargers:
    kind: ClassVar[str] = "Charger"
    may_refuse: ClassVar[bool] = True

    sessions: Sessions
    charger: IntArray  # of each session
    start_s: int  # cars that arrive earlier are history, and are not simulated

    @property
    def unit(self) -> IntArray:
        return self.sessions.unit

    @property
    def count(self) -> int:
        return len(np.unique(self.charger))

    def split(self) -> list["Chargers"]:
        masks = [self.charger == charger for charger in np.unique(self.charger)]
        return [Chargers(self.sessions.take(mask), self.charger[mask], self.start_s) for mask in masks]

    def initial_state(self) -> State:
        return {"delivered_kwh": np.zeros(len(self.sessions))}

    def history(self, known_s: int) -> History:
        return History((), self.sessions.known_at(known_s))

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Offer the cars that are plugged in and still draw. What a driver stated is a hint, not a cap."""
        now_s = timeline.start_s
        drawing = self.sessions.energy_kwh - state["delivered_kwh"] > ENERGY_TOLERANCE_KWH
        rows = self._present(now_s, known_s) & drawing
        cars, delivered_kwh = self.sessions.take(rows), state["delivered_kwh"][rows]
        wants_more = cars.expected_kwh - delivered_kwh <= ENERGY_TOLERANCE_KWH
        need_kwh = np.where(wants_more, delivered_kwh + TOP_UP_H * cars.max_power_kw, cars.expected_kwh)
        from_s = np.maximum(cars.arrival_s, now_s)
        soonest_s = from_s + HOUR_S * (need_kwh - delivered_kwh) / cars.max_power_kw
        deadline_s = np.where(wants_more | (cars.expected_departure_s <= from_s), soonest_s, cars.expected_departure_s)
        cars = replace(cars, expected_kwh=need_kwh, expected_departure_s=deadline_s)
        return Reading(cars.flexibility(timeline, delivered_kwh), np.zeros(0))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """A car takes its set-point, unless it fills up or leaves first."""
        rows = self._present(tick.start_s, tick.end_s - 1)
        cars, delivered_kwh = self.sessions.take(rows), state["delivered_kwh"].copy()
        offered_kwh = set_points.powers(cars.unit)[0] * tick.step_h
        most_kwh = np.minimum(cars.most_kwh(tick, cars.departure_s)[:, 0], cars.energy_kwh - delivered_kwh[rows])
        taken_kwh = np.maximum(np.minimum(offered_kwh, most_kwh), 0)
        delivered_kwh[rows] = np.minimum(delivered_kwh[rows] + taken_kwh, cars.energy_kwh)
        delivery = Delivery(
            unit=cars.unit,
            port=cars.port,
            power_kw=taken_kwh / tick.step_h,
            reactive_kvar=np.zeros(len(cars)),
            energy_kwh=delivered_kwh[rows],
            uncontrolled_kw=cars.uncontrolled_kw(tick)[:, 0],
        )
        return {"delivered_kwh": delivered_kwh}, Outcome(delivery, np.zeros(0), tick.end_s)

    def _present(self, now_s: int, arrived_by_s: int) -> BoolArray:
        cars = self.sessions
        return (cars.arrival_s >= self.start_s) & (cars.arrival_s <= arrived_by_s) & (cars.departure_s > now_s)
