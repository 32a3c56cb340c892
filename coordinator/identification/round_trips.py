"""Estimate a battery's loss resistance from round trips, which end at the state of charge that they began with.

    r = ΔE / Σ P² Δt

Unlike in the paper, ΔE leaves out what a trip that is not quite round has put into store.

References
----------
Stai et al. (2020), (A.2) and (A.3).
"""

from dataclasses import dataclass

import numpy as np

from codispatch.coordinator.identification.records import integral_h
from codispatch.model.arrays import FloatArray

_END_TOLERANCE = 0.1  # of a trip's depth, by which its ends may differ in their state of charge
_LEAST_RETURNED = 0.6  # of the energy taken: what the largest resistance of a study returns at full power
_MAX_LEGS = 20


@dataclass(frozen=True)
class RoundTrip:
    """One round trip. `stored_kwh` is what it left in the battery. Without a state of charge, the capacity is NaN."""

    start_s: float
    end_s: float
    charged_kwh: float
    discharged_kwh: float
    stored_kwh: float
    squared_kw2h: float
    capacity_kwh: float

    @property
    def lost_kwh(self) -> float:
        """The energy that was charged, but neither discharged nor stored."""
        return self.charged_kwh - self.discharged_kwh - self.stored_kwh

    @property
    def power_kw(self) -> float:
        """The mean absolute power, weighted by energy."""
        return self.squared_kw2h / (self.charged_kwh + self.discharged_kwh)

    @property
    def resistance_per_kw(self) -> float:
        """The r for which r * P² loses as much."""
        return self.lost_kwh / self.squared_kw2h

    @property
    def efficiency(self) -> float:
        """The one-way efficiency that loses as much: stored = efficiency * charged − discharged / efficiency."""
        root = np.sqrt(self.stored_kwh**2 + 4 * self.charged_kwh * self.discharged_kwh)
        return float((self.stored_kwh + root) / (2 * self.charged_kwh))


def round_trips(time_s: FloatArray, held_kw: FloatArray, soc: FloatArray | None, *, idle_kw: float) -> list[RoundTrip]:
    """Find the round trips in samples without a gap.

    A trip goes from a rest, or the first sample, to a later rest or the last sample. A leg is the time between two
    rests.
    """
    active = np.append(np.abs(held_kw[:-1]) > idle_kw, False)
    edges = np.diff(active, prepend=False).nonzero()[0]
    starts, ends = edges[::2], edges[1::2]
    trips = []
    first_free = 0
    for leg, end in enumerate(ends):
        for start in starts[max(first_free, leg - _MAX_LEGS) : leg + 1][::-1]:
            rows = slice(start, end + 1)
            if trip := _as_round_trip(time_s[rows], held_kw[rows], None if soc is None else soc[rows]):
                trips.append(trip)
                first_free = leg + 1
                break
    return trips


def _as_round_trip(time_s: FloatArray, held_kw: FloatArray, soc: FloatArray | None) -> RoundTrip | None:
    """Return the samples as a round trip, or None if they do not return to their start."""
    net_kwh = integral_h(time_s, held_kw)
    squared_kw2h = integral_h(time_s, held_kw**2)
    charged_kwh = integral_h(time_s, np.maximum(held_kw, 0))[-1]
    discharged_kwh = charged_kwh - net_kwh[-1]
    if soc is None:
        if not _LEAST_RETURNED * charged_kwh <= discharged_kwh <= charged_kwh:
            return None
        stored_kwh = 0.0
        capacity_kwh = np.nan
    else:
        one_way = min(charged_kwh, discharged_kwh) <= _END_TOLERANCE * max(charged_kwh, discharged_kwh)
        if one_way or not abs(soc[-1] - soc[0]) < _END_TOLERANCE * np.ptp(soc):
            return None
        design = np.column_stack([net_kwh, squared_kw2h / squared_kw2h[-1], np.ones(len(soc))])
        capacity_kwh = 1 / np.linalg.lstsq(design, soc)[0][0]
        stored_kwh = capacity_kwh * (soc[-1] - soc[0])
    return RoundTrip(
        start_s=time_s[0],
        end_s=time_s[-1],
        charged_kwh=charged_kwh,
        discharged_kwh=discharged_kwh,
        stored_kwh=stored_kwh,
        squared_kw2h=squared_kw2h[-1],
        capacity_kwh=capacity_kwh,
    )
