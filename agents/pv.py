"""PV plants, and the inverters that curtail them.

A plant follows its measured series and reports it, as a load does. An inverter offers curtailment, which counts as
consuming a part of what its plants generate. It takes the power to curtail, and reports how much it did curtail.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from codispatch.agents.load import Load
from codispatch.model.arrays import FloatArray, IntArray
from codispatch.model.device_protocol import Delivery, OneRowEach, Outcome, Reading, SetPoints, State
from codispatch.model.flexibility import Flexibility
from codispatch.model.series import Series
from codispatch.model.timeline import Timeline


@dataclass(frozen=True, eq=False)
class PV(Load):
    """The generation of PV plants before any curtailment. Forecasts know that it follows the sun."""

    kind: ClassVar[str] = "PV"
    follows_sun: ClassVar[bool] = True


@dataclass(frozen=True, eq=False)
class Inverters(OneRowEach):
    """Inverters that may curtail. Each unit stands for all the plants of one entry at one bus."""

    kind: ClassVar[str] = "Inverter"
    may_refuse: ClassVar[bool] = False

    unit: IntArray
    port: IntArray
    plants: FloatArray
    series: Series

    def initial_state(self) -> State:
        """Return an empty state."""
        return {}

    def energy_kwh(self, state: State) -> FloatArray:
        """Return zeros, since an inverter stores nothing."""
        return np.zeros(len(self))

    def read(self, state: State, timeline: Timeline, known_s: int) -> Reading:
        """Offer curtailment per unit of the PV's level, which only a forecast or a measurement can tell."""
        power_kw = np.repeat(self.plants[:, None], timeline.steps, axis=1)
        zeros = np.zeros_like(power_kw)
        most_kwh = timeline.step_h * np.cumsum(power_kw, axis=1)
        units = Flexibility.lossless(timeline.step_h, np.zeros(len(self)), zeros, power_kw, zeros, most_kwh)
        return Reading(replace(units, unit=self.unit, port=self.port))

    def apply(self, state: State, tick: Timeline, set_points: SetPoints) -> tuple[State, Outcome]:
        """Curtail as much as the set-points ask, up to all that the plants generate."""
        power_kw = np.clip(set_points.powers(self.unit)[0], 0, self.plants * max(self.series.on(tick)[0], 0))
        delivery = Delivery(self.unit, self.port, power_kw, *[np.zeros(len(self))] * 4)
        return state, Outcome(delivery, np.zeros(0), self.series.known_from_s(tick.end_s))
