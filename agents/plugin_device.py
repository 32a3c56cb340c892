"""Devices of a kind from another package: stores whose bounds and use change over time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.device_protocol import Delivery, OneRowEach, Outcome, Reading, SetPoints, State
from codispatch.model.flexibility import Flexibility, stored_kw
from codispatch.model.forecast import History
from codispatch.model.timeline import DAY_S, Timeline


@dataclass(frozen=True, eq=False)
class StoreTerms:
    """Tables have shape (N, T)."""

    power_min_kw: FloatArray
    power_max_kw: FloatArray
    energy_min_kwh: FloatArray
    energy_max_kwh: FloatArray
    use_kw: FloatArray
    efficiency: FloatArray  # (N,)

    def stored_kw(self, power_kw: FloatArray) -> FloatArray:
        return stored_kw(power_kw, self.efficiency, 0 * self.efficiency)


@dataclass(frozen=True, eq=False)
class Stores(OneRowEach):
    """An offer knows no outflow. So its energy is all that has gone in, and its bounds rise by all that was used.

    Use that an empty store cannot serve is left out.
    """

    kind: ClassVar[str] = "Store"
    may_refuse: ClassVar[bool] = False

    unit: IntArray
    port: IntArray
    member: IntArray
    initial_kwh: FloatArray
    terms_of: Callable[[IntArray, Timeline], StoreTerms]

    def initial_state(self) -> State:
        return {"energy_kwh": self.initial_kwh, "used_kwh": np.zeros(len(self))}

    def energy_kwh(self, state: State) -> FloatArray:
        return state["energy_kwh"]

    def history(self, known_s: int) -> History:
        return History.join([])

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        terms = self._terms(timeline)
        offer = self._flexibility(state, terms, timeline)
        return Reading(offer, demands=((self.port, _uncontrolled_kw(terms)[:, : timeline.steps]),))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        terms = self._terms(tick)
        offer = self._flexibility(state, terms, tick)
        bounds_kwh = offer.energy_min_kwh[:, 0], offer.energy_max_kwh[:, 0]
        low_kw, high_kw = (offer.power_to_reach_kw(0, offer.energy_kwh, own_kwh) for own_kwh in bounds_kwh)
        power_kw = np.clip(set_points.powers(self.unit)[0], low_kw, high_kw)
        held_kwh = state["energy_kwh"] + tick.step_h * terms.stored_kw(power_kw)
        used_kwh = np.minimum(tick.step_h * terms.use_kw[:, 0], np.maximum(held_kwh, 0))
        state = {"energy_kwh": held_kwh - used_kwh, "used_kwh": state["used_kwh"] + used_kwh}
        free_kw = _uncontrolled_kw(terms)[:, 0]
        delivery = Delivery(self.unit, self.port, power_kw, 0 * power_kw, state["energy_kwh"], free_kw)
        return state, Outcome(delivery, np.zeros(0), tick.end_s)

    def _terms(self, timeline: Timeline) -> StoreTerms:
        """With a day more, for which a store may have to prepare."""
        return self.terms_of(self.member, timeline.window(0, timeline.steps + DAY_S // timeline.step_s))

    def _flexibility(self, state: State, terms: StoreTerms, timeline: Timeline) -> Flexibility:
        """A store outside its bounds is due back as fast as it can go. Only a limit of the grid keeps it under them."""
        step_h, now_kwh = timeline.step_h, state["energy_kwh"] + state["used_kwh"]
        used_kwh = state["used_kwh"][:, None] + step_h * terms.use_kw.cumsum(axis=1)
        least_kwh, most_kwh = (
            now_kwh[:, None] + step_h * terms.stored_kw(power_kw).cumsum(axis=1)
            for power_kw in (terms.power_min_kw, terms.power_max_kw)
        )
        max_kwh = _tightened(np.minimum, np.maximum(terms.energy_max_kwh + used_kwh, least_kwh), least_kwh)
        reach_kwh = most_kwh + np.minimum.accumulate(np.minimum(max_kwh - most_kwh, 0), axis=1)
        asked_kwh = terms.energy_min_kwh + used_kwh
        due_kwh = _tightened(np.maximum, np.minimum(asked_kwh, reach_kwh), most_kwh)
        own, last = slice(timeline.steps), timeline.steps - 1
        bounds = terms.power_min_kw, terms.power_max_kw, np.minimum(due_kwh, now_kwh[:, None]), max_kwh
        offer = Flexibility.lossless(step_h, now_kwh, *(table[:, own] for table in bounds))
        return replace(
            offer,
            unit=self.unit,
            port=self.port,
            energy_due_kwh=due_kwh[:, own],
            unmet_kwh=np.maximum(asked_kwh - due_kwh, 0)[:, own].max(axis=1),
            final_kwh=np.minimum(self.initial_kwh + used_kwh[:, last], reach_kwh[:, last]),
            capacity_kwh=terms.energy_max_kwh.max(axis=1),
            rated_kw=np.maximum(terms.power_max_kw, -terms.power_min_kw).max(axis=1),
            efficiency=terms.efficiency,
        )


def _tightened(stricter: Any, bound_kwh: FloatArray, path_kwh: FloatArray) -> FloatArray:
    """A bound from which every later one can be met, at the power that makes the path."""
    return path_kwh + stricter.accumulate((bound_kwh - path_kwh)[:, ::-1], axis=1)[:, ::-1]


def _uncontrolled_kw(terms: StoreTerms) -> FloatArray:
    """Without control, a device makes up for its use at once."""
    return np.clip(terms.use_kw / terms.efficiency[:, None], terms.power_min_kw, terms.power_max_kw)
