"""What travels beside the cars' convex offer: how their stays may end, and the pilots that they can follow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codispatch.model.arrays import ArrayTable, FloatArray, IntArray, find
from codispatch.model.sessions import ENERGY_TOLERANCE_KWH
from codispatch.model.timeline import HOUR_S

OUTCOMES = 32


@dataclass(frozen=True, eq=False)
class StayOutcomes(ArrayTable):
    """Equally likely outcomes of the stays whose end is uncertain, in order of unit. Tables are (N, OUTCOMES)."""

    unit: IntArray
    departure_s: FloatArray
    energy_kwh: FloatArray
    latest_start_s: FloatArray  # (N,) that meets what the driver stated; infinite if that is blank
    risk: FloatArray  # (N,) the share of the outcomes in which waiting may leave the car short

    @classmethod
    def empty(cls) -> "StayOutcomes":
        return cls(np.zeros(0, dtype=np.int64), *np.zeros((2, 0, OUTCOMES)), *np.zeros((2, 0)))

    def of(self, units: IntArray) -> "StayOutcomes":
        return self.take(find(self.unit, units)[1])

    def remaining(self, now_s: FloatArray, delivered_kwh: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The hours left and the energy lacking. Both are NaN in the outcomes that a car still drawing rules out."""
        left_h, lacking_kwh = (self.departure_s - now_s[:, None]) / HOUR_S, self.energy_kwh - delivered_kwh[:, None]
        possible = (left_h > 0) & (lacking_kwh > ENERGY_TOLERANCE_KWH)
        return np.where(possible, left_h, np.nan), np.where(possible, lacking_kwh, np.nan)

    def cautious_estimate(
        self, now_s: FloatArray, delivered_kwh: FloatArray, max_power_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The hours that each car can wait at its `risk`, and the median that it lacks; 0 with no outcome left.

        No car waits longer than its driver's own word allows.
        """
        left_h, lacking_kwh = self.remaining(now_s, delivered_kwh)
        rows, count = np.arange(len(self)), np.isfinite(left_h).sum(axis=1)
        laxity_h = np.sort(left_h - lacking_kwh / max_power_kw[:, None])[rows, (self.risk * count).astype(np.int64)]
        stated_h = (self.latest_start_s - now_s) / HOUR_S + delivered_kwh / max_power_kw
        return np.fmax(np.minimum(laxity_h, stated_h), 0), np.fmax(np.sort(lacking_kwh)[rows, count // 2], 0)


@dataclass(frozen=True, eq=False)
class Pilots(ArrayTable):
    """Of the cars that take nothing, or their least power and whole steps above it. In order of unit."""

    unit: IntArray
    min_kw: FloatArray
    step_kw: FloatArray
    max_kw: FloatArray  # the car's own, which any pilot at or above it gives
    hold_s: FloatArray  # the least time between switching on and off, either way

    @classmethod
    def empty(cls) -> "Pilots":
        return cls(np.zeros(0, dtype=np.int64), *np.zeros((4, 0)))

    def of(self, units: IntArray) -> "Pilots":
        return self.take(find(self.unit, units)[1])


class Hedging(NamedTuple):
    """How uncertain cars are served."""

    fairness: float
    late: float  # the chance of being too late even at full power, from which on a car cannot wait
