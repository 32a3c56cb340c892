"""EV chargers, and the cars that come to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from codispatch.model.arrays import BoolArray, FloatArray, IntArray, find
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
    charger: IntArray  # of each session, counted from 0 without a gap
    start_s: int  # cars that arrive earlier are history, and are not simulated

    @classmethod
    def join(cls, parts: Sequence["Chargers"]) -> "Chargers":
        first = np.cumsum([0, *(part.count for part in parts)])
        charger = np.concatenate([part.charger + own for part, own in zip(parts, first[:-1], strict=True)])
        return cls(Sessions.join([part.sessions for part in parts]), charger, parts[0].start_s)

    @property
    def unit(self) -> IntArray:
        return self.sessions.unit

    @property
    def count(self) -> int:
        return int(self.charger.max(initial=-1)) + 1

    def select(self, devices: IntArray) -> "Chargers":
        rows, charger = find(devices, self.charger)
        return Chargers(self.sessions.take(rows), charger, self.start_s)

    def device_ports(self) -> IntArray:
        return self.sessions.port[np.unique(self.charger, return_index=True)[1]]

    def initial_state(self) -> State:
        return {"delivered_kwh": np.zeros(len(self.sessions))}

    def energy_kwh(self, state: State) -> FloatArray:
        return state["delivered_kwh"]

    def history(self, known_s: int) -> History:
        return History((), self.sessions.known_at(known_s))

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Offer the cars that are plugged in and can still act. What a driver stated is a hint, not a cap."""
        now_s, full = timeline.start_s, self.sessions.energy_kwh - state["delivered_kwh"] <= ENERGY_TOLERANCE_KWH
        rows = self._present(now_s, min(known_s, timeline.end_s - 1)) & (~full | (self.sessions.lends_kwh > 0))
        cars, delivered_kwh, full = self.sessions.take(rows), state["delivered_kwh"][rows], full[rows]
        wants_more = ~full & (cars.expected_kwh - delivered_kwh <= ENERGY_TOLERANCE_KWH)
        need_kwh = np.where(wants_more, delivered_kwh + TOP_UP_H * cars.max_power_kw, cars.expected_kwh)
        need_kwh[full] = delivered_kwh[full]
        from_s = np.maximum(cars.arrival_s, now_s)
        soonest_s = from_s + HOUR_S * (need_kwh - delivered_kwh) / cars.max_power_kw
        deadline_s = np.where(wants_more | (cars.expected_departure_s <= from_s), soonest_s, cars.expected_departure_s)
        cars = replace(cars, expected_kwh=need_kwh, expected_departure_s=deadline_s)
        return Reading(cars.flexibility(timeline, delivered_kwh))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """A car follows its set-point, unless it fills up or leaves first."""
        rows = self._present(tick.start_s, tick.end_s - 1)
        cars, delivered_kwh = self.sessions.take(rows), state["delivered_kwh"].copy()
        most_kwh, before_kwh = cars.most_kwh(tick, cars.departure_s)[:, 0], delivered_kwh[rows]
        taken_kwh = np.clip(set_points.powers(cars.unit)[0] * tick.step_h, (cars.lends_kwh > 0) * -most_kwh, most_kwh)
        delivered_kwh[rows] = np.clip(before_kwh + taken_kwh, -cars.lends_kwh, cars.energy_kwh) + 0.0
        taken_kwh = np.clip(taken_kwh, -cars.lends_kwh - before_kwh, cars.energy_kwh - before_kwh) + 0.0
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
