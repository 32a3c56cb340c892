"""EV charging sessions: what happened in each stay, and what a controller may assume on arrival."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import ArrayTable, FloatArray, IntArray, ratio
from codispatch.model.flexibility import Flexibility
from codispatch.model.timeline import HOUR_S, Timeline

ENERGY_TOLERANCE_KWH = 1e-6
"""A car that lacks less than this is full."""
_CARS_AT_ONCE = 4000  # Keeps the tables of a large forecast small.


@dataclass(frozen=True, eq=False)
class ChargingLog(ArrayTable):
    """A user's log of charging sessions, in order of arrival.

    Times are seconds since 1970. The `stated_` values are the driver's request, and NaN where there is none.
    """

    arrival_s: FloatArray
    departure_s: FloatArray
    energy_kwh: FloatArray
    max_power_kw: FloatArray
    charger: np.ndarray[tuple[int], np.dtype[np.str_]]
    stated_departure_s: FloatArray
    stated_kwh: FloatArray
    max_energy_kwh: FloatArray  # the most that the car can take in this stay, known on arrival; NaN where blank
    phases: FloatArray  # the number of phases on which the car charges; NaN where blank

    @classmethod
    def empty(cls) -> "ChargingLog":
        """Return a log without rows."""
        none = np.zeros(0)
        return cls(none, none, none, none, none.astype(str), *[none] * 4)

    @property
    def latest_start_s(self) -> FloatArray:
        """The last time to start charging at full power and meet the driver's request. NaN without a request."""
        return self.stated_departure_s - HOUR_S * self.stated_kwh / self.max_power_kw


