"""Devices of a kind from a plug-in: stores whose bounds and use change over time, such as a water heater.

A store offers bounds on its power and energy, takes a power set-point, and reports its power and stored energy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.device_protocol import Delivery, OneRowEach, Outcome, Reading, SetPoints, State
from codispatch.model.flexibility import Flexibility, stored_kw
from codispatch.model.timeline import DAY_S, Timeline


@dataclass(frozen=True, eq=False)
class StoreTerms:
    """What a plug-in states of N stores over T steps. Tables have shape (N, T)."""

    power_min_kw: FloatArray
    power_max_kw: FloatArray
    energy_min_kwh: FloatArray
    energy_max_kwh: FloatArray
    use_kw: FloatArray
    efficiency: FloatArray  # (N,)

    def stored_kw(self, power_kw: FloatArray) -> FloatArray:
        """Return the part of a terminal power that reaches the store."""
        return stored_kw(power_kw, self.efficiency, 0 * self.efficiency)


@dataclass(frozen=True, eq=False)
class Stores(OneRowEach):
    """One or more stores of a kind, with a row for each.

    A `Flexibility` has no outflow. So the energy offered is all that has gone in, and its bounds rise by all that was
    used. Use that an empty store cannot serve is left out.
    """

    kind: ClassVar[str] = "Store"
    may_refuse: ClassVar[bool] = False

    unit: IntArray
    port: IntArray
    member: IntArray
    initial_kwh: FloatArray
    terms_of: Callable[[IntArray, Timeline], StoreTerms]

    def initial_state(self) -> State:
        """Return the state before anything was used."""
        return {"energy_kwh": self.initial_kwh, "used_kwh": np.zeros(len(self))}

    def energy_kwh(self, state: State) -> FloatArray:
        """Return the stored energy."""
        return state["energy_kwh"]

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Offer the stores' flexibility, and tell what they would draw without control."""
        terms = self._terms(timeline)
        offer = self._flexibility(state, terms, timeline)
        return Reading(offer, demands=((self.port, _uncontrolled_kw(terms)[:, : timeline.steps]),))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """Follow the set-points as far as the energy bounds allow, and take out the tick's use."""
        terms = self._terms(tick)
        offer = self._flexibility(state, terms, tick)
        bounds_kwh = offer.energy_min_kwh[:, 0], offer.energy_max_kwh[:, 0]
        low_kw, high_kw = (offer.power_to_reach_kw(0, offer.energy_kwh, bound_kwh) for bound_kwh in bounds_kwh)
        power_kw = np.clip(set_points.powers(self.unit)[0], low_kw, high_kw)
        held_kwh = state["energy_kwh"] + tick.step_h * terms.stored_kw(power_kw)
        used_kwh = np.minimum(tick.step_h * terms.use_kw[:, 0], np.maximum(held_kwh, 0))
        state = {"energy_kwh": held_kwh - used_kwh, "used_kwh": state["used_kwh"] + used_kwh}
        uncontrolled_kw = _uncontrolled_kw(terms)[:, 0]
        zeros = np.zeros(len(power_kw))
        delivery = Delivery(self.unit, self.port, power_kw, zeros, state["energy_kwh"], uncontrolled_kw, zeros)
        return state, Outcome(delivery, np.zeros(0), tick.end_s)

    def _terms(self, timeline: Timeline) -> StoreTerms:
        """Ask the plug-in for a timeline and one day more, for which a store may have to prepare."""
        return self.terms_of(self.member, timeline.window(0, timeline.steps + DAY_S // timeline.step_s))

    def _flexibility(self, state: State, terms: StoreTerms, timeline: Timeline) -> Flexibility:
        """Return the offer. A store outside its bounds must return as fast as it can, unless the grid prevents it."""
        step_h = timeline.step_h
        now_kwh = state["energy_kwh"] + state["used_kwh"]
        used_kwh = state["used_kwh"][:, None] + step_h * terms.use_kw.cumsum(axis=1)
        least_kwh, most_kwh = (
            now_kwh[:, None] + step_h * terms.stored_kw(power_kw).cumsum(axis=1)
            for power_kw in (terms.power_min_kw, terms.power_max_kw)
        )
        max_kwh = _tightened(np.minimum, np.maximum(terms.energy_max_kwh + used_kwh, least_kwh), least_kwh)
        reachable_kwh = most_kwh + np.minimum.accumulate(np.minimum(max_kwh - most_kwh, 0), axis=1)
        asked_kwh = terms.energy_min_kwh + used_kwh
        due_kwh = _tightened(np.maximum, np.minimum(asked_kwh, reachable_kwh), most_kwh)
        offered = slice(timeline.steps)
        last = timeline.steps - 1
        bounds = terms.power_min_kw, terms.power_max_kw, np.minimum(due_kwh, now_kwh[:, None]), max_kwh
        offer = Flexibility.lossless(step_h, now_kwh, *(table[:, offered] for table in bounds))
        return replace(
            offer,
            unit=self.unit,
            port=self.port,
            energy_due_kwh=due_kwh[:, offered],
            unmet_kwh=np.maximum(asked_kwh - due_kwh, 0)[:, offered].max(axis=1),
            final_kwh=np.minimum(self.initial_kwh + used_kwh[:, last], reachable_kwh[:, last]),
            capacity_kwh=terms.energy_max_kwh.max(axis=1),
            rated_kw=np.maximum(terms.power_max_kw, -terms.power_min_kw).max(axis=1),
            efficiency=terms.efficiency,
        )


def _tightened(stricter: Any, bound_kwh: FloatArray, path_kwh: FloatArray) -> FloatArray:
    """Return a bound from which every later one can be met, at the power that makes the path."""
    return path_kwh + stricter.accumulate((bound_kwh - path_kwh)[:, ::-1], axis=1)[:, ::-1]


def _uncontrolled_kw(terms: StoreTerms) -> FloatArray:
    """Return the power without control, when a device makes up for its use at once."""
    return np.clip(terms.use_kw / terms.efficiency[:, None], terms.power_min_kw, terms.power_max_kw)
