"""Stays of cars at chargers: what happened, and what a controller may assume on arrival."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.model.arrays import FloatArray, IntArray, Rows
from codispatch.model.flexibility import Flexibility
from codispatch.model.timeline import HOUR_S, Timeline

ENERGY_TOLERANCE_KWH = 1e-6
"""A car that lacks less than this is full."""


@dataclass(frozen=True, eq=False)
class ChargingLog(Rows):
    """A user's log, in order of arrival. Times are seconds since 1970; stated values are NaN where blank."""

    arrival_s: FloatArray
    departure_s: FloatArray
    energy_kwh: FloatArray
    max_power_kw: FloatArray
    charger: np.ndarray[tuple[int], np.dtype[np.str_]]
    stated_departure_s: FloatArray
    stated_kwh: FloatArray

    @classmethod
    def empty(cls) -> "ChargingLog":
        none = np.zeros(0)
        return cls(none, none, none, none, none.astype(str), none, none)


@dataclass(frozen=True, eq=False)
class Sessions(Rows):
    """Stays within a feeder. Departure and energy are outcomes; only their expected values are known on arrival."""

    unit: IntArray
    port: IntArray
    arrival_s: FloatArray
    departure_s: FloatArray
    energy_kwh: FloatArray
    max_power_kw: FloatArray
    expected_departure_s: FloatArray
    expected_kwh: FloatArray

    @classmethod
    def empty(cls) -> "Sessions":
        ids = np.zeros(0, dtype=np.int64)
        return cls(ids, ids, *[np.zeros(0)] * 6)

    def known_at(self, time_s: int) -> "Sessions":
        """The cars that have arrived. Expected values stand in for the outcome of those that have not left."""
        known = self.take(self.arrival_s <= time_s)
        left = known.departure_s <= time_s
        return replace(
            known,
            departure_s=np.where(left, known.departure_s, known.expected_departure_s),
            energy_kwh=np.where(left, known.energy_kwh, known.expected_kwh),
        )

    def arriving(self, timeline: Timeline, *, after_s: int) -> "Sessions":
        return self.take(
            (self.arrival_s > after_s) & (self.arrival_s >= timeline.start_s) & (self.arrival_s < timeline.end_s)
        )

    def most_kwh(self, timeline: Timeline, until_s: FloatArray) -> FloatArray:
        """What each car takes in each step at full power, from its arrival until the given time. Shape (N, T)."""
        plugged_s = np.minimum(timeline.ends_s, until_s[:, None]) - np.maximum(
            timeline.starts_s, self.arrival_s[:, None]
        )
        return self.max_power_kw[:, None] * np.maximum(plugged_s, 0) / HOUR_S

    def uncontrolled_kw(self, timeline: Timeline) -> FloatArray:
        """Full power from arrival until the car is full or leaves. Shape (N, T)."""
        full_s = self.arrival_s + HOUR_S * self.energy_kwh / self.max_power_kw
        return self.most_kwh(timeline, np.minimum(self.departure_s, full_s)) / timeline.step_h

    def flexibility(self, timeline: Timeline, delivered_kwh: FloatArray) -> Flexibility:
        """The offer of cars that are to have their expected energy by their expected departure."""
        most_kwh = self.most_kwh(timeline, self.expected_departure_s)
        fastest_kwh = delivered_kwh[:, None] + np.cumsum(most_kwh, axis=1)
        left_h = np.maximum(self.expected_departure_s - np.maximum(self.arrival_s, timeline.start_s), 0) / HOUR_S
        reach_kwh = delivered_kwh + self.max_power_kw * left_h
        need_kwh = np.clip(self.expected_kwh, delivered_kwh, reach_kwh)
        floor_kwh = np.repeat(delivered_kwh[:, None], timeline.steps, axis=1)
        ceiling_kwh = np.minimum(fastest_kwh, need_kwh[:, None])
        zeros, ones = np.zeros(len(self)), np.ones(len(self))
        return Flexibility(
            step_h=timeline.step_h,
            unit=self.unit,
            port=self.port,
            energy_kwh=delivered_kwh,
            power_min_kw=np.zeros_like(most_kwh),
            power_max_kw=most_kwh / timeline.step_h,
            energy_min_kwh=floor_kwh,
            energy_max_kwh=ceiling_kwh,
            energy_due_kwh=np.clip(fastest_kwh - (reach_kwh - need_kwh)[:, None], floor_kwh, ceiling_kwh),
            unmet_kwh=np.maximum(self.expected_kwh - need_kwh, 0),
            final_kwh=zeros,
            laxity_h=(reach_kwh - need_kwh) / self.max_power_kw,
            capacity_kwh=zeros,
            rated_kw=self.max_power_kw,
            apparent_kva=zeros,
            efficiency=ones,
            resistance_per_kw=zeros,
            retention=ones,
        )