@dataclass(frozen=True, eq=False)
class Sessions(ArrayTable):
    """The charging sessions of a feeder. On arrival, only the expected departure and energy are known."""

    unit: IntArray
    port: IntArray
    arrival_s: FloatArray
    departure_s: FloatArray
    energy_kwh: FloatArray
    max_power_kw: FloatArray
    expected_departure_s: FloatArray
    expected_kwh: FloatArray
    max_discharge_kwh: FloatArray  # how far vehicle-to-grid may take a car below its energy on arrival
    max_energy_kwh: FloatArray  # if above 0, the car goes on drawing past `energy_kwh`, up to this

    @classmethod
    def empty(cls) -> "Sessions":
        """Return a table without rows."""
        ids = np.zeros(0, dtype=np.int64)
        return cls(ids, ids, *[np.zeros(0)] * 8)

    @property
    def full_kwh(self) -> FloatArray:
        """The energy at which each car stops drawing."""
        return np.maximum(self.energy_kwh, self.max_energy_kwh)

    @property
    def actual_laxity_s(self) -> FloatArray:
        """How long each car could really have waited on arrival, and still have taken its energy."""
        return np.maximum(self.departure_s - HOUR_S * self.energy_kwh / self.max_power_kw - self.arrival_s, 0)

    @property
    def assumed_laxity_s(self) -> FloatArray:
        """How long the controller took each car to be able to wait on arrival, as far as it really could."""
        expected_s = self.expected_departure_s - HOUR_S * self.expected_kwh / self.max_power_kw
        return np.clip(expected_s - self.arrival_s, 0, self.actual_laxity_s)

    def known_at(self, time_s: int) -> "Sessions":
        """Return the cars that have arrived by `time_s`. Those still there show their expected departure and energy."""
        known = self.take(self.arrival_s <= time_s)
        left = known.departure_s <= time_s
        return replace(
            known,
            departure_s=np.where(left, known.departure_s, known.expected_departure_s),
            energy_kwh=np.where(left, known.energy_kwh, known.expected_kwh),
        )

    def arriving(self, timeline: Timeline, *, after_s: int) -> "Sessions":
        """Return the cars that arrive within the timeline and later than `after_s`."""
        return self.take(
            (self.arrival_s > after_s) & (self.arrival_s >= timeline.start_s) & (self.arrival_s < timeline.end_s)
        )

    def most_kwh(self, timeline: Timeline, until_s: FloatArray) -> FloatArray:
        """Return each car's energy in each step at full power, from its arrival until `until_s`. Shape (N, T)."""
        from_s = np.maximum(timeline.starts_s, self.arrival_s[:, None])
        plugged_s = np.minimum(timeline.ends_s, until_s[:, None]) - from_s
        return self.max_power_kw[:, None] * np.maximum(plugged_s, 0) / HOUR_S

    def uncontrolled_kw(self, timeline: Timeline) -> FloatArray:
        """Return uncontrolled charging: full power from arrival until the car is full or leaves. Shape (N, T)."""
        full_s = self.arrival_s + HOUR_S * self.energy_kwh / self.max_power_kw
        return self.most_kwh(timeline, np.minimum(self.departure_s, full_s)) / timeline.step_h

    def flexibility(self, timeline: Timeline, delivered_kwh: FloatArray) -> Flexibility:
        """Return the power and energy bounds of cars that are to have their expected energy by their expected
        departure.

        A car that stays past the last step must by then have its pro-rata share of that energy. Otherwise all cars
        would put off charging to a time whose limits the plan does not see.
        """
        most_kwh = self.most_kwh(timeline, self.expected_departure_s)
        ramp_kwh = np.cumsum(most_kwh, axis=1)  # The energy that full power adds by the end of each step.
        now_kwh = delivered_kwh[:, None]
        left_h = np.maximum(self.expected_departure_s - np.maximum(self.arrival_s, timeline.start_s), 0) / HOUR_S
        reachable_kwh = delivered_kwh + self.max_power_kw * left_h
        need_kwh = np.clip(self.expected_kwh, delivered_kwh, reachable_kwh)
        two_way = self.max_discharge_kwh[:, None] > 0
        floor_kwh = np.maximum(now_kwh - two_way * ramp_kwh, -self.max_discharge_kwh[:, None])
        reserve_kwh = np.maximum(self.max_energy_kwh - need_kwh, 0)
        ceiling_kwh = np.minimum(now_kwh + ramp_kwh, (need_kwh + reserve_kwh)[:, None])
        stay_share = ratio(ramp_kwh[:, -1], self.max_power_kw * left_h, otherwise=1)
        most_kw = most_kwh / timeline.step_h
        return replace(
            Flexibility.lossless(timeline.step_h, delivered_kwh, two_way * -most_kw, most_kw, floor_kwh, ceiling_kwh),
            unit=self.unit,
            port=self.port,
            energy_due_kwh=np.clip(now_kwh + ramp_kwh - (reachable_kwh - need_kwh)[:, None], floor_kwh, ceiling_kwh),
            final_kwh=delivered_kwh + (need_kwh - delivered_kwh) * np.minimum(stay_share, 1),
            unmet_kwh=np.maximum(self.expected_kwh - need_kwh, 0),
            laxity_h=(reachable_kwh - need_kwh) / self.max_power_kw,
            need_kwh=need_kwh,
            reserve_kwh=reserve_kwh,
            rated_kw=self.max_power_kw,
        )

    def placeholders(self, timeline: Timeline) -> Flexibility:
        """Return the flexibility of cars that are yet to come. Those with the same first and last step are summed."""
        first, last = (
            np.ceil((time_s - timeline.start_s) / timeline.step_s).astype(np.int64)
            for time_s in (self.arrival_s, self.expected_departure_s)
        )
        order = np.lexsort([last, first])
        parts = [Flexibility.empty(timeline)]
        for start in range(0, len(self), _CARS_AT_ONCE):
            rows = order[start : start + _CARS_AT_ONCE]
            parts.append(self.take(rows).flexibility(timeline, np.zeros(len(rows))).aggregated(first[rows], last[rows]))
        return Flexibility.join(parts)
