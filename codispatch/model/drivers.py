"""What the convex `Flexibility` cannot say about EVs: their uncertain departures and their discrete pilot currents."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codispatch.model.arrays import ArrayTable, FloatArray, IntArray, find
from codispatch.model.sessions import ENERGY_TOLERANCE_KWH
from codispatch.model.timeline import HOUR_S

OUTCOMES = 32
"""The number of equally likely outcomes that describe one uncertain stay."""


@dataclass(frozen=True, eq=False)
class StayOutcomes(ArrayTable):
    """Equally likely departures and energy needs of N cars, sorted by unit. Tables have shape (N, OUTCOMES)."""

    unit: IntArray
    departure_s: FloatArray
    energy_kwh: FloatArray
    latest_start_s: FloatArray  # (N,) the last start of charging that meets the driver's request; infinite without one
    risk: FloatArray  # (N,) the share of the outcomes in which waiting may leave the car short

    @classmethod
    def empty(cls) -> "StayOutcomes":
        """Return a table without rows."""
        return cls(np.zeros(0, dtype=np.int64), *np.zeros((2, 0, OUTCOMES)), *np.zeros((2, 0)))

    def of(self, units: IntArray) -> "StayOutcomes":
        """Return the rows of the given units."""
        return self.take(find(self.unit, units)[1])

    def remaining(self, now_s: FloatArray, delivered_kwh: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the hours until departure and the energy still needed, in each outcome.

        Both are NaN in outcomes that are ruled out, because the car is still there and still charging.
        """
        left_h = (self.departure_s - now_s[:, None]) / HOUR_S
        lacking_kwh = self.energy_kwh - delivered_kwh[:, None]
        possible = (left_h > 0) & (lacking_kwh > ENERGY_TOLERANCE_KWH)
        return np.where(possible, left_h, np.nan), np.where(possible, lacking_kwh, np.nan)

    def cautious_estimate(
        self, now_s: FloatArray, delivered_kwh: FloatArray, max_power_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return each car's laxity in hours, as the `risk` quantile of its outcomes, and its median remaining need.

        The laxity never exceeds that of the driver's request. Both values are 0 for a car with no outcome left.
        """
        left_h, lacking_kwh = self.remaining(now_s, delivered_kwh)
        rows = np.arange(len(self))
        count = np.isfinite(left_h).sum(axis=1)
        laxity_h = np.sort(left_h - lacking_kwh / max_power_kw[:, None])[rows, (self.risk * count).astype(np.int64)]
        stated_h = (self.latest_start_s - now_s) / HOUR_S + delivered_kwh / max_power_kw
        return np.fmax(np.minimum(laxity_h, stated_h), 0), np.fmax(np.sort(lacking_kwh)[rows, count // 2], 0)


@dataclass(frozen=True, eq=False)
class Pilots(ArrayTable):
    """The powers open to cars on a discrete pilot signal, sorted by unit: 0, or `min_kw` plus whole steps."""

    unit: IntArray
    min_kw: FloatArray
    step_kw: FloatArray
    max_kw: FloatArray  # the car's maximum, which it draws under any pilot at or above it
    hold_s: FloatArray  # the least time between switching on and off, either way

    @classmethod
    def empty(cls) -> "Pilots":
        """Return a table without rows."""
        return cls(np.zeros(0, dtype=np.int64), *np.zeros((4, 0)))

    def of(self, units: IntArray) -> "Pilots":
        """Return the rows of the given units."""
        return self.take(find(self.unit, units)[1])


class Hedging(NamedTuple):
    """The settings for the priority among cars whose departure is uncertain."""

    fairness: float  # 0 delivers the most energy, and 1 leaves the fewest cars under half of their need
    late: float  # a car must charge at once when it has this probability of ending short even at full power
    undelivered_per_kwh: float = 0.0  # the study's price of energy that a car lacks on leaving, if it gives one
