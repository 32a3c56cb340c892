"""Stationary batteries.

A battery offers bounds on its power and energy, with its losses. It takes set-points of active and reactive power, and
reports the power that it drew and its stored energy.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.cost import wear_cost_per_h
from codispatch.model.device_protocol import Delivery, OneRowEach, Outcome, Reading, SetPoints, State
from codispatch.model.flexibility import Flexibility, stored_kw
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Batteries(OneRowEach):
    """One or more batteries, with a row for each. The efficiency applies in each direction."""

    kind: ClassVar[str] = "Battery"
    may_refuse: ClassVar[bool] = False

    unit: IntArray
    port: IntArray
    capacity_kwh: FloatArray
    min_kwh: FloatArray
    max_kwh: FloatArray
    initial_kwh: FloatArray
    final_kwh: FloatArray
    max_power_kw: FloatArray
    apparent_kva: FloatArray
    dead_band_kw: FloatArray
    efficiency: FloatArray
    resistance_per_kw: FloatArray
    self_discharge_per_day: FloatArray
    wear_per_kwh: FloatArray

    def initial_state(self) -> State:
        """Return the energy at the run's start."""
        return {"energy_kwh": self.initial_kwh}

    def energy_kwh(self, state: State) -> FloatArray:
        """Return the stored energy."""
        return state["energy_kwh"]

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Offer the flexibility that the present energy leaves."""
        return Reading(self.flexibility(state["energy_kwh"], timeline))

    def flexibility(self, energy_kwh: FloatArray, timeline: Timeline) -> Flexibility:
        """Return the bounds on power and energy over a timeline.

        A battery outside its band moves no further out, and must return as fast as it can.
        """
        retention = 1 - self.self_discharge_per_day * timeline.step_h / 24

        def at_full_power_kwh(sign: int) -> FloatArray:
            gain_kwh = timeline.step_h * stored_kw(sign * self.max_power_kw, self.efficiency, self.resistance_per_kw)
            path_kwh = [energy_kwh]
            for _ in range(timeline.steps):
                path_kwh.append(retention * path_kwh[-1] + gain_kwh)
            return np.stack(path_kwh[1:], axis=1)

        lowest_kwh, highest_kwh = at_full_power_kwh(-1), at_full_power_kwh(1)
        due_kwh = np.minimum(self.min_kwh[:, None], highest_kwh)
        power_max_kw = np.broadcast_to(self.max_power_kw[:, None], due_kwh.shape)
        return Flexibility(
            step_h=timeline.step_h,
            unit=self.unit,
            port=self.port,
            energy_kwh=energy_kwh,
            power_min_kw=-power_max_kw,
            power_max_kw=power_max_kw,
            energy_min_kwh=np.minimum(due_kwh, energy_kwh[:, None]),
            energy_max_kwh=np.maximum(self.max_kwh[:, None], lowest_kwh),
            energy_due_kwh=due_kwh,
            unmet_kwh=self.min_kwh - due_kwh[:, -1],
            final_kwh=np.minimum(self.final_kwh, highest_kwh[:, -1]),
            need_kwh=np.zeros(len(self)),
            reserve_kwh=np.zeros(len(self)),
            laxity_h=np.full(len(self), np.inf),
            capacity_kwh=self.capacity_kwh,
            rated_kw=self.max_power_kw,
            apparent_kva=self.apparent_kva,
            dead_band_kw=self.dead_band_kw,
            efficiency=self.efficiency,
            resistance_per_kw=self.resistance_per_kw,
            retention=retention,
            wear_per_kwh=self.wear_per_kwh,
        )

    def wear_cost(self, power_kw: FloatArray, tick: Timeline) -> FloatArray:
        """Return the cost of the wear that these powers cause in a tick."""
        return tick.step_h * wear_cost_per_h(power_kw, self.wear_per_kwh)

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """Follow the set-points as far as the energy bounds and the converter allow. Active power comes first."""
        energy_kwh = state["energy_kwh"]
        offer = self.flexibility(energy_kwh, tick)
        power_kw, reactive_kvar = set_points.powers(self.unit)
        power_kw = np.clip(
            power_kw,
            offer.power_to_reach_kw(0, energy_kwh, offer.energy_min_kwh[:, 0]),
            offer.power_to_reach_kw(0, energy_kwh, offer.energy_max_kwh[:, 0]),
        )
        power_kw[np.abs(power_kw) < self.dead_band_kw] = 0
        headroom_kvar = offer.reactive_headroom_kvar(power_kw)
        reactive_kvar = np.clip(reactive_kvar, -headroom_kvar, headroom_kvar)
        # The clip takes off rounding only, so that a bound is never passed even in the last digit.
        energy_kwh = np.clip(
            offer.energy_after_kwh(energy_kwh, power_kw), offer.energy_min_kwh[:, 0], offer.energy_max_kwh[:, 0]
        )
        wear_cost = self.wear_cost(power_kw, tick)
        delivery = Delivery(self.unit, self.port, power_kw, reactive_kvar, energy_kwh, np.zeros(len(self)), wear_cost)
        return {"energy_kwh": energy_kwh}, Outcome(delivery, np.zeros(0), tick.end_s)
